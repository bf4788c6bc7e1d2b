//! The CPU that several proxies take for the same work, in alternating rounds.
//!
//! A shared machine changes its speed from one minute to the next. Proxies that run side by side
//! and take short turns meet the same speeds, and one warm-up serves all rounds.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::value_parser;

use crate::load::Kind;
use crate::report::{Chart, Figure, Part, Series};
use crate::rig::contender::Contender;
use crate::rig::cpu::{self, MachineTime};
use crate::seconds;

/// How much longer than a proxy's state lingers it is warmed up by default.
const SETTLING: Duration = Duration::from_secs(5);
const ROUNDS: u16 = 15;
const TURN: Duration = Duration::from_secs(1);
const FRESH_ROUNDS: u16 = 5;
const FRESH_TURN: Duration = Duration::from_secs(5);
/// How often the health probes of those who wait for their turn are answered.
const SLICE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(crate) struct Turns {
    /// Rounds that are measured; in each, every proxy has a turn [default: 15; 5 of fresh proxies]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// The length of a turn [default: 1; 5 for a fresh proxy]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    turn: Option<Duration>,
    /// Unmeasured load first [default: 5 more than finished transactions linger]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub(crate) warm_up: Option<Duration>,
    /// Calls in flight for each worker: a new one starts when one ends
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u64).range(1..=10_000))]
    pub(crate) in_flight: u64,
}

impl Turns {
    /// A moment for a proxy to come to rest.
    pub(crate) fn pause(&self) -> Duration {
        self.turn.unwrap_or(TURN).min(TURN)
    }

    fn warm_up(&self, linger: Duration) -> Duration {
        self.warm_up.unwrap_or(linger + SETTLING)
    }
}

/// What one proxy did in one round. Times are in seconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Turn {
    calls: f64,
    elapsed: f64,
    /// Over the whole round: what a proxy clears away in another's turn counts too.
    pub(crate) cpu: f64,
    /// In this turn alone.
    pub(crate) machine: MachineTime,
}

/// Some time that a turn took, in seconds.
pub(crate) type Cost = fn(&Turn) -> f64;
pub(crate) const PROCESS: Cost = |turn| turn.cpu;

/// How the rounds make one figure.
#[derive(Clone, Copy)]
pub(crate) enum Average {
    Median,
    /// As if they were one round, so that a cost that comes seldom counts.
    Overall,
}

pub(crate) struct Rounds {
    pub(crate) names: Vec<String>,
    /// For each round, a turn for each name.
    turns: Vec<Vec<Turn>>,
    kind: Kind,
    pub(crate) average: Average,
    pub(crate) method: String,
}

impl Rounds {
    pub(crate) fn in_turns(options: &Turns, kind: Kind, all: &mut [Contender]) -> Result<Self> {
        let (rounds, turn) = (
            options.rounds.unwrap_or(ROUNDS),
            options.turn.unwrap_or(TURN),
        );
        let linger = all
            .iter()
            .map(|it| it.linger(kind))
            .max()
            .unwrap_or_default();
        let (start, warm_up) = (Instant::now(), options.warm_up(linger));
        // Turns keep to the clock, so that transactions expire in a turn of their own proxy.
        let mut end = start;
        let mut round = || -> Result<Vec<Turn>> {
            let clocks = all.iter().map(|it| it.server.cpu_clock());
            let clocks = clocks.collect::<Result<Vec<_>>>()?;
            let before = clocks
                .iter()
                .map(|clock| clock())
                .collect::<Result<Vec<_>>>()?;
            let mut turns = Vec::new();
            for index in 0..all.len() {
                end = (end + turn).max(Instant::now() + turn / 2);
                turns.push(take_turn(all, index, kind, end)?);
                all[index].with(|generator, _| generator.finish())?;
            }
            for ((turn, clock), before) in turns.iter_mut().zip(clocks).zip(before) {
                turn.cpu = (clock()? - before).as_secs_f64();
            }
            Ok(turns)
        };
        while start.elapsed() < warm_up {
            round()?;
        }
        let turns = (1..=rounds).map(|number| round().inspect(|turns| show(number, turns)));
        let turns = turns.collect::<Result<_>>()?;
        let method = format!("The proxies take turns of {turn:?}, for {rounds} rounds.");
        let names = all.iter().map(|it| it.name.clone()).collect();
        Ok(Self::new(names, turns, kind, method, warm_up >= linger))
    }

