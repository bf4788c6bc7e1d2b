//! An XDP socket: the memory for frames, and the four rings through which its chunks change hands.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr;
use std::time::{Duration, Instant};

use libc::{SOL_XDP, xdp_desc};
use socket2::{Domain, Socket, Type};

use super::frame::CHUNK;
use super::gate::ROOM;
use super::ring::Ring;
use crate::io::buffers::Buffers;
use crate::io::check;
use crate::io::sockets::{set_integer, set_option, size_datagram_buffers};

/// The lanes' room, and some for frames that have passed their gate and are not yet in the ring.
const RECEIVING: u32 = ROOM[0] + ROOM[1] + ROOM[2] + ROOM[3] + 512;
const SENDING: u32 = 1_024;
const CHUNKS: usize = (RECEIVING + SENDING) as usize;

/// What each socket locks.
pub(super) const LOCKED_BYTES: usize = CHUNKS * CHUNK;

/// The kernel frees a queue in the background, after its last socket is closed.
const BIND_PATIENCE: Duration = Duration::from_secs(5);

/// `XDP_MAX_TX_SKB_BUDGET`, from Linux 6.17 on: how many frames one call sends in copy mode.
const SEND_BUDGET: i32 = 9;

/// A frame that has been received. Its chunk is ours until it is [released](XdpSocket::release).
pub(super) struct Received {
    address: u32,
    length: u32,
}

pub(super) struct XdpSocket {
    socket: Socket,
    memory: Buffers,
    fill: Ring<u64>,
    rx: Ring<xdp_desc>,
    tx: Ring<xdp_desc>,
    completion: Ring<u64>,
    /// The chunks for sending that the kernel does not have, the warmest last.
    idle: Vec<u64>,
    pub(super) is_zero_copy: bool,
    /// Whether the interface was down or gone when there was last something to send.
    is_down: bool,
}

