//! Sockets, clocks and system calls: everything that the protocol core does without.
//!
//! A [`Worker`] holds the logic that does not depend on how the kernel is asked. A [`Backend`]
//! sends what the worker has prepared, sleeps, and tells the worker what arrived.

#![allow(unsafe_code)]

mod address;
mod allocator;
mod bell;
mod bpf_call;
mod buffers;
mod connections;
mod crew;
mod driver;
mod epoll;
mod esp;
mod exec;
mod handovers;
mod inherited;
mod intake;
mod interfaces;
mod mailbox;
mod pause;
mod poller;
mod process;
mod protected;
mod queues;
mod room;
mod rx;
mod sockets;
mod steering;
mod streams;
mod token;
mod tunnel;
mod uring;
mod waiting;
mod worker;
mod xdp;

use std::io;

pub(crate) use allocator::start_purging;
pub(crate) use bell::Bell;
pub(crate) use connections::ConnectionQuota;
pub(crate) use crew::Crew;
pub(crate) use epoll::Epoll;
pub(crate) use exec::{
    block_signals, claim, exec, memory_file, monotonic_clock, program_path, signal_process,
};
pub(crate) use inherited::Inherited;
pub(crate) use interfaces::has_address;
pub(crate) use mailbox::Mailbox;
pub(crate) use pause::Pause;
pub(crate) use process::{
    allowed_cpus, is_stderr_full, lower_priority, pin_thread, raise_descriptor_limit,
};
pub(crate) use protected::{Unopened, listen_protected};
pub(crate) use room::take_room;
pub(crate) use rx::RxThread;
pub(crate) use sockets::{DATAGRAM_BUFFER, ListenerSocket, listen};
pub(crate) use steering::steer;
pub(crate) use tunnel::Tunnel;
pub(crate) use uring::Uring;
pub(crate) use worker::Worker;
pub(crate) use xdp::{AfXdp, Xdp};

use crate::engine::Outbox;

/// One way to ask the kernel for I/O. It lives and dies on its worker's thread.
pub(crate) trait Backend: Sized {
    /// Its value of `node.backend`.
    const NAME: &str;

    fn new(worker: &Worker) -> io::Result<Self>;

    /// Sends `datagrams` and carries out the worker's commands; sleeps until there is input or the
    /// worker's timeout; calls [`Worker::begin_batch`]; and passes on a bounded batch of input.
    ///
    /// An error is the end of the worker.
    fn turn(&mut self, worker: &mut Worker, datagrams: &Outbox) -> io::Result<()>;

    /// Ends the receives that the kernel has been asked for ahead, since the worker is pausing.
    fn stop_receiving(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Whether one of them may still bring a datagram.
    fn is_receiving(&self) -> bool {
        false
    }

    /// Lets go of the worker's sockets, so that closing one takes effect at once, or takes hold of
    /// them again for the next turn.
    fn hold_sockets(&mut self, _: &Worker, _holds: bool) -> io::Result<()> {
        Ok(())
    }
}

/// A class of traffic with queues of its own, in the order of service.
///
/// A UDP listener has a socket for each lane and worker, at index `lane * workers + worker` of its
/// `SO_REUSEPORT` group. A connection with the core is `InProgress` and one with a handset `New`,
/// unless it carries emergency traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lane {
    Emergency,
    /// Responses and requests within a dialog. Serving them ends work, so they are never shed.
    InProgress,
    /// New requests but for REGISTER, and whatever fits nowhere else.
    New,
    /// REGISTER, which only the protocol core can rank. A CANCEL comes here too: after its INVITE,
    /// and safe from a flood of calls.
    Register,
}

impl Lane {
    const ALL: [Self; 4] = [Self::Emergency, Self::InProgress, Self::New, Self::Register];
    const OF_CONNECTIONS: [Self; 3] = [Self::Emergency, Self::InProgress, Self::New];
}

/// Turns the result of a system call into a count or the error in `errno`.
fn check(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
