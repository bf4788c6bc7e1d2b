//! Opening sockets.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::{Inherited, Lane, check};
use crate::config::{Config, Listener};
use crate::flow::{ListenerId, Transport};

/// Asked for each direction of a UDP socket. It holds some 3,500 INVITEs.
pub(crate) const DATAGRAM_BUFFER: usize = 4 << 20;

/// The emergency lane holds the first burst of several flooding sources.
pub(super) const EMERGENCY_BUFFER: usize = 32 << 20;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// The rings of a process that was killed hold its sockets for a moment longer.
const BIND_PATIENCE: Duration = Duration::from_millis(1500);

/// Finds a vanished peer in about six minutes, and seldom wakes a handset's radio.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(300))
    .with_interval(Duration::from_secs(15))
    .with_retries(4);

/// What a socket receives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Carrier {
    Sip,
    /// ESP as it is.
    Raw,
    /// ESP within UDP (RFC 3948).
    Encapsulated,
    /// Clear text on a protected port, to be counted and dropped.
    Guard,
}

impl Carrier {
    pub(super) fn is_esp(self) -> bool {
        matches!(self, Self::Raw | Self::Encapsulated)
    }
}

/// One worker's socket of one listener.
pub(crate) struct ListenerSocket {
    pub(super) listener: ListenerId,
    pub(super) transport: Transport,
    pub(super) carrier: Carrier,
    /// A TCP listener has one socket, whose lane is `New`.
    pub(super) lane: Lane,
    pub(super) socket: Socket,
}

impl ListenerSocket {
    /// Sets the DSCP of what it sends. Accepted connections inherit that.
    pub(crate) fn mark(&self, config: &Config) -> io::Result<()> {
        let ipv4 = self.socket.domain()? == Domain::IPV4;
        mark(&self.socket, ipv4, config, self.lane)
    }
}

/// The code point is the upper six bits of the traffic class (RFC 2474 3).
pub(super) fn traffic_class(config: &Config, emergency: bool) -> u8 {
    let own = config.emergency.dscp.filter(|_| emergency);
    own.unwrap_or(config.node.dscp) << 2
}

pub(super) fn mark(socket: &Socket, ipv4: bool, config: &Config, lane: Lane) -> io::Result<()> {
    let class = traffic_class(config, lane == Lane::Emergency).into();
    match ipv4 {
        _ if [false, true].map(|it| traffic_class(config, it)) == [0, 0] => Ok(()),
        true => socket.set_tos_v4(class),
        false => socket.set_tclass_v6(class),
    }
}

/// Opens the `SO_REUSEPORT` group of a listener: for each lane, a socket for each worker.
pub(crate) fn listen(
    id: ListenerId,
    listener: &Listener,
    workers: usize,
    inherited: &mut Inherited,
) -> io::Result<Vec<ListenerSocket>> {
    let lanes: &[Lane] = match listener.transport {
        Transport::Udp => &Lane::ALL,
        Transport::Tcp | Transport::Tls => &[Lane::New],
    };
    let kept = inherited.count((Type::DGRAM, listener.address));
    if listener.transport == Transport::Udp && kept == lanes.len() * workers {
        inherited.unchanged.push(id);
    }
    let sockets = group(listener, lanes.len() * workers, inherited)?;
    if listener.transport == Transport::Udp {
        for socket in &sockets[..workers] {
            size_receive_buffer(socket, EMERGENCY_BUFFER)?;
        }
        // The kernel reports twice what it granted.
        let granted = sockets[0].recv_buffer_size()? / 2;
        if granted < DATAGRAM_BUFFER {
            tracing::warn!(
                "the receive buffer of {} is only {granted} bytes, so bursts may be lost; set net.core.rmem_max to {DATAGRAM_BUFFER}",
                listener.address
            );
        }
    }
    let transport = listener.transport;
    Ok(sockets
        .into_iter()
        .enumerate()
        .map(|(index, socket)| ListenerSocket {
            listener: id,
            lane: lanes[index / workers],
            transport,
            carrier: Carrier::Sip,
            socket,
        })
        .collect())
}

/// `count` sockets on one address: those that are inherited, and then new ones.
pub(super) fn group(
    listener: &Listener,
    count: usize,
    inherited: &mut Inherited,
) -> io::Result<Vec<Socket>> {
    let mut sockets = inherited.take((kind_of(listener.transport), listener.address), count);
    if listener.transport == Transport::Udp {
        // They may have served another lane, or have been shrunk under overload.
        sockets.iter().try_for_each(size_datagram_buffers)?;
    }
    // The first socket binds alone, which fails if any other process has the address. Only then
    // does it admit the others.
    if sockets.is_empty() {
        sockets.push(bind_alone(listener)?);
    }
    if count > sockets.len() {
        sockets[0].set_reuse_port(true)?;
        for _ in sockets.len()..count {
            sockets.push(bind(listener, true)?);
        }
    }
    Ok(sockets)
}

