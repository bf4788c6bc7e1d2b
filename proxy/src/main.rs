//! The `mayday` program.

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::{Args, Parser};
use mayday::{Config, Server};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Panics beyond these are only counted, so that a flood of them cannot block a worker on the log.
const PANICS_LOGGED: u64 = 10;

/// An IMS P-CSCF that gets emergency calls through.
#[derive(Parser)]
#[command(name = "mayday", version)]
enum Command {
    /// Serve in the foreground until SIGTERM or SIGINT; SIGUSR1 logs the size of each table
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

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run(options) => run(&options.config),
        Command::Check { options, numbers } => check(&options.config, numbers),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // The status still tells, if standard error is closed.
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}

fn check(path: &Path, numbers: bool) -> Result<(), Box<dyn Error>> {
    let config = Config::load(path)?;
    if numbers {
        write!(io::stdout(), "{}", config.emergency_numbers())?;
    }
    Ok(writeln!(io::stdout(), "{} is valid", path.display())?)
}

fn run(path: &Path) -> Result<(), Box<dyn Error>> {
    // First, so that a signal during start-up waits instead of killing the process.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGHUP])?;
    let config = Config::load(path)?;
    // Reporting a failed write would panic, as that goes to standard error too.
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .finish()
        // Libraries would log what they read from the network.
        .with(Targets::new().with_target("mayday", Level::INFO))
        .init();
    log_panics();

    let server = Server::start(config)?;
    for signal in &mut signals {
        match signal {
            SIGUSR1 => server.log_tables(),
            SIGHUP => tracing::warn!(
                "SIGHUP changes nothing: restart Mayday to apply a changed configuration"
            ),
            _ => break,
        }
    }
    server.log_tables();
    server.stop();
    tracing::info!("stopped");
    Ok(())
}

/// Logs where a panic happened but not its text, which may quote a key or a subscriber's identity.
fn log_panics() {
    static PANICS: AtomicU64 = AtomicU64::new(0);
    std::panic::set_hook(Box::new(|panic| {
        if let Some(location) = panic.location()
            && PANICS.fetch_add(1, Relaxed) < PANICS_LOGGED
        {
            tracing::error!("fault in Mayday at {location}; please report it");
        }
    }));
}