impl XdpSocket {
    pub(super) fn new() -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW.nonblocking(), None)?;
        size_datagram_buffers(&socket)?;
        let memory = Buffers::new(CHUNKS, CHUNK)?;
        let start = memory.pointer(0);
        // SAFETY: the range is the mapping, and neither advice changes its content. A child that
        // kept the pages would leave us with copies, of which the kernel knows nothing.
        unsafe {
            libc::madvise(start.cast(), LOCKED_BYTES, libc::MADV_HUGEPAGE);
            libc::madvise(start.cast(), LOCKED_BYTES, libc::MADV_DONTFORK);
        }
        // SAFETY: both are integers.
        let (mut region, mut layout): (libc::xdp_umem_reg, libc::xdp_mmap_offsets) =
            unsafe { std::mem::zeroed() };
        (region.addr, region.len) = (start as u64, LOCKED_BYTES as u64);
        region.chunk_size = CHUNK as u32;
        // SAFETY: the kernel pins the pages, and writes only to chunks that are in the fill ring.
        unsafe { set_option(&socket, SOL_XDP, libc::XDP_UMEM_REG, &region) }?;
        let receiving = RECEIVING.next_power_of_two();
        for (ring, size) in [
            (libc::XDP_UMEM_FILL_RING, receiving),
            (libc::XDP_RX_RING, receiving),
            (libc::XDP_TX_RING, SENDING),
            (libc::XDP_UMEM_COMPLETION_RING, SENDING),
        ] {
            set_integer(&socket, SOL_XDP, ring, size as i32)?;
        }
        let (own, mut size) = (socket.as_raw_fd(), size_of_val(&layout) as libc::socklen_t);
        let place = (&raw mut layout).cast();
        // SAFETY: the pointer and size are those of `layout`.
        check(unsafe { libc::getsockopt(own, SOL_XDP, libc::XDP_MMAP_OFFSETS, place, &mut size) })?;
        let [fill, completion] = [
            libc::XDP_UMEM_PGOFF_FILL_RING,
            libc::XDP_UMEM_PGOFF_COMPLETION_RING,
        ]
        .map(|offset| (own, offset as libc::off_t));
        let address = |chunk| u64::from(chunk) * CHUNK as u64;
        // SAFETY: each ring has just been given that size.
        let mut this = unsafe {
            Self {
                fill: Ring::map(fill, layout.fr, receiving)?,
                rx: Ring::map((own, libc::XDP_PGOFF_RX_RING), layout.rx, receiving)?,
                tx: Ring::map((own, libc::XDP_PGOFF_TX_RING), layout.tx, SENDING)?,
                completion: Ring::map(completion, layout.cr, SENDING)?,
                idle: (RECEIVING..RECEIVING + SENDING).map(address).collect(),
                is_zero_copy: false,
                is_down: false,
                socket,
                memory,
            }
        };
        (0..RECEIVING).for_each(|chunk| this.fill.push(address(chunk)));
        this.fill.submit();
        // An older kernel takes more calls.
        let _ = set_integer(&this.socket, SOL_XDP, SEND_BUDGET, SENDING as i32);
        Ok(this)
    }

    /// Zero-copy needs a program that `is_native`, and a driver that has it.
    pub(super) fn bind(&mut self, device: u32, queue: u32, is_native: bool) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: libc::XDP_USE_NEED_WAKEUP | if is_native { 0 } else { libc::XDP_COPY },
            sxdp_ifindex: device,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        let (own, start) = (self.as_raw_fd(), Instant::now());
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and size are those of `address`.
        while let Err(error) = check(unsafe { libc::bind(own, (&raw const address).cast(), size) })
        {
            if error.kind() != io::ErrorKind::ResourceBusy || start.elapsed() > BIND_PATIENCE {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        let (mut options, mut size) = (0_u32, 4);
        let place = (&raw mut options).cast();
        // SAFETY: the pointer and size are those of `options`.
        check(unsafe { libc::getsockopt(own, SOL_XDP, libc::XDP_OPTIONS, place, &mut size) })?;
        self.is_zero_copy = options & libc::XDP_OPTIONS_ZEROCOPY != 0;
        Ok(())
    }

    pub(super) fn has_input(&self) -> bool {
        !self.rx.is_empty()
    }

    /// Takes all that has arrived.
    pub(super) fn receive(&mut self, mut take: impl FnMut(Received, &[u8])) {
        self.rx.drain(|entry| {
            let frame = Received {
                address: entry.addr as u32,
                length: entry.len,
            };
            let bytes = bytes_of(&self.memory, &frame);
            take(frame, bytes);
        });
    }

    pub(super) fn bytes(&self, frame: &Received) -> &[u8] {
        bytes_of(&self.memory, frame)
    }

    /// The kernel gets the chunk with the next [`Self::refill`].
    pub(super) fn release(&mut self, frame: Received) {
        self.fill.push((frame.address & !(CHUNK as u32 - 1)).into());
    }

    pub(super) fn refill(&self) {
        self.fill.submit();
        if self.is_zero_copy && self.fill.needs_wakeup() {
            // SAFETY: nothing is written. A failure means that the interface is down.
            unsafe { libc::recv(self.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
        }
    }

    /// Has `write` fill a chunk and give the frame's length. Returns false if all are on their way.
    pub(super) fn send(&mut self, write: impl FnOnce(&mut [u8; CHUNK]) -> usize) -> bool {
        let Some(addr) = self.idle.pop() else {
            return false;
        };
        // SAFETY: an idle chunk is ours alone.
        let len = write(unsafe { &mut *self.memory.pointer(addr as usize / CHUNK).cast() }) as u32;
        self.tx.push(xdp_desc {
            addr,
            len,
            options: 0,
        });
        true
    }

    /// Has the kernel send all that it can. Returns how many frames the device has dropped.
    pub(super) fn flush(&mut self) -> usize {
        self.tx.submit();
        let (mut left, mut dropped) = (self.tx.untaken(), 0);
        while left > 0 && self.tx.needs_wakeup() {
            // SAFETY: nothing is read.
            let sent = unsafe { libc::send(self.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
            let error = check(sent as i32).err().and_then(|it| it.raw_os_error());
            dropped += usize::from(error == Some(libc::EBUSY) && !self.is_zero_copy);
            self.is_down = matches!(error, Some(libc::ENETDOWN | libc::ENXIO));
            let before = std::mem::replace(&mut left, self.tx.untaken());
            if self.is_zero_copy || left == before {
                break;
            }
        }
        self.completion.drain(|address| self.idle.push(address));
        dropped
    }

    /// Whether frames wait for another [`Self::flush`].
    pub(super) fn has_output(&self) -> bool {
        !self.is_down && self.tx.untaken() > 0 && self.tx.needs_wakeup()
    }
}

fn bytes_of<'a>(memory: &'a Buffers, frame: &Received) -> &'a [u8] {
    let (chunk, start) = (
        frame.address as usize / CHUNK,
        frame.address as usize % CHUNK,
    );
    // SAFETY: the kernel has the chunk again only once the socket has been borrowed to release it.
    &(unsafe { memory.filled(chunk, start + frame.length as usize) })[start..]
}

impl AsRawFd for XdpSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
