//! The entries of a table, in chunks that come and go.
//!
//! New entries fill the lowest chunk that has room. After a burst the higher ones thus run empty,
//! and their memory is returned.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops;

use super::wheel::Links;
use super::{Slot, prefetch};
use crate::security::Key;

const CHUNK: usize = 1024;

pub(super) struct Slab<T> {
    chunks: Vec<Chunk<T>>,
    /// The chunks that are not full. It can hold them all, so that freeing never allocates.
    roomy: BinaryHeap<Reverse<u32>>,
}

struct Chunk<T> {
    entries: Vec<Entry<T>>,
    /// The first of its entries that is free. Each names the next.
    free: Slot,
    taken: u32,
}

pub(super) struct Entry<T> {
    pub(super) key: Key,
    pub(super) is_used: bool,
    pub(super) value: Option<T>,
    links: Links,
}

impl<T> Slab<T> {
    pub(super) fn new() -> Self {
        Self {
            chunks: Vec::new(),
            roomy: BinaryHeap::new(),
        }
    }

    /// No slot lies at or beyond this.
    pub(super) fn end(&self) -> usize {
        let full = self.chunks.len().saturating_sub(1) * CHUNK;
        full + self.chunks.last().map_or(0, |last| last.entries.len())
    }

    pub(super) fn entry(&self, slot: Slot) -> Option<&Entry<T>> {
        let index = slot.0 as usize;
        self.chunks.get(index / CHUNK)?.entries.get(index % CHUNK)
    }

    pub(super) fn entry_mut(&mut self, slot: Slot) -> Option<&mut Entry<T>> {
        let index = slot.0 as usize;
        (self.chunks.get_mut(index / CHUNK)?.entries).get_mut(index % CHUNK)
    }

    /// A slot that has `key`, and no value yet.
    pub(super) fn allocate(&mut self, key: Key) -> Slot {
        let number = match self.roomy.peek() {
            Some(&Reverse(number)) => number as usize,
            None => self.grow(),
        };
        let chunk = &mut self.chunks[number];
        let (mut slot, entries) = (chunk.free, &mut chunk.entries);
        if slot == Slot::NONE {
            slot = Slot((number * CHUNK + entries.len()) as u32);
            entries.reserve_exact(CHUNK - entries.len());
            entries.push(Entry {
                key,
                is_used: true,
                value: None,
                links: Links::IDLE,
            });
        } else {
            let entry = &mut entries[slot.0 as usize % CHUNK];
            chunk.free = std::mem::replace(&mut entry.links, Links::IDLE).next;
            (entry.key, entry.is_used) = (key, true);
        }
        let next = match chunk.free {
            Slot::NONE => entries.len(),
            free => free.0 as usize % CHUNK,
        };
        prefetch(entries.as_ptr().wrapping_add(next));
        chunk.taken += 1;
        if chunk.taken == CHUNK as u32 {
            self.roomy.pop();
        }
        slot
    }

    /// `slot` must have been allocated, and have neither a value nor a timer.
    pub(super) fn free(&mut self, slot: Slot) {
        let (number, place) = (slot.0 as usize / CHUNK, slot.0 as usize % CHUNK);
        let chunk = &mut self.chunks[number];
        if chunk.taken == CHUNK as u32 {
            self.roomy.push(Reverse(number as u32));
        }
        chunk.entries[place].links.next = std::mem::replace(&mut chunk.free, slot);
        chunk.taken -= 1;
        if chunk.taken == 0 {
            *chunk = Chunk::EMPTY;
        }
    }

    fn grow(&mut self) -> usize {
        let number = self.chunks.len();
        self.chunks.push(Chunk::EMPTY);
        self.roomy.reserve(self.chunks.len());
        self.roomy.push(Reverse(number as u32));
        number
    }

    /// How many entries it has memory for.
    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.chunks.iter().map(|it| it.entries.capacity()).sum()
    }
}

impl<T> Chunk<T> {
    const EMPTY: Self = Self {
        entries: Vec::new(),
        free: Slot::NONE,
        taken: 0,
    };
}

impl<T> ops::Index<Slot> for Slab<T> {
    type Output = Links;

    fn index(&self, slot: Slot) -> &Links {
        let index = slot.0 as usize;
        &self.chunks[index / CHUNK].entries[index % CHUNK].links
    }
}

impl<T> ops::IndexMut<Slot> for Slab<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut Links {
        let index = slot.0 as usize;
        &mut self.chunks[index / CHUNK].entries[index % CHUNK].links
    }
}
