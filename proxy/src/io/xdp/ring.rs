//! A ring that an XDP socket shares with the kernel. One side produces, and the other consumes.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::io::buffers::Buffers;

pub(super) struct Ring<T> {
    _memory: Buffers,
    producer: *const AtomicU32,
    consumer: *const AtomicU32,
    flags: *const AtomicU32,
    entries: *mut T,
    mask: u32,
    /// Our end, which the kernel learns from [`Self::submit`] or [`Self::drain`].
    next: u32,
}

impl<T: Copy> Ring<T> {
    /// # Safety
    /// `at` must name a ring of `size` entries of `T`, and `layout` be what the kernel says of it.
    pub(super) unsafe fn map(
        at: (RawFd, libc::off_t),
        layout: libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let bytes = layout.desc as usize + size as usize * size_of::<T>();
        let memory = Buffers::shared(1, bytes, at)?;
        let field = |offset: u64| memory.pointer(0).wrapping_add(offset as usize);
        Ok(Self {
            producer: field(layout.producer).cast(),
            consumer: field(layout.consumer).cast(),
            flags: field(layout.flags).cast(),
            entries: field(layout.desc).cast(),
            mask: size - 1,
            next: 0,
            _memory: memory,
        })
    }

    fn word(&self, field: *const AtomicU32) -> &AtomicU32 {
        // SAFETY: it is one of the three fields, which are aligned and within the mapping.
        unsafe { &*field }
    }

    fn advance(&mut self) -> *mut T {
        let entry = self.entries.wrapping_add((self.next & self.mask) as usize);
        self.next = self.next.wrapping_add(1);
        entry
    }

    /// As the producer. It is never full, since it has an entry for every chunk that may be in it.
    pub(super) fn push(&mut self, entry: T) {
        // SAFETY: the entry is within the mapping.
        unsafe { self.advance().write(entry) };
    }

    pub(super) fn submit(&self) {
        if self.word(self.producer).load(Relaxed) != self.next {
            self.word(self.producer).store(self.next, Release);
        }
    }

    /// How many of the entries that were pushed the kernel has not taken.
    pub(super) fn untaken(&self) -> u32 {
        (self.next).wrapping_sub(self.word(self.consumer).load(Acquire))
    }

    /// Whether the kernel looks at the ring only after a system call.
    pub(super) fn needs_wakeup(&self) -> bool {
        self.word(self.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// As the consumer.
    pub(super) fn is_empty(&self) -> bool {
        self.word(self.producer).load(Relaxed) == self.next
    }

    pub(super) fn drain(&mut self, mut take: impl FnMut(T)) {
        let end = self.word(self.producer).load(Acquire);
        if end != self.next {
            while self.next != end {
                // SAFETY: the entry is within the mapping, and the kernel has written it.
                take(unsafe { self.advance().read() });
            }
            self.word(self.consumer).store(end, Release);
        }
    }
}
