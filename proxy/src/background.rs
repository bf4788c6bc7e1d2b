//! A thread that works in rounds, so that no worker has to wake it.

use std::io;
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

pub(crate) const ROUND: Duration = Duration::from_millis(50);

/// Dropping it waits for a last round, but not for one that hangs in a file.
pub(crate) struct Background {
    stop: Sender<()>,
    ended: Receiver<()>,
}

impl Background {
    /// `round` is told whether it is the last.
    pub(crate) fn start(
        name: &str,
        mut round: impl FnMut(bool) + Send + 'static,
    ) -> io::Result<Self> {
        let ((stop, stopped), (end, ended)) = (channel::bounded(1), channel::bounded(1));
        thread::Builder::new().name(name.into()).spawn(move || {
            while stopped.recv_timeout(ROUND) == Err(RecvTimeoutError::Timeout) {
                round(false);
            }
            round(true);
            let _ = end.send(());
        })?;
        Ok(Self { stop, ended })
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let _ = self.ended.recv_timeout(Duration::from_secs(10));
    }
}
