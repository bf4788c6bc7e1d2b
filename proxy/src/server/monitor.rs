//! The control thread that logs for the workers, so that a slow log never holds up a call.

use std::io;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError};

use crate::engine::{PeerStatus, Shared};
use crate::flow::WorkerId;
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

pub(super) fn run(shared: &Shared, events: &Receiver<Event>) {
    // Peers count as up until they are found down.
    let mut up = vec![true; shared.peer_statuses().len()];
    let mut reports = [Report::default(); Reason::ALL.len()];
    loop {
        let stopping = match events.recv_timeout(TICK) {
            Err(RecvTimeoutError::Timeout) => false,
            Ok(Event::Stop) | Err(RecvTimeoutError::Disconnected) => true,
            Ok(Event::WorkerFailed(worker, error)) => {
                tracing::error!("exiting, because worker {} failed: {error}", worker.0);
                std::process::exit(1);
            }
        };
        for (status, was_up) in shared.peer_statuses().iter().zip(&mut up) {
            report_peer(status, was_up);
        }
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

fn report_peer(status: &PeerStatus, was_up: &mut bool) {
    match (std::mem::replace(was_up, status.up), status.up) {
        (true, false) => tracing::warn!("{} {} is down", status.role, status.address),
        (false, true) => tracing::info!("{} {} is up", status.role, status.address),
        _ => {}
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
