//! The transaction layer of the lab's network functions: [`Client`] and [`Server`], found by the
//! messages themselves. Like the engine, it has neither a socket nor a clock.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use mayday_sip::{CSeq, HeaderName, Message, Method, StartLine, Via};

use super::backoff::Backoff;
use super::{Client, Link, Server};
use crate::config::Config;
use crate::engine::{Outbox, Shared};
use crate::flow::{Destination, Endpoint, ListenerId, Side, Transport, WorkerId};
use crate::time::Time;
use crate::wire::request::{Source, TopVia};

/// Gives the default timers. Nothing listens: the caller does the sending.
const CONFIG: &str = r#"
    node = { domain = "agent.invalid", workers = 1 }
    access = { listen = ["udp:127.0.0.1:5060"] }
    core = { listen = ["udp:127.0.0.1:5062"], registrars = ["sip:127.0.0.1:5080"] }
    emergency = { enabled = false }
"#;

/// Whatever tells the caller where a message goes.
pub trait Peer: Copy + PartialEq {
    /// Whether the transport retransmits by itself.
    fn is_reliable(&self) -> bool;
}

/// What became of a message that arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The transaction user must deal with it.
    News,
    /// A retransmission, the ACK of a failure, or a stray.
    Absorbed,
    /// A request for which there is no room.
    Full,
}

/// After each call, take [`transmits`](Self::transmits) and look at [`deadline`](Self::deadline).
pub struct Agent<P> {
    world: World<P>,
    capacity: usize,
    clients: HashMap<Key, (P, Client)>,
    servers: HashMap<Key, Served<P>>,
}

struct World<P> {
    shared: Arc<Shared>,
    transmits: Vec<(P, Vec<u8>)>,
}

struct Served<P> {
    peer: P,
    server: Server,
    /// When it is forgotten if its user never answers.
    abandoned: Time,
    /// A 2xx of our own that waits for its ACK (RFC 3261 13.3.1.4).
    unacknowledged: Option<(Box<[u8]>, Backoff)>,
}

/// RFC 3261 17.1.3 and 17.2.3. Call-ID and CSeq serve peers whose branches are not unique.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    branch: Box<[u8]>,
    sent_by: (Box<[u8]>, Option<u16>),
    call_id: Box<[u8]>,
    number: u32,
    method: Method,
}

impl<P: Peer> Agent<P> {
    /// It keeps `capacity` transactions of each kind, and as many again for emergencies.
    pub fn new(capacity: usize) -> Self {
        let config = Config::parse(CONFIG, "agent").expect("the constant is valid");
        Self {
            world: World {
                shared: Shared::new(config, [0; 32]),
                transmits: Vec::new(),
            },
            capacity,
            clients: HashMap::new(),
            servers: HashMap::new(),
        }
    }

    /// Sends a request in a new transaction, or an ACK in none. Returns whether there was room.
    pub fn request(&mut self, now: Time, to: P, request: &Message, emergency: bool) -> bool {
        let bytes = request.as_bytes();
        match Key::of(request) {
            Some(key) if key.method == Method::Ack => self.world.transmits.push((to, bytes.into())),
            Some(key) if self.clients.len() < self.room(emergency) => {
                let invite = key.method == Method::Invite;
                let client = self.world.link(now, to, |shared, link| {
                    let draft = link.draft(|out| out.extend_from_slice(bytes));
                    Client::start(shared, link, destination(to), invite, draft)
                });
                self.clients.insert(key, (to, client));
            }
            _ => return false,
        }
        true
    }

    /// Cancels an INVITE that was given to [`request`](Self::request).
    pub fn cancel(&mut self, now: Time, invite: &Message) {
        if let Some((to, client)) = Key::of(invite).and_then(|key| self.clients.get_mut(&key)) {
            (self.world).link(now, *to, |_, link| client.cancel(link, b""));
        }
    }

    /// Sends a response in its transaction, or failing that to `to`. With `until_ack`, which is
    /// for a user agent's own 2xx to an INVITE, it is repeated until the ACK comes.
    pub fn respond(&mut self, now: Time, to: P, response: &Message, until_ack: bool) {
        let (StartLine::Response { status, .. }, bytes) =
            (response.start_line(), response.as_bytes())
        else {
            return;
        };
        let Some(served) = Key::of(response).and_then(|key| self.servers.get_mut(&key)) else {
            return self.world.transmits.push((to, bytes.into()));
        };
        if served.server.is_pending() || (200..300).contains(&status) {
            self.world.link(now, served.peer, |_, link| {
                (served.server).respond(link, status, |out| out.extend_from_slice(bytes));
                served.abandoned = now + link.timers.c + link.timers.timeout();
                served.unacknowledged =
                    until_ack.then(|| (bytes.into(), Backoff::start(now, link.timers, false)));
            });
        }
    }

    /// Takes a message. If it is a request, `peer` is where its responses go.
    pub fn handle_message(
        &mut self,
        now: Time,
        peer: P,
        message: &Message,
        emergency: bool,
    ) -> Arrival {
        let is_news = match (Key::of(message), message.start_line()) {
            (None, _) => false,
            (Some(key), StartLine::Response { status, .. }) => {
                self.handle_response(now, key, message, status)
            }
            (Some(key), _) if key.method == Method::Ack => self.handle_ack(now, key),
            (Some(key), _) => return self.handle_request(now, peer, key, message, emergency),
        };
        match is_news {
            true => Arrival::News,
            false => Arrival::Absorbed,
        }
    }

