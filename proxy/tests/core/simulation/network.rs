//! Virtual time, and what becomes of a message on its way.

use std::collections::BTreeMap;

use fastrand::Rng;

/// Milliseconds since the start of a run.
pub(crate) type Ms = u64;

/// Events by their time, and then in the order in which they were added.
pub(crate) struct Agenda<E> {
    pub(crate) now: Ms,
    events: BTreeMap<(Ms, u64), E>,
    added: u64,
}

impl<E> Agenda<E> {
    pub(crate) fn new() -> Self {
        Self {
            now: 0,
            events: BTreeMap::new(),
            added: 0,
        }
    }

    pub(crate) fn add(&mut self, delay: Ms, event: E) {
        self.added += 1;
        self.events.insert((self.now + delay, self.added), event);
    }

    /// Moves on to the next event, or to `limit` if there is none until then.
    pub(crate) fn next_until(&mut self, limit: Ms) -> Option<E> {
        let due = (self.events.first_entry()).filter(|entry| entry.key().0 <= limit);
        self.now = self
            .now
            .max(due.as_ref().map_or(limit, |entry| entry.key().0));
        due.map(|entry| entry.remove())
    }
}

/// The faults of one run's network.
#[derive(Debug)]
pub(crate) struct Weather {
    loss_percent: u8,
    repeat_percent: u8,
    jitter: Ms,
}

/// One message in fifty takes up to this long, and so outlasts retransmissions and failover.
const STRAGGLING: Ms = 3_000;

impl Weather {
    pub(crate) fn new(rng: &mut Rng) -> Self {
        Self {
            loss_percent: [0, 1, 5, 10, 30][rng.usize(..5)],
            repeat_percent: [0, 5, 30][rng.usize(..3)],
            jitter: [2, 50, 400][rng.usize(..3)],
        }
    }

    /// How many copies of a datagram arrive.
    pub(crate) fn copies(&self, rng: &mut Rng) -> usize {
        let mut happens = |percent| rng.u8(..100) < percent;
        match happens(self.loss_percent) {
            true => 0,
            false => 1 + usize::from(happens(self.repeat_percent)),
        }
    }

    pub(crate) fn delay(&self, rng: &mut Rng) -> Ms {
        let longest = if rng.u8(..50) == 0 {
            STRAGGLING
        } else {
            self.jitter
        };
        rng.u64(1..=longest)
    }
}

/// Keeps what passes through it in order, as a connection or a worker's queue does.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pipe {
    last_arrival: Ms,
}

impl Pipe {
    pub(crate) fn delay(&mut self, now: Ms, at_least: Ms) -> Ms {
        self.last_arrival = self.last_arrival.max(now + at_least);
        self.last_arrival - now
    }
}
