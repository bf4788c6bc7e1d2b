//! Passing work to another worker, and waking it.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::channel::Receiver;
use crossbeam::queue::{ArrayQueue, SegQueue};

use super::Bell;
use super::inherited::Stray;
use super::intake::LEAST_BACKLOG_BYTES;
use super::pause::Order;
use crate::engine::{Engine, Handover};
use crate::overload::Backlog;
use crate::time::Time;

/// Messages that may wait for one worker, emergency and other.
const MESSAGES: [usize; 2] = [4_096, 16_384];

/// Bytes that may wait in one lane.
const BYTES: usize = 32 << 20;

/// Errands that may wait. Any more are dropped, which their senders take for a stall.
const ERRANDS: usize = 256;

/// Short work that a control thread has for a worker.
pub(crate) type Errand = Box<dyn FnOnce(&mut Engine, Time) + Send>;

/// What other threads have for one worker. Nobody ever waits for room in it.
pub(crate) struct Mailbox {
    lanes: [Queue; 2],
    pub(super) errands: ArrayQueue<Errand>,
    pub(super) pauses: SegQueue<Receiver<Order>>,
    /// Filled before the worker starts.
    pub(super) strays: SegQueue<Stray>,
    /// Back ends watch its edges, so it is never silenced.
    bell: Bell,
}

struct Queue {
    messages: ArrayQueue<Handover>,
    bytes: AtomicUsize,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            lanes: MESSAGES.map(|limit| Queue {
                messages: ArrayQueue::new(limit),
                bytes: AtomicUsize::new(0),
            }),
            errands: ArrayQueue::new(ERRANDS),
            pauses: SegQueue::new(),
            strays: SegQueue::new(),
            bell: Bell::new()?,
        })
    }

    /// Returns whether there was room. The worker may sleep on until [`Self::ring`].
    pub(super) fn post(&self, handover: Handover) -> bool {
        let queue = &self.lanes[usize::from(!handover.emergency)];
        let size = handover.bytes.len();
        let posted = queue.bytes.fetch_add(size, Relaxed) + size <= BYTES
            && queue.messages.push(handover).is_ok();
        if !posted {
            queue.bytes.fetch_sub(size, Relaxed);
        }
        posted
    }

    pub(super) fn take(&self, emergency: bool) -> Option<Handover> {
        let queue = &self.lanes[usize::from(!emergency)];
        // Cheaper than a `pop` that fails, which has a fence.
        if queue.messages.is_empty() {
            return None;
        }
        let handover = queue.messages.pop()?;
        queue.bytes.fetch_sub(handover.bytes.len(), Relaxed);
        Some(handover)
    }

    /// That of other than emergency work, of which what is being taken has waited for `delay`.
    pub(super) fn backlog(&self, delay: Duration) -> Backlog {
        let is_worth_shedding = self.lanes[1].bytes.load(Relaxed) >= LEAST_BACKLOG_BYTES as usize;
        let eighths = self.eighths();
        match is_worth_shedding {
            true => Backlog { delay, eighths },
            false => Backlog::default(),
        }
    }

    /// How full the queue of other than emergency work is, in eighths.
    pub(super) fn eighths(&self) -> u32 {
        (8 * self.lanes[1].messages.len() / MESSAGES[1]) as u32
    }

    pub(super) fn is_empty(&self) -> bool {
        self.errands.is_empty() && self.pauses.is_empty() && !self.has_handovers()
    }

    pub(super) fn has_handovers(&self) -> bool {
        self.lanes.iter().any(|queue| !queue.messages.is_empty())
    }

    pub(super) fn ring(&self) {
        self.bell.ring();
    }

    /// The worker heard the bell. It now sees all that was written before any ring so far.
    pub(super) fn answer(&self) {
        self.bell.answer();
    }

    pub(super) fn bell(&self) -> RawFd {
        self.bell.as_raw_fd()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::engine::HandoverKind;
    use crate::flow::{Flow, ListenerId, WorkerId};
    use crate::overload::Turn;

    pub(in crate::io) fn handover(emergency: bool, size: usize) -> Handover {
        let to = WorkerId(0);
        let flow = Flow::new(ListenerId(0), ([127, 0, 0, 1], 5060).into(), to);
        Handover {
            to,
            posted: Default::default(),
            emergency,
            flow,
            kind: HandoverKind::Received,
            turn: Turn::Now,
            bytes: vec![0; size].into(),
        }
    }

    #[test]
    fn a_full_normal_lane_leaves_the_emergency_lane_open() {
        for (size, room) in [(1, MESSAGES[1]), (1 << 16, BYTES >> 16)] {
            let mailbox = Mailbox::new().unwrap();
            assert_eq!(
                (0..room + 9)
                    .filter(|_| mailbox.post(handover(false, size)))
                    .count(),
                room
            );
            assert!(mailbox.post(handover(true, size)));
            assert!(mailbox.take(true).unwrap().emergency);
            mailbox.take(false).unwrap();
            assert!(mailbox.post(handover(false, size)));
        }
    }

    #[test]
    fn the_bell_rings_once_until_it_is_answered() {
        let mailbox = Mailbox::new().unwrap();
        for _ in 0..2 {
            mailbox.ring();
            mailbox.ring();
            mailbox.answer();
        }
        assert_eq!(mailbox.bell.silence(), 2);
    }
}
