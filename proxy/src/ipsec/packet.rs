//! Taking UDP and TCP out of ESP, and putting them in (RFC 4303 3, RFC 3948, TS 33.203 7.1).

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use mayday_esp::ip::{self, Packet, Reassembly};
use mayday_esp::{Direction, Header, OpenError};

use super::set::{self, SPI_SERVER, Set};
use super::{SaTable, Stage};
use crate::config::Config;
use crate::engine::{Outbox, Shared, Transmit};
use crate::flow::{Endpoint, Flow, Protection, WorkerId};
use crate::metrics::Reason;
use crate::security::Key;
use crate::time::Time;

/// What a NAT keep-alive consists of (RFC 3948 2.3).
const KEEP_ALIVE: &[u8] = &[0xFF];

const UDP_HEADER: usize = 8;

/// Stands for a handset and a lineage of its sets, toward the TCP that the kernel runs for us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conduit {
    pub(crate) handset: u64,
    pub(crate) lineage: u32,
}

/// The content of a genuine packet.
pub enum Inner<'a> {
    /// A SIP message.
    Datagram(Flow, &'a [u8]),
    /// A TCP segment.
    Segment(Conduit, &'a [u8]),
    /// A keep-alive, a dummy, or a fragment that does not complete its datagram.
    Nothing,
}

/// One worker's end of ESP. It has no sockets or clock.
#[derive(Default)]
pub struct Esp {
    plain: Vec<u8>,
    reassembly: Reassembly,
    /// A handset that a NAT has given another port. Its record needs writing.
    pub(crate) moved: Option<Endpoint>,
}

impl Esp {
    /// Checks and decrypts a packet that came to a protected UDP listener. The port of `outer` is 0
    /// unless it came within UDP. What is dropped is counted.
    pub fn open(&mut self, shared: &Shared, now: Time, outer: Flow, packet: &[u8]) -> Inner<'_> {
        if outer.remote.port() != 0 && packet == KEEP_ALIVE {
            return Inner::Nothing;
        }
        let opened = match Header::parse(packet) {
            Some(header) => (shared.sas)
                .with_spi(header.spi, |set| {
                    let opened = self.open_with(shared, now, (set, header), outer, packet);
                    set.count(opened.as_ref().err().copied());
                    opened
                })
                .unwrap_or(Err(Reason::EspUnknownSpi)),
            None => Err(Reason::EspTruncated),
        };
        opened.unwrap_or_else(|reason| {
            shared.count(outer.worker, reason);
            Inner::Nothing
        })
    }

    fn open_with(
        &mut self,
        shared: &Shared,
        now: Time,
        (set, header): (&Set, Header),
        outer: Flow,
        packet: &[u8],
    ) -> Result<Inner<'_>, Reason> {
        let (source, outer_port) = (outer.remote.ip(), outer.remote.port());
        let encapsulated = set.proposal.encapsulated;
        if (source, outer.listener, outer_port != 0) != (set.handset.ip, set.listener, encapsulated)
        {
            return Err(Reason::EspUnknownSpi);
        }
        let at_server = header.spi & SPI_SERVER != 0;
        let (pair, window) = (set.pair(at_server), set.pair(at_server).window());
        if !window.is_new(header.sequence) {
            return Err(Reason::EspReplayed);
        }
        let direction = Direction {
            to_ue: false,
            from_server: !at_server,
        };
        let opened = set.transform.open(direction, packet, &mut self.plain);
        let next_header = opened.map_err(|error| match error {
            OpenError::Truncated => Reason::EspTruncated,
            OpenError::Integrity => Reason::EspIntegrity,
            OpenError::Padding => Reason::EspMalformed,
        })?;
        pair.accept(header.sequence);
        // A late packet may be from before the NAT changed its mapping.
        if encapsulated
            && header.sequence > window.highest
            && follow_nat(&shared.sas, set, outer_port)
        {
            self.moved = Some(set.handset);
        }

        let content = match (next_header, encapsulated) {
            (ip::NO_NEXT_HEADER, _) => None,
            (ip::IPV4 | ip::IPV6, true) => self.leave_tunnel(&shared.config, set)?,
            (_, true) => return Err(Reason::EspMalformed),
            (protocol, false) => Some((protocol, &self.plain[..])),
        };
        let Some((protocol, payload)) = content else {
            return Ok(Inner::Nothing);
        };
        let ports = ip::ports(payload).filter(|_| matches!(protocol, ip::UDP | ip::TCP));
        let selector = (set.peer_port(at_server), own_port(shared, at_server));
        if ports.ok_or(Reason::EspMalformed)? != selector {
            return Err(Reason::EspWrongPort);
        }
        if protocol == ip::TCP {
            pair.hear(now);
            let conduit = Conduit {
                handset: shared.sas.key_of(set.handset).0,
                lineage: set.lineage,
            };
            return Ok(Inner::Segment(conduit, payload));
        }
        // Whichever port it came from, it is answered at the server port.
        let flow = Flow {
            remote: set.handset.address(),
            sa: set.sa(set.spi),
            ..outer
        };
        let message = ip::udp_payload(payload).ok_or(Reason::EspMalformed)?;
        Ok(Inner::Datagram(flow, message))
    }

    /// The protocol and payload of the IP packet that has been decrypted, once that is whole.
    fn leave_tunnel(&mut self, config: &Config, set: &Set) -> Result<Option<(u8, &[u8])>, Reason> {
        let packet = Packet::parse(&self.plain).ok_or(Reason::EspMalformed)?;
        if (packet.source, packet.destination) != (set.handset.ip, config.known_as(set.listener)) {
            return Err(Reason::EspWrongPort);
        }
        let protocol = packet.protocol;
        let Some(fragment) = packet.fragment else {
            let start = packet.payload.as_ptr().addr() - self.plain.as_ptr().addr();
            let range = start..start + packet.payload.len();
            return Ok(Some((protocol, &self.plain[range])));
        };
        let Some(whole) = self.reassembly.add(set.spi, fragment, packet.payload) else {
            return Ok(None);
        };
        self.plain = whole;
        Ok(Some((protocol, &self.plain)))
    }

    /// Makes an ESP packet of a datagram for a protected flow, at the end of `bytes`. Returns
    /// whether it could; if not, that is counted.
    pub fn seal_datagram(shared: &Shared, transmit: &mut Transmit, bytes: &mut Vec<u8>) -> bool {
        let (flow, message) = (transmit.flow, transmit.range.clone());
        let key = shared.sas.key_of(flow.protected_name());
        let sealed = shared.sas.with_sets(key, |sets| {
            let current = set::current(sets)?;
            // A re-authentication that fails is answered on the old SAs (TS 33.203 7.4.2a).
            let named = sets.iter().find(|set| set.spi == flow.sa.id);
            let set = named
                .filter(|set| {
                    set.stage() != Stage::Failed
                        || !(current.stage().is_established() && current.lineage == set.lineage)
                })
                .unwrap_or(current);
            let source = (
                shared.config.known_as(set.listener),
                own_port(shared, false),
            );
            let content = (ip::UDP, UDP_HEADER + message.len());
            seal(shared, (set, false), flow.worker, content, bytes, |out| {
                ip::put_udp(out, source.into(), set.handset.address(), |out| {
                    out.extend_from_within(message)
                })
            })
        });
        let Some(sealed) = sealed else {
            shared.count(flow.worker, Reason::NoSa);
            return false;
        };
        *transmit = Transmit {
            emergency: transmit.emergency,
            ..sealed
        };
        true
    }

    /// Sends a TCP segment that the kernel has for `conduit`, if its SAs are still there.
    pub(crate) fn seal_segment(
        shared: &Shared,
        worker: WorkerId,
        conduit: Conduit,
        segment: &[u8],
        out: &mut Outbox,
    ) {
        let sealed = shared.sas.with_sets(Key(conduit.handset), |sets| {
            let (own, port) = ip::ports(segment)?;
            let at_server = own == own_port(shared, true);
            let set = match at_server {
                true => set::of_connection(sets, conduit.lineage, true, port)?,
                false => set::current(sets.iter().filter(|set| set.lineage == conduit.lineage))?,
            };
            let (source, content) = (
                shared.config.known_as(set.listener),
                (ip::TCP, segment.len()),
            );
            seal(
                shared,
                (set, at_server),
                worker,
                content,
                &mut out.bytes,
                |out| {
                    let start = out.len();
                    out.extend_from_slice(segment);
                    ip::set_tcp_checksum(&mut out[start..], source, set.handset.ip);
                },
            )
        });
        out.transmits.extend(sealed);
    }
}

