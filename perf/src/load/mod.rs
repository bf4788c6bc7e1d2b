//! The load: handsets on one side of a proxy and the core on the other, all on one thread.
//!
//! [`Generator`] owns the sockets and decides when an attempt starts. The modules below it only
//! turn messages into messages. [`open`] is the open-loop generator, which shares the templates.

mod agreement;
mod check;
mod core;
mod handsets;
mod lab;
mod ledger;
pub(crate) mod open;
mod protection;
mod silences;
mod templates;
mod text;

use std::net::SocketAddrV4;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use mayday_esp::Suite;
use mayday_sip::Message;
use nix::unistd::Pid;

use self::check::{Fault, Verdict};
use self::lab::Lab;
pub(crate) use self::ledger::{Counts, Kind};
use self::protection::Protection;
pub(crate) use self::silences::Silence;
use self::silences::Silences;
pub(crate) use self::templates::Names;
use crate::rig::block::Block;
use crate::socket::{self, Datagram, Inbox, Outbox, Socket};

/// Identities have seven digits.
pub(crate) const MAX_HANDSETS: u32 = 10_000_000;

/// The generator polls for this long before it sleeps. Waking it would be work for the proxy's
/// CPU that a proxy on a network does not have.
const SPIN: Duration = Duration::from_micros(500);
const SLEEP: Duration = Duration::from_millis(10);

/// A proxy that has sent nothing for this long has done all that follows from the registrations.
const QUIET: Duration = Duration::from_millis(100);
/// Mayday may put a subscription off for minutes.
const LONGEST_SUBSCRIBING: Duration = Duration::from_mins(10);

/// The proxy, as the load sees it.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) access: SocketAddrV4,
    /// The same as `access` for a proxy with one address.
    pub(crate) core: SocketAddrV4,
    /// Whether to demand the work of a P-CSCF.
    pub(crate) rewrites: bool,
    /// What the handsets agree on with it.
    pub(crate) ipsec: Option<Suite>,
    /// Whether each handset has a connection.
    pub(crate) tcp: bool,
}

/// How much load there is.
#[derive(Clone, Copy)]
pub(crate) struct Size {
    /// Each has its own address, and they call in turn.
    pub(crate) handsets: u32,
    /// A new call starts when one ends.
    pub(crate) in_flight: u64,
}

/// Every method fails at the first lost attempt or failed check.
pub(crate) struct Generator {
    lab: Lab,
    size: Size,
    next_handset: u32,
    /// From one handset to the next.
    stride: u32,
    handsets: Socket,
    core: Vec<Socket>,
    inbox: Inbox,
    /// What was inside the latest ESP packet.
    plain: Vec<u8>,
    outbox: Outbox,
    last_arrival: Instant,
    silences: Option<Silences>,
}

impl Generator {
    pub(crate) fn new(block: Block, target: Target, size: Size) -> Result<Self> {
        let handsets =
            Socket::bind_all(block.is_loopback()).context("binding the handsets' socket")?;
        let core = (std::iter::once(block.scscf()).chain(block.ecscfs()))
            .map(|address| Socket::bind(address).with_context(|| format!("binding {address}")))
            .collect::<Result<_>>()?;
        Ok(Self {
            lab: Lab::new(block, target, size.handsets, handsets.address().port())?,
            size,
            next_handset: 0,
            stride: 1,
            handsets,
            core,
            inbox: Inbox::new(),
            plain: Vec::new(),
            outbox: Outbox::default(),
            last_arrival: Instant::now(),
            silences: None,
        })
    }

    /// Over registrations and calls alike.
    pub(crate) fn counts(&self) -> Counts {
        self.lab.ledger.counts()
    }

    /// Registers every handset, and answers the SUBSCRIBEs that a proxy sends after that, so that
    /// none is measured with the calls.
    pub(crate) fn register(&mut self) -> Result<()> {
        let end = self.counts().started + u64::from(self.size.handsets);
        while self.counts().started < end {
            self.start(Kind::Registration, end - self.counts().started)?;
            self.serve()?;
        }
        self.finish()?;
        let start = Instant::now();
        while self
            .lab
            .notified
            .is_some_and(|count| count < self.size.handsets)
        {
            ensure!(
                start.elapsed() < LONGEST_SUBSCRIBING,
                "it did not subscribe for every handset"
            );
            self.serve()?;
        }
        // Health probes may leave no such silence.
        let deadline = Instant::now() + 50 * QUIET;
        while self.last_arrival.elapsed() < QUIET && Instant::now() < deadline {
            self.serve()?;
        }
        Ok(())
    }

