//! Calling the protocol core.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::waiting::Waiting;
use crate::engine::{Engine, Outbox, Shared};
use crate::flow::{Flow, WorkerId};
use crate::metrics::{Counters, Reason};
use crate::overload::{Outcome, Pressure, Turn};
use crate::time::Time;

/// A worker's protocol core, with the arguments that every call to it needs.
pub(super) struct Driver {
    engine: Engine,
    pub(super) shared: Arc<Shared>,
    pub(super) worker: WorkerId,
    /// When the current batch began.
    pub(super) now: Time,
    pub(super) out: Outbox,
    pub(super) waiting: Waiting,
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
            waiting: Waiting::default(),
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

    pub(super) fn reconfigure(&mut self, shared: Arc<Shared>) {
        if !Arc::ptr_eq(&self.shared, &shared) {
            self.engine.reconfigure(self.now, Arc::clone(&shared));
            self.shared = shared;
        }
    }

    /// Holds for the messages that follow.
    pub(super) fn set_pressure(&mut self, pressure: Pressure) {
        self.engine.set_pressure(pressure);
    }

    /// A connection that is `on_trial` may bring no new request but an emergency one.
    pub(super) fn handle_stream_message(
        &mut self,
        flow: Flow,
        bytes: &[u8],
        on_trial: bool,
    ) -> Outcome {
        let (turn, pressure) = match on_trial {
            true => (Turn::Never(Reason::ConnectionsFull), Pressure::NONE),
            false => self.waiting.next_turn(self.now, true),
        };
        self.set_pressure(pressure);
        self.handle_or_keep(flow, bytes, turn)
    }

    /// As in a stream, the kernel cannot see an emergency request within ESP. So those sockets are
    /// read as fast as they fill, and new requests wait here.
    pub(super) fn handle_protected_datagram(&mut self, flow: Flow, bytes: &[u8]) {
        let (turn, pressure) = self.waiting.next_turn(self.now, false);
        self.set_pressure(pressure);
        if pressure == Pressure::NONE
            || self.call(|engine, now, _| engine.drops_unparsed(now, bytes)) != Some(true)
        {
            self.handle_or_keep(flow, bytes, turn);
        }
    }

    fn handle_or_keep(&mut self, flow: Flow, bytes: &[u8], turn: Turn) -> Outcome {
        let outcome = self.handle_in_turn(flow, bytes, turn);
        match outcome {
            Outcome::Admitted => self.waiting.note_served(),
            Outcome::Deferred => self.waiting.push(flow, bytes),
            _ => {}
        }
        outcome
    }

    pub(super) fn is_worth_rescue(&mut self, flow: Flow, bytes: &[u8], stalled: bool) -> bool {
        self.call(|engine, _, _| engine.is_worth_rescue(flow, bytes, stalled)) == Some(true)
    }

    /// Serves as many of the waiting requests as this batch may.
    pub(super) fn serve_waiting(&mut self) {
        while let Some((flow, request)) = self.waiting.take(self.now) {
            self.set_pressure(Pressure::NONE);
            self.handle_in_turn(flow, &request, Turn::Due);
        }
    }

    pub(super) fn handle_in_turn(&mut self, flow: Flow, bytes: &[u8], turn: Turn) -> Outcome {
        self.call(|engine, now, out| engine.handle_in_turn(now, flow, bytes, turn, out))
            .unwrap_or(Outcome::Other)
    }

    pub(super) fn handle_undelivered(&mut self, flow: Flow, bytes: &[u8]) {
        self.count(Reason::SendFailed);
        self.call(|engine, now, out| engine.handle_undelivered(now, flow, bytes, out));
    }

    pub(super) fn poll_timeout(&self) -> Time {
        self.engine.poll_timeout().unwrap_or(Time::NEVER)
    }

    pub(super) fn count(&self, reason: Reason) {
        self.shared.count(self.worker, reason);
    }

    pub(super) fn counters(&self) -> &Counters {
        &self.shared.counters[usize::from(self.worker.0)]
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::config::Config;
    use crate::engine::Transmit;
    use crate::flow::ListenerId;

    /// Listener 0 is TCP on the access side. Nothing binds these ports.
    const CONFIG: &str = r#"
        node = { domain = "ims.example", workers = 1 }
        access = { listen = ["tcp:127.0.0.1:5060"] }
        core = { listen = ["udp:127.0.0.1:5062"], registrars = ["sip:127.0.0.1:5080"] }
        emergency = { ecscf = [{ uri = "sip:127.0.0.1:5082" }] }
        limits = { registrations = 100, connection_idle = "100s" }
    "#;

    pub(in crate::io) fn driver() -> Driver {
        let config = Config::parse(CONFIG, "test").unwrap();
        Driver::new(Shared::new(config, [0; 32]), WorkerId(0), Time::default())
    }

    #[test]
    fn a_panic_costs_only_what_that_call_wrote() {
        let mut driver = driver();
        let flow = Flow::new(ListenerId(0), ([127, 0, 0, 1], 1).into(), driver.worker);
        let transmit = Transmit {
            flow,
            listening_port: 1,
            range: 0..0,
            emergency: false,
        };
        driver.call(|_, _, out| out.transmits.push(transmit.clone()));
        let result: Option<()> = driver.call(|_, _, out| {
            out.transmits.push(transmit);
            panic!("a fault in the core");
        });
        assert_eq!(result, None);
        assert_eq!(driver.out.transmits.len(), 1);
        assert_eq!(driver.counters().refusals(Reason::Panicked).get(), 1);
    }
}
