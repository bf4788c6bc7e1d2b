//! The back end for systems that forbid io_uring: epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, EPOLLET, EPOLLIN, EPOLLOUT};

use super::address::RawAddress;
use super::buffers::{Buffers, DATAGRAM_BATCH, DATAGRAM_BUFFER};
use super::connections::{Command, ConnectionId};
use super::token::Token;
use super::{Backend, Crew, Lane, ListenerSocket, Worker, check};
use crate::engine::Outbox;
use crate::flow::{Transport, WorkerId};

/// Sockets served in one batch. Events are level-triggered, so the rest come in the next.
const EVENTS: usize = 64;

/// Connections taken from one listener in one batch.
const ACCEPT_BATCH: usize = 64;

/// Bytes taken from one connection in one batch.
const READ_SIZE: usize = 65_536;

pub(crate) struct Epoll {
    epoll: OwnedFd,
    /// Always filled from the first on, which keeps a light load within the cache.
    buffers: Buffers,
    /// One for each of `buffers`.
    incoming: Datagrams,
    outgoing: Datagrams,
    /// For each of `outgoing`, its position among the transmits.
    positions: Vec<usize>,
    stream_buffer: Box<[u8]>,
}

impl Backend for Epoll {
    const NAME: &str = "epoll";

    fn new(crew: &Crew, worker: WorkerId) -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let epoll = check(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
        // SAFETY: the descriptor is new and has no other owner.
        let epoll = unsafe { OwnedFd::from_raw_fd(epoll as RawFd) };
        let buffers = Buffers::new(DATAGRAM_BATCH.into(), DATAGRAM_BUFFER)?;
        let mut incoming = Datagrams::default();
        incoming.set((0..DATAGRAM_BATCH.into()).map(|index| {
            (
                RawAddress::default(),
                buffers.pointer(index),
                DATAGRAM_BUFFER,
            )
        }));
        let this = Self {
            epoll,
            buffers,
            incoming,
            outgoing: Datagrams::default(),
            positions: Vec::new(),
            stream_buffer: vec![0; READ_SIZE].into(),
        };
        this.control(
            EPOLL_CTL_ADD,
            crew.mailbox(worker).bell(),
            EPOLLIN | EPOLLET,
            Token::Bell,
        )?;
        for (index, socket) in (0..).zip(crew.sockets(worker)) {
            let (events, token) = match socket.transport {
                Transport::Udp => (EPOLLIN, Token::Receive(index)),
                Transport::Tcp => (0, Token::Accept(index)),
            };
            this.control(EPOLL_CTL_ADD, socket.socket.as_raw_fd(), events, token)?;
        }
        Ok(this)
    }

    fn turn(&mut self, worker: &mut Worker, datagrams: &Outbox) -> io::Result<()> {
        // These two lanes do all the sending.
        for lane in [Lane::Emergency, Lane::InProgress] {
            for (index, socket) in worker.sockets().iter().enumerate() {
                if socket.lane == lane {
                    self.send(worker, index, datagrams);
                }
            }
        }
        while let Some(command) = worker.connections.commands.pop_front() {
            self.execute(worker, command)?;
        }

        let timeout = worker.timeout().map_or(-1, |timeout| {
            i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX)
        });
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; EVENTS];
        // SAFETY: the array has room for that many events.
        let count = match check(unsafe {
            libc::epoll_wait(
                self.epoll.as_raw_fd(),
                events.as_mut_ptr(),
                EVENTS as i32,
                timeout,
            )
        }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            count => count?,
        };

        worker.begin_batch();
        let events = &mut events[..count];
        events.sort_unstable_by_key(|event| worker.lane_of(Token::from_bits(event.u64)) as u8);
        for event in events {
            match Token::from_bits(event.u64) {
                Token::Receive(index) => self.receive(worker, index),
                Token::Accept(index) => self.accept(worker, index)?,
                Token::Read(id) => self.serve(worker, id, event.events.cast_signed()),
                _ => worker.mailbox().answer(),
            }
        }
        Ok(())
    }
}

impl Epoll {
    /// Sends those of `datagrams` that leave from socket `index`.
    fn send(&mut self, worker: &mut Worker, index: usize, datagrams: &Outbox) {
        let socket = &worker.sockets()[index];
        let transmits = &datagrams.transmits;
        self.positions.clear();
        self.positions.extend(
            (0..transmits.len())
                .filter(|&position| worker.intake.sender(&transmits[position]) == index),
        );
        self.outgoing.set(self.positions.iter().map(|&position| {
            let transmit = &transmits[position];
            let bytes = &datagrams.bytes[transmit.range.clone()];
            (
                RawAddress::new(transmit.flow.remote),
                bytes.as_ptr().cast_mut(),
                bytes.len(),
            )
        }));
        let mut sent = 0;
        while sent < self.positions.len() {
            let rest = &mut self.outgoing.headers[sent..];
            // SAFETY: the headers point into `outgoing` and `datagrams`; the latter is only read.
            let result = unsafe {
                libc::sendmmsg(
                    socket.socket.as_raw_fd(),
                    rest.as_mut_ptr(),
                    rest.len() as u32,
                    0,
                )
            };
            // The call stops short of a datagram that fails, and reports it when it comes first.
            sent += check(result).unwrap_or_else(|error| {
                worker.handle_send_error(datagrams, &transmits[self.positions[sent]], &error);
                1
            });
        }
    }

