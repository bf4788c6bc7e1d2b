//! Makes a sound message of a faulty one, for the sake of an emergency call.
//!
//! It reads the raw bytes, since the parser may have given up on them. The copy is parsed and
//! policed like any other message, so nothing found here is trusted.

use mayday_sip::{
    CSeq, HeaderName, HeaderSet, List, MediaType, Message, Method, NameAddr, Params, Via,
    parse_decimal, sdp_lines,
};
use memchr::{memchr, memchr2};

use super::relay::has_second_via;
use super::request::Source;
use super::text::{Base32, put};
use super::via::is_ambiguous;
use crate::flow::Side;
use crate::security::Keys;

/// After so many fields only the first of each known name is kept, which stays within the limit.
const MANY_FIELDS: usize = 160;

/// These tie a message to its transaction and dialog, and stand once in it.
const IDENTIFYING: HeaderSet = HeaderSet::of(&[
    HeaderName::CallId,
    HeaderName::CSeq,
    HeaderName::From,
    HeaderName::To,
]);

/// TS 23.003 13.6.
const ANONYMOUS: &[u8] = b"sip:anonymous@anonymous.invalid";

/// What can be made out of a faulty message.
pub(crate) struct Remains<'a> {
    start: Start<'a>,
    fields: Fields<'a>,
    /// All that follows the header fields.
    rest: &'a [u8],
}

#[derive(Clone, Copy)]
enum Start<'a> {
    Request { method: &'a [u8], uri: &'a [u8] },
    Response { status: u32, reason: &'a [u8] },
}

#[derive(Clone, Copy)]
struct Field<'a> {
    name: HeaderName,
    token: &'a [u8],
    value: &'a [u8],
}

/// Passes over lines that are no header fields, and stops at the body.
#[derive(Clone)]
struct Fields<'a> {
    rest: &'a [u8],
    has_length: bool,
}

impl<'a> Remains<'a> {
    /// `None` unless a start line can be made out.
    pub(crate) fn of(mut bytes: &'a [u8], source: Source) -> Option<Self> {
        let start = loop {
            // White space, a NUL or a byte order mark.
            bytes = &bytes[bytes.iter().position(u8::is_ascii_alphabetic)?..];
            let line;
            (line, bytes) = bytes.split_at(memchr2(b'\r', b'\n', bytes)?);
            match Start::of(line) {
                Some(start) => break start,
                // The end of an earlier body whose Content-Length was too small.
                None if source.side == Side::Access && source.flow.is_reliable() => {}
                None => return None,
            }
        };
        let fields = Fields {
            rest: bytes.strip_prefix(b"\r\n").unwrap_or(&bytes[1..]),
            has_length: false,
        };
        let mut end = fields.clone();
        end.by_ref().for_each(drop);
        let rest = after_empty_line(end.rest).unwrap_or(end.rest);
        Some(Self {
            start,
            fields,
            rest,
        })
    }

    /// Writes the sound copy. What a response lacks is taken from its `request`, and what a request
    /// lacks is made up, in the same way for every copy of it.
    pub(crate) fn write(
        &self,
        out: &mut Vec<u8>,
        keys: &Keys,
        source: Source,
        request: Option<&Message>,
    ) {
        match self.start {
            Start::Request { method, uri } => {
                out.extend(method.iter().map(u8::to_ascii_uppercase));
                out.push(b' ');
                out.extend(uri.iter().filter(|&&byte| byte > b' '));
                put!(out, " SIP/2.0\r\n");
                self.put_vias(out, Some(source));
                self.put_request_ids(out, keys, source, method, uri);
            }
            Start::Response { status, reason } => {
                put!(out, "SIP/2.0 ", status, " ");
                put_line(out, reason);
                match request {
                    Some(request) => (request.headers_named(HeaderName::Via))
                        .for_each(|header| put!(out, header.line)),
                    None => self.put_vias(out, None),
                }
                self.put_response_ids(out, request);
            }
        }
        let mut seen = HeaderSet::of(&[HeaderName::Other]);
        for (index, field) in self.fields.clone().enumerate() {
            match field.name {
                HeaderName::ContentLength | HeaderName::Via => {}
                name if IDENTIFYING.contains(name) => {}
                name if index >= MANY_FIELDS && seen.contains(name) => {}
                HeaderName::Contact => put_contact(out, field.value),
                _ => {
                    put!(out, field.token, ": ");
                    put_line(out, field.value);
                }
            }
            seen = seen.with(field.name);
        }
        let body = self.body();
        put!(out, "Content-Length: ", body.len() as u32, "\r\n\r\n", body);
    }

