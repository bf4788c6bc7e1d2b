//! One record for each emergency attempt. Workers fill queues, and other threads write the file.

mod line;
mod record;
mod writer;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use crossbeam::queue::ArrayQueue;
use parking_lot::Mutex;
use serde_json::Value;

pub(crate) use line::timestamp;
pub(crate) use record::{OpenRecord, Record};
pub(crate) use writer::start;

const RECENT: usize = 100;

pub(crate) struct Records {
    /// Of attempts that went to an E-CSCF.
    served: ArrayQueue<Box<Record>>,
    /// Apart, since anybody can cause these at any rate.
    refused: ArrayQueue<Box<Record>>,
    /// Those that met a full queue, and are not yet counted as lost.
    overflow: AtomicU64,
    /// Attempts that have no final response yet.
    open: AtomicU64,
    written: AtomicU64,
    lost: AtomicU64,
    is_failing: AtomicBool,
    /// Oldest first, each with the origin of its times. No worker locks it.
    recent: Mutex<VecDeque<(Box<Record>, SystemTime)>>,
}

impl Records {
    pub(crate) fn new() -> Self {
        Self {
            served: ArrayQueue::new(32_768),
            refused: ArrayQueue::new(16_384),
            overflow: AtomicU64::new(0),
            open: AtomicU64::new(0),
            written: AtomicU64::new(0),
            lost: AtomicU64::new(0),
            is_failing: AtomicBool::new(false),
            recent: Mutex::default(),
        }
    }

    pub(crate) fn submit(&self, record: Box<Record>) {
        let queue = match record.is_served() {
            true => &self.served,
            false => &self.refused,
        };
        if queue.push(record).is_err() {
            self.overflow.fetch_add(1, Relaxed);
        }
    }

    /// The same for an attempt that went nowhere. In a flood its record is not even made.
    pub(crate) fn submit_refused(&self, make: impl FnOnce() -> Box<Record>) {
        match self.refused.is_full() {
            true => _ = self.overflow.fetch_add(1, Relaxed),
            false => self.submit(make()),
        }
    }

    /// For a core that runs with no writer.
    pub(crate) fn take(&self) -> Option<Box<Record>> {
        self.served.pop().or_else(|| self.refused.pop())
    }

    /// The last attempts as they are in the file, newest first.
    pub(crate) fn recent(&self) -> Vec<Value> {
        let recent = self.recent.lock();
        let parsed = recent.iter().rev().filter_map(|(record, origin)| {
            let mut text = Vec::new();
            line::write(&mut text, record, *origin);
            serde_json::from_slice(&text).ok()
        });
        parsed.collect()
    }

    pub(crate) fn has_open(&self) -> bool {
        self.open.load(Relaxed) > 0
    }

    pub(crate) fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub(crate) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    /// Refused attempts push out served ones only until they have half of the list.
    fn remember(&self, records: impl IntoIterator<Item = Box<Record>>, origin: SystemTime) {
        let mut recent = self.recent.lock();
        let mut refused = recent.iter().filter(|(it, _)| !it.is_served()).count();
        for record in records {
            refused += usize::from(!record.is_served());
            recent.push_back((record, origin));
            if recent.len() > RECENT {
                let may_go = |record: &Record| refused <= RECENT / 2 || !record.is_served();
                let oldest = recent.iter().position(|(record, _)| may_go(record));
                let gone = recent.remove(oldest.unwrap_or(0));
                refused -= usize::from(gone.is_some_and(|(record, _)| !record.is_served()));
            }
        }
    }
}
