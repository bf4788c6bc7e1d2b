//! `mayday run`.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::Result;
use crate::{Config, Server};

/// How often a drain looks whether it is over.
const DRAIN_TICK: Duration = Duration::from_millis(20);

/// Panics beyond these are only counted, so that a flood of them cannot block a worker on the log.
const PANICS_LOGGED: u64 = 10;

pub(super) fn run(path: &Path) -> Result {
    // First, so that a signal during start-up waits instead of killing the process.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGHUP])?;
    let config = Config::load(path)?;
    crate::log::start(&config.log)?;
    log_panics();

    let server = Server::start(config)?;
    let (control, mut drain) = (server.control(), None);
    'serving: loop {
        let pending: Vec<_> = match &drain {
            None => signals.wait().collect(),
            Some(_) => signals.pending().collect(),
        };
        for signal in pending {
            match signal {
                SIGUSR1 => server.log_tables(),
                // It has logged the outcome.
                SIGHUP => _ = control.reload(),
                SIGTERM if drain.is_none() => drain = Some(control.begin_stop()),
                _ => break 'serving,
            }
        }
        match &drain {
            Some(drain) if drain.is_over(control) => break,
            Some(_) => std::thread::sleep(DRAIN_TICK),
            None => {}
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
