//! The IPsec benchmark: what ESP costs Mayday, and whether emergency calls survive a flood of it.

mod cost;
mod flood;

use std::time::Duration;

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use mayday_esp::Suite;

use crate::load::open::Rate;
use crate::report::{Files, Report};
use crate::rig::bench::Bench;
use crate::rig::proxies::{Programs, Proxy};
use crate::rig::rounds::Turns;
use crate::rig::site::Placement;
use crate::{USUAL_SUITE, seconds, suite};

/// What 127.64.0.0/10 has room for.
const MAX_HANDSETS: i64 = 4_000_000;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The parts to run
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "cost,scale,emergency-sa,normal-sa")]
    parts: Vec<Stage>,
    /// The algorithms that the handsets offer
    #[arg(long, value_name = "ALG+EALG", default_value = USUAL_SUITE, value_parser = suite)]
    suite: Suite,
    /// Handsets that make normal calls, in every part but scale
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    handsets: u32,

    /// Handsets of the smaller proxy in scale
    #[arg(
        long,
        value_name = "N",
        default_value_t = 100_000,
        help_heading = "Cost and scale"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_HANDSETS))]
    few: u32,
    /// Handsets of the larger one, whose memory is measured
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1_000_000,
        help_heading = "Cost and scale"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_HANDSETS))]
    many: u32,
    #[command(flatten, next_help_heading = "Cost and scale")]
    turns: Turns,

    /// The proxy's shares of its CPU; each flood is run with each
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "100,25",
        help_heading = "Floods"
    )]
    #[arg(value_parser = value_parser!(u32).range(10..=100))]
    cpu_shares: Vec<u32>,
    /// Emergency calls a second
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1000,
        help_heading = "Floods"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=20_000))]
    emergency_rate: u32,
    /// Normal calls a second in emergency-sa, or `max`
    #[arg(long, value_name = "N", default_value = "max", help_heading = "Floods")]
    flood_rate: Rate,
    /// The length of each flood in emergency-sa
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds, help_heading = "Floods")]
    flood_duration: Duration,
    /// Normal calls a second in normal-sa, rising until an emergency call is lost
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        help_heading = "Floods"
    )]
    #[arg(default_value = "5000,10000,20000,30000,45000,65000,90000,max")]
    rates: Vec<Rate>,
    /// The length of the flood at each of those
    #[arg(long, value_name = "SECONDS", default_value = "4", value_parser = seconds, help_heading = "Floods")]
    rate_duration: Duration,

    #[command(flatten, next_help_heading = "Placement")]
    placement: Placement,
    #[command(flatten, next_help_heading = "Reports")]
    files: Files,
    #[command(flatten)]
    programs: Programs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Stage {
    /// CPU a protected call against a clear one
    Cost,
    /// CPU a call with many protected handsets against few, and memory a handset
    Scale,
    /// Emergency calls on the SAs of emergency registrations, under a flood of normal calls
    EmergencySa,
    /// Emergency calls inside normal SAs, under rising floods
    NormalSa,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.files.check()?;
    options.programs.locate(Proxy::Mayday)?;
    let site = options.placement.settle()?;
    if options.parts.contains(&Stage::EmergencySa) || options.parts.contains(&Stage::NormalSa) {
        options
            .cpu_shares
            .iter()
            .try_for_each(|&share| site.try_cap(share))?;
    }
    let bench = &Bench {
        programs: &options.programs,
        block: site.block(),
        cpu: site.proxy_cpu,
        handsets: options.handsets,
        warm_up: Duration::ZERO,
        duration: options.rate_duration,
    };

    let title = site.title(&format!("IPsec with {}", options.suite));
    let report = Report::gather(title, &options.parts, |stage, checks| match stage {
        Stage::Cost => cost::against_clear(options, bench, checks),
        Stage::Scale => cost::at_scale(options, bench, checks),
        Stage::EmergencySa => flood::on_emergency_sas(options, bench, checks),
        Stage::NormalSa => flood::inside_normal_sas(options, bench, checks),
    });
    report.deliver(&options.files)
}
