//! The store of one machine: a redb file.

mod backend;
mod disk;
mod fault;
mod tables;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use redb::{Builder, ConcurrencyMode, Database, DatabaseError, ReadableDatabase};

use self::backend::{Overlay, Writer};
use self::disk::{Disk, Stamp};
use self::fault::{Fault, Outcome, guarded, isolated};
use self::tables::Meta;
use super::{Error, Head, Identity, Page, Position, Result, Store, Summary};
use crate::state::{Part, Record, VERSION};

/// The kernel caches the file too, and can give that memory back.
const CACHE_SIZE: usize = 4 << 20;

pub(super) struct FileStore {
    path: PathBuf,
    /// Up to this size, opening has time to check every page.
    small: u64,
    access: Access,
}

enum Access {
    Closed,
    Held(Box<Held>),
    Viewed(Box<View>),
}

/// The file of a proxy.
struct Held {
    /// `None` after a failure, since redb must then open the file again.
    writer: Option<Writer>,
    disk: Disk,
    meta: Meta,
    /// As we left the file.
    stamp: Stamp,
    /// The size for which room was last taken.
    room: Option<u64>,
}

/// A file that is only read.
struct View {
    database: Box<dyn ReadableDatabase + Send>,
    disk: Disk,
    /// Of a file that redb cannot share with a proxy that starts meanwhile.
    stamp: Option<Stamp>,
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_SIZE);
    builder
}

/// For a file that `mayday state` may read while a proxy writes it.
fn sharing_builder() -> Builder {
    let mut builder = builder();
    builder.set_concurrency_mode(ConcurrencyMode::SingleWriter);
    builder
}

/// Opens and commits as a proxy would, but all that redb writes stays in the overlay. A new file
/// gets `first` there.
fn rehearse(overlay: Overlay, first: Option<Meta>, checks_all: bool) -> Outcome<Meta> {
    isolated(move || {
        let mut builder = builder();
        builder.set_check_integrity_on_open(checks_all);
        let database = builder.create_with_backend(overlay)?;
        if first.is_some() {
            tables::write(&database, &[], first.as_ref())?;
        }
        let meta = tables::meta(&database)?;
        tables::write(&database, &[], Some(&meta))?;
        database.close()?;
        Ok(meta)
    })
}

impl Held {
    fn new(disk: &Disk, own: &Identity, is_settled: bool, small: u64) -> Outcome<Self> {
        let (is_new, overlay) = (disk.is_new()?, disk.overlay()?);
        let first = is_new.then(|| Meta::of(own));
        let meta = rehearse(overlay.clone(), first, disk.stamp()?.size <= small)?;
        disk.make_private();
        if is_settled && meta.identity.secret != own.secret {
            return Err(Fault::Foreign);
        }
        if is_new {
            disk.fill(&overlay.contents()?)?;
        }
        Ok(Self {
            writer: Some(disk.writer()?),
            stamp: disk.stamp()?,
            disk: disk.clone(),
            room: None,
            meta,
        })
    }

    fn check(&self) -> Outcome<()> {
        match self.disk.has_its_name()? && self.disk.stamp()? == self.stamp {
            true => Ok(()),
            false => Err(Fault::Replaced),
        }
    }

    fn with<T>(&mut self, work: impl FnOnce(&Database) -> Outcome<T>) -> Outcome<T> {
        let outcome = guarded(|| {
            let writer = self.writer.take();
            let writer = writer.map_or_else(|| self.disk.writer(), Ok)?;
            let value = work(writer.database())?;
            self.writer = Some(writer);
            Ok(value)
        });
        self.stamp = self.disk.stamp()?;
        outcome
    }

    fn write(&mut self, records: &[Record], meta: Meta) -> Outcome<()> {
        // A commit that failed may have reached the disk all the same.
        let is_stale = meta != self.meta || self.writer.is_none();
        if !records.is_empty() {
            // What is spare is for claims.
            self.keep_room()?;
        }
        if is_stale || !records.is_empty() {
            self.with(|database| tables::write(database, records, is_stale.then_some(&meta)))?;
            self.meta = meta;
            // A file that shrinks gives its room back. The next records report a failure.
            let _ = self.keep_room();
        }
        Ok(())
    }

