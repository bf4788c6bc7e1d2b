//! The Rx client (TS 29.214), without sockets or a clock. `io::rx` gives it a thread.
//!
//! The caller passes in commands, bytes and the time, then calls [`Client::handle_timeout`], and
//! then carries out [`Client::link`] for each peer, [`Client::take_events`] and [`Client::log`].

mod failures;
mod health;
mod kept;
mod media;
mod messages;
mod peer;
mod sdp;
mod session;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use mayday_diameter::{Message, Node, avp, frame, result};

use self::failures::{Failure, Failures};
pub(crate) use self::health::RxHealth;
use self::peer::{Class, Health, Origin, Peer, Request};
use self::session::Session;
use super::{Command, Event, SessionId};
use crate::config::Pcrf;
use crate::time::Time;

/// How long, and for how many sessions, an STR waits for its PCRF.
const ENDING_TIME: Duration = Duration::from_secs(300);
const MAX_ENDING: usize = 1 << 16;

/// How long the sessions have to end when the proxy stops.
const STOP_TIME: Duration = Duration::from_secs(1);

/// Sessions whose timers run in one call, so that an emergency request is not kept waiting.
const TIMER_BATCH: usize = 256;

/// What tells a session from the others of this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    serial: u64,
    worker: u8,
}

impl From<SessionId> for Name {
    fn from(id: SessionId) -> Self {
        Self {
            serial: id.serial,
            worker: id.worker.0,
        }
    }
}

/// Our end, as sessions and peers need it.
struct Local {
    config: Pcrf,
    node: Node,
    /// The start of each Session-Id (RFC 6733 8.8).
    prefix: String,
    /// The sessions that other processes opened, by Session-Id.
    inherited: BTreeMap<Box<[u8]>, Name>,
    last_id: u32,
    events: Vec<(SessionId, Event)>,
    stop_by: Option<Time>,
}

impl Local {
    fn next_id(&mut self) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    fn report(&mut self, session: SessionId, event: Event) {
        self.events.push((session, event));
    }

    fn session_id(&self, session: &Session) -> Vec<u8> {
        let SessionId { worker, serial, .. } = session.id;
        match &session.inherited {
            Some(id) => id.to_vec(),
            None => format!("{}{}.{serial}", self.prefix, worker.0).into(),
        }
    }

    fn name_in(&self, message: &Message) -> Option<Name> {
        let id = message.avps.bytes(avp::SESSION_ID)?;
        if let Some(&name) = self.inherited.get(id) {
            return Some(name);
        }
        let id = str::from_utf8(id).ok()?;
        let (worker, serial) = id.strip_prefix(&self.prefix)?.split_once('.')?;
        Some(Name {
            serial: serial.parse().ok()?,
            worker: worker.parse().ok()?,
        })
    }
}

pub(crate) struct Client {
    local: Local,
    peers: Vec<Peer>,
    /// A tree, since growing a hash table would pause all requests.
    sessions: BTreeMap<Name, Box<Session>>,
    timers: BTreeSet<(Time, Name)>,
    /// The sessions that are closed, oldest first.
    ending: BTreeSet<(Time, Name)>,
    failures: Failures,
    /// Peers that have come up, or gone down for that reason, and are not logged yet.
    news: Vec<(SocketAddr, Option<String>)>,
    is_disconnecting: bool,
    /// Whether the workers are told what a successor needs.
    is_kept: bool,
    is_standby: bool,
}

impl Client {
    /// `started` is in seconds of the calendar. With `random`, it tells this run from any other.
    pub(crate) fn new(config: &Pcrf, started: u32, random: u32) -> Self {
        Self {
            local: Local {
                node: Node {
                    host: config.origin_host.clone(),
                    realm: config.origin_realm.clone(),
                    state: started,
                },
                prefix: format!("{};{started};{random};", config.origin_host),
                // RFC 6733 3, on End-to-End Identifiers.
                last_id: started << 20 | random >> 12,
                inherited: BTreeMap::new(),
                events: Vec::new(),
                stop_by: None,
                config: config.clone(),
            },
            peers: config.peers.iter().copied().map(Peer::new).collect(),
            sessions: BTreeMap::new(),
            timers: BTreeSet::new(),
            ending: BTreeSet::new(),
            failures: Failures::default(),
            news: Vec::new(),
            is_disconnecting: false,
            is_kept: false,
            is_standby: false,
        }
    }