    pub(crate) fn uri(&self) -> Option<&'a [u8]> {
        match self.start {
            Start::Request { uri, .. } => Some(uri),
            Start::Response { .. } => None,
        }
    }

    pub(crate) fn may_answer_cancel(&self) -> bool {
        let mut cseq = self.values(HeaderName::CSeq);
        matches!(self.start, Start::Response { status, .. } if status != 487)
            && !cseq.any(|cseq| find_caseless(cseq, b"INVITE").is_some())
    }

    /// Whether the body has visibly come to its end, whatever Content-Length says.
    pub(crate) fn is_finished(&self) -> bool {
        let Some(media_type) = self.values(HeaderName::ContentType).next() else {
            return self.rest.is_empty();
        };
        if !MediaType::new(media_type).is("application/sdp") {
            return self.rest.trim_ascii_end().ends_with(b"--");
        }
        let mut lines = self.rest.trim_ascii_end().split(|&byte| byte == b'\n');
        self.rest.ends_with(b"\n")
            && lines.all(|line| line.get(1) == Some(&b'='))
            && sdp_lines(self.rest).any(|(kind, _)| kind == b'm')
    }

    /// Content-Length counts, unless it would cut a body short.
    fn body(&self) -> &'a [u8] {
        let length = self.values(HeaderName::ContentLength).next();
        let declared = length.and_then(|length| self.rest.get(..parse_decimal(length)? as usize));
        let is_cut = |body: &[u8]| body.len() < self.rest.trim_ascii_end().len();
        declared
            .filter(|body| !(is_cut(body) && self.is_finished()))
            .unwrap_or(self.rest)
    }

    /// Those that are not empty.
    fn values(&self, name: HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let fields = self.fields.clone();
        fields
            .filter(move |field| field.name == name && !field.value.is_empty())
            .map(|field| field.value)
    }

    /// A request's faulty top Via keeps its branch, and its sent-by or else gets that of `source`.
    fn put_vias(&self, out: &mut Vec<u8>, mut source: Option<Source>) {
        for value in self.values(HeaderName::Via).take(MANY_FIELDS) {
            let is_from_handset = source.is_some_and(|source| source.side == Side::Access);
            let is_via = |value: &[u8]| {
                let first = List::new(value)
                    .next()
                    .and_then(|first| Via::parse(first).ok());
                first.is_some_and(|via| !is_from_handset || !is_ambiguous(&via))
            };
            let sender = source.take();
            if !put_if(out, "Via", value, is_via)
                && let Some(Source { flow, .. }) = sender
            {
                let (sent_by, _) = Params::split(value);
                if put_if(out, "Via", sent_by, |sent_by| Via::parse(sent_by).is_ok()) {
                    out.truncate(out.len() - "\r\n".len());
                } else {
                    put!(out, "Via: SIP/2.0/");
                    let transport = flow.remote.transport.name().bytes();
                    out.extend(transport.map(|byte| byte.to_ascii_uppercase()));
                    put!(out, " ", flow.remote.address());
                }
                if let Some(branch) = token_after(value, b"branch") {
                    put!(out, ";branch=", branch);
                }
                put!(out, ";rport\r\n");
            }
        }
    }

    fn put_request_ids(
        &self,
        out: &mut Vec<u8>,
        keys: &Keys,
        source: Source,
        method: &[u8],
        uri: &[u8],
    ) {
        let first = |name| self.values(name).next();
        let (from, to) = (first(HeaderName::From), first(HeaderName::To));
        let call_id = first(HeaderName::CallId);
        let call = call_id
            .or_else(|| token_after(from?, b"tag"))
            .or_else(|| token_after(first(HeaderName::Via)?, b"branch"));
        let made_up = Base32::<13>(keys.key((source.flow.remote.ip, call)).0);
        // A handset registers itself, so each of the two can stand for the other.
        let (caller, callee) = match method.eq_ignore_ascii_case(b"REGISTER") {
            true => (to.and_then(uri_in), from.and_then(uri_in)),
            false => (None, uri_in(uri)),
        };
        if !self.put_address(out, HeaderName::From, caller) {
            put!(out, "From: <", caller.unwrap_or(ANONYMOUS));
            put!(out, ">;tag=", made_up, "\r\n");
        }
        if !self.put_address(out, HeaderName::To, callee) {
            put!(out, "To: <", callee.unwrap_or(ANONYMOUS), ">\r\n");
        }
        if !call_id.is_some_and(|id| put_if(out, "Call-ID", id, |id| !id.is_empty())) {
            put!(out, "Call-ID: ", made_up, "\r\n");
        }
        let number = first(HeaderName::CSeq).and_then(sequence_number);
        put!(out, "CSeq: ", number.unwrap_or(1), " ");
        out.extend(method.iter().map(u8::to_ascii_uppercase));
        put!(out, "\r\n");
    }

    fn put_response_ids(&self, out: &mut Vec<u8>, request: Option<&Message>) {
        let put_asked = |out: &mut Vec<u8>, name| {
            let header = request.and_then(|request| request.header(name));
            header.inspect(|header| put!(out, header.line)).is_some()
        };
        let callee = request.and_then(|request| uri_in(request.value(HeaderName::To)?));
        if !put_asked(out, HeaderName::From) {
            self.put_address(out, HeaderName::From, None);
        }
        if !self.put_address(out, HeaderName::To, callee) {
            put_asked(out, HeaderName::To);
        }
        for name in [HeaderName::CallId, HeaderName::CSeq] {
            if !put_asked(out, name)
                && let Some(value) = self.values(name).next()
            {
                put_if(out, name.as_str(), value, |_| true);
            }
        }
    }

    /// Writes From or To, if there is one: the first that is sound, or the URI and tag of the first.
    fn put_address(&self, out: &mut Vec<u8>, name: HeaderName, otherwise: Option<&[u8]>) -> bool {
        let is_address = |value: &[u8]| NameAddr::parse(value).is_ok();
        if (self.values(name)).any(|value| put_if(out, name.as_str(), value, is_address)) {
            return true;
        }
        let Some(value) = self.values(name).next() else {
            return false;
        };
        let uri = uri_in(value).or(otherwise).unwrap_or(ANONYMOUS);
        put!(out, name.as_str(), ": <", uri, ">");
        if let Some(tag) = token_after(value, b"tag") {
            put!(out, ";tag=", tag);
        }
        put!(out, "\r\n");
        true
    }
}

