//! How many connections the process may have.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The reserves of the core and of the E-CSCFs, and the least for emergency callers.
const RESERVE: usize = 256;

/// Connections on trial, over all workers.
const TRIALS: usize = 1_024;

/// An allowance of connections. The reserves are used only once the common one is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Claim {
    Common,
    Core,
    /// With the core, for an emergency.
    Ecscf,
    /// With a handset, for an emergency.
    Caller,
}

/// Shared by all workers, since steering may put most connections on one of them.
pub(crate) struct ConnectionQuota {
    /// By [`Claim`].
    open: [AtomicUsize; 4],
    limits: [usize; 4],
    /// Connections that each worker accepts beyond the limit, to see if they bring an emergency.
    pub(super) trials: usize,
}

impl ConnectionQuota {
    /// Allows `limit` connections and the reserves, as far as there are `descriptors` for them.
    pub(crate) fn new(limit: usize, descriptors: usize, workers: usize) -> Self {
        let callers = RESERVE.max(limit.min(descriptors) / 16);
        let [core, callers, trials] =
            [RESERVE, callers, TRIALS].map(|reserve| reserve.min(descriptors / 10));
        let limit = limit.min(descriptors - 2 * core - callers - trials);
        Self {
            open: Default::default(),
            limits: [limit, core, core, callers],
            trials: (trials / workers).max(1),
        }
    }

    /// The count at which handsets are refused.
    pub(crate) fn limit(&self) -> usize {
        self.limits[Claim::Common as usize]
    }

    /// Takes a place in the common allowance, or else in the first of `reserves` that has one.
    pub(super) fn acquire(&self, reserves: &[Claim]) -> Option<Claim> {
        let mut claims = [Claim::Common].iter().chain(reserves).copied();
        claims.find(|&claim| {
            let limit = self.limits[claim as usize];
            self.open[claim as usize]
                .fetch_update(Relaxed, Relaxed, |open| (open < limit).then_some(open + 1))
                .is_ok()
        })
    }

    pub(super) fn release(&self, claim: Claim) {
        self.open[claim as usize].fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handsets_leave_descriptors_for_the_core_and_for_emergencies() {
        for (limit, descriptors, expected, trials) in [
            (10, 20_000, [10, RESERVE, RESERVE, RESERVE], TRIALS / 2),
            (
                16_000,
                20_000,
                [16_000, 1_000, RESERVE, RESERVE],
                TRIALS / 2,
            ),
            (1_000, 100, [60, 10, 10, 10], 5),
        ] {
            let quota = ConnectionQuota::new(limit, descriptors, 2);
            let granted = [Claim::Common, Claim::Caller, Claim::Core, Claim::Ecscf].map(|claim| {
                (0..descriptors)
                    .filter_map(|_| quota.acquire(&[claim]))
                    .count()
            });
            assert_eq!((granted, quota.trials), (expected, trials));
        }
    }
}
