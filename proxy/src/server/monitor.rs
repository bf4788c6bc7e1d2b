//! The control thread that logs for the workers, so that a slow log never holds up a call.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError};

use crate::engine::Shared;
use crate::flow::WorkerId;
use crate::io::Crew;
use crate::metrics::Reason;

/// How often the workers' state is read.
const TICK: Duration = Duration::from_millis(250);

/// The least time between two lines about one reason.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

pub(super) enum Event {
    Stop,
    WorkerFailed(WorkerId, io::Error),
}

/// The last line about one reason.
#[derive(Clone, Copy, Default)]
struct Report {
    total: u64,
    at: Option<Instant>,
}

pub(super) fn run(crew: &Crew, events: &Receiver<Event>) {
    // Peers count as up until they are found down.
    let mut down = Vec::new();
    let mut reports = [Report::default(); Reason::ALL.len()];
    loop {
        let stopping = match events.recv_timeout(TICK) {
            Err(RecvTimeoutError::Timeout) => false,
            Ok(Event::Stop) | Err(RecvTimeoutError::Disconnected) => true,
            Ok(Event::WorkerFailed(worker, error)) => {
                tracing::error!("exiting, because worker {} failed: {error}", worker.0);
                crate::log::flush();
                std::process::exit(1);
            }
        };
        let shared = &*crew.shared();
        report_peers(shared, &mut down);
        for (&reason, report) in Reason::ALL.iter().zip(&mut reports) {
            if stopping || report.at.is_none_or(|at| at.elapsed() >= REPORT_INTERVAL) {
                report_refusals(shared, reason, report);
            }
        }
        if stopping {
            return;
        }
    }
}

fn report_peers(shared: &Shared, down: &mut Vec<(&'static str, SocketAddr)>) {
    let was_down = std::mem::take(down);
    for status in shared.peer_statuses() {
        let peer @ (role, address) = (status.role, status.address);
        match (was_down.contains(&peer), status.up) {
            (false, false) => tracing::warn!("{role} {address} is down"),
            (true, true) => tracing::info!("{role} {address} is up"),
            _ => {}
        }
        down.extend((!status.up).then_some(peer));
    }
}

fn report_refusals(shared: &Shared, reason: Reason, last: &mut Report) {
    let total = shared
        .counters
        .iter()
        .map(|counters| counters.refusals(reason).get())
        .sum();
    if total > last.total {
        tracing::warn!(
            "refused reason={} count={} total={total}: {}",
            reason.label(),
            total - last.total,
            reason.explanation()
        );
        *last = Report {
            total,
            at: Some(Instant::now()),
        };
    }
}
