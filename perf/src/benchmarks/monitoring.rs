//! What metrics and emergency records cost: a Mayday that is watched, against one that is not.

use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

use anyhow::{Context, Result};
use clap::{ValueEnum, value_parser};

use crate::load::Kind;
use crate::report::{Check, Figure, Files, Part, Report};
use crate::rig::block::Block;
use crate::rig::contender::{Contender, Entry};
use crate::rig::proxies::{Programs, Proxy, Variant, admin};
use crate::rig::rounds::{self, Turns};
use crate::rig::site::{Placement, Site};

const MAX_RATIO: f64 = 1.03;
/// A proxy works half of the time, so this is a scrape for each second of its work.
const SCRAPE_INTERVAL: Duration = Duration::from_secs(2);
/// Time for the last batch of records to reach the file.
const FLUSH: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The calls to measure
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "normal,emergency"
    )]
    calls: Vec<Calls>,
    /// Registered handsets
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(Block::MAX_HANDSETS)))]
    handsets: u32,
    /// Another build of Mayday as the proxy that is not watched
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Turns")]
    turns: Turns,
    #[command(flatten, next_help_heading = "Placement")]
    placement: Placement,
    #[command(flatten, next_help_heading = "Reports")]
    files: Files,
    #[command(flatten)]
    programs: Programs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Calls {
    Normal,
    Emergency,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.files.check()?;
    options.programs.locate(Proxy::Mayday)?;
    let site = options.placement.settle()?;
    let title = site.title("Metrics and records");
    let report = Report::gather(title, &options.calls, |&calls, checks| {
        measure(options, calls, &site, checks)
    });
    report.deliver(&options.files)
}

fn measure(options: &Options, calls: Calls, site: &Site, checks: &mut Vec<Check>) -> Result<Part> {
    let (name, kind) = match calls {
        Calls::Normal => ("normal calls", Kind::NormalCall),
        Calls::Emergency => ("emergency calls", Kind::EmergencyCall),
    };
    let unwatched = Block::claim(None)?;
    let start = |name: &str, programs: &Programs, variant: Variant, block| {
        let entry = Entry {
            name: name.into(),
            programs,
            proxy: Proxy::Mayday,
            setup: variant.into(),
            handsets: options.handsets,
            block,
            cpus: vec![site.proxy_cpu],
        };
        Contender::start(&options.turns, entry)
    };
    let baseline = options.programs.with_mayday(options.baseline.clone());
    let mut pair = [
        start("Not watched", &baseline, Variant::AsGiven, unwatched.block)?,
        start(
            "Watched",
            &options.programs,
            Variant::Monitored,
            site.block(),
        )?,
    ];

    let (comparison, scrapes) = thread::scope(|scope| {
        let (running, ended) = mpsc::channel();
        let scraper = scope.spawn(move || scrape(site.block().admin(), &ended));
        let comparison = rounds::compare(name, &options.turns, kind, &mut pair);
        drop(running);
        let scrapes = scraper.join();
        (
            comparison,
            scrapes.unwrap_or_else(|cause| panic::resume_unwind(cause)),
        )
    });
    let ((mut part, ratio), scrapes) = (comparison?, scrapes.context("GET /metrics")?);
    let records = pair[1].with(|generator, server| {
        generator.idle(FLUSH)?;
        server.records()
    })?;
    part.figures.extend([
        Figure::new("Scrapes", scrapes.into()),
        Figure::new("Records written", records as f64),
    ]);
    checks.push(Check::at_most(
        "CPU a call when watched, over that when not",
        Some(ratio),
        MAX_RATIO,
    ));
    Ok(part)
}

/// Fetches the metrics until the other end of `ended` is dropped, and says how often.
fn scrape(address: SocketAddrV4, ended: &Receiver<()>) -> Result<u32> {
    let mut scrapes = 0;
    loop {
        admin::metrics(address)?;
        scrapes += 1;
        if ended.recv_timeout(SCRAPE_INTERVAL) != Err(RecvTimeoutError::Timeout) {
            return Ok(scrapes);
        }
    }
}
