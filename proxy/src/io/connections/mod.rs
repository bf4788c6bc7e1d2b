//! The TCP and TLS connections of one worker. Back ends do the reading and writing, and report here.

mod connection;
mod priority;
mod quota;
mod secure;
mod sending;
mod session;
mod slab;
mod stream;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use self::connection::{
    CONNECT_TIMEOUT, Connection, PATIENCE, REFUSAL_LINGER, RESET_WAIT, State, expects_response,
};
pub(crate) use self::quota::ConnectionQuota;
use self::secure::Hellos;
pub(super) use self::slab::ConnectionId;
use self::slab::Slab;
use self::stream::{Envelope, Input, Item, Output};
use super::Lane;
use super::driver::Driver;
use super::tunnel::Scope;
use crate::engine::Transmit;
use crate::flow::{Flow, ListenerId, Sa, Side};
use crate::metrics::Reason;
use crate::overload::Outcome;
use crate::time::Time;

/// Connections reviewed in one batch.
const REVIEW_BATCH: usize = 64;

/// Memory for unfinished messages and handshakes in one worker. Beyond it the oldest loses its connection.
const UNFINISHED_BYTES: usize = 64 << 20;

/// The most that one read is answered with. A handset has one ping out at a time (RFC 5626 4.4.1).
const PONGS: &[u8] = b"\r\n\r\n\r\n\r\n";

/// What a back end must do before it sleeps. It skips connections that are gone by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command {
    /// Call `handle_read` with all that arrives, until the end of the stream or an error.
    Read(ConnectionId),
    /// Write once without waiting, and call `handle_written`.
    Write(ConnectionId),
    /// Call `handle_writable` once, when there is room.
    AwaitWritable(ConnectionId),
    /// Read in another lane from now on. Never one of [`Lane::InProgress`].
    Move(ConnectionId, Lane),
}

/// Why a connection is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Done,
    Broken,
    Stalled,
}

pub(super) struct Connections {
    pub(super) commands: VecDeque<Command>,
    /// That of the TUN, for connections within ESP.
    pub(super) scope: Scope,
    slab: Slab<Connection>,
    by_flow: HashMap<(ListenerId, SocketAddr, Sa), ConnectionId>,
    /// Every connection, by its `review`.
    reviews: BTreeSet<(Time, ConnectionId)>,
    #[expect(clippy::vec_box, reason = "the boxes move into connections")]
    spare_outputs: Vec<Box<Output>>,
    /// Bytes in all outputs.
    backlog: usize,
    quota: Arc<ConnectionQuota>,
    /// Connections beyond the quota, the oldest first.
    trials: VecDeque<ConnectionId>,
    /// How much of the reserve for emergency callers each host has.
    callers: HashMap<u64, u8>,
    /// The connections with an unfinished message, by its start, and their bytes in all.
    unfinished: BTreeSet<(Time, ConnectionId)>,
    unfinished_bytes: usize,
    /// By lane: the connections whose ClientHello waits for its turn.
    hellos: Hellos,
    /// Room for what one read decrypts to.
    plain: Vec<u8>,
}

impl Connections {
    pub(super) fn new(quota: Arc<ConnectionQuota>) -> Self {
        Self {
            commands: VecDeque::new(),
            scope: Scope::default(),
            slab: Slab::default(),
            by_flow: HashMap::new(),
            reviews: BTreeSet::new(),
            spare_outputs: Vec::new(),
            backlog: 0,
            quota,
            trials: VecDeque::new(),
            callers: HashMap::new(),
            unfinished: BTreeSet::new(),
            unfinished_bytes: 0,
            hellos: Hellos::default(),
            plain: Vec::new(),
        }
    }

    /// The descriptor to watch and its lane, unless the connection or its input has ended.
    pub(super) fn watched(&self, id: ConnectionId) -> Option<(RawFd, Lane)> {
        let connection = self.slab.get(id)?;
        (connection.state != State::HalfClosed)
            .then(|| (connection.socket.as_raw_fd(), connection.lane))
    }

