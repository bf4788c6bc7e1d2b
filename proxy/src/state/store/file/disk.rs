//! The file as the operating system has it: its name, lock, mode and first bytes.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use redb::backends::FileBackend;

use super::backend::{Overlay, Writer};
use super::fault::{Fault, Outcome};
use crate::io::take_room;

const MODE: u32 = 0o600;

/// Room on the disk that is set aside beyond the end of the file.
const SPARE: u64 = 1 << 20;

/// Stands at the start of a new file until the rest is on the disk.
const UNFINISHED: &[u8] = b"mayday: unfinished\n";

// The header of redb, which every commit changes. Each of its two commit slots begins with the
// version of its file format.
const HEADER_SIZE: usize = 320;
const MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const SLOTS: [usize; 2] = [64, 192];
const REDB_FORMAT: u8 = 3;

#[derive(Clone)]
pub(super) struct Disk {
    file: Arc<File>,
    path: PathBuf,
    _lock: Option<Arc<Lock>>,
}

/// Closing the file would not end the lock while a child that is being started has a copy of it.
struct Lock(Arc<File>);

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// Differs once the file has been written.
#[derive(PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) size: u64,
    header: [u8; HEADER_SIZE],
}

impl Disk {
    /// Makes the file if there is none. It is ours until the last clone is dropped.
    pub(super) fn lock(path: &Path) -> Outcome<Self> {
        let disk = Self::open(path, OpenOptions::new().write(true).create(true).mode(MODE))?;
        match disk.file.try_lock() {
            Ok(()) => Ok(Self {
                _lock: Some(Arc::new(Lock(disk.file.clone()))),
                ..disk
            }),
            Err(TryLockError::WouldBlock) => Err(Fault::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    pub(super) fn read_only(path: &Path) -> Outcome<Self> {
        Self::open(path, &mut OpenOptions::new())
    }

    fn open(path: &Path, options: &mut OpenOptions) -> Outcome<Self> {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Fault::NoFile);
        }
        Ok(Self {
            file: Arc::new(options.read(true).open(path)?),
            path: path.into(),
            _lock: None,
        })
    }

    pub(super) fn stamp(&self) -> io::Result<Stamp> {
        let (size, mut header) = (self.file.metadata()?.len(), [0; HEADER_SIZE]);
        let present = size.min(HEADER_SIZE as u64) as usize;
        self.file.read_exact_at(&mut header[..present], 0)?;
        Ok(Stamp { size, header })
    }

    /// Whether it has never held anything. A newer format of redb is a fault here, since redb
    /// itself would call it damage.
    pub(super) fn is_new(&self) -> Outcome<bool> {
        let Stamp { size, header } = self.stamp()?;
        let [format, other] = SLOTS.map(|slot| header[slot]);
        // Damage seldom leaves both the same, and small.
        if header.starts_with(MAGIC) && format == other && (REDB_FORMAT + 1..32).contains(&format) {
            return Err(Fault::Newer(format!(
                "its redb format is {format}, and this one reads {REDB_FORMAT}"
            )));
        }
        Ok(size == 0 || header.starts_with(UNFINISHED))
    }

    pub(super) fn has_its_name(&self) -> io::Result<bool> {
        let own = self.file.metadata()?;
        match self.path.metadata() {
            Ok(named) => Ok((named.dev(), named.ino()) == (own.dev(), own.ino())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    pub(super) fn make_private(&self) {
        if let Err(error) = self.file.set_permissions(Permissions::from_mode(MODE)) {
            tracing::warn!("cannot make {} private: {error}", self.path.display());
        }
    }

    /// Takes room for a file of `size` and some more. Without it, a start on a full disk would get no
    /// epoch, and could send on no SA.
    pub(super) fn take_room(&self, size: u64) -> io::Result<()> {
        take_room(&self.file, size + SPARE)
    }

    /// Gives a new file its `contents`. If that is cut short, the file is still new.
    pub(super) fn fill(&self, contents: &[u8]) -> io::Result<()> {
        let (start, rest) = contents.split_at(UNFINISHED.len());
        self.file.set_len(0)?;
        for (bytes, offset) in [(UNFINISHED, 0), (rest, start.len()), (start, 0)] {
            self.file.write_all_at(bytes, offset as u64)?;
            self.file.sync_data()?;
        }
        // Its name must outlast a power cut too, where the folder lets us see to that.
        let path = self.path.canonicalize()?;
        let _ = File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(())
    }

    /// Gives the new name, which no other file has.
    pub(super) fn set_aside(&self) -> io::Result<PathBuf> {
        if !self.has_its_name()? {
            return Err(ErrorKind::NotFound.into());
        }
        self.make_private();
        // A link stays, and leads to the next file.
        let path = self.path.canonicalize()?;
        let mut date = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).as_millis();
        let aside = loop {
            let aside = path.with_added_extension(format!("aside-{date}"));
            match File::create_new(&aside) {
                Ok(_) => break aside,
                Err(error) if error.kind() == ErrorKind::AlreadyExists => date += 1,
                Err(error) => return Err(error),
            }
        };
        fs::rename(path, &aside).inspect_err(|_| drop(fs::remove_file(&aside)))?;
        Ok(aside)
    }

    pub(super) fn backend(&self) -> io::Result<FileBackend> {
        self.file.try_clone().map(FileBackend::new)
    }

    pub(super) fn overlay(&self) -> Outcome<Overlay> {
        let size = match self.is_new()? {
            true => 0,
            false => self.stamp()?.size,
        };
        Ok(Overlay::over(self.file.clone(), size))
    }

    pub(super) fn writer(&self) -> Outcome<Writer> {
        // redb would make an empty file a database without our tables.
        if self.is_new()? {
            return Err(Fault::Replaced);
        }
        Writer::open(&super::sharing_builder(), self.backend()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_ends_with_the_last_clone_whoever_has_a_copy_of_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let clone = Disk::lock(&path).ok().unwrap().clone();
        let _copy = clone.file.try_clone().unwrap();
        assert!(matches!(Disk::lock(&path), Err(Fault::InUse)));
        drop(clone);
        assert!(Disk::lock(&path).is_ok());
    }
}
