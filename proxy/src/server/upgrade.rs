//! The running server's side of an [upgrade](crate::upgrade).

use std::convert::Infallible;
use std::os::fd::RawFd;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::{Server, describe, describe_admin};
use crate::admin::AdminThread;
use crate::config::Config;
use crate::engine::Engine;
use crate::io::Pause;
use crate::upgrade;

/// How long calls wait for the last records and traces to reach their files.
const WRITING_TIME: Duration = Duration::from_millis(500);

const LOADING_TIME: Duration = Duration::from_secs(20);

impl Server {
    /// Whether `program` accepts the configuration file, and can open what it would not inherit.
    pub(crate) fn check_upgrade(&self, program: &Path) -> Result<(), String> {
        let config = &self.crew.shared().config;
        let path = (config.path.as_deref()).ok_or("the configuration is not from a file")?;
        let admin = config.admin.iter().map(|it| describe_admin(it.listen));
        let held: Vec<_> = config.listeners.iter().map(describe).chain(admin).collect();
        upgrade::check(program, path, &held)?;
        self.await_state()
    }

    /// Messages that wait for the store are not handed over.
    fn await_state(&self) -> Result<(), String> {
        let start = Instant::now();
        while !self
            .control
            .workers_failing(Engine::has_its_state)
            .is_empty()
        {
            if start.elapsed() > LOADING_TIME {
                return Err("the state is still being loaded, or a worker has stalled".into());
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Becomes `program`, which is to answer `askers`. After an error all goes on as before.
    pub(crate) fn upgrade(&self, program: &Path, askers: Vec<RawFd>) -> Result<Infallible, String> {
        tracing::info!("upgrading to {}", program.display());
        // Now, while no call waits for it.
        crate::log::flush();
        let config = &self.crew.shared().config;
        // A file that only the new binary can read counts as changed.
        let new = (config.path.as_deref()).and_then(|path| Config::load(path).ok());
        let keeps_store = new.is_some_and(|new| new.state == config.state);
        let pause = Pause::begin(&self.crew)?;
        let written = self.writers.each_ref().map(|writer| writer.finish());
        let admin = self.admin.as_ref().map(AdminThread::listener);
        let snapshot = upgrade::take_snapshot((&self.crew, &pause), admin, askers, keeps_store)?;
        for round in written {
            let _ = round.recv_timeout(WRITING_TIME);
        }
        let error = snapshot.exec(program);
        Err(format!("cannot run {}: {error}", program.display()))
    }
}
