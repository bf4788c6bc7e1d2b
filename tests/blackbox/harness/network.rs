//! Loopback addresses that no other test uses.

use std::cell::RefCell;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use super::wire;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// The URI parameter that selects this transport (RFC 3263 4.1).
    pub(crate) fn parameter(self) -> &'static str {
        match self {
            Self::Udp => "",
            Self::Tcp => ";transport=tcp",
            Self::Tls => ";transport=tls",
        }
    }

    /// As written in Via.
    pub(crate) fn protocol(self) -> String {
        format!("SIP/2.0/{}", self.to_string().to_uppercase())
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        })
    }
}

/// A /24 from 127.128.0.0 to 127.199.255.0, below the load generator's blocks, and ports on ::1, held
/// against other tests and other processes by bound sockets.
pub(crate) struct Network {
    prefix: [u8; 2],
    claims: RefCell<Vec<UdpSocket>>,
}

impl Network {
    pub(crate) fn claim() -> Self {
        wire::leave_the_host();
        let network = (0..100)
            .find_map(|_| {
                let [a, b] = random().to_be_bytes();
                let prefix = [128 + a % 72, b];
                let claim = UdpSocket::bind((Ipv4Addr::new(127, prefix[0], b, 1), 5059)).ok()?;
                Some(Self {
                    prefix,
                    claims: vec![claim].into(),
                })
            })
            .expect("no free block of loopback addresses");
        wire::lay(&network);
        network
    }

    /// The proxy's end of the [`wire`], which only AF_XDP has.
    pub(crate) fn interface(&self) -> String {
        format!("lab{}-{}", self.prefix[0], self.prefix[1])
    }

    pub(crate) fn ip(&self, host: u8) -> Ipv4Addr {
        Ipv4Addr::new(127, self.prefix[0], self.prefix[1], host)
    }

    /// Nothing answers there unless a test starts a server.
    pub(crate) fn name_server(&self) -> SocketAddr {
        (self.ip(53), 5353).into()
    }

    /// IPv6 has one loopback address, so its hosts differ by port.
    pub(crate) fn address(&self, host: u8, ipv6: bool) -> SocketAddr {
        if !ipv6 {
            return (self.ip(host), 5060).into();
        }
        // The port is claimed on another address. A trial bind on ::1 would not hold it, and could
        // linger in a child that another test is just starting.
        let (port, claim) = (0..100)
            // Below the ephemeral range, so that no outgoing connection takes it meanwhile.
            .map(|_| 10_000 + random() % 22_000)
            .filter_map(|port| Some((port, UdpSocket::bind((PORT_CLAIMS, port)).ok()?)))
            .find(|&(port, _)| !is_bound_for_ipv6(port))
            .expect("no free port on [::1]");
        self.claims.borrow_mut().push(claim);
        (Ipv6Addr::LOCALHOST, port).into()
    }
}

/// Outside every [`Network`].
const PORT_CLAIMS: Ipv4Addr = Ipv4Addr::new(127, 255, 0, 1);

fn is_bound_for_ipv6(port: u16) -> bool {
    ["udp6", "tcp6"].iter().any(|table| {
        let sockets = std::fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap();
        sockets.contains(&format!(":{port:04X} "))
    })
}

fn random() -> u16 {
    RandomState::new().hash_one(0) as u16
}
