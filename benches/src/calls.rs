//! Whole calls through one engine in virtual time: INVITE, 180, 200, ACK, BYE, 200.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mayday::internals::{Engine, Flow, Outbox, Shared, Time};
use mayday_sip::{HeaderName, Message};

use crate::{ACCESS, CALL_ID, EMERGENCY, HANDSET, SCSCF, SDP, flow, invite, proxy, register};

/// The calls of one round, each from its own handset. They take each step together.
pub const IN_FLIGHT: u32 = 64;

/// The virtual time between rounds, for 10,000 calls a second.
const ROUND: Duration = Duration::from_micros(100 * IN_FLIGHT as u64);

/// A little longer than a finished transaction lingers.
const WARM_UP: Duration = Duration::from_secs(33);

const ECSCF: &str = "127.0.0.31:5080";

/// A proxy, with the handsets and the core around it.
pub struct Calls {
    shared: Arc<Shared>,
    engine: Engine,
    now: Time,
    out: Outbox,
    calls: Vec<Call>,
    /// Where the INVITEs must go.
    callee: &'static str,
    rounds: u64,
}

struct Call {
    handset: Flow,
    invite: Vec<u8>,
    call_id_at: usize,
    /// The last request that the proxy sent on, and where to.
    forwarded: (Flow, Vec<u8>),
    /// The last response that the handset got.
    answer: Vec<u8>,
    /// What the proxy gets in the coming step.
    next: Vec<u8>,
}

impl Calls {
    /// Registers the handsets that will dial `number`.
    pub fn new(number: &str) -> Self {
        let (shared, mut engine) = proxy();
        let template = String::from_utf8(invite(number)).expect("text");
        let calls = (0..IN_FLIGHT).map(|index| {
            let address = format!("127.0.101.{}:5060", 10 + index);
            register(&mut engine, &address);
            let (handset, invite) = (flow(ACCESS, &address), template.replace(HANDSET, &address));
            Call {
                handset,
                call_id_at: invite.find(CALL_ID).expect("a Call-ID"),
                invite: invite.into_bytes(),
                forwarded: (handset, Vec::new()),
                answer: Vec::new(),
                next: Vec::new(),
            }
        });
        Self {
            calls: calls.collect(),
            shared,
            engine,
            now: Time::default(),
            out: Outbox::default(),
            callee: if number == EMERGENCY { ECSCF } else { SCSCF },
            rounds: 0,
        }
    }

    /// Calls until the tables are at their full size, and lose as many entries as they gain.
    pub fn warm_up(&mut self) {
        while self.now < Time::after_origin(WARM_UP) {
            self.round();
        }
    }

    /// Makes [`IN_FLIGHT`] calls. Returns the time spent in the engine, without that of its peers.
    ///
    /// # Panics
    ///
    /// If the proxy does not send the seven messages of each call, or keeps its dialog.
    pub fn round(&mut self) -> Duration {
        self.rounds += 1;
        let round = self.rounds;
        let spent = self.step(&["INVITE ", "SIP/2.0 100"], |call| call.dial(round))
            + self.step(&["SIP/2.0 180"], |call| call.respond("180 Ringing", ""))
            + self.step(&["SIP/2.0 200"], |call| call.respond("200 OK", SDP))
            + self.step(&["ACK "], |call| call.follow_up(1, "ACK"))
            + self.step(&["BYE "], |call| call.follow_up(2, "BYE"))
            + self.step(&["SIP/2.0 200"], |call| call.respond("200 OK", ""));
        assert_eq!(self.shared.table_sizes().dialogs, 0);
        spent + self.run_timers()
    }