    /// In each round, each proxy is started, warmed up and measured with no other beside it.
    pub(crate) fn afresh(
        options: &Turns,
        kind: Kind,
        names: Vec<String>,
        start: impl Fn(usize) -> Result<Contender>,
    ) -> Result<Self> {
        let rounds = options.rounds.unwrap_or(FRESH_ROUNDS);
        let length = options.turn.unwrap_or(FRESH_TURN);
        let (mut all, mut steady) = (Vec::new(), true);
        let mut order: Vec<_> = (0..names.len()).collect();
        for number in 1..=rounds {
            let mut turns = vec![Turn::default(); names.len()];
            for &index in &order {
                let alone = &mut [start(index)?];
                let warm_up = options.warm_up(alone[0].linger(kind));
                steady &= warm_up >= alone[0].linger(kind);
                let clock = alone[0].server.cpu_clock()?;
                alone[0].with(|generator, _| generator.call(kind, warm_up))?;
                let before = clock()?;
                turns[index] = take_turn(alone, 0, kind, Instant::now() + length)?;
                turns[index].cpu = (clock()? - before).as_secs_f64();
                alone[0].with(|generator, _| generator.finish())?;
            }
            show(number, &turns);
            all.push(turns);
            // A drift in the machine's speed then favours nobody.
            order.rotate_left(1);
        }
        let method = format!(
            "In each of {rounds} rounds, each proxy is started afresh, warmed up, and measured for {length:?}."
        );
        Ok(Self::new(names, all, kind, method, steady))
    }

    fn new(
        names: Vec<String>,
        turns: Vec<Vec<Turn>>,
        kind: Kind,
        mut method: String,
        steady: bool,
    ) -> Self {
        if !steady {
            method +=
                " Not a steady state: the warm-up was shorter than finished transactions linger.";
        }
        Self {
            names,
            turns,
            kind,
            average: Average::Median,
            method,
        }
    }

    fn figure(&self, name: String, value: impl Fn(&[Vec<Turn>]) -> f64) -> Figure {
        let mut each: Vec<_> = self.turns.chunks(1).map(&value).collect();
        each.sort_by(f64::total_cmp);
        let (middle, last) = (each.len() / 2, each.len() - 1);
        let value = match self.average {
            Average::Median => each[middle].midpoint(each[last / 2]),
            Average::Overall => value(&self.turns),
        };
        Figure {
            name,
            value,
            range: Some([each[0], each[last]]),
        }
    }

    fn unit(&self) -> &'static str {
        match self.kind {
            Kind::Registration => "registration",
            _ => "call",
        }
    }

    /// In µs a call, for each proxy.
    pub(crate) fn costs(&self, what: &str, cost: Cost) -> Vec<Figure> {
        let figure = |(side, name)| {
            let name = format!("{name}: {what} a {}, µs", self.unit());
            self.figure(name, |rounds| micros(rounds, side, cost))
        };
        self.names.iter().enumerate().map(figure).collect()
    }

    /// The cost of a call through one proxy, over that through another in the same round.
    pub(crate) fn ratio(&self, what: &str, cost: Cost, one: usize, other: usize) -> Figure {
        let (unit, names) = (self.unit(), &self.names);
        let name = format!("{what} a {unit}, {} / {}", names[one], names[other]);
        self.figure(name, |rounds| {
            micros(rounds, one, cost) / micros(rounds, other, cost)
        })
    }

    pub(crate) fn part(&self, name: &str) -> Part {
        let rate = |rounds: &[Vec<Turn>], side| 1e6 / micros(rounds, side, |turn| turn.elapsed);
        let mut figures = self.costs("CPU", PROCESS);
        for (side, name) in self.names.iter().enumerate() {
            let rate = |rounds: &[Vec<Turn>]| rate(rounds, side);
            figures.extend([
                self.figure(
                    format!("{name}: {}s a second in its turn", self.unit()),
                    rate,
                ),
                self.figure(format!("{name}: busy in its turn, %"), |rounds| {
                    rate(rounds) * micros(rounds, side, PROCESS) / 1e4
                }),
            ]);
        }
        let series = |(side, name): (usize, &String)| Series {
            name: name.clone(),
            points: (self.turns.chunks(1).zip(1..))
                .map(|(round, number)| (f64::from(number), micros(round, side, PROCESS)))
                .collect(),
        };
        let chart = Chart {
            title: format!("CPU a {}, µs", self.unit()),
            across: "Round",
            series: self.names.iter().enumerate().map(series).collect(),
        };
        Part {
            charts: vec![chart],
            ..Part::new(name, self.method.clone(), figures)
        }
    }
}

