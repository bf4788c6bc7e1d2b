//! `mayday-load`: plays handsets and an IMS core against a P-CSCF, and measures it.

mod block;
mod compare;
mod cpu;
mod load;
mod overload;
mod proxies;
mod report;
mod run;
mod socket;
mod summary;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Put a P-CSCF under load, and see whether emergency calls get through
    Run(Box<run::Options>),
    /// Measure the CPU that a call costs Mayday, Kamailio and a relay that does no SIP work
    Compare(Box<compare::Options>),
    /// Overload Mayday and Kamailio, and see what becomes of emergency calls
    Overload(Box<overload::Options>),
    /// Started by `compare`: the relay
    #[command(hide = true)]
    Relay { block: u8 },
    /// Started by the benchmarks: becomes a proxy on one CPU
    #[command(hide = true)]
    Exec {
        cpu: usize,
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

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => run::run(&options),
        Command::Overload(options) => overload::run(&options),
        Command::Compare(options) => compare::run(&options),
        Command::Relay { block } => proxies::relay::run(block::Block(block)),
        Command::Exec {
            cpu,
            program,
            arguments,
        } => proxies::process::exec(cpu, &program, &arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mayday-load: {error:#}");
            ExitCode::FAILURE
        }
    }
}
