//! The protocol core of one worker. It has no sockets, clock or threads.
//!
//! The driver calls a `handle_*` method for each event, empties the [`Outbox`] after each batch of
//! them, and sleeps no longer than [`Engine::poll_timeout`] says.

mod agreement;
mod bearers;
mod counting;
mod failover;
mod forwarding;
mod identification;
mod keep_alive;
mod keeping;
mod originating;
mod outbox;
mod parking;
mod protected;
#[cfg(feature = "internals")]
pub(crate) mod readers;
mod receive;
mod recording;
mod reg_event;
mod register;
mod rescue;
mod responses;
mod restoring;
mod roamer;
mod shared;
#[cfg(feature = "internals")]
mod stages;
mod tap;
mod terminating;
mod underway;

use std::net::IpAddr;
use std::sync::Arc;

use mayday_sip::Message;

pub(crate) use keeping::{Cursor, Merge};
pub(crate) use outbox::HandoverKind;
pub use outbox::{Handover, Outbox, Transmit};
pub(crate) use shared::Phase;
pub use shared::{Shared, TableSizes};
#[cfg(feature = "internals")]
pub use stages::Stages;

use self::parking::Parking;
use self::restoring::Restoring;
use self::tap::Cause;
use crate::dialog::Dialogs;
use crate::emergency::Prober;
use crate::flow::{Destination, Endpoint, Flow, Side, WorkerId, owner, steering_hash};
use crate::journal::{History, Journal, What};
use crate::metrics::{Counters, Reason};
use crate::overload::{Challenges, Outcome, Pressure, Shedder, SourceRate, Turn};
use crate::policy::Queries;
use crate::registration::Registrations;
use crate::state::Changes;
use crate::table::{Recent, Sightings};
use crate::time::Time;
use crate::transaction::{Link, Transactions};
use crate::wire::request::Source;

/// The most timers of one kind that run before the driver gets to read again.
const TIMERS_PER_CALL: usize = 256;

/// One worker's proxy.
pub struct Engine {
    shared: Arc<Shared>,
    worker: WorkerId,
    state: State,
}

/// What only this worker touches.
struct State {
    transactions: Transactions,
    dialogs: Dialogs,
    registrations: Registrations,
    shedder: Shedder,
    challenges: Challenges,
    offers: Recent<agreement::Offer>,
    source_rate: Option<SourceRate>,
    prober: Option<Prober>,
    parking: Parking,
    restoring: Restoring,
    changes: Changes,
    queries: Queries,
    journal: Journal,
    /// Refused emergency requests that have their record.
    recorded: Sightings,
    /// Calls that are traced.
    traced: Sightings,
    /// Room for a message that must be rewritten before it is handled.
    scratch: Vec<u8>,
}

/// The engine while it handles one event. The sibling modules add its procedures.
struct Proxy<'a> {
    shared: &'a Shared,
    state: &'a mut State,
    link: Link<'a>,
}

impl Engine {
    /// The engine of one of the workers that `shared` was configured for.
    pub fn new(shared: Arc<Shared>, worker: WorkerId, now: Time) -> Self {
        let config = &shared.config;
        let state = State {
            transactions: Transactions::new(),
            dialogs: Dialogs::new(),
            registrations: Registrations::new(&shared, worker),
            shedder: Shedder::new(),
            challenges: Challenges::new(),
            offers: Recent::new(),
            source_rate: config.limits.source_rate.map(SourceRate::new),
            prober: probe_interval(&shared, worker).map(|interval| Prober::new(interval, now)),
            parking: Parking::default(),
            restoring: Restoring::default(),
            changes: Changes::new(),
            queries: Queries::new(worker),
            journal: Journal::default(),
            recorded: Sightings::default(),
            traced: Sightings::default(),
            scratch: Vec::new(),
        };
        Self {
            shared,
            worker,
            state,
        }
    }

