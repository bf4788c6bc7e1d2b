//! The protocol core of two workers, driven by a script of messages and time steps.
//!
//! A step starts with `~`, an action, a party (an index into [`PARTIES`]) and a digit N.
//!
//! | Action | Does |
//! |---|---|
//! | `m` | The party sends the lines that follow |
//! | `f` | The same, as bytes at which its stream could not be framed |
//! | `u` | A message to the party, N before the last, could not be sent |
//! | `x` | The party's connection closes |
//! | `w` | The Nth of [`WAITS_MS`] passes |
//!
//! A fuzzer cannot guess branches and tokens, so a message may quote the one that its sender got
//! N before the last: `$e` is the fields that a response echoes, and [`QUOTED`] has the others.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use mayday::Config;
use mayday::internals::{Engine, Flow, ListenerId, Outbox, Shared, TableSizes, Time, WorkerId};
use mayday_sip::{HeaderName, HeaderSet, Message, StartLine};

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| Config::parse(include_str!("engine.toml"), "engine.toml").unwrap());

/// Each with its listener: handsets, then the S-CSCF and the E-CSCFs.
const PARTIES: [(&str, u8); 8] = [
    ("127.0.1.1:5060", 0),
    ("127.0.1.1:40000", 1),
    ("127.0.1.2:5060", 0),
    ("[::1]:5070", 2),
    ("127.0.0.20:5080", 3),
    ("127.0.0.20:5080", 4),
    ("127.0.0.31:5080", 3),
    ("127.0.0.32:5080", 4),
];
const FIRST_CORE_LISTENER: u8 = 3;

const STUN_SUCCESS: &[u8] = &[1, 1];

const WAITS_MS: [u64; 8] = [1, 200, 600, 1_100, 5_000, 33_000, 200_000, 4_000_000];

const QUOTED: [(u8, HeaderName); 7] = [
    (b'f', HeaderName::From),
    (b't', HeaderName::To),
    (b'i', HeaderName::CallId),
    (b'r', HeaderName::RecordRoute),
    (b'p', HeaderName::Path),
    (b'c', HeaderName::Contact),
    (b'v', HeaderName::Via),
];

const ECHOED: HeaderSet = HeaderSet::of(&[
    HeaderName::Via,
    HeaderName::From,
    HeaderName::CallId,
    HeaderName::CSeq,
    HeaderName::RecordRoute,
]);

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let mut node = Node::new();
    for step in script.split(|&byte| byte == b'~') {
        if let [action, party, n, text @ ..] = step {
            node.step(*action, usize::from(party % 8), usize::from(n % 8), text);
        }
    }
    node.run_until(node.now + Duration::from_secs(2 * u64::from(u32::MAX)));
    assert_eq!(node.shared.table_sizes(), TableSizes::default());
});

struct Node {
    shared: Arc<Shared>,
    engines: [Engine; 2],
    now: Time,
    sent: Vec<(Flow, Vec<u8>)>,
    /// Whether the core has sent anything that could register a handset.
    core_has_spoken: bool,
}

impl Node {
    fn new() -> Self {
        let (shared, now) = (Shared::new(CONFIG.clone(), [1; 32]), Time::default());
        Self {
            engines: [0, 1].map(|worker| Engine::new(shared.clone(), WorkerId(worker), now)),
            shared,
            now,
            sent: Vec::new(),
            core_has_spoken: false,
        }
    }

    fn step(&mut self, action: u8, party: usize, n: usize, text: &[u8]) {
        let ((remote, listener), worker) = (PARTIES[party], party % 2);
        let flow = Flow::new(
            ListenerId(listener),
            remote.parse().unwrap(),
            WorkerId(worker as u8),
        );
        let received = (self.sent.iter().rev()).filter(|(to, _)| to.remote == flow.remote);
        let quoted = received.map(|(_, bytes)| &bytes[..]).nth(n);
        let (engine, now, mut out) = (&mut self.engines[worker], self.now, Outbox::default());
        match (action, quoted) {
            (b'm', _) => engine.handle_message(now, flow, &expand(text, quoted), &mut out),
            (b'f', _) => engine.handle_unframed(now, flow, &expand(text, quoted), &mut out),
            (b'u', Some(bytes)) => engine.handle_undelivered(now, flow, bytes, &mut out),
            (b'x', _) => engine.handle_closed(now, flow, &mut out),
            (b'w', _) => self.run_until(now + Duration::from_millis(WAITS_MS[n])),
            _ => {}
        }
        self.core_has_spoken |= action == b'm' && listener >= FIRST_CORE_LISTENER;
        self.flush(out);
    }

    fn run_until(&mut self, end: Time) {
        while let Some(due) = (self.engines.iter().filter_map(Engine::poll_timeout))
            .min()
            .filter(|&due| due <= end)
        {
            self.now = self.now.max(due);
            let mut out = Outbox::default();
            for engine in &mut self.engines {
                engine.handle_timeout(self.now, &mut out);
            }
            self.flush(out);
        }
        self.now = end;
    }

    fn flush(&mut self, mut out: Outbox) {
        while let Some(handover) = out.handovers.pop() {
            self.engines[usize::from(handover.to.0)].handle_handover(self.now, &handover, &mut out);
        }
        for transmit in &out.transmits {
            let bytes = &out.bytes[transmit.range.clone()];
            self.check(transmit.flow, bytes);
            self.sent.push((transmit.flow, bytes.to_vec()));
        }
    }

    /// Any receiver splits what we send as we do, and only the core can make an identity.
    fn check(&self, to: Flow, bytes: &[u8]) {
        if bytes.starts_with(STUN_SUCCESS) {
            return;
        }
        let shown = bytes.escape_ascii();
        let message = Message::parse(bytes).unwrap_or_else(|error| panic!("{error}: {shown}"));
        assert!(message.is_canonical(), "{shown}");
        assert_eq!(message.as_bytes().len(), bytes.len(), "{shown}");
        if to.listener.0 >= FIRST_CORE_LISTENER
            && matches!(message.start_line(), StartLine::Request { .. })
        {
            let asserts = message.header(HeaderName::PAssertedIdentity).is_some();
            assert!(self.core_has_spoken || !asserts, "{shown}");
        }
    }
}

/// Fills in the quotations, and ends each line with CRLF. Byte 1 stands for a bare LF.
fn expand(mut text: &[u8], quoted: Option<&[u8]>) -> Vec<u8> {
    let quoted = quoted.and_then(|bytes| Message::parse(bytes).ok());
    let mut out = Vec::new();
    while let Some(&byte) = text.split_off_first() {
        match (byte, &quoted) {
            (b'\n', _) => out.extend_from_slice(b"\r\n"),
            (1, _) => out.push(b'\n'),
            (b'$', Some(quoted)) => match text.split_off_first() {
                Some(b'e') => out.extend(quoted.headers_in(ECHOED).flat_map(|field| field.line)),
                letter => {
                    let name = QUOTED.iter().find(|(known, _)| Some(known) == letter);
                    let value = name.and_then(|&(_, name)| quoted.value(name));
                    out.extend_from_slice(value.unwrap_or_default());
                }
            },
            _ => out.push(byte),
        }
    }
    out
}
