//! Calling the protocol core.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crate::engine::{Engine, Outbox, Shared};
use crate::flow::{Flow, WorkerId};
use crate::metrics::{Counters, Reason};
use crate::time::Time;

/// A worker's protocol core, with the arguments that every call to it needs.
pub(super) struct Driver {
    engine: Engine,
    pub(super) shared: Arc<Shared>,
    pub(super) worker: WorkerId,
    /// When the current batch began.
    pub(super) now: Time,
    pub(super) out: Outbox,
}

impl Driver {
    pub(super) fn new(shared: Arc<Shared>, worker: WorkerId, now: Time) -> Self {
        let engine = Engine::new(Arc::clone(&shared), worker, now);
        Self {
            engine,
            shared,
            worker,
            now,
            out: Outbox::default(),
        }
    }

    /// Returns `None` if the call panicked, and then discards what it wrote.
    pub(super) fn call<T>(
        &mut self,
        call: impl FnOnce(&mut Engine, Time, &mut Outbox) -> T,
    ) -> Option<T> {
        let Self {
            engine, now, out, ..
        } = self;
        let (transmits, handovers) = (out.transmits.len(), out.handovers.len());
        // One transaction left half-changed does less harm than losing every call of the worker.
        let result = catch_unwind(AssertUnwindSafe(|| call(engine, *now, out))).ok();
        if result.is_none() {
            out.transmits.truncate(transmits);
            out.handovers.truncate(handovers);
            self.count(Reason::Panicked);
        }
        result
    }

    pub(super) fn handle_message(&mut self, flow: Flow, bytes: &[u8]) {
        self.call(|engine, now, out| engine.handle_message(now, flow, bytes, out));
    }

    pub(super) fn handle_undelivered(&mut self, flow: Flow, bytes: &[u8]) {
        self.count(Reason::SendFailed);
        self.call(|engine, now, out| engine.handle_undelivered(now, flow, bytes, out));
    }

    pub(super) fn poll_timeout(&self) -> Time {
        self.engine.poll_timeout().unwrap_or(Time::NEVER)
    }

    pub(super) fn count(&self, reason: Reason) {
        self.counters().refusals(reason).increment();
    }

    pub(super) fn counters(&self) -> &Counters {
        &self.shared.counters[usize::from(self.worker.0)]
    }
}
