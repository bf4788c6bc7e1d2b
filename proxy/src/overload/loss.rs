//! The share of its requests that we ask the core to hold back (RFC 7339 5.2).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::time::Time;

/// The share changes once a step. It holds for one step after a rise, in which the rise takes effect.
const STEP_MS: u64 = 100;
const FALL_PER_STEP: u64 = 10;

/// Some requests must still come, for their responses to carry the news.
const MOST_PERCENT: u64 = 95;

/// One value for the node, since the core sees one server. It holds the millisecond of the last
/// rise, and in its low byte the percentage then.
#[derive(Default)]
pub(crate) struct Loss(AtomicU64);

impl Loss {
    /// A new request of the core has been shed. Asks for a quarter less.
    pub(crate) fn raise(&self, now: Time) {
        _ = self.0.fetch_update(Relaxed, Relaxed, |state| {
            let now_ms = now.as_millis();
            (state == 0 || now_ms >= (state >> 8) + STEP_MS).then(|| {
                let passing = 100 - percent_of(state, now_ms);
                now_ms << 8 | (100 - passing * 3 / 4).min(MOST_PERCENT)
            })
        });
    }

    pub(crate) fn percent(&self, now: Time) -> u32 {
        percent_of(self.0.load(Relaxed), now.as_millis()) as u32
    }
}

fn percent_of(state: u64, now_ms: u64) -> u64 {
    let steps = now_ms.saturating_sub(state >> 8) / STEP_MS;
    (state & 0xFF).saturating_sub(steps.saturating_sub(1) * FALL_PER_STEP)
}
