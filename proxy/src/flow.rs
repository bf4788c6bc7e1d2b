//! Where messages come from and go to.

use std::net::{IpAddr, SocketAddr};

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
}

impl Transport {
    pub(crate) fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

/// A position in the configuration's listeners: those of `access.listen`, then of `core.listen`.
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

/// The worker that owns the transactions and dialogs of handsets with this steering hash.
pub(crate) fn owner(steering_hash: u16, workers: usize) -> WorkerId {
    WorkerId((usize::from(steering_hash) % workers) as u8)
}

/// Every branch of ours starts so, and goes on with a steering hash as four letters `a` to `p`,
/// high nibble first. The kernel can thus pass a response straight to its owner.
pub(crate) const BRANCH_PREFIX: &[u8] = b"z9hG4bKmd";

/// Every flow token starts so, right after `sip:`, and goes on with a steering hash as in a branch.
pub(crate) const TOKEN_PREFIX: &[u8] = b"mdf";
