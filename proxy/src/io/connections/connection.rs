//! One TCP connection: its state, and when it has had its time.

use std::time::Duration;

use socket2::Socket;

use super::priority::{EMERGENCY_CREDIT, first_lane};
use super::quota::Claim;
use super::secure::Secure;
use super::stream::{Input, Output};
use crate::flow::{Flow, Transport};
use crate::io::Lane;
use crate::io::driver::Driver;
use crate::time::Time;

/// Allows for two lost SYNs.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

/// How long a peer may leave a message unfinished, read nothing, or wait for an answer after
/// half-closing. By then the transaction has timed out (RFC 3261 17.1.1.2, 64*T1).
pub(super) const PATIENCE: Duration = Duration::from_secs(32);

/// The silence after which an emergency request that looks whole is taken to be so.
const RESCUE_WAIT: Duration = Duration::from_secs(1);

/// How long a peer whose stream broke the framing has to read the refusal.
pub(super) const REFUSAL_LINGER: Duration = Duration::from_secs(2);

/// A peer that has closed looks like one that has half-closed, until it resets the connection on
/// getting data. Written messages are kept this long, to be sent another way if it does.
pub(super) const RESET_WAIT: Duration = Duration::from_millis(500);

/// How often a half-closed connection with output is looked at. io_uring cannot wait for it to
/// become writable, since every poll reports the hang-up at once.
const HALF_CLOSED_TICK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// We opened it, and no write has succeeded yet.
    Connecting,
    Open,
    /// The peer sends no more, but may still read the answers to its requests.
    HalfClosed,
    /// Framing failed, or there is no room for the connection. Input is discarded while the output drains.
    Refusing,
    /// Our side is shut. Closing on unread input would reset the connection, and the refusal with it.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Writer {
    Idle,
    /// The back end owes the result of a write.
    Busy,
    /// The kernel takes no more for now.
    Blocked,
}

pub(super) struct Connection {
    pub(super) socket: Socket,
    pub(super) flow: Flow,
    /// Present under TLS. Input and output are plain text even then.
    pub(super) secure: Option<Box<Secure>>,
    /// Whether the peer opened it.
    pub(super) accepted: bool,
    /// Whether it is the one that messages for `flow` take. Two connections have the same flow
    /// when a peer connects from the port on which it also listens.
    pub(super) current: bool,
    pub(super) lane: Lane,
    /// Other messages that a handset may send before it leaves the emergency lane.
    pub(super) emergency_credit: u8,
    /// With none it is on trial, and stays only if it brings an emergency.
    pub(super) claim: Option<Claim>,
    /// Whether it could not be watched.
    pub(super) abandoned: bool,
    pub(super) state: State,
    pub(super) writer: Writer,
    pub(super) input: Input,
    /// Absent when there is nothing to send.
    pub(super) output: Option<Box<Output>>,
    /// Requests read that have had no final response.
    pub(super) unanswered: u32,
    /// The last read that was not discarded.
    pub(super) heard: Time,
    /// The last write, or when output began to wait if that is later.
    pub(super) wrote: Time,
    /// When the table will next look at it; never after [`Self::deadline`].
    pub(super) review: Time,
}

impl Connection {
    /// `None` if it needs a TLS session and cannot have one.
    pub(super) fn new(driver: &Driver, socket: Socket, flow: Flow, accepted: bool) -> Option<Self> {
        let (shared, now) = (&*driver.shared, driver.now);
        Some(Self {
            secure: match shared.config.listener(flow.listener).transport {
                Transport::Tls => Some(Secure::new(driver, flow, accepted)?),
                _ => None,
            },
            socket,
            flow,
            accepted,
            current: false,
            lane: first_lane(shared, flow),
            emergency_credit: EMERGENCY_CREDIT,
            claim: None,
            abandoned: false,
            state: if accepted {
                State::Open
            } else {
                State::Connecting
            },
            writer: Writer::Idle,
            input: Input::default(),
            output: None,
            unanswered: 0,
            heard: now,
            wrote: now,
            review: Time::NEVER,
        })
    }

