//! `mayday-load`: plays handsets and an IMS core against a P-CSCF, and measures it.

mod benchmarks;
mod load;
mod report;
mod rig;
mod run;
mod socket;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use mayday_esp::Suite;

use benchmarks::{ipsec, monitoring, overload, state, targets};
use rig::{block, proxies};

/// What most phones end up with.
const USUAL_SUITE: &str = "hmac-sha-1-96+aes-cbc";

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Put a P-CSCF under load, and see whether emergency calls get through
    Run(Box<run::Options>),
    /// Measure Mayday's CPU and memory, beside Kamailio's, and check them against its targets
    Targets(Box<targets::Options>),
    /// Overload Mayday and Kamailio, and see what becomes of emergency calls
    Overload(Box<overload::Options>),
    /// Measure what IPsec costs Mayday, and what becomes of emergency calls under an ESP flood
    Ipsec(Box<ipsec::Options>),
    /// Measure what metrics and emergency records cost Mayday
    Monitoring(Box<monitoring::Options>),
    /// Measure what a state file costs Mayday, and how fast it is restored
    State(Box<state::Options>),
    /// Started by `targets`: the relay
    #[command(hide = true)]
    Relay { block: u8 },
    /// Started by the benchmarks: becomes a proxy on these CPUs
    #[command(hide = true)]
    Exec {
        #[arg(long)]
        cpu: Vec<usize>,
        program: OsString,
        arguments: Vec<OsString>,
    },
}

/// Reads a flag's value.
fn seconds(text: &str) -> anyhow::Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?)?;
    anyhow::ensure!(duration.as_secs() <= 1_000_000, "at most 1000000");
    Ok(duration)
}

/// Reads a flag's value.
fn suite(text: &str) -> Result<Suite, String> {
    Suite::named(text).ok_or_else(|| {
        let names: Vec<_> = Suite::all().map(|suite| suite.to_string()).collect();
        format!("expected one of {}", names.join(", "))
    })
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => run::run(&options),
        Command::Overload(options) => overload::run(&options),
        Command::Ipsec(options) => ipsec::run(&options),
        Command::Monitoring(options) => monitoring::run(&options),
        Command::State(options) => state::run(&options),
        Command::Targets(options) => targets::run(&options),
        Command::Relay { block } => proxies::relay::run(block::Block::loopback(block)),
        Command::Exec {
            cpu,
            program,
            arguments,
        } => proxies::process::exec(&cpu, &program, &arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mayday-load: {error:#}");
            ExitCode::FAILURE
        }
    }
}
