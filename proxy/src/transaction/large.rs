//! Which requests are too large for UDP (RFC 3261 18.1.1), and which peers have no TCP for them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::engine::Shared;
use crate::flow::{Destination, Endpoint, ListenerId, Side, Transport};
use crate::time::Time;

/// How long a peer that took no connection gets its large requests over UDP.
const REMEMBERED: Duration = Duration::from_secs(60);

const PEERS: usize = 4096;

/// Each is the upper half of a peer's key, and the second until which it is remembered.
pub(crate) struct WithoutTcp(Box<[AtomicU64]>);

impl WithoutTcp {
    pub(crate) fn new() -> Self {
        Self((0..PEERS).map(|_| AtomicU64::new(0)).collect())
    }

    pub(crate) fn insert(&self, shared: &Shared, now: Time, peer: Destination) {
        let (cell, tag) = self.cell(shared, peer);
        cell.store(tag << 32 | seconds(now + REMEMBERED), Relaxed);
    }

    fn contains(&self, shared: &Shared, now: Time, peer: Destination) -> bool {
        let (cell, tag) = self.cell(shared, peer);
        let entry = cell.load(Relaxed);
        entry >> 32 == tag && seconds(now) < entry & u64::from(u32::MAX)
    }

    fn cell(&self, shared: &Shared, peer: Destination) -> (&AtomicU64, u64) {
        let key = shared
            .keys
            .key(Endpoint::udp(peer.remote.ip, peer.remote.port))
            .0;
        // Each side has a half, so that the many handsets do not displace the few servers.
        let half = usize::from(shared.config.listener(peer.listener).side == Side::Core);
        (&self.0[(key as usize % PEERS) & !1 | half], key >> 32)
    }
}

fn seconds(time: Time) -> u64 {
    time.as_nanos() / 1_000_000_000
}

/// The TCP listener that takes a request of `size` for `to`, if it should not go over UDP. That has
/// the UDP listener's address, so that the request can fall back as the same transaction.
#[inline]
pub(super) fn tcp_listener(
    shared: &Shared,
    now: Time,
    to: Destination,
    size: usize,
) -> Option<ListenerId> {
    let config = &shared.config;
    if size <= config.limits.udp_request || to.is_reliable() {
        return None;
    }
    let udp = config.listener(to.listener);
    let tcp = (config.listeners.iter())
        .position(|own| own.address == udp.address && own.transport == Transport::Tcp)?;
    // A NAT lets no connection in.
    let is_reachable = || {
        let registry = shared.registry.pin();
        udp.side == Side::Core
            || registry
                .find(to.remote)
                .is_some_and(|known| known.listens_at(to.remote))
    };
    (!shared.without_tcp.contains(shared, now, to) && is_reachable())
        .then_some(ListenerId(tcp as u8))
}

/// Names `transport` in the top Via of a request that we wrote, which follows its first line.
pub(super) fn set_via_transport(request: &mut [u8], transport: &[u8; 3]) {
    const BEFORE: &[u8] = b"\nVia: SIP/2.0/";
    let start = memchr::memchr(b'\n', request).filter(|&at| request[at..].starts_with(BEFORE));
    if let Some(token) = start.and_then(|at| request[at + BEFORE.len()..].first_chunk_mut()) {
        *token = *transport;
    }
}
