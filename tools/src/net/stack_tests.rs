//! The transaction layer, in virtual time. What it sends goes to a socket of the test.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mayday::internals::Time;
use mayday_sip::HeaderName::Contact;

use super::stack::MAX_TRANSACTIONS;
use super::{Action, Hop, Stack};
use crate::sip::{Leg, Sip};
use crate::trace::Event;

struct Rig {
    stack: Stack,
    peer: Hop,
    _socket: UdpSocket,
    sent: Arc<Mutex<Vec<String>>>,
}

impl Rig {
    fn new() -> Self {
        let any: SocketAddr = "127.0.113.1:0".parse().unwrap();
        let (socket, sent) = (
            UdpSocket::bind(any).unwrap(),
            Arc::<Mutex<Vec<_>>>::default(),
        );
        let log = sent.clone();
        let trace = move |event: Event| {
            if let Event::Sent(message, _) = event {
                log.lock().unwrap().push(message.summary());
            }
        };
        Self {
            stack: Stack::bind(&[any], Arc::new(trace)).unwrap(),
            peer: Hop::parse(&socket.local_addr().unwrap().to_string()).unwrap(),
            _socket: socket,
            sent,
        }
    }

    fn request(&self, method: &str, contact: &str) -> Sip {
        let request = Leg::new("<sip:a@lab.invalid>", "sip:b@lab.invalid").request(method, "sip:b");
        (self.peer).stamp(request.with(Contact, contact), self.peer.remote)
    }

    /// What is news of `messages`, or of the timers. Sending takes the real time, so tests step
    /// beyond any time that a busy machine could have reached.
    fn at(&mut self, seconds: u64, messages: &[&Sip]) -> Vec<Sip> {
        let batch = messages.iter().map(|&it| (it.clone(), self.peer)).collect();
        let now = Time::after_origin(Duration::from_secs(seconds));
        let news = self.stack.handle(now, batch);
        news.into_iter().map(|(message, _)| message).collect()
    }

    fn sent(&self) -> Vec<String> {
        std::mem::take(&mut self.sent.lock().unwrap())
    }
}

#[test]
fn an_emergency_registration_is_served_first_and_has_room_when_others_have_none() {
    let mut rig = Rig::new();
    let mut batch: Vec<_> = (0..MAX_TRANSACTIONS)
        .map(|_| rig.request("REGISTER", "<sip:a@h>"))
        .collect();
    batch.push(rig.request("REGISTER", "<sip:a@h;sos>"));
    let news = rig.at(0, &Vec::from_iter(&batch));
    assert!(news[0].is_emergency_registration());
    assert_eq!(news.len(), MAX_TRANSACTIONS);
    assert_eq!(rig.sent(), ["503 Service Unavailable"]);

    let [normal, sos] = ["<sip:a@h>", "<sip:a@h;sos>"].map(|it| rig.request("REGISTER", it));
    let news = rig.at(0, &[&normal, &sos]);
    assert!(news.len() == 1 && news[0].is_emergency_registration());
    // Requests that were never answered do not hold their room for ever.
    rig.at(1000, &[]);
    assert_eq!(rig.at(1000, &[&normal]).len(), 1);
}

#[test]
fn a_request_is_repeated_and_then_gets_408() {
    let mut rig = Rig::new();
    let request = rig.request("OPTIONS", "<sip:a@h>");
    rig.stack.perform(Action::Send(request.clone(), rig.peer));
    assert_eq!(rig.at(31, &[]), []);
    assert_eq!(rig.sent(), ["OPTIONS", "OPTIONS"]);
    assert_eq!(rig.at(1000, &[]), [request.response(408)]);
    assert_eq!(rig.at(1000, &[&request.response(200)]), []);
}

#[test]
fn a_repeated_request_gets_the_same_answer_and_a_2xx_is_repeated_until_its_ack() {
    let mut rig = Rig::new();
    let [register, invite] = ["REGISTER", "INVITE"].map(|it| rig.request(it, "<sip:a@h>"));
    let news = rig.at(0, &[&register, &invite, &invite]);
    assert_eq!(news.len(), 2);
    rig.stack
        .perform(Action::Send(news[0].response(403), rig.peer));
    rig.stack
        .perform(Action::Accept(news[1].response(200), rig.peer));
    rig.sent();
    assert_eq!(rig.at(20, &[&register]), []);
    assert_eq!(rig.sent(), ["403 Forbidden", "200 OK"]);

    let ack = String::from_utf8(invite.to_bytes()).unwrap();
    let ack = ack
        .replace("INVITE", "ACK")
        .replace("z9hG4bK", "z9hG4bKack");
    assert_eq!(rig.at(20, &[&Sip::parse(ack.as_bytes()).unwrap()]).len(), 1);
    rig.at(30, &[]);
    assert_eq!(rig.sent(), [""; 0]);
}

#[test]
fn a_request_without_a_field_that_it_needs_gets_400() {
    let mut rig = Rig::new();
    let mut request = rig.request("INVITE", "<sip:a@h>");
    request.pop("Call-ID");
    assert_eq!(rig.at(0, &[&request]), []);
    assert_eq!(rig.sent(), ["400 Bad Request"]);
}
