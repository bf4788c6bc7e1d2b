//! A worker's turn with AF_XDP: its frames, around a turn of io_uring.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::Xdp;
use super::frame::Headers;
use super::neighbours::Neighbours;
use super::port::Port;
use super::routes::Routes;
use crate::config::Config;
use crate::engine::{Outbox, Transmit};
use crate::flow::steering_hash;
use crate::io::sockets::traffic_class;
use crate::io::{Backend, Lane, Uring, Worker};
use crate::ipsec::ENCAPSULATION_PORT;
use crate::metrics::Reason;

/// Nothing tells when a busy device can send again.
const SEND_AGAIN: Duration = Duration::from_millis(1);

/// How long a pause waits for a frame that has passed its gate. The kernel may have dropped it.
const STRAGGLER_TIME: Duration = Duration::from_millis(250);

pub(crate) struct AfXdp {
    uring: Uring,
    ports: Vec<Port>,
    /// By interface: the port that sends, if this worker has one.
    senders: Vec<Option<usize>>,
    /// The datagrams of this turn that go through the ring's sockets.
    diverted: Outbox,
    identification: u16,
    /// When the gates were closed, if they are.
    closed: Option<Instant>,
}

impl Backend for AfXdp {
    const NAME: &str = "af_xdp";

    fn new(worker: &Worker) -> io::Result<Self> {
        let (id, workers) = (worker.driver.worker.0, worker.crew.mailboxes.len());
        let (mut uring, mut ports, mut senders) = (Uring::new(worker)?, Vec::new(), Vec::new());
        for interface in worker.crew.xdp.iter().flat_map(|xdp| &xdp.interfaces) {
            let first = ports.len();
            for queue in interface.queues().skip(id.into()).step_by(workers) {
                let port = Port::open(worker, interface, queue)?;
                uring.wake_for(port.socket.as_raw_fd());
                ports.push(port);
            }
            let can_send = ports.len() > first && u32::from(id) < interface.sending_queues;
            senders.push(can_send.then_some(first));
        }
        Ok(Self {
            uring,
            ports,
            senders,
            diverted: Outbox::default(),
            // The workers send to the same peers in the core.
            identification: (usize::from(id) * (1 << 16) / workers) as u16,
            closed: None,
        })
    }

    fn turn(&mut self, worker: &mut Worker, datagrams: &Outbox) -> io::Result<()> {
        if !worker.is_pausing && self.closed.take().is_some() {
            self.ports.iter().for_each(|port| port.set_open(true));
        }
        self.diverted.clear();
        if let Some(xdp) = (worker.crew.xdp.as_ref()).filter(|_| !datagrams.transmits.is_empty()) {
            self.send(xdp, worker, datagrams);
        }
        self.flush(worker);
        let longest_sleep = match self.ports.iter().any(Port::has_input) {
            true => Some(Duration::ZERO),
            false => (self.ports.iter().any(|port| port.socket.has_output())).then_some(SEND_AGAIN),
        };
        let ports = &mut self.ports;
        let serve = |worker: &mut Worker, lane| {
            for port in &mut *ports {
                if lane == Lane::Emergency {
                    port.sort(worker);
                }
                port.serve(worker, lane);
            }
        };
        (self.uring).turn_with(worker, &self.diverted, longest_sleep, serve)?;
        self.ports.iter().for_each(Port::give_room);
        Ok(())
    }

    fn stop_receiving(&mut self) -> io::Result<()> {
        self.ports.iter().for_each(|port| port.set_open(false));
        self.closed = Some(Instant::now());
        self.uring.stop_receiving()
    }

    fn is_receiving(&self) -> bool {
        let is_patient = self.closed.is_none_or(|at| at.elapsed() < STRAGGLER_TIME);
        let is_busy = |port: &Port| {
            port.has_input() || is_patient && (port.expects_input() || port.socket.has_output())
        };
        self.uring.is_receiving() || self.ports.iter().any(is_busy)
    }

    fn hold_sockets(&mut self, worker: &Worker, holds: bool) -> io::Result<()> {
        self.uring.hold_sockets(worker, holds)
    }
}

impl AfXdp {
    /// Frames leave before the diverted datagrams, so once a peer has one of those, all that follows
    /// it is diverted too. An emergency message waits for neither.
    fn send(&mut self, xdp: &Xdp, worker: &mut Worker, datagrams: &Outbox) {
        let (routes, neighbours) = (xdp.routes.load(), xdp.neighbours.load());
        // A bit for each peer, by a hash of its address.
        let mut diverted_to = [0_u64; 16];
        for transmit in &datagrams.transmits {
            let bytes = &datagrams.bytes[transmit.range.clone()];
            let hash = usize::from(steering_hash(transmit.flow.remote.ip()) >> 6);
            let (peers, peer) = (&mut diverted_to[hash / 64], 1 << (hash % 64));
            let (config, tables) = (&worker.driver.shared.config, (&**routes, &**neighbours));
            if *peers & peer == 0 && self.send_frame(config, tables, transmit, bytes).is_some() {
                continue;
            }
            if transmit.emergency && !self.ports.is_empty() {
                self.flush(worker);
                let socket = &worker.sockets()[worker.intake.sender(transmit)].socket;
                if let Err(error) = socket.send_to(bytes, &transmit.flow.remote.into()) {
                    worker.handle_send_error(datagrams, transmit, &error);
                }
                continue;
            }
            *peers |= peer;
            let start = self.diverted.bytes.len();
            self.diverted.bytes.extend_from_slice(bytes);
            self.diverted.transmits.push(Transmit {
                range: start..start + bytes.len(),
                ..*transmit
            });
        }
    }

    /// `None` if it must go through a socket.
    fn send_frame(
        &mut self,
        config: &Config,
        (routes, neighbours): (&Routes, &Neighbours),
        Transmit {
            flow, emergency, ..
        }: &Transmit,
        payload: &[u8],
    ) -> Option<()> {
        let (listener, to) = (config.listener(flow.listener), flow.remote.ip());
        let is_possible = to.is_ipv4() == listener.address.is_ipv4()
            && (listener.protected || flow.remote.port() != 0);
        let mut hops = is_possible.then(|| routes.hops(flow.listener, to))?;
        let (hop, next_hop) = hops
            .find_map(|hop| Some((hop, neighbours.mac(hop.device, hop.gateway.unwrap_or(to))?)))?;
        let port = &mut self.ports[self.senders[hop.interface]?];
        self.identification = self.identification.wrapping_add(1);
        let headers = Headers {
            next_hop,
            own: hop.mac,
            vlan: hop.vlan,
            source: match listener.protected {
                true => SocketAddr::new(listener.address.ip(), ENCAPSULATION_PORT),
                false => listener.address,
            },
            destination: flow.remote,
            class: traffic_class(config, *emergency),
            identification: self.identification,
        };
        (headers.fits(payload, hop.mtu) && port.socket.send(|chunk| headers.write(payload, chunk)))
            .then(|| port.counts().sent.increment())
    }

    fn flush(&mut self, worker: &Worker) {
        for port in &mut self.ports {
            (0..port.socket.flush()).for_each(|_| worker.driver.count(Reason::SendFailed));
        }
    }
}
