//! Holds back requests for peers that have asked for fewer (RFC 7339 5.5, RFC 7415 3.5).
//!
//! All workers share the state, so a rate holds for the node. Its fields change one at a time: a
//! race can misjudge a request, or let older feedback stand until the next response.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Class;
use crate::flow::Endpoint;
use crate::security::{Key, Keys};
use crate::time::Time;

const ENTRIES: usize = 1024;
/// The entries that one peer may use.
const WAYS: usize = 8;

/// A peer that is sent nothing cannot take its word back.
const LONGEST_VALIDITY: Duration = Duration::from_mins(5);

/// How long the end of control is remembered, so that a response that it overtook cannot undo it.
const REORDERING: Duration = Duration::from_secs(1);

/// The most requests that a peer is owed, beyond every [tolerance](Rank::tolerance).
const DEPTH: u64 = 16;

/// Marks a rate in [`Entry::limit`].
const IS_RATE: u64 = 1 << 32;

/// What a peer asks for in one response.
#[derive(Clone, Copy)]
pub(crate) struct Feedback {
    pub(crate) limit: Limit,
    /// Zero ends the control.
    pub(crate) validity: Duration,
    pub(crate) sequence: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Limit {
    /// The percentage to hold back.
    Loss(u32),
    /// Requests a second.
    Rate(u32),
}

/// How readily a request is held back (RFC 7339 5.10.1).
#[derive(Clone, Copy)]
pub(crate) enum Rank {
    /// A request of our own that can wait: it goes only if the peer has room to spare.
    Optional,
    New(Class),
    InProgress,
    /// Never, though it counts.
    Exempt,
}

impl Rank {
    /// How many requests too many the peer may have had, for one of this rank still to go.
    fn tolerance(self) -> Option<u64> {
        match self {
            Self::Optional | Self::New(Class::Registration | Class::Call) => Some(0),
            Self::New(Class::Refresh) => Some(4),
            Self::InProgress => Some(8),
            Self::Exempt => None,
        }
    }
}

pub(crate) struct Throttles {
    /// When the last control ends. From then on a request costs this one load.
    until: AtomicU64,
    entries: Box<[Entry]>,
}

#[derive(Default)]
#[repr(align(64))]
struct Entry {
    peer: AtomicU64,
    until: AtomicU64,
    sequence: AtomicU64,
    limit: AtomicU64,
    /// For a loss: hundredths of a request that should have been held back.
    owed: AtomicU64,
    /// For a rate: when the leaky bucket is empty.
    empty_at: AtomicU64,
}

impl Throttles {
    pub(crate) fn new() -> Self {
        Self {
            until: AtomicU64::new(0),
            entries: (0..ENTRIES).map(|_| Entry::default()).collect(),
        }
    }

    /// RFC 7339 5.4. Feedback that finds no room is ignored.
    pub(crate) fn update(&self, keys: &Keys, now: Time, peer: Endpoint, feedback: Feedback) {
        let ends = feedback.validity.is_zero();
        if ends && self.until.load(Relaxed) <= now.as_nanos() {
            return;
        }
        let (limit, validity) = match feedback.limit {
            _ if ends => (0, REORDERING),
            Limit::Loss(percent) => (percent.min(100).into(), feedback.validity),
            Limit::Rate(rate) => (IS_RATE | u64::from(rate), feedback.validity),
        };
        let until = (now + validity.min(LONGEST_VALIDITY)).as_nanos();
        let key = key_of(keys, peer);
        let entry = match self.find(key, now) {
            // A peer that keeps saying "no control" does not keep its entry.
            Some(entry) if ends && entry.limit.load(Relaxed) == 0 => {
                entry.sequence.fetch_max(feedback.sequence, Relaxed);
                None
            }
            Some(entry) => (entry.sequence.fetch_max(feedback.sequence, Relaxed)
                < feedback.sequence)
                .then_some(entry),
            None if ends => None,
            None => self
                .claim(key, now, until)
                .inspect(|entry| entry.sequence.store(feedback.sequence, Relaxed)),
        };
        if let Some(entry) = entry {
            entry.limit.store(limit, Relaxed);
            entry.until.store(until, Relaxed);
            self.until.fetch_max(until, Relaxed);
        }
    }

    /// Counts a request for `peer`, and tells whether it may go.
    #[inline]
    pub(crate) fn admit(&self, keys: &Keys, now: Time, peer: Endpoint, rank: Rank) -> bool {
        self.until.load(Relaxed) <= now.as_nanos()
            || self
                .find(key_of(keys, peer), now)
                .is_none_or(|entry| entry.admit(now, rank))
    }

    fn ways(&self, key: Key) -> impl Iterator<Item = &Entry> {
        self.entries[key.0 as usize % (ENTRIES / WAYS) * WAYS..][..WAYS].iter()
    }

    fn find(&self, key: Key, now: Time) -> Option<&Entry> {
        self.ways(key).find(|entry| {
            entry.peer.load(Relaxed) == key.0 && entry.until.load(Relaxed) > now.as_nanos()
        })
    }

    /// Takes an entry that has expired. Workers that race for one peer look at the same entries
    /// in the same order, and the loser gives up, so that the peer does not get two.
    fn claim(&self, key: Key, now: Time, until: u64) -> Option<&Entry> {
        let (entry, expired) = self
            .ways(key)
            .map(|entry| (entry, entry.until.load(Relaxed)))
            .find(|&(_, until)| until <= now.as_nanos())?;
        entry
            .until
            .compare_exchange(expired, until, Relaxed, Relaxed)
            .ok()?;
        for field in [&entry.limit, &entry.owed, &entry.empty_at] {
            field.store(0, Relaxed);
        }
        entry.peer.store(key.0, Relaxed);
        Some(entry)
    }
}

impl Entry {
    fn admit(&self, now: Time, rank: Rank) -> bool {
        let (limit, tolerance) = (self.limit.load(Relaxed), rank.tolerance());
        let mut admitted = true;
        match limit {
            0 => {}
            100 | IS_RATE => admitted = tolerance.is_none(),
            _ if matches!(rank, Rank::Optional)
                && (limit < IS_RATE || self.empty_at.load(Relaxed) > now.as_nanos()) =>
            {
                admitted = false;
            }
            // Every request adds to the debt and the lowest ranks pay it, so the percentage is of
            // all requests whatever their mix (RFC 7339 7.2).
            1..100 => {
                _ = self.owed.fetch_update(Relaxed, Relaxed, |owed| {
                    let owed = (owed + limit).min(100 * DEPTH);
                    admitted = tolerance.is_none_or(|tolerance| owed / 100 <= tolerance);
                    Some(if admitted { owed } else { owed - 100 })
                });
            }
            _ => {
                /// The least tolerance of the bucket, in intervals (RFC 7415 3.5.1).
                const TAU: u64 = 4;
                let (now, interval) = (now.as_nanos(), 1_000_000_000 / (limit - IS_RATE));
                _ = self.empty_at.fetch_update(Relaxed, Relaxed, |empty_at| {
                    let level = empty_at.saturating_sub(now).min(DEPTH * interval);
                    admitted =
                        tolerance.is_none_or(|tolerance| level <= (TAU + tolerance) * interval);
                    Some(now + level + if admitted { interval } else { 0 })
                });
            }
        }
        admitted
    }
}

/// A server is its address and port, over any transport (RFC 7339 5.4).
fn key_of(keys: &Keys, peer: Endpoint) -> Key {
    keys.key(Endpoint::udp(peer.ip, peer.port))
}
