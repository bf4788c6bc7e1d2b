//! A worker's loop, and all of its logic that the back ends share.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::buffers::DATAGRAM_BATCH;
use super::connections::Connections;
use super::driver::Driver;
use super::esp::EspBuffers;
use super::handovers::Handovers;
use super::intake::Intake;
use super::sockets::Carrier;
use super::streams::Streams;
use super::token::Token;
use super::{Backend, Crew, Lane, ListenerSocket, Mailbox, Tunnel};
use crate::engine::{Outbox, Transmit};
use crate::flow::{Flow, Transport, WorkerId};
use crate::ipsec::Esp;
use crate::metrics::Reason;
use crate::overload::{Outcome, Turn};
use crate::state::codec::Clock;
use crate::time::Time;

/// Rest for timers that panicked, so that they do not spin.
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Worker<'a> {
    pub(super) crew: &'a Crew,
    pub(super) driver: Driver,
    pub(super) connections: Connections,
    pub(super) streams: Streams,
    pub(super) intake: Intake,
    pub(super) esp: EspBuffers,
    pub(super) handovers: Handovers,
    timers_resume: Time,
    /// While it is, nothing new is taken from the kernel.
    pub(super) is_pausing: bool,
}

impl<'a> Worker<'a> {
    pub(crate) fn new(crew: &'a Crew, id: WorkerId) -> io::Result<Self> {
        let sockets = crew.sockets(id);
        let (now, tunnel) = (crew.now(), crew.tunnels.get(usize::from(id.0)));
        let mut connections = Connections::new(Arc::clone(&crew.quota));
        connections.scope = tunnel.map(|tunnel| tunnel.scope).unwrap_or_default();
        Ok(Self {
            crew,
            driver: Driver::new(crew.shared(), id, now),
            connections,
            streams: Streams::new(sockets, tunnel)?,
            esp: EspBuffers::default(),
            intake: Intake::new(sockets),
            handovers: Handovers::default(),
            timers_resume: now,
            is_pausing: false,
        })
    }

    /// Serves until [`Crew::stop`].
    pub(crate) fn run(mut self, backend: &mut impl Backend) -> io::Result<()> {
        // The core writes to one outbox while the back end sends from the other.
        let mut sending = Outbox::default();
        while !self.crew.stopping.load(Relaxed) {
            let pauses = &self.mailbox().pauses;
            if let Some(orders) = (!pauses.is_empty()).then(|| pauses.pop()).flatten() {
                self.pause(backend, &orders, &mut sending)?;
            }
            self.run_errand();
            self.take_handovers(false);
            self.driver.serve_waiting();
            self.run_timers();
            self.resume_accepts()?;
            self.prepare_output(&mut sending);
            self.connections.shake_hands(&mut self.driver);
            // Comes last, so that a connection that is ending gets its answers first.
            self.connections.handle_timeout(&mut self.driver);
            self.wake_rx();
            backend.turn(&mut self, &sending)?;
        }
        let clock = Clock::at(self.crew.now());
        if let Some((records, _)) =
            (self.driver).call(|engine, _, _| engine.take_changes(clock, usize::MAX))
        {
            self.driver.shared.keeping.last_changes.push(records);
        }
        Ok(())
    }

    /// Leaves in `sending` the datagrams that the core has written, and passes on all else.
    pub(super) fn prepare_output(&mut self, sending: &mut Outbox) {
        sending.clear();
        std::mem::swap(sending, &mut self.driver.out);
        self.order_output(sending);
        self.post_handovers(sending);
        self.queue_stream_output(sending);
    }

    pub(super) fn wake_rx(&self) {
        if self.driver.shared.rx.has_commands() {
            self.crew.rx_bell.ring();
        }
    }

    pub(super) fn has_output(&self) -> bool {
        let out = &self.driver.out;
        !(out.transmits.is_empty() && out.handovers.is_empty())
    }

