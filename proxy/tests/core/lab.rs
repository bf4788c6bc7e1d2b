//! Some workers, with a clock that jumps and a network that is a list.

use std::sync::Arc;
use std::time::Duration;

use mayday::Config;
use mayday::internals::{
    Command, Engine, Esp, Event, Flow, Inner, ListenerId, Outbox, Pressure, SessionId, Shared,
    TableSizes, Time, WorkerId,
};

pub(crate) const HANDSET: &str = "127.0.1.1:5060";
pub(crate) const SCSCF: &str = "127.0.0.20:5080";
pub(crate) const ECSCF: [&str; 2] = ["127.0.0.31:5080", "127.0.0.32:5080"];
pub(crate) const CALLEE: &str = "sip:callee@ims.example";
/// Puts a [`request`] into the dialog that a [`response`] made.
pub(crate) const ANSWERED: &str = "To: <sip:user@ims.example>;tag=b\r\n";

/// The [times](Lab::times) of what was not sent.
pub(crate) const NEVER: [u64; 0] = [];

const CONFIG: &str = r#"
    node.domain = "ims.example"
    node.workers = 2
    access.listen = ["udp:127.0.0.10:5060"]
    core.listen = ["udp:127.0.0.11:5060"]
    core.registrars = ["sip:127.0.0.20:5080"]
    emergency.probe_interval = "off"
    emergency.ecscf = ["sip:127.0.0.31:5080", { uri = "sip:127.0.0.32:5080", priority = 2 }]
"#;

/// A message that the proxy sent.
pub(crate) struct Sent {
    /// In tenths of a second since the lab was last [reset](Lab::reset).
    pub(crate) at: u64,
    pub(crate) to: String,
    pub(crate) text: String,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Lab {
    shared: Arc<Shared>,
    engines: Vec<Engine>,
    esp: Esp,
    now: Time,
    origin: Time,
    transport: &'static str,
    received: usize,
    pub(crate) sent: Vec<Sent>,
}

impl Lab {
    pub(crate) fn new() -> Self {
        Self::over("udp")
    }

    pub(crate) fn over(transport: &'static str) -> Self {
        Self::configured(transport, &[])
    }

    /// Each of `settings`, as in `limits.dialogs = 4`, replaces the lab's own value of that key.
    pub(crate) fn with(settings: &[&str]) -> Self {
        Self::configured("udp", settings)
    }

    fn configured(transport: &'static str, settings: &[&str]) -> Self {
        let mut lines: Vec<_> = CONFIG.lines().map(str::trim).collect();
        for setting in settings {
            let key = setting.split_inclusive('=').next().unwrap();
            lines.retain(|line| !line.starts_with(key));
            lines.push(setting);
        }
        let workers = lines
            .iter()
            .find_map(|line| line.strip_prefix("node.workers = "));
        let workers: u8 = workers.unwrap().parse().unwrap();
        let config = lines
            .join("\n")
            .replace("udp:", &format!("{transport}:"))
            .replace(":5080", &format!(":5080;transport={transport}"));
        let shared = Shared::new(Config::parse(&config, "test").unwrap(), [3; 32]);
        let now = Time::default();
        let engines = (0..workers).map(|worker| Engine::new(shared.clone(), WorkerId(worker), now));
        Self {
            engines: engines.collect(),
            esp: Esp::default(),
            shared,
            now,
            origin: now,
            transport,
            received: 0,
            sent: Vec::new(),
        }
    }

    /// A lab whose handset is registered, and the Path of that registration.
    pub(crate) fn registered() -> (Self, String) {
        Self::registered_over("udp")
    }

    pub(crate) fn registered_over(transport: &'static str) -> (Self, String) {
        let mut lab = Self::over(transport);
        let path = lab.register(HANDSET, "");
        lab.advance(Duration::ZERO);
        lab.receive(SCSCF, response(&lab.last(SCSCF, "SUBSCRIBE"), 489, ""));
        lab.wait(40);
        lab.reset();
        (lab, path)
    }

    /// Registers a handset, with `fields` in the 200. Returns the Path.
    pub(crate) fn register(&mut self, handset: &str, fields: &str) -> String {
        let register = request("REGISTER", "sip:ims.example", handset, "");
        self.receive(handset, self.unique(register));
        let register = self.last(SCSCF, "REGISTER");
        self.receive(SCSCF, response(&register, 200, fields));
        field(&register, "Path").into()
    }