/// Starts to connect, without waiting for the outcome. The port of `local` may be 0, for any.
pub(super) fn connect(local: SocketAddr, remote: SocketAddr) -> io::Result<Socket> {
    let socket = open(local, Transport::Tcp)?;
    match local.port() {
        // Leaves the choice of port to `connect`, which can use one port toward many peers.
        0 => set_integer(&socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)?,
        _ => {
            socket.set_reuse_address(true)?;
            // The next connection has the same ports, so this one must leave no TIME-WAIT.
            socket.set_linger(Some(Duration::ZERO))?;
        }
    }
    socket.bind(&local.into())?;
    match socket.connect(&remote.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

fn bind_alone(listener: &Listener) -> io::Result<Socket> {
    let start = Instant::now();
    loop {
        match bind(listener, false) {
            Err(error)
                if error.kind() == io::ErrorKind::AddrInUse && start.elapsed() < BIND_PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}

pub(super) fn bind(listener: &Listener, shared: bool) -> io::Result<Socket> {
    let socket = open(listener.address, listener.transport)?;
    let stream = listener.transport.is_reliable();
    // For TCP this only overlooks connections in TIME-WAIT; for UDP it would share the port.
    socket.set_reuse_address(stream)?;
    socket.set_reuse_port(shared)?;
    let_float(&socket, listener)?;
    socket.bind(&listener.address.into())?;
    if stream {
        socket.listen(BACKLOG)?;
    }
    Ok(socket)
}

/// Lets a standby bind the address that the active node has.
pub(super) fn let_float(socket: &Socket, listener: &Listener) -> io::Result<()> {
    match (listener.floats, listener.address.is_ipv4()) {
        (false, _) => Ok(()),
        (true, true) => socket.set_freebind_v4(true),
        (true, false) => socket.set_freebind_v6(true),
    }
}

fn kind_of(transport: Transport) -> Type {
    match transport {
        Transport::Udp => Type::DGRAM,
        Transport::Tcp | Transport::Tls => Type::STREAM,
    }
}

/// Accepted connections inherit the options of their listener.
fn open(local: SocketAddr, transport: Transport) -> io::Result<Socket> {
    let kind = kind_of(transport);
    let socket = Socket::new(Domain::for_address(local), kind.nonblocking(), None)?;
    if local.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    match transport {
        Transport::Udp => size_datagram_buffers(&socket)?,
        Transport::Tcp | Transport::Tls => {
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_keepalive(&KEEPALIVE)?;
        }
    }
    Ok(socket)
}

pub(super) fn size_datagram_buffers(socket: &Socket) -> io::Result<()> {
    size_receive_buffer(socket, DATAGRAM_BUFFER)?;
    size_buffer(
        socket,
        [libc::SO_SNDBUFFORCE, libc::SO_SNDBUF],
        DATAGRAM_BUFFER,
    )
}

pub(super) fn size_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    size_buffer(socket, [libc::SO_RCVBUFFORCE, libc::SO_RCVBUF], bytes)
}

/// With CAP_NET_ADMIN, the first option overrides the system's ceiling.
fn size_buffer(socket: &Socket, [forced, plain]: [i32; 2], bytes: usize) -> io::Result<()> {
    let set = |name| set_integer(socket, libc::SOL_SOCKET, name, bytes as i32);
    set(forced).or_else(|_| set(plain))
}

pub(super) fn set_integer(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    // SAFETY: an integer holds no pointer.
    unsafe { set_option(socket, level, name, &value) }
}

/// # Safety
/// Any pointer in `value` must be valid for what the option does with it.
pub(super) unsafe fn set_option<T>(
    socket: &Socket,
    level: i32,
    name: i32,
    value: &T,
) -> io::Result<()> {
    let (pointer, size) = (
        std::ptr::from_ref(value).cast(),
        size_of::<T>() as libc::socklen_t,
    );
    // SAFETY: the pointer and size are those of `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, size) })?;
    Ok(())
}

#[cfg(test)]
pub(super) mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;
    use crate::flow::Side;

    /// Listens on a free port.
    pub(in crate::io) fn listen_anywhere(
        side: Side,
        transport: Transport,
        ip: IpAddr,
        workers: usize,
    ) -> (Listener, Vec<ListenerSocket>) {
        let attempt = || {
            let mut listener = Listener {
                floats: false,
                side,
                transport,
                address: (ip, 0).into(),
                protected: false,
            };
            listener.address = bind(&listener, false)?.local_addr()?.as_socket().unwrap();
            listen(ListenerId(0), &listener, workers, &mut Inherited::default())
                .map(|group| (listener, group))
        };
        // Another test may take the port in between.
        attempt().or_else(|_| attempt()).unwrap()
    }

    #[test]
    fn a_second_server_cannot_join_the_first() {
        for transport in [Transport::Udp, Transport::Tcp] {
            let (listener, _first) =
                listen_anywhere(Side::Access, transport, Ipv4Addr::LOCALHOST.into(), 2);
            let error = listen(ListenerId(0), &listener, 2, &mut Inherited::default())
                .err()
                .map(|error| error.kind());
            assert_eq!(error, Some(io::ErrorKind::AddrInUse), "{transport:?}");
        }
    }

    #[test]
    fn accepted_connections_have_the_listeners_options() {
        let (listener, group) =
            listen_anywhere(Side::Access, Transport::Tcp, Ipv4Addr::LOCALHOST.into(), 1);
        let _peer = std::net::TcpStream::connect(listener.address).unwrap();
        group[0].socket.set_nonblocking(false).unwrap();
        let (accepted, _) = group[0].socket.accept().unwrap();
        assert!(accepted.tcp_nodelay().unwrap() && accepted.keepalive().unwrap());
    }
}
