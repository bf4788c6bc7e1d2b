//! The connection with one PCRF or agent (RFC 6733 5.6), and its watchdog (RFC 3539 3.4).

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use mayday_diameter::{Message, application, command, disconnect_cause, result};

use super::session::Task;
use super::{Local, Name};
use crate::time::Time;

/// The least and the most time between a connection's end and the next attempt.
const BACKOFF: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(3)];

/// The least time for connecting and the capabilities exchange.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// How long the other end has to finish a disconnection.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a peer stays late if it answers only watchdogs, as an agent with a stalled PCRF does.
const LATE_FOR: Duration = Duration::from_secs(5);

/// Bytes that a peer may leave unread.
const MAX_OUTPUT: usize = 2 << 20;

/// Best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Health {
    Prompt,
    /// It has answered no request for `emergency_wait`. It gets only what no other can take.
    Late,
    Down,
}

/// The order in which requests leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    /// The first try of an emergency AAR.
    Emergency,
    OtherEmergency,
    /// An STR, which frees what a new call may need.
    Ending,
    Normal,
    /// What could not be delivered before.
    Retry,
}

impl Class {
    /// It waits while so many requests, or KiB of them, are unanswered. So little stands in the
    /// socket's buffers that an emergency request is never far behind.
    fn window(self) -> usize {
        match self {
            Self::Emergency => 512,
            Self::OtherEmergency => 256,
            _ => 128,
        }
    }
}

/// A session's place in a queue: its class, and since when it waits.
pub(super) type Place = (Class, Time, Name);

/// An AAR or STR that is unanswered.
pub(super) struct Request {
    pub(super) name: Name,
    pub(super) task: Task,
    pub(super) hop_by_hop: u32,
    pub(super) sent: Time,
    pub(super) bytes: usize,
}

/// Origin-Host and Origin-Realm.
#[derive(Default)]
pub(super) struct Origin {
    pub(super) host: Box<[u8]>,
    pub(super) realm: Box<[u8]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    /// Until the CEA.
    Opening,
    Okay,
    /// A DWR is unanswered.
    Probed,
    /// For too long. The connection stays, so that an STR cannot overtake an AAR that is in it.
    Suspect,
    /// After a DPR.
    Closing,
}

pub(super) struct Peer {
    pub(super) address: SocketAddr,
    state: State,
    /// When the state ends, unless something comes.
    deadline: Time,
    backoff: Duration,
    opened: Time,
    pub(super) origin: Rc<Origin>,
    /// Whether other hosts are reached through it.
    pub(super) is_agent: bool,
    /// Since when it owes an answer and has given none.
    silent_since: Time,
    late_since: Option<Time>,
    /// What the client has acted on. None before the first attempt has ended.
    pub(super) known: Option<Health>,
    /// Why it last went down.
    pub(super) fault: String,
    /// The start of a message.
    pub(super) input: Vec<u8>,
    pub(super) output: Vec<u8>,
    pub(super) queue: BTreeSet<Place>,
    /// Oldest first.
    in_flight: VecDeque<Request>,
    bytes_in_flight: usize,
}

impl Peer {
    pub(super) fn new(address: SocketAddr) -> Self {
        Self {
            address,
            state: State::Closed,
            deadline: Time::default(),
            backoff: BACKOFF[0],
            opened: Time::NEVER,
            origin: Rc::default(),
            is_agent: false,
            silent_since: Time::NEVER,
            late_since: None,
            known: None,
            fault: String::new(),
            input: Vec::new(),
            output: Vec::new(),
            queue: BTreeSet::new(),
            in_flight: VecDeque::new(),
            bytes_in_flight: 0,
        }
    }