    /// What to write, and where.
    pub(super) fn unwritten(&self, id: ConnectionId) -> Option<(&Socket, &[u8])> {
        self.slab
            .get(id)
            .map(|connection| (&connection.socket, connection.unwritten()))
    }

    /// No bytes mean the end of the stream.
    pub(super) fn handle_read(
        &mut self,
        driver: &mut Driver,
        id: ConnectionId,
        read: io::Result<&[u8]>,
    ) {
        let Some(connection) = self.slab.get_mut(id) else {
            return;
        };
        match (read, connection.state) {
            (Err(_), _) | (Ok([]), State::Connecting) => self.close(driver, id, Ending::Broken),
            (Ok([]), _) if connection.handshake_deadline().is_some() => {
                self.close(driver, id, Ending::Broken)
            }
            (Ok([]), State::Refused) => self.close(driver, id, Ending::Done),
            (Ok([]), _) => {
                let held = std::mem::take(&mut connection.input).held();
                if held.is_some() {
                    driver.count(Reason::ConnectionStalled);
                }
                connection.state = State::HalfClosed;
                // It may stay for responses that are owed, but the handset is free to open another.
                if connection.current {
                    let flow = connection.flow;
                    driver.call(|engine, now, out| engine.handle_closed(now, flow, out));
                }
                self.track_unfinished(id, held, None);
                self.review_by(id, driver.now);
            }
            (Ok(bytes), State::Connecting | State::Open) if connection.secure.is_some() => {
                self.receive_records(driver, id, bytes)
            }
            (Ok(bytes), State::Connecting | State::Open) => self.receive(driver, id, bytes),
            (Ok(_), _) => {}
        }
    }

