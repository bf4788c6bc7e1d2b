//! The settings as the proxy uses them: checked, with every default filled in.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::{Admin, Ipsec, Pcrf, Tls};
use crate::dns::Query;
use crate::flow::{Destination, Endpoint, ListenerId, Side, Transport};

/// A checked configuration.
#[derive(Clone, Debug)]
pub struct Config {
    /// The file that it was read from.
    pub(crate) path: Option<PathBuf>,
    pub(crate) node: Node,
    /// `access.listen`, `core.listen`, then the protected ones; indexed by [`ListenerId`].
    pub(crate) listeners: Vec<Listener>,
    /// By listener: what stands for its address in messages, if anything does.
    pub(crate) advertised: Vec<Option<Advertised>>,
    pub(crate) access: Access,
    /// `access.network_type`: an access type of P-Access-Network-Info.
    pub(crate) network_type: Option<String>,
    /// Present if any listener is for TLS.
    pub(crate) tls: Option<Tls>,
    /// Present if `access.security` has it.
    pub(crate) ipsec: Option<Ipsec>,
    pub(crate) core: Core,
    pub(crate) emergency: Emergency,
    pub(crate) roaming: Vec<Partner>,
    pub(crate) pcrf: Option<Pcrf>,
    /// `af_xdp.interfaces`; empty with another back end.
    pub(crate) xdp_interfaces: Vec<String>,
    /// `records.path`.
    pub(crate) records: Option<PathBuf>,
    pub(crate) state: Option<super::State>,
    pub(crate) trace: super::Trace,
    pub(crate) admin: Option<Admin>,
    pub(crate) limits: Limits,
    pub(crate) log: super::Log,
    pub(crate) timers: Timers,
    pub(crate) radio: Radio,
    /// Present if we demand them.
    pub(crate) session_timers: Option<SessionTimers>,
    /// When empty, those of the system.
    pub(crate) dns_servers: Vec<SocketAddr>,
}

impl Config {
    pub(crate) fn listener(&self, id: ListenerId) -> &Listener {
        &self.listeners[usize::from(id.0)]
    }

    /// The protected listener for `transport` at the address of an access listener.
    pub(crate) fn protected(&self, beside: ListenerId, transport: Transport) -> Option<ListenerId> {
        let ip = self.listener(beside).address.ip();
        let index = (self.listeners.iter()).position(|own| {
            own.protected && (own.address.ip(), own.transport) == (ip, transport)
        })?;
        Some(ListenerId(index as u8))
    }

    /// The address that peers send to, which checksums and tunnel headers must have.
    pub(crate) fn known_as(&self, id: ListenerId) -> IpAddr {
        let own = self.listener(id).address.ip();
        let advertised = self.advertised[usize::from(id.0)].as_ref();
        (advertised.and_then(|advertised| advertised.ip))
            .filter(|ip| ip.is_ipv4() == own.is_ipv4())
            .unwrap_or(own)
    }

    /// The first listener on `side` that can reach `remote` over `transport`.
    pub(crate) fn listener_toward(
        &self,
        side: Side,
        transport: Transport,
        remote: SocketAddr,
    ) -> Option<ListenerId> {
        let reaches = |listener: &Listener| listener.reaches(side, transport, remote);
        let index = self.listeners.iter().position(reaches)?;
        Some(ListenerId(index as u8))
    }

    /// The way to a server in the core. Every element supports both UDP and TCP (RFC 3261 18), so
    /// the one that we lack is no obstacle. Nothing stands in for TLS.
    pub(crate) fn core_hop(
        &self,
        transport: Transport,
        address: SocketAddr,
    ) -> Option<Destination> {
        let (ip, port) = (address.ip(), address.port());
        if ip.is_unspecified() || ip.is_multicast() || port == 0 {
            return None;
        }
        [transport, Transport::Udp, Transport::Tcp]
            .into_iter()
            .take(if transport == Transport::Tls { 1 } else { 3 })
            .find_map(|transport| {
                let listener = self.listener_toward(Side::Core, transport, address)?;
                let remote = Endpoint::new(transport, ip, port);
                Some(Destination::listening(listener, remote))
            })
    }

