//! What stands between redb and the file, to keep it from writing where it must not.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::{Bound, Range};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use redb::backends::FileBackend;
use redb::{BackendError, Builder, Database, StorageBackend};

use super::fault::Outcome;

type Result<T> = std::result::Result<T, BackendError>;

const BLOCK: usize = 4096;

/// Reads a file, and keeps what is written to it in memory.
#[derive(Clone, Debug)]
pub(super) struct Overlay(Arc<Mutex<Layers>>);

#[derive(Debug)]
struct Layers {
    file: Arc<File>,
    /// How much of the file shows through.
    shown: u64,
    size: u64,
    /// By their offsets.
    blocks: BTreeMap<u64, Box<[u8; BLOCK]>>,
}

impl Layers {
    fn block(&self, offset: u64) -> io::Result<[u8; BLOCK]> {
        if let Some(written) = self.blocks.get(&offset) {
            return Ok(**written);
        }
        let mut block = [0; BLOCK];
        let shown = self.shown.saturating_sub(offset).min(BLOCK as u64) as usize;
        self.file.read_exact_at(&mut block[..shown], offset)?;
        Ok(block)
    }

    /// The blocks that these bytes lie in, and where in each.
    fn spans(&self, offset: u64, length: usize) -> io::Result<Vec<(u64, Range<usize>)>> {
        let end = offset.saturating_add(length as u64);
        if end > self.size {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let span = |block: u64| {
            let within = |place: u64| place.saturating_sub(block).min(BLOCK as u64) as usize;
            (block, within(offset)..within(end))
        };
        let first = offset - offset % BLOCK as u64;
        Ok((first..end).step_by(BLOCK).map(span).collect())
    }
}

impl Overlay {
    /// Over the first `size` bytes.
    pub(super) fn over(file: Arc<File>, size: u64) -> Self {
        Self(Arc::new(Mutex::new(Layers {
            file,
            shown: size,
            size,
            blocks: BTreeMap::new(),
        })))
    }

    pub(super) fn contents(&self) -> Result<Vec<u8>> {
        let mut contents = vec![0; self.len()? as usize];
        self.read(0, &mut contents)?;
        Ok(contents)
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64> {
        Ok(self.0.lock().size)
    }

    fn read(&self, offset: u64, mut out: &mut [u8]) -> Result<()> {
        let layers = self.0.lock();
        for (block, span) in layers.spans(offset, out.len())? {
            io::Write::write_all(&mut out, &layers.block(block)?[span])?;
        }
        Ok(())
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> Result<()> {
        let mut layers = self.0.lock();
        for (block, span) in layers.spans(offset, data.len())? {
            let mut bytes = Box::new(layers.block(block)?);
            io::Read::read_exact(&mut data, &mut bytes[span])?;
            layers.blocks.insert(block, bytes);
        }
        Ok(())
    }

    /// redb asks only for whole blocks.
    fn set_len(&self, size: u64) -> Result<()> {
        let mut layers = self.0.lock();
        layers.blocks.split_off(&size);
        (layers.shown, layers.size) = (layers.shown.min(size), size);
        Ok(())
    }

    fn sync_data(&self) -> Result<()> {
        Ok(())
    }
}

/// A database that writes nothing when it is dropped, since the file may by then be damaged or hold
/// somebody else's bytes. Each commit leaves it ready for the next opening.
pub(super) struct Writer {
    database: Database,
    is_shut: Arc<AtomicBool>,
}

impl Writer {
    pub(super) fn open(builder: &Builder, file: FileBackend) -> Outcome<Self> {
        let is_shut = Arc::new(AtomicBool::new(false));
        let gate = Gate {
            file,
            is_shut: is_shut.clone(),
        };
        let database = builder.create_with_backend(gate)?;
        Ok(Self { database, is_shut })
    }

    pub(super) fn database(&self) -> &Database {
        &self.database
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.is_shut.store(true, Relaxed);
    }
}

#[derive(Debug)]
struct Gate {
    file: FileBackend,
    is_shut: Arc<AtomicBool>,
}

impl Gate {
    fn pass(&self) -> io::Result<&FileBackend> {
        match self.is_shut.load(Relaxed) {
            true => Err(ErrorKind::NotConnected.into()),
            false => Ok(&self.file),
        }
    }
}

macro_rules! locks {
    ($($name:ident -> $type:ty),*) => {$(
        fn $name(&self, start: Bound<u64>, end: Bound<u64>) -> Result<$type> {
            self.file.$name(start, end)
        }
    )*};
}

impl StorageBackend for Gate {
    fn len(&self) -> Result<u64> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.pass()?.read(offset, out)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.pass()?.write(offset, data)
    }

    fn set_len(&self, size: u64) -> Result<()> {
        self.pass()?.set_len(size)
    }

    fn sync_data(&self) -> Result<()> {
        self.pass()?.sync_data()
    }

    fn close(&self) -> Result<()> {
        self.file.close()
    }

    locks!(
        try_lock_range -> bool,
        try_lock_shared_range -> bool,
        lock_range -> (),
        lock_shared_range -> (),
        unlock_range -> (),
        query_lock_range -> bool
    );
}