/// Whether a response has all that its receiver needs to match it.
pub(crate) fn is_whole_response(response: &Message, from: Side) -> bool {
    let value = |name| response.value(name).unwrap_or_default();
    let has_way_back = |cseq: CSeq| {
        from == Side::Access || cseq.method == Method::Cancel || has_second_via(response)
    };
    let is_known = |cseq: CSeq| cseq.method != Method::Extension;
    CSeq::parse(value(HeaderName::CSeq)).is_ok_and(|cseq| is_known(cseq) && has_way_back(cseq))
        && !response.repeated().intersects(IDENTIFYING)
        && !value(HeaderName::CallId).is_empty()
        && NameAddr::parse(value(HeaderName::From)).is_ok()
        && NameAddr::parse(value(HeaderName::To)).is_ok()
}

impl<'a> Start<'a> {
    /// A status, or a known method in any case and something after it. The version does not count.
    fn of(line: &'a [u8]) -> Option<Self> {
        let (word, rest) = line.split_at(line.iter().position(u8::is_ascii_whitespace)?);
        if find_caseless(word, b"SIP/") == Some(0) {
            let (code, reason) = rest.trim_ascii_start().split_at_checked(3)?;
            let status = parse_decimal(code).filter(|status| (100..700).contains(status))?;
            let is_longer = reason.first().is_some_and(u8::is_ascii_digit);
            return (!is_longer).then_some(Self::Response { status, reason });
        }
        let mut upper = [0; "SUBSCRIBE".len()];
        let upper = upper.get_mut(..word.len())?;
        upper.copy_from_slice(word);
        upper.make_ascii_uppercase();
        let version = find_caseless(rest, b"SIP/").unwrap_or(rest.len());
        let (method, uri) = (word, trim(&rest[..version]));
        (Method::from_token(upper) != Method::Extension && !uri.is_empty())
            .then_some(Self::Request { method, uri })
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    fn next(&mut self) -> Option<Field<'a>> {
        loop {
            if let Some(after) = after_empty_line(self.rest) {
                // An empty line among the fields, which a value with a line end of its own leaves.
                let is_field = field_in(after).is_some_and(|next| next.name != HeaderName::Other);
                if self.has_length || !is_field {
                    return None;
                }
                self.rest = after;
            }
            // The empty line before the SDP may be missing.
            if self.rest.is_empty() || self.rest.starts_with(b"v=0") {
                return None;
            }
            let line;
            (line, self.rest) = self.rest.split_at(field_length(self.rest));
            if let Some(field) = field_in(line) {
                self.has_length |= field.name == HeaderName::ContentLength;
                return Some(field);
            }
        }
    }
}