    /// From now on the handsets take their turns far apart, so that the proxy does not walk through
    /// its memory in the order in which they registered.
    pub(crate) fn scatter(&mut self) {
        // A prime above any number of handsets, so each still has one turn in a cycle.
        self.stride = 2_654_435_761 % self.size.handsets;
    }

    /// From now on only the first `handsets` take turns.
    pub(crate) fn confine(&mut self, handsets: u32) {
        (self.size.handsets, self.next_handset, self.stride) = (handsets, 0, 1);
    }

    /// From now on the registrar accepts subscriptions to the reg event, and sends a NOTIFY for each.
    pub(crate) fn accept_subscriptions(&mut self) {
        self.lab.notified = Some(0);
    }

    /// From now on registrations are granted until within a second after `moment`, or else for days.
    pub(crate) fn expire_at(&mut self, moment: Option<Instant>) {
        self.lab.expiry = moment;
    }

    /// Notes the silences of the proxy, which is `process`, and never sleeps meanwhile.
    pub(crate) fn watch(&mut self, process: Pid) {
        self.silences = Some(Silences::new(process));
    }

    /// Ends the watch, and gives the longest silence of each second.
    pub(crate) fn silences(&mut self) -> Vec<Silence> {
        self.silences.take().map_or(Vec::new(), |it| it.longest)
    }

    /// From now on the proxy may drop a 180, as one with several receivers does when the 200 has
    /// overtaken it.
    pub(crate) fn excuse_ringing(&mut self) {
        self.lab.ledger.excused = Some(ledger::Step::Ringing);
    }

    /// From now on a call lasts this long, in which it takes no place in flight.
    pub(crate) fn hold_calls(&mut self, duration: Duration) {
        self.lab.hold = duration;
    }

    /// Says how long the call took, to the answer to its BYE.
    pub(crate) fn call_once(&mut self, kind: Kind) -> Result<Duration> {
        let start = Instant::now();
        self.start(kind, 1)?;
        self.finish()?;
        Ok(start.elapsed())
    }

    /// Answers the proxy's own requests for `duration`.
    pub(crate) fn idle(&mut self, duration: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < duration {
            self.serve()?;
        }
        Ok(())
    }

    /// Keeps calls in flight for `duration`, and leaves the last of them in flight. On a busy
    /// machine a short one is stretched until a call has ended.
    pub(crate) fn call(&mut self, kind: Kind, duration: Duration) -> Result<()> {
        let (start, before) = (Instant::now(), self.counts().completed);
        while start.elapsed() < duration
            || (!duration.is_zero() && self.counts().completed == before)
        {
            self.start(kind, u64::MAX)?;
            self.serve()?;
        }
        Ok(())
    }

    /// Sees everything in flight to its end.
    pub(crate) fn finish(&mut self) -> Result<()> {
        while self.lab.ledger.in_flight() > 0 {
            self.serve()?;
        }
        Ok(())
    }

    /// Fills the free places in flight with up to `limit` new attempts.
    fn start(&mut self, kind: Kind, limit: u64) -> Result<()> {
        let now = Instant::now();
        for _ in 0..limit.min(self.free_places()) {
            handsets::start(
                &mut self.lab,
                kind,
                self.next_handset,
                now,
                &mut self.outbox,
            );
            self.next_handset = (self.next_handset + self.stride) % self.size.handsets;
        }
        self.flush()
    }

    fn free_places(&self) -> u64 {
        self.size.in_flight + self.lab.held.len() as u64 - self.lab.ledger.in_flight()
    }

    /// Ends the calls whose time is up, as far as there are places in flight.
    fn hang_up(&mut self, now: Instant) -> Result<()> {
        while self.free_places() > 0
            && let Some(call) = self.lab.held.pop_front_if(|call| call.until <= now)
        {
            let answer = Message::parse(&call.answer).expect("it was parsed when it came");
            handsets::hang_up(
                &mut self.lab,
                call.attempt,
                &call.target,
                &answer,
                &mut self.outbox,
            );
        }
        self.flush()
    }

    /// Sends what the handsets have queued.
    fn flush(&mut self) -> Result<()> {
        self.lab
            .protection
            .as_mut()
            .map_or(Ok(()), Protection::flush)?;
        Ok(self.handsets.send(&mut self.outbox)?)
    }

