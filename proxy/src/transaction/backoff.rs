//! Retransmission at doubling intervals: timers A, E and G of RFC 3261 17.

use std::time::Duration;

use crate::config::Timers;
use crate::state::codec::{Field, Reader, write_fields};
use crate::time::Time;

#[derive(Clone, Copy)]
pub(super) struct Backoff {
    pub(super) due: Time,
    interval_ms: u32,
}

impl Backoff {
    pub(super) const STOPPED: Self = Self {
        due: Time::NEVER,
        interval_ms: 0,
    };

    /// First due after T1. A reliable transport needs none.
    pub(super) fn start(now: Time, timers: &Timers, reliable: bool) -> Self {
        if reliable {
            Self::STOPPED
        } else {
            Self::after(now, timers.t1)
        }
    }

    pub(super) fn after(now: Time, interval: Duration) -> Self {
        Self {
            due: now + interval,
            interval_ms: interval.as_millis().try_into().unwrap_or(u32::MAX),
        }
    }

    /// Makes every later interval `interval`, the cap.
    pub(super) fn slow_to(&mut self, interval: Duration) {
        self.interval_ms = Self::after(Time::default(), interval).interval_ms;
    }

    /// Whether it is time to retransmit. If so the interval doubles, up to `cap`.
    pub(super) fn fire(&mut self, now: Time, cap: Duration) -> bool {
        let due = self.due <= now;
        if due {
            *self = Self::after(
                now,
                (2 * Duration::from_millis(self.interval_ms.into())).min(cap),
            );
        }
        due
    }

    /// The same, but the interval stays.
    pub(super) fn fire_evenly(&mut self, now: Time) -> bool {
        self.fire(now, Duration::from_millis(self.interval_ms.max(1).into()))
    }
}

impl Field for Backoff {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.due, self.interval_ms);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            due: input.get()?,
            interval_ms: input.get()?,
        })
    }
}