fn after_empty_line(text: &[u8]) -> Option<&[u8]> {
    text.strip_prefix(b"\r").unwrap_or(text).strip_prefix(b"\n")
}

/// With its continuation lines. A bare CR ends a field only if another one follows it.
fn field_length(text: &[u8]) -> usize {
    let mut at = 0;
    while let Some(found) = memchr2(b'\r', b'\n', &text[at..]) {
        at += found + 1;
        match (text[at - 1], &text[at..]) {
            (_, [b' ' | b'\t', ..]) => {}
            (b'\n', _) => return at,
            (_, [first, ..]) if is_token(*first) && field_in(&text[at..]).is_some() => return at,
            _ => {}
        }
    }
    text.len()
}

fn field_in(line: &[u8]) -> Option<Field<'_>> {
    let line = line.trim_ascii_start();
    let (token, rest) = line.split_at(line.iter().position(|&byte| !is_token(byte))?);
    let value = rest.trim_ascii_start().strip_prefix(b":")?;
    (!token.is_empty()).then(|| Field {
        name: HeaderName::from_token(token),
        token,
        value: trim(value),
    })
}

/// Writes `value` on one line and without control characters.
fn put_line(out: &mut Vec<u8>, value: &[u8]) {
    let kept = |byte: &&u8| !byte.is_ascii_control() || **byte == b'\t';
    out.extend(trim(value).iter().filter(kept));
    put!(out, "\r\n");
}

/// Writes a field if its value, as it would be sent, passes the test.
fn put_if(out: &mut Vec<u8>, name: &str, value: &[u8], test: impl Fn(&[u8]) -> bool) -> bool {
    let start = out.len();
    put!(out, name, ": ");
    put_line(out, value);
    let passes = test(&out[start + name.len() + 2..out.len() - 2]);
    if !passes {
        out.truncate(start);
    }
    passes
}

fn put_contact(out: &mut Vec<u8>, value: &[u8]) {
    let is_sound = |value: &[u8]| {
        value == b"*" || List::new(value).all(|contact| NameAddr::parse(contact).is_ok())
    };
    if !value.is_empty()
        && !put_if(out, "Contact", value, is_sound)
        && let Some(uri) = uri_in(value)
    {
        // Some handsets put it outside the URI.
        let has_sos = |text| find_caseless(text, b";sos").is_some();
        let sos = has_sos(value) && !has_sos(uri);
        put!(out, "Contact: <", uri, if sos { ";sos>" } else { ">" });
        put!(out, "\r\n");
    }
}

/// The first URI in an ill-formed address, without the parameters that are plainly the field's.
fn uri_in(text: &[u8]) -> Option<&[u8]> {
    let first = |text, marks: &[&str]| {
        let found = marks
            .iter()
            .map(|mark| find_caseless(text, mark.as_bytes()));
        found.flatten().min()
    };
    let text = &text[first(text, &["sip:", "sips:", "tel:", "urn:"])?..];
    let is_end = |&byte: &u8| !byte.is_ascii_graphic() || b"<>\",".contains(&byte);
    let text = &text[..text.iter().position(is_end).unwrap_or(text.len())];
    let uri = &text[..first(text, &[";tag=", ";expires=", ";+"]).unwrap_or(text.len())];
    (memchr(b':', uri)? + 1 < uri.len()).then_some(uri)
}

/// The value of the last parameter called `name`, however ill-formed the rest is.
fn token_after<'a>(text: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    text.rsplit(|&byte| byte == b';').find_map(|param| {
        let (head, rest) = param.trim_ascii_start().split_at_checked(name.len())?;
        let value = rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii();
        let length = value.iter().take_while(|&&byte| is_token(byte)).count();
        (head.eq_ignore_ascii_case(name) && length > 0).then(|| &value[..length])
    })
}

/// One that is too large keeps its last digits, and so its order within a call.
fn sequence_number(cseq: &[u8]) -> Option<u32> {
    let mut numbers = cseq.split(|byte| !byte.is_ascii_digit());
    let digits = numbers.find(|digits| !digits.is_empty())?;
    parse_decimal(digits).or_else(|| parse_decimal(&digits[digits.len() - 9..]))
}

fn find_caseless(text: &[u8], wanted: &[u8]) -> Option<usize> {
    (text.windows(wanted.len())).position(|window| window.eq_ignore_ascii_case(wanted))
}

/// Without white space and control characters at either end.
fn trim(mut text: &[u8]) -> &[u8] {
    while let [..=b' ', rest @ ..] | [rest @ .., ..=b' '] = text {
        text = rest;
    }
    text
}

/// RFC 3261 25.1.
fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte)
}
