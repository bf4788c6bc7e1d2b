//! SIP messages as plain text.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use super::Transport;

const COMPACT_NAMES: [(&str, &str); 8] = [
    ("Call-ID", "i"),
    ("Contact", "m"),
    ("Content-Length", "l"),
    ("Content-Type", "c"),
    ("From", "f"),
    ("Supported", "k"),
    ("To", "t"),
    ("Via", "v"),
];

#[derive(Clone)]
pub(crate) struct Sip {
    start: String,
    /// Names and values as written: `name:value` restores the line.
    fields: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
    /// Set on a message that was received.
    pub(super) origin: Option<(Transport, SocketAddr)>,
}

impl Sip {
    pub(crate) fn request(method: &str, uri: &str) -> Self {
        Self::new(format!("{method} {uri} SIP/2.0"))
    }

    fn new(start: String) -> Self {
        let fields = vec![("Content-Length".into(), " 0".into())];
        Self {
            start,
            fields,
            body: Vec::new(),
            origin: None,
        }
    }

    /// The first message in `bytes` and its length, once it is whole.
    pub(super) fn parse(bytes: &[u8]) -> Option<(Self, usize)> {
        let head_length = bytes.windows(4).position(|window| window == b"\r\n\r\n")?;
        let head = str::from_utf8(&bytes[..head_length]).expect("header fields are UTF-8");
        let mut lines = head.split("\r\n");
        let start = lines.next()?.to_owned();
        let mut fields: Vec<(String, String)> = Vec::new();
        for line in lines {
            if line.starts_with([' ', '\t']) {
                fields.last_mut().expect("a field to continue").1 += &format!("\r\n{line}");
            } else {
                let (name, value) = line
                    .split_once(':')
                    .unwrap_or_else(|| panic!("bad line in\n{head}"));
                fields.push((name.into(), value.into()));
            }
        }
        let mut message = Self {
            start,
            fields,
            body: Vec::new(),
            origin: None,
        };
        let body = &bytes[head_length + 4..];
        let length = match message.has("Content-Length") {
            true => message
                .header("Content-Length")
                .parse()
                .expect("a numeric Content-Length"),
            false => body.len(),
        };
        message.body = body.get(..length)?.to_vec();
        Some((message, head_length + 4 + length))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let fields: String = self
            .fields
            .iter()
            .map(|(name, value)| format!("{name}:{value}\r\n"))
            .collect();
        [
            format!("{}\r\n{fields}\r\n", self.start).as_bytes(),
            &self.body,
        ]
        .concat()
    }

    /// `None` for a request.
    pub(crate) fn status(&self) -> Option<u16> {
        self.start.strip_prefix("SIP/2.0 ")?.get(..3)?.parse().ok()
    }

    /// Of a response too.
    pub(crate) fn method(&self) -> &str {
        self.header("CSeq")
            .split_whitespace()
            .nth(1)
            .expect("a method in CSeq")
    }

    pub(crate) fn sequence(&self) -> u32 {
        let number = self.header("CSeq").split_whitespace().next();
        number
            .and_then(|number| number.parse().ok())
            .expect("a number in CSeq")
    }

    pub(crate) fn uri(&self) -> &str {
        self.start.split(' ').nth(1).expect("a Request-URI")
    }

    /// Empty in the answer to a request that had none.
    pub(crate) fn call_id(&self) -> &str {
        self.lines("Call-ID").first().unwrap_or(&"")
    }

    pub(crate) fn branch(&self) -> &str {
        parameter(self.values("Via")[0], "branch").expect("a branch")
    }

    /// The transport and the source of a received message.
    pub(crate) fn origin(&self) -> (Transport, SocketAddr) {
        self.origin.expect("a received message")
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        !self.lines(name).is_empty()
    }

    /// Whether `text` occurs anywhere, in any letter case.
    pub(crate) fn mentions(&self, text: &str) -> bool {
        self.to_string()
            .to_lowercase()
            .contains(&text.to_lowercase())
    }

    /// The value of a field that must occur exactly once.
    #[track_caller]
    pub(crate) fn header(&self, name: &str) -> &str {
        match self.lines(name)[..] {
            [value] => value,
            _ => panic!("expected exactly one {name} in\n{self}"),
        }
    }

    pub(crate) fn lines(&self, name: &str) -> Vec<&str> {
        let named = self
            .fields
            .iter()
            .filter(|(written, _)| is_named(written, name));
        named.map(|(_, value)| value.trim()).collect()
    }

    /// The entries of a list, whether they share a line or not.
    pub(crate) fn values(&self, name: &str) -> Vec<&str> {
        self.lines(name)
            .into_iter()
            .flat_map(|line| split(line, ','))
            .collect()
    }

