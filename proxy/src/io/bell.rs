//! Waking a thread that sleeps in the kernel, without a lock.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::AcqRel};

use super::check;

pub(crate) struct Bell {
    eventfd: File,
    /// Whether the last ring has yet to be answered.
    ringing: AtomicBool,
}

impl Bell {
    pub(crate) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let eventfd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        Ok(Self {
            // SAFETY: the descriptor is new and has no other owner.
            eventfd: unsafe { File::from_raw_fd(eventfd as RawFd) },
            ringing: AtomicBool::new(false),
        })
    }

    pub(super) fn ring(&self) {
        if !self.ringing.swap(true, AcqRel) {
            // Fails only once the count nears 2^64.
            let _ = (&self.eventfd).write(&1_u64.to_ne_bytes());
        }
    }

    /// The thread heard the bell. It now sees all that was written before any ring so far.
    pub(super) fn answer(&self) {
        self.ringing.swap(false, AcqRel);
    }

    /// Makes it unreadable until the next ring, for one who does not watch its edges. Returns how
    /// often it has sounded.
    pub(super) fn silence(&self) -> u64 {
        let mut count = [0; 8];
        // Fails only if the count is 0.
        let _ = (&self.eventfd).read(&mut count);
        u64::from_ne_bytes(count)
    }
}

impl AsRawFd for Bell {
    fn as_raw_fd(&self) -> RawFd {
        self.eventfd.as_raw_fd()
    }
}
