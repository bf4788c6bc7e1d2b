//! A line a second while the run lasts.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::tally::{EMERGENCY_REGISTRATIONS, NORMAL_CALLS, Row, Tally};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Progress {
    /// Calls and registrations at the first try, after a retransmission, and not at all.
    emergency: [AtomicU64; 3],
    /// Requests started, and normal calls completed.
    load: [AtomicU64; 2],
}

impl Progress {
    pub(super) fn publish_emergency(&self, tally: &Tally) {
        let sum = |count: fn(&Row) -> u64| {
            tally.rows[..=EMERGENCY_REGISTRATIONS]
                .iter()
                .map(count)
                .sum()
        };
        self.emergency[0].store(sum(|row| row.first_try), Relaxed);
        self.emergency[1].store(sum(|row| row.completed - row.first_try), Relaxed);
        self.emergency[2].store(sum(Row::failed), Relaxed);
    }

    pub(super) fn publish_load(&self, tally: &Tally) {
        self.load[0].store(tally.started, Relaxed);
        self.load[1].store(tally.rows[NORMAL_CALLS].completed, Relaxed);
    }

    /// Returns once the run is `over`.
    pub(super) fn show(&self, epoch: &OnceLock<Instant>, over: &AtomicBool) {
        eprintln!("registering the handsets");
        let (mut shown, mut before) = (Duration::ZERO, [0; 2]);
        while !over.load(Relaxed) {
            sleep(POLL_INTERVAL);
            let elapsed = epoch.get().map_or(Duration::ZERO, Instant::elapsed);
            if elapsed.as_secs() == shown.as_secs() {
                continue;
            }
            let load = self.load.each_ref().map(|count| count.load(Relaxed));
            let [offered, good] = [0, 1].map(|index| {
                (load[index] - before[index]) as f64 / (elapsed - shown).as_secs_f64()
            });
            let [first_try, retried, failed] =
                self.emergency.each_ref().map(|count| count.load(Relaxed));
            eprintln!(
                "{:4} s  offered {offered:7.0}/s  normal calls {good:6.0}/s  \
                 emergency: {first_try} at the first try, {retried} later, {failed} failed",
                elapsed.as_secs()
            );
            (shown, before) = (elapsed, load);
        }
    }
}
