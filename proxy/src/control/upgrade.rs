//! Passing a request for an upgrade to the main thread, whose signal mask and priority the new
//! binary must start with.

use std::os::fd::OwnedFd;

use crossbeam::channel::{self, Receiver, Sender};
use signal_hook::consts::SIGUSR2;

use super::Control;

/// Someone who waits to hear how an upgrade went.
pub(crate) struct Asker {
    /// The new binary answers on it.
    pub(crate) connection: OwnedFd,
    pub(crate) failure: Sender<String>,
}

impl Control {
    /// For the one who handles SIGUSR2, which follows each of these.
    pub(crate) fn upgrade_askers(&self) -> Receiver<Asker> {
        let (askers, queue) = channel::unbounded();
        self.askers.get_or_init(|| askers);
        queue
    }

    /// Returns only if the upgrade fails, with the reason.
    pub(crate) fn upgrade(&self, connection: OwnedFd) -> String {
        let (failure, outcome) = channel::bounded(1);
        let Some(askers) = self.askers.get() else {
            return "only `mayday run` can be upgraded, once it has started".into();
        };
        if askers
            .send(Asker {
                connection,
                failure,
            })
            .is_ok()
        {
            crate::io::signal_process(SIGUSR2);
        }
        outcome.recv().unwrap_or_else(|_| "it is stopping".into())
    }
}
