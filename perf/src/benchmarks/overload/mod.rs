//! The overload benchmark: Mayday beside Kamailio, with and without its stateless shedding.

mod rig;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};

use self::rig::{Contender, Rig};
use crate::load::open::{Plan, Rate, Scenario, Transport};
use crate::report::{Check, Files, Part, Report, Run, View};
use crate::rig::bench::USUAL_EMERGENCY_RATE;
use crate::rig::block::Block;
use crate::rig::cap;
use crate::rig::proxies::{Programs, Proxy, Variant};
use crate::rig::site::Placement;
use crate::seconds;

const EMERGENCY_RATE: u32 = 1000;
const MAX_P99_MS: f64 = 5.0;
const MIN_GOODPUT_PERCENT: f64 = 80.0;
const TENFOLD: f64 = 10.0;
/// What is asked for, so that at least [`TENFOLD`] is offered.
const TENFOLD_ASKED: f64 = 10.5;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The parts to run
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "flat-out,tenfold,sweep,scenarios")]
    parts: Vec<Stage>,
    /// The proxies to run; the scenarios are for Mayday alone
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "mayday,kamailio,kamailio-shedding")]
    proxies: Vec<Contender>,
    /// Emergency calls in each run of flat-out and tenfold, at 1000 a second
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u32).range(10..=10_000_000))]
    emergency_calls: u32,
    /// The rates of the sweep, as multiples of each proxy's capacity
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = multiple)]
    #[arg(default_value = "0.5,0.8,1,1.3,2,4,10")]
    multiples: Vec<f64>,
    /// The scenarios to run
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(
        default_value = "steady,call-flood,registration-storm,reconnect-storm,junk-flood,false-emergency-flood,ecscf-failure"
    )]
    scenarios: Vec<Scenario>,
    /// The rate of every scenario [default: each one's own]
    #[arg(long, value_name = "N")]
    scenario_rate: Option<Rate>,
    /// The proxy's share of its CPU in tenfold and the sweep
    #[arg(long, value_name = "PERCENT", default_value_t = 25, value_parser = value_parser!(u32).range(10..=100))]
    cpu_share: u32,
    /// The share of its capacity beyond which Kamailio sheds
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = value_parser!(u32).range(1..=100))]
    shed_above: u32,
    /// Load before rates are measured
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    warm_up: Duration,
    /// The measurement of capacity, of each rate of the sweep, and of each scenario
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    duration: Duration,
    /// Registered handsets that make normal calls
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(Block::MAX_HANDSETS)))]
    handsets: u32,
    #[command(flatten)]
    placement: Placement,
    #[command(flatten, next_help_heading = "Reports")]
    files: Files,
    #[command(flatten)]
    programs: Programs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Stage {
    /// As many normal INVITEs as the generator can send
    FlatOut,
    /// Ten times the capacity of the fastest proxy
    Tenfold,
    /// From half of each proxy's capacity upward
    Sweep,
    /// Each of --scenarios, with 1 and 2 workers, on io_uring and epoll
    Scenarios,
}

fn multiple(text: &str) -> Result<f64> {
    let multiple = text.parse()?;
    ensure!((0.01..=1000.0).contains(&multiple), "expected 0.01 to 1000");
    Ok(multiple)
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.files.check()?;
    let site = options.placement.settle()?;
    let mut rig = Rig::new(options, site.block(), site.proxy_cpu)?;
    if options.parts.contains(&Stage::Tenfold) || options.parts.contains(&Stage::Sweep) {
        site.try_cap(options.cpu_share)?;
    }
    let title = site.title("Emergency calls under overload");
    let report = Report::gather(title, &options.parts, |stage, checks| match stage {
        Stage::FlatOut => flat_out(&mut rig, checks),
        Stage::Tenfold => tenfold(&mut rig, checks),
        Stage::Sweep => sweep(&mut rig, checks),
        Stage::Scenarios => scenarios(&rig, checks),
    });
    report.deliver(&options.files)
}

fn flat_out(rig: &mut Rig, checks: &mut Vec<Check>) -> Result<Part> {
    Ok(Part::of_runs(
        "flat out",
        "As many normal INVITEs as one CPU can send, against a proxy on a whole CPU.".into(),
        View::List,
        floods(rig, Rate::FlatOut, 100, checks)?,
    ))
}

