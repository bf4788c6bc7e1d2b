//! The side-by-side measurement: the same calls through each proxy, in alternating rounds.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::block::Block;
use crate::load::{Generator, Kind, Size};
use crate::proxies::{Placement, Programs, Proxy, Server, Variant};
use crate::seconds;
use crate::summary::{self, Round};

/// How much longer than a proxy's state lingers it is warmed up by default.
pub(crate) const SETTLING: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The proxies to run
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "mayday,kamailio,relay"
    )]
    proxies: Vec<Proxy>,
    /// The kinds of call, each in rounds of its own
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "normal,emergency"
    )]
    calls: Vec<Calls>,
    /// Rounds for each proxy and kind of call; the median is reported
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Load before each measurement [default: 37, and 5 for the relay]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    warm_up: Option<Duration>,
    /// The length of each measurement
    #[arg(long, value_name = "SECONDS", default_value = "20", value_parser = seconds)]
    duration: Duration,
    #[command(flatten)]
    size: Size,
    #[command(flatten)]
    placement: Placement,
    #[command(flatten)]
    programs: Programs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Calls {
    Normal,
    Emergency,
}

impl Calls {
    fn kind(self) -> Kind {
        match self {
            Self::Normal => Kind::NormalCall,
            Self::Emergency => Kind::EmergencyCall,
        }
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    for &proxy in &options.proxies {
        options.programs.locate(proxy)?;
    }
    let (proxy_cpu, load_cpu) = options.placement.pin_load()?;
    let claim = Block::claim(options.placement.block)?;
    let Size {
        handsets,
        in_flight,
    } = options.size;
    eprintln!(
        "{handsets} handsets and {in_flight} calls in flight on 127.{}.0.0/16; \
         proxy on CPU {proxy_cpu}, load on CPU {load_cpu}",
        claim.block.0
    );

    let mut rounds = Vec::new();
    let mut order = options.proxies.clone();
    for number in 1..=options.rounds {
        for calls in &options.calls {
            for &proxy in &order {
                let name = format!("round {number}, {}s, {proxy}", calls.kind());
                eprint!("{name} ");
                let round = round(options, claim.block, proxy_cpu, proxy, calls.kind());
                let round = round.inspect_err(|_| eprintln!("failed")).context(name)?;
                eprintln!("{round}");
                rounds.push(round);
            }
        }
        // A drift in the machine's speed then favours nobody.
        order.rotate_left(1);
    }

    let mut report = summary::render(&rounds);
    if proxy_cpu == load_cpu {
        report += "The proxy shared its CPU with the load, so these figures are not comparable.\n";
    }
    Ok(io::stdout().write_all(report.as_bytes())?)
}

/// One proxy, freshly started, under one kind of call.
fn round(options: &Options, block: Block, cpu: usize, proxy: Proxy, kind: Kind) -> Result<Round> {
    // The core listens before the proxy starts, so that its first health probe is answered.
    let mut generator = Generator::new(block, proxy.target(block), options.size)?;
    let server = options
        .programs
        .start(proxy, Variant::AsGiven, block, cpu)?;
    eprint!("(process {}): ", server.id());
    measure(options, &mut generator, &server, proxy, kind).map_err(|error| server.with_log(&error))
}

fn measure(
    options: &Options,
    generator: &mut Generator,
    server: &Server,
    proxy: Proxy,
    kind: Kind,
) -> Result<Round> {
    generator.register()?;
    let registered = generator.counts();
    // A proxy that has answered has also started all its processes.
    let cpu_clock = server.cpu_clock()?;
    let warm_up = options.warm_up.unwrap_or(proxy.linger() + SETTLING);
    generator.call(kind, warm_up)?;

    let (start, cpu_before, before) = (Instant::now(), cpu_clock()?, generator.counts());
    generator.call(kind, options.duration)?;
    let (elapsed, cpu_after, after) = (start.elapsed(), cpu_clock()?, generator.counts());
    generator.finish()?;

    let calls = after.completed - before.completed;
    ensure!(
        calls > 0,
        "no call ended within the measurement; raise --duration"
    );
    let total = generator.counts();
    Ok(Round {
        proxy,
        kind,
        calls,
        elapsed,
        cpu: cpu_after - cpu_before,
        steady: warm_up >= proxy.linger(),
        placed: total.started - registered.started,
        completed: total.completed - registered.completed,
        repeats: total.repeats,
    })
}
