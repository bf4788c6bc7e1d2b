//! Counts what goes wrong on Rx, and logs each kind at most every 10 s.

use std::time::Duration;

use crate::time::Time;

const REPORT_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) enum Failure {
    Late,
    Unanswered,
    Undelivered,
    Rejected,
    Abandoned,
}

/// The label and the explanation of each [`Failure`].
pub(super) const TEXTS: [(&str, &str); 5] = [
    ("late", "A peer answered nothing for pcrf.emergency_wait"),
    (
        "unanswered",
        "A request got no answer in pcrf.timeout, or lost its connection",
    ),
    ("undelivered", "No peer could take a request in time"),
    ("rejected", "A request was answered with an error"),
    (
        "abandoned",
        "A session may be left at a PCRF, which its STR did not reach",
    ),
];

#[derive(Default)]
pub(super) struct Failures([Count; TEXTS.len()]);

#[derive(Default)]
struct Count {
    total: u64,
    logged: u64,
    quiet_until: Time,
    last_result: Option<u32>,
}

impl Failures {
    pub(super) fn count(&mut self, failure: Failure) {
        self.0[failure as usize].total += 1;
    }

    pub(super) fn count_rejection(&mut self, code: u32) {
        self.count(Failure::Rejected);
        self.0[Failure::Rejected as usize].last_result = Some(code);
    }

    /// In the order of [`TEXTS`].
    pub(super) fn totals(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|count| count.total)
    }

    pub(super) fn poll_timeout(&self) -> Time {
        let unlogged = self.0.iter().filter(|count| count.total > count.logged);
        (unlogged.map(|count| count.quiet_until).min()).unwrap_or(Time::NEVER)
    }

    pub(super) fn log(&mut self, now: Time) {
        for (count, (label, explanation)) in self.0.iter_mut().zip(TEXTS) {
            if count.total > count.logged && count.quiet_until <= now {
                let (total, new) = (count.total, count.total - count.logged);
                let result = (count.last_result)
                    .map_or(String::new(), |code| format!(" last_result={code}"));
                tracing::warn!(
                    "rx failure={label} count={new} total={total}{result}: {explanation}"
                );
                (count.logged, count.quiet_until) = (total, now + REPORT_INTERVAL);
            }
        }
    }
}
