//! An E-CSCF that answers every call itself, in place of an emergency centre.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::{Duration, Instant};

use mayday_sip::HeaderName::{
    Contact, From, PAccessNetworkInfo, PAssertedIdentity, PPreferredIdentity, Priority, Route, To,
};
use mayday_sip::Method;

use crate::dialog::{self, Calls, Dialog, Presence};
use crate::net::Hop;
use crate::node::{Node, Out, Terminal, seconds};
use crate::sip::{Leg, Sip, parameter, text};
use crate::{Result, location};

/// Of callbacks that wait, and of INVITEs that are left hanging.
const MAX_WAITING: usize = 256;
/// How long a callback lasts once it is answered.
const CALLBACK_TALK: Duration = Duration::from_millis(500);

#[derive(clap::Parser)]
pub(crate) struct Options {
    /// Where to listen, on UDP and TCP
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.31:5080")]
    listen: SocketAddr,
    #[command(flatten)]
    pub(crate) policy: Policy,
    #[command(flatten)]
    terminal: Terminal,
}

#[derive(clap::Args)]
pub(crate) struct Policy {
    /// Fail: `silent` answers nothing, `trying` only 100, and a status from 300 to 699 refuses calls
    #[arg(long, value_name = "HOW")]
    fail: Option<Failure>,
    /// Call each caller back, this long after they hang up
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    call_back: Option<Duration>,
    /// The S-CSCF that takes callbacks
    #[arg(
        long,
        value_name = "[tcp:]ADDRESS:PORT",
        default_value = "127.0.0.20:5080"
    )]
    #[arg(value_parser = Hop::parse)]
    scscf: Hop,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Failure {
    Silent,
    Trying,
    Status(u16),
}

impl FromStr for Failure {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        match (text, text.parse()) {
            ("silent", _) => Ok(Self::Silent),
            ("trying", _) => Ok(Self::Trying),
            (_, Ok(status @ 300..700)) => Ok(Self::Status(status)),
            _ => Err("expected silent, trying, or a status from 300 to 699"),
        }
    }
}

pub(crate) fn run(options: Options) -> Result<()> {
    (options.terminal).serve("E-CSCF", options.listen, |address| {
        Ecscf::new(address, options.policy)
    })
}

pub(crate) struct Ecscf {
    address: SocketAddr,
    policy: Policy,
    calls: Calls<Call>,
    /// The callback number of the latest caller.
    last_caller: Option<String>,
    /// Whom to call back, and when.
    due: VecDeque<(Instant, String)>,
    /// The Call-IDs of callbacks that have no final response yet.
    calling: VecDeque<String>,
    /// INVITEs that got only 100, and may be cancelled.
    hanging: VecDeque<(Sip, Hop)>,
}

enum Call {
    Emergency { number: Option<String> },
    Callback { ends: Instant },
}

impl Ecscf {
    pub(crate) fn new(address: SocketAddr, policy: Policy) -> Self {
        Self {
            address,
            policy,
            calls: Calls::new(),
            last_caller: None,
            due: VecDeque::new(),
            calling: VecDeque::new(),
            hanging: VecDeque::new(),
        }
    }

    fn presence(&self, hop: Hop) -> Presence {
        let (address, transport) = (self.address, hop.transport.uri_parameter());
        Presence {
            address,
            contact: format!("<sip:psap@{address}{transport}>"),
            hop,
            is_bound: false,
        }
    }

    /// Takes an INVITE or MESSAGE outside a dialog.
    fn take(&mut self, request: Sip, from: Hop, out: &mut Out) {
        let number = callback_number(&request);
        show(&request, number.as_deref(), out);
        self.last_caller.clone_from(&number);
        match (self.policy.fail, request.method()) {
            (Some(Failure::Status(status)), _) => {
                out.note(format!("refused with {status}, as told"));
                out.send(request.response(status), from);
            }
            (Some(_), Method::Invite) => {
                out.send(request.response(100), from);
                remember(&mut self.hanging, (request, from));
            }
            (Some(_), _) => {}
            (None, Method::Invite) => {
                let (own, call) = (self.presence(from), Call::Emergency { number });
                self.calls.answer(&request, from, own, call, out);
            }
            (None, _) => out.send(request.response(200), from),
        }
    }

    /// RFC 7090 4.
    fn call_back(&mut self, number: &str, out: &mut Out) {
        let (hop, own) = (self.policy.scscf, self.presence(self.policy.scscf));
        let identity = format!("<sip:psap@{}>", self.address);
        let invite = (Leg::new(&identity, number).request("INVITE", number))
            .with(Route, format!("<sip:{};lr>", hop.remote))
            .with(Contact, own.contact)
            .with(PAssertedIdentity, identity)
            .with(Priority, "psap-callback")
            .with_body("application/sdp", dialog::offer(self.address.ip()));
        remember(&mut self.calling, invite.call_id().to_owned());
        out.send(hop.stamp(invite, self.address), hop);
        out.note(format!("calling back {number}"));
    }

