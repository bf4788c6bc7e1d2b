//! Asks each E-CSCF whether it is alive, so that a call need not find out.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::Shared;
use crate::pool::{PeerSet, Pool};
use crate::security::Key;
use crate::table::Slot;
use crate::time::Time;
use crate::transaction::{Branch, Link};
use crate::wire::local::write_probe;

/// Runs on worker 0. A probe has no transaction: the next round is its retransmission.
pub(crate) struct Prober {
    interval: Duration,
    pub(crate) next_round: Time,
    /// Tells the answers to this round from older and forged ones.
    round: Key,
    /// Those who were asked in it.
    pool: Arc<Pool>,
    awaited: PeerSet,
}

impl Prober {
    pub(crate) fn new(interval: Duration, now: Time) -> Self {
        Self {
            interval,
            next_round: now + interval,
            round: Key(0),
            pool: Arc::default(),
            awaited: PeerSet::default(),
        }
    }

    pub(crate) fn handle_timeout(&mut self, shared: &Shared, link: &mut Link) {
        if link.now < self.next_round {
            return;
        }
        self.next_round = link.now + self.interval;
        self.round = shared.keys.key(("probe", link.now.as_nanos()));
        for (index, member) in self.pool.members.iter().enumerate() {
            if self.awaited.contains(index) {
                member.note_miss(link.now);
            }
        }
        (self.pool, self.awaited) = (shared.ecscfs.pool(), PeerSet::default());
        for (index, member) in self.pool.members.iter().enumerate() {
            self.awaited = self.awaited.with(index);
            let (to, branch) = (member.route.next_hop, self.branch(index));
            link.send(to, |out| {
                write_probe(out, &shared.own, to.listener, branch, &member.uri)
            });
        }
    }

    /// Returns whether the response was awaited.
    pub(crate) fn handle_response(&mut self, now: Time, branch: Branch, status: u16) -> bool {
        let index = usize::from(branch.attempt);
        let Some(member) = self.pool.members.get(index) else {
            return false;
        };
        let awaited = branch == self.branch(index) && self.awaited.contains(index);
        if awaited && status >= 200 {
            self.awaited = self.awaited.without(index);
            member.note_response(status, now);
        }
        awaited
    }

    /// Steering hash 0 belongs to worker 0.
    fn branch(&self, index: usize) -> Branch {
        Branch {
            steering: 0,
            slot: Slot::NONE,
            key: Key(self.round.0.wrapping_add(index as u64)),
            attempt: index as u8,
            emergency: true,
        }
    }
}
