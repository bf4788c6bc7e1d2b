//! A private file that grows by whole units, such as lines, and follows its name when rotated.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// Units that are written together.
#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.ends.push(self.bytes.len());
    }

    pub(crate) fn units(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }
}

#[derive(Default)]
pub(crate) struct Appender {
    file: Option<File>,
    /// The rest of a unit whose start could not be taken back, as from a pipe.
    owed: Vec<u8>,
}

impl Appender {
    /// Makes sure that the open file is the one at `path`. Returns whether it is newly opened.
    pub(crate) fn follow(&mut self, path: &Path) -> io::Result<bool> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let open = self.file.as_ref().and_then(|file| file.metadata().ok());
        if open.is_some() && open.map(identity) == fs::metadata(path).ok().map(identity) {
            return Ok(false);
        }
        *self = Self::default();
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            // A pipe with no reader must fail, not block.
            .custom_flags(libc::O_NONBLOCK)
            .open(path)?;
        let found = file.metadata()?;
        if found.is_file() && found.mode() & 0o007 != 0 {
            // A group is the operator's choice. The file of another owner stays as it is.
            let _ = file.set_permissions(fs::Permissions::from_mode(0o600));
        }
        self.file = Some(file);
        Ok(true)
    }

    pub(crate) fn size(&self) -> u64 {
        let found = self.file.as_ref().and_then(|file| file.metadata().ok());
        found.map_or(0, |found| found.len())
    }

    /// An error comes with the number of units that were written all the same.
    pub(crate) fn append(&mut self, batch: &Batch) -> Result<(), (usize, io::Error)> {
        let Some(file) = &mut self.file else {
            return Err((0, ErrorKind::NotFound.into()));
        };
        if let Err((written, error)) = write(file, &self.owed) {
            self.owed.drain(..written);
            return Err((0, error));
        }
        self.owed.clear();
        let Err((written, error)) = write(file, &batch.bytes) else {
            return Ok(());
        };
        let whole = batch.ends.partition_point(|&end| end <= written);
        let torn = written - whole.checked_sub(1).map_or(0, |last| batch.ends[last]);
        let take_back = || file.set_len(file.metadata()?.len().saturating_sub(torn as u64));
        if torn > 0 && take_back().is_err() {
            self.owed = batch.bytes[written..batch.ends[whole]].into();
        }
        Err((whole, error))
    }
}

fn write(file: &mut File, bytes: &[u8]) -> Result<(), (usize, io::Error)> {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(0) => return Err((written, ErrorKind::WriteZero.into())),
            Ok(count) => written += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err((written, error)),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn a_unit_that_a_full_pipe_cut_is_finished_before_the_next() {
        const UNIT: usize = 1001;
        let (mut reader, writer) = io::pipe().unwrap();
        let (mut file, mut batch) = (Appender::default(), Batch::default());
        let path = format!("/proc/self/fd/{}", writer.as_raw_fd());
        file.follow(Path::new(&path)).unwrap();
        (0..2000).for_each(|_| batch.push(|out| out.extend([b'a'; UNIT])));
        let (whole, error) = file.append(&batch).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::WouldBlock);

        reader.read_exact(&mut vec![0; whole * UNIT]).unwrap();
        file.append(&Batch::default()).unwrap();
        drop((file, writer));
        assert_eq!(reader.read_to_end(&mut Vec::new()).unwrap(), UNIT);
    }
}
