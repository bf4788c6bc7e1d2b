//! Programs that make the kernel pass a packet to its lane, at the worker that owns it.
//!
//! They return an index into the listener's `SO_REUSEPORT` group. That is only a hint: the protocol
//! core decides what is an emergency, and hands over whatever lands at the wrong worker.

mod bpf;
mod lane;
mod owner;
#[cfg(test)]
mod tests;

use std::io;

use libc::sock_filter;
use socket2::Socket;

use self::bpf::{Assembler, Load, Operation};
use super::sockets::{ListenerSocket, set_option};
use crate::config::{Config, Listener};
use crate::flow::{Side, Transport};

/// The part of each search's full reach that a program covers, in sixteenths.
///
/// A program has at most 4,096 instructions and must, once translated, fit in
/// `net.core.optmem_max`, which was 20 KiB before Linux 6.9.
#[derive(Clone, Copy)]
struct Reach(u32);

impl Reach {
    const FULL: Self = Self(16);

    fn of(self, bytes: u32) -> u32 {
        bytes * self.0 / Self::FULL.0
    }
}

/// Steers traffic among the sockets that `listen` opened, and logs what is lost.
pub(crate) fn steer(config: &Config, listener: &Listener, group: &[ListenerSocket]) {
    let address = listener.address;
    match attach_best(config, listener, group) {
        Ok(Reach(sixteenths)) if sixteenths < Reach::FULL.0 => tracing::warn!(
            "the steering program of {address} searches only {sixteenths}/16 as far into a message as it could, \
             so some emergency messages may wait among the others; set net.core.optmem_max to 131072 or more"
        ),
        Ok(_) => {}
        Err(error) => tracing::warn!(
            "the kernel refuses to steer {address}: {error}; it has no emergency lane"
        ),
    }
}

fn attach_best(
    config: &Config,
    listener: &Listener,
    group: &[ListenerSocket],
) -> io::Result<Reach> {
    // Of TCP only the SYN is visible, and a core connection carries every worker's messages.
    if group.len() == 1 || (listener.side, listener.transport) == (Side::Core, Transport::Tcp) {
        return Ok(Reach::FULL);
    }
    let mut reach = Reach::FULL;
    loop {
        match attach(&group[0].socket, &program(config, listener, reach)) {
            Err(_) if reach.0 > 0 => reach.0 -= 1,
            attached => return attached.map(|()| reach),
        }
    }
}

/// Computes `lane * workers + worker`.
fn program(config: &Config, listener: &Listener, reach: Reach) -> Vec<sock_filter> {
    const FIRST_OF_LANE: u32 = 0;
    let (workers, ipv4) = (config.node.workers as u32, listener.address.is_ipv4());
    let mut asm = Assembler::default();
    match listener.transport {
        Transport::Udp => lane::find(&mut asm, config, listener, reach),
        Transport::Tcp => asm.load(Load::Value(0)),
    }
    if workers > 1 {
        asm.apply(Operation::Multiply, workers);
        asm.store(FIRST_OF_LANE);
        match listener.side {
            Side::Access => owner::hash_source(&mut asm, ipv4),
            Side::Core => owner::hash_in_content(&mut asm, ipv4, reach),
        }
        asm.apply(Operation::Remainder, workers);
        asm.copy_a_to_x();
        asm.load(Load::Stored(FIRST_OF_LANE));
        asm.apply_x(Operation::Add);
    }
    asm.return_a();
    asm.finish()
}

fn attach(socket: &Socket, program: &[sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog {
        len: program.len().try_into().map_err(io::Error::other)?,
        filter: program.as_ptr().cast_mut(),
    };
    // SAFETY: the option takes a `sock_fprog`, whose instructions the kernel only copies.
    unsafe {
        set_option(
            socket,
            libc::SOL_SOCKET,
            libc::SO_ATTACH_REUSEPORT_CBPF,
            &program,
        )
    }
}