    /// Goes on with what [`Shared::reconfigured`] has made.
    pub fn reconfigure(&mut self, now: Time, shared: Arc<Shared>) {
        let rate = shared.config.limits.source_rate;
        if rate != self.shared.config.limits.source_rate {
            self.state.source_rate = rate.map(SourceRate::new);
        }
        let interval = probe_interval(&shared, self.worker);
        if interval != probe_interval(&self.shared, self.worker) {
            self.state.prober = interval.map(|interval| Prober::new(interval, now));
        }
        self.shared = shared;
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.shared
    }

    pub(crate) fn dialogs(&self) -> &Dialogs {
        &self.state.dialogs
    }

    /// Whether a stop would cut off no call, and no emergency request, which may have no dialog or
    /// still wait for the PCRF.
    pub(crate) fn may_stop(&self) -> bool {
        self.state.dialogs.calls() == 0
            && self.state.queries.is_idle()
            && !self.shared.records.has_open()
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.state.journal
    }

    pub(crate) fn journal_mut(&mut self) -> &mut Journal {
        &mut self.state.journal
    }

    /// Forgets the normal registrations of a handset, and says how many there were.
    pub(crate) fn deregister(&mut self, now: Time, handset: Endpoint) -> usize {
        let ended = (self.state.registrations).end_normal(&self.shared, now, handset);
        self.state.collect_notes(&self.shared, now);
        ended
    }

    /// Says how far behind the queue is that the next messages come from.
    pub fn set_pressure(&mut self, pressure: Pressure) {
        self.state.shedder.pressure = pressure;
    }

    /// A datagram, or one framed message of a stream.
    pub fn handle_message(&mut self, now: Time, flow: Flow, bytes: &[u8], out: &mut Outbox) {
        self.handle_in_turn(now, flow, bytes, Turn::Now, out);
    }

    /// The same for a driver that has a queue of its own for new requests.
    pub(crate) fn handle_in_turn(
        &mut self,
        now: Time,
        flow: Flow,
        bytes: &[u8],
        turn: Turn,
        out: &mut Outbox,
    ) -> Outcome {
        if self.state.parking.next_deadline() != Time::NEVER {
            // Or this one could overtake an earlier request of its dialog.
            self.run(now, out, |proxy| proxy.resume_parked());
        }
        self.state.shedder.turn = turn;
        self.state.shedder.outcome = Outcome::Other;
        self.run_for(Cause::Message(flow, bytes), now, out, |proxy| {
            proxy.receive(flow, bytes);
            if proxy.link.emergency {
                proxy.state.shedder.outcome = Outcome::Emergency;
            }
        });
        self.state.shedder.turn = Turn::Now;
        std::mem::take(&mut self.state.shedder.outcome)
    }

    /// The bytes at which a stream could no longer be framed. They may be answered, no more.
    pub fn handle_unframed(&mut self, now: Time, flow: Flow, bytes: &[u8], out: &mut Outbox) {
        self.run_for(Cause::Message(flow, bytes), now, out, |proxy| {
            proxy.refuse_unframed(flow, bytes)
        });
    }

    /// A whole message of a [`Transmit`] that could not be sent.
    pub fn handle_undelivered(&mut self, now: Time, flow: Flow, bytes: &[u8], out: &mut Outbox) {
        self.run(now, out, |proxy| proxy.handle_undelivered(flow, bytes));
    }

    /// The connection of `flow` is gone, or its peer has finished sending. It may be told twice.
    pub fn handle_closed(&mut self, now: Time, flow: Flow, out: &mut Outbox) {
        self.run(now, out, |proxy| {
            let source = proxy.source(flow);
            let steering = steering_hash(flow.remote.ip());
            if source.side == Side::Access
                && !proxy.hand_over(steering, flow, HandoverKind::Closed, b"")
            {
                proxy.shared.registry.pin().disconnect(source.flow.remote);
            }
        });
    }

