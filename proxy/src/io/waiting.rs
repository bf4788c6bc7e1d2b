//! New requests that have been read from connections or out of ESP, and wait for their turn.
//!
//! The kernel cannot look into a stream for an emergency request, so connections are read as fast
//! as they fill, and the backlog stands here instead of in their sockets.

use std::collections::VecDeque;
use std::time::Duration;

use crate::flow::Flow;
use crate::metrics::Reason;
use crate::overload::{Backlog, Gauge, Pressure, Turn};
use crate::time::Time;

const MOST_REQUESTS: usize = 16_384;
const MOST_BYTES: usize = 32 << 20;

/// So few are never shed, however slow the machine: over TCP nobody repeats a request that waits.
const LEAST_BACKLOG: usize = 1_024;

/// The same for a datagram, which is repeated if it waits for long.
const LEAST_DATAGRAM_BACKLOG: usize = 64;

/// While connections have more to read, no new request is served for this many batches. After
/// that one in each batch is.
const READ_THROUGH: u32 = 256;

#[derive(Default)]
pub(super) struct Waiting {
    queue: VecDeque<(Flow, Box<[u8]>)>,
    bytes: usize,
    gauge: Gauge,
    /// The time for which each request in the queue holds up those behind it, smoothed.
    pace: Duration,
    /// When a request was last taken, or the queue was last empty.
    moved: Time,
    /// New requests that this batch may still serve.
    allowance: u16,
    /// Whether this batch has left input unread.
    unread: bool,
    /// Batches in a row before this one that did.
    unread_batches: u32,
}

impl Waiting {
    /// `quota` is the number of new requests that a batch serves.
    pub(super) fn begin_batch(&mut self, quota: u16) {
        self.allowance = quota;
        self.unread_batches = match std::mem::take(&mut self.unread) {
            true => self.unread_batches.saturating_add(1),
            false => 0,
        };
        // The connections that this batch accepts last are read only in the next.
        if self.unread_batches > 0 {
            self.hold_back();
        }
    }

    /// This batch cannot read all that there is, and an emergency request may be among the rest.
    pub(super) fn note_unread(&mut self) {
        self.unread = true;
        self.hold_back();
    }

    fn hold_back(&mut self) {
        self.allowance = self
            .allowance
            .min((self.unread_batches >= READ_THROUGH).into());
    }

    /// What becomes of a new request that is read now. It is shed by the delay that it would have.
    pub(super) fn next_turn(&mut self, now: Time, reliable: bool) -> (Turn, Pressure) {
        if self.queue.is_empty() {
            self.moved = now;
            let turn = match self.allowance {
                0 => Turn::Later,
                _ => Turn::Now,
            };
            return (turn, Pressure::NONE);
        }
        let eighths = (8 * self.queue.len() / MOST_REQUESTS).max(8 * self.bytes / MOST_BYTES);
        let least = if reliable {
            LEAST_BACKLOG
        } else {
            LEAST_DATAGRAM_BACKLOG
        };
        if self.queue.len() < least && eighths == 0 {
            return (Turn::Later, Pressure::NONE);
        }
        let backlog = Backlog {
            delay: (now - self.moved).max(self.pace * self.queue.len() as u32),
            eighths: eighths as u32,
        };
        let turn = match eighths {
            ..8 => Turn::Later,
            _ => Turn::Never(Reason::Overload),
        };
        (turn, self.gauge.observe(now, backlog))
    }

    pub(super) fn note_served(&mut self) {
        self.allowance = self.allowance.saturating_sub(1);
    }

    pub(super) fn push(&mut self, flow: Flow, request: &[u8]) {
        self.bytes += request.len();
        self.queue.push_back((flow, request.into()));
    }

    /// The next request, if this batch may serve another.
    pub(super) fn take(&mut self, now: Time) -> Option<(Flow, Box<[u8]>)> {
        self.allowance = self.allowance.checked_sub(1)?;
        let (flow, request) = self.queue.pop_front()?;
        self.bytes -= request.len();
        // One long pause of the worker says little about the requests to come.
        let interval = (now - self.moved).min(Duration::from_millis(10));
        self.pace = (self.pace * 255 + interval) / 256;
        self.moved = now;
        Some((flow, request))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::{ListenerId, WorkerId};
    use crate::overload::Class;

    /// Each millisecond reads `offered` calls and serves 16. Returns the number served in the
    /// third second, and the longest queue in it.
    fn simulate(offered: usize) -> (usize, usize) {
        let flow = Flow::new(ListenerId(0), ([127, 0, 0, 1], 1).into(), WorkerId(0));
        let (mut waiting, mut served, mut longest) = (Waiting::default(), 0, 0);
        for millisecond in 0..3_000 {
            if millisecond == 2_000 {
                (served, longest) = (0, 0);
            }
            let now = Time::after_origin(Duration::from_millis(millisecond));
            waiting.begin_batch(16);
            for _ in 0..offered {
                match waiting.next_turn(now, true) {
                    (_, pressure) if pressure.sheds(Class::Call) => {}
                    (Turn::Now, _) => {
                        waiting.note_served();
                        served += 1;
                    }
                    (Turn::Later, _) => waiting.push(flow, b"INVITE"),
                    _ => {}
                }
            }
            longest = longest.max(waiting.queue.len());
            served += std::iter::from_fn(|| waiting.take(now)).count();
        }
        (served, longest)
    }

    #[test]
    fn overload_costs_no_goodput_and_adds_a_bounded_delay() {
        assert_eq!(simulate(16), (16_000, 0));
        for offered in [17, 32, 200] {
            let (served, longest) = simulate(offered);
            assert_eq!(served, 16_000);
            assert!(longest < 16 * 100, "{longest} wait at {offered}");
        }
    }
}