fn own_port(shared: &Shared, at_server: bool) -> u16 {
    match (&shared.config.ipsec, at_server) {
        (Some(ipsec), true) => ipsec.server_port,
        (Some(ipsec), false) => ipsec.client_port,
        (None, _) => 0,
    }
}

/// All sets of a lineage pass the same NAT, and one may be sent on before it is heard on. Returns
/// whether the port is news.
fn follow_nat(table: &SaTable, set: &Set, port: u16) -> bool {
    let is_news = set.state.outer_port.load(Relaxed) != port;
    if is_news {
        table.with_sets(table.key_of(set.handset), |sets| {
            (sets.iter().filter(|known| known.lineage == set.lineage))
                .for_each(|known| known.state.outer_port.store(port, Relaxed));
        });
    }
    is_news && set.is_kept()
}

/// Appends a packet from one of our ports, around the `length` bytes of `protocol` that `write` gives.
fn seal(
    shared: &Shared,
    (set, at_server): (&Set, bool),
    worker: WorkerId,
    (protocol, length): (u8, usize),
    out: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>),
) -> Option<Transmit> {
    let (proposal, start) = (&set.proposal, out.len());
    let (ip, port) = (set.handset.ip, set.state.outer_port.load(Relaxed));
    // No IP packet holds more, with the headers of a tunnel.
    if (proposal.encapsulated && port == 0) || length > usize::from(u16::MAX) - 40 {
        return None;
    }
    let header = Header {
        spi: match at_server {
            true => proposal.spi_uc,
            false => proposal.spi_us,
        },
        sequence: set.next_sequence(&shared.keeping, at_server)?,
    };
    let direction = Direction {
        to_ue: true,
        from_server: at_server,
    };
    let next_header = match (proposal.encapsulated, ip) {
        (false, _) => protocol,
        (true, IpAddr::V4(_)) => ip::IPV4,
        (true, IpAddr::V6(_)) => ip::IPV6,
    };
    (set.transform).seal(direction, header, set.unique, next_header, out, |out| {
        if proposal.encapsulated {
            ip::put_header(
                out,
                shared.config.known_as(set.listener),
                ip,
                protocol,
                length,
            );
        }
        write(out);
    });
    Some(Transmit {
        flow: Flow::new(set.listener, (ip, port).into(), worker),
        listening_port: port,
        range: start..out.len(),
        emergency: set.handset.protection == Protection::Emergency,
    })
}
