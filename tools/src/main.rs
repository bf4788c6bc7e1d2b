//! The other ends of a P-CSCF, for labs: handset, S-CSCF, E-CSCF and PCRF.

mod aka;
mod demo;
mod dialog;
mod digest;
mod ecscf;
mod ladder;
mod location;
#[cfg(test)]
#[path = "../../tests/support/namespace.rs"]
mod namespace;
mod net;
mod node;
mod pcrf;
mod scscf;
mod sip;
mod subscriber;
mod trace;
mod ue;
mod xml;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::Parser;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Handsets and a small IMS core for trying Mayday. They are for labs, not for service.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run Mayday on loopback and show a registration, a call, and a 112 call that fails over
    Demo(demo::Options),
    /// Run a handset that registers, calls and takes calls
    Ue(ue::Options),
    /// Run an S-CSCF that registers the users of the subscriber file, and routes their calls
    #[command(after_help = "Commands of --console: deregister NAME, reauthenticate NAME.")]
    Scscf(scscf::Options),
    /// Run an E-CSCF that answers emergency calls as a PSAP would
    #[command(after_help = "Commands of --console: fail HOW, answer, callback [URI], hangup.")]
    Ecscf(ecscf::Options),
    /// Run a PCRF that authorises calls over Rx, and serves identities from the subscriber file
    Pcrf(pcrf::Options),
}

fn main() -> ExitCode {
    let done = |()| ExitCode::SUCCESS;
    let outcome = match Command::parse() {
        Command::Demo(options) => demo::run(&options, &mut io::stdout()).map(done),
        Command::Ue(options) => ue::run(options),
        Command::Scscf(options) => scscf::run(options).map(done),
        Command::Ecscf(options) => ecscf::run(options).map(done),
        Command::Pcrf(options) => pcrf::run(&options).map(done),
    };
    outcome.unwrap_or_else(|error| {
        // A reader such as `head` may leave early, and wants no complaint.
        if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) {
            eprintln!("mayday-lab: {}", trace::printable(&error.to_string()));
        }
        ExitCode::FAILURE
    })
}