    /// Hands the engine what `write` makes of each call, and expects messages that start so.
    fn step(&mut self, expected: &[&str], write: impl Fn(&mut Call) -> Flow) -> Duration {
        let flows: Vec<_> = self.calls.iter_mut().map(write).collect();
        self.out.clear();
        let start = Instant::now();
        for (call, flow) in self.calls.iter().zip(flows) {
            self.engine
                .handle_message(self.now, flow, &call.next, &mut self.out);
        }
        let spent = start.elapsed();

        assert_eq!(self.out.transmits.len(), expected.len() * self.calls.len());
        let callee = flow(ACCESS, self.callee).remote;
        let sent = self.out.transmits.chunks(expected.len());
        for (call, sent) in self.calls.iter_mut().zip(sent) {
            call.next.clear();
            for (transmit, start) in sent.iter().zip(expected) {
                let bytes = &self.out.bytes[transmit.range.clone()];
                assert!(bytes.starts_with(start.as_bytes()), "no {start}");
                if start.starts_with("SIP/") {
                    assert_eq!(transmit.flow, call.handset);
                    bytes.clone_into(&mut call.answer);
                } else {
                    assert_eq!(transmit.flow.remote, callee);
                    call.forwarded.0 = transmit.flow;
                    bytes.clone_into(&mut call.forwarded.1);
                }
            }
        }
        spent
    }

    fn run_timers(&mut self) -> Duration {
        self.now = self.now + ROUND;
        self.out.clear();
        let start = Instant::now();
        while self
            .engine
            .poll_timeout()
            .is_some_and(|due| due <= self.now)
        {
            self.engine.handle_timeout(self.now, &mut self.out);
        }
        let spent = start.elapsed();
        // Unanswered, the probes would mark the E-CSCFs down.
        for probe in std::mem::take(&mut self.out.transmits) {
            let (request, mut ok) = (&self.out.bytes[probe.range], Vec::new());
            assert!(request.starts_with(b"OPTIONS "), "a retransmission");
            write_response(&mut ok, request, probe.flow, "200 OK", "");
            self.engine
                .handle_message(self.now, probe.flow, &ok, &mut self.out);
        }
        spent
    }
}

impl Call {
    /// A new Call-ID is enough to make a new transaction and dialog.
    fn dial(&mut self, round: u64) -> Flow {
        self.next.extend(&self.invite);
        write!(&mut self.next[self.call_id_at..], "{round:016}").expect("room");
        self.handset
    }

    fn respond(&mut self, status: &str, sdp: &str) -> Flow {
        let (flow, request) = &self.forwarded;
        write_response(&mut self.next, request, *flow, status, sdp);
        *flow
    }

    /// A request in the dialog that the 200 made.
    fn follow_up(&mut self, cseq: u32, method: &str) -> Flow {
        let ok = Message::parse(&self.answer).expect("a response");
        let value = |name| str::from_utf8(ok.value(name).expect("a field")).expect("text");
        write!(
            self.next,
            "{method} {} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK5f3a9c01d27be{method};rport\r\n\
             From: {}\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: {cseq} {method}\r\nMax-Forwards: 70\r\n\
             Route: {}\r\nContent-Length: 0\r\n\r\n",
            value(HeaderName::Contact).trim_matches(['<', '>']),
            self.handset.remote,
            value(HeaderName::From),
            value(HeaderName::To),
            value(HeaderName::CallId),
            value(HeaderName::RecordRoute),
        )
        .expect("room");
        self.handset
    }
}

fn write_response(out: &mut Vec<u8>, request: &[u8], from: Flow, status: &str, sdp: &str) {
    use HeaderName::{CSeq, CallId, From, RecordRoute, To, Via};

    write!(out, "SIP/2.0 {status}\r\n").expect("room");
    for header in Message::parse(request).expect("a request").headers() {
        match header.name {
            To if !request.starts_with(b"BYE ") => {
                out.extend(header.line.trim_ascii_end());
                out.extend(b";tag=314159\r\n");
            }
            Via | RecordRoute | From | To | CallId | CSeq => out.extend(header.line),
            _ => {}
        }
    }
    if !sdp.is_empty() {
        out.extend(b"Content-Type: application/sdp\r\n");
    }
    let (contact, length) = (from.remote, sdp.len());
    write!(
        out,
        "Contact: <sip:{contact}>\r\nContent-Length: {length}\r\n\r\n{sdp}"
    )
    .expect("room");
}
