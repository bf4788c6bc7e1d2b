//! The real protocol core, with a clock that jumps and a network that is a list.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mayday_sip::{HeaderName, Message};

use crate::config::{Config, Listener, Security};
use crate::engine::{Engine, Outbox, Shared};
use crate::flow::{Destination, Endpoint, Flow, ListenerId, Side, Transport, WorkerId};
use crate::metrics::Reason;
use crate::pool::Target;
use crate::time::Time;

const WORKER: WorkerId = WorkerId(0);

pub(super) struct Rehearsal {
    pub(super) shared: Arc<Shared>,
    engine: Engine,
    now: Time,
    /// The addresses that stand in for names, which are not looked up.
    pub(super) stand_ins: Vec<IpAddr>,
}

pub(super) struct Sent {
    pub(super) after: Duration,
    pub(super) flow: Flow,
    pub(super) bytes: Vec<u8>,
}

impl Rehearsal {
    /// `is_protected` is for a sender whose registration has seen to its security.
    pub(super) fn new(config: &Config, is_protected: bool) -> Self {
        let mut config = config.clone();
        config.node.workers = 1;
        config.emergency.probe_interval = None;
        config.trace.select.clear();
        if let Some(pcrf) = &mut config.pcrf {
            pcrf.refuses_on_failure = false;
        }
        if is_protected {
            config.access.security.push(Security::Ip);
        }
        let shared = Shared::new(config, [0; 32]);
        let mut stand_ins = Vec::new();
        for peers in [&shared.registrars, &shared.ecscfs] {
            for (entry, query) in peers.queries() {
                let (id, own) = listener(&shared.config, Side::Core, query.transport, None);
                let ip = example(own.address.ip(), 100 + stand_ins.len() as u8);
                let port = query.port.unwrap_or(own.transport.default_port());
                let to = Destination::listening(id, Endpoint::new(own.transport, ip, port));
                peers.update(
                    entry,
                    Some(vec![Target {
                        to,
                        rank: 0,
                        weight: 1,
                    }]),
                );
                stand_ins.push(ip);
            }
        }
        let now = Time::default();
        Self {
            engine: Engine::new(Arc::clone(&shared), WORKER, now),
            shared,
            now,
            stand_ins,
        }
    }

    /// A flow from `address` if a listener can be reached from there, or else from a made-up one.
    pub(super) fn handset(
        &self,
        transport: Option<Transport>,
        address: Option<SocketAddr>,
    ) -> Flow {
        let (id, own) = listener(&self.shared.config, Side::Access, transport, address);
        let address = address.filter(|address| address.is_ipv4() == own.address.is_ipv4());
        Flow::new(
            id,
            address.unwrap_or((example(own.address.ip(), 1), 5060).into()),
            WORKER,
        )
    }

    /// The flow from the first registrar.
    pub(super) fn core(&self) -> Option<Flow> {
        let pool = self.shared.registrars.pool();
        Some(pool.members.first()?.route.next_hop.flow(WORKER))
    }

    /// Registers `user` with a registrar that agrees to anything. Returns the Path.
    pub(super) fn register(
        &mut self,
        flow: Flow,
        home: &str,
        user: &str,
        contact: &str,
    ) -> Option<String> {
        let transport = self.shared.config.listener(flow.listener).transport;
        let register = format!(
            "REGISTER sip:{home} SIP/2.0\r\nVia: SIP/2.0/{} {};branch=z9hG4bKrehearsal\r\n\
             Max-Forwards: 70\r\nFrom: <{user}>;tag=1\r\nTo: <{user}>\r\nCall-ID: rehearsal\r\n\
             CSeq: 1 REGISTER\r\nContact: <{contact}>\r\nExpires: 3600\r\nContent-Length: 0\r\n\r\n",
            transport.name().to_uppercase(),
            flow.remote,
        );
        let sent = self.receive(flow, register.as_bytes()).pop()?;
        let forwarded = Message::parse(&sent.bytes).ok()?;
        let path = String::from_utf8_lossy(forwarded.value(HeaderName::Path)?).into();
        let mut ok = b"SIP/2.0 200 OK\r\n".to_vec();
        for name in {
            use HeaderName::{CSeq, CallId, From, Path, To, Via};
            [Via, From, To, CallId, CSeq, Path]
        } {
            ok.extend(forwarded.headers_named(name).flat_map(|field| field.line));
        }
        let transport = match self.shared.config.listener(sent.flow.listener).transport {
            Transport::Udp => String::new(),
            other => format!(";transport={}", other.name()),
        };
        let rest = format!(
            "Contact: <{contact}>;expires=3600\r\nP-Associated-URI: <{user}>\r\n\
             Service-Route: <sip:orig@{}{transport};lr>\r\nContent-Length: 0\r\n\r\n",
            sent.flow.remote
        );
        ok.extend(rest.bytes());
        self.receive(sent.flow, &ok);
        (self.shared.registry.registrations() > 0).then_some(path)
    }

    pub(super) fn receive(&mut self, flow: Flow, bytes: &[u8]) -> Vec<Sent> {
        let mut out = Outbox::default();
        self.engine.handle_message(self.now, flow, bytes, &mut out);
        self.sent(&out)
    }

    /// What is sent if nobody answers.
    pub(super) fn wait(&mut self) -> Vec<Sent> {
        let (end, mut sent) = (Time::after_origin(Duration::from_mins(10)), Vec::new());
        while let Some(due) = self.engine.poll_timeout().filter(|&due| due < end) {
            self.now = due.max(self.now + Duration::from_millis(1));
            let mut out = Outbox::default();
            self.engine.handle_timeout_within(self.now, 1024, &mut out);
            sent.extend(self.sent(&out));
            if self.now > end {
                break;
            }
        }
        sent
    }

    /// Why anything has been refused so far. That no PCRF answers is our own doing.
    pub(super) fn refusals(&self) -> Vec<Reason> {
        let counted = |reason: &Reason| self.shared.counters[0].refusals(*reason).get() > 0;
        let all = Reason::ALL.iter().copied();
        all.filter(|&reason| reason != Reason::PcrfSilent)
            .filter(counted)
            .collect()
    }

    /// The Request-URI, as the core read it, if the core took the request for an emergency.
    pub(super) fn finish(self) -> Option<Vec<u8>> {
        drop(self.engine);
        Some(self.shared.records.take()?.dialled().into())
    }

    fn sent(&self, out: &Outbox) -> Vec<Sent> {
        let sent = out.transmits.iter().map(|transmit| Sent {
            after: self.now - Time::default(),
            flow: transmit.flow,
            bytes: out.bytes[transmit.range.clone()].into(),
        });
        sent.collect()
    }
}

/// The one on `side` that fits best. Each side has one at least.
fn listener(
    config: &Config,
    side: Side,
    transport: Option<Transport>,
    peer: Option<SocketAddr>,
) -> (ListenerId, Listener) {
    let misfit = |&index: &usize| {
        let own = &config.listeners[index];
        let is_other_family = peer.is_some_and(|peer| peer.is_ipv4() != own.address.is_ipv4());
        (
            own.side != side || own.protected,
            is_other_family,
            Some(own.transport) != transport,
        )
    };
    let index = (0..config.listeners.len()).min_by_key(misfit).unwrap_or(0);
    (ListenerId(index as u8), config.listeners[index])
}

/// An address for documentation (RFC 5737, RFC 3849), of the same family as `like`.
fn example(like: IpAddr, host: u8) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::new(192, 0, 2, host).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, host.into()).into(),
    }
}
