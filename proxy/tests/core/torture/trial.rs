//! Sends each torture message as a stranger, as a registered handset and as the core.

use super::cases::{Case, Outcome};

/// The registrar, and the next hop of every handset.
pub(crate) const SCSCF: &str = "127.0.0.20:5080";

/// A message that the proxy sent, and where to.
pub(crate) type Delivery = (String, Vec<u8>);

/// A proxy on UDP that trusts 127.0.0.0/24.
pub(crate) trait Rig {
    /// Sends `bytes`, and returns all that [is of note](is_of_note) and has come since the last
    /// call. It need wait for no more than `awaited` messages.
    fn exchange(&mut self, from: &str, bytes: &[u8], awaited: usize) -> Vec<Delivery>;
}

/// Leaves out what the proxy sends of its own accord.
pub(crate) fn is_of_note(bytes: &[u8]) -> bool {
    !bytes.starts_with(b"SIP/2.0 100 Trying") && !bytes.starts_with(b"SUBSCRIBE ")
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sender {
    Stranger,
    Handset,
    Core,
}

pub(crate) fn run(rig: &mut impl Rig, cases: &[Case]) {
    for (index, case) in cases.iter().enumerate() {
        for sender in [Sender::Stranger, Sender::Handset, Sender::Core] {
            println!("{} from {sender:?}", case.name);
            let handset = format!("127.1.{index}.{}:5060", 1 + sender as u8);
            let (from, next_hop) = match sender {
                Sender::Core => (format!("127.0.0.{}:5060", 100 + index), handset.clone()),
                _ => (handset.clone(), SCSCF.into()),
            };
            let mut trial = Trial {
                rig,
                case,
                sender,
                from,
                next_hop,
                route: String::new(),
            };
            if sender != Sender::Stranger {
                trial.register(&handset);
            }
            match case.bytes.starts_with(b"SIP/") {
                true => trial.response(),
                false => trial.request(),
            }
        }
    }
}

struct Trial<'a, R> {
    rig: &'a mut R,
    case: &'a Case,
    sender: Sender,
    from: String,
    next_hop: String,
    /// The field by which the core reaches the handset.
    route: String,
}

impl<R: Rig> Trial<'_, R> {
    fn register(&mut self, handset: &str) {
        let register = request("REGISTER", handset, handset, "a", "");
        let register = self.pass(handset, register.as_bytes(), SCSCF);
        self.pass(SCSCF, ok(&register, "b").as_bytes(), handset);
        if self.sender == Sender::Core {
            self.route = fields(&register, "Path:").replace("Path:", "Route:");
        }
    }

    fn request(&mut self) {
        let (case, from, next_hop) = (self.case, self.from.clone(), self.next_hop.clone());
        let is_register = case.bytes.starts_with(b"REGISTER ");
        let outcome = match (self.sender, case.outcome) {
            // It learns nothing (TS 24.229 5.2.6.3.2A).
            (Sender::Stranger, Outcome::Forward) if !is_register => Outcome::Drop,
            // There is no registrar on the handsets' side, so nobody reads a Contact.
            (Sender::Core, outcome) if is_register => {
                self.route.clear();
                let is_routed = outcome == Outcome::Forward || case.name == "regbadct";
                if is_routed {
                    Outcome::Refuse(404)
                } else {
                    outcome
                }
            }
            (_, outcome) => outcome,
        };
        if let (Some([call_id, from_tag, to_tag]), Outcome::Forward) = (case.dialog, outcome) {
            let invite = self.open("INVITE", call_id, from_tag);
            let answer = self.pass(&next_hop, ok(&invite, to_tag).as_bytes(), &from);
            if self.sender == Sender::Core {
                self.route = fields(&answer, "Record-Route:").replace("Record-", "");
            }
        }
        let (line, rest) = case.bytes.split_at(find(&case.bytes, b"\r\n").unwrap() + 2);
        let bytes = [line, self.route.as_bytes(), rest].concat();
        match outcome {
            Outcome::Drop => self.assert_dropped(&from, &bytes),
            Outcome::Forward => assert_intact(case, &self.pass(&from, &bytes, &next_hop)),
            Outcome::Refuse(status) => {
                // The core is answered at the port in its Via (RFC 3261 18.2.2).
                let to = match (self.sender, &*case.name) {
                    (Sender::Core, "quotbal") => from.replace(":5060", ":5050"),
                    _ => from.clone(),
                };
                let answer = self.pass(&from, &bytes, &to);
                let shown = answer.escape_ascii().to_string();
                assert!(shown.starts_with(&format!("SIP/2.0 {status} ")), "{shown}");
                let lacking = fields(&case.bytes, "Proxy-Require:");
                let lacking = lacking.replace("Proxy-Require", "Unsupported");
                assert_eq!(fields(&answer, "Unsupported:"), lacking);
            }
        }
    }

    /// First as it is, which matches no transaction, and then with the Via of one.
    fn response(&mut self) {
        let (case, from, next_hop) = (self.case, self.from.clone(), self.next_hop.clone());
        self.assert_dropped(&from, &case.bytes);
        if self.sender == Sender::Stranger || case.name == "bcast" {
            return;
        }
        let cseq = fields(&case.bytes, "CSeq:");
        let request = self.open(cseq.split_whitespace().last().unwrap(), &from, "a");
        let matching = String::from_utf8_lossy(&case.bytes)
            .replace(&fields(&case.bytes, "Via:"), &fields(&request, "Via:"))
            // A 100 goes no further than one hop.
            .replace("SIP/2.0 100 ", "SIP/2.0 180 ");
        if case.outcome == Outcome::Drop {
            return self.assert_dropped(&next_hop, matching.as_bytes());
        }
        let relayed = self.pass(&next_hop, matching.as_bytes(), &from);
        let (sent, relayed) = (split(matching.as_bytes()), split(&relayed));
        assert_eq!((sent.0[0], sent.1), (relayed.0[0], relayed.1));
    }

    /// Sends a plain request of the sender, and returns the forwarded copy.
    fn open(&mut self, method: &str, call_id: &str, tag: &str) -> Vec<u8> {
        let (from, next_hop) = (self.from.clone(), self.next_hop.clone());
        let request = request(method, &from, call_id, tag, &self.route);
        self.pass(&from, request.as_bytes(), &next_hop)
    }

    /// The one message that `bytes` must cause, which must go to `to`.
    fn pass(&mut self, from: &str, bytes: &[u8], to: &str) -> Vec<u8> {
        match &self.rig.exchange(from, bytes, 1)[..] {
            [(receiver, bytes)] if receiver == to => bytes.clone(),
            other => panic!("expected one message to {to}: {}", shown(other)),
        }
    }

    fn assert_dropped(&mut self, from: &str, bytes: &[u8]) {
        let sent = self.rig.exchange(from, bytes, 0);
        assert!(sent.is_empty(), "{}", shown(&sent));
    }
}

