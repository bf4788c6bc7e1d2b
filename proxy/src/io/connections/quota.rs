//! How many connections the process may have.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Connections that the core may have beyond those of handsets, and the least for emergencies.
const RESERVE: usize = 256;

/// Connections on trial, over all workers.
const TRIALS: usize = 1_024;

/// Who wants a connection. Handsets cannot use up what the others need.
#[derive(Clone, Copy)]
pub(super) enum Claim {
    Handset,
    Core,
    /// It carries a message of an emergency call or registration.
    Emergency,
}

/// Shared by all workers, since steering may put most connections on one of them.
pub(crate) struct ConnectionQuota {
    open: AtomicUsize,
    /// By [`Claim`].
    limits: [usize; 3],
    /// Connections that each worker accepts beyond the limit, to see if they bring an emergency.
    pub(super) trials: usize,
}

impl ConnectionQuota {
    /// Allows `limit` connections and the reserves, as far as there are `descriptors` for them.
    pub(crate) fn new(limit: usize, descriptors: usize, workers: usize) -> Self {
        let emergency = RESERVE.max(limit.min(descriptors) / 16);
        let [core, emergency, trials] =
            [RESERVE, emergency, TRIALS].map(|reserve| reserve.min(descriptors / 8));
        let limit = limit.min(descriptors - core - emergency - trials);
        Self {
            open: AtomicUsize::new(0),
            limits: [limit, limit + core, limit + core + emergency],
            trials: (trials / workers).max(1),
        }
    }

    /// The count at which handsets are refused.
    pub(crate) fn limit(&self) -> usize {
        self.limits[Claim::Handset as usize]
    }

    pub(super) fn acquire(&self, claim: Claim) -> bool {
        let limit = self.limits[claim as usize];
        self.open
            .fetch_update(Relaxed, Relaxed, |open| (open < limit).then_some(open + 1))
            .is_ok()
    }

    pub(super) fn release(&self) {
        self.open.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handsets_leave_descriptors_for_the_core_and_for_emergencies() {
        for (limit, descriptors, expected, trials) in [
            (10, 20_000, [10, RESERVE, RESERVE], TRIALS / 2),
            (16_000, 20_000, [16_000, RESERVE, 1_000], TRIALS / 2),
            (1_000, 80, [50, 10, 10], 5),
        ] {
            let quota = ConnectionQuota::new(limit, descriptors, 2);
            let granted = [Claim::Handset, Claim::Core, Claim::Emergency]
                .map(|claim| (0..descriptors).filter(|_| quota.acquire(claim)).count());
            assert_eq!((granted, quota.trials), (expected, trials));
        }
    }
}
