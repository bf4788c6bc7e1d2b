//! A handset's ESP in transport mode, over a raw socket (TS 33.203 7.1). It carries UDP only.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use mayday_esp::{Direction, Header, ReplayWindow, SessionKeys, Side, Suite, Transform, ip};
use socket2::{Domain, Protocol, Socket, Type};

use crate::sip::random;

const IPPROTO_ESP: i32 = 50;
/// Leaves room for the headers in one IP packet.
const MAX_PAYLOAD_BYTES: usize = 65_000;

pub(crate) struct Esp {
    raw: Socket,
    /// The protected server port, which never changes. The UDP sockets only reserve their ports.
    pub(crate) server: SocketAddr,
    _server: UdpSocket,
    offered: Option<(Side, UdpSocket)>,
    /// The newest is last, and is the one that sends. The one before it still receives.
    sets: Vec<Set>,
}

/// Four security associations.
struct Set {
    own: Side,
    _client: UdpSocket,
    pcscf: Side,
    remote: IpAddr,
    transform: Transform,
    unique: u64,
    sent: u32,
    /// At our server port, and at our client port.
    windows: [ReplayWindow; 2],
}

impl Esp {
    pub(crate) fn open(local: IpAddr) -> io::Result<Self> {
        let any_port = SocketAddr::new(local, 0);
        let protocol = Some(Protocol::from(IPPROTO_ESP));
        let raw = Socket::new(Domain::for_address(any_port), Type::RAW, protocol)?;
        raw.bind(&any_port.into())?;
        raw.set_nonblocking(true)?;
        let server = UdpSocket::bind(any_port)?;
        Ok(Self {
            raw,
            server: server.local_addr()?,
            _server: server,
            offered: None,
            sets: Vec::new(),
        })
    }

    /// A new client port and new SPIs, for Security-Client (TS 33.203 7.4.0).
    pub(crate) fn offer(&mut self) -> io::Result<Side> {
        let client = UdpSocket::bind((self.server.ip(), 0))?;
        // RFC 4303 2.1 reserves those below 256.
        let spi_c = (u32::from_ne_bytes(random()) | 0x100) & !1;
        let side = Side {
            spi_c,
            spi_s: spi_c + 1,
            port_c: client.local_addr()?.port(),
            port_s: self.server.port(),
        };
        self.offered = Some((side, client));
        Ok(side)
    }

    /// Makes a set from the last offer.
    pub(crate) fn agree(&mut self, remote: IpAddr, pcscf: Side, suite: Suite, keys: &SessionKeys) {
        self.sets.drain(..self.sets.len().saturating_sub(1));
        self.sets
            .extend(self.offered.take().map(|(own, client)| Set {
                own,
                _client: client,
                pcscf,
                remote,
                transform: Transform::new(suite, keys),
                unique: u64::from_ne_bytes(random()),
                sent: 0,
                windows: Default::default(),
            }));
    }

    /// Deletes the newest set, whose authentication has failed.
    pub(crate) fn retract(&mut self) {
        self.sets.pop();
    }

    pub(super) fn send(&mut self, message: &[u8]) -> Option<usize> {
        let set = (self.sets.last_mut()).filter(|_| message.len() <= MAX_PAYLOAD_BYTES)?;
        set.sent = set.sent.checked_add(1)?;
        let header = Header {
            spi: set.pcscf.spi_s,
            sequence: set.sent,
        };
        let direction = Direction {
            to_ue: false,
            from_server: false,
        };
        let source = SocketAddr::new(self.server.ip(), set.own.port_c);
        let destination = SocketAddr::new(set.remote, set.pcscf.port_s);
        let mut packet = Vec::new();
        (set.transform).seal(direction, header, set.unique, ip::UDP, &mut packet, |out| {
            ip::put_udp(out, source, destination, |out| {
                out.extend_from_slice(message)
            })
        });
        (self
            .raw
            .send_to(&packet, &SocketAddr::new(set.remote, 0).into()))
        .ok()
    }

    /// Reads one packet. If it is genuine, gives the P-CSCF's server port and the message.
    pub(super) fn receive(
        &mut self,
        buffer: &mut [u8],
    ) -> io::Result<Option<(SocketAddr, Vec<u8>)>> {
        let length = self.raw.read(buffer)?;
        // Only for IPv4 does a raw socket show the IP header.
        let packet = match self.server {
            SocketAddr::V4(_) => ip::Packet::parse(&buffer[..length]).map(|it| it.payload),
            SocketAddr::V6(_) => Some(&buffer[..length]),
        };
        Ok(packet.and_then(|packet| self.sets.iter_mut().find_map(|set| set.open(packet))))
    }
}

impl AsFd for Esp {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.raw.as_fd()
    }
}

impl Set {
    fn open(&mut self, packet: &[u8]) -> Option<(SocketAddr, Vec<u8>)> {
        let Header { spi, sequence } = Header::parse(packet)?;
        let (from_server, ports) = match spi {
            _ if spi == self.own.spi_s => (false, (self.pcscf.port_c, self.own.port_s)),
            _ if spi == self.own.spi_c => (true, (self.pcscf.port_s, self.own.port_c)),
            _ => return None,
        };
        let window = &mut self.windows[usize::from(from_server)];
        if !window.is_new(sequence) {
            return None;
        }
        let direction = Direction {
            to_ue: true,
            from_server,
        };
        let mut datagram = Vec::new();
        let protocol = self.transform.open(direction, packet, &mut datagram).ok()?;
        *window = window.with(sequence);
        let message = ip::udp_payload(&datagram)?;
        (protocol == ip::UDP && ip::ports(&datagram)? == ports).then(|| {
            (
                SocketAddr::new(self.remote, self.pcscf.port_s),
                message.into(),
            )
        })
    }
}
