//! Replacing the program of this process, and what passes from the one to the other.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::fs::File;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, io, ptr};

use super::check;

/// The path that this program was started by, with its symbolic links unresolved.
pub(crate) fn program_path() -> io::Result<PathBuf> {
    // SAFETY: it takes no pointer.
    let name = unsafe { libc::getauxval(libc::AT_EXECFN) } as *const libc::c_char;
    // SAFETY: the kernel puts that string on the first stack, where it stays.
    let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) });
    match name.map(|name| Path::new(OsStr::from_bytes(name.to_bytes()))) {
        // Those name a descriptor, which is closed by now.
        Some(path) if !(path.starts_with("/dev/fd") || path.starts_with("/proc")) => {
            std::path::absolute(path)
        }
        _ => env::current_exe(),
    }
}

/// A file that has no name, and is never on a disk.
pub(crate) fn memory_file() -> io::Result<File> {
    // SAFETY: the name is a C string.
    let file = check(unsafe { libc::memfd_create(c"mayday".as_ptr(), libc::MFD_CLOEXEC) })?;
    // SAFETY: the descriptor is new and has no other owner.
    Ok(unsafe { File::from_raw_fd(file as RawFd) })
}

/// What `Instant` reads, as a number that another program can compare.
pub(crate) fn monotonic_clock() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a live `timespec`. This clock always exists.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Keeps `signals` waiting, or lets them through. It holds for the calling thread, for those that
/// it starts, and through [`exec`].
pub(crate) fn block_signals(signals: &[i32], is_blocked: bool) {
    let how = match is_blocked {
        true => libc::SIG_BLOCK,
        false => libc::SIG_UNBLOCK,
    };
    // SAFETY: the set is an array of integers, and all pointers are to it or null.
    unsafe {
        let mut set: libc::sigset_t = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        for &signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        libc::pthread_sigmask(how, &set, ptr::null_mut());
    }
}

/// Unlike `raise`, it reaches whichever thread does not block the signal.
pub(crate) fn signal_process(signal: i32) {
    // SAFETY: neither takes a pointer.
    unsafe { libc::kill(libc::getpid(), signal) };
}

/// Runs `program` with the arguments of this one, `variable` set, and `descriptors` left open.
/// If it returns, nothing has changed. The standard library's would leave SIGPIPE fatal.
pub(crate) fn exec(program: &Path, variable: (&str, String), descriptors: &[RawFd]) -> io::Error {
    // None of them can hold a zero, since all came as C strings.
    let text = |text: OsString| CString::new(text.into_vec()).unwrap_or_default();
    let pointers = |texts: &[CString]| -> Vec<_> {
        let texts = texts.iter().map(|text| text.as_ptr());
        texts.chain([ptr::null()]).collect()
    };
    let arguments: Vec<_> = env::args_os().map(text).collect();
    let variables: Vec<_> = (env::vars_os().filter(|(name, _)| name != variable.0))
        .chain([(variable.0.into(), variable.1.into())])
        .map(|(name, value)| text([name, value].join(OsStr::new("="))))
        .collect();
    let (path, argv, envp) = (
        text(program.into()),
        pointers(&arguments),
        pointers(&variables),
    );
    let set_flags = |flags| (descriptors.iter()).try_for_each(|&it| set_flags(it, flags));
    let error = set_flags(0).err().unwrap_or_else(|| {
        // SAFETY: both lists end with null, and their strings outlive the call.
        unsafe { libc::execve(path.as_ptr(), argv.as_ptr(), envp.as_ptr()) };
        io::Error::last_os_error()
    });
    let _ = set_flags(libc::FD_CLOEXEC);
    error
}

/// Takes a descriptor that [`exec`] left open. `None` unless it is such a one and still has no owner.
pub(crate) fn claim(descriptor: RawFd) -> Option<OwnedFd> {
    // SAFETY: it takes no pointer.
    let flags = unsafe { libc::fcntl(descriptor, libc::F_GETFD) };
    if descriptor <= libc::STDERR_FILENO || flags != 0 {
        return None;
    }
    set_flags(descriptor, libc::FD_CLOEXEC).ok()?;
    // SAFETY: it is open, and lacked the flag that all have which this program opens or claims.
    Some(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

fn set_flags(descriptor: RawFd, flags: i32) -> io::Result<()> {
    // SAFETY: it takes no pointer.
    check(unsafe { libc::fcntl(descriptor, libc::F_SETFD, flags) }).map(drop)
}