    /// Work from another worker.
    pub fn handle_handover(&mut self, now: Time, handover: &Handover, out: &mut Outbox) {
        let Handover {
            flow,
            emergency,
            ref bytes,
            ..
        } = *handover;
        match handover.kind {
            HandoverKind::Received => {
                self.handle_in_turn(now, flow, bytes, handover.turn, out);
            }
            HandoverKind::Undelivered => self.handle_undelivered(now, flow, bytes, out),
            HandoverKind::Closed => self.handle_closed(now, flow, out),
            // The driver opens it.
            HandoverKind::Esp => {}
            HandoverKind::Transmit { listening_port } => {
                self.run_for(Cause::Relay, now, out, |proxy| {
                    proxy.link.emergency = emergency;
                    proxy.link.resend(
                        Destination {
                            listening_port,
                            ..proxy.source(flow).flow
                        },
                        bytes,
                    );
                })
            }
        }
    }

    /// Runs a bounded number of due timers; `poll_timeout` stays in the past while more are due.
    #[cfg(feature = "internals")]
    pub fn handle_timeout(&mut self, now: Time, out: &mut Outbox) {
        self.handle_timeout_within(now, TIMERS_PER_CALL, out);
    }

    /// The same, but transactions stop once they have sent `messages`.
    pub(crate) fn handle_timeout_within(&mut self, now: Time, messages: usize, out: &mut Outbox) {
        let enough = out.transmits.len() + messages;
        self.run(now, out, |proxy| {
            proxy.resume_restored();
            proxy.resume_parked();
            let (shared, batch) = (proxy.shared, 0..TIMERS_PER_CALL);
            (batch.clone()).all(|_| proxy.resume_overdue() || proxy.handle_rx_event());
            if let Some(prober) =
                (proxy.state.prober.as_mut()).filter(|_| !shared.keeping.is_standby())
            {
                prober.handle_timeout(shared, &mut proxy.link);
            }
            batch.clone().all(|_| {
                proxy.link.out.transmits.len() < enough && proxy.handle_transaction_timeout()
            });
            batch
                .clone()
                .all(|_| proxy.state.registrations.handle_timeout(shared, now));
            batch.clone().all(|_| {
                proxy
                    .state
                    .dialogs
                    .handle_timeout(shared, &proxy.state.registrations, now)
            });
            let sas = &mut proxy.state.registrations.sas;
            (batch.clone()).all(|_| sas.handle_timeout(shared, now));
            let subscriptions = &mut proxy.state.registrations.subscriptions;
            (batch.clone()).all(|_| subscriptions.handle_timeout(shared, now));
            (batch.clone()).all(|_| proxy.link.out.transmits.len() < enough && proxy.subscribe());
        });
    }

    /// When `handle_timeout` is next needed. Cheap; ask after every batch.
    pub fn poll_timeout(&self) -> Option<Time> {
        let State {
            transactions,
            dialogs,
            registrations,
            prober,
            parking,
            ..
        } = &self.state;
        if self.shared.config.pcrf.is_some() && self.shared.rx.has_events(self.worker) {
            return Some(Time::default());
        }
        let probe = (prober.as_ref())
            .filter(|_| !self.shared.keeping.is_standby())
            .map_or(Time::NEVER, |prober| prober.next_round);
        let tables = transactions
            .next_deadline()
            .min(dialogs.next_deadline())
            .min(registrations.next_deadline())
            .min(self.state.next_subscribe(&self.shared))
            .min(self.state.restoring.next_deadline())
            .min(self.state.queries.next_deadline())
            .min(parking.next_deadline());
        Some(probe.min(tables)).filter(|&deadline| deadline != Time::NEVER)
    }

    /// Whether a registration or an emergency call needs this idle connection.
    pub fn is_in_use(&self, flow: Flow) -> bool {
        let shared = &self.shared;
        if flow.is_protected() {
            return shared.sas.proof(flow, true).is_some();
        }
        let Source { side, flow, .. } = source_of(shared, flow);
        side == Side::Access
            && (shared.registry.pin().find(flow.remote).is_some()
                || shared.directory.has_emergency_dialog(flow.remote))
    }

