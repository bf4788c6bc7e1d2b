//! Copies of chosen SIP messages, for a pcap file and a HEP3 collector.

mod blank;
mod hep;
mod pcap;
mod selector;
mod writer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use crossbeam::queue::ArrayQueue;
use parking_lot::Mutex;

pub(crate) use blank::blank_keys;
pub(crate) use selector::{Selection, Selector, Sighting};
pub(crate) use writer::start;

use crate::flow::Transport;
use crate::time::Time;

pub(crate) const MAX_SELECTORS: usize = 64;
const QUEUE_PACKETS: usize = 16_384;
const QUEUE_BYTES: usize = 32 << 20;

/// One message.
pub(crate) struct Packet {
    pub(crate) at: Time,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) transport: Transport,
    pub(crate) bytes: Box<[u8]>,
}

pub(crate) struct Tracer {
    /// All that a worker reads while nothing is traced.
    is_on: AtomicBool,
    selection: ArcSwap<Selection>,
    /// Makes changes of the selection take turns.
    changing: Mutex<()>,
    queue: ArrayQueue<Packet>,
    queued_bytes: AtomicUsize,
    traced: AtomicU64,
    dropped: AtomicU64,
    /// Why the last packets could not be written. No worker locks it.
    error: Mutex<Option<String>>,
}

impl Tracer {
    pub(crate) fn new(selectors: &[Selector]) -> Self {
        Self {
            is_on: AtomicBool::new(!selectors.is_empty()),
            selection: ArcSwap::from_pointee(Selection {
                selectors: selectors.into(),
                generation: 0,
            }),
            changing: Mutex::new(()),
            queue: ArrayQueue::new(QUEUE_PACKETS),
            queued_bytes: AtomicUsize::new(0),
            traced: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            error: Mutex::new(None),
        }
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(crate) fn selection(&self) -> Guard<Arc<Selection>> {
        self.selection.load()
    }

    pub(crate) fn change<T>(&self, edit: impl FnOnce(&mut Vec<Selector>) -> T) -> T {
        let _turn = self.changing.lock();
        let old = self.selection.load_full();
        let mut selectors = old.selectors.clone();
        let result = edit(&mut selectors);
        let has_removed = old.selectors.iter().any(|it| !selectors.contains(it));
        self.is_on.store(!selectors.is_empty(), Relaxed);
        self.selection.store(Arc::new(Selection {
            selectors,
            generation: old.generation + u64::from(has_removed),
        }));
        result
    }

    pub(crate) fn submit(&self, bytes: &[u8], packet: impl FnOnce(Box<[u8]>) -> Packet) {
        let has_room = self.queued_bytes.fetch_add(bytes.len(), Relaxed) < QUEUE_BYTES;
        if !has_room || self.queue.is_full() || self.queue.push(packet(bytes.into())).is_err() {
            self.queued_bytes.fetch_sub(bytes.len(), Relaxed);
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    fn take(&self) -> Option<Packet> {
        let packet = self.queue.pop()?;
        self.queued_bytes.fetch_sub(packet.bytes.len(), Relaxed);
        self.traced.fetch_add(1, Relaxed);
        Some(packet)
    }

    pub(crate) fn traced(&self) -> u64 {
        self.traced.load(Relaxed)
    }

    /// Messages that met a full queue, and copies that an output did not take.
    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    pub(crate) fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }
}
