//! One run: sets it up from the seed, and carries messages between the workers and the parties.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use mayday::Config;
use mayday::internals::{
    Engine, Flow, Handover, ListenerId, Outbox, Shared, TableSizes, Time, WorkerId,
};

use super::ledger::{Ledger, Tally};
use super::network::{Agenda, Ms, Pipe, Weather};
use super::parties::{Action, Agents, Health, Party, Role, SCSCF};

pub(super) const CALLS: usize = 400;
const HANDSETS: usize = 24;

/// Calls start until then.
pub(super) const BUSY: Ms = 300_000;
/// By then, every call has rung out at each of three E-CSCFs, and every transaction has timed out.
const QUIET: Ms = BUSY + 700_000;
/// By then, every registration and dialog has expired.
const END: Ms = QUIET + 1_900_000;

pub(super) enum Event {
    ToProxy(usize, String),
    ToParty(usize, String),
    Undelivered(Flow, String),
    Handover(Handover),
    Act(Action),
}

pub(super) struct World {
    pub(super) rng: Rng,
    pub(super) agenda: Agenda<Event>,
    pub(super) parties: Vec<Party>,
    pub(super) agents: Agents,
    pub(super) ledger: Ledger,
    weather: Weather,
    shared: Arc<Shared>,
    /// Each with its hand-over queue.
    workers: Vec<(Engine, Pipe)>,
    trace: bool,
}

impl World {
    pub(super) fn new(seed: u64, trace: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (workers, ecscfs) = (rng.u8(2..=8), rng.usize(2..=3));
        let roles = std::iter::once(Role::Scscf)
            .chain(std::iter::repeat_n(Role::Ecscf, ecscfs))
            .chain((0..HANDSETS).map(|n| [Role::Stranger, Role::Handset][n.min(6) / 6]));
        let parties: Vec<_> = (roles.enumerate())
            .map(|(index, role)| Party::new(index, role, workers, &mut rng))
            .collect();
        let pool: String = (parties[1..=ecscfs].iter())
            .map(|ecscf| {
                format!(
                    "{{ uri = '{}', priority = {} }},",
                    ecscf.uri(),
                    rng.u8(1..=2)
                )
            })
            .collect();
        let config = format!(
            "node = {{ domain = 'ims.example', workers = {workers} }}
             access.listen = ['udp:127.0.0.10:5060', 'tcp:127.0.0.10:5060']
             core.listen = ['udp:127.0.0.11:5060', 'tcp:127.0.0.11:5060']
             core.registrars = '{}'
             emergency = {{ ecscf = [{pool}], probe_interval = '{}' }}
             limits.dialog_lifetime = '30m'",
            parties[SCSCF].uri(),
            ["off", "2s"][rng.usize(..2)],
        );
        let weather = Weather::new(&mut rng);
        if trace {
            println!("{config}\n{weather:?}\n{parties:#?}");
        }
        let config = Config::parse(&config, "simulation").unwrap();
        let shared = Shared::new(config, std::array::from_fn(|_| rng.u8(..)));
        let engine = |worker| Engine::new(shared.clone(), WorkerId(worker), Time::default());
        Self {
            workers: (0..workers).map(|n| (engine(n), Pipe::default())).collect(),
            agenda: Agenda::new(),
            agents: Agents::default(),
            ledger: Ledger::default(),
            rng,
            parties,
            weather,
            shared,
            trace,
        }
    }

    pub(super) fn run(mut self, tally: &mut Tally) {
        self.plan();
        self.run_until(QUIET, tally);
        let dialogs = self.shared.table_sizes().dialogs;
        self.ledger.audit(&self.parties, dialogs, tally);
        self.run_until(END, tally);
        let tables = self.shared.table_sizes();
        assert_eq!(tables, TableSizes::default(), "the tables do not drain");
    }