    pub(crate) fn uris(&self, name: &str) -> Vec<&str> {
        self.values(name).into_iter().map(uri_of).collect()
    }

    /// Adds a line.
    pub(crate) fn with(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.fields.push((name.into(), format!(" {value}")));
        self
    }

    pub(crate) fn with_all(self, name: &str, values: &[impl fmt::Display]) -> Self {
        values
            .iter()
            .fold(self, |message, value| message.with(name, value))
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        self.fields.retain(|(written, _)| !is_named(written, name));
        self
    }

    /// Replaces every line of that name.
    pub(crate) fn set(self, name: &str, value: impl fmt::Display) -> Self {
        self.without(name).with(name, value)
    }

    pub(crate) fn with_uri(mut self, uri: &str) -> Self {
        self.start = format!("{} {uri} SIP/2.0", self.method());
        self
    }

    pub(crate) fn with_body(mut self, content_type: &str, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self.set("Content-Type", content_type)
            .set("Content-Length", body.as_ref().len())
    }

    /// The same message under other header names.
    pub(crate) fn renamed(mut self, rename: impl Fn(&str) -> String) -> Self {
        for (name, _) in &mut self.fields {
            *name = rename(name);
        }
        self
    }

    pub(crate) fn compact(self) -> Self {
        self.renamed(|name| compact_name(name).unwrap_or(name).into())
    }

    /// The same message with its fields in alphabetical order, which puts Via last.
    pub(crate) fn sorted(mut self) -> Self {
        self.fields.sort_by(|a, b| a.0.cmp(&b.0));
        self
    }

    /// The bare response to this request (RFC 3261 8.2.6.2).
    pub(super) fn response(&self, status: u16, tag: &str) -> Self {
        let mut to = self.header("To").to_owned();
        if status > 100 && parameter(&to, "tag").is_none() {
            to += &format!(";tag={tag}");
        }
        let response = Self::new(format!("SIP/2.0 {status} Lab")).with("To", to);
        Self {
            origin: self.origin,
            ..response.copying(self, &["Via", "From", "Call-ID", "CSeq"])
        }
    }

    /// The CANCEL of this INVITE (RFC 3261 9.1).
    pub(crate) fn cancel(&self) -> Self {
        self.hop_by_hop("CANCEL").copying(self, &["To"])
    }

    /// The ACK of a failure response to this INVITE (RFC 3261 17.1.1.3).
    pub(crate) fn ack(&self, response: &Self) -> Self {
        self.hop_by_hop("ACK").copying(response, &["To"])
    }

    fn hop_by_hop(&self, method: &str) -> Self {
        Self::request(method, self.uri())
            .copying(self, &["Via", "Route", "From", "Call-ID", "Max-Forwards"])
            .with("CSeq", format!("{} {method}", self.sequence()))
    }

    pub(crate) fn copying(self, source: &Self, names: &[&str]) -> Self {
        names.iter().fold(self, |message, name| {
            message.with_all(name, &source.lines(name))
        })
    }
}

impl fmt::Display for Sip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.to_bytes()))
    }
}

/// The URI in a name-addr or addr-spec.
pub(crate) fn uri_of(value: &str) -> &str {
    let address = split(value, ';')[0];
    address
        .rsplit_once('<')
        .map_or(address, |(_, uri)| uri.trim_end_matches('>'))
}

/// The host and port of a SIP URI.
pub(crate) fn host_port(uri: &str) -> &str {
    let rest = uri
        .rsplit_once('@')
        .map_or(uri.trim_start_matches("sip:"), |(_, rest)| rest);
    split(rest, ';')[0]
}

/// A parameter of a header value or of a bare URI, without quotes; empty if it has no value.
pub(crate) fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    split(value, ';').into_iter().find_map(|part| {
        let (key, value) = part.split_once('=').unwrap_or((part, ""));
        key.trim()
            .eq_ignore_ascii_case(name)
            .then(|| value.trim().trim_matches('"'))
    })
}

/// A number that no earlier call has returned.
pub(crate) fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Splits outside quotes and angle brackets.
fn split(text: &str, separator: char) -> Vec<&str> {
    let (mut quoted, mut bracketed) = (false, false);
    text.split(|c| {
        match c {
            '"' => quoted = !quoted,
            '<' | '>' if !quoted => bracketed = c == '<',
            _ => {}
        }
        c == separator && !quoted && !bracketed
    })
    .map(str::trim)
    .collect()
}

fn compact_name(name: &str) -> Option<&'static str> {
    COMPACT_NAMES
        .iter()
        .find(|(long, _)| *long == name)
        .map(|(_, short)| *short)
}

fn is_named(written: &str, name: &str) -> bool {
    let written = written.trim_end();
    written.eq_ignore_ascii_case(name)
        || compact_name(name).is_some_and(|short| written.eq_ignore_ascii_case(short))
}
