//! `mayday run`.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::systemd::Manager;
use super::{Result, SYSTEM_CONFIG};
use crate::Server;
use crate::control::Control;

/// How often a drain looks whether it is over.
const DRAIN_TICK: Duration = Duration::from_millis(20);

/// For all that follows a drain.
const STOP_MARGIN: Duration = Duration::from_secs(10);

/// Panics beyond these are only counted.
const PANICS_LOGGED: u64 = 10;

pub(super) fn run(path: &Path) -> Result<ExitCode> {
    // First, so that a signal during start-up waits instead of killing the process.
    let signals = Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGHUP])?;
    let config = super::load(path)?;
    crate::log::start(&config.log)?;
    log_panics();
    if path == Path::new(SYSTEM_CONFIG) {
        tracing::info!("the configuration is {SYSTEM_CONFIG}");
    }
    // From here on even the last error goes through the log, which has its format and never blocks.
    let served = serve(config, signals).inspect_err(|error| tracing::error!("{error}"));
    crate::log::flush();
    Ok(served.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn serve(config: crate::Config, mut signals: Signals) -> Result {
    let manager = Manager::from_environment();
    let server = Server::start(config)?;
    let (control, mut drain) = (server.control(), None);
    let watched = Arc::downgrade(control);
    manager.start_watchdog(move || watched.upgrade().as_deref().map(is_healthy))?;
    manager.notify("READY=1\nSTATUS=Serving");
    'serving: loop {
        let pending: Vec<_> = match &drain {
            None => signals.wait().collect(),
            Some(_) => signals.pending().collect(),
        };
        for signal in pending {
            tracing::debug!("got signal {signal}");
            match signal {
                SIGUSR1 => server.log_tables(),
                SIGHUP if drain.is_none() => reload(control, &manager),
                // To the manager it is still stopping. The outcome is logged.
                SIGHUP => _ = control.reload(),
                SIGTERM if drain.is_none() => {
                    drain = Some(control.begin_stop());
                    manager.notify("STOPPING=1\nSTATUS=Draining");
                    // So that no node.drain is cut short by the unit's TimeoutStopSec.
                    let longest = control.shared().config.node.drain + STOP_MARGIN;
                    manager.notify(&format!("EXTEND_TIMEOUT_USEC={}", longest.as_micros()));
                }
                _ => break 'serving,
            }
        }
        match &drain {
            Some(drain) if drain.is_over(control) => break,
            Some(_) => std::thread::sleep(DRAIN_TICK),
            None => {}
        }
    }
    if drain.is_none() {
        manager.notify("STOPPING=1");
    }
    server.log_tables();
    server.stop();
    tracing::info!("stopped");
    Ok(())
}

fn reload(control: &Control, manager: &Manager) {
    manager.notify("RELOADING=1");
    manager.notify(match control.reload() {
        Ok(()) => "READY=1\nSTATUS=Serving",
        Err(_) => "READY=1\nSTATUS=Serving with the old configuration; the log says why",
    });
}

fn is_healthy(control: &Control) -> bool {
    let stalled = control.stalled_workers();
    for worker in &stalled {
        tracing::error!(
            "worker {} has stalled, so the watchdog is not fed",
            worker.0
        );
    }
    stalled.is_empty()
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
