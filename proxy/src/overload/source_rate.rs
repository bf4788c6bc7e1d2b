//! A limit on the new requests of each handset, in fixed memory.

use std::time::Duration;

use crate::security::Key;
use crate::time::Time;

/// Few enough to stay in cache. Only a source near its limit needs to keep its bucket.
const BUCKETS: usize = 4096;

/// What a source may send at once, as time at its full rate.
const BURST: Duration = Duration::from_secs(1);

/// All ports of one address together may send as many emergency requests as this many may alone.
/// It is more than one for the sake of handsets behind a NAT.
pub(crate) const PORTS_OF_A_HOST: u32 = 8;

const RATION: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Hash)]
pub(crate) enum Allowance {
    Port,
    Host,
    /// What a host gets while the tables' share for emergencies is running out.
    Ration,
}

pub(crate) struct SourceRate {
    interval: Duration,
    buckets: Box<[Bucket]>,
}

/// A leaky bucket, kept as the moment at which it is empty (RFC 7415 3.5.1).
#[derive(Clone, Copy)]
struct Bucket {
    source: Key,
    empty_at: Time,
}

impl SourceRate {
    pub(crate) fn new(per_second: u32) -> Self {
        let unused = Bucket {
            source: Key(0),
            empty_at: Time::default(),
        };
        Self {
            interval: Duration::from_secs(1) / per_second,
            buckets: vec![unused; BUCKETS].into(),
        }
    }

    /// Counts one request, unless it is one too many. No source is ever charged for another's.
    pub(crate) fn admit(&mut self, source: Key, allowance: Allowance, now: Time) -> bool {
        let (interval, burst) = match allowance {
            Allowance::Port => (self.interval, BURST),
            Allowance::Host => (self.interval / PORTS_OF_A_HOST, BURST),
            Allowance::Ration => (RATION, RATION * PORTS_OF_A_HOST),
        };
        let pair = &mut self.buckets[(source.0 as usize % BUCKETS) & !1..][..2];
        let emptier = usize::from(pair[1].empty_at < pair[0].empty_at);
        let own = pair.iter().position(|bucket| bucket.source == source);
        let bucket = &mut pair[own.unwrap_or(emptier)];
        if own.is_none() {
            *bucket = Bucket {
                source,
                empty_at: now,
            };
        }
        let admitted = bucket.empty_at - now < burst;
        if admitted {
            bucket.empty_at = bucket.empty_at.max(now) + interval;
        }
        admitted
    }
}
