//! The handsets' TCP connections, at most one each.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use mayday_sip::{Frame, Framer};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::BATCH;

/// A connection on which the proxy leaves this much unread is given up.
const MAX_OUTPUT_BYTES: usize = 1 << 20;
/// A handshake that takes this long has had its SYN repeated (RFC 6298 2.1).
const SYN_REPEATED: Duration = Duration::from_millis(900);

pub(crate) struct Streams {
    proxy: SocketAddrV4,
    epoll: Epoll,
    connections: HashMap<u32, Connection>,
    /// Connections that could not be opened for want of descriptors, ports or memory here.
    pub(crate) failures: u64,
}

/// A whole message, and the handset that got it.
pub(crate) struct Arrival {
    pub(crate) handset: u32,
    pub(crate) bytes: Vec<u8>,
    /// The first on a connection that did not open at the first try.
    pub(crate) delayed: bool,
}

struct Connection {
    socket: Socket,
    address: SocketAddrV4,
    /// `None` once the handshake is over.
    opening_since: Option<Instant>,
    delayed: bool,
    framer: Framer,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl Streams {
    pub(crate) fn new(proxy: SocketAddrV4) -> io::Result<Self> {
        Ok(Self {
            proxy,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            connections: HashMap::new(),
            failures: 0,
        })
    }

    /// The handset's end of its connection.
    pub(crate) fn address(&self, handset: u32) -> Option<SocketAddrV4> {
        Some(self.connections.get(&handset)?.address)
    }

    pub(crate) fn close(&mut self, handset: u32) {
        self.connections.remove(&handset);
    }

    /// Gives `handset` a connection from `ip`, unless it has one.
    pub(crate) fn open(&mut self, handset: u32, ip: Ipv4Addr) {
        if let Entry::Vacant(vacant) = self.connections.entry(handset) {
            match Connection::open(ip, self.proxy, &self.epoll, handset) {
                Ok(connection) => drop(vacant.insert(connection)),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {}
                Err(_) => self.failures += 1,
            }
        }
    }

    /// Sends what `write` appends, given the connection's own address. Without a connection the
    /// message is lost.
    pub(crate) fn send(&mut self, handset: u32, write: impl FnOnce(&mut Vec<u8>, SocketAddrV4)) {
        let Some(connection) = self.connections.get_mut(&handset) else {
            return;
        };
        write(&mut connection.output, connection.address);
        if connection.flush().is_err() {
            self.close(handset);
        }
    }

    /// Serves one batch of connections, and closes those that have failed.
    pub(crate) fn receive(&mut self) -> io::Result<Vec<Arrival>> {
        let mut events = [EpollEvent::empty(); BATCH];
        let count = match self.epoll.wait(&mut events, 0_u8) {
            Err(Errno::EINTR) => 0,
            count => count?,
        };
        let mut arrivals = Vec::new();
        for event in &events[..count] {
            let handset = event.data() as u32;
            if let Some(connection) = self.connections.get_mut(&handset)
                && connection.serve(handset, &mut arrivals).is_err()
            {
                self.close(handset);
            }
        }
        Ok(arrivals)
    }
}

impl AsFd for Streams {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

impl Connection {
    fn open(ip: Ipv4Addr, proxy: SocketAddrV4, epoll: &Epoll, handset: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        // Closing then resets, and leaves nothing in TIME-WAIT.
        socket.set_linger(Some(Duration::ZERO))?;
        setsockopt(&socket, sockopt::IpBindAddressNoPort, &true)?;
        socket.bind(&SocketAddrV4::new(ip, 0).into())?;
        match socket.connect(&proxy.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let flags = EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT | EpollFlags::EPOLLET;
        epoll.add(&socket, EpollEvent::new(flags, handset.into()))?;
        Ok(Self {
            address: (socket.local_addr()?.as_socket_ipv4()).ok_or(ErrorKind::AddrNotAvailable)?,
            socket,
            opening_since: Some(Instant::now()),
            delayed: false,
            framer: Framer::default(),
            input: Vec::new(),
            output: Vec::new(),
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            match self
                .socket
                .send_with_flags(&self.output, libc::MSG_NOSIGNAL)
            {
                Ok(sent) => drop(self.output.drain(..sent)),
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && self.output.len() < MAX_OUTPUT_BYTES =>
                {
                    return Ok(());
                }
                Err(error) => return Err(error),
            }
            if let Some(since) = self.opening_since.take() {
                self.delayed = since.elapsed() > SYN_REPEATED;
            }
        }
        // An idle connection holds no buffer.
        self.output = Vec::new();
        Ok(())
    }

    fn serve(&mut self, handset: u32, arrivals: &mut Vec<Arrival>) -> io::Result<()> {
        self.flush()?;
        let mut chunk = [0; 4096];
        loop {
            match self.socket.read(&mut chunk) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => self.input.extend_from_slice(&chunk[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
            loop {
                let frame = self.framer.next(&self.input);
                match frame.map_err(|_| ErrorKind::InvalidData)? {
                    Frame::Incomplete => break,
                    Frame::Ping(length) | Frame::Padding(length) => {
                        drop(self.input.drain(..length))
                    }
                    Frame::Message(length) => arrivals.push(Arrival {
                        handset,
                        bytes: self.input.drain(..length).collect(),
                        delayed: std::mem::take(&mut self.delayed),
                    }),
                }
            }
        }
        self.input.shrink_to_fit();
        Ok(())
    }
}