    fn keep_room(&mut self) -> Outcome<()> {
        let size = self.stamp.size;
        if self.room.take() != Some(size) {
            self.disk.take_room(size)?;
        }
        self.room = Some(size);
        Ok(())
    }
}

impl View {
    fn new(disk: Disk) -> Outcome<Self> {
        let stamp = disk.stamp()?;
        let (database, stamp): (Box<dyn ReadableDatabase + Send>, _) =
            match sharing_builder().open_read_only_with_backend(disk.backend()?) {
                Err(DatabaseError::RepairAborted) => {
                    rehearse(disk.overlay()?, None, false)?;
                    let recovered = builder().create_with_backend(disk.overlay()?)?;
                    (Box::new(recovered), Some(stamp))
                }
                shared => (Box::new(shared?), None),
            };
        Ok(Self {
            database,
            disk,
            stamp,
        })
    }

    fn with<T>(&self, work: impl FnOnce(&dyn ReadableDatabase) -> Outcome<T>) -> Outcome<T> {
        let outcome = guarded(|| work(&*self.database));
        match &self.stamp {
            Some(stamp) if *stamp != self.disk.stamp()? => Err(Fault::Replaced),
            _ => outcome,
        }
    }
}

impl FileStore {
    pub(super) fn at(path: &Path) -> Self {
        Self {
            path: path.into(),
            small: 8 << 20,
            access: Access::Closed,
        }
    }

    fn held<T>(&mut self, work: impl FnOnce(&mut Held) -> Outcome<T>) -> Result<T> {
        let Access::Held(held) = &mut self.access else {
            return Err(Error::Behind);
        };
        let outcome = held.check().and_then(|()| work(held));
        let outcome = outcome.map_err(|fault| fault.settle(&self.path, &held.disk));
        if !matches!(outcome, Ok(_) | Err(Error::Unavailable(_))) {
            self.access = Access::Closed;
        }
        outcome
    }

    fn view(&mut self) -> Outcome<Option<Summary>> {
        let disk = Disk::read_only(&self.path)?;
        if disk.is_new()? {
            return Ok(None);
        }
        let view = View::new(disk)?;
        let meta = view.with(tables::meta)?;
        let size = Some(view.disk.stamp()?.size);
        self.access = Access::Viewed(Box::new(view));
        Ok(Some(Summary {
            version: VERSION,
            epoch: meta.epoch,
            created: meta.identity.created,
            is_whole: meta.is_whole,
            size,
        }))
    }
}

impl Store for FileStore {
    fn open(&mut self, own: &Identity, is_settled: bool) -> Result<Identity> {
        self.access = Access::Closed;
        let disk = Disk::lock(&self.path).map_err(|fault| fault.report(&self.path))?;
        let held = guarded(|| Held::new(&disk, own, is_settled, self.small));
        let held = held.map_err(|fault| fault.settle(&self.path, &disk))?;
        let identity = held.meta.identity.clone();
        self.access = Access::Held(Box::new(held));
        Ok(identity)
    }

    fn inspect(&mut self) -> Result<Option<Summary>> {
        guarded(|| self.view()).map_err(|fault| fault.report(&self.path))
    }

    fn claim(&mut self, above: u32) -> Result<Head> {
        self.held(|held| {
            let mut meta = held.meta.clone();
            meta.epoch = (meta.epoch.max(above).checked_add(1))
                .ok_or_else(|| Fault::damaged("no epoch is left"))?;
            let (epoch, is_whole) = (meta.epoch, meta.is_whole);
            held.write(&[], meta)?;
            Ok(Head {
                position: Position { epoch, serial: 0 },
                is_held: false,
                is_whole,
            })
        })
    }

    fn read(&mut self, part: Part, cursor: &[u8]) -> Result<Page> {
        if let Access::Viewed(view) = &self.access {
            let page = view.with(|database| tables::page(database, part, cursor));
            return page.map_err(|fault| fault.report(&self.path));
        }
        self.held(|held| held.with(|database| tables::page(database, part, cursor)))
    }

    fn write(&mut self, records: &[Record], is_whole: bool) -> Result<()> {
        self.held(|held| {
            let meta = held.meta.clone();
            held.write(records, Meta { is_whole, ..meta })
        })
    }
}