    /// Whether `message` can be sent on it. A peer that cannot answer gets no requests.
    pub(super) fn takes(&self, message: &[u8]) -> bool {
        match self.state {
            State::Connecting | State::Open => true,
            State::HalfClosed | State::Refusing => is_response(message),
            State::Refused => false,
        }
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.writer == Writer::Blocked
    }

    pub(super) fn backlog(&self) -> usize {
        self.output.as_ref().map_or(0, |output| output.len())
    }

    /// What the kernel is to be given next.
    pub(super) fn unwritten(&self) -> &[u8] {
        match (&self.secure, &self.output) {
            (Some(secure), _) => secure.session.unwritten(),
            (None, Some(output)) => output.unwritten(),
            (None, None) => &[],
        }
    }

    /// Under TLS, makes waiting output part of what is unwritten.
    pub(super) fn seal(&mut self) {
        if let (Some(secure), Some(output)) = (&mut self.secure, &self.output) {
            secure.session.seal(output.unwritten());
        }
    }

    /// The kernel has taken this much of what was unwritten.
    pub(super) fn advance(&mut self, written: usize) {
        let sent = (self.secure.as_mut()).map_or(written, |secure| secure.session.advance(written));
        if let Some(output) = &mut self.output {
            output.advance(sent);
        }
    }

    pub(super) fn say_farewell(&mut self) {
        if let Some(secure) = &mut self.secure {
            secure.say_farewell(&self.socket);
        }
    }

    pub(super) fn handshake_deadline(&self) -> Option<Time> {
        self.secure.as_ref()?.handshake_deadline(self.accepted)
    }

    /// The start and the memory of an unfinished handshake or record.
    pub(super) fn held_by_tls(&self) -> Option<(Time, usize)> {
        self.secure.as_ref()?.held()
    }

    pub(super) fn last_active(&self) -> Time {
        self.heard.max(self.wrote)
    }

    /// When the peer will have left a message or a handshake unfinished, or our output unread, for
    /// too long.
    pub(super) fn stalls_at(&self) -> Time {
        if let Some(deadline) = self.handshake_deadline() {
            return deadline;
        }
        let output = (!self.unwritten().is_empty()).then_some(self.wrote);
        let record = self.held_by_tls().map(|(since, _)| since);
        let since = [self.input.unfinished_since(), record, output]
            .into_iter()
            .flatten()
            .min();
        since.map_or(Time::NEVER, |since| since + PATIENCE)
    }

    pub(super) fn rescue_at(&self) -> Option<Time> {
        (self.input.unfinished_since()).map(|_| self.heard + RESCUE_WAIT)
    }

    /// When something may be due, if nothing else happens first.
    pub(super) fn deadline(&self, now: Time, idle: Duration) -> Time {
        match self.state {
            State::Connecting => self.heard + CONNECT_TIMEOUT,
            State::Open => {
                let rescue = self.rescue_at().filter(|&due| due > now);
                let ends = self.stalls_at().min(self.last_active() + idle);
                ends.min(rescue.unwrap_or(Time::NEVER))
            }
            State::HalfClosed if self.output.is_some() => now + HALF_CLOSED_TICK,
            State::HalfClosed => self.last_active() + PATIENCE,
            State::Refusing if self.output.is_none() => now,
            State::Refusing | State::Refused => self.heard + REFUSAL_LINGER,
        }
    }
}

pub(super) fn expects_response(message: &[u8]) -> bool {
    !is_response(message) && !message.starts_with(b"ACK ")
}

pub(super) fn is_final_response(message: &[u8]) -> bool {
    is_response(message) && message.get(b"SIP/2.0 ".len()) != Some(&b'1')
}

fn is_response(message: &[u8]) -> bool {
    message
        .first_chunk::<4>()
        .is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/"))
}
