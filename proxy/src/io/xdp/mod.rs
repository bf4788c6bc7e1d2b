//! The AF_XDP back end: UDP and ESP go between the driver and a worker's memory, past the kernel's
//! network stack. io_uring serves all that the XDP program leaves to the kernel.

mod backend;
mod devices;
pub(super) mod frame;
mod gate;
mod interface;
mod link;
mod neighbours;
mod netlink;
mod port;
mod ring;
mod routes;
mod socket;
mod watcher;

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

pub(crate) use self::backend::AfXdp;
pub(super) use self::gate::Gate;
use self::interface::Interface;
pub(super) use self::link::Link;
use self::neighbours::Neighbours;
use self::routes::Routes;
use super::queues::Queue;
use super::{Crew, Inherited, Lane};
use crate::background::Background;
use crate::config::{Backend, Config};
use crate::flow::ListenerId;

/// What the workers and the control threads share. Its errors name their cause and remedy.
pub(crate) struct Xdp {
    interfaces: Vec<Arc<Interface>>,
    routes: ArcSwap<Routes>,
    neighbours: ArcSwap<Neighbours>,
}

impl Xdp {
    /// `None` with another back end. The kernel gets every frame until [`Self::start`].
    pub(crate) fn attach(config: &Config, inherited: &mut Inherited) -> io::Result<Option<Self>> {
        let attach = |name: &String| Interface::attach(config, name, &mut inherited.links);
        let interfaces = config.xdp_interfaces.iter().map(attach);
        let this = Self {
            interfaces: (interfaces.map(|it| it.map(Arc::new))).collect::<io::Result<_>>()?,
            routes: ArcSwap::default(),
            neighbours: ArcSwap::default(),
        };
        Ok((config.node.backend == Backend::AfXdp).then_some(this))
    }

    /// Comes once the workers serve their sockets, so that no call waits for the kernel's verifier.
    pub(crate) fn start(crew: &Arc<Crew>) -> io::Result<Option<Background>> {
        (crew.xdp.as_ref().map(|xdp| watcher::start(crew, xdp))).transpose()
    }

    /// Tries all of a start that leaves the interface as it is. Returns whether that has a program.
    pub(crate) fn probe(config: &Config, interface: &str) -> io::Result<bool> {
        Interface::probe(config, interface)
    }

    /// Puts the crew's new configuration in force.
    pub(super) fn steer_again(&self, crew: &Crew) {
        for interface in &self.interfaces {
            if let Err(error) = interface.steer_again(crew) {
                tracing::warn!("{error}; it keeps the old one");
            }
        }
    }

    pub(super) fn links(&self) -> impl Iterator<Item = RawFd> {
        self.interfaces.iter().map(|it| it.link.as_raw_fd())
    }

    /// How many it may have open: for netlink and a new program, and for each interface a link, two
    /// maps and its sockets.
    pub(crate) fn descriptors(&self) -> usize {
        5 + (self.interfaces.iter().map(|it| 3 + it.queues().len())).sum::<usize>()
    }

    /// By interface and direction.
    pub(crate) fn frames(&self) -> impl Iterator<Item = (&str, &str, u64)> {
        self.interfaces.iter().flat_map(|it| {
            let (name, counts) = (&*it.name, it.counts.iter());
            [
                (
                    name,
                    "received",
                    counts.clone().map(|it| it.received.get()).sum(),
                ),
                (name, "sent", counts.map(|it| it.sent.get()).sum()),
            ]
        })
    }

    /// They count as the access side's, since only handsets' requests are dropped at a gate.
    pub(super) fn queues(&self) -> impl Iterator<Item = Queue> {
        let gates =
            (self.interfaces.iter()).flat_map(|it| it.queues().map(|queue| it.gates.of(queue)));
        let lanes = gates.flat_map(|gates| gates.iter().zip(Lane::ALL));
        lanes.map(|(gate, lane)| {
            let free = (gate.limit.load(Relaxed)).wrapping_sub(gate.admitted.load(Relaxed));
            let share = f64::from(free.cast_signed()) / f64::from(gate::ROOM[lane as usize]);
            Queue {
                listener: ListenerId(0),
                lane: lane.label(),
                fill: (1.0 - share).clamp(0.0, 1.0),
                drops: Some(gate.shed.load(Relaxed)),
            }
        })
    }
}

fn unreadable(error: io::Error) -> io::Error {
    let hint = match error.raw_os_error() {
        Some(libc::EAFNOSUPPORT) => "; add AF_NETLINK to RestrictAddressFamilies",
        _ => "",
    };
    io::Error::other(format!(
        "cannot read the kernel's interfaces, routes and neighbours: {error}{hint}"
    ))
}
