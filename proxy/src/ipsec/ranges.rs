//! Which sequence numbers this process may send.
//!
//! Each epoch belongs to one process, and gives it the next range of every SA that has been stored.
//! So a restart or a takeover reserves numbers for all SAs with one write, and the handset sees
//! only a gap (RFC 4303 3.4.3).

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::state::Keeping;

const BITS: u32 = 20;
const COUNT: u32 = 1 << (u32::BITS - BITS);

/// The epoch that has the first range, plus [`COUNT`]. It is 0 while no other process knows the SAs.
#[derive(Default)]
pub(super) struct Ranges(AtomicU32);

impl Ranges {
    /// `range` is that of `epoch`.
    pub(super) fn new(epoch: u32, range: u16) -> Self {
        Self(match epoch {
            0 => 0.into(),
            _ => (epoch.saturating_add(COUNT).saturating_sub(range.into()))
                .max(1)
                .into(),
        })
    }

    pub(super) fn is_shared(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// An epoch and its range, as they are stored. The first time, that is the range of `sent`.
    pub(super) fn share(&self, epoch: u32, sent: u32) -> (u32, u16) {
        if !self.is_shared() {
            let first = Self::new(epoch, (sent >> BITS) as u16);
            self.0.store(first.0.into_inner(), Relaxed);
        }
        match self.0.load(Relaxed) {
            0 => (0, 0),
            start @ ..=COUNT => (1, (1 + COUNT - start) as u16),
            start => (start - COUNT, 0),
        }
    }

    /// The number after `sent`. `None` once the counter would cycle (RFC 4303 3.3.3), or leave our range.
    #[inline]
    pub(super) fn next(&self, keeping: &Keeping, sent: u32) -> Option<u32> {
        let start = self.0.load(Relaxed);
        if start == 0 {
            return sent.checked_add(1);
        }
        let own = own_range(keeping, start)?;
        let next = sent.checked_add(1)?.max(*own.start());
        if next - own.start() >= 1 << (BITS - 1) {
            keeping.wants_epoch.store(true, Relaxed);
        }
        own.contains(&next).then_some(next)
    }
}

/// A standby has none: one packet from its higher range would make the handset drop the active node's.
fn own_range(keeping: &Keeping, start: u32) -> Option<RangeInclusive<u32>> {
    let epoch = keeping.epoch.load(Relaxed);
    let range = epoch.checked_add(COUNT)?.checked_sub(start)?;
    (epoch != 0 && range < COUNT && !keeping.is_standby())
        .then_some(range << BITS..=range << BITS | ((1 << BITS) - 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::store::Identity;
    use crate::state::{Origin, Role};

    fn node(epoch: u32) -> Keeping {
        let identity = Identity {
            secret: [0; 32],
            created: 0,
        };
        Keeping::new(Origin {
            identity,
            epoch,
            run: 0,
        })
    }

    #[test]
    fn each_epoch_has_numbers_of_its_own_above_those_before() {
        for (first, sent) in [(1, 0), (7, 5), (2, 3 << BITS | 9), (9000, 1 << BITS)] {
            let ranges = Ranges::default();
            assert_eq!(ranges.next(&node(0), sent), Some(sent + 1));
            let (epoch, range) = ranges.share(first, sent);
            let (own, last) = (node(first), sent | ((1 << BITS) - 1));
            assert_eq!(ranges.next(&own, sent), Some(sent + 1));
            assert!(!own.wants_epoch.load(Relaxed));
            assert_eq!(ranges.next(&own, last - 1), Some(last));
            assert_eq!(ranges.next(&own, last), None);
            assert!(own.wants_epoch.load(Relaxed));

            let restored = Ranges::new(epoch, range);
            assert_eq!(restored.share(first + 1, 0), (epoch, range));
            let next = node(first + 1);
            assert_eq!(restored.next(&next, 0), Some(last + 1));
            assert_eq!(restored.next(&node(0), 0), None);
            assert_eq!(restored.next(&node(first + COUNT), 0), None);
            next.set_role(Role::Standby);
            assert_eq!(restored.next(&next, 0), None);
        }
    }
}
