//! A timer wheel whose lists run through the table's entries, so that a timer costs no allocation
//! and is set or cancelled in constant time.

use std::ops::IndexMut;

use super::Slot;
use crate::time::Time;

const BUCKETS: u64 = 16_384;

/// The length of a tick, as a power of two in nanoseconds.
#[derive(Clone, Copy)]
pub(crate) struct Resolution(u32);

impl Resolution {
    /// 4 ms, which makes a turn of 69 s.
    pub(crate) const FINE: Self = Self(22);
    /// 134 ms, which makes a turn of 37 minutes.
    pub(crate) const COARSE: Self = Self(27);
}

#[derive(Clone, Copy)]
pub(super) struct Links {
    previous: Slot,
    /// While it is on no list of the wheel, the table may use this.
    pub(super) next: Slot,
    bucket: Option<u16>,
}

impl Links {
    pub(super) const IDLE: Self = Self {
        previous: Slot::NONE,
        next: Slot::NONE,
        bucket: None,
    };
}

pub(super) struct Wheel {
    shift: u32,
    /// Empty until the first timer, since many a table never has one.
    heads: Box<[Slot]>,
    timers: usize,
    /// Every timer lies within one turn from this tick on; `u64::MAX` when there is known to be none.
    earliest: u64,
}

impl Wheel {
    pub(super) fn new(resolution: Resolution) -> Self {
        Self {
            shift: resolution.0,
            heads: Box::default(),
            timers: 0,
            earliest: u64::MAX,
        }
    }

    pub(super) fn schedule(
        &mut self,
        links: &mut impl IndexMut<Slot, Output = Links>,
        slot: Slot,
        now: Time,
        deadline: Time,
    ) {
        let now = now.as_nanos() >> self.shift;
        let horizon = self.earliest.min(now) + BUCKETS - 1;
        let tick = deadline
            .as_nanos()
            .div_ceil(1 << self.shift)
            .max(now)
            .min(horizon);
        let bucket = (tick % BUCKETS) as u16;
        if links[slot].bucket == Some(bucket) {
            return;
        }
        self.cancel(links, slot);
        if self.heads.is_empty() {
            self.heads = vec![Slot::NONE; BUCKETS as usize].into();
        }
        self.timers += 1;
        let next = std::mem::replace(&mut self.heads[usize::from(bucket)], slot);
        links[slot] = Links {
            previous: Slot::NONE,
            next,
            bucket: Some(bucket),
        };
        if next != Slot::NONE {
            links[next].previous = slot;
        }
        self.earliest = self.earliest.min(tick);
    }

    pub(super) fn cancel(&mut self, links: &mut impl IndexMut<Slot, Output = Links>, slot: Slot) {
        let Links {
            previous,
            next,
            bucket,
        } = std::mem::replace(&mut links[slot], Links::IDLE);
        let Some(bucket) = bucket else { return };
        self.timers -= 1;
        match previous {
            Slot::NONE => self.heads[usize::from(bucket)] = next,
            _ => links[previous].next = next,
        }
        if next != Slot::NONE {
            links[next].previous = previous;
        }
    }

    /// Also gives the one that is likely to follow.
    pub(super) fn pop_due(
        &mut self,
        links: &mut impl IndexMut<Slot, Output = Links>,
        now: Time,
    ) -> Option<(Slot, Slot)> {
        let now = now.as_nanos() >> self.shift;
        if self.earliest > now {
            return None;
        }
        let head = |tick: u64| self.heads[(tick % BUCKETS) as usize];
        let turn = self.earliest..self.earliest + if self.timers == 0 { 0 } else { BUCKETS };
        let earliest = turn.into_iter().find(|&tick| head(tick) != Slot::NONE);
        let due = earliest.filter(|&tick| tick <= now).map(head);
        self.earliest = earliest.unwrap_or(u64::MAX);
        let (due, next) = (due?, links[due?].next);
        self.cancel(links, due);
        Some((due, next))
    }

    pub(super) fn next_deadline(&self) -> Time {
        Time::from_nanos(self.earliest.saturating_mul(1 << self.shift))
    }
}
