//! The TCP connections of one worker. Back ends do the reading and writing, and report here.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use super::connection::{
    CONNECT_TIMEOUT, Connection, PATIENCE, REFUSAL_LINGER, RESET_WAIT, State, Writer,
    expects_response, is_final_response,
};
use super::driver::Driver;
use super::quota::{Claim, ConnectionQuota};
use super::slab::{ConnectionId, Slab};
use super::sockets;
use super::stream::{Envelope, Input, Item, Output};
use crate::engine::Transmit;
use crate::flow::{Flow, ListenerId, Side};
use crate::metrics::Reason;
use crate::time::Time;

/// Output that may wait for one connection, beyond what the kernel holds.
const ACCESS_BACKLOG: usize = 4 << 20;
const CORE_BACKLOG: usize = 64 << 20;

/// With more output than this waiting in the worker, a handset that is not reading gets no more.
const WORKER_BACKLOG: usize = 256 << 20;

/// Emptied output buffers are kept for reuse, up to this many of this size.
const SPARE_OUTPUTS: usize = 128;
const SPARE_OUTPUT_SIZE: usize = 256 << 10;

/// Connections reviewed in one batch.
const REVIEW_BATCH: usize = 64;

/// What a back end must do before it sleeps. It skips connections that are gone by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command {
    /// Accept from this one of the worker's sockets, until that fails.
    Accept(usize),
    /// Call `handle_read` with all that arrives, until the end of the stream or an error.
    Read(ConnectionId),
    /// Write once without waiting, and call `handle_written`.
    Write(ConnectionId),
    /// Call `handle_writable` once, when there is room.
    AwaitWritable(ConnectionId),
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
    slab: Slab<Connection>,
    by_flow: HashMap<(ListenerId, SocketAddr), ConnectionId>,
    /// Every connection, by its `review`.
    reviews: BTreeSet<(Time, ConnectionId)>,
    #[expect(clippy::vec_box, reason = "the boxes move into connections")]
    spare_outputs: Vec<Box<Output>>,
    /// Bytes in all outputs.
    backlog: usize,
    quota: Arc<ConnectionQuota>,
}

impl Connections {
    pub(super) fn new(quota: Arc<ConnectionQuota>) -> Self {
        Self {
            commands: VecDeque::new(),
            slab: Slab::default(),
            by_flow: HashMap::new(),
            reviews: BTreeSet::new(),
            spare_outputs: Vec::new(),
            backlog: 0,
            quota,
        }
    }

    /// The descriptor to watch, unless the connection or its input has ended.
    pub(super) fn watched(&self, id: ConnectionId) -> Option<RawFd> {
        let connection = self.slab.get(id)?;
        (connection.state != State::HalfClosed).then(|| connection.socket.as_raw_fd())
    }

    /// What to write, and where.
    pub(super) fn unwritten(&self, id: ConnectionId) -> Option<(&Socket, &[u8])> {
        self.slab
            .get(id)
            .map(|connection| (&connection.socket, connection.unwritten()))
    }

