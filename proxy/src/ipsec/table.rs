//! The security associations of all workers. Reads take no lock; only a handset's owner writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::set::{self, SPI_SERVER, Set, Sets};
use super::{Conduit, Proof, Proposal};
use crate::flow::{Endpoint, Flow, Sa};
use crate::overload::has_room;
use crate::security::{Key, Keys};
use crate::table::sharded::Sharded;

pub(crate) struct SaTable {
    by_spi: Sharded<u32, Arc<Set>>,
    /// By the [key](Self::key_of) of the handset's name, which fits in a [`Conduit`].
    by_handset: Sharded<Key, Sets>,
    /// Sets that are not established.
    pub(super) unproven: AtomicUsize,
    keys: Keys,
}

impl SaTable {
    pub(crate) fn new(keys: &Keys) -> Self {
        Self {
            by_spi: Sharded::new(keys),
            by_handset: Sharded::new(keys),
            unproven: AtomicUsize::new(0),
            keys: keys.clone(),
        }
    }

    /// Counts the four of each set.
    pub(crate) fn len(&self) -> usize {
        4 * self.by_spi.len()
    }

    /// Anyone can ask for a challenge, so temporary sets have a `limit`.
    pub(crate) fn has_room(&self, limit: usize, sos: bool) -> bool {
        has_room(self.unproven.load(Relaxed), limit, sos)
    }

    pub(super) fn key_of(&self, handset: Endpoint) -> Key {
        self.keys.key(handset)
    }

    pub(crate) fn with_spi<T>(&self, spi: u32, read: impl FnOnce(&Set) -> T) -> Option<T> {
        let sets = self.by_spi.pin();
        sets.get(&(spi & !SPI_SERVER)).map(|set| read(set))
    }

    pub(super) fn with_sets<T>(&self, key: Key, read: impl FnOnce(&[Arc<Set>]) -> T) -> T {
        read(self.by_handset.pin().get(&key).map_or(&[], |sets| sets))
    }

    /// Returns false if its SPI is taken.
    pub(super) fn add(&self, set: Arc<Set>) -> bool {
        self.by_spi.pin().try_insert(set.spi, set)
    }

    pub(super) fn remove(&self, set: &Set) {
        self.by_spi.pin().remove(&set.spi);
    }

    pub(super) fn store(&self, key: Key, mut sets: Sets) {
        sets.shrink_to_fit();
        let handsets = self.by_handset.pin();
        match sets.is_empty() {
            true => handsets.remove(&key),
            false => handsets.insert(key, sets),
        };
    }

    pub(crate) fn summaries(&self, handset: Endpoint) -> Vec<set::Summary> {
        self.with_sets(self.key_of(handset), |sets| {
            sets.iter().map(|set| set.summary()).collect()
        })
    }

    /// What a message over a protected `flow` proves. `None` if its set has gone.
    pub(crate) fn proof(&self, flow: Flow, reliable: bool) -> Option<Proof> {
        if !reliable {
            return self.with_spi(flow.sa.id, Set::proof);
        }
        let (sa, port) = (flow.sa, flow.remote.port());
        self.with_sets(self.key_of(flow.protected_name()), |sets| {
            let of = |at_server| set::of_connection(sets, sa.id, at_server, port);
            of(true).or_else(|| of(false)).map(|set| set.proof())
        })
    }

    /// Whether `handset` has authenticated as someone other than `user`.
    pub(crate) fn is_anothers(&self, handset: Endpoint, user: Key) -> bool {
        self.with_sets(self.key_of(handset), |sets| {
            (sets.iter()).any(|set| set.stage().is_established() && set.user != user)
        })
    }

    /// Whether another user behind the same NAT has the server port of `proposal`, which would
    /// name it `handset` (TS 33.203 M.7.1 rule 3).
    pub(crate) fn is_neighbours(&self, handset: Endpoint, proposal: &Proposal, user: Key) -> bool {
        self.with_sets(self.key_of(handset), |sets| {
            sets.iter().any(|set| {
                set.stage().is_established()
                    && set.user != user
                    && (proposal.encapsulated || set.proposal.encapsulated)
            })
        })
    }

    /// Whether the set `spi` is that of the last successful authentication of `handset`.
    pub(crate) fn is_latest(&self, handset: Endpoint, spi: u32) -> bool {
        self.with_sets(self.key_of(handset), |sets| {
            (sets.iter().rfind(|set| set.stage().is_established()))
                .is_some_and(|set| set.spi == spi)
        })
    }

    /// Whether `handset` has been challenged on a Security-Client that has the meaning `client`.
    pub(crate) fn awaits(&self, handset: Endpoint, client: Key) -> bool {
        self.with_sets(self.key_of(handset), |sets| {
            set::in_stage(sets, set::Stage::Temporary)
                .is_some_and(|set| set.proposal.client == client)
        })
    }

    /// The TCP connection that takes a message for a protected `flow`: its own while that has a
    /// set, and else the one to the handset's server port.
    pub(crate) fn connection_for(&self, mut flow: Flow) -> Option<Flow> {
        self.with_sets(self.key_of(flow.protected_name()), |sets| {
            if set::of_connection(sets, flow.sa.id, true, flow.remote.port()).is_none() {
                flow.sa.id = set::current(sets)?.lineage;
                flow.remote.set_port(flow.sa.server_port);
            }
            Some(flow)
        })
    }

    pub(crate) fn conduit_of(&self, flow: Flow) -> Conduit {
        Conduit {
            handset: self.key_of(flow.protected_name()).0,
            lineage: flow.sa.id,
        }
    }

    /// The handset behind `conduit`, and how the flows of its connections name their SAs.
    pub(crate) fn behind(&self, conduit: Conduit) -> Option<(Endpoint, Sa)> {
        self.with_sets(Key(conduit.handset), |sets| {
            let set = sets.iter().find(|set| set.lineage == conduit.lineage)?;
            Some((set.handset, set.sa(set.lineage)))
        })
    }
}
