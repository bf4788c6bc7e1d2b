//! `mayday-load`: plays handsets and an IMS core against a P-CSCF, and measures it.

mod block;
mod compare;
mod cpu;
mod load;
mod proxies;
mod socket;
mod summary;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Measure the CPU that a call costs Mayday, Kamailio and a relay that does no SIP work
    Compare(Box<compare::Options>),
    /// Started by `compare`: the relay
    #[command(hide = true)]
    Relay { block: u8 },
    /// Started by `compare`: becomes a proxy on one CPU
    #[command(hide = true)]
    Exec {
        cpu: usize,
        program: OsString,
        arguments: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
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
