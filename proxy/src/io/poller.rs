//! A set of descriptors that says which of them are ready: epoll.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use libc::epoll_event;

use super::check;
use super::token::Token;

pub(super) const NO_EVENT: epoll_event = epoll_event { events: 0, u64: 0 };

pub(super) struct Poller(OwnedFd);

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let epoll = check(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
        // SAFETY: the descriptor is new and has no other owner.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(epoll as RawFd) }))
    }

    pub(super) fn control(
        &self,
        operation: i32,
        descriptor: RawFd,
        events: i32,
        token: Token,
    ) -> io::Result<()> {
        let mut event = epoll_event {
            events: events.cast_unsigned(),
            u64: token.to_bits(),
        };
        // SAFETY: the pointer is to a live event.
        check(unsafe { libc::epoll_ctl(self.as_raw_fd(), operation, descriptor, &mut event) })?;
        Ok(())
    }

    /// Returns the part of `events` that it has filled. Descriptors that stay ready take turns.
    pub(super) fn wait<'a>(
        &self,
        events: &'a mut [epoll_event],
        timeout_ms: i32,
    ) -> io::Result<&'a mut [epoll_event]> {
        let room = events.len() as i32;
        // SAFETY: the slice has room for that many events.
        let count =
            unsafe { libc::epoll_wait(self.as_raw_fd(), events.as_mut_ptr(), room, timeout_ms) };
        match check(count) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(&mut []),
            count => Ok(&mut events[..count?]),
        }
    }
}

impl AsRawFd for Poller {
    /// It is readable while any of the set is ready.
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
