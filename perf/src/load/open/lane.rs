//! One thread of the generator, with sockets, attempts and counts of its own.

use std::collections::HashMap;
use std::net::SocketAddrV4;
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mayday_sip::Message;

use super::Micros;
use super::attempts::{Attempts, Phase, Repeat};
use super::plan::Plan;
use super::schedule::Schedule;
use super::tally::{End, Tally, row_of};
use crate::load::ledger::Attempt;
use crate::load::protection::Protection;
use crate::load::templates::is_first_register;
use crate::socket::{self, BATCH, Inbox, Outbox, Socket, Streams};

/// The most that one round does of each kind of work. Were there few starts to a round, serving
/// the admitted calls would throttle a flood to what the proxy admits.
const BATCHES: usize = 16;
const REPEATS: usize = 4096;
const STARTS: usize = 1024;
/// Flat out, sending comes before serving.
const STARTS_UNPACED: usize = 16_384;
const LONGEST_SLEEP: Micros = 5000;

/// An address of the core.
pub(super) struct Port {
    pub(super) socket: Socket,
    pub(super) outbox: Outbox,
}

pub(super) struct Lane<'a> {
    pub(super) plan: &'a Plan,
    pub(super) handsets: Socket,
    pub(super) outbox: Outbox,
    pub(super) streams: Streams,
    pub(super) protection: Option<Protection>,
    /// The latest attempt of each emergency handset that reconnects, which it must not cut short.
    pub(super) latest: HashMap<u32, Attempt>,
    pub(super) core: Vec<Port>,
    pub(super) attempts: Attempts,
    pub(super) tally: Tally,
    pub(super) schedules: Vec<Schedule>,
    /// Whether the run has begun; before that, handsets register.
    pub(super) running: bool,
    /// Those whose registration before the run has failed.
    pub(super) unregistered: Vec<u32>,
    /// Whether requests may leave joined.
    pub(super) joins: bool,
    /// A sleep shorter than this is spent polling, since the proxy's CPU would pay for the waking.
    pub(super) spin: Micros,
    /// As of the last batch, since `epoch`.
    pub(super) now: Micros,
    epoch: Instant,
}

impl<'a> Lane<'a> {
    /// `members` are the handsets that it plays.
    pub(super) fn new(plan: &'a Plan, core: Vec<Socket>, members: Range<u32>) -> Result<Self> {
        let handsets =
            Socket::bind_all(plan.ip(0).is_loopback()).context("binding the handsets' socket")?;
        let protect =
            |suite| Protection::new(suite, *plan.network.access.ip(), plan.ip(0), members);
        let protection = plan.ipsec.map(protect).transpose()?;
        let esp = protection.as_ref().map(Protection::socket);
        core.iter()
            .chain([&handsets])
            .chain(esp)
            .for_each(Socket::enlarge);
        let port = |socket| Port {
            socket,
            outbox: Outbox::default(),
        };
        Ok(Self {
            plan,
            handsets,
            outbox: Outbox::default(),
            streams: Streams::new(plan.network.access)?,
            protection,
            core: core.into_iter().map(port).collect(),
            latest: HashMap::new(),
            attempts: Attempts::new(),
            tally: Tally::new(plan),
            schedules: Vec::new(),
            running: false,
            unregistered: Vec::new(),
            joins: false,
            spin: 0,
            now: 0,
            epoch: Instant::now(),
        })
    }

    /// Forgets the preparation, waits for `epoch`, and counts time from then.
    pub(super) fn begin(&mut self, epoch: Instant, schedules: Vec<Schedule>) {
        (self.attempts, self.tally) = (Attempts::new(), Tally::new(self.plan));
        (self.epoch, self.schedules, self.running) = (epoch, schedules, true);
        std::thread::sleep(epoch.saturating_duration_since(Instant::now()));
        self.tick();
    }

    pub(super) fn drops(&self) -> Result<u64> {
        let sockets = self
            .core
            .iter()
            .map(|port| &port.socket)
            .chain([&self.handsets])
            .chain(self.esp_socket());
        Ok(sockets.map(Socket::drops).sum::<Result<_, _>>()?)
    }

    fn esp_socket(&self) -> Option<&Socket> {
        self.protection.as_ref().map(Protection::socket)
    }

    /// Waits for work and does one round of it.
    pub(super) fn serve(&mut self, inbox: &mut Inbox) -> Result<()> {
        self.flush()?;
        self.tick();
        let starts = self.schedules.iter().map(|schedule| schedule.due(self.now));
        let next = starts.chain(self.attempts.next_timer()).min();
        let sleep = next.map_or(LONGEST_SLEEP, |next| next.saturating_sub(self.now));
        let sleep = if sleep < self.spin {
            0
        } else {
            sleep.min(LONGEST_SLEEP)
        };
        let sockets = [self.handsets.as_fd(), self.streams.as_fd()].into_iter();
        let sockets = sockets.chain(self.core.iter().map(|port| port.socket.as_fd()));
        let sockets = sockets.chain(self.esp_socket().map(Socket::as_fd));
        let ready = socket::wait(sockets, Duration::from_micros(sleep))?;

        for port in (0..self.core.len()).filter(|port| ready & 4 << port != 0) {
            self.read(Some(port), inbox)?;
        }
        if ready & 1 != 0 {
            self.read(None, inbox)?;
        }
        if ready & 4 << self.core.len() != 0 {
            self.read_esp(inbox)?;
        }
        if ready & 2 != 0 {
            self.read_streams()?;
        }
        self.tick();
        self.expire()?;
        self.start_due()
    }

    fn tick(&mut self) {
        self.now = self.epoch.elapsed().as_micros() as Micros;
    }