    /// Lets the sessions outlast this process. A new Origin-State-Id would tell the PCRF that they
    /// are lost (RFC 6733 8.16), so it is the time at which the state was `created`.
    pub(crate) fn keep_sessions(&mut self, created: u32) {
        (self.is_kept, self.local.node.state) = (true, created);
    }

    /// A standby has the sessions but no connection, since the active node has our Origin-Host.
    pub(crate) fn set_standby(&mut self, now: Time, is_standby: bool) {
        if std::mem::replace(&mut self.is_standby, is_standby) != is_standby {
            let until = if is_standby { Time::NEVER } else { now };
            (self.peers.iter_mut()).for_each(|peer| peer.suspend(now, until));
        }
    }

    pub(crate) fn handle_command(&mut self, now: Time, command: Command) {
        let name = command.session().into();
        match (command, self.sessions.get_mut(&name)) {
            (Command::Open(id, opening), None) => {
                self.sessions.insert(name, Session::new(id, opening).into());
            }
            (Command::Describe(_, description), Some(session)) => session.describe(&description),
            (Command::Close(_), Some(session)) if session.closed.is_none() => {
                session.close(now);
                self.ending.insert((now, name));
            }
            (Command::Resume(id, bytes), None) => self.resume(id, &bytes),
            (Command::Abandon(_), _) => return self.remove(name),
            _ => return,
        }
        self.advance(now, name);
    }

    /// What is to be written to `peer`, if there is to be a connection with it.
    pub(crate) fn link(&mut self, peer: usize) -> Option<&mut Vec<u8>> {
        let peer = &mut self.peers[peer];
        (!peer.is_closed()).then_some(&mut peer.output)
    }

    /// `own` is the address of our end.
    pub(crate) fn handle_connected(&mut self, peer: usize, own: IpAddr) {
        self.peers[peer].handle_connected(&mut self.local, own);
    }

    pub(crate) fn handle_closed(&mut self, now: Time, peer: usize, fault: &str) {
        self.peers[peer].close(now, fault);
        self.review(now, peer);
    }

