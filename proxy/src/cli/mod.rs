//! The commands of the `mayday` program.

mod check;
mod run;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// An IMS P-CSCF that gets emergency calls through.
#[derive(Parser)]
#[command(name = "mayday", version)]
enum Command {
    /// Serve in the foreground. SIGHUP reloads, SIGTERM drains and stops, SIGINT stops at once
    Run(Options),
    /// Check a configuration file without serving
    Check {
        #[command(flatten)]
        options: Options,
        /// Print the emergency numbers that the file gives
        #[arg(long)]
        numbers: bool,
    },
}

#[derive(Args)]
struct Options {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

/// Runs the command that the arguments of the process name.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(options) => run::run(&options.config),
        Command::Check { options, numbers } => check::run(&options.config, numbers),
    };
    crate::log::flush();
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // The status still tells, if standard error is closed.
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}
