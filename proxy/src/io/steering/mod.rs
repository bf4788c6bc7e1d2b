//! Programs that make the kernel pass a packet to its lane, at the worker that owns it.
//!
//! They return an index into the listener's `SO_REUSEPORT` group. That is only a hint: the protocol
//! core decides what is an emergency, and hands over whatever lands at the wrong worker.

mod bpf;
mod ebpf;
mod esp;
mod frames;
mod lane;
mod owner;
#[cfg(test)]
mod tests;
mod xdp;

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

use self::bpf::{Assembler, Load, Operation};
pub(super) use self::esp::{filter_raw, steer_encapsulated};
pub(super) use self::frames::{Entrance, Target};
pub(super) use self::xdp::load_xdp;
use super::sockets::{ListenerSocket, set_integer, set_option};
use crate::config::{Config, Listener};
use crate::flow::{Side, Transport};

/// The part of each search's full reach that a program covers, in sixteenths.
///
/// A classic program has at most 4,096 instructions and must, once translated, fit in
/// `net.core.optmem_max`, which was 20 KiB before Linux 6.9.
#[derive(Clone, Copy)]
struct Reach(u32);

impl Reach {
    const FULL: Self = Self(16);

    fn of(self, bytes: u32) -> u32 {
        bytes * self.0 / Self::FULL.0
    }
}

/// The instruction set of a program.
#[derive(Clone, Copy)]
enum Dialect {
    Extended,
    Classic(Reach),
}

impl Dialect {
    fn reach(self) -> Reach {
        match self {
            Self::Extended => Reach::FULL,
            Self::Classic(reach) => reach,
        }
    }
}

/// Steers traffic among the sockets that `listen` opened, and logs what is lost.
pub(crate) fn steer(config: &Config, listener: &Listener, group: &[ListenerSocket]) {
    // Of TCP only the SYN is visible, and a core connection carries every worker's messages.
    if group.len() == 1 || (listener.side == Side::Core && listener.transport.is_reliable()) {
        return;
    }
    let (address, socket) = (listener.address, &group[0].socket);
    if listener.transport == Transport::Udp {
        match attach(socket, config, listener, Dialect::Extended) {
            Ok(()) => return,
            Err(error) if listener.side == Side::Access => {
                tracing::warn!(
                    "{address} is steered by classic BPF, since eBPF is refused: {error}. It has its emergency lane, \
                     but a handset that floods the lane is limited only once its datagrams are read; \
                     CAP_BPF lets the kernel do that"
                );
            }
            Err(_) => {}
        }
    }
    match attach_classic(socket, config, listener) {
        Ok(Reach(sixteenths)) if sixteenths < Reach::FULL.0 => tracing::warn!(
            "the steering program of {address} searches only {sixteenths}/16 as far into a message as it could, \
             so some emergency messages may wait among the others; set net.core.optmem_max to 131072 or more, \
             or grant CAP_BPF"
        ),
        Ok(_) => {}
        Err(error) => tracing::warn!(
            "the kernel refuses to steer {address}: {error}; it has no emergency lane"
        ),
    }
}

/// Replaces the program of a UDP listener, which the kernel does in one step.
pub(super) fn steer_again(config: &Config, listener: &Listener, socket: &Socket) {
    if listener.transport == Transport::Udp
        && let Err(error) = attach(socket, config, listener, Dialect::Extended)
            .or_else(|_| attach_classic(socket, config, listener).map(drop))
    {
        tracing::warn!(
            "{} keeps its old steering program: {error}",
            listener.address
        );
    }
}

/// Attaches the longest program that the kernel takes.
fn attach_classic(socket: &Socket, config: &Config, listener: &Listener) -> io::Result<Reach> {
    let mut reach = Reach::FULL;
    loop {
        match attach(socket, config, listener, Dialect::Classic(reach)) {
            Err(_) if reach.0 > 0 => reach.0 -= 1,
            attached => return attached.map(|()| reach),
        }
    }
}

/// Computes `lane * workers + worker`.
fn program(config: &Config, listener: &Listener, dialect: Dialect) -> Assembler {
    const FIRST_OF_LANE: u32 = 0;
    let (workers, ipv4) = (config.node.workers as u32, listener.address.is_ipv4());
    let mut asm = Assembler::default();
    match listener.transport {
        Transport::Udp => lane::find(&mut asm, config, listener, dialect),
        Transport::Tcp | Transport::Tls => asm.load(Load::Value(0)),
    }
    if workers > 1 {
        asm.apply(Operation::Multiply, workers);
        asm.store(FIRST_OF_LANE);
        match listener.side {
            Side::Access => owner::hash_source(&mut asm, ipv4),
            Side::Core => owner::hash_in_content(&mut asm, ipv4, dialect.reach()),
        }
        asm.apply(Operation::Remainder, workers);
        asm.copy_a_to_x();
        asm.load(Load::Stored(FIRST_OF_LANE));
        asm.apply_x(Operation::Add);
    }
    asm.return_a();
    asm
}

fn attach(
    socket: &Socket,
    config: &Config,
    listener: &Listener,
    dialect: Dialect,
) -> io::Result<()> {
    let program = program(config, listener, dialect);
    if let Dialect::Extended = dialect {
        let (option, loaded) = (libc::SO_ATTACH_REUSEPORT_EBPF, ebpf::load(&program)?);
        return set_integer(socket, libc::SOL_SOCKET, option, loaded.as_raw_fd());
    }
    attach_classic_program(socket, libc::SO_ATTACH_REUSEPORT_CBPF, program)
}

/// `option` is one of the two that take a classic program.
fn attach_classic_program(socket: &Socket, option: i32, program: Assembler) -> io::Result<()> {
    let program = program.finish();
    let program = libc::sock_fprog {
        len: program.len().try_into().map_err(io::Error::other)?,
        filter: program.as_ptr().cast_mut(),
    };
    // SAFETY: the option takes a `sock_fprog`, whose instructions the kernel only copies.
    unsafe { set_option(socket, libc::SOL_SOCKET, option, &program) }
}