fn tenfold(rig: &mut Rig, checks: &mut Vec<Check>) -> Result<Part> {
    let (options, mut fastest) = (rig.options, 0.0_f64);
    for &contender in &options.proxies {
        fastest = fastest.max(rig.capacity(contender, options.cpu_share)?);
    }
    let rate = Rate::PerSecond((TENFOLD_ASKED * fastest).round());
    let runs = floods(rig, rate, options.cpu_share, checks)?;
    let multiples = runs.iter().filter_map(Run::multiple_of_capacity);
    checks.push(Check::at_least(
        "offered, as a multiple of capacity",
        multiples.reduce(f64::min),
        TENFOLD,
    ));
    Ok(Part::of_runs(
        "tenfold",
        format!(
            "Over ten times the capacity of the fastest proxy. {}",
            cap::describe(options.cpu_share)
        ),
        View::List,
        runs,
    ))
}

/// The same flood against each proxy, for as long as the emergency calls take.
fn floods(rig: &mut Rig, rate: Rate, share: u32, checks: &mut Vec<Check>) -> Result<Vec<Run>> {
    let options = rig.options;
    let length = Duration::from_secs(options.emergency_calls.into()) / EMERGENCY_RATE;
    let warm_up = options.warm_up.min(length / 2);
    let plan = Plan {
        emergency_rate: EMERGENCY_RATE,
        warm_up,
        duration: length - warm_up,
        ..rig.bench.plan(Scenario::CallFlood, rate)
    };
    let mut runs = Vec::new();
    for &contender in &options.proxies {
        let run = rig.flood(contender, share, &plan)?;
        if contender == Contender::Mayday {
            checks.push(none_lost_first_try([&run]));
            checks.push(Check::at_most(
                "Mayday's emergency p99, ms",
                run.emergency_p99_ms(),
                MAX_P99_MS,
            ));
        }
        runs.push(run);
    }
    Ok(runs)
}

fn sweep(rig: &mut Rig, checks: &mut Vec<Check>) -> Result<Part> {
    let (options, mut runs) = (rig.options, Vec::new());
    let mut method = cap::describe(options.cpu_share);
    for &contender in &options.proxies {
        let capacity = rig.capacity(contender, options.cpu_share)?;
        let mut own = Vec::new();
        for multiple in &options.multiples {
            let plan = rig.bench.plan(
                Scenario::Sweep,
                Rate::PerSecond((multiple * capacity).ceil()),
            );
            own.push(rig.flood(contender, options.cpu_share, &plan)?);
        }
        let goodput = |run: &Run| run.normal_calls.goodput_per_second;
        // A sweep that steps over the peak must not flatter the proxy.
        let spare = (capacity - f64::from(USUAL_EMERGENCY_RATE)).max(1.0);
        let peak = own.iter().map(goodput).fold(spare, f64::max);
        let twice = options
            .multiples
            .iter()
            .position(|&multiple| multiple == 2.0);
        if let Some(percent) = twice.map(|index| 100.0 * goodput(&own[index]) / peak) {
            method += &format!(
                " At twice its capacity of {capacity:.0}/s, {contender} keeps {percent:.0}% of its peak goodput of {peak:.0}/s."
            );
            if contender == Contender::Mayday {
                let name = "Mayday's goodput at twice capacity, % of peak";
                checks.push(Check::at_least(name, Some(percent), MIN_GOODPUT_PERCENT));
            }
        }
        if contender == Contender::Mayday {
            checks.push(none_lost_first_try(&own));
        }
        runs.append(&mut own);
    }
    Ok(Part::of_runs("sweep", method, View::Sweep, runs))
}

fn scenarios(rig: &Rig, checks: &mut Vec<Check>) -> Result<Part> {
    let mut runs = Vec::new();
    for &scenario in &rig.options.scenarios {
        let rate = rig.options.scenario_rate.unwrap_or(scenario.default_rate());
        let plan = Plan {
            emergency_transport: Transport::Both,
            challenge: true,
            ..rig.bench.plan(scenario, rate)
        };
        let mut lost = 0;
        for (workers, backend) in [(1, "io_uring"), (2, "io_uring"), (1, "epoll"), (2, "epoll")] {
            let name = format!("Mayday, {workers} × {backend}");
            let run = rig.bench.measure(
                name,
                Proxy::Mayday,
                Variant::Workers(workers, Some(backend)),
                100,
                &plan,
            )?;
            lost += run.emergency_lost();
            runs.push(run);
        }
        let check = Check::at_most(
            "emergency calls and registrations lost",
            Some(lost as f64),
            0.0,
        );
        checks.push(check.of(&scenario.to_string()));
    }
    Ok(Part::of_runs("scenarios", "Half of the emergency handsets use TCP, and every registration is challenged. All workers share one whole CPU.".into(), View::List, runs))
}

fn none_lost_first_try<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Check {
    let lost: u64 = runs.into_iter().map(Run::emergency_lost_first_try).sum();
    Check::at_most(
        "Mayday's emergency calls and registrations lost at the first try",
        Some(lost as f64),
        0.0,
    )
}
