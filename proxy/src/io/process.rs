//! CPUs and descriptors of the process.

use std::io;

use super::check;

/// The CPUs on which the calling thread may run.
pub(crate) fn allowed_cpus() -> io::Result<Vec<usize>> {
    let mut set = empty_set();
    // SAFETY: the size is that of the set.
    check(unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) })?;
    // SAFETY: every index is within the set.
    Ok((0..libc::CPU_SETSIZE as usize)
        .filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &set) })
        .collect())
}

/// Keeps the calling thread on one of the [`allowed_cpus`].
pub(crate) fn pin_thread(cpu: usize) -> io::Result<()> {
    let mut set = empty_set();
    // SAFETY: `CPU_SET` checks the index, and the size is that of the set.
    check(unsafe {
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    })?;
    Ok(())
}

/// Makes the calling thread, and those that it starts, give way to the workers.
pub(crate) fn lower_priority() {
    // SAFETY: it takes no pointer. On Linux it affects one thread, and raising the value cannot fail.
    unsafe { libc::nice(10) };
}

fn empty_set() -> libc::cpu_set_t {
    // SAFETY: the set is an array of integers.
    unsafe { std::mem::zeroed() }
}

/// Raises the soft limit on descriptors to the hard one if it can, and returns the limit in force.
pub(crate) fn raise_descriptor_limit() -> io::Result<usize> {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let raised = libc::rlimit {
        rlim_cur: limit.rlim_max,
        ..limit
    };
    // SAFETY: as above.
    if unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
        limit = raised;
    }
    Ok(usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX))
}

/// Whether a write to standard error would wait for its reader.
pub(crate) fn is_stderr_full() -> bool {
    let mut stderr = libc::pollfd {
        fd: libc::STDERR_FILENO,
        events: libc::POLLOUT,
        revents: 0,
    };
    // SAFETY: the pointer is to one live `pollfd`.
    unsafe { libc::poll(&mut stderr, 1, 0) == 0 }
}
