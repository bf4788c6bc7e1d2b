//! Memory that the kernel receives into.

use std::io;
use std::os::fd::RawFd;
use std::ptr::{self, NonNull};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

/// The most datagrams taken from one socket in one batch. Few buffers stay in the cache, and the
/// socket is a better place for a backlog: there it delays no other socket's traffic.
pub(super) const DATAGRAM_BATCH: u16 = 64;

/// Holds any datagram, with io_uring's header and the source address. It is an odd number of cache
/// lines, so that the starts of the buffers do not compete for the same sets.
pub(super) const DATAGRAM_BUFFER: usize = 65_536 + 19 * 64;

/// Equal buffers in zeroed pages, which take memory only once they are written.
pub(super) struct Buffers {
    start: NonNull<u8>,
    count: usize,
    size: usize,
}

impl Buffers {
    pub(super) fn new(count: usize, size: usize) -> io::Result<Self> {
        Self::map(
            count,
            size,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            (-1, 0),
        )
    }

    /// The kernel's own memory, at an offset of a descriptor.
    pub(super) fn shared(count: usize, size: usize, at: (RawFd, libc::off_t)) -> io::Result<Self> {
        Self::map(count, size, libc::MAP_SHARED | libc::MAP_POPULATE, at)
    }

    fn map(count: usize, size: usize, kind: i32, at: (RawFd, libc::off_t)) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping touches no existing memory.
        let start = unsafe { libc::mmap(ptr::null_mut(), count * size, access, kind, at.0, at.1) };
        match NonNull::new(start.cast()) {
            Some(pointer) if start != libc::MAP_FAILED => Ok(Self {
                start: pointer,
                count,
                size,
            }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub(super) fn pointer(&self, index: usize) -> *mut u8 {
        assert!(index < self.count);
        self.start.as_ptr().wrapping_add(index * self.size)
    }

    /// The first `length` bytes of a buffer.
    ///
    /// # Safety
    /// The kernel must not write to that buffer while the slice lives.
    pub(super) unsafe fn filled(&self, index: usize, length: usize) -> &[u8] {
        // SAFETY: the range is within the mapping, which is initialised.
        unsafe { std::slice::from_raw_parts(self.pointer(index), length.min(self.size)) }
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no slice of it outlives `self`.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.count * self.size) };
    }
}

/// A group of buffers from which io_uring picks one for each receive.
pub(super) struct BufferRing {
    /// One buffer that holds the ring itself, which must start on a page.
    entries: Buffers,
    buffers: Buffers,
    tail: u16,
    /// The buffers that the kernel does not have, the warmest last.
    idle: Vec<u16>,
}

impl BufferRing {
    /// `count` is a power of two.
    ///
    /// # Safety
    /// `ring` must not receive into `group` once the result is dropped.
    pub(super) unsafe fn register(
        ring: &IoUring,
        group: u16,
        count: u16,
        size: usize,
    ) -> io::Result<Self> {
        let entries = Buffers::new(1, usize::from(count) * size_of::<BufRingEntry>())?;
        let this = Self {
            entries,
            buffers: Buffers::new(count.into(), size)?,
            tail: 0,
            idle: (0..count).rev().collect(),
        };
        // SAFETY: the memory has room for `count` entries, and the caller keeps it long enough.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                this.entries.pointer(0) as u64,
                count,
                group,
                0,
            )
        }?;
        Ok(this)
    }

    /// Lends out what the kernel put in buffer `id`, which is then free for the next [`Self::offer`].
    ///
    /// # Safety
    /// `id` must come from a completion for this group, and be consumed once.
    pub(super) unsafe fn consume(&mut self, id: u16, length: usize, read: impl FnOnce(&[u8])) {
        // SAFETY: the buffer is ours from its completion until it is provided again.
        read(unsafe { self.buffers.filled(id.into(), length) });
        self.idle.push(id);
    }

    /// Lets the kernel fill `quota` buffers, or as many as it has already.
    pub(super) fn offer(&mut self, quota: u16) {
        while self.buffers.count - self.idle.len() < quota.into()
            && let Some(id) = self.idle.pop()
        {
            self.provide(id);
        }
    }

    fn provide(&mut self, id: u16) {
        let entries = self.entries.pointer(0).cast::<BufRingEntry>();
        // SAFETY: the index is within the ring. There are as many entries as buffers, so the kernel
        // is done with the one at the tail whenever we hold a buffer.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail) & (self.buffers.count - 1)) };
        entry.set_addr(self.buffers.pointer(id.into()) as u64);
        entry.set_len(self.buffers.size as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `entries` is the start of the ring, and every entry up to the tail is filled in.
        unsafe { BufRingEntry::publish_tail(entries, self.tail) };
    }
}
