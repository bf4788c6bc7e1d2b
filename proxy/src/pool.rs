//! The registrars, the E-CSCFs or the servers of a name: who is tried next, and who is believed to be down.

mod kept;

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

pub(crate) use self::kept::PoolNumbers;
use crate::config::{Peer, Place};
use crate::dns::Query;
use crate::flow::Destination;
use crate::security::Key;
use crate::time::Time;
use crate::wire::route::RouteSet;

/// Misses in a row that mark a peer down. One lost datagram must not.
const MISSES_TO_DOWN: u32 = 3;

/// How long a mark lasts without news, after which requests find out.
const DOWN_FOR: Duration = Duration::from_secs(30);

pub(crate) const MAX_MEMBERS: usize = u64::BITS as usize;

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

/// The entries of a list of peers, or one name in a route, with the servers that they stand for now.
pub(crate) struct Peers {
    entries: Box<[Peer]>,
    pool: ArcSwap<Pool>,
    down_for: Duration,
    /// By entry: its servers, or `None` before its first look-up ends. No worker locks it.
    found: Mutex<Vec<Option<Vec<Target>>>>,
    is_awaited: AtomicBool,
}

/// A server of one entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) to: Destination,
    /// Lowest first.
    pub(crate) rank: u32,
    /// Its share among those of the same rank; at least 1.
    pub(crate) weight: u32,
}

/// The servers at one moment. A transaction keeps the one that it began with.
#[derive(Default)]
pub(crate) struct Pool {
    pub(crate) members: Box<[Member]>,
    down_for: Duration,
}

#[derive(Clone)]
pub(crate) struct Member {
    /// As configured; empty for a name in a route.
    pub(crate) uri: String,
    /// The route that names this peer alone. For a name in a route, it has only the next hop.
    pub(crate) route: RouteSet,
    priority: u64,
    weight: u32,
    /// It outlasts a change of the other members.
    health: Arc<Health>,
}

#[derive(Default)]
struct Health {
    misses: AtomicU32,
    last_miss: AtomicU64,
    is_disabled: AtomicBool,
}

/// Where a request goes first.
pub(crate) struct Hop {
    pub(crate) to: Destination,
    /// The pool that it was chosen from, if any, and its position there.
    pub(crate) pool: Option<Arc<Pool>>,
    pub(crate) peer: usize,
}

impl From<Destination> for Hop {
    fn from(to: Destination) -> Self {
        Self {
            to,
            pool: None,
            peer: 0,
        }
    }
}

impl Peers {
    /// What is known of the `former` ones, their health and their names' servers, carries over.
    pub(crate) fn after(
        former: Option<&Arc<Self>>,
        entries: &[Peer],
        probe_interval: Option<Duration>,
    ) -> Arc<Self> {
        let down_for = DOWN_FOR.max(2 * probe_interval.unwrap_or_default());
        match former {
            Some(former) if *former.entries == *entries && former.down_for == down_for => {
                Arc::clone(former)
            }
            _ => Arc::new(Self::new(entries, down_for, former.map(|former| &**former))),
        }
    }

    fn new(entries: &[Peer], down_for: Duration, former: Option<&Self>) -> Self {
        let found = entries.iter().map(|entry| match entry.place {
            Place::Address(to) => Some(vec![Target {
                to,
                rank: 0,
                weight: 1,
            }]),
            Place::Name(_) => {
                let same = (former?.entries.iter()).position(|known| known.place == entry.place)?;
                former?.found.lock()[same].clone()
            }
        });
        let found: Vec<_> = found.collect();
        let mut this = Self {
            entries: entries.into(),
            pool: ArcSwap::new(former.map(Self::pool).unwrap_or_default()),
            down_for,
            is_awaited: AtomicBool::new(found.contains(&None)),
            found: Mutex::default(),
        };
        this.publish(&found);
        *this.found.get_mut() = found;
        this
    }

    pub(crate) fn of_name(query: Query) -> Self {
        let entry = Peer {
            uri: String::new(),
            place: Place::Name(query),
            priority: 0,
            weight: 1,
        };
        Self::new(&[entry], DOWN_FOR, None)
    }

    pub(crate) fn pool(&self) -> Arc<Pool> {
        self.pool.load_full()
    }

    pub(crate) fn has_address(&self, ip: IpAddr) -> bool {
        let pool = self.pool.load();
        pool.members
            .iter()
            .any(|member| member.route.next_hop.remote.ip == ip)
    }

    /// The entries that are names, with their positions.
    pub(crate) fn queries(&self) -> impl Iterator<Item = (usize, &Query)> {
        let places = self.entries.iter().map(|entry| &entry.place).enumerate();
        places.filter_map(|(entry, place)| match place {
            Place::Name(query) => Some((entry, query)),
            Place::Address(_) => None,
        })
    }

    pub(crate) fn has_targets(&self, entry: usize) -> bool {
        self.found.lock()[entry]
            .as_ref()
            .is_some_and(|targets| !targets.is_empty())
    }

    /// Whether the first look-up is worth waiting for.
    pub(crate) fn is_awaited(&self) -> bool {
        self.is_awaited.load(Acquire)
    }

    pub(crate) fn stop_awaiting(&self) {
        self.is_awaited.store(false, Release);
    }