    /// Gives a request a transaction and a call of its own.
    pub(crate) fn unique(&self, request: String) -> String {
        numbered(request, 1_000_000 + self.received)
    }

    pub(crate) fn set_pressure(&mut self, pressure: Pressure) {
        self.engines
            .iter_mut()
            .for_each(|engine| engine.set_pressure(pressure));
    }

    pub(crate) fn reset(&mut self) {
        (self.origin, self.sent) = (self.now, Vec::new());
    }

    /// Messages land on the workers in turn, so that many are handed over.
    pub(crate) fn receive(&mut self, from: &str, bytes: impl AsRef<[u8]>) {
        let (worker, bytes) = match self.transport {
            "udp" => (
                self.sent.len() % self.engines.len(),
                bytes.as_ref().to_vec(),
            ),
            // A connection stays with its worker.
            _ => (
                0,
                String::from_utf8_lossy(bytes.as_ref())
                    .replace("/UDP", "/TCP")
                    .into(),
            ),
        };
        self.received += 1;
        let mut out = Outbox::default();
        self.engines[worker].handle_message(self.now, flow(from, worker), &bytes, &mut out);
        self.flush(out);
    }

    /// Takes an ESP packet, from port 0 unless it is within UDP. Returns whether it held a message.
    pub(crate) fn receive_esp(&mut self, from: &str, packet: &[u8]) -> bool {
        let spi = mayday_esp::Header::parse(packet).map_or(0, |header| header.spi);
        let worker = (spi >> 2) as usize % self.engines.len();
        let outer = Flow::new(ListenerId(2), from.parse().unwrap(), WorkerId(worker as u8));
        self.received += 1;
        let Inner::Datagram(flow, message) = self.esp.open(&self.shared, self.now, outer, packet)
        else {
            return false;
        };
        let mut out = Outbox::default();
        if !self.engines[worker].drops_unparsed(self.now, message) {
            self.engines[worker].handle_message(self.now, flow, message, &mut out);
        }
        assert!(out.handovers.is_empty(), "the SPI names the wrong worker");
        self.flush(out);
        true
    }

    /// Tells the proxy that the last request of `method` for `to` could not be sent.
    pub(crate) fn bounce(&mut self, to: &str, method: &str) {
        let (bytes, mut out) = (self.last(to, method), Outbox::default());
        self.engines[0].handle_undelivered(self.now, flow(to, 0), bytes.as_bytes(), &mut out);
        self.flush(out);
    }

    /// What the workers have asked of the Rx client since the last look.
    pub(crate) fn rx_commands(&self) -> Vec<Command> {
        std::iter::from_fn(|| self.shared.rx.take_command()).collect()
    }

    pub(crate) fn rx_report(&mut self, session: SessionId, event: Event) {
        self.shared.rx.report(session, event);
        self.advance(Duration::ZERO);
    }

    pub(crate) fn set_pcrf_up(&self, is_up: bool) {
        self.shared.rx.set_up(is_up);
    }

    pub(crate) fn wait(&mut self, seconds: u64) {
        self.advance(Duration::from_secs(seconds));
    }

    /// Lets a timer fire that is due just now: the wheel rounds up.
    pub(crate) fn tick(&mut self) {
        self.advance(Duration::from_millis(20));
    }

    pub(crate) fn advance(&mut self, by: Duration) {
        let end = self.now + by;
        while let Some(due) = self
            .engines
            .iter()
            .filter_map(Engine::poll_timeout)
            .min()
            .filter(|&due| due <= end)
        {
            self.now = self.now.max(due);
            let mut out = Outbox::default();
            self.engines
                .iter_mut()
                .for_each(|engine| engine.handle_timeout(self.now, &mut out));
            self.flush(out);
        }
        self.now = end;
    }

    fn flush(&mut self, mut out: Outbox) {
        while let Some(handover) = out.handovers.pop() {
            self.engines[usize::from(handover.to.0)].handle_handover(self.now, &handover, &mut out);
        }
        out.transmits.retain_mut(|transmit| {
            !transmit.flow.is_protected()
                || Esp::seal_datagram(&self.shared, transmit, &mut out.bytes)
        });
        self.sent.extend(out.transmits.iter().map(|transmit| Sent {
            at: (self.now - self.origin).as_millis() as u64 / 100,
            to: transmit.flow.remote.to_string(),
            text: String::from_utf8_lossy(&out.bytes[transmit.range.clone()]).into(),
            bytes: out.bytes[transmit.range.clone()].into(),
        }));
    }