    /// Closes it with the next timers. Until then a back end may have pointers to its output.
    pub(super) fn abandon(&mut self, driver: &Driver, id: ConnectionId) {
        if let Some(connection) = self.slab.get_mut(id) {
            connection.abandoned = true;
            self.review_by(id, driver.now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Time {
        self.reviews.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    pub(super) fn handle_timeout(&mut self, driver: &mut Driver) {
        for _ in 0..REVIEW_BATCH {
            let Some(&(_, id)) = self.reviews.first().filter(|(time, _)| *time <= driver.now)
            else {
                break;
            };
            self.reviews.pop_first();
            match self.review(driver, id) {
                Some(ending) => self.close(driver, id, ending),
                None => self.schedule(driver, id),
            }
        }
    }

    /// An emergency request whose Content-Length is too large does not wait for what never comes.
    fn rescue_unfinished(&mut self, driver: &mut Driver, id: ConnectionId) -> Option<()> {
        let connection = self.slab.get_mut(id)?;
        let (flow, held) = (connection.flow, connection.input.held());
        connection.rescue_at().filter(|&due| due <= driver.now)?;
        let message =
            (connection.input).cut_short(|bytes| driver.is_worth_rescue(flow, bytes, true))?;
        let asked = expects_response(&message).into();
        connection.unanswered = connection.unanswered.saturating_add(asked);
        let on_trial = connection.claim.is_none();
        self.track_unfinished(id, held, None);
        if driver.handle_stream_message(flow, &message, on_trial) == Outcome::Emergency {
            self.note_emergency(id);
        }
        Some(())
    }

    /// Does what is due for a connection, and says whether it must end.
    fn review(&mut self, driver: &mut Driver, id: ConnectionId) -> Option<Ending> {
        self.rescue_unfinished(driver, id);
        let connection = self.slab.get_mut(id)?;
        connection.review = Time::NEVER;
        let now = driver.now;
        if connection.abandoned {
            return Some(Ending::Broken);
        }
        if connection.stalls_at() <= now {
            return Some(Ending::Stalled);
        }
        let silence = now - connection.last_active();
        match connection.state {
            State::Connecting => {
                (now - connection.heard >= CONNECT_TIMEOUT).then_some(Ending::Broken)
            }
            State::Open if silence < driver.shared.config.limits.connection_idle => None,
            State::Open => {
                let flow = connection.flow;
                connection.heard = now;
                let in_use = connection.current
                    && driver.call(|engine, _, _| engine.is_in_use(flow)) != Some(false);
                (!in_use).then_some(Ending::Done)
            }
            State::HalfClosed if connection.output.is_some() => {
                if !matches!(connection.socket.take_error(), Ok(None)) {
                    return Some(Ending::Broken);
                }
                if now - connection.wrote >= RESET_WAIT {
                    self.release_output(id);
                }
                self.handle_writable(id);
                let connection = self.slab.get(id)?;
                (connection.output.is_none() && connection.unanswered == 0).then_some(Ending::Done)
            }
            State::HalfClosed => {
                (connection.unanswered == 0 || silence >= PATIENCE).then_some(Ending::Done)
            }
            State::Refusing if connection.output.is_none() => {
                connection.state = State::Refused;
                connection.say_farewell();
                connection
                    .socket
                    .shutdown(Shutdown::Write)
                    .is_err()
                    .then_some(Ending::Broken)
            }
            State::Refusing | State::Refused => {
                (now - connection.heard >= REFUSAL_LINGER).then_some(Ending::Done)
            }
        }
    }

    fn receive(&mut self, driver: &mut Driver, id: ConnectionId, bytes: &[u8]) {
        self.make_current(id);
        self.end_trial(id, false);
        let Some(connection) = self.slab.get_mut(id) else {
            return;
        };
        let Connection {
            input,
            unanswered,
            state,
            ..
        } = connection;
        let flow = connection.flow;
        let on_trial = connection.claim.is_none();
        let held = input.held();
        let (mut pings, mut emergency, mut ordinary, mut unwelcome) = (0, false, 0, false);
        input.feed(driver.now, bytes, |item| match item {
            Item::Unframed(bytes) if !driver.is_worth_rescue(flow, bytes, false) => {
                *state = State::Refusing;
                driver.call(|engine, now, out| engine.handle_unframed(now, flow, bytes, out));
            }
            Item::Message(message) | Item::Unframed(message) => {
                *unanswered = unanswered.saturating_add(expects_response(message).into());
                let outcome = driver.handle_stream_message(flow, message, on_trial);
                emergency |= outcome == Outcome::Emergency;
                ordinary += usize::from(outcome != Outcome::Emergency);
                unwelcome |= on_trial && outcome == Outcome::Refused;
            }
            Item::Ping => pings += 1,
        });
        if unwelcome && !emergency {
            connection.state = State::Refusing;
        }
        if connection.state == State::Refusing {
            connection.input = Input::default();
        }
        connection.heard = driver.now;
        let holds = connection.input.held();
        self.track_unfinished(id, held, holds);
        if emergency {
            self.note_emergency(id);
        } else if driver.shared.config.listener(flow.listener).side == Side::Access {
            self.note_ordinary(id, ordinary + pings);
        }
        if pings > 0 {
            self.enqueue(driver, id, &PONGS[..PONGS.len().min(2 * pings)], None);
        }
        self.schedule(driver, id);
        self.limit_unfinished(driver);
    }

    fn limit_unfinished(&mut self, driver: &mut Driver) {
        while self.unfinished_bytes > UNFINISHED_BYTES
            && let Some(&(_, oldest)) = self.unfinished.first()
        {
            self.close(driver, oldest, Ending::Stalled);
        }
    }

    /// Each is the start and the size of an unfinished message.
    fn track_unfinished(
        &mut self,
        id: ConnectionId,
        before: Option<(Time, usize)>,
        after: Option<(Time, usize)>,
    ) {
        if let Some((since, size)) = before {
            self.unfinished.remove(&(since, id));
            self.unfinished_bytes -= size;
        }
        if let Some((since, size)) = after {
            self.unfinished.insert((since, id));
            self.unfinished_bytes += size;
        }
    }

    fn insert(&mut self, driver: &Driver, connection: Connection) -> ConnectionId {
        let (lane, accepted) = (connection.lane, connection.accepted);
        let id = self.slab.insert(connection);
        if lane == Lane::Emergency || !accepted {
            self.set_lane(driver, id, lane);
        }
        driver.counters().connections.set(self.slab.len() as u64);
        self.make_current(id);
        self.schedule(driver, id);
        self.commands.push_back(Command::Read(id));
        id
    }

    fn make_current(&mut self, id: ConnectionId) {
        let Some(connection) = self
            .slab
            .get_mut(id)
            .filter(|connection| !connection.current)
        else {
            return;
        };
        connection.current = true;
        let replaced = self.by_flow.insert(key_of(connection.flow), id);
        if let Some(replaced) = replaced.and_then(|id| self.slab.get_mut(id)) {
            replaced.current = false;
        }
    }

    fn schedule(&mut self, driver: &Driver, id: ConnectionId) {
        if let Some(connection) = self.slab.get(id) {
            self.review_by(
                id,
                connection.deadline(driver.now, driver.shared.config.limits.connection_idle),
            );
        }
    }

    /// Reviews are only ever brought forward, so that traffic seldom touches their order.
    fn review_by(&mut self, id: ConnectionId, time: Time) {
        if let Some(connection) = self.slab.get_mut(id)
            && time < connection.review
        {
            self.reviews.remove(&(connection.review, id));
            self.reviews.insert((time, id));
            connection.review = time;
        }
    }

    fn close(&mut self, driver: &mut Driver, id: ConnectionId, ending: Ending) {
        let Some(mut connection) = self.slab.remove(id) else {
            return;
        };
        self.reviews.remove(&(connection.review, id));
        self.backlog -= connection.backlog();
        self.track_unfinished(id, connection.input.held(), None);
        self.track_unfinished(id, connection.held_by_tls(), None);
        match connection.claim {
            Some(claim) => self.release(connection.flow, claim),
            None => self.trials.retain(|&trial| trial != id),
        }
        driver.counters().connections.set(self.slab.len() as u64);
        // Errors here mean that the connection is gone already.
        if ending == Ending::Stalled {
            driver.count(Reason::ConnectionStalled);
            // Frees what the kernel holds for a peer that will not read it.
            let _ = connection.socket.set_linger(Some(Duration::ZERO));
        } else if ending == Ending::Done {
            connection.say_farewell();
        }
        // Also ends what io_uring has in progress, which would keep the socket open.
        let _ = connection.socket.shutdown(Shutdown::Both);

        for (envelope, message) in connection
            .output
            .iter()
            .flat_map(|output| output.messages())
        {
            let Envelope {
                port,
                listening_port,
                emergency,
            } = envelope;
            let mut flow = connection.flow;
            flow.remote.set_port(port);
            if ending == Ending::Broken && connection.accepted {
                // As if it had come a moment later and found no connection.
                let out = &mut driver.out;
                let range = out.bytes.len()..out.bytes.len() + message.len();
                out.bytes.extend_from_slice(message);
                out.transmits.push(Transmit {
                    flow,
                    listening_port,
                    range,
                    emergency,
                });
            } else {
                driver.handle_undelivered(flow, message);
            }
        }
        if connection.current {
            let flow = connection.flow;
            self.by_flow.remove(&key_of(flow));
            driver.call(|engine, now, out| engine.handle_closed(now, flow, out));
        }
    }
}

fn key_of(flow: Flow) -> (ListenerId, SocketAddr, Sa) {
    (flow.listener, flow.remote, flow.sa)
}

#[cfg(test)]
mod tests;
