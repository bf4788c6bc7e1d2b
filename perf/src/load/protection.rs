//! The security associations of a range of handsets, and the ESP that they send and receive.
//!
//! Over UDP a handset uses two of its four SAs: it sends from its client port to the proxy's server
//! port, and receives at its server port from the proxy's client port (TS 33.203 7.1).

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use anyhow::{Context, Result};
use mayday_esp::{Direction, Header, ReplayWindow, SessionKeys, Side, Suite, Transform, ip};
use mayday_sip::{HeaderName, Message};

use super::agreement::{self, Agreement, SERVER_PORT, ServerList, side_of_handset, side_of_proxy};
use super::check::{Fault, Verdict, require};
use super::ledger::Attempt;
use super::scramble;
use super::templates::{Requests, Security};
use crate::socket::{Datagram, Outbox, Socket};

const OUTBOUND: Direction = Direction {
    to_ue: false,
    from_server: false,
};
const INBOUND: Direction = Direction {
    to_ue: true,
    from_server: false,
};

pub(super) struct Protection {
    suite: Suite,
    proxy: Ipv4Addr,
    /// The address of handset 0, which need not be among `members`.
    origin: Ipv4Addr,
    members: Range<u32>,
    /// One for each of `members`.
    sets: Vec<Option<Set>>,
    /// From the first challenge.
    list: Option<ServerList>,
    socket: Socket,
    outbox: Outbox,
}

/// The SAs of one handset.
#[derive(Clone)]
struct Set {
    registration: Attempt,
    proxy: Side,
    sent: u32,
    received: ReplayWindow,
}

const _: () = assert!(size_of::<Option<Set>>() <= 56);

impl Set {
    fn transform(&self, suite: Suite) -> Transform {
        let [ck, ik] = agreement::keys(self.registration).map(u128::to_be_bytes);
        Transform::new(suite, &SessionKeys::new(ck, ik))
    }
}

impl Protection {
    pub(super) fn new(
        suite: Suite,
        proxy: Ipv4Addr,
        origin: Ipv4Addr,
        members: Range<u32>,
    ) -> Result<Self> {
        let addresses = address(origin, members.start)..address(origin, members.end);
        Ok(Self {
            suite,
            proxy,
            origin,
            sets: vec![None; members.len()],
            members,
            list: None,
            socket: Socket::esp(proxy, addresses)
                .context("opening a raw socket for ESP, which takes CAP_NET_RAW")?,
            outbox: Outbox::default(),
        })
    }

    pub(super) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Whether `handset` has SAs.
    pub(super) fn covers(&self, handset: u32) -> bool {
        self.set(handset).is_some()
    }

    /// The protected server ports of `handset` and of the proxy, which Via and routes name.
    pub(super) fn server_addresses(&self, handset: u32) -> Option<(SocketAddrV4, SocketAddrV4)> {
        let proxy = SocketAddrV4::new(self.proxy, self.set(handset)?.proxy.port_s);
        Some((
            SocketAddrV4::new(address(self.origin, handset), SERVER_PORT),
            proxy,
        ))
    }

    /// Sets up the SAs that `challenge` offers.
    pub(super) fn agree(&mut self, registration: Attempt, challenge: &Message) -> Verdict {
        let proxy = side_of_proxy(challenge, self.suite);
        let index = self.index(registration.handset);
        *self.sets.get_mut(index).ok_or(Fault::Unexpected)? = Some(Set {
            registration,
            proxy: proxy.ok_or(Fault::Header(HeaderName::SecurityServer))?,
            sent: 0,
            received: ReplayWindow::default(),
        });
        self.list.get_or_insert_with(|| ServerList::new(challenge));
        Ok(())
    }

    pub(super) fn forget(&mut self, handset: u32) {
        let index = self.index(handset);
        if let Some(set) = self.sets.get_mut(index) {
            *set = None;
        }
    }

    /// Queues what `write` appends, from the handset of `attempt`. Without SAs it is lost.
    pub(super) fn send(&mut self, attempt: Attempt, write: impl FnOnce(&mut Vec<u8>, &Requests)) {
        let index = self.index(attempt.handset);
        let (Some(Some(set)), Some(list)) = (self.sets.get_mut(index), &self.list) else {
            return;
        };
        let (suite, proxy) = (self.suite, set.proxy);
        let ip = address(self.origin, attempt.handset);
        let requests = Requests {
            security: Security::Agreed(Agreement { suite, proxy, list }),
            ..Requests::new(attempt, SocketAddrV4::new(ip, SERVER_PORT))
        };
        let source = SocketAddrV4::new(ip, side_of_handset(set.registration).port_c);
        let destination = SocketAddrV4::new(self.proxy, proxy.port_s);
        set.sent += 1;
        let header = Header {
            spi: proxy.spi_s,
            sequence: set.sent,
        };
        let unique = scramble(!set.registration.serial);
        self.outbox
            .push_from(ip, SocketAddrV4::new(self.proxy, 0), |out| {
                set.transform(suite)
                    .seal(OUTBOUND, header, unique, ip::UDP, out, |out| {
                        ip::put_udp(out, source.into(), destination.into(), |out| {
                            write(out, &requests)
                        });
                    });
            });
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.socket.send(&mut self.outbox).context("sending ESP")
    }

    /// Opens an IP packet from [`Self::socket`] into `plain`. Returns the handset and what it got.
    pub(super) fn open<'a>(
        &mut self,
        packet: &[u8],
        plain: &'a mut Vec<u8>,
    ) -> Result<(u32, Datagram<'a>), Fault> {
        let packet = ip::Packet::parse(packet).ok_or(Fault::Malformed)?;
        let header = Header::parse(packet.payload).ok_or(Fault::Malformed)?;
        let IpAddr::V4(destination) = packet.destination else {
            return Err(Fault::Misdelivered);
        };
        let handset = destination.to_bits().wrapping_sub(self.origin.to_bits());
        let index = self.index(handset);
        let set = self.sets.get_mut(index).and_then(Option::as_mut);
        let set = set.filter(|set| side_of_handset(set.registration).spi_s == header.spi);
        let set = set.ok_or(Fault::Unreadable)?;

        require(set.received.is_new(header.sequence), Fault::Replayed)?;
        let protocol = set
            .transform(self.suite)
            .open(INBOUND, packet.payload, plain);
        require(protocol == Ok(ip::UDP), Fault::Unreadable)?;
        set.received = set.received.with(header.sequence);
        require(
            ip::ports(plain) == Some((set.proxy.port_c, SERVER_PORT)),
            Fault::Misdelivered,
        )?;
        let datagram = Datagram {
            source: SocketAddrV4::new(self.proxy, set.proxy.port_c),
            destination,
            bytes: ip::udp_payload(plain).ok_or(Fault::Malformed)?,
        };
        Ok((handset, datagram))
    }

    fn set(&self, handset: u32) -> Option<&Set> {
        self.sets.get(self.index(handset))?.as_ref()
    }

    /// Beyond the end of `sets` for a handset that is no member.
    fn index(&self, handset: u32) -> usize {
        handset.wrapping_sub(self.members.start) as usize
    }
}

fn address(origin: Ipv4Addr, handset: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(origin.to_bits().wrapping_add(handset))
}