/// Only the fields that routing changes may differ.
fn assert_intact(case: &Case, forwarded: &[u8]) {
    let shown = forwarded.escape_ascii();
    let ((sent, body), (lines, forwarded_body)) = (split(&case.bytes), split(forwarded));
    assert_eq!(sent[0], lines[0], "{shown}");
    // Its Content-Length is 0, and a second request follows.
    let body = if case.name == "dblreq" { b"" } else { body };
    assert_eq!(body, forwarded_body, "{shown}");
    let mut top_via = true;
    for line in sent {
        let name = line.split(|&byte| byte == b':').next().unwrap();
        let may_change = match name.trim_ascii().to_ascii_lowercase().as_slice() {
            b"via" | b"v" => std::mem::take(&mut top_via),
            b"max-forwards" | b"route" | b"record-route" => true,
            _ => false,
        };
        assert!(
            may_change || lines.contains(&line),
            "lost {}: {shown}",
            line.escape_ascii()
        );
    }
    let has = |text: &[u8]| find(&forwarded.to_ascii_lowercase(), text).is_some();
    assert!(has(b"\nmax-forwards") && !has(b"received=["), "{shown}");
}

/// The start line and each header field with its continuation lines; then the body.
fn split(message: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    let (head, body) =
        message.split_at(find(message, b"\r\n\r\n").map_or(message.len(), |at| at + 2));
    let (mut lines, mut start) = (Vec::new(), 0);
    for end in 1..=head.len() {
        if head[end - 1] == b'\n' && !matches!(head.get(end), Some(b' ' | b'\t')) {
            lines.push(&head[std::mem::replace(&mut start, end)..end]);
        }
    }
    (lines, body.get(2..).unwrap_or_default())
}

fn fields(message: &[u8], name: &str) -> String {
    let lines = split(message).0.into_iter();
    let named = lines.filter(|line| line.starts_with(name.as_bytes()));
    named.map(String::from_utf8_lossy).collect()
}

fn find(bytes: &[u8], text: &[u8]) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text)
}

fn shown(sent: &[Delivery]) -> String {
    let show = |(to, bytes): &Delivery| format!("\n{to} got {}", bytes.escape_ascii());
    sent.iter().map(show).collect()
}

fn request(method: &str, from: &str, call_id: &str, tag: &str, route: &str) -> String {
    let user = from.replace(':', ".");
    format!(
        "{method} sip:ims.example SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{method}\r\n{route}\
         From: <sip:{user}@ims.example>;tag={tag}\r\nTo: <sip:{user}@ims.example>\r\nCall-ID: {call_id}\r\n\
         CSeq: 1 {method}\r\nContact: <sip:{from}>\r\nContent-Length: 0\r\n\r\n"
    )
}

fn ok(request: &[u8], tag: &str) -> String {
    let echoed = [
        "Via:",
        "From:",
        "Call-ID:",
        "CSeq:",
        "Record-Route:",
        "Path:",
    ];
    let echoed = echoed.map(|name| fields(request, name)).concat();
    let to = fields(request, "To:");
    format!(
        "SIP/2.0 200 OK\r\n{echoed}{};tag={tag}\r\nContent-Length: 0\r\n\r\n",
        to.trim()
    )
}
