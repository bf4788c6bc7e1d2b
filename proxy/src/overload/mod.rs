//! Keeps one source, or one kind of traffic, from using up what others need.

mod challenges;
mod loss;
mod pressure;
mod shedder;
mod source_rate;
mod throttle;

pub(crate) use challenges::Challenges;
pub(crate) use loss::Loss;
pub(crate) use pressure::Class;
pub use pressure::{Backlog, Gauge, Pressure};
pub(crate) use shedder::{Outcome, Shedder, Turn};
pub(crate) use source_rate::{Allowance, PORTS_OF_A_HOST, SourceRate};
pub(crate) use throttle::{Feedback, Limit, Rank, Throttles};

/// The entries that are kept for emergencies in even the smallest table.
const LEAST_SHARE: usize = 64;

/// An emergency INVITE with a location.
const EMERGENCY_REQUEST_BYTES: usize = 4096;

/// Bytes that are kept, by whom they are kept for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Memory {
    normal: usize,
    emergency: usize,
}

impl Memory {
    pub(crate) fn of(&mut self, emergency: bool) -> &mut usize {
        if emergency {
            &mut self.emergency
        } else {
            &mut self.normal
        }
    }

    pub(crate) fn total(self) -> usize {
        self.normal + self.emergency
    }

    /// As [`has_room`]. What was admitted grows with its responses, so normal traffic can pass the
    /// limit; that excess is not taken from the emergency share.
    pub(crate) fn has_room(self, limit: usize, emergency: bool) -> bool {
        let used = self.normal.min(limit) + self.emergency;
        used < ceiling(limit, LEAST_SHARE * EMERGENCY_REQUEST_BYTES, emergency)
    }

    /// As [`is_scarce`].
    pub(crate) fn is_scarce(self, limit: usize) -> bool {
        let ceiling = ceiling(limit, LEAST_SHARE * EMERGENCY_REQUEST_BYTES, true);
        self.normal.min(limit) + self.emergency >= limit.midpoint(ceiling)
    }
}

/// Whether a table that holds `used` of `limit` has given out half of its share for emergencies.
pub(crate) fn is_scarce(used: usize, limit: usize) -> bool {
    used >= limit.midpoint(ceiling(limit, LEAST_SHARE, true))
}

/// Whether a table that holds `used` of `limit` takes one more. Emergencies may go beyond the
/// limit by a share that is theirs alone.
pub(crate) fn has_room(used: usize, limit: usize, emergency: bool) -> bool {
    used < ceiling(limit, LEAST_SHARE, emergency)
}

fn ceiling(limit: usize, least_share: usize, emergency: bool) -> usize {
    let share = if emergency {
        (limit / 16).max(least_share)
    } else {
        0
    };
    limit.saturating_add(share)
}
