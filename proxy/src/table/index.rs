//! From keys to slots, by linear probing.
//!
//! With millions of entries the cost is cache misses. Here a search and the insertion that follows
//! it touch one cache line, where a general map touches two.

use super::{Slot, prefetch};
use crate::security::Key;

/// A shard grows all at once, so it must stay small.
const SHARDS: usize = 1024;

/// Up to this many entries there is one shard, which stays in cache.
const FEW: usize = 1024;

/// A shard with no more cells than this never shrinks, lest chance make it do so again and again.
const SMALL: usize = 64;

pub(super) struct Index {
    shards: Box<[Shard]>,
}

#[derive(Default)]
struct Shard {
    /// A power of two of them, at most half in use.
    cells: Box<[Cell]>,
    len: usize,
}

#[derive(Clone, Copy)]
struct Cell {
    /// The low half of the key. Keys are keyed hashes, so any of their bits will do.
    fragment: u32,
    slot: Slot,
}

const VACANT: Cell = Cell {
    fragment: 0,
    slot: Slot::NONE,
};

impl Index {
    pub(super) fn new() -> Self {
        Self {
            shards: [Shard::default()].into(),
        }
    }

    /// `has_key` tells whether a slot has the whole key.
    pub(super) fn find(&self, key: Key, has_key: impl Fn(Slot) -> bool) -> Option<Slot> {
        let shard = &self.shards[self.shard_of(key.0 as u32)];
        let cells = shard.probe(key.0 as u32).map(|at| shard.cells[at]);
        let mut run = cells.take_while(|cell| cell.slot != Slot::NONE);
        run.find(|cell| cell.fragment == key.0 as u32 && has_key(cell.slot))
            .map(|cell| cell.slot)
    }

    #[inline]
    pub(super) fn expect(&self, key: Key) {
        let shard = &self.shards[self.shard_of(key.0 as u32)];
        if let Some(home) = shard.probe(key.0 as u32).next() {
            prefetch(&shard.cells[home]);
        }
    }

    /// `key` must be new.
    pub(super) fn insert(&mut self, key: Key, slot: Slot) {
        if let [Shard { len: FEW, cells }] = &mut *self.shards {
            let cells = std::mem::take(cells);
            self.shards = (0..SHARDS).map(|_| Shard::default()).collect();
            used(&cells).for_each(|cell| self.add(cell));
        }
        let fragment = key.0 as u32;
        self.add(Cell { fragment, slot });
    }

    fn add(&mut self, cell: Cell) {
        let shard = &mut self.shards[self.shard_of(cell.fragment)];
        shard.len += 1;
        if 2 * shard.len > shard.cells.len() {
            shard.resize((2 * shard.cells.len()).max(8));
        }
        shard.place(cell);
    }

    /// The high bits choose the shard, and the low ones the cell.
    fn shard_of(&self, fragment: u32) -> usize {
        ((u64::from(fragment) * self.shards.len() as u64) >> u32::BITS) as usize
    }

    pub(super) fn remove(&mut self, key: Key, slot: Slot) {
        let shard = &mut self.shards[self.shard_of(key.0 as u32)];
        let Some(mut gap) = shard
            .probe(key.0 as u32)
            .find(|&at| shard.cells[at].slot == slot)
        else {
            return;
        };
        // Later cells of the run move up, unless that would put them before their home.
        let mask = shard.cells.len() - 1;
        for at in shard.probe(gap as u32).skip(1) {
            let cell = shard.cells[at];
            if cell.slot == Slot::NONE {
                break;
            }
            if at.wrapping_sub(cell.fragment as usize) & mask >= at.wrapping_sub(gap) & mask {
                shard.cells[std::mem::replace(&mut gap, at)] = cell;
            }
        }
        shard.cells[gap] = VACANT;
        shard.len -= 1;
        if shard.cells.len() > SMALL && 16 * shard.len < shard.cells.len() {
            shard.resize(shard.cells.len() / 4);
        }
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.shards.iter().map(|shard| shard.cells.len()).sum()
    }
}

impl Shard {
    /// Every position once, from the home of `fragment` on.
    fn probe(&self, fragment: u32) -> impl Iterator<Item = usize> + use<> {
        let count = self.cells.len();
        (0..count).map(move |step| (fragment as usize + step) & (count - 1))
    }

    fn resize(&mut self, cells: usize) {
        let old = std::mem::replace(&mut self.cells, vec![VACANT; cells].into());
        used(&old).for_each(|cell| self.place(cell));
    }

    fn place(&mut self, cell: Cell) {
        if let Some(at) = self
            .probe(cell.fragment)
            .find(|&at| self.cells[at].slot == Slot::NONE)
        {
            self.cells[at] = cell;
        }
    }
}

fn used(cells: &[Cell]) -> impl Iterator<Item = Cell> {
    (cells.iter().copied()).filter(|cell| cell.slot != Slot::NONE)
}