    /// Those on `side` whose traffic all counts as emergency traffic. An E-CSCF on a registrar's
    /// address is left out, since it would bring all of that one's traffic along.
    pub(crate) fn emergency_sources(&self, side: Side) -> impl Iterator<Item = IpNet> {
        let (pools, ecscfs) = match side {
            Side::Access => (&self.emergency.address_pools[..], &[][..]),
            Side::Core => (&[][..], &self.emergency.ecscf[..]),
        };
        let registrars = &self.core.registrars;
        let ecscfs = ecscfs
            .iter()
            .filter_map(Peer::ip)
            .filter(|&ip| registrars.iter().all(|other| other.ip() != Some(ip)));
        pools.iter().copied().chain(ecscfs.map(IpNet::from))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// The operator's home domain, in lower case.
    pub(crate) domain: String,
    /// Names this network in P-Visited-Network-ID and in IOIs. A token (RFC 3261 25.1).
    pub(crate) network_id: String,
    /// Mobile country codes of the home country. When empty, no caller counts as abroad.
    pub(crate) mcc: Vec<u16>,
    /// From 1 to 256.
    pub(crate) workers: usize,
    pub(crate) backend: Backend,
    /// The code point of what is sent, from 0 to 63.
    pub(crate) dscp: u8,
    /// The longest time from SIGTERM to the end.
    pub(crate) drain: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backend {
    Auto,
    IoUring,
    Epoll,
    AfXdp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listener {
    pub(crate) side: Side,
    pub(crate) transport: Transport,
    /// A specific address and port, since it is written into Via, Path and Record-Route.
    pub(crate) address: SocketAddr,
    /// Whether it is reached within ESP. Its port is then the protected server port.
    pub(crate) protected: bool,
    /// Whether its address may be on another machine for now.
    pub(crate) floats: bool,
}

impl Listener {
    pub(super) fn reaches(&self, side: Side, transport: Transport, remote: SocketAddr) -> bool {
        self.side == side
            && self.transport == transport
            && self.address.is_ipv4() == remote.is_ipv4()
    }
}

/// How others reach a listener, through a NAT or by a name.
#[derive(Clone, Debug)]
pub(crate) struct Advertised {
    /// As in a URI, in lower case.
    pub(crate) host: String,
    /// Absent for a host name.
    pub(crate) ip: Option<IpAddr>,
    pub(crate) port: u16,
}

#[derive(Clone, Debug)]
pub(crate) struct Access {
    /// In order of preference, and never empty.
    pub(crate) security: Vec<Security>,
    /// The time between keep-alives that handsets are asked for.
    pub(crate) keep_alive_udp: Duration,
    pub(crate) keep_alive_tcp: Duration,
}

impl Access {
    /// Whether a normal registration may be made from `handset`.
    pub(crate) fn admits(&self, handset: Endpoint) -> bool {
        handset.is_protected()
            || handset.transport == Transport::Tls
            || self.security.contains(&Security::Ip)
    }
}

/// What ties a request to a registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Security {
    /// The security associations of IMS AKA, which the handset asks for with `sec-agree`.
    Ipsec,
    /// A TLS session, which the handset may ask for with `sec-agree`.
    Tls,
    /// The source address, in clear text.
    Ip,
}

#[derive(Clone, Debug)]
pub(crate) struct Core {
    /// Who may send requests to a core listener, besides the registrars and E-CSCFs.
    pub(crate) trusted: Vec<IpNet>,
    /// At least one and at most 64; `priority` is the position in the file.
    pub(crate) registrars: Vec<Peer>,
    /// Silence from one registrar before the next is tried.
    pub(crate) failover_after: Duration,
    /// Whether we take part in RFC 7339, as client and as server.
    pub(crate) overload_control: bool,
    /// Whether we subscribe to the reg event (TS 24.229 5.2.3).
    pub(crate) reg_event: bool,
    /// Otherwise the SUBSCRIBE goes to a registrar.
    pub(crate) reg_event_along_service_route: bool,
    /// Whether our Via names the rate algorithm of RFC 7415.
    pub(crate) offer_rate: bool,
}

/// A registrar or an E-CSCF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Peer {
    /// As configured, without angle brackets; `lr` may be absent.
    pub(crate) uri: String,
    pub(crate) place: Place,
    /// Lowest first.
    pub(crate) priority: u32,
    /// The share among peers of equal priority; at least 1.
    pub(crate) weight: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Address(Destination),
    Name(Query),
}

impl Peer {
    fn ip(&self) -> Option<IpAddr> {
        match self.place {
            Place::Address(to) => Some(to.remote.ip),
            Place::Name(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Emergency {
    /// When off, every emergency request gets 380.
    pub(crate) enabled: bool,
    /// Whether callers without a registration are served.
    pub(crate) unregistered: bool,
    /// Silence from one E-CSCF before the next is tried.
    pub(crate) failover_after: Duration,
    /// The same for an E-CSCF that sent 100 and nothing more.
    pub(crate) progress_timeout: Duration,
    /// Time between OPTIONS probes, if there are any.
    pub(crate) probe_interval: Option<Duration>,
    /// At most 64, and at least one while `enabled`.
    pub(crate) ecscf: Vec<Peer>,
    pub(crate) numbers: Vec<Number>,
    /// Handsets with these addresses are on an emergency bearer, and always use the emergency lane.
    pub(crate) address_pools: Vec<IpNet>,
    /// Takes the place of `node.dscp` for emergency traffic.
    pub(crate) dscp: Option<u8>,
    /// When set, a URN loses labels from the right until it is one of these, the service of a
    /// listed number, or plain `sos` (TS 24.229 5.2.10.3). Otherwise it is forwarded as it came.
    pub(crate) shorten_to: Option<Vec<String>>,
    /// The Resource-Priority value of emergency requests toward the core (RFC 7135).
    pub(crate) resource_priority: Option<&'static str>,
    /// Whether requests of our own subscribers go through their S-CSCF first.
    pub(crate) through_scscf: bool,
    /// Whether `urn:service:test.sos` goes to the E-CSCFs (RFC 6881 15).
    pub(crate) test_calls: bool,
    /// The URIs and domains whose callbacks are honoured. When absent, all are.
    pub(crate) psaps: Option<Vec<String>>,
    /// Whether a refused visitor is told to call anonymously, where that is served.
    pub(crate) anonymous_action: bool,
    /// The longest life of a registration that we grant ourselves.
    pub(crate) registration_expires: Duration,
    pub(crate) reject: Reject,
}

/// One entry of an emergency number list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Number {
    /// Up to 20 of `0-9`, `*` and `#`, perhaps after a `+`. Leading zeros count.
    pub(crate) digits: String,
    /// A service, as everywhere in the configuration: in lower case and without `urn:service:`.
    pub(crate) service: String,
}

/// When an emergency request gets 380, and what the 380 says (TS 24.229 5.2.10.4, 5.2.10.5).
#[derive(Clone, Debug)]
pub(crate) struct Reject {
    /// Services that are not served here, each with its sub-services.
    pub(crate) services: Vec<String>,
    /// Access types of P-Access-Network-Info that are not served; `3GPP-NR` covers `3GPP-NR-TDD`.
    pub(crate) access_types: Vec<String>,
    /// Refuse our own subscribers when they call from abroad within a normal registration.
    pub(crate) outbound_roamers: bool,
    /// Refuse calls within a normal registration, asking for an emergency registration.
    pub(crate) normal_registration: bool,
    /// The text of `<reason>`, not yet escaped; free of characters that XML forbids.
    pub(crate) reason: String,
    /// Whether every 380 has the action `emergency-registration`.
    pub(crate) action: bool,
    pub(crate) contact: RejectContact,
}

/// The Contact of a 380 (TS 24.229 5.2.10.5 III c).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RejectContact {
    None,
    /// Always `urn:service:sos`.
    Sos,
    /// The URN of the service that was called.
    Service,
}

/// A roaming partner.
#[derive(Clone, Debug)]
pub(crate) struct Partner {
    /// Home domains of its subscribers, in lower case.
    pub(crate) domains: Vec<String>,
    /// Whether its IMS can be reached from here.
    pub(crate) interconnect: bool,
    /// If not: whether its subscribers may register by the identities that the PCRF has.
    pub(crate) giba: bool,
    /// Mobile country codes of its country.
    pub(crate) mcc: Vec<u16>,
    pub(crate) numbers: Vec<Number>,
}

/// Sizes are for the whole process.
#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub(crate) registrations: usize,
    /// Finished transactions that still linger count too.
    pub(crate) transactions: usize,
    /// Bytes of messages that transactions keep.
    pub(crate) transaction_memory: usize,
    pub(crate) dialogs: usize,
    /// A call with no request for this long is forgotten.
    pub(crate) dialog_lifetime: Duration,
    /// New requests a second from one address and port, if limited.
    pub(crate) source_rate: Option<u32>,
    /// A larger request goes over TCP where it can.
    pub(crate) udp_request: usize,
    /// TCP connections.
    pub(crate) connections: usize,
    /// Silence after which a connection is closed, unless a registration or an emergency call uses it.
    pub(crate) connection_idle: Duration,
}

/// The timers toward handsets on a radio access (TS 24.229 7.7).
#[derive(Clone, Debug)]
pub(crate) struct Radio {
    /// Access types of P-Access-Network-Info, each with those that start so.
    pub(crate) access_types: Vec<String>,
    pub(crate) timers: Timers,
}

/// In seconds (RFC 4028 8.1).
#[derive(Clone, Copy, Debug)]
pub(crate) struct SessionTimers {
    pub(crate) expires: u32,
    pub(crate) min_se: u32,
}

/// RFC 3261 17 and table 4.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timers {
    pub(crate) t1: Duration,
    pub(crate) t2: Duration,
    pub(crate) t4: Duration,
    /// How long a call may ring (RFC 3261 16.6 step 11).
    pub(crate) c: Duration,
}
