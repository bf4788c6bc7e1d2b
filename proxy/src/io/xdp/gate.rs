//! The memory in which a worker tells the XDP program how much each lane may take.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicU32;

use crate::io::buffers::Buffers;
use crate::io::{Lane, bpf_call};

/// By lane: the frames that may wait for a worker from one queue. Each lane has its own, so no other
/// can take those of an emergency. Beyond them, handsets' new requests are dropped, and all else
/// goes to the kernel's sockets.
pub(super) const ROOM: [u32; Lane::ALL.len()] = [512, 1_024, 2_048, 2_048];

/// One lane of one queue. The counts wrap. Program and worker each write a cache line of their own.
#[repr(C)]
pub(in crate::io) struct Gate {
    pub(in crate::io) admitted: AtomicU32,
    pub(in crate::io) shed: AtomicU32,
    _rest_of_line: [u32; 14],
    /// What `admitted` may reach.
    pub(in crate::io) limit: AtomicU32,
    /// While it is 0, the kernel gets every frame.
    pub(in crate::io) is_open: AtomicU32,
    _end: [u32; 14],
}

pub(super) type QueueGates = [Gate; Lane::ALL.len()];

/// Those of an interface, all closed at first.
pub(super) struct Gates {
    map: OwnedFd,
    memory: Buffers,
}

// SAFETY: the memory is reached only as atomics.
unsafe impl Send for Gates {}
// SAFETY: as above.
unsafe impl Sync for Gates {}

impl Gates {
    pub(super) fn new(queues: u32) -> io::Result<Self> {
        const ARRAY: u32 = 2;
        const MAPPABLE: u32 = 1 << 10;
        let (size, entries) = (size_of::<Gate>() as u32, queues * Lane::ALL.len() as u32);
        let map = bpf_call::create_map([ARRAY, 4, size, entries, MAPPABLE])?;
        let at = (map.as_raw_fd(), 0);
        let memory = Buffers::shared(queues as usize, size_of::<QueueGates>(), at)?;
        Ok(Self { map, memory })
    }

    pub(super) fn of(&self, queue: u32) -> &QueueGates {
        // SAFETY: each buffer is aligned and has that size, and any bytes are a valid value.
        unsafe { &*self.memory.pointer(queue as usize).cast() }
    }
}

impl AsRawFd for Gates {
    fn as_raw_fd(&self) -> RawFd {
        self.map.as_raw_fd()
    }
}
