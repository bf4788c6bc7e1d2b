//! The `bpf` system call.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use super::check;

/// # Safety
/// `attributes` must suit `command`.
pub(super) unsafe fn call<T>(command: i32, attributes: *const T) -> io::Result<usize> {
    let size = size_of::<T>();
    // SAFETY: the pointer and size are those of `attributes`.
    let call = || check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size) } as i32);
    // The verifier gives up with EAGAIN when a signal comes, even one that only pauses the process.
    let is_interrupted = |error: &io::Error| error.kind() == io::ErrorKind::WouldBlock;
    let mut tries = std::iter::repeat_with(call).take(8);
    let result = tries.find(|result| !result.as_ref().is_err_and(is_interrupted));
    result.unwrap_or_else(call)
}

/// # Safety
/// `attributes` must suit `command`, which must return a descriptor.
pub(super) unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the attributes. The descriptor is new and has no other owner.
    unsafe { Ok(OwnedFd::from_raw_fd(call(command, attributes)? as RawFd)) }
}

/// From its type, the sizes of key and value, the number of entries, and flags.
pub(super) fn create_map(attributes: [u32; 5]) -> io::Result<OwnedFd> {
    const MAP_CREATE: i32 = 0;
    // SAFETY: these are the leading fields of the command's attributes, and none is a pointer.
    unsafe { create(MAP_CREATE, &attributes) }
}
