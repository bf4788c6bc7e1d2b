//! Mayday's performance targets, each measured and checked.

mod cost;
mod kamailio;
mod memory;
mod parsing;
mod scale;
mod soak;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{ValueEnum, value_parser};

use crate::load::{Kind, MAX_HANDSETS};
use crate::report::{Check, Files, Part, Report};
use crate::rig::block::{Block, Claim};
use crate::rig::contender::Entry;
use crate::rig::proxies::{Programs, Proxy, Variant};
use crate::rig::rounds::Turns;
use crate::rig::site::{Placement, Site};
use crate::seconds;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The parts to run
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(
        default_value = "normal,emergency,xdp-normal,xdp-emergency,tcp,registration,refresh,\
            parsing,memory,scale,connections,workers,soak"
    )]
    parts: Vec<Row>,
    /// The proxies to run, where Mayday is compared with others
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "mayday,kamailio,relay"
    )]
    proxies: Vec<Proxy>,
    /// Handsets that make calls
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(Block::MAX_HANDSETS)))]
    handsets: u32,
    /// Handsets of the larger proxy in scale. The smaller has a tenth, and so has memory
    #[arg(long, value_name = "N", default_value_t = MAX_HANDSETS)]
    #[arg(value_parser = value_parser!(u32).range(1000..=i64::from(MAX_HANDSETS)))]
    many: u32,
    /// Idle TCP connections, if the limit on open files allows as many
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    connections: u32,
    /// The length of soak
    #[arg(long, value_name = "SECONDS", default_value = "1800", value_parser = seconds)]
    soak: Duration,
    /// Its normal calls a second; the rest of its traffic is in proportion
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(10..=50_000))]
    soak_rate: u32,
    /// How Mayday alternates with other proxies [default: fresh in normal and emergency, else turns]
    #[arg(long, help_heading = "Rounds")]
    method: Option<Method>,
    #[command(flatten, next_help_heading = "Rounds")]
    turns: Turns,
    #[command(flatten, next_help_heading = "Placement")]
    placement: Placement,
    #[command(flatten, next_help_heading = "Reports")]
    files: Files,
    #[command(flatten)]
    programs: Programs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// CPU a normal call, against Kamailio and the relay
    Normal,
    /// CPU an emergency call, likewise
    Emergency,
    /// CPU a normal call on AF_XDP, over veth
    XdpNormal,
    /// CPU an emergency call, likewise
    XdpEmergency,
    /// CPU a call over TCP
    Tcp,
    /// CPU a handset's first registration
    Registration,
    /// CPU a refresh of a registration
    Refresh,
    /// The parser against others
    Parsing,
    /// Memory a registered handset
    Memory,
    /// CPU a call with many handsets, and pauses as they come and go
    Scale,
    /// Memory an idle TCP connection
    Connections,
    /// CPU a call with a second worker
    Workers,
    /// Memory and emergency calls under a long mixed load with failures
    Soak,
    /// Kamailio with other settings
    KamailioUdp,
    /// The same over TCP
    KamailioTcp,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Method {
    /// Each round starts each proxy afresh, and alone
    Fresh,
    /// The proxies run side by side, and share one warm-up
    Turns,
}

struct Rig<'a> {
    options: &'a Options,
    site: Site,
    /// For the second and third proxy of a comparison.
    others: [Claim; 2],
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.files.check()?;
    let rig = Rig {
        options,
        site: options.placement.settle()?,
        others: [Block::claim(None)?, Block::claim(None)?],
    };
    let title = rig.site.title("Performance targets");
    let report = Report::gather(title, &options.parts, |&row, checks| {
        let start = Instant::now();
        let mut part = rig.measure(row, checks)?;
        part.method += &format!(" It took {} s.", start.elapsed().as_secs());
        Ok(part)
    });
    report.deliver(&options.files)
}

impl Rig<'_> {
    fn measure(&self, row: Row, checks: &mut Vec<Check>) -> Result<Part> {
        match row {
            Row::Normal => self.calls(Kind::NormalCall, checks),
            Row::Emergency => self.calls(Kind::EmergencyCall, checks),
            Row::XdpNormal => self.xdp(Kind::NormalCall, checks),
            Row::XdpEmergency => self.xdp(Kind::EmergencyCall, checks),
            Row::Tcp => self.tcp(checks),
            Row::Registration => self.registrations(true, checks),
            Row::Refresh => self.registrations(false, checks),
            Row::Parsing => parsing::measure(checks),
            Row::Memory => self.memory(checks),
            Row::Scale => self.scale(checks),
            Row::Connections => self.connections(checks),
            Row::Workers => self.workers(checks),
            Row::Soak => self.soak(checks),
            Row::KamailioUdp => self.kamailio_settings(false, checks),
            Row::KamailioTcp => self.kamailio_settings(true, checks),
        }
    }

    /// `place` is 0, 1 or 2, and differs among proxies that run side by side.
    fn entry(&self, place: usize, proxy: Proxy, variant: Variant) -> Entry<'_> {
        let [second, third] = &self.others;
        Entry {
            name: proxy.to_string(),
            programs: &self.options.programs,
            proxy,
            setup: variant.into(),
            handsets: self.options.handsets,
            block: [self.site.block(), second.block, third.block][place],
            cpus: vec![self.site.proxy_cpu],
        }
    }

    fn few(&self) -> u32 {
        self.options.many / 10
    }
}