/// Two proxies in turns, over all rounds: a part of a report, and the CPU a call of the second
/// over that of the first.
pub(crate) fn compare(
    name: &str,
    options: &Turns,
    kind: Kind,
    pair: &mut [Contender; 2],
) -> Result<(Part, f64)> {
    let mut rounds = Rounds::in_turns(options, kind, pair)?;
    rounds.average = Average::Overall;
    let (mut part, mut figure) = (rounds.part(name), rounds.ratio("CPU", PROCESS, 1, 0));
    let ratio = figure.value;
    figure.name = "Ratio of CPU a call".into();
    part.figures.push(figure);
    Ok((part, ratio))
}

/// Leaves the last calls in flight. They count for this turn, and those that it found do not.
fn take_turn(all: &mut [Contender], index: usize, kind: Kind, end: Instant) -> Result<Turn> {
    let (start, before) = (Instant::now(), all[index].generator.counts().started);
    let machine = cpu::machine_time()?;
    loop {
        let slice = end
            .saturating_duration_since(Instant::now())
            .clamp(SLICE / 100, SLICE);
        all[index].with(|generator, _| generator.call(kind, slice))?;
        for contender in &mut *all {
            contender.with(|generator, _| generator.poll())?;
        }
        let calls = all[index].generator.counts().started - before;
        // On a busy machine a short turn is stretched until it has had a call.
        if Instant::now() >= end && calls > 0 {
            return Ok(Turn {
                calls: calls as f64,
                elapsed: start.elapsed().as_secs_f64(),
                cpu: 0.0,
                machine: cpu::machine_time()?.since(machine),
            });
        }
    }
}

fn show(number: u16, turns: &[Turn]) {
    let cost = |turn: &Turn| format!("{:.1}", 1e6 * turn.cpu / turn.calls);
    let costs: Vec<_> = turns.iter().map(cost).collect();
    eprintln!("round {number}: {} µs each", costs.join(", "));
}

fn micros(rounds: &[Vec<Turn>], side: usize, cost: Cost) -> f64 {
    let sum = |value: Cost| rounds.iter().map(|turns| value(&turns[side])).sum::<f64>();
    1e6 * sum(cost) / sum(|turn| turn.calls)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_the_median_of_those_of_the_rounds() {
        let turn = |cpu| Turn {
            calls: 1e6,
            cpu,
            ..Turn::default()
        };
        let turns =
            [[90.0, 100.0], [20.0, 80.0], [30.0, 220.0]].map(|round| round.map(turn).into());
        let names = vec!["A".into(), "B".into()];
        let mut rounds = Rounds::new(names, turns.into(), Kind::NormalCall, String::new(), false);
        assert_eq!(rounds.ratio("CPU", PROCESS, 0, 1).value, 0.25);
        assert_eq!(rounds.costs("CPU", PROCESS)[0].range, Some([20.0, 90.0]));
        assert!(rounds.method.contains("Not a steady state"));
        rounds.average = Average::Overall;
        assert_eq!(rounds.ratio("CPU", PROCESS, 0, 1).value, 0.35);
    }
}
