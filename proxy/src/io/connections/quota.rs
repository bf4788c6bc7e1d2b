//! How many connections the process may have.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Connections that each [`Claim`] may have beyond the one before it.
const RESERVE: usize = 256;

/// Who wants a connection. Handsets cannot use up what the others need.
#[derive(Clone, Copy)]
pub(super) enum Claim {
    Handset,
    Core,
    /// We connect, to send a message of an emergency call or registration.
    Emergency,
}

/// Shared by all workers, since steering may put most connections on one of them.
pub(crate) struct ConnectionQuota {
    open: AtomicUsize,
    limit: usize,
    reserve: usize,
}

impl ConnectionQuota {
    /// Allows `limit` connections and the reserves, as far as there are `descriptors` for them.
    pub(crate) fn new(limit: usize, descriptors: usize) -> Self {
        let reserve = RESERVE.min(descriptors / 8);
        Self {
            open: AtomicUsize::new(0),
            limit: limit.min(descriptors - 2 * reserve),
            reserve,
        }
    }

    /// The count at which handsets are refused.
    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn acquire(&self, claim: Claim) -> bool {
        let limit = self.limit + claim as usize * self.reserve;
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
        for (limit, descriptors, expected) in [
            (10, 20_000, [10, RESERVE, RESERVE]),
            (1_000, 80, [60, 10, 10]),
        ] {
            let quota = ConnectionQuota::new(limit, descriptors);
            let granted = [Claim::Handset, Claim::Core, Claim::Emergency]
                .map(|claim| (0..descriptors).filter(|_| quota.acquire(claim)).count());
            assert_eq!(granted, expected);
        }
    }
}
