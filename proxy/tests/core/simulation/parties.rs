//! The user agents around the proxy. Each party is known by its index.

use std::collections::HashMap;
use std::net::SocketAddr;

use fastrand::Rng;

use super::ledger::{Summary, identities};
use super::network::{Ms, Pipe};
use super::world::{BUSY, CALLS, Event, World};
use crate::lab::{field, response};

pub(super) const SCSCF: usize = 0;

const T1: Ms = 500;
const T2: Ms = 4_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Scscf,
    Ecscf,
    Handset,
    /// Never registers, and poses as a handset.
    Stranger,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Health {
    Well,
    Dead,
    /// Answers 503.
    Refusing,
    /// Answers 100, and nothing more.
    Stalling,
}

#[derive(Debug)]
pub(super) struct Party {
    pub(super) role: Role,
    pub(super) address: SocketAddr,
    /// What its Via says.
    sent_by: SocketAddr,
    pub(super) tcp: bool,
    pub(super) worker: u8,
    /// Toward it, and from it.
    pub(super) pipes: [Pipe; 2],
    outages: Vec<(std::ops::Range<Ms>, Health)>,
}

impl Party {
    pub(super) fn new(index: usize, role: Role, workers: u8, rng: &mut Rng) -> Self {
        let port = 10_000 + index;
        // Behind a NAT, all have the same private address, and many the same public one.
        let (address, private) = match (role, rng.u8(..4)) {
            (Role::Scscf | Role::Ecscf, _) => (format!("127.0.0.{}:5080", 20 + index), None),
            (Role::Handset, 0) => (format!("127.1.0.{index}:5060"), None),
            (_, nat) => (format!("127.2.0.{nat}:{port}"), Some("10.0.0.2:5060")),
        };
        let outage = |_| {
            let start = rng.u64(..BUSY);
            let health = [
                Health::Dead,
                Health::Dead,
                Health::Refusing,
                Health::Stalling,
            ];
            (start..start + rng.u64(..60_000), health[rng.usize(..4)])
        };
        Self {
            outages: (0..if role == Role::Ecscf { 5 } else { 0 })
                .map(outage)
                .collect(),
            role,
            sent_by: private.unwrap_or(&address).parse().unwrap(),
            address: address.parse().unwrap(),
            tcp: rng.u8(..4) == 0,
            worker: rng.u8(..workers),
            pipes: Default::default(),
        }
    }

    pub(super) fn is_core(&self) -> bool {
        matches!(self.role, Role::Scscf | Role::Ecscf)
    }

    pub(super) fn uri(&self) -> String {
        format!("sip:{};transport={}", self.sent_by, self.transport())
    }

    pub(super) fn health(&self, at: Ms) -> Health {
        let outage = self.outages.iter().find(|(time, _)| time.contains(&at));
        outage.map_or(Health::Well, |&(_, health)| health)
    }

    pub(super) fn is_well_during(&self, start: Ms, end: Ms) -> bool {
        (self.outages.iter()).all(|(time, _)| time.end <= start || end < time.start)
    }

    fn transport(&self) -> &'static str {
        if self.tcp { "TCP" } else { "UDP" }
    }

    /// `fields` has From, To and Call-ID.
    fn request(&self, method: &str, uri: &str, branch: &str, fields: &str) -> String {
        let (transport, sent_by, contact) = (self.transport(), self.sent_by, self.uri());
        let cseq = if method == "BYE" { 2 } else { 1 };
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/{transport} {sent_by};branch=z9hG4bK{branch};rport\r\n\
             {fields}CSeq: {cseq} {method}\r\nMax-Forwards: 70\r\nContact: <{contact}>\r\nContent-Length: 0\r\n\r\n"
        )
    }
}