    /// Each has a queue in the kernel, and a bounded share of every batch.
    pub(super) fn sockets(&self) -> &'a [ListenerSocket] {
        self.crew.sockets(self.driver.worker)
    }

    pub(super) fn tunnel(&self) -> Option<&'a Tunnel> {
        self.crew.tunnels.get(usize::from(self.driver.worker.0))
    }

    pub(super) fn mailbox(&self) -> &'a Mailbox {
        self.crew.mailbox(self.driver.worker)
    }

    /// How long the back end may sleep, once it has carried out the commands.
    pub(super) fn timeout(&self) -> Option<Duration> {
        let has_work = !self.driver.waiting.is_empty() || self.connections.has_hellos();
        if self.has_output() || has_work || self.is_pausing || !self.mailbox().is_empty() {
            return Some(Duration::ZERO);
        }
        let deadline = self
            .timers_due()
            .min(self.connections.poll_timeout())
            .min(self.streams.accepts_resume);
        // Whole milliseconds let timers that are close together share a wake-up.
        let millis = deadline
            .as_nanos()
            .saturating_sub(self.driver.now.as_nanos())
            .div_ceil(1_000_000);
        (deadline != Time::NEVER).then(|| Duration::from_millis(millis))
    }

    /// Reads the clock for the whole batch, and serves what must not wait behind it.
    pub(super) fn begin_batch(&mut self) {
        self.driver.now = self.crew.now();
        let quota = self.intake.stream_quota(self.driver.now);
        self.driver.waiting.begin_batch(quota);
        self.take_handovers(true);
    }

    /// When, within a batch, the event of `token` is served.
    pub(super) fn lane_of(&self, token: Token) -> Lane {
        match token {
            Token::Receive(index) => self.sockets()[usize::from(index)].lane,
            Token::Streams(lane) => lane,
            _ => Lane::InProgress,
        }
    }

    /// Comes before the `count` datagrams that this batch has taken from socket `index`.
    pub(super) fn begin_datagrams(&mut self, index: usize, count: usize) {
        let socket = &self.sockets()[index];
        if socket.carrier == Carrier::Sip {
            self.intake.measure(self.driver.now, index, socket, count);
        } else if socket.carrier.is_esp() && count >= DATAGRAM_BATCH.into() {
            self.driver.waiting.note_unread();
        }
    }

    /// How many datagrams the next batch may take from socket `index`.
    pub(super) fn quota(&self, index: usize) -> u16 {
        self.intake
            .quota(self.driver.now, index, self.sockets()[index].lane)
    }

    pub(super) fn handle_datagram(&mut self, index: usize, remote: SocketAddr, bytes: &[u8]) {
        let (socket, driver) = (&self.sockets()[index], &mut self.driver);
        let flow = Flow::new(socket.listener, remote, driver.worker);
        if socket.carrier != Carrier::Sip {
            return self.handle_esp(socket, flow, bytes);
        }
        if bytes.is_empty() {
            return;
        }
        driver.set_pressure(self.intake.pressure(driver.now, index, socket));
        // A CANCEL that finds no INVITE is then dropped, and so comes again.
        let turn =
            match bytes.starts_with(b"CANCEL ") && self.intake.is_overtaking(driver.now, socket) {
                true => Turn::Later,
                false => Turn::Now,
            };
        let handed = driver.out.handovers.len();
        if driver.handle_in_turn(flow, bytes, turn) == Outcome::Admitted {
            self.intake.note_admitted(index);
        }
        for handover in &mut driver.out.handovers[handed..] {
            handover.turn = turn;
        }
    }

    pub(super) fn handle_send_error(
        &mut self,
        datagrams: &Outbox,
        transmit: &Transmit,
        error: &io::Error,
    ) {
        if matches!(
            error.raw_os_error(),
            Some(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM)
        ) {
            // Our own congestion says nothing about the peer. Retransmission mends it like any
            // loss, whereas a transport error would use up one E-CSCF after another.
            self.driver.count(Reason::SendFailed);
        } else {
            self.driver
                .handle_undelivered(transmit.flow, &datagrams.bytes[transmit.range.clone()]);
        }
    }

    /// Takes a new configuration, and then one errand, which therefore sees it.
    fn run_errand(&mut self) {
        let errands = &self.mailbox().errands;
        // Cheaper than a `pop` that fails, which has a fence.
        if let Some(errand) = (!errands.is_empty()).then(|| errands.pop()).flatten() {
            self.driver.reconfigure(self.crew.shared());
            // The batch may have begun long ago, and an errand may compare this with the calendar.
            self.driver.now = self.crew.now();
            self.driver.call(|engine, now, _| errand(engine, now));
        }
    }

    fn timers_due(&self) -> Time {
        self.driver.poll_timeout().max(self.timers_resume)
    }

    fn run_timers(&mut self) {
        let (now, quota) = (self.driver.now, self.intake.own_quota(self.driver.now));
        if self.timers_due() <= now
            && self
                .driver
                .call(|engine, now, out| engine.handle_timeout_within(now, quota, out))
                .is_none()
        {
            self.timers_resume = now + PAUSE;
        }
    }

    /// Emergency messages leave first. The order within a call stays.
    fn order_output(&mut self, sending: &mut Outbox) {
        if sending.transmits.iter().any(|transmit| transmit.emergency) {
            self.intake.note_emergency(self.driver.now);
            sending
                .transmits
                .sort_unstable_by_key(|transmit| (!transmit.emergency, transmit.range.start));
        }
    }

    /// Leaves only datagrams in `sending`, with ESP around those that need it.
    fn queue_stream_output(&mut self, sending: &mut Outbox) {
        sending.transmits.retain_mut(|transmit| {
            let shared = &*self.driver.shared;
            if shared.config.listener(transmit.flow.listener).transport == Transport::Udp {
                return !transmit.flow.is_protected()
                    || Esp::seal_datagram(shared, transmit, &mut sending.bytes);
            }
            let message = &sending.bytes[transmit.range.clone()];
            self.connections.send(&mut self.driver, transmit, message);
            false
        });
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::net::{Ipv4Addr, UdpSocket};
    use std::sync::atomic::AtomicBool;
    use std::time::Instant;

    use super::*;
    use crate::engine::Shared;
    use crate::flow::Side;
    use crate::io::driver::tests::driver;
    use crate::io::mailbox::tests::handover;
    use crate::io::sockets::tests::listen_anywhere;
    use crate::io::{Bell, ConnectionQuota, Epoll, Uring};

    pub(in crate::io) fn crew(shared: Arc<Shared>, sockets: Vec<Vec<ListenerSocket>>) -> Crew {
        Crew {
            shared: shared.into(),
            tunnels: Vec::new(),
            xdp: None,
            mailboxes: sockets.iter().map(|_| Mailbox::new().unwrap()).collect(),
            sockets,
            rx_bell: Bell::new().unwrap(),
            quota: Arc::new(ConnectionQuota::new(0, 0, 1)),
            origin: Instant::now(),
            stopping: AtomicBool::new(false),
        }
    }

    fn comes_true(probe: impl Fn() -> bool) -> bool {
        (0..5_000).any(|_| {
            std::thread::sleep(Duration::from_millis(1));
            probe()
        })
    }

    fn wakes_for_every_handover_and_frees_its_address<B: Backend>() {
        let (listener, sockets) = listen_anywhere(
            Side::Access,
            Transport::Udp,
            Ipv4Addr::new(127, 82, 0, 1).into(),
            1,
        );
        let crew = crew(driver().shared, vec![sockets]);
        let id = WorkerId(0);
        let served = std::thread::scope(|scope| {
            let worker = scope.spawn(|| {
                let worker = Worker::new(&crew, id)?;
                let mut backend = B::new(&worker)?;
                worker.run(&mut backend)
            });
            let mailbox = crew.mailbox(id);
            let served = (0..20).all(|round| {
                mailbox.post(handover(round % 2 == 0, 0));
                mailbox.ring();
                comes_true(|| mailbox.is_empty())
            });
            crew.stop();
            worker.join().unwrap().unwrap();
            served
        });
        assert!(served);
        drop(crew);
        // A child that another test is starting holds a copy until its `exec`.
        assert!(comes_true(|| UdpSocket::bind(listener.address).is_ok()));
    }

    #[test]
    fn on_io_uring() {
        wakes_for_every_handover_and_frees_its_address::<Uring>();
    }

    #[test]
    fn on_epoll() {
        wakes_for_every_handover_and_frees_its_address::<Epoll>();
    }
}
