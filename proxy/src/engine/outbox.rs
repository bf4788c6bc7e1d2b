//! What the protocol core asks its driver to do.

use std::ops::Range;

use crate::flow::{Destination, Flow, WorkerId};
use crate::overload::Turn;
use crate::time::Time;

/// Buffers that the driver lends to the core, and empties after each batch of calls.
#[derive(Debug, Default)]
pub struct Outbox {
    /// The messages of `transmits`. It may move whenever the core is called.
    pub bytes: Vec<u8>,
    /// Messages to send, in order. Each is for a socket or connection of this worker.
    pub transmits: Vec<Transmit>,
    /// Work for other workers, in order.
    pub handovers: Vec<Handover>,
}

/// One message to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    /// Where it goes.
    pub flow: Flow,
    /// On a stream transport with no connection for `flow`: the peer's port to send to instead,
    /// connecting if need be (RFC 3261 18.2.2).
    pub listening_port: u16,
    /// Its place in [`Outbox::bytes`].
    pub range: Range<usize>,
    /// Whether it belongs to an emergency call or registration.
    pub emergency: bool,
}

/// Work that landed on a worker that does not own it.
#[derive(Debug)]
pub struct Handover {
    /// Whose `handle_handover` must get it.
    pub to: WorkerId,
    /// Whether it is known to belong to an emergency call or registration.
    pub emergency: bool,
    pub(crate) posted: Time,
    pub(crate) flow: Flow,
    pub(crate) kind: HandoverKind,
    /// Of a message that was received.
    pub(crate) turn: Turn,
    pub(crate) bytes: Box<[u8]>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum HandoverKind {
    Received,
    Undelivered,
    Closed,
    /// A packet that is not opened yet.
    Esp,
    /// For a connection that the other worker holds.
    Transmit {
        listening_port: u16,
    },
}

impl Outbox {
    /// Sends the message at `range` from `worker`, or through the worker that has the connection.
    pub(crate) fn transmit(
        &mut self,
        now: Time,
        worker: WorkerId,
        to: Destination,
        range: Range<usize>,
        emergency: bool,
    ) {
        let holder = to.holder.unwrap_or(worker);
        let flow = to.flow(holder);
        let listening_port = to.listening_port;
        if holder == worker {
            self.transmits.push(Transmit {
                flow,
                listening_port,
                range,
                emergency,
            });
        } else {
            let (kind, bytes) = (
                HandoverKind::Transmit { listening_port },
                self.bytes[range].into(),
            );
            self.handovers.push(Handover {
                to: holder,
                posted: now,
                emergency,
                flow,
                kind,
                turn: Turn::Now,
                bytes,
            });
        }
    }

    /// Forgets everything, keeping the memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.transmits.clear();
        self.handovers.clear();
    }
}