    fn run(&mut self, now: Time, out: &mut Outbox, event: impl FnOnce(&mut Proxy)) {
        self.run_for(Cause::Other, now, out, event);
    }

    fn run_for(
        &mut self,
        cause: Cause,
        now: Time,
        out: &mut Outbox,
        event: impl FnOnce(&mut Proxy),
    ) {
        let before = (out.transmits.len(), out.handovers.len());
        let shared = &*self.shared;
        let link = Link {
            now,
            timers: &shared.config.timers,
            config: &shared.config,
            loss: shared.config.core.overload_control.then_some(&*shared.loss),
            worker: self.worker,
            out,
            emergency: false,
            radio: false,
        };
        let mut proxy = Proxy {
            shared,
            state: &mut self.state,
            link,
        };
        event(&mut proxy);
        if shared.tracer.is_on() {
            proxy.tap(cause, before);
        }
        self.state.collect_notes(shared, now);
        self.state.publish_sizes(shared, self.worker);
    }
}

impl State {
    #[inline]
    fn publish_sizes(&self, shared: &Shared, worker: WorkerId) {
        let counters = &shared.counters[usize::from(worker.0)];
        counters.transactions.set(self.transactions.len() as u64);
        let memory = self.transactions.memory();
        counters.transaction_bytes.set(memory.total() as u64);
        counters.calls.set(self.dialogs.calls() as u64);
        counters.dialogs.set(self.dialogs.len() as u64);
        let subscriptions = &self.registrations.subscriptions;
        counters.subscriptions.set(subscriptions.len() as u64);
    }
}

impl<'a> Proxy<'a> {
    fn counters(&self) -> &'a Counters {
        &self.shared.counters[usize::from(self.link.worker.0)]
    }

    fn count(&self, reason: Reason) {
        self.shared.count(self.link.worker, reason);
    }

    /// Adds a step to the history of the handset at `ip` that sent `request`.
    fn note(&mut self, ip: IpAddr, request: &Message, what: What) -> &mut History {
        (self.state.journal).note(&self.shared.keys, self.link.now, (ip, request), what)
    }

    fn source(&self, flow: Flow) -> Source {
        source_of(self.shared, flow)
    }

    /// Passes an event to the owner of `steering`, unless that is this worker.
    fn hand_over(&mut self, steering: u16, flow: Flow, kind: HandoverKind, bytes: &[u8]) -> bool {
        let to = owner(steering, self.shared.config.node.workers);
        if to != self.link.worker {
            self.link.out.handovers.push(Handover {
                to,
                emergency: self.link.emergency,
                posted: self.link.now,
                flow,
                kind,
                turn: Turn::Now,
                bytes: bytes.into(),
            });
        }
        to != self.link.worker
    }
}

/// `None` unless `worker` probes the E-CSCFs.
fn probe_interval(shared: &Shared, worker: WorkerId) -> Option<std::time::Duration> {
    let emergency = &shared.config.emergency;
    emergency
        .probe_interval
        .filter(|_| worker.0 == 0 && emergency.enabled)
}

fn source_of(shared: &Shared, flow: Flow) -> Source {
    let listener = shared.config.listener(flow.listener);
    let remote = Endpoint {
        transport: listener.transport,
        ip: flow.remote.ip(),
        port: flow.remote.port(),
        protection: flow.sa.protection,
    };
    let holder = listener.transport.is_reliable().then_some(flow.worker);
    Source {
        side: listener.side,
        flow: Destination {
            remote,
            listener: flow.listener,
            holder,
            listening_port: match flow.is_protected() {
                true => flow.sa.server_port,
                false => remote.port,
            },
            sa: flow.sa.id,
        },
        proof: None,
    }
}