/// A message that is retransmitted: its sender, its call, and its method or `final`.
type Repeated = (usize, usize, &'static str);

pub(super) enum Action {
    Register(usize),
    Call,
    Cancel(usize),
    /// A party gives the final response to a call.
    Answer(usize, usize, u16),
    /// A party sends this BYE in a call.
    HangUp(usize, usize, String),
    /// With the interval so far, and the time to give up.
    Repeat(Repeated, Ms, Ms),
}

/// What the parties remember.
#[derive(Default)]
pub(super) struct Agents {
    paths: HashMap<usize, String>,
    callers: Vec<Caller>,
    /// By party and call.
    callees: HashMap<(usize, usize), Callee>,
    repeated: HashMap<Repeated, String>,
}

struct Caller {
    party: usize,
    uri: String,
    /// Route, From and Call-ID.
    fields: String,
    has_provisional: bool,
    has_final: bool,
}

struct Callee {
    invite: String,
    status: u16,
}

const TO: &str = "<sip:callee@ims.example>";

impl World {
    pub(super) fn plan(&mut self) {
        for party in (0..self.parties.len()).filter(|&n| self.parties[n].role == Role::Handset) {
            let at = self.rng.u64(..BUSY / 10);
            self.agenda.add(at, Event::Act(Action::Register(party)));
        }
        for _ in 0..CALLS {
            let at = self.rng.u64(..BUSY);
            self.agenda.add(at, Event::Act(Action::Call));
        }
    }

    pub(super) fn act(&mut self, action: Action) {
        match action {
            Action::Register(party) => {
                let [user, _] = identities(party);
                let fields = format!("From: {user};tag=r\r\nTo: {user}\r\nCall-ID: r{party}\r\n");
                let text = self.parties[party].request("REGISTER", "sip:ims.example", "r", &fields);
                self.repeat((party, party, "REGISTER"), text);
            }
            Action::Call => self.call(),
            Action::Cancel(call) => {
                let caller = &self.agents.callers[call];
                if caller.has_provisional && !caller.has_final {
                    let (party, text) = (caller.party, self.in_transaction(call, "CANCEL", TO));
                    self.repeat((party, call, "CANCEL"), text);
                }
            }
            Action::Answer(party, call, status) => self.answer(party, call, status),
            Action::HangUp(party, call, bye) => self.repeat((party, call, "BYE"), bye),
            Action::Repeat(key, interval, until) => {
                let text = self.agents.repeated.get(&key).cloned();
                if let Some(text) = text.filter(|_| self.agenda.now < until) {
                    self.send(key.0, &text);
                    let interval = T2.min(2 * interval);
                    self.later(interval, Action::Repeat(key, interval, until));
                }
            }
        }
    }

    fn later(&mut self, delay: Ms, action: Action) {
        self.agenda.add(delay, Event::Act(action));
    }

    fn repeat(&mut self, key: Repeated, text: String) {
        self.send(key.0, &text);
        if !self.parties[key.0].tcp || text.starts_with("SIP/2.0 200") {
            self.agents.repeated.insert(key, text);
            self.later(T1, Action::Repeat(key, T1, self.agenda.now + 64 * T1));
        }
    }

    fn call(&mut self) {
        let call = self.agents.callers.len();
        let first = self.parties.iter().position(|party| !party.is_core());
        let [handset, other] = [(); 2].map(|()| self.rng.usize(first.unwrap()..self.parties.len()));
        let is_false_claim = self.parties[handset].role == Role::Stranger || self.rng.u8(..5) == 0;
        let [from, tel] = identities(if is_false_claim { other } else { handset });
        let (party, uri, route) = match (self.rng.u8(..6), self.agents.paths.get(&handset)) {
            (0, Some(path)) => (
                SCSCF,
                self.parties[handset].uri(),
                format!("Route: {path}\r\n"),
            ),
            (..3, _) => (handset, "sip:callee@ims.example".into(), String::new()),
            (3, _) => (handset, "tel:112".into(), String::new()),
            _ => (handset, "urn:service:sos".into(), String::new()),
        };
        let emergency = !uri.starts_with("sip:");
        (self.ledger).open(
            party,
            handset,
            emergency,
            is_false_claim && party == handset,
        );
        self.agents.callers.push(Caller {
            party,
            uri,
            fields: format!("{route}From: {from};tag=a\r\nCall-ID: c{call}\r\n"),
            has_provisional: false,
            has_final: false,
        });
        let claims = format!("{TO}\r\nP-Preferred-Identity: {tel}\r\nP-Asserted-Identity: {from}");
        self.repeat(
            (party, call, "INVITE"),
            self.in_transaction(call, "INVITE", &claims),
        );
        if self.rng.u8(..8) == 0 {
            let patience = self.rng.u64(..4_000);
            self.later(patience, Action::Cancel(call));
        }
    }

    /// The INVITE of a call, or a request with its branch.
    fn in_transaction(&self, call: usize, method: &str, to: &str) -> String {
        let Caller {
            party, uri, fields, ..
        } = &self.agents.callers[call];
        let fields = format!("{fields}To: {to}\r\n");
        self.parties[*party].request(method, uri, &format!("i{call}"), &fields)
    }

    /// A request of `party` in the dialog that `message` made, with these From and To.
    fn in_dialog(
        &self,
        party: usize,
        method: &str,
        message: &str,
        [from, to]: [&str; 2],
    ) -> String {
        let (route, id) = (field(message, "Record-Route"), field(message, "Call-ID"));
        let fields = format!("Route: {route}\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {id}\r\n");
        let target = field(message, "Contact").trim_matches(['<', '>']);
        self.parties[party].request(method, target, &format!("{method}{id}"), &fields)
    }

    pub(super) fn receive(&mut self, party: usize, text: &str) {
        let (summary, health) = (
            Summary::of(text),
            self.parties[party].health(self.agenda.now),
        );
        match (health, summary.status, summary.method, summary.call) {
            (Health::Dead, ..) => {}
            (_, Some(status), "INVITE", Some(call)) => self.hear_response(call, status, text),
            (_, Some(status), method, call) => {
                let known = ["REGISTER", "CANCEL", "BYE"]
                    .into_iter()
                    .find(|&m| m == method);
                if status >= 200 {
                    (self.agents.repeated).remove(&(party, call.unwrap_or(party), known.unwrap()));
                }
            }
            (_, None, "INVITE", Some(call)) => self.hear_invite(party, call, health, text),
            (_, None, "ACK", Some(call)) => {
                _ = self.agents.repeated.remove(&(party, call, "final"))
            }
            (_, None, "CANCEL", Some(call)) => {
                self.send(party, &response(text, 200, ""));
                self.answer(party, call, 487);
            }
            (_, None, "REGISTER", _) => {
                let handset = field(text, "Call-ID")[1..].parse().unwrap();
                self.agents
                    .paths
                    .insert(handset, field(text, "Path").into());
                let ([sip, tel], contact) = (identities(handset), field(text, "Contact"));
                let fields = format!(
                    "Contact: {contact};expires=1800\r\nP-Associated-URI: {sip}, {tel}\r\n"
                );
                self.send(party, &response(text, 200, &fields));
            }
            (_, None, "SUBSCRIBE", _) => self.send(party, &response(text, 489, "")),
            (Health::Refusing, ..) => self.send(party, &response(text, 503, "")),
            _ => self.send(party, &response(text, 200, "")),
        }
    }

    fn hear_response(&mut self, call: usize, status: u16, text: &str) {
        let caller = &mut self.agents.callers[call];
        let (party, to) = (caller.party, field(text, "To"));
        self.agents.repeated.remove(&(party, call, "INVITE"));
        caller.has_provisional = true;
        if status < 200 {
            return;
        }
        let is_first = !std::mem::replace(&mut caller.has_final, true);
        if status >= 300 {
            return self.send(party, &self.in_transaction(call, "ACK", to));
        }
        let ends = [field(text, "From"), to];
        self.send(party, &self.in_dialog(party, "ACK", text, ends));
        if is_first {
            self.hang_up(party, call, self.in_dialog(party, "BYE", text, ends));
        }
    }

    /// Either end may hang up, or both at once, or neither.
    fn hang_up(&mut self, party: usize, call: usize, bye: String) {
        if self.rng.u8(..4) > 0 {
            let talk = self.rng.u64(..10_000);
            self.later(talk, Action::HangUp(party, call, bye));
        }
    }

    fn hear_invite(&mut self, party: usize, call: usize, health: Health, text: &str) {
        if health == Health::Well {
            self.ledger.note_delivery(call);
        }
        if self.agents.callees.contains_key(&(party, call)) {
            return self.send(party, &self.response_of(party, call));
        }
        let status = if health == Health::Well && self.rng.bool() {
            180
        } else {
            100
        };
        let invite = text.into();
        self.agents
            .callees
            .insert((party, call), Callee { invite, status });
        if health == Health::Refusing {
            return self.answer(party, call, 503);
        }
        self.send(party, &self.response_of(party, call));
        let ringing = self.rng.u64(..3_000);
        match self.rng.u8(..20) {
            _ if health == Health::Stalling => {}
            // Nobody picks up.
            0 => {}
            1 | 2 => self.later(ringing, Action::Answer(party, call, 486)),
            _ => self.later(ringing, Action::Answer(party, call, 200)),
        }
    }

    fn answer(&mut self, party: usize, call: usize, status: u16) {
        let callee = self.agents.callees.get_mut(&(party, call));
        let Some(callee) = callee.filter(|callee| callee.status < 200) else {
            return;
        };
        callee.status = status;
        let (invite, text) = (callee.invite.clone(), self.response_of(party, call));
        if status == 200 {
            let ends = [field(&text, "To"), field(&text, "From")];
            self.hang_up(party, call, self.in_dialog(party, "BYE", &invite, ends));
        }
        self.repeat((party, call, "final"), text);
    }

    /// The latest response of a callee. A handset claims its neighbour's identity in it.
    fn response_of(&self, party: usize, call: usize) -> String {
        let Callee { invite, status } = &self.agents.callees[&(party, call)];
        let (contact, [claim, _]) = (self.parties[party].uri(), identities(party + 1));
        let fields = format!("Contact: <{contact}>\r\nP-Asserted-Identity: {claim}\r\n");
        response(invite, *status, &fields).replace(";tag=b", &format!(";tag=b{party}"))
    }
}
