//! `mayday run`.

use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::channel::Receiver;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use super::systemd::Manager;
use super::{Result, SYSTEM_CONFIG};
use crate::Server;
use crate::control::{Asker, Control};
use crate::io::{block_signals, program_path, signal_process, start_purging};
use crate::upgrade::Inheritance;

const SIGNALS: [i32; 5] = [SIGTERM, SIGINT, SIGUSR1, SIGUSR2, SIGHUP];

/// How often a drain looks whether it is over.
const DRAIN_TICK: Duration = Duration::from_millis(20);

/// For all that follows a drain.
const STOP_MARGIN: Duration = Duration::from_secs(10);

/// Panics beyond these are only counted.
const PANICS_LOGGED: u64 = 10;

pub(super) fn run(path: &Path) -> Result<ExitCode> {
    // First, so that a signal during start-up waits instead of killing the process.
    // Other threads keep them blocked, so that none takes a signal that an upgrade would lose.
    block_signals(&SIGNALS, true);
    let signals = Signals::new(SIGNALS)?;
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
    start_purging()?;
    let manager = Manager::from_environment();
    let program = program_path();
    let inheritance = Inheritance::receive()
        .map_err(|error| format!("cannot read what the old binary has left: {error}"))?;
    let server = Server::take_over(config, inheritance)?;
    let (control, mut drain) = (server.control(), None);
    let watched = Arc::downgrade(control);
    manager.start_watchdog(move || watched.upgrade().as_deref().map(is_healthy))?;
    let askers = control.upgrade_askers();
    block_signals(&SIGNALS, false);
    manager.notify("READY=1\nSTATUS=Serving");
    'serving: loop {
        let pending: Vec<_> = match &drain {
            None => signals.wait().collect(),
            Some(_) => signals.pending().collect(),
        };
        for &signal in &pending {
            tracing::debug!("got signal {signal}");
            match signal {
                SIGUSR1 => server.log_tables(),
                // Last, since it may not return.
                SIGUSR2 => {}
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
        if pending.contains(&SIGUSR2) {
            let program = match (&drain, &program) {
                (Some(_), _) => Err("it has been told to stop".into()),
                (_, Err(error)) => Err(format!("the path of the binary is unknown: {error}")),
                (_, Ok(program)) => server.check_upgrade(program).map(|()| &**program),
            };
            upgrade(&server, program, (&mut signals, &askers), &manager);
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
    // Or the admin port would wait for them.
    drop(askers);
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

/// Returns only if it fails. `program` has been checked.
fn upgrade(
    server: &Server,
    program: std::result::Result<&Path, String>,
    (signals, askers): (&mut Signals, &Receiver<Asker>),
    manager: &Manager,
) {
    let askers: Vec<_> = askers.try_iter().collect();
    let Err(error) = program.and_then(|program| {
        manager.notify("RELOADING=1\nSTATUS=Upgrading");
        block_signals(&SIGNALS, true);
        // Those that came during the check wait in the kernel too.
        signals.pending().for_each(signal_process);
        let connections = askers.iter().map(|it| it.connection.as_raw_fd());
        let failed = server.upgrade(program, connections.collect());
        block_signals(&SIGNALS, false);
        manager.notify("READY=1\nSTATUS=Serving with the old binary; the log says why");
        failed
    });
    tracing::error!("upgrade failed, so the old binary goes on serving: {error}");
    for asker in askers {
        let _ = asker.failure.send(error.clone());
    }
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
