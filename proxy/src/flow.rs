//! Where messages come from and go to.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use crate::security::Lasting;

/// Which way a listener faces. Trust follows the side, never a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// Toward the handsets.
    Access,
    /// Toward the I-CSCF, S-CSCF and E-CSCF.
    Core,
}

/// A SIP transport (RFC 3261 18).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    /// Datagrams; the transaction layer retransmits.
    Udp,
    /// A stream framed by Content-Length.
    Tcp,
    /// The same under TLS (RFC 3261 26.2.1).
    Tls,
}

impl Transport {
    pub(crate) fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    /// As in the configuration file and in the `transport` parameter.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    /// The port of a URI or Via that names none (RFC 3261 19.1.2).
    pub(crate) fn default_port(self) -> u16 {
        match self {
            Self::Udp | Self::Tcp => DEFAULT_PORT,
            Self::Tls => DEFAULT_PORT + 1,
        }
    }
}

/// A position in the configuration's listeners: those of `access.listen`, of `core.listen`, and
/// then the protected ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListenerId(pub u8);

/// The index of a worker, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WorkerId(pub u8);

/// A path between one of our listeners and a peer (RFC 5626 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// Our end. A connection that we open counts under the listener whose address it leaves from.
    pub listener: ListenerId,
    /// The peer. IPv4 is never mapped into IPv6.
    pub remote: SocketAddr,
    /// The worker that read the message, and so holds the connection if there is one.
    pub worker: WorkerId,
    /// The security associations that it runs within.
    pub sa: Sa,
}

impl Flow {
    /// One that has no IPsec.
    pub fn new(listener: ListenerId, remote: SocketAddr, worker: WorkerId) -> Self {
        Self {
            listener,
            remote,
            worker,
            sa: Sa::NONE,
        }
    }

    /// Whether it runs within ESP.
    pub fn is_protected(&self) -> bool {
        self.sa.protection != Protection::None
    }

    /// As [`Destination::name`], for a flow that is protected.
    pub(crate) fn protected_name(&self) -> Endpoint {
        Endpoint {
            protection: self.sa.protection,
            ..Endpoint::udp(self.remote.ip(), self.sa.server_port)
        }
    }
}

/// Which of a handset's security associations, if any. Those of an emergency registration are apart
/// from the others (TS 24.229 5.2.10.1), and a port in clear text is apart from both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Protection {
    None,
    Normal,
    Emergency,
}

/// How a flow names its security associations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sa {
    pub(crate) protection: Protection,
    /// The handset's protected server port.
    pub(crate) server_port: u16,
    /// Our SPI of a set for UDP, and its lineage for TCP. 0 stands for the current set.
    pub(crate) id: u32,
}

impl Sa {
    pub(crate) const NONE: Self = Self {
        protection: Protection::None,
        server_port: 0,
        id: 0,
    };
}

/// Multiplier of [`steering_hash`]: 2^32 divided by the golden ratio.
pub(crate) const STEERING_MULTIPLIER: u32 = 0x9E37_79B1;

/// Spreads handsets over workers, by IPv4 address or IPv6 /64. Classic BPF computes the same.
pub(crate) fn steering_hash(ip: IpAddr) -> u16 {
    let word = match ip {
        IpAddr::V4(ip) => ip.to_bits(),
        IpAddr::V6(ip) => (ip.to_bits() >> 96) as u32 ^ (ip.to_bits() >> 64) as u32,
    };
    (word.wrapping_mul(STEERING_MULTIPLIER) >> 16) as u16
}

/// What one handset has to itself: an IPv4 address or an IPv6 /64 (TS 23.401 5.3.1.2.2).
pub(crate) fn host_of(ip: IpAddr) -> u64 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64,
    }
}

/// The worker that owns the transactions and dialogs of handsets with this steering hash.
pub(crate) fn owner(steering_hash: u16, workers: usize) -> WorkerId {
    WorkerId((usize::from(steering_hash) % workers) as u8)
}

/// Every branch of ours starts so, and goes on with a steering hash as four letters `a` to `p`,
/// high nibble first. The kernel can thus pass a response straight to its owner.
pub(crate) const BRANCH_PREFIX: &[u8] = b"z9hG4bKmd";

/// Every flow token starts so, right after `sip:`, and goes on with a steering hash as in a branch.
pub(crate) const TOKEN_PREFIX: &[u8] = b"mdf";

/// Ends the branches and flow tokens of emergency calls and registrations. Peers echo those in every
/// response and in-dialog request, so the kernel can tell the whole call without keeping state.
/// However it is aligned, it covers a 4-byte word at a multiple of 8, so the search takes long steps.
pub(crate) const EMERGENCY_MARK: &[u8] = b"___________";

/// That of UDP and TCP.
pub(crate) const DEFAULT_PORT: u16 = 5060;

/// The far end of a flow. It names a handset without naming a worker or a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    pub(crate) transport: Transport,
    pub(crate) ip: IpAddr,
    pub(crate) port: u16,
    pub(crate) protection: Protection,
}

impl Endpoint {
    pub(crate) fn new(transport: Transport, ip: IpAddr, port: u16) -> Self {
        Self {
            transport,
            ip,
            port,
            protection: Protection::None,
        }
    }

    pub(crate) fn udp(ip: IpAddr, port: u16) -> Self {
        Self::new(Transport::Udp, ip, port)
    }

    pub(crate) fn is_protected(self) -> bool {
        self.protection != Protection::None
    }

    pub(crate) fn address(self) -> SocketAddr {
        SocketAddr::new(self.ip, self.port)
    }
}

impl Hash for Endpoint {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.feed(state);
    }
}

/// All that is needed to send to a peer, in less room than a [`Flow`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Destination {
    pub(crate) remote: Endpoint,
    pub(crate) listener: ListenerId,
    /// The worker that holds the connection. Without one, the sender uses its own.
    pub(crate) holder: Option<WorkerId>,
    /// Where the peer accepts a connection when that one is gone.
    pub(crate) listening_port: u16,
    /// [`Sa::id`].
    pub(crate) sa: u32,
}

impl Destination {
    /// A peer that is reached at the port where it listens.
    pub(crate) fn listening(listener: ListenerId, remote: Endpoint) -> Self {
        Self {
            remote,
            listener,
            holder: None,
            listening_port: remote.port,
            sa: 0,
        }
    }

    /// What its handset is known by. Within ESP that is the protected server port, whatever the
    /// transport, since that outlasts connections and re-authentication (TS 33.203 7.4.0).
    pub(crate) fn name(&self) -> Endpoint {
        match self.remote.is_protected() {
            true => Endpoint {
                transport: Transport::Udp,
                port: self.listening_port,
                ..self.remote
            },
            false => self.remote,
        }
    }

    /// Within ESP, requests go to the protected server port over the current SAs (TS 33.203 7.1).
    pub(crate) fn for_requests(self) -> Self {
        let remote = Endpoint {
            port: self.listening_port,
            ..self.remote
        };
        match remote.is_protected() {
            true => Self::listening(self.listener, remote),
            false => self,
        }
    }

    /// The flow that takes its messages, if `worker` holds the connection.
    pub(crate) fn flow(&self, worker: WorkerId) -> Flow {
        let mut flow = Flow::new(self.listener, self.remote.address(), worker);
        if self.remote.is_protected() {
            flow.sa = Sa {
                protection: self.remote.protection,
                server_port: self.listening_port,
                id: self.sa,
            };
        }
        flow
    }

    pub(crate) fn is_reliable(&self) -> bool {
        self.remote.transport.is_reliable()
    }
}
