//! UDP and raw sockets that move a batch of datagrams in one system call.
#![allow(unsafe_code)]

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Type};

mod esp;
mod sorting;
mod streams;

pub(crate) use self::sorting::MARK;
pub(crate) use self::streams::Streams;

pub(crate) const BATCH: usize = 64;
/// The most that one send may carry with UDP_SEGMENT.
const MAX_SEGMENTS: usize = 64;
const MAX_JOINED_BYTES: usize = 65_000;
/// Longer datagrams are cut, and then fail to parse.
const DATAGRAM_BYTES: usize = 4096;
/// The kernel grants at most `net.core.rmem_max`.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Socket {
    socket: socket2::Socket,
    address: SocketAddrV4,
}

impl Socket {
    pub(crate) fn bind(address: SocketAddrV4) -> io::Result<Self> {
        Self::finish(
            socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?,
            address,
        )
    }

    /// One free port on every local address at once.
    pub(crate) fn bind_all(loopback_only: bool) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        if loopback_only {
            socket.bind_device(Some(b"lo"))?;
        }
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        Self::finish(socket, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0))
    }

    fn finish(socket: socket2::Socket, mut address: SocketAddrV4) -> io::Result<Self> {
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        socket.bind(&address.into())?;
        let bound = socket.local_addr()?.as_socket();
        address.set_port(bound.map_or(0, |bound| bound.port()));
        Ok(Self { socket, address })
    }

    pub(crate) fn address(&self) -> SocketAddrV4 {
        self.address
    }

    /// Takes a buffer beyond `net.core.rmem_max`, if this process has the privilege.
    pub(crate) fn enlarge(&self) {
        let _ = setsockopt(
            &self.socket,
            sockopt::RcvBufForce,
            &(8 * RECEIVE_BUFFER_BYTES),
        );
    }

    /// The datagrams that the kernel has dropped because this socket was not read in time.
    pub(crate) fn drops(&self) -> io::Result<u64> {
        let mut counters = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let mut length = size_of_val(&counters) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `counters`.
        Errno::result(unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_MEMINFO,
                counters.as_mut_ptr().cast(),
                &raw mut length,
            )
        })?;
        Ok(counters[libc::SK_MEMINFO_DROPS as usize].into())
    }

    /// Replaces the contents of `inbox` with what has arrived, which may be nothing.
    pub(crate) fn try_receive(&self, inbox: &mut Inbox) -> io::Result<()> {
        self.receive_with(inbox, libc::MSG_DONTWAIT)
    }

    /// The same, but sleeps until something arrives or a signal does.
    pub(crate) fn receive(&self, inbox: &mut Inbox) -> io::Result<()> {
        self.receive_with(inbox, libc::MSG_WAITFORONE)
    }

    fn receive_with(&self, inbox: &mut Inbox, flags: libc::c_int) -> io::Result<()> {
        // The kernel has overwritten the lengths in the headers that it filled last time.
        let stale = inbox
            .headers
            .iter_mut()
            .zip(&mut inbox.envelopes)
            .take(inbox.filled);
        for (header, envelope) in stale {
            envelope.control.source = PacketInfo::new(Ipv4Addr::UNSPECIFIED);
            header.msg_hdr.msg_controllen = size_of::<PacketInfo>() as _;
        }
        // SAFETY: `Inbox::new` made `BATCH` headers that point into the inbox's own vectors, which
        // are never resized; the exclusive borrow keeps everybody else off them during the call.
        let received = Errno::result(unsafe {
            let headers = inbox.headers.as_mut_ptr();
            libc::recvmmsg(
                self.socket.as_raw_fd(),
                headers,
                BATCH as _,
                flags as _,
                ptr::null_mut(),
            )
        });
        inbox.filled = match received {
            Ok(count) => count as usize,
            Err(Errno::EAGAIN | Errno::EINTR) => 0,
            Err(error) => return Err(error.into()),
        };
        Ok(())
    }

    /// Sends all of `outbox` and empties it.
    pub(crate) fn send(&self, outbox: &mut Outbox) -> io::Result<()> {
        let Outbox {
            bytes,
            envelopes,
            headers,
        } = outbox;
        let mut payload = bytes.as_mut_ptr();
        headers.clear();
        for envelope in envelopes.iter_mut() {
            envelope.payload.iov_base = payload.cast();
            payload = payload.wrapping_add(envelope.payload.iov_len);
            let has_source = envelope.control.source.info.ipi_spec_dst.s_addr != libc::INADDR_ANY;
            headers.push(envelope.header(has_source));
        }
        let mut rest = &mut headers[..];
        while !rest.is_empty() {
            // SAFETY: every header points at its envelope and at that envelope's part of `bytes`,
            // and neither vector has been touched since.
            let sent = Errno::result(unsafe {
                libc::sendmmsg(
                    self.socket.as_raw_fd(),
                    rest.as_mut_ptr(),
                    rest.len() as _,
                    0,
                )
            });
            match sent {
                Ok(count) => rest = &mut rest[count as usize..],
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.clear();
        envelopes.clear();
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Lets this process open as many files as it may, and says how many that is.
pub(crate) fn raise_descriptor_limit() -> io::Result<u64> {
    let (_, limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, limit, limit)?;
    Ok(limit)
}

/// Sleeps until one of `sockets` can be read, or for `timeout`. Returns a bit for each that can.
pub(crate) fn wait<'a>(
    sockets: impl Iterator<Item = BorrowedFd<'a>>,
    timeout: Duration,
) -> io::Result<u64> {
    let mut descriptors: Vec<_> = sockets
        .map(|socket| PollFd::new(socket, PollFlags::POLLIN))
        .collect();
    match ppoll(&mut descriptors, Some(timeout.into()), None) {
        Ok(_) | Err(Errno::EINTR) => Ok(descriptors.iter().rev().fold(0, |bits, socket| {
            bits << 1 | u64::from(socket.any() == Some(true))
        })),
        Err(error) => Err(error.into()),
    }
}

/// One datagram that has arrived.
#[derive(Clone, Copy)]
pub(crate) struct Datagram<'a> {
    pub(crate) source: SocketAddrV4,
    /// Unspecified unless the socket came from [`Socket::bind_all`].
    pub(crate) destination: Ipv4Addr,
    pub(crate) bytes: &'a [u8],
}

/// Room for one batch of arriving datagrams.
pub(crate) struct Inbox {
    bytes: Vec<u8>,
    envelopes: Vec<Envelope>,
    headers: Vec<libc::mmsghdr>,
    filled: usize,
}

impl Inbox {
    pub(crate) fn new() -> Self {
        let mut bytes = vec![0; BATCH * DATAGRAM_BYTES];
        let nowhere = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
        let mut envelopes = vec![Envelope::new(*nowhere.ip(), nowhere, DATAGRAM_BYTES); BATCH];
        for (index, envelope) in envelopes.iter_mut().enumerate() {
            envelope.payload.iov_base = bytes
                .as_mut_ptr()
                .wrapping_add(index * DATAGRAM_BYTES)
                .cast();
        }
        let headers = envelopes
            .iter_mut()
            .map(|envelope| envelope.header(true))
            .collect();
        Self {
            bytes,
            envelopes,
            headers,
            filled: 0,
        }
    }

    pub(crate) fn datagrams(&self) -> impl ExactSizeIterator<Item = Datagram<'_>> {
        (0..self.filled).map(|index| {
            let Envelope { peer, control, .. } = &self.envelopes[index];
            let length = self.headers[index].msg_len as usize;
            Datagram {
                source: SocketAddrV4::new(from_c(peer.sin_addr), u16::from_be(peer.sin_port)),
                destination: from_c(control.source.info.ipi_addr),
                bytes: &self.bytes[index * DATAGRAM_BYTES..][..length],
            }
        })
    }
}