    /// As [`Self::poll`], and sleeps if nothing has come for a while.
    fn serve(&mut self) -> Result<()> {
        let clocks = self.silences.as_ref().map(Silences::clocks).transpose()?;
        let silent = self.poll()? == 0;
        if let Some((silences, clocks)) = self.silences.as_mut().zip(clocks) {
            silences.note(clocks, silent && self.lab.ledger.in_flight() > 0);
        } else if silent && self.last_arrival.elapsed() > SPIN {
            let esp = self.lab.protection.as_ref().map(Protection::socket);
            let sockets = self.core.iter().chain([&self.handsets]).chain(esp);
            let streams = self.lab.streams.as_ref().map(AsFd::as_fd);
            socket::wait(sockets.map(Socket::as_fd).chain(streams), SLEEP)?;
        }
        Ok(())
    }

    /// Answers one batch from each socket, and says how many messages came.
    pub(crate) fn poll(&mut self) -> Result<usize> {
        let Self {
            lab, inbox, outbox, ..
        } = self;
        let mut arrivals = 0;
        for socket in &self.core {
            arrivals += exchange(socket, inbox, outbox, |datagram, message, outbox| {
                core::handle(lab, socket.address(), datagram, message, outbox)
            })?;
        }
        arrivals += exchange(
            &self.handsets,
            inbox,
            outbox,
            |datagram, message, outbox| handsets::handle_clear(lab, datagram, message, outbox),
        )?;
        arrivals += self.exchange_esp()? + self.exchange_streams()?;

        let now = Instant::now();
        if !self.lab.held.is_empty() {
            self.hang_up(now)?;
        }
        if let Some((attempt, step)) = self.lab.ledger.lost(now) {
            let (handset, absence) = (self.lab.handset(attempt.handset), step.describe_absence());
            bail!("lost the {} of {handset}: {absence}", attempt.kind);
        }
        if arrivals > 0 {
            self.last_arrival = now;
        }
        Ok(arrivals)
    }

    /// As [`exchange`], for what reaches the handsets over TCP.
    fn exchange_streams(&mut self) -> Result<usize> {
        let Some(streams) = &mut self.lab.streams else {
            return Ok(0);
        };
        ensure!(
            streams.failures == 0,
            "a connection could not be opened; raise `ulimit -Hn`"
        );
        let arrivals = streams.receive()?;
        for arrival in &arrivals {
            let datagram = Datagram {
                source: self.lab.target.access,
                destination: *self.lab.handset(arrival.handset).ip(),
                bytes: &arrival.bytes,
            };
            deliver(datagram, |message| {
                handsets::handle(&mut self.lab, datagram, message, &mut self.outbox)
            })?;
        }
        Ok(arrivals.len())
    }

    /// As [`exchange`], for what reaches the handsets inside ESP.
    fn exchange_esp(&mut self) -> Result<usize> {
        let Some(protection) = &self.lab.protection else {
            return Ok(0);
        };
        protection.socket().try_receive(&mut self.inbox)?;
        for packet in self.inbox.datagrams() {
            let protection = self
                .lab
                .protection
                .as_mut()
                .expect("it was there a moment ago");
            let (_, datagram) = protection
                .open(packet.bytes, &mut self.plain)
                .map_err(|fault| anyhow!("an ESP packet from {} {fault}", packet.source.ip()))?;
            deliver(datagram, |message| {
                handsets::handle(&mut self.lab, datagram, message, &mut self.outbox)
            })?;
        }
        self.flush()?;
        Ok(self.inbox.datagrams().len())
    }
}

/// Receives a batch, sends what `handle` makes of it, and returns the size of the batch.
fn exchange(
    socket: &Socket,
    inbox: &mut Inbox,
    outbox: &mut Outbox,
    mut handle: impl FnMut(Datagram, &Message, &mut Outbox) -> Verdict,
) -> Result<usize> {
    socket.try_receive(inbox)?;
    let handled = inbox
        .datagrams()
        .try_for_each(|datagram| deliver(datagram, |message| handle(datagram, message, outbox)));
    socket.send(outbox)?;
    handled.map(|()| inbox.datagrams().len())
}

fn deliver(datagram: Datagram, handle: impl FnOnce(&Message) -> Verdict) -> Result<()> {
    match &Message::parse(datagram.bytes) {
        Ok(message) => handle(message),
        Err(_) => Err(Fault::Malformed),
    }
    .map_err(|fault| describe(fault, datagram))
}

fn describe(fault: Fault, datagram: Datagram) -> Error {
    let text = String::from_utf8_lossy(datagram.bytes);
    let lines: Vec<_> = text
        .lines()
        .map(|line| line.replace(char::is_control, "?"))
        .collect();
    anyhow!(
        "this message from {} {fault}:\n    {}",
        datagram.source,
        lines.join("\n    ")
    )
}

/// Looks random, and is the same in every run.
fn scramble(number: u64) -> u64 {
    let mixed = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
