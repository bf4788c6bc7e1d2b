//! Accepting and reading connections, lane by lane.
//!
//! Each lane has a [`Poller`] of its own, which a back end watches as one descriptor. However many
//! ordinary connections have something to read, they then hold one place in its queue of events.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, EPOLLIN, EPOLLOUT};

use super::connections::ConnectionId;
use super::poller::{NO_EVENT, Poller};
use super::token::Token;
use super::{Lane, ListenerSocket, Tunnel, Worker, check};
use crate::metrics::Reason;
use crate::time::Time;

/// Connections read from one lane in one batch.
const READ_BATCH: usize = 32;

/// Connections taken from one listener in one batch.
const ACCEPT_BATCH: usize = 16;

/// Bytes read from one lane in one batch, though each connection may give `LEAST_READ`.
const BATCH_BYTES: usize = 65_536;
const LEAST_READ: usize = 4_096;

/// Rest for a listener that cannot accept, so that it does not spin.
const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Streams {
    /// By lane. Listeners and the TUN are in the emergency lane, since anything there may belong to it.
    pollers: [Poller; 3],
    buffer: Box<[u8]>,
    /// Listening sockets that are not accepting, as indexes into [`Worker::sockets`].
    resting: Vec<u16>,
    pub(super) accepts_resume: Time,
}

impl Streams {
    pub(super) fn new(sockets: &[ListenerSocket], tunnel: Option<&Tunnel>) -> io::Result<Self> {
        let this = Self {
            pollers: [Poller::new()?, Poller::new()?, Poller::new()?],
            buffer: vec![0; BATCH_BYTES].into(),
            resting: Vec::new(),
            accepts_resume: Time::NEVER,
        };
        for (index, socket) in (0..).zip(sockets) {
            if socket.transport.is_reliable() {
                this.watch_listener(EPOLL_CTL_ADD, sockets, index, EPOLLIN)?;
            }
        }
        if let Some(tunnel) = tunnel {
            let poller = &this.pollers[Lane::Emergency as usize];
            poller.control(EPOLL_CTL_ADD, tunnel.as_raw_fd(), EPOLLIN, Token::Tunnel)?;
        }
        Ok(this)
    }

    /// It is readable while [`Worker::read_lane`] has something to do.
    pub(super) fn descriptor(&self, lane: Lane) -> RawFd {
        self.pollers[lane as usize].as_raw_fd()
    }

    fn watch_listener(
        &self,
        operation: i32,
        sockets: &[ListenerSocket],
        index: u16,
        events: i32,
    ) -> io::Result<()> {
        let socket = sockets[usize::from(index)].socket.as_raw_fd();
        self.pollers[Lane::Emergency as usize].control(
            operation,
            socket,
            events,
            Token::Accept(index),
        )
    }
}

impl Worker<'_> {
    /// Accepts and reads a bounded batch.
    pub(super) fn read_lane(&mut self, lane: Lane) -> io::Result<()> {
        if self.is_pausing {
            return Ok(());
        }
        let mut events = [NO_EVENT; READ_BATCH];
        let events = self.streams.pollers[lane as usize].wait(&mut events, 0)?;
        if events.len() == READ_BATCH {
            self.driver.waiting.note_unread();
        }
        let size = (BATCH_BYTES / events.len().max(1)).max(LEAST_READ);
        for event in events {
            match Token::from_bits(event.u64) {
                Token::Accept(index) => self.accept(index)?,
                Token::Tunnel => self.read_tunnel()?,
                Token::Read(id) => self.read(id, event.events.cast_signed(), size),
                _ => {}
            }
        }
        Ok(())
    }

    /// Starts to read a connection in its lane.
    pub(super) fn watch(&mut self, id: ConnectionId) {
        self.control(id, EPOLL_CTL_ADD, EPOLLIN);
    }

    pub(super) fn await_writable(&mut self, id: ConnectionId) {
        self.control(id, EPOLL_CTL_MOD, EPOLLIN | EPOLLOUT);
    }

    /// Carries out [`Command::Move`](super::connections::Command::Move).
    pub(super) fn change_lane(&mut self, id: ConnectionId, lane: Lane) {
        self.control(id, EPOLL_CTL_DEL, 0);
        let blocked = self.connections.set_lane(&self.driver, id, lane);
        self.control(
            id,
            EPOLL_CTL_ADD,
            EPOLLIN | if blocked { EPOLLOUT } else { 0 },
        );
    }

    pub(super) fn resume_accepts(&mut self) -> io::Result<()> {
        if self.streams.accepts_resume <= self.driver.now {
            self.streams.accepts_resume = Time::NEVER;
            while let Some(index) = self.streams.resting.pop() {
                self.streams
                    .watch_listener(EPOLL_CTL_MOD, self.sockets(), index, EPOLLIN)?;
            }
        }
        Ok(())
    }

    fn accept(&mut self, index: u16) -> io::Result<()> {
        let ListenerSocket {
            listener, socket, ..
        } = &self.sockets()[usize::from(index)];
        for _ in 0..ACCEPT_BATCH {
            match socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                Ok((accepted, remote)) => {
                    if let Some(remote) = remote.as_socket() {
                        self.connections.handle_accepted(
                            &mut self.driver,
                            *listener,
                            accepted,
                            remote,
                        );
                    }
                }
                Err(error) => match error.raw_os_error() {
                    Some(libc::EAGAIN) => return Ok(()),
                    Some(libc::ECONNABORTED | libc::EINTR) => {}
                    _ => {
                        self.driver.count(Reason::ConnectionsFull);
                        self.streams.resting.push(index);
                        self.streams.accepts_resume = self.driver.now + PAUSE;
                        return self.streams.watch_listener(
                            EPOLL_CTL_MOD,
                            self.sockets(),
                            index,
                            0,
                        );
                    }
                },
            }
        }
        self.driver.waiting.note_unread();
        Ok(())
    }

    fn read(&mut self, id: ConnectionId, events: i32, size: usize) {
        if events & EPOLLOUT != 0 {
            self.control(id, EPOLL_CTL_MOD, EPOLLIN);
            self.connections.handle_writable(id);
        }
        // Errors and hang-ups show in the read.
        let Some((socket, _)) = self.connections.watched(id).filter(|_| events != EPOLLOUT) else {
            return;
        };
        let buffer = &mut self.streams.buffer[..size];
        // SAFETY: the pointer and length are those of the buffer.
        let read = check(unsafe { libc::recv(socket, buffer.as_mut_ptr().cast(), size, 0) } as i32);
        match &read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
            Ok(0) => self.control(id, EPOLL_CTL_DEL, 0),
            Ok(length) if *length == size => self.driver.waiting.note_unread(),
            _ => {}
        }
        let read = read.map(|length| &self.streams.buffer[..length]);
        self.connections.handle_read(&mut self.driver, id, read);
    }

    /// A connection that cannot be watched is closed.
    fn control(&mut self, id: ConnectionId, operation: i32, events: i32) {
        if let Some((socket, lane)) = self.connections.watched(id)
            && self.streams.pollers[lane as usize]
                .control(operation, socket, events, Token::Read(id))
                .is_err()
        {
            self.driver.count(Reason::ConnectionsFull);
            self.connections.abandon(&self.driver, id);
        }
    }
}