    pub(crate) fn handle_bytes(&mut self, now: Time, peer: usize, bytes: &[u8]) {
        let mut input = std::mem::take(&mut self.peers[peer].input);
        input.extend_from_slice(bytes);
        let mut used = 0;
        while !self.peers[peer].is_closed() {
            let next = frame(&input[used..]).and_then(|bytes| {
                used += bytes.map_or(0, <[u8]>::len);
                bytes.map(Message::parse).transpose()
            });
            match next {
                Ok(Some(message)) => self.handle_message(now, peer, &message),
                Ok(None) => {
                    input.drain(..used);
                    self.peers[peer].input = input;
                    return;
                }
                Err(error) => self.handle_closed(now, peer, &error.to_string()),
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Time {
        let first = |set: &BTreeSet<(Time, Name)>| set.first().map_or(Time::NEVER, |entry| entry.0);
        let stop_by = self.local.stop_by.filter(|_| !self.is_disconnecting);
        // A connection that has just failed may have left requests for another.
        if self.peers.iter().any(Peer::can_send) {
            return Time::default();
        }
        (self.peers.iter().map(|peer| peer.poll_timeout(&self.local)))
            .chain([first(&self.timers), first(&self.ending) + ENDING_TIME])
            .chain(stop_by)
            .fold(self.failures.poll_timeout(), Time::min)
    }

    /// Runs the timers that are due, and writes the requests that there is room for.
    pub(crate) fn handle_timeout(&mut self, now: Time) {
        for peer in 0..self.peers.len() {
            self.run_peer(now, peer);
        }
        for _ in 0..TIMER_BATCH {
            let Some(&(_, name)) = self.timers.first().filter(|(at, _)| *at <= now) else {
                break;
            };
            self.update(now, name, |session, local| {
                session.handle_timeout(now, local)
            });
        }
        while let Some(&(closed, name)) = self.ending.first()
            && (closed + ENDING_TIME <= now
                || self.ending.len() > MAX_ENDING && self.local.stop_by.is_none())
        {
            self.failures.count(Failure::Abandoned);
            self.remove(name);
        }
        for peer in 0..self.peers.len() {
            self.send(now, peer);
        }
        if (self.local.stop_by).is_some_and(|by| by <= now || self.peers.iter().all(Peer::is_idle))
        {
            self.disconnect(now);
        }
    }

    /// Comes last, so that a slow log holds up nothing that was ready.
    pub(crate) fn log(&mut self, now: Time) {
        for (address, fault) in self.news.drain(..) {
            match fault {
                Some(fault) => tracing::warn!("PCRF {address} is down: {fault}"),
                None => tracing::info!("PCRF {address} is up"),
            }
        }
        self.failures.log(if self.is_disconnecting {
            Time::NEVER
        } else {
            now
        });
    }

    /// Its peers and identity must be the same.
    pub(crate) fn reconfigure(&mut self, config: &Pcrf) {
        self.local.config = config.clone();
    }

    pub(crate) fn take_events(&mut self) -> impl Iterator<Item = (SessionId, Event)> {
        self.local.events.drain(..)
    }

    /// One that is late counts: a single lost answer must not cost the next callers their identities.
    pub(crate) fn is_up(&self) -> bool {
        self.peers.iter().any(|peer| peer.health() != Health::Down)
    }

    /// Begins to end all sessions, unless they have a `successor`, and then all connections.
    pub(crate) fn stop(&mut self, now: Time, successor: bool) {
        if self.local.stop_by.is_none() {
            self.local.stop_by = Some(now + STOP_TIME);
            let open: Vec<_> = (self.sessions.values())
                .filter(|_| !successor)
                .map(|session| session.id)
                .collect();
            for id in open {
                self.handle_command(now, Command::Close(id));
            }
        }
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.is_disconnecting && self.peers.iter().all(Peer::is_closed)
    }

    fn disconnect(&mut self, now: Time) {
        if !std::mem::replace(&mut self.is_disconnecting, true) {
            while let Some(&(_, name)) = self.ending.first() {
                self.failures.count(Failure::Abandoned);
                self.remove(name);
            }
            for peer in &mut self.peers {
                peer.disconnect(now, &mut self.local);
            }
        }
    }

    fn run_peer(&mut self, now: Time, index: usize) {
        let peer = &mut self.peers[index];
        if self.is_disconnecting && peer.is_closed() {
            // Puts off the next attempt.
            return peer.close(now, "");
        }
        if peer.handle_timeout(now, &mut self.local) {
            self.failures.count(Failure::Late);
        }
        self.review(now, index);
        self.fail_over(now, index);
        while let Some((_, since, name)) = self.peers[index].longest_waiting()
            && since + self.local.config.timeout <= now
        {
            self.failures.count(Failure::Undelivered);
            self.update(now, name, |session, local| {
                session.handle_undelivered(now, local)
            });
        }
    }

    fn handle_message(&mut self, now: Time, index: usize, message: &Message) {
        let is_for_session = self.peers[index].handle_message(now, &mut self.local, message);
        if is_for_session && message.header.is_request() {
            let name =
                (self.local.name_in(message)).filter(|name| self.sessions.contains_key(name));
            let code = name.map_or(result::UNKNOWN_SESSION_ID, |_| result::SUCCESS);
            (self.local.node).answer(&mut self.peers[index].output, message, code, |_| {});
            if let Some(name) = name {
                self.update(now, name, |session, local| {
                    session.handle_request(now, local, message)
                });
            }
        } else if is_for_session {
            self.handle_answer(now, index, message);
        }
        self.review(now, index);
    }

    fn handle_answer(&mut self, now: Time, index: usize, answer: &Message) {
        let peer = &mut self.peers[index];
        let Some(Request { name, task, .. }) = peer.take_answered(answer.header.hop_by_hop) else {
            return;
        };
        let code = answer.result().unwrap_or(0);
        // That is how a PCRF which has restarted answers, and nothing is lost by it.
        if !result::is_success(code) && code != result::UNKNOWN_SESSION_ID {
            self.failures.count_rejection(code);
        }
        if result::is_protocol_error(code) {
            return self.update(now, name, |session, _| {
                session.handle_unanswered(index, task)
            });
        }
        let origin = match answer.origin() {
            Some((host, realm)) if *host != *peer.origin.host => {
                peer.is_agent = true;
                Rc::new(Origin {
                    host: host.into(),
                    realm: realm.into(),
                })
            }
            _ => Rc::clone(&peer.origin),
        };
        self.update(now, name, |session, local| {
            session.handle_answer(local, (index, origin), task, code, answer);
        });
        if self.is_kept && result::is_success(code) {
            self.keep(name);
        }
    }

    /// Acts on a change in the health of a peer.
    fn review(&mut self, now: Time, index: usize) {
        let peer = &mut self.peers[index];
        let (address, health, known) = (peer.address, peer.health(), peer.known);
        let is_first_attempt = health == Health::Down && peer.fault.is_empty();
        if known == Some(health) || is_first_attempt || self.is_disconnecting {
            return;
        }
        peer.known = Some(health);
        if health == Health::Down {
            self.news.push((address, Some(peer.fault.clone())));
            self.fail_over(now, index);
        } else if known.is_none_or(|known| known == Health::Down) {
            self.news.push((address, None));
            for (&name, session) in &mut self.sessions {
                if session.resume() {
                    self.timers.remove(&(session.timer, name));
                    self.timers.insert((now, name));
                    session.timer = now;
                }
            }
        }
        if health != Health::Prompt {
            let is_moved = |class| health == Health::Down || class != Class::Retry;
            let queue = self.peers[index]
                .queue
                .iter()
                .take_while(|place| is_moved(place.0));
            for name in queue.map(|place| place.2).collect::<Vec<_>>() {
                self.advance(now, name);
            }
        }
    }

    /// RFC 6733 5.5.4.
    fn fail_over(&mut self, now: Time, index: usize) {
        while let Some(request) = self.peers[index].take_unanswered(now, &self.local) {
            self.failures.count(Failure::Unanswered);
            self.update(now, request.name, |session, _| {
                session.handle_unanswered(index, request.task)
            });
        }
    }

    fn update(&mut self, now: Time, name: Name, change: impl FnOnce(&mut Session, &mut Local)) {
        if let Some(session) = self.sessions.get_mut(&name) {
            change(session, &mut self.local);
            self.advance(now, name);
        }
    }

    /// Puts a session that has changed into the right queue, and sets its timer.
    fn advance(&mut self, now: Time, name: Name) {
        let Some(session) = self.sessions.get_mut(&name) else {
            return;
        };
        let former = session.place.take();
        if let Some((peer, place)) = former {
            self.peers[peer].queue.remove(&place);
        }
        while session.is_due() {
            if let Some(peer) = session.route(&self.peers) {
                let class = session.class();
                let kept = former
                    .map(|(_, place)| place)
                    .filter(|place| place.0 == class);
                let place = kept.unwrap_or((class, now, name));
                self.peers[peer].queue.insert(place);
                session.place = Some((peer, place));
                break;
            }
            self.failures.count(Failure::Undelivered);
            session.handle_undelivered(now, &mut self.local);
        }
        if session.is_over() {
            return self.remove(name);
        }
        let timer = session.poll_timeout();
        self.timers
            .remove(&(std::mem::replace(&mut session.timer, timer), name));
        if timer != Time::NEVER {
            self.timers.insert((timer, name));
        }
    }

    fn send(&mut self, now: Time, index: usize) {
        let peer = &mut self.peers[index];
        while peer.can_send()
            && let Some((.., name)) = peer.queue.pop_first()
            && let Some(session) = self.sessions.get_mut(&name)
        {
            session.place = None;
            let Some(task) = session.task(index, peer) else {
                continue;
            };
            let (hop_by_hop, start) = (self.local.next_id(), peer.output.len());
            let end_to_end = session.note_sent(index, task, hop_by_hop);
            messages::write_request(&self.local, peer, session, task, [hop_by_hop, end_to_end]);
            let bytes = peer.output.len() - start;
            peer.note_sent(Request {
                name,
                task,
                hop_by_hop,
                sent: now,
                bytes,
            });
        }
    }

    fn remove(&mut self, name: Name) {
        let Some(mut session) = self.sessions.remove(&name) else {
            return;
        };
        session.fail(&mut self.local);
        // A later record of the same call may have taken the name.
        if let Some(id) = &session.inherited
            && self.local.inherited.get(id) == Some(&name)
        {
            self.local.inherited.remove(id);
        }
        self.timers.remove(&(session.timer, name));
        if let Some(closed) = session.closed {
            self.ending.remove(&(closed, name));
        }
        if let Some((peer, place)) = session.place {
            self.peers[peer].queue.remove(&place);
        }
    }
}
