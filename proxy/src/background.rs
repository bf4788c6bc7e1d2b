//! A thread that works in rounds, so that no worker has to wake it.

use std::io;
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

pub(crate) const ROUND: Duration = Duration::from_millis(50);

/// Dropping it waits for a last round, but not for one that hangs in a file.
pub(crate) struct Background {
    /// Each asks for a round as if it were the last, and is told of its end.
    requests: Sender<Sender<()>>,
}

impl Background {
    /// `round` is told whether it is the last.
    pub(crate) fn start(
        name: &str,
        mut round: impl FnMut(bool) + Send + 'static,
    ) -> io::Result<Self> {
        let (requests, inbox) = channel::unbounded::<Sender<()>>();
        thread::Builder::new().name(name.into()).spawn(move || {
            loop {
                match inbox.recv_timeout(ROUND) {
                    Ok(end) => {
                        round(true);
                        let _ = end.send(());
                    }
                    Err(RecvTimeoutError::Timeout) => round(false),
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        Ok(Self { requests })
    }

    /// Has it do now what it would at its end. The receiver hears when it has.
    pub(crate) fn finish(&self) -> Receiver<()> {
        let (end, ended) = channel::bounded(1);
        let _ = self.requests.send(end);
        ended
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.finish().recv_timeout(Duration::from_secs(10));
    }
}
