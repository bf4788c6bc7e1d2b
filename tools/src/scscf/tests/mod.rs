//! The S-CSCF alone, in virtual time. The test plays the P-CSCF.

mod emergency_bindings;
mod normal_bindings;

use std::time::{Duration, Instant};

use clap::Parser;
use mayday_sip::HeaderName::{
    Authorization, Contact, Event, PAssertedIdentity, Path, Priority, Route, Supported,
    WwwAuthenticate,
};

use super::{Options, Scscf};
use crate::digest;
use crate::net::{Action, Hop};
use crate::node::{Node, Out};
use crate::sip::{Leg, Sip};
use crate::subscriber::{Secret, Source, Subscriber};

const ALICE: usize = 0;
const BOB: usize = 1;
const BARRED: usize = 2;

const NORMAL: &str = r#"<sip:192.0.2.1:5060>;+sip.instance="<urn:gsma:imei:00100100-000101-0>""#;
/// Equal to the normal one, by the rules of RFC 3261.
const SOS: &str = r#"<sip:192.0.2.1:5060;sos>;+sip.instance="<urn:gsma:imei:00100100-000101-0>""#;
const PATH: &str = "<sip:normal@127.0.0.11;lr>";
const SOS_PATH: &str = "<sip:emergency@127.0.0.12;lr>";
const NUMBER: &str = "tel:+15555550101";

struct Rig {
    scscf: Scscf,
    subscribers: Vec<Subscriber>,
    now: Instant,
}

impl Rig {
    fn new(options: &[&str]) -> Self {
        let policy = Options::parse_from([&["scscf"], options].concat()).policy;
        let subscribers = Source::default().load().unwrap();
        Self {
            scscf: Scscf::new("127.0.0.20:5080".parse().unwrap(), policy, &subscribers),
            subscribers,
            now: Instant::now(),
        }
    }

    /// What it sends meanwhile. A CANCEL stands as its bare method.
    fn during(&mut self, work: impl FnOnce(&mut Scscf, &mut Out)) -> Vec<Sip> {
        let mut out = Out::at(self.now);
        work(&mut self.scscf, &mut out);
        let sent = out.actions.into_iter().filter_map(|action| match action {
            Action::Send(message, _) | Action::Accept(message, _) => Some(message),
            Action::Cancel(invite) => {
                Some(Leg::new("", "").request("CANCEL", invite.request_uri()))
            }
            Action::Note(_) => None,
        });
        sent.collect()
    }

    fn send(&mut self, message: Sip) -> Vec<Sip> {
        let hop = Hop::parse("127.0.0.11:5060").unwrap();
        let message = match message.status() {
            None if !message.has("Via") => hop.stamp(message, hop.remote),
            _ => message,
        };
        self.during(|scscf, out| scscf.handle(message, hop, out))
    }

    fn wait(&mut self, seconds: u64) -> Vec<Sip> {
        self.now += Duration::from_secs(seconds);
        self.during(Scscf::handle_timeout)
    }

    fn command(&mut self, line: &str) -> Vec<Sip> {
        let words: Vec<_> = line.split(' ').collect();
        self.during(|scscf, out| drop(scscf.command(&words, out)))
    }

    fn leg(&self, user: usize) -> Leg {
        let identity = self.subscribers[user].temporary_identity();
        Leg::new(&format!("<{identity}>"), &identity)
    }

    fn credentials(&self, user: usize, challenge: &Sip, secret: &[u8], more: &str) -> String {
        let subscriber = &self.subscribers[user];
        let nonce = digest::parameter(challenge.get(WwwAuthenticate), "nonce").unwrap();
        let (name, realm) = (subscriber.private_identity(), &subscriber.domain);
        let start = format!(
            r#"Digest username="{name}",realm="{realm}",uri="sip:{realm}",nonce="{nonce}"{more}"#
        );
        format!(r#"{start},response="{}""#, digest::response(&start, secret))
    }

    /// Registers by digest. Gives all that follows the last REGISTER, the response first.
    fn register(&mut self, user: usize, contact: &str) -> Vec<Sip> {
        let mut leg = self.leg(user);
        let first = self.send(register(&mut leg, contact));
        let Some(Secret::Password(password)) = &self.subscribers[user].secret else {
            panic!("the subscriber has no password");
        };
        if first[0].status() != Some(401) {
            return first;
        }
        let credentials = self.credentials(user, &first[0], password.as_bytes(), "");
        self.send(register(&mut leg, contact).with(Authorization, credentials))
    }

    /// Gives the response, and any NOTIFY.
    fn subscribe(&mut self, contact: &str, asserted: &str) -> Vec<Sip> {
        let request = (self.leg(ALICE).request("SUBSCRIBE", NUMBER))
            .with(Event, "reg")
            .with("Expires", "600000")
            .with(Contact, contact)
            .with(PAssertedIdentity, asserted);
        self.send(request)
    }

    /// The INVITEs that a call from the core leads to, or else the status of its refusal.
    fn call(&mut self, target: &str, is_callback: bool) -> Result<Vec<Sip>, u16> {
        let marked = is_callback.then_some("psap-callback");
        let mut sent = self.send(invite(target).with_all(Priority, marked));
        match sent.remove(0).status() {
            Some(100) => Ok(sent),
            status => Err(status.unwrap()),
        }
    }

    /// The Request-URIs of those INVITEs.
    fn targets(&mut self, target: &str, is_callback: bool) -> Vec<String> {
        let sent = self.call(target, is_callback).unwrap_or_default();
        sent.iter().map(|it| it.request_uri().to_owned()).collect()
    }
}

fn register(leg: &mut Leg, contact: &str) -> Sip {
    let path = if contact.contains(";sos") {
        SOS_PATH
    } else {
        PATH
    };
    let request = (leg.request("REGISTER", "sip:home.invalid"))
        .with(Path, path)
        .with(Supported, "path, gruu")
        .with(Contact, contact);
    request.with_all("Expires", (contact == "*").then_some("0"))
}

fn invite(target: &str) -> Sip {
    Leg::new("<sip:caller@lab.invalid>", target).request("INVITE", target)
}

/// An INVITE along the Service-Route.
fn originating(caller: &str, target: &str) -> Sip {
    (invite(target).with(Route, "<sip:orig@127.0.0.20:5080;lr>"))
        .with(PAssertedIdentity, format!("<{caller}>"))
}

fn summaries(sent: &[Sip]) -> Vec<String> {
    sent.iter().map(Sip::summary).collect()
}

fn body(message: &Sip) -> String {
    crate::sip::text(&message.body)
}
