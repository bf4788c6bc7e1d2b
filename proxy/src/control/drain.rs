//! Winding down: no new registrations, while emergency calls are still served.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Control;
use crate::engine::{Engine, Phase};

/// With handsets registered, a stop takes at least this long, so that a load balancer sees it come.
const LEAST: Duration = Duration::from_secs(2);

/// A worker sends what it has after each errand. The last response may take one round to be made,
/// one to be handed to the holder of its connection, and one to be sent.
const ROUNDS: usize = 3;

/// The time between SIGTERM and the end.
pub(crate) struct Drain {
    started: Instant,
    longest: Duration,
}

impl Control {
    /// Only a restart ends a drain that is to stop the proxy.
    pub(crate) fn set_draining(&self, is_draining: bool) {
        let [from, to] = match is_draining {
            true => [Phase::Serving, Phase::Draining],
            false => [Phase::Draining, Phase::Serving],
        };
        let phase = &self.shared().phase;
        if (phase.compare_exchange(from as u8, to as u8, Relaxed, Relaxed)).is_ok() {
            match is_draining {
                true => tracing::info!("draining: new registrations are refused"),
                false => tracing::info!("no longer draining"),
            }
        }
    }

    pub(crate) fn begin_stop(&self) -> Drain {
        let shared = self.shared();
        shared.phase.store(Phase::Stopping as u8, Relaxed);
        let longest = shared.config.node.drain;
        tracing::info!(
            "draining: stopping once calls have ended, in {longest:?} at most; emergency calls are served until then"
        );
        Drain {
            started: Instant::now(),
            longest,
        }
    }
}

impl Drain {
    pub(crate) fn is_over(&self, control: &Control) -> bool {
        let (shared, elapsed) = (control.shared(), self.started.elapsed());
        let calls: u64 = shared
            .counters
            .iter()
            .map(|counters| counters.calls.get())
            .sum();
        if elapsed >= self.longest && calls > 0 {
            tracing::warn!("node.drain has passed, with {calls} calls still up");
        }
        elapsed >= self.longest
            || (calls == 0
                && (elapsed >= LEAST || shared.registry.registrations() == 0)
                && (0..ROUNDS).all(|_| control.workers_failing(Engine::may_stop).is_empty()))
    }
}
