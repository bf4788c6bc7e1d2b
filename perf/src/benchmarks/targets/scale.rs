//! Many handsets in one process: the CPU of a call, and the pauses as they come and go.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::Rig;
use super::cost::judge;
use super::memory::growth;
use crate::load::{Generator, Kind, Silence};
use crate::report::{Chart, Check, Figure, Part, Series, number};
use crate::rig::contender::{Contender, Entry};
use crate::rig::cpu;
use crate::rig::proxies::{Proxy, Variant};
use crate::rig::rounds::Rounds;

const MAX_TO_FEW: f64 = 1.3;
const MAX_PAUSE_MS: f64 = 5.0;
/// The handsets that stay, and probe with REGISTER.
const PROBERS: u32 = 100;
/// From the end of one probe to the start of the next.
const PROBE_GAP: Duration = Duration::from_micros(200);
/// How far the proxy's CPU clock may lag.
const TICK: Duration = Duration::from_micros(250);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_CONTROL: Duration = Duration::from_secs(30);
const LONGEST_EXPIRY: Duration = Duration::from_mins(10);

impl Rig<'_> {
    pub(super) fn scale(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let (turns, handsets) = (&self.options.turns, self.options.many);
        let names =
            [handsets, self.few()].map(|count| format!("{} handsets", number(count.into())));
        let entry = |place: usize, handsets| Entry {
            name: names[place].clone(),
            handsets,
            ..self.entry(place, Proxy::Mayday, Variant::Roomy { reg_event: true })
        };
        let mut many = Contender::launch(turns, entry(0, handsets))?;
        let (storm, growing) = self.watch("growth", &mut many, Contender::register)?;
        let peak = growth(
            many.server.peak_rss_bytes()?,
            many.empty_rss_bytes,
            handsets,
        );

        let mut pair = [many, Contender::start(turns, entry(1, self.few()))?];
        let rounds = Rounds::in_turns(turns, Kind::NormalCall, &mut pair)?;
        let mut part = rounds.part("scale");
        checks.extend(judge(
            &rounds,
            &mut part,
            [&names[0], &names[1]],
            MAX_TO_FEW,
        ));
        let [mut many, few] = pair;
        drop(few);

        // Each refreshes once more, and is granted the time that is left until one moment.
        let moment = Instant::now() + storm + Duration::from_secs(1);
        many.generator.expire_at(Some(moment));
        many.register()?;
        let (expiry, expiring) = self.watch("expiry", &mut many, |many| see_off(many, moment))?;
        drop(many);

        let relay = Entry {
            handsets: PROBERS,
            ..self.entry(0, Proxy::Relay, Variant::AsGiven)
        };
        let length = storm.min(LONGEST_CONTROL);
        let ((), control) = self.watch(
            "idle relay",
            &mut Contender::start(turns, relay)?,
            |relay| relay.with(|generator, _| probe(generator, length)),
        )?;

        part.figures.extend([
            Figure::new("Seconds to register", storm.as_secs_f64()),
            Figure::new("Resident bytes a handset at the peak of that", peak.round()),
            Figure::new("Seconds to expire", expiry.as_secs_f64()),
        ]);
        let watches = [growing, expiring, control];
        for (index, watch) in watches.iter().enumerate() {
            let [silence, pause] = watch.longest();
            checks.extend((index < 2).then(|| pause.at_most(MAX_PAUSE_MS)));
            part.figures.extend([silence, pause]);
        }
        part.charts.push(Chart {
            title: "Longest pause, ms".into(),
            across: "Seconds",
            series: watches.iter().map(Watch::series).collect(),
        });
        part.method += " A silence is a time for which the proxy owed a message and sent none. A \
            pause is the part of one that it spent on its CPU; the rest is the machine's, or a wait.";
        Ok(part)
    }

    /// Notes the proxy's silences during `work`.
    fn watch<T>(
        &self,
        name: &'static str,
        contender: &mut Contender,
        work: impl FnOnce(&mut Contender) -> Result<T>,
    ) -> Result<(T, Watch)> {
        let (done, proxy_cpu) = (AtomicBool::new(false), self.site.proxy_cpu);
        contender.generator.watch(contender.server.id());
        let outcome = thread::scope(|scope| {
            // Seen from outside, a process's CPU clock moves only when the scheduler runs on its CPU.
            scope.spawn(|| {
                if cpu::pin(&[proxy_cpu]).is_ok() {
                    cpu::run_first();
                }
                while !done.load(Relaxed) {
                    thread::sleep(TICK);
                }
            });
            let outcome = work(contender);
            done.store(true, Relaxed);
            outcome
        })?;
        let watch = Watch {
            name,
            seconds: contender.generator.silences(),
        };
        for Figure { name, value, .. } in watch.longest() {
            eprintln!("{name}: {value:.2}");
        }
        Ok((outcome, watch))
    }
}

/// Probes until all other handsets have gone, and says how long after `moment` that was.
fn see_off(many: &mut Contender, moment: Instant) -> Result<Duration> {
    many.generator.expire_at(None);
    many.generator.confine(PROBERS);
    many.with(|generator, server| {
        let left = || server.table_size("registrations");
        while left().is_none_or(|left| left > PROBERS.into()) {
            ensure!(
                moment.elapsed() < LONGEST_EXPIRY,
                "registrations did not expire"
            );
            server.request_table_sizes()?;
            probe(generator, POLL_INTERVAL)?;
        }
        let expiry = moment.elapsed();
        // Memory may be freed later than it is unlinked.
        probe(generator, expiry.min(LONGEST_CONTROL))?;
        Ok(expiry)
    })
}

fn probe(generator: &mut Generator, length: Duration) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < length {
        generator.call_once(Kind::Registration)?;
        thread::sleep(PROBE_GAP);
    }
    Ok(())
}

/// The longest silence of each second of one phase.
struct Watch {
    name: &'static str,
    seconds: Vec<Silence>,
}

impl Watch {
    /// The silence, and the pause.
    fn longest(&self) -> [Figure; 2] {
        let longest = self
            .seconds
            .iter()
            .copied()
            .fold(Silence::default(), Silence::max);
        [("silence", longest.length), ("pause", longest.working)].map(|(what, time)| {
            Figure::new(
                format!("{}: longest {what}, ms", self.name),
                1e3 * time.as_secs_f64(),
            )
        })
    }

    fn series(&self) -> Series {
        let point = |(silence, second): (&Silence, u32)| {
            (second.into(), 1e3 * silence.working.as_secs_f64())
        };
        Series {
            name: self.name.into(),
            points: self.seconds.iter().zip(0..).map(point).collect(),
        }
    }
}