    fn execute(&mut self, worker: &mut Worker, command: Command) -> io::Result<()> {
        match command {
            Command::Accept(index) => {
                let socket = worker.sockets()[index].socket.as_raw_fd();
                self.control(EPOLL_CTL_MOD, socket, EPOLLIN, Token::Accept(index as u16))?;
            }
            Command::Read(id) => self.watch(worker, id, EPOLL_CTL_ADD, EPOLLIN),
            Command::AwaitWritable(id) => self.watch(worker, id, EPOLL_CTL_MOD, EPOLLIN | EPOLLOUT),
            Command::Write(id) => {
                if let Some((socket, bytes)) = worker.connections.unwritten(id) {
                    let written = socket.send_with_flags(bytes, libc::MSG_NOSIGNAL);
                    worker
                        .connections
                        .handle_written(&mut worker.driver, id, written);
                }
            }
        }
        Ok(())
    }

    fn receive(&mut self, worker: &mut Worker, index: u16) {
        let socket = &worker.sockets()[usize::from(index)];
        let Datagrams {
            headers, addresses, ..
        } = &mut self.incoming;
        // SAFETY: the headers point into `incoming` and `buffers`, of which nothing is borrowed.
        let result = unsafe {
            libc::recvmmsg(
                socket.socket.as_raw_fd(),
                headers.as_mut_ptr(),
                u32::from(worker.quota(index.into())).min(headers.len() as u32),
                0,
                ptr::null_mut(),
            )
        };
        // An error is about one datagram at most; epoll reports the socket again if there are more.
        let count = check(result).unwrap_or(0);
        worker.begin_datagrams(index.into(), count);
        for (buffer, (header, address)) in headers.iter_mut().zip(addresses).take(count).enumerate()
        {
            header.msg_hdr.msg_namelen = RawAddress::SIZE as libc::socklen_t;
            if let Some(remote) = RawAddress::parse(address.as_bytes()) {
                // SAFETY: the kernel writes only during the call above.
                let bytes = unsafe { self.buffers.filled(buffer, header.msg_len as usize) };
                worker.handle_datagram(index.into(), remote, bytes);
            }
        }
    }

    fn accept(&mut self, worker: &mut Worker, index: u16) -> io::Result<()> {
        let ListenerSocket {
            listener, socket, ..
        } = &worker.sockets()[usize::from(index)];
        for _ in 0..ACCEPT_BATCH {
            match socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                Ok((accepted, _)) => {
                    worker
                        .connections
                        .handle_accepted(&mut worker.driver, *listener, accepted)
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => {
                    worker.handle_accept_error(index.into(), &error);
                    return self.control(
                        EPOLL_CTL_MOD,
                        socket.as_raw_fd(),
                        0,
                        Token::Accept(index),
                    );
                }
            }
        }
        Ok(())
    }

    fn serve(&mut self, worker: &mut Worker, id: ConnectionId, events: i32) {
        if events & EPOLLOUT != 0 {
            self.watch(worker, id, EPOLL_CTL_MOD, EPOLLIN);
            worker.connections.handle_writable(id);
        }
        // Errors and hang-ups show in the read.
        let Some(socket) = worker
            .connections
            .watched(id)
            .filter(|_| events != EPOLLOUT)
        else {
            return;
        };
        // SAFETY: the pointer and length are those of the buffer.
        let result =
            unsafe { libc::recv(socket, self.stream_buffer.as_mut_ptr().cast(), READ_SIZE, 0) };
        let read = check(result as i32);
        match &read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
            Ok(0) => self.watch(worker, id, EPOLL_CTL_DEL, 0),
            _ => {}
        }
        worker.handle_read(id, read.map(|length| &self.stream_buffer[..length]));
    }

    /// A connection that cannot be watched is closed.
    fn watch(&self, worker: &mut Worker, id: ConnectionId, operation: i32, events: i32) {
        if let Some(socket) = worker.connections.watched(id)
            && let Err(error) = self.control(operation, socket, events, Token::Read(id))
        {
            worker
                .connections
                .handle_read(&mut worker.driver, id, Err(error));
        }
    }

    fn control(
        &self,
        operation: i32,
        descriptor: RawFd,
        events: i32,
        token: Token,
    ) -> io::Result<()> {
        let mut event = libc::epoll_event {
            events: events.cast_unsigned(),
            u64: token.to_bits(),
        };
        // SAFETY: the pointer is to a live event.
        check(unsafe {
            libc::epoll_ctl(self.epoll.as_raw_fd(), operation, descriptor, &mut event)
        })?;
        Ok(())
    }
}

/// The argument of `recvmmsg` or `sendmmsg`.
#[derive(Default)]
struct Datagrams {
    /// Each points to its element of the other two.
    headers: Vec<libc::mmsghdr>,
    addresses: Vec<RawAddress>,
    buffers: Vec<libc::iovec>,
}

impl Datagrams {
    fn set(&mut self, datagrams: impl Iterator<Item = (RawAddress, *mut u8, usize)>) {
        self.addresses.clear();
        self.buffers.clear();
        for (address, start, length) in datagrams {
            self.addresses.push(address);
            self.buffers.push(libc::iovec {
                iov_base: start.cast(),
                iov_len: length,
            });
        }
        let (addresses, buffers) = (self.addresses.as_mut_ptr(), self.buffers.as_mut_ptr());
        self.headers.clear();
        self.headers.extend((0..self.buffers.len()).map(|index| {
            // SAFETY: an `mmsghdr` is integers and pointers that may be null.
            let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
            header.msg_hdr.msg_name = addresses.wrapping_add(index).cast();
            header.msg_hdr.msg_namelen = RawAddress::SIZE as libc::socklen_t;
            header.msg_hdr.msg_iov = buffers.wrapping_add(index);
            header.msg_hdr.msg_iovlen = 1;
            header
        }));
    }
}
