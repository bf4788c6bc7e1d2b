//! A raw socket for the ESP of many handsets.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use socket2::{Domain, Protocol, SockFilter, Type};

use super::Socket;

/// Offsets in the IP header.
const SOURCE: u32 = 12;
const DESTINATION: u32 = 16;

impl Socket {
    /// Receives what `proxy` sends to `handsets`, with its IP header, and sends from any of them.
    ///
    /// Every raw socket is offered a copy of every packet, those on their way to the proxy too.
    pub(crate) fn esp(proxy: Ipv4Addr, handsets: Range<Ipv4Addr>) -> io::Result<Self> {
        let protocol = Protocol::from(libc::IPPROTO_ESP);
        let socket = socket2::Socket::new(Domain::IPV4, Type::RAW, Some(protocol))?;
        let op = |code: u32, k, jt, jf| SockFilter::new(code as u16, jt, jf, k);
        socket.attach_filter(&[
            op(BPF_LD | BPF_W | BPF_ABS, SOURCE, 0, 0),
            op(BPF_JMP | BPF_JEQ | BPF_K, proxy.to_bits(), 0, 4),
            op(BPF_LD | BPF_W | BPF_ABS, DESTINATION, 0, 0),
            op(BPF_JMP | BPF_JGE | BPF_K, handsets.start.to_bits(), 0, 2),
            op(BPF_JMP | BPF_JGE | BPF_K, handsets.end.to_bits(), 1, 0),
            op(BPF_RET | BPF_K, u32::MAX, 0, 0),
            op(BPF_RET | BPF_K, 0, 0, 0),
        ])?;
        let socket = Self::finish(socket, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0))?;
        // What came before the filter belongs to another run.
        while socket
            .socket
            .recv_with_flags(&mut [], libc::MSG_DONTWAIT)
            .is_ok()
        {}
        Ok(socket)
    }
}