    fn handle_answer(&mut self, response: &Sip, from: Hop, out: &mut Out) {
        let own = self.presence(from);
        if let Some(at) = self.calling.iter().position(|id| id == response.call_id()) {
            self.calling.remove(at);
            out.note(format!("the callback got {}", response.summary()));
            if response.is_success() {
                let ends = out.now + CALLBACK_TALK;
                (self.calls).insert(
                    Dialog::accepted(response, own.clone()),
                    Call::Callback { ends },
                );
            }
        }
        if response.is_success() {
            self.calls.acknowledge(response, own, out);
        }
    }
}

impl Node for Ecscf {
    fn handle(&mut self, message: Sip, from: Hop, out: &mut Out) {
        if self.policy.fail == Some(Failure::Silent) {
            return;
        }
        let cancelled = |(invite, _): &(Sip, Hop)| invite.branch() == message.branch();
        match (message.status(), message.method()) {
            (Some(200..), Method::Invite) => self.handle_answer(&message, from, out),
            (Some(_), _) => {}
            (None, Method::Invite | Method::Message) if message.tag(To).is_none() => {
                self.take(message, from, out);
            }
            (None, Method::Cancel)
                if let Some(at) = self.hanging.iter().position(cancelled)
                    && let Some((invite, caller)) = self.hanging.remove(at) =>
            {
                out.send(message.response(200), from);
                out.send(invite.response_saying(487, "Request Terminated"), caller);
            }
            (None, _) => {
                for place in location::describe(&message) {
                    out.note(format!("new location: {place}"));
                }
                if let Some(Call::Emergency { number }) = self.calls.serve(&message, from, out) {
                    out.note("the caller has hung up");
                    if let (Some(delay), Some(number)) = (self.policy.call_back, number) {
                        remember(&mut self.due, (out.now + delay, number));
                    }
                }
            }
        }
    }

    fn handle_timeout(&mut self, out: &mut Out) {
        while let Some((_, number)) = self.due.pop_front_if(|(due, _)| *due <= out.now) {
            self.call_back(&number, out);
        }
        self.calls.0.retain(|(dialog, call)| {
            let is_over = matches!(call, Call::Callback { ends } if *ends <= out.now);
            if is_over {
                dialog.clone().hang_up(out);
            }
            !is_over
        });
    }

    fn command(&mut self, words: &[&str], out: &mut Out) -> Result<()> {
        match words {
            ["fail", how] => self.policy.fail = Some(how.parse()?),
            ["answer"] => self.policy.fail = None,
            ["callback"] => {
                let number = self.last_caller.clone();
                self.call_back(&number.ok_or("there is no callback number")?, out);
            }
            ["callback", uri] => self.call_back(uri, out),
            ["hangup"] => (self.calls.0.drain(..)).for_each(|(dialog, _)| dialog.hang_up(out)),
            _ => return Err("commands: fail HOW, answer, callback [URI], hangup".into()),
        }
        Ok(())
    }
}

/// Only what the network asserts will do, and a number is best.
fn callback_number(request: &Sip) -> Option<String> {
    let asserted = request.uris(PAssertedIdentity);
    let number = asserted.iter().find(|uri| uri.starts_with("tel:"));
    number.or(asserted.first()).cloned()
}

/// What a call taker would see.
fn show(request: &Sip, number: Option<&str>, out: &mut Out) {
    let caller = request.uri(From).unwrap_or_default();
    let (method, service) = (request.summary(), request.request_uri());
    out.note(format!("{method} for {service}"));
    let facts = [
        ("from", vec![caller]),
        ("asserted", request.uris(PAssertedIdentity)),
        ("claimed", request.uris(PPreferredIdentity)),
        ("callback", vec![number.unwrap_or("none").to_owned()]),
        (
            "device",
            Vec::from_iter(parameter(request.get(Contact), "+sip.instance")),
        ),
        ("access", request.values(PAccessNetworkInfo)),
        ("location", location::describe(request)),
        ("text", Vec::from_iter(request.part("text/plain").map(text))),
    ];
    for (name, values) in facts.iter().filter(|(_, values)| !values.is_empty()) {
        out.note(format!("  {name}: {}", values.join(", ")));
    }
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == MAX_WAITING {
        list.pop_front();
    }
    list.push_back(item);
}
