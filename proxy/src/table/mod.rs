//! A worker's own table: a slab with an index by key and one timer for each entry.
//!
//! It grows and shrinks in small steps, so that no change pauses the worker for long.

mod index;
mod prefetch;
mod recent;
pub(crate) mod sharded;
mod sightings;
mod slab;
mod wheel;

use index::Index;
use prefetch::prefetch;
pub(crate) use recent::Recent;
pub(crate) use sightings::Sightings;
use slab::{Entry, Slab};
pub(crate) use wheel::Resolution;
use wheel::Wheel;

use crate::security::Key;
use crate::time::Time;

/// Removals by which that from the index lags, so that its cache line has come by then.
const LAG: usize = 8;

/// The place of an entry. It stays the same for the entry's life, and is then used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub(crate) u32);

impl Slot {
    pub(crate) const NONE: Self = Self(u32::MAX);
}

pub(crate) struct Table<T> {
    slab: Slab<T>,
    /// Those that are removed but still in the index, and the place of the oldest.
    retired: ([Slot; LAG], usize),
    index: Index,
    wheel: Wheel,
    len: usize,
}

impl<T> Table<T> {
    pub(crate) fn new(resolution: Resolution) -> Self {
        Self {
            slab: Slab::new(),
            retired: ([Slot::NONE; LAG], 0),
            index: Index::new(),
            wheel: Wheel::new(resolution),
            len: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn find(&self, key: Key) -> Option<Slot> {
        let is_own = |entry: &Entry<T>| entry.key == key && entry.is_used;
        (self.index).find(key, |slot| self.slab.entry(slot).is_some_and(is_own))
    }

    /// Makes a [`find`](Self::find) that comes a little later cheaper.
    #[inline]
    pub(crate) fn expect(&self, key: Key) {
        self.index.expect(key);
    }

    /// The slot of `key`; a new one is empty until [`put`](Self::put).
    pub(crate) fn reserve(&mut self, key: Key) -> Slot {
        self.find(key).unwrap_or_else(|| {
            self.len += 1;
            let slot = self.slab.allocate(key);
            self.index.insert(key, slot);
            slot
        })
    }

    /// The key that `slot` has, or perhaps the one that it last had. Any slot may be asked for.
    pub(crate) fn key(&self, slot: Slot) -> Option<Key> {
        self.slab.entry(slot).map(|entry| entry.key)
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&T> {
        self.slab.entry(slot)?.value.as_ref()
    }

    pub(crate) fn get_mut(&mut self, slot: Slot) -> Option<&mut T> {
        self.slab.entry_mut(slot)?.value.as_mut()
    }

    /// Each slot from `start` on, with its value if it has one.
    pub(crate) fn from(&self, start: usize) -> impl Iterator<Item = (usize, Option<&T>)> {
        (start..self.slab.end()).map(|place| (place, self.get(Slot(place as u32))))
    }

    /// Lends the value out. The caller must `put` it back or `remove` the slot.
    pub(crate) fn take(&mut self, slot: Slot) -> Option<T> {
        self.slab.entry_mut(slot)?.value.take()
    }

    pub(crate) fn put(&mut self, slot: Slot, value: T) {
        let entry = self.slab.entry_mut(slot).expect("the slot is reserved");
        entry.value = Some(value);
    }

    /// Frees a slot that is in use.
    pub(crate) fn remove(&mut self, slot: Slot) -> Option<T> {
        self.wheel.cancel(&mut self.slab, slot);
        let entry = self.slab.entry_mut(slot)?;
        entry.is_used = false;
        self.index.expect(entry.key);
        self.len -= 1;
        let (retired, place) = &mut self.retired;
        *place = (*place + 1) % LAG;
        let oldest = std::mem::replace(&mut retired[*place], slot);
        if let Some(key) = self.key(oldest) {
            self.index.remove(key, oldest);
            self.slab.free(oldest);
        }
        self.take(slot)
    }

    /// Sets the entry's timer, in place of any earlier one.
    pub(crate) fn schedule(&mut self, slot: Slot, now: Time, deadline: Time) {
        self.wheel.schedule(&mut self.slab, slot, now, deadline);
    }

    /// An entry whose timer has run out. A distant timer fires early, to be set again.
    pub(crate) fn pop_due(&mut self, now: Time) -> Option<Slot> {
        let (due, next) = self.wheel.pop_due(&mut self.slab, now)?;
        self.slab
            .entry(next)
            .inspect(|next| prefetch(std::ptr::from_ref(*next)));
        Some(due)
    }

    /// No timer runs out before this.
    pub(crate) fn next_deadline(&self) -> Time {
        self.wheel.next_deadline()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::time::Duration;

    use super::*;

    /// Random operations against a plain map: each timer fires once, on time, unless it was removed.
    #[test]
    fn timers_fire_on_time() {
        let mut seed = 1u64;
        let mut random = move || {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            seed >> 33
        };
        let mut table = Table::<Time>::new(Resolution::FINE);
        let mut model = HashMap::new();
        let mut now = Time::default();
        let mut fired = 0;
        for step in 0.. {
            if step < 20_000 {
                // Few shards and few fragments, so that runs form and wrap around.
                let key = random() % 3000;
                let place = (key % 700).wrapping_mul(0x9E37_79B9) & 0xF_FFFF;
                let key = Key(key << 44 | (key % 3) << 30 | place);
                assert_eq!(table.find(key).is_some(), model.contains_key(&key));
                let slot = table.reserve(key);
                if random() % 4 == 0 {
                    assert_eq!(table.remove(slot), model.remove(&key));
                } else {
                    let deadline = now + Duration::from_millis(random() % 200_000);
                    table.put(slot, deadline);
                    table.schedule(slot, now, deadline);
                    model.insert(key, deadline);
                }
            } else if table.next_deadline() == Time::NEVER {
                break;
            }
            let idle_until = if step < 20_000 {
                now + Duration::from_millis(20)
            } else {
                Time::NEVER
            };
            now = table.next_deadline().clamp(now, idle_until);
            while let Some(slot) = table.pop_due(now) {
                let deadline = *table.get(slot).unwrap();
                if deadline > now {
                    table.schedule(slot, now, deadline);
                    continue;
                }
                assert!(now - deadline < Duration::from_millis(5));
                assert_eq!(model.remove(&table.key(slot).unwrap()), table.remove(slot));
                fired += 1;
            }
            assert_eq!(table.len(), model.len());
        }
        assert!(model.is_empty() && fired > 3000);
    }

    #[test]
    fn a_burst_leaves_no_memory_behind_while_traffic_goes_on() {
        const BURST: u64 = 200_000;
        let key = |number: u64| Key(number.wrapping_mul(0x9E37_79B9_7F4A_7C15));
        let mut table = Table::new(Resolution::FINE);
        let add = |table: &mut Table<u64>, number| {
            let slot = table.reserve(key(number));
            table.put(slot, number);
        };
        (0..=BURST).for_each(|number| add(&mut table, number));
        let (entries, cells) = (table.slab.capacity(), table.index.capacity());
        // One in the last chunk stays, and a new one comes for each hundred that go.
        let stayers = || (BURST..=BURST + BURST / 100).collect::<Vec<_>>();
        for number in 0..BURST {
            let slot = table.find(key(number)).unwrap();
            assert_eq!(table.remove(slot), Some(number));
            if number % 100 == 99 {
                add(&mut table, BURST + 1 + number / 100);
            }
        }
        assert!(table.slab.capacity() < entries / 20 && table.index.capacity() < cells / 5);
        let found = |number: &u64| table.find(key(*number)).and_then(|slot| table.get(slot));
        assert!(stayers().iter().all(|it| found(it) == Some(it)));
        let mut listed: Vec<_> = table.from(0).filter_map(|(_, it)| it.copied()).collect();
        listed.sort_unstable();
        assert_eq!(listed, stayers());
    }
}
