//! What an operator can ask of a running proxy. It runs on the asker's thread, and a worker's part
//! in it is a short errand between two batches.

mod drain;
mod handset;
mod listing;
mod reload;
mod trace;
mod upgrade;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam::channel::Sender;
use parking_lot::Mutex;

pub(crate) use self::upgrade::Asker;
use crate::dns::Resolver;
use crate::engine::{Engine, Shared};
use crate::flow::WorkerId;
use crate::io::Crew;
use crate::time::Time;

/// A worker that has not run an errand in this time has stalled.
const PATIENCE: Duration = Duration::from_secs(2);

/// An operator would sooner have a late answer than none.
const ANSWER_TIME: Duration = Duration::from_secs(15);

pub(crate) struct Control {
    pub(crate) crew: Arc<Crew>,
    /// Holding it is what makes reloads take turns.
    resolver: Mutex<Resolver>,
    askers: OnceLock<Sender<Asker>>,
}

impl Control {
    pub(crate) fn new(crew: Arc<Crew>, resolver: Resolver) -> Self {
        Self {
            crew,
            resolver: Mutex::new(resolver),
            askers: OnceLock::new(),
        }
    }

    /// The configuration in force, with the tables.
    pub(crate) fn shared(&self) -> Arc<Shared> {
        self.crew.shared()
    }

    fn workers(&self) -> impl Iterator<Item = WorkerId> + use<> {
        (0..self.shared().config.node.workers).map(|index| WorkerId(index as u8))
    }

    /// Has `worker` run `errand`, which must be short.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        worker: WorkerId,
        errand: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> Result<T, String> {
        let answer = self.crew.ask(worker, errand).recv_timeout(ANSWER_TIME);
        answer.map_err(|_| format!("worker {} does not answer", worker.0))
    }

    /// Those that do not get round to an errand in time. An idle one is woken for it.
    pub(crate) fn stalled_workers(&self) -> Vec<WorkerId> {
        self.workers_failing(|_| true)
    }

    /// Those that have stalled, or do not pass `test`.
    pub(crate) fn workers_failing(&self, test: fn(&Engine) -> bool) -> Vec<WorkerId> {
        let deadline = std::time::Instant::now() + PATIENCE;
        let ask = |id| (id, self.crew.ask(id, move |engine, _| test(engine)));
        let asked: Vec<_> = self.workers().map(ask).collect();
        let failing =
            (asked.into_iter()).filter(|(_, answer)| answer.recv_deadline(deadline) != Ok(true));
        failing.map(|(id, _)| id).collect()
    }

    /// Takes the E-CSCFs that `name` stands for out of service, or puts them back: a URI as it is
    /// configured, an address with its port, or an address. Returns their addresses.
    pub(crate) fn enable_ecscf(&self, name: &str, enabled: bool) -> Result<Vec<String>, String> {
        let pool = self.shared().ecscfs.pool();
        let mut changed = Vec::new();
        for member in &pool.members {
            let address = member.route.next_hop.remote.address();
            if member.uri == name || name.parse() == Ok(address) || name.parse() == Ok(address.ip())
            {
                member.set_enabled(enabled);
                let state = if enabled { "enabled" } else { "disabled" };
                tracing::info!("E-CSCF {address} is {state} by the operator");
                changed.push(address.to_string());
            }
        }
        if changed.is_empty() {
            let known: Vec<_> = pool.members.iter().map(|member| &*member.uri).collect();
            return Err(format!("no such E-CSCF; there are {}", known.join(", ")));
        }
        if !pool.members.iter().any(|member| member.is_enabled()) {
            tracing::warn!("every E-CSCF is disabled, so emergency calls go to them all the same");
        }
        Ok(changed)
    }
}
