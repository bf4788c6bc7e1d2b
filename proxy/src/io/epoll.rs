//! The back end for systems that forbid io_uring: epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::os::fd::AsRawFd;
use std::ptr;

use libc::{EPOLL_CTL_ADD, EPOLLET, EPOLLIN};

use super::address::RawAddress;
use super::buffers::{Buffers, DATAGRAM_BATCH, DATAGRAM_BUFFER};
use super::connections::Command;
use super::poller::{NO_EVENT, Poller};
use super::token::Token;
use super::{Backend, Lane, Worker, check};
use crate::engine::Outbox;
use crate::flow::Transport;

/// Sockets served in one batch. Events are level-triggered, so the rest come in the next.
const EVENTS: usize = 64;

pub(crate) struct Epoll {
    poller: Poller,
    /// Always filled from the first on, which keeps a light load within the cache.
    buffers: Buffers,
    /// One for each of `buffers`.
    incoming: Datagrams,
    outgoing: Datagrams,
    /// For each of `outgoing`, its position among the transmits.
    positions: Vec<usize>,
}

impl Backend for Epoll {
    const NAME: &str = "epoll";

    fn new(worker: &Worker) -> io::Result<Self> {
        let buffers = Buffers::new(DATAGRAM_BATCH.into(), DATAGRAM_BUFFER)?;
        let mut incoming = Datagrams::default();
        incoming.set((0..DATAGRAM_BATCH.into()).map(|index| {
            (
                RawAddress::default(),
                buffers.pointer(index),
                DATAGRAM_BUFFER,
            )
        }));
        let poller = Poller::new()?;
        let watch =
            |descriptor, events, token| poller.control(EPOLL_CTL_ADD, descriptor, events, token);
        watch(worker.mailbox().bell(), EPOLLIN | EPOLLET, Token::Bell)?;
        for lane in Lane::OF_CONNECTIONS {
            watch(
                worker.streams.descriptor(lane),
                EPOLLIN,
                Token::Streams(lane),
            )?;
        }
        for (index, socket) in (0..).zip(worker.sockets()) {
            if socket.transport == Transport::Udp {
                watch(socket.socket.as_raw_fd(), EPOLLIN, Token::Receive(index))?;
            }
        }
        Ok(Self {
            poller,
            buffers,
            incoming,
            outgoing: Datagrams::default(),
            positions: Vec::new(),
        })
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
            Self::execute(worker, command);
        }

        let timeout = worker.timeout().map_or(-1, |timeout| {
            i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX)
        });
        let mut events = [NO_EVENT; EVENTS];
        let events = self.poller.wait(&mut events, timeout)?;

        worker.begin_batch();
        events.sort_unstable_by_key(|event| worker.lane_of(Token::from_bits(event.u64)) as u8);
        for event in events {
            match Token::from_bits(event.u64) {
                Token::Receive(_) if worker.is_pausing => {}
                Token::Receive(index) => self.receive(worker, index),
                Token::Streams(lane) => worker.read_lane(lane)?,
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

    fn execute(worker: &mut Worker, command: Command) {
        match command {
            Command::Read(id) => worker.watch(id),
            Command::AwaitWritable(id) => worker.await_writable(id),
            Command::Move(id, lane) => worker.change_lane(id, lane),
            Command::Write(id) => {
                if let Some((socket, bytes)) = worker.connections.unwritten(id) {
                    let written = socket.send_with_flags(bytes, libc::MSG_NOSIGNAL);
                    worker
                        .connections
                        .handle_written(&mut worker.driver, id, written);
                }
            }
        }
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
