//! The thread between the workers and the store. Workers never wait for it: it asks them for their
//! changes when the store can take some.

mod role;
mod steps;
mod sweep;
mod workers;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

use self::steps::Steps;
use super::store::{self, Error, Identity, Store};
use super::{Origin, Record, Role};
use crate::background::Background;
use crate::config::Config;
use crate::io::Crew;

/// How long a stop waits for the last write.
const STOP_TIME: Duration = Duration::from_secs(5);

/// How long the start waits for the restore, so that a small state is whole when we say so.
const RESTORE_PATIENCE: Duration = Duration::from_millis(300);

/// Rest after a panic, so that it does not spin.
const PAUSE: Duration = Duration::from_secs(1);

/// A store before the workers start. They need its secret first.
pub(crate) struct Opened {
    store: Box<dyn Store>,
    /// Why it is not open, if it is not.
    failure: Option<Error>,
    was_set_aside: bool,
}

/// Finds what the process starts from. `inherited` is that of a predecessor. Only a store that we
/// must not touch is an error.
pub(crate) fn open(
    config: &Config,
    inherited: Option<Origin>,
) -> Result<(Origin, Option<Opened>), String> {
    let mut random = [0; 40];
    getrandom::fill(&mut random).map_err(|error| format!("cannot get random bytes: {error}"))?;
    let (secret, run) = (
        std::array::from_fn(|index| random[index]),
        std::array::from_fn(|index| random[32 + index]),
    );
    let store = config.state.as_ref().map(store::of);
    let fresh = Origin {
        identity: Identity {
            secret: store
                .as_ref()
                .and_then(|store| store.secret())
                .unwrap_or(secret),
            created: SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_secs() as u32,
        },
        epoch: 0,
        run: u64::from_le_bytes(run),
    };
    let is_settled = inherited.is_some();
    let mut origin = Origin {
        run: fresh.run,
        ..inherited.unwrap_or(fresh)
    };
    let Some(mut store) = store else {
        return Ok((origin, None));
    };
    let mut outcome = store.open(&origin.identity, is_settled);
    let was_set_aside = matches!(outcome, Err(Error::SetAside(_)));
    if let Err(Error::SetAside(why)) = &outcome {
        tracing::error!("{why}");
        outcome = store.open(&origin.identity, is_settled);
    }
    let failure = match outcome {
        Ok(identity) => {
            origin.identity = identity;
            None
        }
        // A predecessor's calls are in our hands, and must not go down with us.
        Err(Error::Refused(why)) if !is_settled => return Err(why),
        Err(error) => Some(error),
    };
    let opened = Opened {
        store,
        failure,
        was_set_aside,
    };
    Ok((origin, Some(opened)))
}

pub(crate) struct Keeper {
    crew: Arc<Crew>,
    stop: Sender<()>,
    unwritten: Receiver<Vec<Record>>,
    _watch: Option<Background>,
}

impl Keeper {
    /// Comes before the workers start, so that they know what to wait for. With `has_all` they
    /// get everything from a predecessor, and the store is written anew and not loaded.
    pub(crate) fn start(crew: &Arc<Crew>, opened: Opened, has_all: bool) -> io::Result<Self> {
        let keeping = &crew.shared().keeping;
        keeping.set_restoring(opened.failure.is_none() && !has_all);
        keeping.health.is_loaded.store(has_all, Relaxed);
        keeping
            .health
            .set_aside
            .store(opened.was_set_aside.into(), Relaxed);
        // After an upgrade, time does not start at 0.
        (keeping.health.durable_until).store(crew.now().as_nanos(), Relaxed);
        keeping.set_role(Role::Active);
        let watch = role::watch(crew)?;
        let ((stop, stopped), (end, unwritten)) = (channel::bounded(1), channel::bounded(1));
        let mut steps = Steps::new(Arc::clone(crew), opened.store, opened.failure);
        let run = move || {
            let mut rest = Duration::ZERO;
            while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
                rest = catch_unwind(AssertUnwindSafe(|| steps.step())).unwrap_or(PAUSE);
            }
            // The store is closed before anyone learns of the end.
            let _ = end.send(steps.finish());
        };
        thread::Builder::new()
            .name("mayday-state".into())
            .spawn(run)?;
        Ok(Self {
            crew: Arc::clone(crew),
            stop,
            unwritten,
            _watch: watch,
        })
    }

    pub(crate) fn await_restore(&self) {
        let (start, shared) = (Instant::now(), self.crew.shared());
        while shared.keeping.is_restoring() && start.elapsed() < RESTORE_PATIENCE {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Writes what the workers have left, and closes the store. They must have ended. Returns what
    /// could not be written, or `None` if the store hangs.
    pub(crate) fn stop(self) -> Option<Vec<Record>> {
        self.crew
            .shared()
            .keeping
            .have_workers_ended
            .store(true, Relaxed);
        let _ = self.stop.send(());
        let unwritten = self.unwritten.recv_timeout(STOP_TIME).ok();
        if unwritten.as_ref().is_none_or(|records| !records.is_empty()) {
            tracing::warn!("the last changes could not be written to the state store");
        }
        unwritten
    }
}