/// Datagrams that wait to be sent, end to end in one buffer.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    envelopes: Vec<Envelope>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: its pointers are set and used within one `Socket::send`, and point only into itself.
unsafe impl Send for Outbox {}

impl Outbox {
    /// Queues whatever `write` appends to the buffer.
    pub(crate) fn push(&mut self, destination: SocketAddrV4, write: impl FnOnce(&mut Vec<u8>)) {
        self.push_from(Ipv4Addr::UNSPECIFIED, destination, write);
    }

    /// The same, with one of the socket's many addresses as the source.
    pub(crate) fn push_from(
        &mut self,
        source: Ipv4Addr,
        destination: SocketAddrV4,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.envelopes
            .push(Envelope::new(source, destination, self.bytes.len() - start));
    }

    /// Lets the last datagram travel through the sender's stack as one with those before it, if
    /// they have the same addresses, length and first byte (UDP GSO). A receiver's kernel may
    /// steer them all by the first.
    pub(crate) fn join_last(&mut self) {
        let [.., earlier, last] = &mut self.envelopes[..] else {
            return;
        };
        let (length, total) = (last.payload.iov_len, earlier.payload.iov_len);
        let segment = match earlier.control.segment.size {
            0 => total,
            size => size.into(),
        };
        let addresses = |envelope: &Envelope| {
            let (peer, source) = (envelope.peer, envelope.control.source.info.ipi_spec_dst);
            (peer.sin_addr.s_addr, peer.sin_port, source.s_addr)
        };
        let start = self.bytes.len() - length;
        if length == segment
            && total + length <= MAX_JOINED_BYTES.min(MAX_SEGMENTS * segment)
            && addresses(earlier) == addresses(last)
            && self.bytes.get(start) == self.bytes.get(start - length)
        {
            earlier.payload.iov_len += length;
            earlier.control.segment.size = segment as u16;
            self.envelopes.pop();
        }
    }
}

