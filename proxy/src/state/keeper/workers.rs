//! The keeper's errands for the workers. Each is short, so that calls are served between them.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError};

use crate::engine::{Cursor, Engine, Merge};
use crate::flow::{WorkerId, owner};
use crate::io::Crew;
use crate::state::codec::Clock;
use crate::state::format::Name;
use crate::state::{Record, owner_of};
use crate::time::Time;

/// Records in one errand.
const CHUNK: usize = 128;

/// Changes in one errand. They cost a worker less than a restore, and each errand costs two wake-ups.
const CHANGES: usize = 512;

/// Places of a table that one errand looks at.
const PLACES: usize = 1024;

/// Errands that a worker is given ahead, so that it need not wait for us.
const AHEAD: usize = 8;

/// Between looks whether the workers have ended.
const POLL: Duration = Duration::from_millis(10);

/// A place in the walk over the tables of all workers.
#[derive(Clone, Copy, Default)]
pub(super) struct Walk {
    worker: usize,
    cursor: Cursor,
}

#[derive(Clone, Copy)]
pub(super) struct Workers<'a>(pub(super) &'a Crew);

impl Workers<'_> {
    fn count(self) -> usize {
        self.0.mailboxes.len()
    }

    fn ids(self) -> impl Iterator<Item = WorkerId> {
        (0..self.count()).map(|index| WorkerId(index as u8))
    }

    fn have_ended(self) -> bool {
        self.0
            .shared
            .load()
            .keeping
            .have_workers_ended
            .load(Relaxed)
    }

    /// Waits for room, since a full queue would drop the errand with its records.
    fn ask<T: Send + 'static>(
        self,
        id: WorkerId,
        errand: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Receiver<T> {
        while self.0.is_swamped(id) && !self.have_ended() {
            std::thread::sleep(POLL);
        }
        self.0.ask(id, errand)
    }

    /// Waits as long as the worker may still answer: what it has given up must not be lost.
    fn wait<T>(self, answer: &Receiver<T>) -> Option<T> {
        loop {
            let have_ended = self.have_ended();
            match answer.recv_timeout(POLL) {
                Ok(answer) => return Some(answer),
                Err(RecvTimeoutError::Timeout) if !have_ended => {}
                Err(_) => return None,
            }
        }
    }

    /// Adds about `most` changes to `batch`. Returns the time up to which all are then taken, and
    /// whether more are waiting.
    pub(super) fn take_changes(self, batch: &mut Vec<Record>, most: usize) -> (Time, bool) {
        let start = self.0.now();
        let mut behind: Vec<_> = self.ids().map(|id| (id, Time::default())).collect();
        let (mut until, enough) = (start, batch.len() + most);
        let mut is_new = batch.is_empty();
        while !behind.is_empty() && batch.len() < enough {
            let is_first = std::mem::take(&mut is_new);
            let take = move |engine: &mut Engine, now| {
                if is_first {
                    engine.forget_taken();
                }
                engine.take_changes(Clock::at(now), CHANGES)
            };
            let asked: Vec<_> = (behind.drain(..))
                .map(|(id, _)| (id, self.ask(id, take)))
                .collect();
            for (id, answer) in asked {
                match self.wait(&answer) {
                    Some((records, oldest)) => {
                        batch.extend(records);
                        // What has come since can coalesce until the next round.
                        behind.extend(
                            oldest
                                .filter(|&oldest| oldest < start)
                                .map(|oldest| (id, oldest)),
                        );
                        until =
                            until.min(oldest.filter(|&oldest| oldest >= start).unwrap_or(start));
                    }
                    // It may have taken them and panicked.
                    None => self
                        .0
                        .shared
                        .load()
                        .keeping
                        .wants_rewrite
                        .store(true, Relaxed),
                }
            }
        }
        // Neighbours share pages. It is stable, so the last word on a name stays the last.
        batch.sort_by(|a, b| (a.part, &a.name).cmp(&(b.part, &b.name)));
        let oldest = behind.iter().map(|&(_, oldest)| oldest).min();
        (oldest.unwrap_or(until), oldest.is_some())
    }

    pub(super) fn restore(self, records: Vec<Record>, merge: Merge) {
        let count = self.count();
        let owned = records
            .into_iter()
            .map(|record| (owner_of(&record, count), record));
        self.deal(owned, move |engine, now, records| {
            engine.restore(Clock::at(now), &records, merge);
            // For us to free.
            records
        });
    }

    pub(super) fn touch(self, names: impl Iterator<Item = Name>) {
        let count = self.count();
        let owned = names.map(|name| (owner(name.steering(), count), name));
        self.deal(owned, |engine, now, names| {
            (names.into_iter()).for_each(|name| engine.touch(now, name));
        });
    }

    pub(super) fn forget_changes(self) {
        for id in self.ids() {
            self.wait(&self.ask(id, |engine, _| engine.forget_changes()));
        }
    }

    /// The names of some of what the workers have, and where to go on.
    pub(super) fn names(self, walk: Walk) -> (Vec<Name>, Option<Walk>) {
        let errand = move |engine: &mut Engine, _| engine.names_from(walk.cursor, PLACES);
        let answer = self.ask(WorkerId(walk.worker as u8), errand);
        let (names, cursor) = self.wait(&answer).unwrap_or_default();
        let next = Walk {
            worker: walk.worker + usize::from(cursor.is_none()),
            cursor: cursor.unwrap_or_default(),
        };
        (names, (next.worker < self.count()).then_some(next))
    }

    /// Gives each worker its items in their order, and waits until all have had them.
    fn deal<T: Send + 'static, R: Send + 'static>(
        self,
        items: impl Iterator<Item = (WorkerId, T)>,
        errand: impl Fn(&mut Engine, Time, Vec<T>) -> R + Copy + Send + 'static,
    ) {
        let mut hands: Vec<(Vec<T>, VecDeque<_>)> =
            self.ids().map(|_| Default::default()).collect();
        let send = |id, (chunk, asked): &mut (Vec<T>, VecDeque<_>)| {
            if asked.len() == AHEAD {
                asked.pop_front().and_then(|answer| self.wait(&answer));
            }
            let chunk = std::mem::take(chunk);
            asked.push_back(self.ask(id, move |engine, now| errand(engine, now, chunk)));
        };
        for (id, item) in items {
            let hand = &mut hands[usize::from(id.0)];
            hand.0.push(item);
            if hand.0.len() == CHUNK {
                send(id, hand);
            }
        }
        for (id, hand) in self
            .ids()
            .zip(&mut hands)
            .filter(|(_, hand)| !hand.0.is_empty())
        {
            send(id, hand);
        }
        for answer in hands.iter().flat_map(|(_, asked)| asked) {
            self.wait(answer);
        }
    }
}
