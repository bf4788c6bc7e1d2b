//! What a state file costs a call, how fast it is restored, and whether it stops growing.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use mayday_esp::Suite;

use crate::load::Kind;
use crate::report::{Check, Figure, Files, Part, Report, number};
use crate::rig::block::Block;
use crate::rig::contender::{Contender, Entry};
use crate::rig::proxies::{Programs, Proxy, Variant, admin};
use crate::rig::rounds::{self, Turns};
use crate::rig::site::Placement;
use crate::{USUAL_SUITE, suite};

const MAX_RESTORE_SECONDS: f64 = 10.0;
const MAX_RATIO: f64 = 1.15;
const MAX_GROWTH: f64 = 1.05;
/// Twice the time within which a change is durable.
const HOLD: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_mins(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const WRITTEN: &str = "mayday_state_written_total";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to measure
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "restore,short-calls,held-calls,growth")]
    parts: Vec<Subject>,
    /// Handsets that are restored
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = value_parser!(u32).range(1..=2_000_000))]
    many: u32,
    /// Give those SAs, with these algorithms [default: hmac-sha-1-96+aes-cbc]
    #[arg(long, value_name = "ALG+EALG", value_parser = suite)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = USUAL_SUITE)]
    ipsec: Option<Suite>,
    /// Handsets that call, or refresh
    #[arg(long, value_name = "N", default_value_t = 20_000)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(Block::MAX_HANDSETS)))]
    handsets: u32,
    /// How often each of them refreshes
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = value_parser!(u16).range(2..))]
    refreshes: u16,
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
enum Subject {
    Restore,
    /// Calls that end before they are written
    ShortCalls,
    /// Calls that are written, and then deleted
    HeldCalls,
    Growth,
}

struct Rig<'a> {
    options: &'a Options,
    /// That of the proxy with a state file.
    block: Block,
    cpu: usize,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    options.files.check()?;
    options.programs.locate(Proxy::Mayday)?;
    let site = options.placement.settle()?;
    let rig = Rig {
        options,
        block: site.block(),
        cpu: site.proxy_cpu,
    };
    let title = site.title("Kept state");
    let report = Report::gather(title, &options.parts, |subject, checks| match subject {
        Subject::Restore => rig.restore(checks),
        Subject::ShortCalls => rig.cost("short calls", Duration::ZERO, checks),
        Subject::HeldCalls => rig.cost("held calls", HOLD, checks),
        Subject::Growth => rig.growth(checks),
    });
    report.deliver(&options.files)
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

