//! Room on a disk.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Gives `file` the blocks for its first `length` bytes, also beyond its end, which stays where it
/// is. Only a lack of room is an error, since not every file system can do this.
pub(crate) fn take_room(file: &File, length: u64) -> io::Result<()> {
    let (descriptor, length) = (file.as_raw_fd(), length.cast_signed());
    // SAFETY: the call takes no pointer, and the descriptor is open.
    let outcome = unsafe { libc::fallocate(descriptor, libc::FALLOC_FL_KEEP_SIZE, 0, length) };
    let error = io::Error::last_os_error();
    match (outcome, error.raw_os_error()) {
        (-1, Some(libc::ENOSPC | libc::EDQUOT)) => Err(error),
        _ => Ok(()),
    }
}