/// All that the header of one datagram points at.
#[derive(Clone)]
struct Envelope {
    peer: libc::sockaddr_in,
    payload: libc::iovec,
    control: Control,
}

impl Envelope {
    fn new(local: Ipv4Addr, peer: SocketAddrV4, length: usize) -> Self {
        Self {
            peer: libc::sockaddr_in {
                sin_family: libc::AF_INET as _,
                sin_port: peer.port().to_be(),
                sin_addr: to_c(*peer.ip()),
                sin_zero: [0; 8],
            },
            payload: libc::iovec {
                iov_base: ptr::null_mut(),
                iov_len: length,
            },
            control: Control {
                source: PacketInfo::new(local),
                segment: Segment::NONE,
            },
        }
    }

    fn header(&mut self, with_control: bool) -> libc::mmsghdr {
        // SAFETY: the header holds only integers and raw pointers, for which zero is a valid value.
        let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
        header.msg_hdr.msg_name = (&raw mut self.peer).cast();
        header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in>() as _;
        header.msg_hdr.msg_iov = &raw mut self.payload;
        header.msg_hdr.msg_iovlen = 1;
        if with_control {
            header.msg_hdr.msg_control = (&raw mut self.control).cast();
            header.msg_hdr.msg_controllen = match self.control.segment.size {
                0 => size_of::<PacketInfo>(),
                _ => size_of::<Control>(),
            } as _;
        }
        header
    }
}

#[derive(Clone)]
#[repr(C)]
struct Control {
    source: PacketInfo,
    segment: Segment,
}

/// A UDP_SEGMENT control message, which is sent only if `size` is not 0.
#[derive(Clone)]
#[repr(C)]
struct Segment {
    length: usize,
    level: libc::c_int,
    kind: libc::c_int,
    size: u16,
}

impl Segment {
    const NONE: Self = Self {
        length: std::mem::offset_of!(Self, size) + size_of::<u16>(),
        level: libc::SOL_UDP,
        kind: libc::UDP_SEGMENT,
        size: 0,
    };
}

/// An IP_PKTINFO control message, laid out as cmsg(3) would.
#[derive(Clone)]
#[repr(C)]
struct PacketInfo {
    length: usize,
    level: libc::c_int,
    kind: libc::c_int,
    info: libc::in_pktinfo,
}

impl PacketInfo {
    fn new(source: Ipv4Addr) -> Self {
        Self {
            length: std::mem::offset_of!(Self, info) + size_of::<libc::in_pktinfo>(),
            level: libc::IPPROTO_IP,
            kind: libc::IP_PKTINFO,
            info: libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: to_c(source),
                ipi_addr: to_c(Ipv4Addr::UNSPECIFIED),
            },
        }
    }
}

fn to_c(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr {
        s_addr: address.to_bits().to_be(),
    }
}

fn from_c(address: libc::in_addr) -> Ipv4Addr {
    Ipv4Addr::from_bits(u32::from_be(address.s_addr))
}
