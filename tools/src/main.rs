//! The other ends of a P-CSCF, for labs: handset, S-CSCF and E-CSCF.

mod account;
mod demo;
mod digest;
mod ecscf;
mod handset;
mod node;
mod pcrf;
mod scscf;
mod sip;
#[allow(dead_code)]
mod subscriber;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::Parser;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Handsets and a small IMS core for trying Mayday in a lab.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run Mayday on loopback and show a registration, a call, and a 112 call that fails over
    Demo,
    /// Run a PCRF that authorises calls over Rx, and serves identities from the subscriber file
    Pcrf(pcrf::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo => demo::run(&mut io::stdout()),
        Command::Pcrf(options) => pcrf::run(&options),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` may leave early, and wants no complaint.
    if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) {
        eprintln!("mayday-lab: {error}");
    }
    ExitCode::FAILURE
}
