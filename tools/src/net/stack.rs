//! Joins the sockets to the proxy's transaction code.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mayday::internals::{Agent, Arrival, Time};
use mayday_sip::{HeaderName, Message, Method, parse_ip};
use nix::poll::{PollTimeout, poll};

use super::port::Port;
use super::{Esp, Hop, SIP_PORT, Transport};
use crate::Result;
use crate::sip::{Sip, text};
use crate::trace::{Event, Trace};

/// Of each kind. Emergency requests have as many again.
pub(super) const MAX_TRANSACTIONS: usize = 4096;

/// What a transaction user asks for.
pub(crate) enum Action {
    /// A request, which has its Via, or a response.
    Send(Sip, Hop),
    /// Our own 2xx to an INVITE, which is repeated until its ACK.
    Accept(Sip, Hop),
    /// Cancel this INVITE.
    Cancel(Sip),
    Note(String),
}

/// Every request that is sent gets a final response: if none comes, a 408 of our own making.
pub(crate) struct Stack {
    ports: Vec<Port>,
    agent: Agent<Hop>,
    origin: Instant,
    trace: Trace,
    /// For the next `receive`.
    news: Vec<(Sip, Hop)>,
}

impl Stack {
    pub(crate) fn bind(addresses: &[SocketAddr], trace: Trace) -> Result<Self> {
        let bind = |&address| {
            Port::bind(address).map_err(|error| format!("cannot listen at {address}: {error}"))
        };
        Ok(Self {
            ports: (addresses.iter().map(bind)).collect::<std::result::Result<_, _>>()?,
            agent: Agent::new(MAX_TRANSACTIONS),
            origin: Instant::now(),
            trace,
            news: Vec::new(),
        })
    }

    pub(crate) fn address(&self, port: usize) -> SocketAddr {
        self.ports[port].address
    }

    pub(crate) fn esp(&mut self, port: usize) -> &mut Option<Esp> {
        &mut self.ports[port].esp
    }

    pub(crate) fn perform(&mut self, action: Action) {
        let (until_ack, message, hop) = match action {
            Action::Note(note) => return (self.trace)(Event::Note(&note)),
            Action::Accept(message, hop) => (true, message, Some(hop)),
            Action::Send(message, hop) => (false, message, Some(hop)),
            Action::Cancel(invite) => (false, invite, None),
        };
        let (now, bytes) = (self.now(), message.to_bytes());
        match (Message::parse(&bytes), hop, message.status()) {
            (Ok(invite), None, _) => self.agent.cancel(now, &invite),
            (Ok(response), Some(hop), Some(_)) => {
                self.agent.respond(now, hop, &response, until_ack);
            }
            (Ok(request), Some(hop), None)
                if (self.agent).request(now, hop, &request, message.is_emergency()) => {}
            (_, Some(hop), None) if message.method() != Method::Ack => {
                (self.news).push((message.response_saying(408, "Cannot Be Sent"), hop));
            }
            _ => {}
        }
        self.flush();
    }

    /// Waits up to `patience` for messages, and gives those that are news, emergencies first.
    /// The hop of a request is where its responses go.
    pub(crate) fn receive(&mut self, patience: Duration) -> Vec<(Sip, Hop)> {
        if self.news.is_empty() {
            let wait = patience.min(self.agent.deadline() - self.now());
            let wait = u16::try_from(wait.as_micros().div_ceil(1000)).unwrap_or(u16::MAX);
            let mut interests: Vec<_> = self.ports.iter().flat_map(Port::interests).collect();
            // An interruption only ends the wait early.
            let _ = poll(&mut interests, PollTimeout::from(wait));
        }
        let mut batch = Vec::new();
        for (port, sockets) in self.ports.iter_mut().enumerate() {
            sockets.receive(|transport, remote, bytes| {
                let hop = Hop {
                    port,
                    remote,
                    transport,
                };
                batch.extend(Sip::parse(bytes).map(|message| (message, hop)));
            });
        }
        self.handle(self.now(), batch)
    }

    /// Keeps news for the next `receive`.
    pub(crate) fn put_back(&mut self, news: impl Iterator<Item = (Sip, Hop)>) {
        self.news.extend(news);
    }

    pub(super) fn handle(&mut self, now: Time, mut batch: Vec<(Sip, Hop)>) -> Vec<(Sip, Hop)> {
        // TS 24.229 5.4.8.1.
        batch.sort_by_cached_key(|(message, _)| !message.is_emergency());
        for (message, hop) in batch {
            self.admit(now, message, hop);
        }
        let failed = self.agent.handle_timeout(now);
        self.give_up(failed, "Request Timeout");
        self.flush();
        std::mem::take(&mut self.news)
    }

    fn admit(&mut self, now: Time, mut message: Sip, mut hop: Hop) {
        (self.trace)(Event::Received(&message, hop));
        let is_request = message.status().is_none();
        if is_request && note_source(&mut message, &mut hop).is_none() {
            return;
        }
        let bytes = message.to_bytes();
        let refusal = match Message::parse(&bytes) {
            Ok(parsed) if message.is_whole() => {
                match (self.agent).handle_message(now, hop, &parsed, message.is_emergency()) {
                    Arrival::News => return self.news.push((message, hop)),
                    Arrival::Absorbed => return,
                    Arrival::Full => 503,
                }
            }
            _ => 400,
        };
        if is_request && message.summary() != "ACK" {
            self.transmit(hop, &message.response(refusal).to_bytes());
        }
    }

    fn flush(&mut self) {
        for (hop, bytes) in self.agent.transmits() {
            self.transmit(hop, &bytes);
        }
        for port in 0..self.ports.len() {
            for remote in std::mem::take(&mut self.ports[port].unreachable) {
                let failed = self.agent.handle_transport_error(Hop {
                    port,
                    remote,
                    transport: Transport::Tcp,
                });
                self.give_up(failed, "No Connection");
            }
        }
    }

    fn transmit(&mut self, hop: Hop, bytes: &[u8]) {
        if let Some(message) = Sip::parse(bytes) {
            (self.trace)(Event::Sent(&message, hop));
            self.ports[hop.port].send(hop.transport, hop.remote, bytes);
        }
    }

    fn give_up(&mut self, requests: Vec<(Hop, Vec<u8>)>, reason: &str) {
        self.news.extend(requests.iter().filter_map(|(hop, bytes)| {
            Some((Sip::parse(bytes)?.response_saying(408, reason), *hop))
        }));
    }

    fn now(&self) -> Time {
        Time::after_origin(self.origin.elapsed())
    }
}

/// Writes the source into the top Via, and makes `hop` the way back (RFC 3261 18.2, RFC 3581 4).
fn note_source(request: &mut Sip, hop: &mut Hop) -> Option<()> {
    let (via, source) = (request.via()?, hop.remote);
    let has_rport = via.params.get("rport").is_some();
    let value = request.get(HeaderName::Via);
    let mut noted = value.split(';').next()?.to_owned();
    for param in via.params.clone() {
        if !param.is("rport") && !param.is("received") {
            noted += &text(param.raw);
        }
    }
    if has_rport || parse_ip(via.host) != Some(source.ip()) {
        noted += &format!(";received={}", source.ip());
    }
    match (hop.transport, has_rport) {
        (Transport::Esp, _) => return Some(()),
        (_, true) => noted += &format!(";rport={}", source.port()),
        (Transport::Udp, false) => hop.remote.set_port(via.port.unwrap_or(SIP_PORT)),
        (Transport::Tcp, false) => {}
    }
    request.pop(HeaderName::Via);
    request.push(HeaderName::Via, noted);
    Some(())
}