    pub(super) fn handle_accepted(
        &mut self,
        driver: &mut Driver,
        listener: ListenerId,
        socket: Socket,
    ) {
        // Fails if the peer has reset the connection already.
        let Some(remote) = socket
            .peer_addr()
            .ok()
            .and_then(|address| address.as_socket())
        else {
            return;
        };
        let claim = match driver.shared.config.listener(listener).side {
            Side::Access => Claim::Handset,
            Side::Core => Claim::Core,
        };
        if !self.quota.acquire(claim) {
            return driver.count(Reason::ConnectionsFull);
        }
        let flow = Flow {
            listener,
            remote,
            worker: driver.worker,
        };
        self.insert(driver, Connection::new(socket, flow, true, driver.now));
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
            (Ok([]), State::Refused) => self.close(driver, id, Ending::Done),
            (Ok([]), _) => {
                if std::mem::take(&mut connection.input)
                    .unfinished_since()
                    .is_some()
                {
                    driver.count(Reason::ConnectionStalled);
                }
                connection.state = State::HalfClosed;
                self.review_by(id, driver.now);
            }
            (Ok(bytes), State::Connecting | State::Open) => self.receive(driver, id, bytes),
            (Ok(_), _) => {}
        }
    }

    pub(super) fn handle_written(
        &mut self,
        driver: &mut Driver,
        id: ConnectionId,
        written: io::Result<usize>,
    ) {
        let Some(connection) = self.slab.get_mut(id) else {
            return;
        };
        match written {
            Ok(written) => {
                connection.wrote = driver.now;
                if connection.state == State::Connecting {
                    connection.state = State::Open;
                }
                if let Some(output) = &mut connection.output {
                    output.advance(written);
                }
                connection.writer = Writer::Idle;
                if connection.state != State::HalfClosed {
                    self.release_output(id);
                }
                self.write(id);
                self.schedule(driver, id);
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                connection.writer = Writer::Blocked;
                self.commands.push_back(Command::AwaitWritable(id));
                self.schedule(driver, id);
            }
            Err(_) => self.close(driver, id, Ending::Broken),
        }
    }

    pub(super) fn handle_writable(&mut self, id: ConnectionId) {
        if let Some(connection) = self.slab.get_mut(id)
            && connection.writer == Writer::Blocked
        {
            connection.writer = Writer::Idle;
            self.write(id);
        }
    }

    /// Queues a message on the connection of its flow, or else on one to the peer's listening port
    /// (RFC 3261 18.2.2).
    pub(super) fn send(&mut self, driver: &mut Driver, transmit: &Transmit, message: &[u8]) {
        let Transmit {
            flow,
            listening_port,
            emergency,
            ..
        } = *transmit;
        let mut listening = Flow {
            worker: driver.worker,
            ..flow
        };
        listening.remote.set_port(listening_port);
        let envelope = Envelope {
            port: flow.remote.port(),
            listening_port,
            emergency,
        };
        let id = self
            .find(flow, message)
            .or_else(|| self.find(listening, message))
            .or_else(|| self.connect(driver, listening, emergency));
        if !id.is_some_and(|id| self.enqueue(driver, id, message, Some(envelope))) {
            driver.handle_undelivered(flow, message);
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

    /// Does what is due for a connection, and says whether it must end.
    fn review(&mut self, driver: &mut Driver, id: ConnectionId) -> Option<Ending> {
        let connection = self.slab.get_mut(id)?;
        connection.review = Time::NEVER;
        let now = driver.now;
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
        let mut pings = 0;
        input.feed(driver.now, bytes, |item| match item {
            Item::Message(message) => {
                *unanswered = unanswered.saturating_add(expects_response(message).into());
                driver.handle_message(flow, message);
            }
            Item::Ping => pings += 1,
            Item::Unframed(bytes) => {
                *state = State::Refusing;
                driver.call(|engine, now, out| engine.handle_unframed(now, flow, bytes, out));
            }
        });
        if connection.state == State::Refusing {
            connection.input = Input::default();
        }
        connection.heard = driver.now;
        for _ in 0..pings {
            self.enqueue(driver, id, b"\r\n", None);
        }
        self.schedule(driver, id);
    }

    fn find(&self, flow: Flow, message: &[u8]) -> Option<ConnectionId> {
        let id = *self.by_flow.get(&(flow.listener, flow.remote))?;
        self.slab.get(id)?.takes(message).then_some(id)
    }

    fn connect(
        &mut self,
        driver: &mut Driver,
        flow: Flow,
        emergency: bool,
    ) -> Option<ConnectionId> {
        let listener = *driver.shared.config.listener(flow.listener);
        let claim = match listener.side {
            _ if emergency => Claim::Emergency,
            Side::Access => Claim::Handset,
            Side::Core => Claim::Core,
        };
        if !self.quota.acquire(claim) {
            driver.count(Reason::ConnectionsFull);
            return None;
        }
        let Ok(socket) = sockets::connect(listener.address, flow.remote) else {
            self.quota.release();
            return None;
        };
        // The first write tells how it went: it would block until then.
        Some(self.insert(driver, Connection::new(socket, flow, false, driver.now)))
    }

    fn insert(&mut self, driver: &Driver, connection: Connection) -> ConnectionId {
        let id = self.slab.insert(connection);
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
        let replaced = self
            .by_flow
            .insert((connection.flow.listener, connection.flow.remote), id);
        if let Some(replaced) = replaced.and_then(|id| self.slab.get_mut(id)) {
            replaced.current = false;
        }
    }

    /// Returns whether there was room. If not, the connection is cut off.
    fn enqueue(
        &mut self,
        driver: &mut Driver,
        id: ConnectionId,
        bytes: &[u8],
        envelope: Option<Envelope>,
    ) -> bool {
        let Some(connection) = self.slab.get_mut(id) else {
            return false;
        };
        let limit = match driver.shared.config.listener(connection.flow.listener).side {
            Side::Core => CORE_BACKLOG,
            Side::Access
                if self.backlog > WORKER_BACKLOG && connection.writer == Writer::Blocked =>
            {
                0
            }
            Side::Access => ACCESS_BACKLOG,
        };
        if connection.backlog() + bytes.len() > limit {
            self.close(driver, id, Ending::Stalled);
            return false;
        }
        if connection.unwritten().is_empty() {
            connection.wrote = driver.now;
        }
        connection.unanswered = connection
            .unanswered
            .saturating_sub(is_final_response(bytes).into());
        let output = connection
            .output
            .get_or_insert_with(|| self.spare_outputs.pop().unwrap_or_default());
        output.push(bytes, envelope);
        self.backlog += bytes.len();
        self.write(id);
        true
    }

    /// Asks for one write, however many messages the batch has queued.
    fn write(&mut self, id: ConnectionId) {
        if let Some(connection) = self.slab.get_mut(id)
            && connection.writer == Writer::Idle
            && !connection.unwritten().is_empty()
        {
            connection.writer = Writer::Busy;
            self.commands.push_back(Command::Write(id));
        }
    }

    fn release_output(&mut self, id: ConnectionId) {
        let Some(connection) = self.slab.get_mut(id) else {
            return;
        };
        let Some(mut output) = connection.output.take() else {
            return;
        };
        self.backlog -= output.len();
        output.release();
        self.backlog += output.len();
        if output.len() > 0 {
            connection.output = Some(output);
        } else if self.spare_outputs.len() < SPARE_OUTPUTS
            && !output.is_larger_than(SPARE_OUTPUT_SIZE)
        {
            self.spare_outputs.push(output);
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
        let Some(connection) = self.slab.remove(id) else {
            return;
        };
        self.reviews.remove(&(connection.review, id));
        self.backlog -= connection.backlog();
        self.quota.release();
        driver.counters().connections.set(self.slab.len() as u64);
        // Errors here mean that the connection is gone already.
        if ending == Ending::Stalled {
            driver.count(Reason::ConnectionStalled);
            // Frees what the kernel holds for a peer that will not read it.
            let _ = connection.socket.set_linger(Some(Duration::ZERO));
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
            self.by_flow.remove(&(flow.listener, flow.remote));
            driver.call(|engine, now, out| engine.handle_closed(now, flow, out));
        }
    }
}
