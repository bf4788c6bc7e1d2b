//! How often one statement may log, so that a noisy one cannot crowd out the others.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Enough for both pools to fail and recover at their largest.
const LINES: u64 = 256;
const WINDOW_SECONDS: u64 = 10;

/// More than the program has statements that log.
const SITES: usize = 256;

pub(super) struct Limiter([Site; SITES]);

#[derive(Default)]
struct Site {
    /// Zero while the slot is free.
    place: AtomicUsize,
    /// The number of the window in the upper half, and the lines within it in the lower.
    used: AtomicU64,
}

impl Limiter {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| Site::default()))
    }

    /// `place` tells the statement from all others, and is not zero.
    pub(super) fn admits(&self, place: usize, now: Duration) -> bool {
        let claims = |site: &&Site| match site.place.compare_exchange(0, place, Relaxed, Relaxed) {
            Ok(_) => true,
            Err(holder) => holder == place,
        };
        let site = self.0.iter().find(claims).unwrap_or(&self.0[0]);
        let start = (now.as_secs() / WINDOW_SECONDS) << 32;
        let spend =
            |used: u64| Some(used.max(start) + 1).filter(|&used| used as u32 <= LINES as u32);
        site.used.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_statement_is_silenced_alone_and_only_for_its_window() {
        let limiter = Limiter::new();
        let admitted = |place, second| {
            let attempts = (0..1000).filter(|_| limiter.admits(place, Duration::from_secs(second)));
            attempts.count() as u64
        };
        assert_eq!(admitted(1, 0), LINES);
        assert_eq!(admitted(1, 9), 0);
        assert_eq!(admitted(2, 9), LINES);
        assert_eq!(admitted(1, 10), LINES);
    }
}