    pub(super) fn health(&self) -> Health {
        match (self.state, self.late_since) {
            (State::Okay | State::Probed, None) => Health::Prompt,
            (State::Okay | State::Probed, Some(_)) => Health::Late,
            _ => Health::Down,
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    #[cfg(test)]
    pub(super) fn is_opening(&self) -> bool {
        self.state == State::Opening
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.in_flight.is_empty()
    }

    pub(super) fn handle_connected(&mut self, local: &mut Local, own: IpAddr) {
        let id = local.next_id();
        local.node.cer(&mut self.output, id, own);
    }

    pub(super) fn close(&mut self, now: Time, fault: &str) {
        if now - self.opened >= BACKOFF[1] {
            self.backoff = BACKOFF[0];
        }
        if self.state != State::Closing {
            self.fault = fault.into();
        }
        (self.state, self.deadline) = (State::Closed, now + self.backoff);
        self.backoff = (self.backoff * 2).min(BACKOFF[1]);
        (self.opened, self.late_since) = (Time::NEVER, None);
        (self.input, self.output) = Default::default();
    }

    /// Closes the connection, and makes the next attempt at `until`.
    pub(super) fn suspend(&mut self, now: Time, until: Time) {
        self.close(now, "");
        (self.deadline, self.backoff) = (until, BACKOFF[0]);
    }

    /// RFC 6733 5.4.
    pub(super) fn disconnect(&mut self, now: Time, local: &mut Local) {
        if self.health() == Health::Down {
            return self.close(now, "");
        }
        let id = local.next_id();
        local
            .node
            .dpr(&mut self.output, id, disconnect_cause::REBOOTING);
        (self.state, self.deadline) = (State::Closing, now + CLOSE_TIMEOUT);
    }

    /// Returns whether the message is about a session, and so is left to the caller.
    pub(super) fn handle_message(
        &mut self,
        now: Time,
        local: &mut Local,
        message: &Message,
    ) -> bool {
        let header = message.header;
        if self.output.len() > MAX_OUTPUT {
            self.close(now, "it does not read");
            return false;
        }
        match self.state {
            State::Closed => return false,
            State::Opening => {
                self.handle_cea(now, local, message);
                return false;
            }
            State::Closing => {}
            State::Okay | State::Probed | State::Suspect => self.rest(now, local),
        }
        let code = match (header.is_request(), header.application, header.command) {
            // The Hop-by-Hop Identifier finds the request, whatever application is named (RFC 6733 6.2).
            (false, _, command::AA | command::SESSION_TERMINATION) => {
                (self.late_since, self.silent_since) = (None, now);
                return true;
            }
            (true, application::RX, command::RE_AUTH | command::ABORT_SESSION) => return true,
            (false, _, command::DISCONNECT_PEER) if self.state == State::Closing => {
                self.close(now, "");
                return false;
            }
            (false, ..) => {
                if self
                    .late_since
                    .take_if(|since| now - *since >= LATE_FOR)
                    .is_some()
                {
                    self.silent_since = now;
                }
                return false;
            }
            (true, application::BASE, command::DEVICE_WATCHDOG) => result::SUCCESS,
            (true, application::BASE, command::DISCONNECT_PEER) => {
                self.fault = "it asked to disconnect".into();
                (self.state, self.deadline) = (State::Closing, now + CLOSE_TIMEOUT);
                result::SUCCESS
            }
            (true, application::BASE | application::RX, _) => result::COMMAND_UNSUPPORTED,
            (true, ..) => result::APPLICATION_UNSUPPORTED,
        };
        local.node.answer(&mut self.output, message, code, |_| {});
        false
    }

    pub(super) fn poll_timeout(&self, local: &Local) -> Time {
        let oldest = self
            .in_flight
            .front()
            .map_or(Time::NEVER, |request| request.sent);
        let waiting = self.longest_waiting().map_or(Time::NEVER, |place| place.1);
        (self.deadline.min(self.late_at(local))).min(oldest.min(waiting) + local.config.timeout)
    }

    /// Returns whether it has just become late.
    pub(super) fn handle_timeout(&mut self, now: Time, local: &mut Local) -> bool {
        let is_late = self.late_at(local) <= now;
        if is_late {
            self.late_since = Some(now);
        }
        if self.deadline > now && !(is_late && self.state == State::Okay) {
            return is_late;
        }
        let (timeout, watchdog) = (local.config.timeout, local.config.watchdog);
        match self.state {
            State::Closed => {
                (self.state, self.deadline) = (State::Opening, now + timeout.max(CONNECT_TIMEOUT))
            }
            State::Okay => {
                let id = local.next_id();
                local.node.dwr(&mut self.output, id);
                // RFC 3539 would wait another Tw, during which calls would go to a dead peer.
                (self.state, self.deadline) = (State::Probed, now + timeout);
            }
            State::Probed => {
                self.fault = "it does not answer the watchdog".into();
                (self.state, self.deadline) = (State::Suspect, now + watchdog);
            }
            State::Opening | State::Suspect | State::Closing => {
                self.close(now, "it does not answer")
            }
        }
        is_late
    }

    /// Whether the first of its queue may leave now.
    pub(super) fn can_send(&self) -> bool {
        let window = self.queue.first().map_or(0, |place| place.0.window());
        self.in_flight.len() < window && self.bytes_in_flight.max(self.output.len()) < window << 10
    }

    pub(super) fn note_sent(&mut self, request: Request) {
        if self.in_flight.is_empty() {
            self.silent_since = request.sent;
        }
        self.bytes_in_flight += request.bytes;
        self.in_flight.push_back(request);
    }

    pub(super) fn take_answered(&mut self, hop_by_hop: u32) -> Option<Request> {
        self.take((self.in_flight.iter()).position(|request| request.hop_by_hop == hop_by_hop)?)
    }

    /// A request whose answer will not come, or not in time.
    pub(super) fn take_unanswered(&mut self, now: Time, local: &Local) -> Option<Request> {
        let is_overdue = self.in_flight.front()?.sent + local.config.timeout <= now;
        (is_overdue || self.health() == Health::Down).then(|| self.take(0))?
    }

    /// Of the AARs that a call may be waiting for.
    pub(super) fn longest_waiting(&self) -> Option<Place> {
        let first = |class| {
            (self
                .queue
                .range((class, Time::default(), Name::default())..)
                .next())
            .filter(|place| place.0 == class)
        };
        ([Class::Emergency, Class::Normal]
            .into_iter()
            .filter_map(first))
        .min_by_key(|place| place.1)
        .copied()
    }

    fn take(&mut self, index: usize) -> Option<Request> {
        let request = self.in_flight.remove(index)?;
        self.bytes_in_flight -= request.bytes;
        Some(request)
    }

    fn late_at(&self, local: &Local) -> Time {
        match self.health() == Health::Prompt && !self.in_flight.is_empty() {
            true => self.silent_since + local.config.emergency_wait.min(local.config.timeout),
            false => Time::NEVER,
        }
    }

    /// Sets the watchdog, with a jitter that keeps many nodes from probing in step.
    fn rest(&mut self, now: Time, local: &Local) {
        let watchdog = local.config.watchdog;
        let jitter =
            (watchdog / 15).min(Duration::from_secs(2)) * (now.as_nanos() % 101) as u32 / 100;
        let deadline = now + (watchdog - jitter);
        let second_chance = self
            .late_since
            .map_or(Time::NEVER, |since| since + LATE_FOR);
        (self.state, self.deadline) = (
            State::Okay,
            deadline.min(second_chance.max(now + BACKOFF[0])),
        );
    }

    fn handle_cea(&mut self, now: Time, local: &Local, message: &Message) {
        let (header, offered) = (message.header, message.capabilities());
        let is_cea = !header.is_request() && header.command == command::CAPABILITIES_EXCHANGE;
        match (message.result().filter(|_| is_cea), message.origin()) {
            (Some(code), _) if !result::is_success(code) => {
                self.close(
                    now,
                    &format!("it refused the capabilities exchange with {code}"),
                );
            }
            // One that lists nothing has still accepted a CER that offers only Rx (RFC 6733 5.3).
            (Some(_), Some(_)) if offered.has_any && !offered.has_rx && !offered.is_relay => {
                self.close(now, "it does not offer Rx")
            }
            (Some(_), Some((host, realm))) => {
                self.origin = Rc::new(Origin {
                    host: host.into(),
                    realm: realm.into(),
                });
                (self.is_agent, self.opened) = (offered.is_relay, now);
                self.rest(now, local);
            }
            _ => self.close(now, "its first message is no valid CEA"),
        }
    }
}
