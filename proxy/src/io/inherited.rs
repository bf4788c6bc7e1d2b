//! The sockets and TUN devices that an upgrade has handed to this program.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Barrier;

use socket2::{Socket, Type};

use super::sockets::Carrier;
use super::xdp::Link;
use super::{Crew, Tunnel, Worker, steer};
use crate::flow::{ListenerId, owner, steering_hash};
use crate::upgrade::Work;

/// More than fit in a socket's buffer. It ends the reading of one that is still being filled.
const MOST_QUEUED: usize = 1 << 17;

/// Empty at an ordinary start.
#[derive(Default)]
pub(crate) struct Inherited {
    /// Those of one address are in the order of their `SO_REUSEPORT` group.
    sockets: Vec<(Place, Socket)>,
    pub(crate) tunnels: Vec<Tunnel>,
    /// They stay attached, since a driver may drop frames when XDP is switched off or on.
    pub(super) links: Vec<Link>,
    /// UDP listeners that have the same sockets as before, and still the old steering program.
    pub(crate) unchanged: Vec<ListenerId>,
}

/// The address of a raw socket has port 0.
type Place = (Type, SocketAddr);

/// A datagram that was queued in a socket that has been closed.
pub(super) struct Stray {
    /// Among the sockets of the worker that gets it, one that could have received it.
    pub(super) index: usize,
    pub(super) remote: SocketAddr,
    pub(super) bytes: Box<[u8]>,
}

impl Crew {
    /// What [`Inherited::new`] takes: the sockets in the order of their opening with any XDP links,
    /// and the devices.
    pub(crate) fn descriptors(&self) -> (Vec<RawFd>, Vec<(RawFd, u32)>) {
        let of_each_worker = |index| self.sockets.iter().map(move |own| &own[index]);
        let sockets = (0..self.sockets[0].len()).flat_map(of_each_worker);
        (
            sockets
                .map(|it: &super::ListenerSocket| it.socket.as_raw_fd())
                .chain(self.xdp.iter().flat_map(super::Xdp::links))
                .collect(),
            (self.tunnels.iter().map(Tunnel::parts)).collect(),
        )
    }
}

impl Inherited {
    pub(crate) fn new(sockets: Vec<OwnedFd>, tunnels: Vec<(OwnedFd, u32)>) -> Self {
        let mut links = Vec::new();
        let sockets = (sockets.into_iter())
            .filter_map(|it| Link::recognize(it).map(|link| links.push(link)).err())
            .map(Socket::from);
        Self {
            sockets: (sockets.filter_map(|it| Some((place_of(&it)?, it)))).collect(),
            tunnels: tunnels.into_iter().map(Tunnel::from_parts).collect(),
            links,
            unchanged: Vec::new(),
        }
    }

    pub(super) fn count(&self, place: Place) -> usize {
        self.sockets.iter().filter(|(at, _)| *at == place).count()
    }

    /// The first sockets of a group. These keep their indexes when the others are closed, since
    /// the kernel fills a gap with the last.
    pub(super) fn take(&mut self, place: Place, most: usize) -> Vec<Socket> {
        let there = self.sockets.extract_if(.., |(at, _)| *at == place);
        there.take(most).map(|(_, socket)| socket).collect()
    }

    pub(crate) fn take_listener(&mut self, address: SocketAddr) -> Option<TcpListener> {
        self.take((Type::STREAM, address), 1).pop().map(Into::into)
    }

    /// Replaces the programs of the [`Self::unchanged`]. The kernel takes some 40 ms to verify
    /// each, for which no call need wait.
    pub(crate) fn steer_unchanged(self, crew: &Crew) {
        let config = &crew.shared().config;
        for group in crew.sockets[0].chunk_by(|a, b| a.listener == b.listener) {
            if self.unchanged.contains(&group[0].listener) {
                steer(config, config.listener(group[0].listener), group);
            }
        }
    }

    /// Closes the rest, once steering passes them by. What they hold goes to the workers.
    pub(crate) fn close(&mut self, crew: &Crew) {
        self.tunnels.clear();
        self.links.clear();
        let mut buffer = vec![0; 1 << 16];
        for (place, socket) in self.sockets.drain(..) {
            let successor = crew.sockets[0].iter().enumerate().find(|(_, own)| {
                own.carrier != Carrier::Guard && place_of(&own.socket) == Some(place)
            });
            let Some((index, _)) = successor.filter(|_| place.0 != Type::STREAM) else {
                continue;
            };
            let socket = UdpSocket::from(socket);
            for _ in 0..MOST_QUEUED {
                let Ok((length, remote)) = socket.recv_from(&mut buffer) else {
                    break;
                };
                // One from the core is handed on from there.
                let worker = owner(steering_hash(remote.ip()), crew.sockets.len());
                crew.mailbox(worker).strays.push(Stray {
                    index,
                    remote,
                    bytes: buffer[..length].into(),
                });
            }
        }
    }
}

impl Worker<'_> {
    /// Takes up where the workers of the old binary left off. All pass `barrier` together.
    pub(crate) fn inherit(&mut self, work: &Work, barrier: &Barrier) {
        let id = self.driver.worker;
        self.driver.now = self.crew.now();
        (self.driver).call(|engine, now, _| work.restore_records(engine, now, id));
        barrier.wait();
        self.driver.now = self.crew.now();
        (self.driver).call(|engine, now, out| work.resume(engine, now, out));
        while let Some(stray) = self.mailbox().strays.pop() {
            self.driver.waiting.begin_batch(1);
            self.handle_datagram(stray.index, stray.remote, &stray.bytes);
        }
    }
}

fn place_of(socket: &Socket) -> Option<Place> {
    let (kind, mut address) = (
        socket.r#type().ok()?,
        socket.local_addr().ok()?.as_socket()?,
    );
    if kind == Type::RAW {
        address.set_port(0);
    }
    Some((kind, address))
}