impl Rig<'_> {
    fn start(
        &self,
        name: &str,
        variant: Variant,
        handsets: u32,
        block: Block,
    ) -> Result<Contender> {
        let entry = Entry {
            name: name.into(),
            programs: &self.options.programs,
            proxy: Proxy::Mayday,
            setup: variant.into(),
            handsets,
            block,
            cpus: vec![self.cpu],
        };
        Contender::start(&self.options.turns, entry)
    }

    /// With every handset in its file.
    fn kept(&self, handsets: u32, ipsec: Option<Suite>) -> Result<Contender> {
        let mut kept = self.start("With state", Variant::Kept(ipsec), handsets, self.block)?;
        self.await_durable(&mut kept)?;
        Ok(kept)
    }

    fn metric(&self, name: &str) -> Result<f64> {
        admin::metric(self.block.admin(), name)
    }

    fn await_durable(&self, kept: &mut Contender) -> Result<()> {
        let start = Instant::now();
        kept.with(|generator, _| {
            while start.elapsed().as_secs_f64() <= self.metric("mayday_state_lag_seconds")? {
                ensure!(start.elapsed() < PATIENCE, "the file did not catch up");
                generator.idle(POLL_INTERVAL)?;
            }
            Ok(())
        })
    }

    fn restore(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let Options { many, ipsec, .. } = *self.options;
        let mut kept = self.kept(many, ipsec)?;
        let file = kept.server.state_file()?;
        let start = kept.server.kill_and_restart()?;
        let (first, slowest, seconds) = kept.with(|generator, server| {
            // Nothing shows when the sockets for ESP are open, and nothing is sent twice.
            while ipsec.is_some() && !server.has_logged("the state is held here") {
                ensure!(start.elapsed() < PATIENCE, "the state was not claimed");
                generator.idle(POLL_INTERVAL / 10)?;
            }
            let mut slowest = generator.call_once(Kind::EmergencyCall)?;
            let first = start.elapsed();
            while !server.has_logged("restored registrations=") {
                ensure!(start.elapsed() < PATIENCE, "the state was not restored");
                generator.idle(POLL_INTERVAL)?;
                slowest = slowest.max(generator.call_once(Kind::EmergencyCall)?);
            }
            let seconds = start.elapsed().as_secs_f64();
            let all = format!("restored registrations={many} ");
            ensure!(server.has_logged(&all), "some handsets were not restored");
            generator.call(Kind::NormalCall, HOLD)?;
            generator.finish()?;
            Ok((first, slowest, seconds))
        })?;
        let name = "Seconds until all were restored";
        checks.push(Check::at_most(name, Some(seconds), MAX_RESTORE_SECONDS));
        let sort = ipsec.map_or("clear", |_| "protected");
        let method = format!(
            "{} {sort} handsets, after kill -9, with the file in the kernel's cache. Times run from \
             the start of the new process. Meanwhile they call 112, and must be asserted.",
            number(many.into())
        );
        let millis = |time: Duration| 1e3 * time.as_secs_f64();
        let figures = vec![
            Figure::new(name, seconds),
            Figure::new("Until the first 112 call had ended, ms", millis(first)),
            Figure::new("The slowest 112 call meanwhile, ms", millis(slowest)),
            Figure::new(
                "MiB resident at the peak",
                mib(kept.server.peak_rss_bytes()?),
            ),
            Figure::new("MiB of the file's length", mib(file.len())),
            Figure::new("MiB on the disk", mib(512 * file.blocks())),
        ];
        Ok(Part::new("restore", method, figures))
    }

    fn cost(&self, name: &str, hold: Duration, checks: &mut Vec<Check>) -> Result<Part> {
        let (other, handsets) = (Block::claim(None)?, self.options.handsets);
        let mut pair = [
            self.start("Without state", Variant::AsGiven, handsets, other.block)?,
            self.kept(handsets, None)?,
        ];
        pair.iter_mut().for_each(|it| it.generator.hold_calls(hold));
        let (written, calls) = (self.metric(WRITTEN)?, pair[1].generator.counts().completed);
        let (mut part, ratio) =
            rounds::compare(name, &self.options.turns, Kind::NormalCall, &mut pair)?;
        self.await_durable(&mut pair[1])?;
        let calls = pair[1].generator.counts().completed - calls;
        let written = (self.metric(WRITTEN)? - written) / calls as f64;
        let figure = Figure::new("Records written or deleted a call", written);
        part.figures.push(figure);
        let check = "CPU a call with state, over that without";
        checks.push(Check::at_most(check, Some(ratio), MAX_RATIO));
        part.method += &format!(" Each is held for {hold:?}. All threads count.");
        Ok(part)
    }

    fn growth(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let (handsets, refreshes) = (self.options.handsets, self.options.refreshes);
        let mut kept = self.kept(handsets, None)?;
        let (written, at_first) = (self.metric(WRITTEN)?, kept.server.state_file()?);
        let mut files = Vec::new();
        for refresh in 1..=refreshes {
            kept.with(|generator, _| generator.register())?;
            self.await_durable(&mut kept)?;
            let file = kept.server.state_file()?;
            let (length, used) = (mib(file.len()), mib(512 * file.blocks()));
            eprintln!("refresh {refresh}: {length:.1} MiB long, {used:.1} MiB on the disk");
            files.push([length, used]);
        }
        let mut figures = vec![
            Figure::new("Records written", self.metric(WRITTEN)? - written),
            Figure::new("MiB on the disk before", mib(512 * at_first.blocks())),
        ];
        for (index, what) in ["of the file's length", "on the disk"].iter().enumerate() {
            let most = |half: &[[f64; 2]]| half.iter().map(|it| it[index]).fold(0.0, f64::max);
            let (early, late) = files.split_at(files.len() / 2);
            let (early, late) = (most(early), most(late));
            figures.extend([
                Figure::new(format!("Most MiB {what} in the first half"), early),
                Figure::new(format!("Most MiB {what} in the second half"), late),
            ]);
            let check = format!("MiB {what} in the second half, over the first");
            checks.push(Check::at_most(&check, Some(late / early), MAX_GROWTH));
        }
        let method = format!(
            "Each of {} handsets refreshes its registration {refreshes} times, flat out.",
            number(handsets.into())
        );
        Ok(Part::new("growth", method, figures))
    }
}
