//! Two proxies that run side by side on one CPU and take calls in turn.
//!
//! A shared machine changes its speed from one minute to the next. Short turns let both proxies
//! meet the same speeds, and one warm-up serves all rounds.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use crate::block::Block;
use crate::compare::SETTLING;
use crate::load::{Generator, Kind, Size, Target};
use crate::proxies::{Programs, Proxy, Server, Variant};
use crate::report::Figure;
use crate::{cpu, seconds};

#[derive(clap::Args)]
pub(crate) struct Turns {
    /// Rounds that are measured; in each, both proxies have a turn
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a turn
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    turn: Duration,
    /// Rounds go unmeasured for this long first [default: 37]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    warm_up: Option<Duration>,
    /// Calls in flight: a new one starts when one ends
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u64).range(1..=10_000))]
    in_flight: u64,
}

/// What sets one proxy of a pair apart, and where it runs.
pub(crate) struct Entry<'a> {
    pub(crate) name: String,
    pub(crate) programs: &'a Programs,
    pub(crate) variant: Variant,
    pub(crate) handsets: u32,
    pub(crate) block: Block,
    pub(crate) cpu: usize,
}

/// A Mayday with its registered handsets.
pub(crate) struct Contender {
    pub(crate) name: String,
    pub(crate) generator: Generator,
    pub(crate) server: Server,
    /// Before any handset registered.
    pub(crate) empty_rss_bytes: u64,
}

impl Contender {
    pub(crate) fn start(options: &Turns, entry: Entry) -> Result<Self> {
        let Entry {
            name,
            programs,
            variant,
            handsets,
            block,
            cpu,
        } = entry;
        let ipsec = match variant {
            Variant::Ipsec(suite) => Some(suite),
            Variant::Kept(ipsec) => ipsec,
            _ => None,
        };
        let target = Target {
            ipsec,
            ..Proxy::Mayday.target(block)
        };
        let size = Size {
            handsets,
            in_flight: options.in_flight,
        };
        // The core listens before the proxy starts, so that its first health probe is answered.
        let generator = Generator::new(block, target, size)?;
        let server = programs
            .start(Proxy::Mayday, variant, block, cpu)
            .with_context(|| name.clone())?;
        let mut contender = Self {
            name,
            generator,
            server,
            empty_rss_bytes: 0,
        };

        let start = Instant::now();
        contender.empty_rss_bytes = contender.with(|generator, server| {
            // It listens a moment before it has set everything up.
            generator.idle(options.turn)?;
            let empty = server.rss_bytes()?;
            generator.register()?;
            generator.scatter();
            Ok(empty)
        })?;
        eprintln!(
            "{} registered in {:.0?} (process {})",
            contender.name,
            start.elapsed(),
            contender.server.id()
        );
        Ok(contender)
    }

    /// Adds the proxy's name and log to a failure of `work`.
    pub(crate) fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Generator, &Server) -> Result<T>,
    ) -> Result<T> {
        work(&mut self.generator, &self.server)
            .map_err(|error| self.server.with_log(&error))
            .with_context(|| self.name.clone())
    }

    fn take_turn(&mut self, kind: Kind, length: Duration) -> Result<Turn> {
        self.with(|generator, _| {
            let (start, before) = (Instant::now(), generator.counts().completed);
            generator.call(kind, length)?;
            generator.finish()?;
            let calls = generator.counts().completed - before;
            ensure!(calls > 0, "no call was made; raise --turn");
            Ok(Turn {
                calls,
                elapsed: start.elapsed(),
                cpu: Duration::ZERO,
            })
        })
    }
}

#[derive(Clone, Copy)]
struct Turn {
    calls: u64,
    elapsed: Duration,
    /// Over the whole round: what a proxy clears away in the other's turn counts too.
    cpu: Duration,
}

pub(crate) struct Comparison {
    /// The CPU a call of the second proxy, over that of the first.
    pub(crate) ratio: f64,
    pub(crate) figures: Vec<Figure>,
    pub(crate) method: String,
}

pub(crate) fn compare(
    options: &Turns,
    kind: Kind,
    pair: &mut [Contender; 2],
) -> Result<Comparison> {
    let linger = Proxy::Mayday.linger();
    let (start, warm_up) = (Instant::now(), options.warm_up.unwrap_or(linger + SETTLING));
    while start.elapsed() < warm_up {
        round(options, kind, pair)?;
    }
    let mut rounds = Vec::new();
    for number in 1..=options.rounds {
        let turns = round(options, kind, pair)?;
        let [first, second] = [0, 1].map(|side| micros_a_call(&[turns], side));
        eprintln!("round {number}: {first:.1} and {second:.1} µs a call");
        rounds.push(turns);
    }

    let figure = |name: String, value: &dyn Fn(&[[Turn; 2]]) -> f64| {
        let each = || rounds.chunks(1).map(value);
        Figure {
            range: Some([each().fold(f64::MAX, f64::min), each().fold(0.0, f64::max)]),
            ..Figure::new(name, value(&rounds))
        }
    };
    let mut figures = Vec::new();
    for (side, Contender { name, .. }) in pair.iter().enumerate() {
        let elapsed = |rounds: &[[Turn; 2]]| sum(rounds, side, |turn| turn.elapsed.as_secs_f64());
        figures.extend([
            figure(format!("{name}: CPU a call, µs"), &|rounds| {
                micros_a_call(rounds, side)
            }),
            figure(format!("{name}: calls a second in its turn"), &|rounds| {
                sum(rounds, side, |turn| turn.calls as f64) / elapsed(rounds)
            }),
            figure(format!("{name}: busy in its turn, %"), &|rounds| {
                100.0 * sum(rounds, side, |turn| turn.cpu.as_secs_f64()) / elapsed(rounds)
            }),
        ]);
    }
    let ratio = |rounds: &[[Turn; 2]]| micros_a_call(rounds, 1) / micros_a_call(rounds, 0);
    figures.push(figure("Ratio of CPU a call".into(), &ratio));

    let mut method = format!(
        "Two proxies take calls in turns of {:?}, for {} rounds.",
        options.turn, options.rounds
    );
    if warm_up < linger {
        method += " Not a steady state: the warm-up was shorter than finished transactions linger.";
    }
    Ok(Comparison {
        ratio: ratio(&rounds),
        figures,
        method,
    })
}

fn round(options: &Turns, kind: Kind, [first, second]: &mut [Contender; 2]) -> Result<[Turn; 2]> {
    let used = |contender: &Contender| cpu::time_used(contender.server.id());
    let before = [used(first)?, used(second)?];
    let mut turns = [
        first.take_turn(kind, options.turn)?,
        second.take_turn(kind, options.turn)?,
    ];
    turns[0].cpu = used(first)? - before[0];
    turns[1].cpu = used(second)? - before[1];
    Ok(turns)
}

fn micros_a_call(rounds: &[[Turn; 2]], side: usize) -> f64 {
    1e6 * sum(rounds, side, |turn| turn.cpu.as_secs_f64())
        / sum(rounds, side, |turn| turn.calls as f64)
}

fn sum(rounds: &[[Turn; 2]], side: usize, value: fn(&Turn) -> f64) -> f64 {
    rounds.iter().map(|turns| value(&turns[side])).sum()
}
