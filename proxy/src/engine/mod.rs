//! The protocol core of one worker. It has no sockets, clock or threads.
// SKELETON: the signatures are final; the bodies are being written.

mod outbox;

use std::net::SocketAddr;
use std::sync::Arc;

#[cfg(test)]
pub(crate) use outbox::HandoverKind;
pub use outbox::{Handover, Outbox, Transmit};

use crate::config::Config;
use crate::flow::{Flow, WorkerId};
use crate::metrics::Counters;
use crate::time::Time;

/// What all workers share.
pub struct Shared {
    pub(crate) config: Config,
    /// Indexed by worker.
    pub(crate) counters: Box<[Counters]>,
}

/// Entries in each table, over all workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableSizes {
    pub transactions: u64,
    pub dialogs: u64,
    pub registrations: u64,
    pub associations: u64,
    pub gruus: u64,
    pub connections: u64,
}

/// The health of a registrar or E-CSCF.
pub(crate) struct PeerStatus {
    /// "registrar" or "E-CSCF".
    pub(crate) role: &'static str,
    pub(crate) address: SocketAddr,
    pub(crate) up: bool,
}

impl Shared {
    /// `secret` is random; it keys flow tokens, branches and every hash table.
    pub fn new(config: Config, _secret: [u8; 32]) -> Arc<Self> {
        let counters = (0..config.node.workers).map(|_| Counters::default()).collect();
        Arc::new(Self { config, counters })
    }

    pub fn table_sizes(&self) -> TableSizes {
        TableSizes::default()
    }

    /// In the same order on every call.
    pub(crate) fn peer_statuses(&self) -> Vec<PeerStatus> {
        Vec::new()
    }
}

/// One worker's proxy.
pub struct Engine {}

impl Engine {
    pub fn new(_shared: Arc<Shared>, _worker: WorkerId, _now: Time) -> Self {
        Self {}
    }

    /// A datagram, or one framed message of a stream, or the bytes at which framing failed.
    pub fn handle_message(&mut self, _now: Time, flow: Flow, bytes: &[u8], out: &mut Outbox) {
        let start = out.bytes.len();
        out.bytes.extend_from_slice(bytes);
        let range = start..out.bytes.len();
        out.transmits.push(Transmit { flow, listening_port: flow.remote.port(), range, emergency: false });
    }

    /// The bytes at which the framing of a stream failed.
    pub fn handle_unframed(&mut self, _now: Time, _flow: Flow, _bytes: &[u8], _out: &mut Outbox) {}

    /// A whole message of a [`Transmit`] that could not be sent.
    pub fn handle_undelivered(&mut self, _now: Time, _flow: Flow, _bytes: &[u8], _out: &mut Outbox) {}

    /// The connection of `flow` is gone.
    pub fn handle_closed(&mut self, _now: Time, _flow: Flow, _out: &mut Outbox) {}

    pub fn handle_handover(&mut self, _now: Time, _handover: &Handover, _out: &mut Outbox) {}

    /// Runs a bounded number of due timers; `poll_timeout` stays in the past while more are due.
    pub fn handle_timeout(&mut self, _now: Time, _out: &mut Outbox) {}

    /// When `handle_timeout` is next needed. Cheap; ask after every batch.
    pub fn poll_timeout(&self) -> Option<Time> {
        None
    }

    /// Whether a registration or an emergency call needs this idle connection.
    pub fn is_in_use(&self, _flow: Flow) -> bool {
        false
    }
}