    fn handle_request(
        &mut self,
        now: Time,
        peer: P,
        key: Key,
        request: &Message,
        emergency: bool,
    ) -> Arrival {
        if let Some(Served { peer, server, .. }) = self.servers.get_mut(&key) {
            // Whether to say 100 is left to the user.
            (self.world).link(now, *peer, |_, link| server.handle_retransmission(link));
            return Arrival::Absorbed;
        }
        if self.servers.len() >= self.room(emergency) {
            return Arrival::Full;
        }
        let source = Source {
            side: Side::Core,
            flow: destination(peer),
            proof: None,
        };
        let Some(top) = TopVia::of(request, source) else {
            return Arrival::Absorbed;
        };
        let served = self.world.link(now, peer, |_, link| Served {
            peer,
            server: Server::new(link, &top, key.method == Method::Invite),
            abandoned: now + link.timers.c + link.timers.timeout(),
            unacknowledged: None,
        });
        self.servers.insert(key, served);
        Arrival::News
    }

    fn handle_ack(&mut self, now: Time, ack: Key) -> bool {
        if let Some(Served { peer, server, .. }) = self.servers.get_mut(&ack.of_invite())
            && !(self.world).link(now, *peer, |_, link| server.handle_ack(link))
        {
            return false;
        }
        for (key, served) in &mut self.servers {
            if key.number == ack.number && key.call_id == ack.call_id {
                served.unacknowledged = None;
            }
        }
        true
    }

    fn handle_response(&mut self, now: Time, key: Key, response: &Message, status: u16) -> bool {
        if key.method == Method::Cancel {
            if let (200.., Some((_, client))) = (status, self.clients.get_mut(&key.of_invite())) {
                client.handle_cancel_response();
            }
            return false;
        }
        self.clients.get_mut(&key).is_some_and(|(to, client)| {
            self.world.link(now, *to, |_, link| {
                client.handle_response(link, response, status)
            })
        })
    }

    /// Runs the timers, and returns the requests that will now never be answered.
    pub fn handle_timeout(&mut self, now: Time) -> Vec<(P, Vec<u8>)> {
        let world = &mut self.world;
        self.servers.retain(|_, served| {
            world.link(now, served.peer, |_, link| {
                served.server.handle_timeout(link);
                if let Some((response, resend)) = &mut served.unacknowledged
                    && resend.fire(now, link.timers.t2)
                {
                    link.resend(served.server.to, response);
                }
            });
            !served.server.is_terminated() && now < served.abandoned
        });
        self.sweep(|world, to, client| {
            if client.deadline() <= now {
                world.link(now, to, |_, link| client.handle_timeout(link));
            }
        })
    }

    /// Ends the requests to a peer that cannot be reached, and returns them (RFC 3261 17.1.4).
    pub fn handle_transport_error(&mut self, peer: P) -> Vec<(P, Vec<u8>)> {
        self.sweep(|_, to, client| {
            if to == peer && client.is_pending() {
                client.terminate();
            }
        })
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn deadline(&self) -> Time {
        let clients = self.clients.values().map(|(_, client)| client.deadline());
        let servers = self.servers.values().map(|served| {
            let resend = served.unacknowledged.as_ref();
            (served.server.deadline().min(served.abandoned))
                .min(resend.map_or(Time::NEVER, |(_, resend)| resend.due))
        });
        clients.chain(servers).fold(Time::NEVER, Time::min)
    }

    /// Takes the messages to send, in order.
    pub fn transmits(&mut self) -> Vec<(P, Vec<u8>)> {
        std::mem::take(&mut self.world.transmits)
    }

    /// Drops the client transactions that have ended. Returns the requests that `step` gave up.
    fn sweep(&mut self, step: impl Fn(&mut World<P>, P, &mut Client)) -> Vec<(P, Vec<u8>)> {
        let mut failed = Vec::new();
        self.clients.retain(|_, (to, client)| {
            let was_pending = client.is_pending();
            step(&mut self.world, *to, client);
            if was_pending && client.is_terminated() {
                failed.extend(client.request().map(|sent| (*to, sent.as_bytes().into())));
            }
            !client.is_terminated()
        });
        failed
    }

    fn room(&self, emergency: bool) -> usize {
        self.capacity * if emergency { 2 } else { 1 }
    }
}

impl<P: Peer> World<P> {
    /// Lends a link, all of whose messages go to `peer`.
    fn link<R>(&mut self, now: Time, peer: P, work: impl FnOnce(&Shared, &mut Link) -> R) -> R {
        let (config, mut out) = (&self.shared.config, Outbox::default());
        let mut link = Link {
            now,
            timers: &config.timers,
            config,
            loss: None,
            worker: WorkerId(0),
            out: &mut out,
            emergency: false,
            radio: false,
        };
        let result = work(&self.shared, &mut link);
        let sent = out.transmits.into_iter();
        (self.transmits).extend(sent.map(|transmit| (peer, out.bytes[transmit.range].into())));
        result
    }
}

impl Key {
    fn of(message: &Message) -> Option<Self> {
        let via = Via::parse(message.values(HeaderName::Via).next()?).ok()?;
        let cseq = CSeq::parse(message.value(HeaderName::CSeq)?).ok()?;
        Some(Self {
            branch: via.branch().unwrap_or_default().into(),
            sent_by: (via.host.into(), via.port),
            call_id: message.value(HeaderName::CallId)?.into(),
            number: cseq.number,
            method: cseq.method,
        })
    }

    fn of_invite(&self) -> Self {
        Self {
            method: Method::Invite,
            ..self.clone()
        }
    }
}

/// All that a transaction needs to know of a peer is whether its transport is reliable.
fn destination(peer: impl Peer) -> Destination {
    let transport = match peer.is_reliable() {
        true => Transport::Tcp,
        false => Transport::Udp,
    };
    let remote = Endpoint::new(transport, Ipv4Addr::UNSPECIFIED.into(), 0);
    Destination::listening(ListenerId(0), remote)
}
