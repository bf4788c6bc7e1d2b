//! What the kernel says of the sockets' receive queues.

use std::os::fd::AsRawFd;

use socket2::Socket;

use super::sockets::Carrier;
use super::{Crew, Lane, Xdp, check};
use crate::flow::ListenerId;

/// That of one datagram socket, or of one lane of an XDP socket.
pub(crate) struct Queue {
    pub(crate) listener: ListenerId,
    pub(crate) lane: &'static str,
    /// From 0 to 1.
    pub(crate) fill: f64,
    /// It wraps. A raw socket has none, since it also counts all that its filter leaves to the others.
    pub(crate) drops: Option<u32>,
}

impl Crew {
    /// Always the same ones, in the same order.
    pub(crate) fn queues(&self) -> impl Iterator<Item = Queue> {
        const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
        let sockets = self.sockets.iter().flatten();
        let sockets =
            sockets.filter(|it| !it.transport.is_reliable() && it.carrier != Carrier::Guard);
        let of_sockets = sockets.map(|it| {
            let info: [u32; DROPS + 1] = memory_info(&it.socket).unwrap_or_default();
            Queue {
                listener: it.listener,
                lane: it.lane.label(),
                fill: (f64::from(info[0]) / f64::from(info[1].max(1))).min(1.0),
                drops: (it.carrier != Carrier::Raw).then_some(info[DROPS]),
            }
        });
        of_sockets.chain(self.xdp.iter().flat_map(Xdp::queues))
    }
}

impl Lane {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Emergency => "emergency",
            Self::InProgress => "in_progress",
            Self::New => "new",
            Self::Register => "register",
        }
    }
}

/// The first counters of SO_MEMINFO. They begin with the bytes queued and the queue's capacity.
pub(super) fn memory_info<const N: usize>(socket: &Socket) -> Option<[u32; N]> {
    let mut info = [0; N];
    let mut size = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the pointer and size are those of `info`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut size,
        )
    };
    check(result).ok().map(|_| info)
}