    /// What went to `to` with this method or status.
    pub(crate) fn all(&self, to: &str, kind: &str) -> impl Iterator<Item = &Sent> {
        let is_kind =
            move |sent: &&Sent| sent.text.trim_start_matches("SIP/2.0 ").starts_with(kind);
        self.sent
            .iter()
            .filter(move |sent| sent.to == to)
            .filter(is_kind)
    }

    pub(crate) fn times(&self, to: &str, kind: &str) -> Vec<u64> {
        self.all(to, kind).map(|sent| sent.at).collect()
    }

    pub(crate) fn last(&self, to: &str, kind: &str) -> String {
        self.all(to, kind)
            .last()
            .unwrap_or_else(|| panic!("no {kind} to {to}"))
            .text
            .clone()
    }

    pub(crate) fn tables(&self) -> TableSizes {
        self.shared.table_sizes()
    }

    /// Waits out every lifetime, after which nothing may be left.
    pub(crate) fn assert_drains(mut self) {
        self.wait(60 * 86_400);
        assert_eq!(self.tables(), TableSizes::default());
        assert!(
            self.engines
                .iter()
                .all(|engine| engine.poll_timeout().is_none())
        );
    }
}

/// `fields` may bring its own To. An ACK or CANCEL gets the branch of the INVITE.
pub(crate) fn request(method: &str, uri: &str, from: &str, fields: &str) -> String {
    let branch = if ["ACK", "CANCEL"].contains(&method) {
        "INVITE"
    } else {
        method
    };
    let to = if fields.starts_with("To:") {
        ""
    } else {
        "To: <sip:user@ims.example>\r\n"
    };
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{branch};rport\r\n\
         From: <sip:user@ims.example>;tag=a\r\n{to}{fields}Call-ID: {from}\r\nCSeq: 1 {method}\r\n\
         Max-Forwards: 70\r\nContact: <sip:{from}>\r\nContent-Length: 0\r\n\r\n"
    )
}

/// A request of the core in the dialog that its [`response`] to `invite` made.
pub(crate) fn request_of_callee(method: &str, from: &str, invite: &str, fields: &str) -> String {
    let (to, route) = (field(invite, "From"), field(invite, "Record-Route"));
    let fields = format!("To: {to}\r\nRoute: {route}\r\n{fields}");
    request(method, "sip:handset", from, &fields)
        .replacen(";tag=a", ";tag=b", 1)
        .replace(
            &format!("Call-ID: {from}"),
            &format!("Call-ID: {}", field(invite, "Call-ID")),
        )
}

pub(crate) fn response(request: &str, status: u16, fields: &str) -> String {
    let echoed = [
        "Via:",
        "From:",
        "Call-ID:",
        "CSeq:",
        "Record-Route:",
        "Path:",
    ];
    let lines = request
        .split_inclusive("\r\n")
        .filter(|line| echoed.iter().any(|name| line.starts_with(name)));
    let to = field(request, "To");
    let tag = if to.contains(";tag=") { "" } else { ";tag=b" };
    format!(
        "SIP/2.0 {status} X\r\n{}To: {to}{tag}\r\n{fields}Content-Length: 0\r\n\r\n",
        lines.collect::<String>()
    )
}

/// Empty if there is none.
pub(crate) fn field<'a>(message: &'a str, name: &str) -> &'a str {
    message
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
        .unwrap_or_default()
}

/// A request of its own transaction and call.
pub(crate) fn numbered(request: String, number: usize) -> String {
    request
        .replace("z9hG4bK", &format!("z9hG4bK{number}"))
        .replace("Call-ID: ", &format!("Call-ID: {number}"))
}

/// The core is in 127.0.0.0/24, and everyone else is a handset.
fn flow(remote: &str, worker: usize) -> Flow {
    Flow::new(
        ListenerId(remote.starts_with("127.0.0.").into()),
        remote.parse().unwrap(),
        WorkerId(worker as u8),
    )
}
