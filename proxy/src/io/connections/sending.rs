//! Choosing a connection for a message, and getting the message into the kernel.

use std::io;

use super::connection::{Connection, State, Writer, is_final_response};
use super::stream::Envelope;
use super::{Command, ConnectionId, Connections, Ending, key_of};
use crate::engine::Transmit;
use crate::flow::{Flow, Side, Transport};
use crate::io::driver::Driver;
use crate::io::sockets;
use crate::metrics::Reason;

/// Output that may wait for one connection, beyond what the kernel holds.
pub(super) const ACCESS_BACKLOG: usize = 4 << 20;
const CORE_BACKLOG: usize = 64 << 20;

/// With more output than this waiting in the worker, a handset that is not reading gets no more.
const WORKER_BACKLOG: usize = 256 << 20;

/// Emptied output buffers are kept for reuse, up to this many of this size.
const SPARE_OUTPUTS: usize = 128;
const SPARE_OUTPUT_SIZE: usize = 256 << 10;

impl Connections {
    /// Queues a message on the connection of its flow, or else on one to the peer's listening port
    /// (RFC 3261 18.2.2).
    pub(in crate::io) fn send(&mut self, driver: &mut Driver, transmit: &Transmit, message: &[u8]) {
        let Transmit {
            mut flow,
            listening_port,
            emergency,
            ..
        } = *transmit;
        if flow.is_protected() {
            let Some(own) = driver.shared.sas.connection_for(flow) else {
                driver.count(Reason::NoSa);
                return driver.handle_undelivered(flow, message);
            };
            flow = own;
        }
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
        let own = self.find(flow, message);
        if own.is_none() {
            // A registration may have been made for it since it closed.
            driver.call(|engine, now, out| engine.handle_closed(now, flow, out));
        }
        let id = own.or_else(|| {
            // A handset has no certificate: only its own session proves who it is.
            let listener = driver.shared.config.listener(flow.listener);
            if (listener.side, listener.transport) == (Side::Access, Transport::Tls) {
                return None;
            }
            (self.find(listening, message)).or_else(|| self.connect(driver, listening, emergency))
        });
        if let Some(id) = id.filter(|_| emergency) {
            self.note_emergency(id);
        }
        if !id.is_some_and(|id| self.enqueue(driver, id, message, Some(envelope))) {
            driver.handle_undelivered(flow, message);
        }
    }

    pub(in crate::io) fn handle_written(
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
                connection.advance(written);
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

    pub(in crate::io) fn handle_writable(&mut self, id: ConnectionId) {
        if let Some(connection) = self.slab.get_mut(id)
            && connection.is_blocked()
        {
            connection.writer = Writer::Idle;
            self.write(id);
        }
    }

    fn find(&self, flow: Flow, message: &[u8]) -> Option<ConnectionId> {
        let id = *self.by_flow.get(&key_of(flow))?;
        self.slab.get(id)?.takes(message).then_some(id)
    }

    fn connect(
        &mut self,
        driver: &mut Driver,
        flow: Flow,
        emergency: bool,
    ) -> Option<ConnectionId> {
        let listener = *driver.shared.config.listener(flow.listener);
        let Some(claim) = self.acquire(listener.side, flow, emergency) else {
            driver.count(Reason::ConnectionsFull);
            return None;
        };
        let (local, remote) = match &driver.shared.config.ipsec {
            Some(ipsec) if flow.is_protected() => {
                let conduit = driver.shared.sas.conduit_of(flow);
                let local = self.scope.own(flow.listener, ipsec.client_port);
                // One that the handset has closed would hold the only pair of ports.
                if let Some(&closing) = self.by_flow.get(&key_of(flow)) {
                    self.close(driver, closing, Ending::Done);
                }
                (local, self.scope.handset(conduit, flow.remote.port()))
            }
            _ => ((listener.address.ip(), 0).into(), flow.remote),
        };
        // The first write tells how it went: it would block until then.
        let socket = sockets::connect(local, remote).ok();
        let Some(mut connection) =
            socket.and_then(|socket| Connection::new(driver, socket, flow, false))
        else {
            self.release(flow, claim);
            return None;
        };
        connection.claim = Some(claim);
        Some(self.insert(driver, connection))
    }

    /// Returns whether there was room. If not, the connection is cut off.
    pub(super) fn enqueue(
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
            Side::Access if self.backlog > WORKER_BACKLOG && connection.is_blocked() => 0,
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
    pub(super) fn write(&mut self, id: ConnectionId) {
        let Some(connection) = self.slab.get_mut(id) else {
            return;
        };
        connection.seal();
        if connection.writer == Writer::Idle && !connection.unwritten().is_empty() {
            connection.writer = Writer::Busy;
            self.commands.push_back(Command::Write(id));
        }
    }

    pub(super) fn release_output(&mut self, id: ConnectionId) {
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
}
