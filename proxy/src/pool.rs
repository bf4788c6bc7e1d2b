//! The registrars or the E-CSCFs: who is tried next, and who is believed to be down.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use mayday_sip::Uri;

use crate::config::{Config, Peer};
use crate::flow::{Destination, Endpoint};
use crate::security::Key;
use crate::time::Time;
use crate::wire::route::RouteSet;

/// Misses in a row that mark a peer down. One lost datagram must not.
const MISSES_TO_DOWN: u32 = 3;

/// How long a mark lasts without news, after which requests find out.
const DOWN_FOR: Duration = Duration::from_secs(30);

/// A set of positions in a pool.
#[derive(Clone, Copy, Default)]
pub(crate) struct PeerSet(u64);

impl PeerSet {
    pub(crate) fn contains(self, peer: usize) -> bool {
        self.0 >> peer & 1 == 1
    }

    pub(crate) fn with(self, peer: usize) -> Self {
        Self(self.0 | 1 << peer)
    }

    pub(crate) fn without(self, peer: usize) -> Self {
        Self(self.0 & !(1 << peer))
    }
}

pub(crate) struct Pool {
    pub(crate) members: Box<[Member]>,
    down_for: Duration,
}

pub(crate) struct Member {
    pub(crate) peer: Peer,
    /// The route that names this peer alone.
    pub(crate) route: RouteSet,
    misses: AtomicU32,
    last_miss: AtomicU64,
}

impl Pool {
    pub(crate) fn new(config: &Config, peers: &[Peer], probe_interval: Option<Duration>) -> Self {
        let members = peers.iter().map(|peer| {
            let uri = Uri::parse(peer.uri.as_bytes()).ok().and_then(Uri::into_sip);
            let lr = if uri.is_some_and(|uri| uri.params.get("lr").is_some()) {
                ""
            } else {
                ";lr"
            };
            let transport = config.listener(peer.listener).transport;
            let remote = Endpoint {
                transport,
                ip: peer.address.ip(),
                port: peer.address.port(),
            };
            let route = RouteSet {
                values: format!("<{}{lr}>", peer.uri).into_bytes().into(),
                strict: false,
                next_hop: Destination::listening(peer.listener, remote),
            };
            Member {
                peer: peer.clone(),
                route,
                misses: AtomicU32::new(0),
                last_miss: AtomicU64::new(0),
            }
        });
        Self {
            members: members.collect(),
            down_for: DOWN_FOR.max(2 * probe_interval.unwrap_or_default()),
        }
    }

    /// The best peer not yet tried. One that is down comes after all others, but it does come.
    /// `dice` chooses by weight among equals.
    pub(crate) fn choose(&self, tried: PeerSet, now: Time, dice: Key) -> Option<usize> {
        let mut best = None;
        let (mut best_rank, mut total_weight) = ((true, u64::MAX), 0);
        let mut dice = dice.0;
        for (index, member) in self
            .members
            .iter()
            .enumerate()
            .filter(|(index, _)| !tried.contains(*index))
        {
            let last_miss = Time::from_nanos(member.last_miss.load(Relaxed));
            let rank = (
                !member.is_up() && now - last_miss < self.down_for,
                u64::from(member.peer.priority),
            );
            if rank < best_rank {
                (best_rank, total_weight) = (rank, 0);
            }
            if rank == best_rank {
                // One pass, since other workers change the marks: each equal takes over with the
                // chance of its weight among those so far.
                total_weight += u64::from(member.peer.weight);
                dice = dice.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                if (u128::from(dice) * u128::from(total_weight)) >> 64
                    < u128::from(member.peer.weight)
                {
                    best = Some(index);
                }
            }
        }
        best
    }
}

impl Member {
    pub(crate) fn is_up(&self) -> bool {
        self.misses.load(Relaxed) < MISSES_TO_DOWN
    }

    /// Any response but 503 shows that the peer is in service.
    pub(crate) fn note_response(&self, status: u16, now: Time) {
        if status == 503 {
            self.note_miss(now);
        } else if self.misses.load(Relaxed) != 0 {
            // Only then, so that the cache line stays shared.
            self.misses.store(0, Relaxed);
        }
    }

    pub(crate) fn note_miss(&self, now: Time) {
        self.last_miss.store(now.as_nanos(), Relaxed);
        if self.is_up() {
            self.misses.fetch_add(1, Relaxed);
        }
    }
}