    /// Reads a port of the core, or else the handsets' socket.
    fn read(&mut self, port: Option<usize>, inbox: &mut Inbox) -> Result<()> {
        for _ in 0..BATCHES {
            port.map_or(&self.handsets, |port| &self.core[port].socket)
                .try_receive(inbox)?;
            self.tick();
            for (place, datagram) in inbox.datagrams().enumerate() {
                if self.loses(place) {
                    continue;
                }
                let Ok(message) = &Message::parse(datagram.bytes) else {
                    continue;
                };
                match port {
                    Some(port) => self.handle_at_core(port, datagram.source, message),
                    None => {
                        let first = self.plan.ip(0).to_bits();
                        let handset = datagram.destination.to_bits().wrapping_sub(first);
                        if self.accepts_in_clear(handset, message) {
                            self.handle_at_handset(handset, message, false);
                        }
                    }
                }
            }
            self.flush()?;
            if inbox.datagrams().len() < BATCH {
                break;
            }
        }
        Ok(())
    }

    /// A handset with SAs takes nothing else but the response to a first REGISTER (TS 33.203 7.1).
    fn accepts_in_clear(&self, handset: u32, message: &Message) -> bool {
        let protected = self
            .protection
            .as_ref()
            .is_some_and(|protection| protection.covers(handset));
        !protected || is_first_register(message)
    }

    fn read_esp(&mut self, inbox: &mut Inbox) -> Result<()> {
        let mut plain = Vec::new();
        for _ in 0..BATCHES {
            self.esp_socket()
                .map_or(Ok(()), |socket| socket.try_receive(inbox))?;
            self.tick();
            for packet in inbox.datagrams() {
                if let Some(protection) = &mut self.protection
                    && let Ok((handset, datagram)) = protection.open(packet.bytes, &mut plain)
                    && let Ok(message) = &Message::parse(datagram.bytes)
                {
                    self.handle_at_handset(handset, message, false);
                }
            }
            self.flush()?;
            if inbox.datagrams().len() < BATCH {
                break;
            }
        }
        Ok(())
    }

    fn read_streams(&mut self) -> Result<()> {
        for _ in 0..BATCHES {
            let arrivals = self.streams.receive()?;
            self.tick();
            for arrival in &arrivals {
                if let Ok(message) = &Message::parse(&arrival.bytes) {
                    self.handle_at_handset(arrival.handset, message, arrival.delayed);
                }
            }
            if arrivals.len() < BATCH / 2 {
                break;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        for port in &mut self.core {
            port.socket
                .send(&mut port.outbox)
                .context("sending from the core")?;
        }
        self.protection.as_mut().map_or(Ok(()), Protection::flush)?;
        self.handsets.send(&mut self.outbox).context(if self.joins {
            "sending from the handsets; if the interface has no UDP segmentation, give --burst 1"
        } else {
            "sending from the handsets"
        })
    }

    /// Messages then leave while they are still in cache.
    fn flush_every_batch(&mut self, count: usize) -> Result<()> {
        if count.is_multiple_of(BATCH) {
            self.flush()?;
            self.tick();
        }
        Ok(())
    }

    fn expire(&mut self) -> Result<()> {
        while let Some(attempt) = self.attempts.overdue(self.now) {
            self.tally.evicted += u64::from(self.attempts.is_full());
            self.end(attempt, End::Lost);
        }
        for count in 1..=REPEATS {
            match self.attempts.next_repeat(self.now) {
                Some((attempt, Repeat::Answer)) => self.repeat_answer(attempt),
                Some((attempt, repeat)) => self.repeat_request(attempt, repeat),
                None => break,
            }
            self.flush_every_batch(count)?;
        }
        Ok(())
    }

    fn start_due(&mut self) -> Result<()> {
        for index in 0..self.schedules.len() {
            let floods = self.joins || self.protection.is_some();
            let starts = match floods && !self.schedules[index].is_paced() {
                true => STARTS_UNPACED,
                false => STARTS,
            };
            for count in 1..=starts {
                let schedule = &mut self.schedules[index];
                if schedule.due(self.now) > self.now
                    || !schedule.runs_at(self.now, self.tally.measured.end)
                {
                    break;
                }
                let start = schedule.take(self.now);
                if schedule.main {
                    self.tally.note_offer(self.now);
                }
                if schedule.is_paced() {
                    self.tally.lag.saturating_record(self.now - start.intended);
                }
                self.tally.started += 1;
                match start.kind {
                    Some(kind) => self.start(kind, start.handset, start.intended),
                    None => self.send_junk(start.handset, start.turn),
                }
                self.flush_every_batch(count)?;
            }
        }
        let (now, end) = (self.now, self.tally.measured.end);
        self.schedules.retain(|schedule| schedule.runs_at(now, end));
        Ok(())
    }

    pub(super) fn end(&mut self, attempt: Attempt, end: End) {
        let Some(entry) = self.attempts.get(attempt) else {
            return;
        };
        let row = row_of(self.plan, attempt);
        match end {
            End::Completed => {
                self.tally
                    .note_completion(row, entry.intended, self.now, entry.retried)
            }
            End::Refused(status, reason) => self.tally.rows[row].note_refusal(status, reason),
            End::Lost => self.tally.rows[row].note_loss(entry.phase),
        }
        (entry.phase, entry.dialog) = (Phase::Ended, None);
        if !self.running && !matches!(end, End::Completed) {
            self.unregistered.push(attempt.handset);
        }
    }

    pub(super) fn udp_address(&self, handset: u32) -> SocketAddrV4 {
        SocketAddrV4::new(self.plan.ip(handset), self.handsets.address().port())
    }
}
