//! The sockets of one address: UDP, TCP and perhaps ESP. None of them blocks.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::time::Instant;

use mayday_sip::{Frame, Framer, MAX_MESSAGE_BYTES};
use nix::poll::{PollFd, PollFlags};
use socket2::{Domain, Socket, Type};

use super::{Esp, Transport};

/// Beyond this, the connection that has been idle longest is closed.
const MAX_CONNECTIONS: usize = 256;
const MAX_UNSENT_BYTES: usize = 4 * MAX_MESSAGE_BYTES;
/// Datagrams read at a time, among which emergencies go first.
const BATCH: usize = 1024;

pub(super) struct Port {
    pub(super) address: SocketAddr,
    udp: UdpSocket,
    listener: TcpListener,
    connections: Vec<Connection>,
    pub(super) esp: Option<Esp>,
    /// Peers whose connection has failed, until the stack takes them.
    pub(super) unreachable: Vec<SocketAddr>,
}

struct Connection {
    stream: TcpStream,
    remote: SocketAddr,
    framer: Framer,
    unread: Vec<u8>,
    unsent: Vec<u8>,
    used: Instant,
}

impl Port {
    /// With port 0, it finds one that is free for both UDP and TCP.
    pub(super) fn bind(wanted: SocketAddr) -> io::Result<Self> {
        if wanted.ip().is_unspecified() {
            return Err(io::Error::other("Via and Contact need one certain address"));
        }
        let mut tries = if wanted.port() == 0 { 20 } else { 0 };
        let (udp, listener) = loop {
            let udp = UdpSocket::bind(wanted)?;
            match TcpListener::bind(udp.local_addr()?) {
                Err(_) if tries > 0 => tries -= 1,
                listener => break (udp, listener?),
            }
        };
        udp.set_nonblocking(true)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            address: udp.local_addr()?,
            udp,
            listener,
            connections: Vec::new(),
            esp: None,
            unreachable: Vec::new(),
        })
    }

    pub(super) fn interests(&self) -> impl Iterator<Item = PollFd<'_>> {
        let readers = [self.udp.as_fd(), self.listener.as_fd()].into_iter();
        let readers = readers.chain(self.esp.as_ref().map(Esp::as_fd));
        let streams = self.connections.iter().map(|connection| {
            let mut flags = PollFlags::POLLIN;
            flags.set(PollFlags::POLLOUT, !connection.unsent.is_empty());
            PollFd::new(connection.stream.as_fd(), flags)
        });
        (readers.map(|fd| PollFd::new(fd, PollFlags::POLLIN))).chain(streams)
    }

    /// A datagram that cannot be sent counts as lost.
    pub(super) fn send(&mut self, transport: Transport, remote: SocketAddr, bytes: &[u8]) {
        match transport {
            Transport::Udp => drop(self.udp.send_to(bytes, remote)),
            Transport::Esp => drop(self.esp.as_mut().map(|esp| esp.send(bytes))),
            Transport::Tcp => {
                if self.send_on_stream(remote, bytes).is_err() {
                    self.connections.retain(|it| it.remote != remote);
                    self.unreachable.push(remote);
                }
            }
        }
    }

    fn send_on_stream(&mut self, remote: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let at = match self.connections.iter().position(|it| it.remote == remote) {
            Some(at) => at,
            None => {
                let socket = Socket::new(Domain::for_address(remote), Type::STREAM, None)?;
                socket.bind(&SocketAddr::new(self.address.ip(), 0).into())?;
                socket.set_nonblocking(true)?;
                // It is under way or has failed, which the first write tells.
                let _ = socket.connect(&remote.into());
                self.adopt(socket.into(), remote)?
            }
        };
        self.connections[at].unsent.extend_from_slice(bytes);
        self.connections[at].flush()
    }

    fn adopt(&mut self, stream: TcpStream, remote: SocketAddr) -> io::Result<usize> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        if self.connections.len() == MAX_CONNECTIONS {
            self.connections.sort_by_key(|connection| connection.used);
            self.connections.remove(0);
        }
        self.connections.push(Connection {
            stream,
            remote,
            framer: Framer::default(),
            unread: Vec::new(),
            unsent: Vec::new(),
            used: Instant::now(),
        });
        Ok(self.connections.len() - 1)
    }

    /// Passes on the messages that have arrived.
    pub(super) fn receive(&mut self, mut deliver: impl FnMut(Transport, SocketAddr, &[u8])) {
        let mut buffer = [0; 1 << 16];
        for _ in 0..BATCH {
            let Ok((length, source)) = self.udp.recv_from(&mut buffer) else {
                break;
            };
            deliver(Transport::Udp, source, &buffer[..length]);
        }
        if let Some(esp) = &mut self.esp {
            for _ in 0..BATCH {
                match esp.receive(&mut buffer) {
                    Ok(Some((source, bytes))) => deliver(Transport::Esp, source, &bytes),
                    Ok(None) => {}
                    Err(_) => break,
                }
            }
        }
        if let Ok((stream, remote)) = self.listener.accept() {
            let _ = self.adopt(stream, remote);
        }
        self.connections.retain_mut(|connection| {
            let remote = connection.remote;
            let served = connection
                .read(&mut buffer, |bytes| deliver(Transport::Tcp, remote, bytes))
                .and_then(|()| connection.flush());
            // What was sent may still be answered over another connection (RFC 3261 18.2.2).
            if served.is_err() && !connection.unsent.is_empty() {
                self.unreachable.push(remote);
            }
            served.is_ok()
        });
    }
}

impl Connection {
    fn read(&mut self, buffer: &mut [u8], mut deliver: impl FnMut(&[u8])) -> io::Result<()> {
        match self.stream.read(buffer) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(length) => self.unread.extend_from_slice(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        }
        self.used = Instant::now();
        let mut at = 0;
        loop {
            let rest = &self.unread[at..];
            at += match self.framer.next(rest).map_err(io::Error::other)? {
                Frame::Incomplete => break,
                Frame::Padding(length) => length,
                Frame::Ping(length) => {
                    self.unsent.extend_from_slice(b"\r\n");
                    length
                }
                Frame::Message(length) => {
                    deliver(&rest[..length]);
                    length
                }
            };
        }
        self.unread.drain(..at);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Ok(length) => drop(self.unsent.drain(..length)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        match self.unsent.len() <= MAX_UNSENT_BYTES {
            true => Ok(()),
            false => Err(io::Error::other("the peer does not read")),
        }
    }
}