    /// A look-up of `entry` has ended. With no `targets`, the earlier ones stay.
    pub(crate) fn update(&self, entry: usize, targets: Option<Vec<Target>>) {
        let mut found = self.found.lock();
        let known = found[entry].get_or_insert_default();
        if let Some(targets) = targets.filter(|targets| targets != known) {
            *known = targets;
            self.publish(&found);
        }
        if !found.contains(&None) {
            self.stop_awaiting();
        }
    }

    fn publish(&self, found: &[Option<Vec<Target>>]) {
        /// Lets the servers of an entry divide its weight.
        const PARTS: u64 = 4096;
        let former = self.pool.load();
        let mut members = Vec::new();
        for (entry, targets) in self.entries.iter().zip(found) {
            let targets = targets.as_deref().unwrap_or_default();
            for target in targets {
                let equals = targets.iter().filter(|other| other.rank == target.rank);
                let total: u64 = equals.map(|other| u64::from(other.weight)).sum();
                let weight = u64::from(entry.weight) * PARTS * u64::from(target.weight);
                // Entries of one priority have their best servers in common, whatever SRV calls those.
                let better = targets
                    .iter()
                    .filter(|other| other.rank < target.rank)
                    .count();
                let same = former
                    .members
                    .iter()
                    .find(|known| known.route.next_hop == target.to);
                members.push(Member {
                    uri: entry.uri.clone(),
                    route: RouteSet::to_peer(&entry.uri, target.to),
                    priority: u64::from(entry.priority) << 32 | better as u64,
                    weight: weight.div_ceil(total) as u32,
                    health: same.map_or_else(Arc::default, |same| Arc::clone(&same.health)),
                });
            }
        }
        members.sort_by_key(|member| member.priority);
        let mut seen = HashSet::new();
        members.retain(|member| seen.insert(member.route.next_hop.remote));
        members.truncate(MAX_MEMBERS);
        self.pool.store(Arc::new(Pool {
            members: members.into(),
            down_for: self.down_for,
        }));
    }
}

impl Pool {
    pub(crate) fn hop(self: &Arc<Self>, peer: usize) -> Hop {
        Hop {
            to: self.members[peer].route.next_hop,
            pool: Some(Arc::clone(self)),
            peer,
        }
    }

    /// A pool for one request, which tries `route` first, at position 0, and then these peers.
    pub(crate) fn behind(&self, route: RouteSet) -> Arc<Self> {
        let first = Member {
            uri: String::new(),
            route,
            priority: 0,
            weight: 1,
            health: Arc::default(),
        };
        let others = self.members.iter().take(MAX_MEMBERS - 1).cloned();
        Arc::new(Self {
            members: [first].into_iter().chain(others).collect(),
            down_for: self.down_for,
        })
    }

    /// The best peer not yet tried. One that is down comes after all others, but it does come.
    /// One that is disabled comes only if all are.
    /// `dice` chooses by weight among equals.
    pub(crate) fn choose(&self, tried: PeerSet, now: Time, dice: Key) -> Option<usize> {
        let mut best = None;
        let (mut best_rank, mut total_weight) = ((true, u64::MAX), 0);
        let mut dice = dice.0;
        for (index, member) in self.untried(tried) {
            let last_miss = Time::from_nanos(member.health.last_miss.load(Relaxed));
            let rank = (
                !member.is_up() && now - last_miss < self.down_for,
                member.priority,
            );
            if rank < best_rank {
                (best_rank, total_weight) = (rank, 0);
            }
            if rank == best_rank {
                // One pass, since other workers change the marks: each equal takes over with the
                // chance of its weight among those so far.
                total_weight += u64::from(member.weight);
                dice = dice.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                if (u128::from(dice) * u128::from(total_weight)) >> 64 < u128::from(member.weight) {
                    best = Some(index);
                }
            }
        }
        best
    }

    pub(crate) fn has_untried(&self, tried: PeerSet) -> bool {
        self.untried(tried).next().is_some()
    }

    fn untried(&self, tried: PeerSet) -> impl Iterator<Item = (usize, &Member)> {
        // A pool from `behind` starts with a peer that is none of its own.
        let any_enabled =
            (self.members.iter()).any(|member| member.is_enabled() && !member.uri.is_empty());
        (self.members.iter().enumerate()).filter(move |(index, member)| {
            !tried.contains(*index) && (member.is_enabled() || !any_enabled)
        })
    }
}

impl Member {
    pub(crate) fn is_up(&self) -> bool {
        self.health.misses.load(Relaxed) < MISSES_TO_DOWN
    }

    pub(crate) fn is_enabled(&self) -> bool {
        !self.health.is_disabled.load(Relaxed)
    }

    pub(crate) fn set_enabled(&self, enabled: bool) {
        self.health.is_disabled.store(!enabled, Relaxed);
    }

    /// Any response but 503 shows that the peer is in service.
    pub(crate) fn note_response(&self, status: u16, now: Time) {
        if status == 503 {
            self.note_miss(now);
        } else if self.health.misses.load(Relaxed) != 0 {
            // Only then, so that the cache line stays shared.
            self.health.misses.store(0, Relaxed);
        }
    }

    pub(crate) fn note_miss(&self, now: Time) {
        self.health.last_miss.store(now.as_nanos(), Relaxed);
        if self.is_up() {
            self.health.misses.fetch_add(1, Relaxed);
        }
    }
}