    fn run_until(&mut self, end: Ms, tally: &mut Tally) {
        while self.agenda.now < end {
            let timers = self.workers.iter().map(|(engine, _)| engine.poll_timeout());
            let timer = (timers.enumerate())
                .filter_map(|(worker, due)| Some((due? - Time::default(), worker)))
                .min()
                .map(|(due, worker)| (due.as_nanos().div_ceil(1_000_000) as Ms, worker))
                .filter(|&(due, _)| due < end);
            let event = self.agenda.next_until(timer.map_or(end, |(due, _)| due));
            let now = Time::after_origin(Duration::from_millis(self.agenda.now));
            let mut out = Outbox::default();
            match (event, timer) {
                (Some(Event::ToProxy(from, text)), _) => {
                    self.log("proxy hears", from, &text);
                    self.ledger.note_arrival(self.agenda.now, from, &text);
                    let flow = self.flow_of(from);
                    (self.engine(flow.worker)).handle_message(now, flow, text.as_bytes(), &mut out);
                }
                (Some(Event::Undelivered(flow, text)), _) => {
                    (self.engine(flow.worker)).handle_undelivered(
                        now,
                        flow,
                        text.as_bytes(),
                        &mut out,
                    );
                }
                (Some(Event::Handover(handover)), _) => {
                    tally.handovers += 1;
                    (self.engine(handover.to)).handle_handover(now, &handover, &mut out);
                }
                (Some(Event::ToParty(to, text)), _) => self.receive(to, &text),
                (Some(Event::Act(action)), _) => self.act(action),
                (None, Some((_, worker))) => self.workers[worker].0.handle_timeout(now, &mut out),
                (None, None) => {}
            }
            self.flush(out, tally);
        }
    }

    fn engine(&mut self, worker: WorkerId) -> &mut Engine {
        &mut self.workers[usize::from(worker.0)].0
    }

    /// A datagram of the core lands on any worker; all else on the same one each time.
    fn flow_of(&mut self, from: usize) -> Flow {
        let party = &self.parties[from];
        let worker = match party.is_core() && !party.tcp {
            true => self.rng.usize(..self.workers.len()) as u8,
            false => party.worker,
        };
        Flow::new(
            ListenerId(2 * u8::from(party.is_core()) + u8::from(party.tcp)),
            party.address,
            WorkerId(worker),
        )
    }

    fn flush(&mut self, out: Outbox, tally: &mut Tally) {
        let now = self.agenda.now;
        for handover in out.handovers {
            let queue = &mut self.workers[usize::from(handover.to.0)].1;
            let delay = queue.delay(now, self.rng.u64(..3));
            self.agenda.add(delay, Event::Handover(handover));
        }
        for transmit in out.transmits {
            let text = str::from_utf8(&out.bytes[transmit.range]).unwrap();
            let is_receiver = |party: &Party| party.address == transmit.flow.remote;
            let to = self.parties.iter().position(is_receiver).expect(text);
            self.log("proxy tells", to, text);
            self.ledger.note_departure(&self.parties, to, text, tally);
            if self.parties[to].tcp && self.parties[to].health(now) == Health::Dead {
                self.agenda
                    .add(1, Event::Undelivered(transmit.flow, text.into()));
            } else if !self.carry(to, 0, || Event::ToParty(to, text.into())) {
                self.ledger.note_loss(to, text);
            }
        }
    }

    /// Sends a party's message toward the proxy.
    pub(super) fn send(&mut self, from: usize, text: &str) {
        if self.parties[from].health(self.agenda.now) != Health::Dead {
            self.carry(from, 1, || Event::ToProxy(from, text.into()));
        }
    }

    /// Returns whether the message will arrive.
    fn carry(&mut self, party: usize, direction: usize, arrival: impl Fn() -> Event) -> bool {
        let Party { tcp, pipes, .. } = &mut self.parties[party];
        let copies = if *tcp {
            1
        } else {
            self.weather.copies(&mut self.rng)
        };
        for _ in 0..copies {
            let mut delay = self.weather.delay(&mut self.rng);
            if *tcp {
                delay = pipes[direction].delay(self.agenda.now, delay);
            }
            self.agenda.add(delay, arrival());
        }
        copies > 0
    }

    fn log(&self, what: &str, party: usize, text: &str) {
        if self.trace {
            println!("{} ms: {what} party {party}: {text:?}", self.agenda.now);
        }
    }
}
