//! ezk-sip-types, line by line and without its map of header fields, which allocates. It cannot read
//! a Request-Line without parsing the URI.

use bytes::Bytes;
use ezk_sip_types::Name;
use ezk_sip_types::header::HeaderParse;
use ezk_sip_types::header::typed::{CSeq, FromTo, MaxForwards, Routing, Via};
use ezk_sip_types::msg::{Line, MessageLine, PullParser};
use ezk_sip_types::parse::Parse;
use ezk_sip_types::print::AppendCtx;
use ezk_sip_types::uri::{SipUri, SipUriUserPart};

use crate::work::{Answers, Parser, TypedParser};

pub struct Ezk;

impl Parser for Ezk {
    const NAME: &str = "ezk-sip-types";

    fn framing(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let mut lines = PullParser::new(message, 0);
        match start_line(message, &mut lines)? {
            MessageLine::Request(line) => {
                answers.put(&line.method);
                answers.put(line.uri.default_print_ctx());
            }
            MessageLine::Response(line) => {
                answers.put(line.code.into_u16());
                answers.put_optional(line.reason);
            }
        }
        let mut length = 0;
        for line in &mut lines {
            let line = field(message, line.ok()?)?;
            answers.put(line.name.as_print_str());
            answers.put(&line.value);
            if is(&line, &Name::CONTENT_LENGTH) {
                length = line.value.parse().ok()?;
            }
        }
        answers.put_bytes(message[lines.head_end()..].get(..length)?);
        Some(())
    }
}

impl TypedParser for Ezk {
    fn proxy_fields(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let mut lines = PullParser::new(message, 0);
        match start_line(message, &mut lines)? {
            MessageLine::Request(line) => {
                answers.put(&line.method);
                put_uri(&line.uri, answers);
            }
            MessageLine::Response(line) => answers.put(line.code.into_u16()),
        }
        let [mut via, mut from, mut to, mut call_id, mut cseq, mut hops] = [const { None }; 6];
        let mut routes = Vec::new();
        for line in lines {
            let line = field(message, line.ok()?)?;
            let first = match line {
                _ if is(&line, &Name::VIA) => &mut via,
                _ if is(&line, &Name::FROM) => &mut from,
                _ if is(&line, &Name::TO) => &mut to,
                _ if is(&line, &Name::CALL_ID) => &mut call_id,
                _ if is(&line, &Name::CSEQ) => &mut cseq,
                _ if is(&line, &Name::MAX_FORWARDS) => &mut hops,
                _ if is(&line, &Name::ROUTE) => {
                    routes.push(line.value);
                    continue;
                }
                _ => continue,
            };
            first.get_or_insert(line.value);
        }
        let via: Via = value(message, &via?)?;
        answers.put(&via.transport);
        answers.put(&via.sent_by.host);
        answers.put_optional(via.sent_by.port);
        answers.put(via.params.get_val("branch")?);
        for address in [from?, to?] {
            let address: FromTo = value(message, &address)?;
            put_uri(&address.uri.uri, answers);
            answers.put_optional(address.tag);
        }
        answers.put(call_id?);
        let cseq: CSeq = value(message, &cseq?)?;
        answers.put(cseq.cseq);
        answers.put(cseq.method);
        if let Some(hops) = hops {
            answers.put(value::<MaxForwards>(message, &hops)?.0);
        }
        for list in &routes {
            let mut rest = list.as_str();
            while !rest.is_empty() {
                let (after, route) = Routing::parse(message, rest).ok()?;
                put_uri(&route.uri.uri, answers);
                rest = after.trim_start_matches([',', ' ']);
            }
        }
        Some(())
    }
}

fn start_line(message: &Bytes, lines: &mut PullParser) -> Option<MessageLine> {
    let text = str::from_utf8(lines.next()?.ok()?).ok()?;
    Some(MessageLine::parse(message)(text).ok()?.1)
}

fn field(message: &Bytes, line: &[u8]) -> Option<Line> {
    Some(Line::parse(message, str::from_utf8(line).ok()?).ok()?.1)
}

/// `Line` has given the name its usual spelling, so this is enough, and quicker than `==` on names.
#[inline(always)]
fn is(line: &Line, name: &Name) -> bool {
    line.name.as_print_str() == name.as_print_str()
}

fn value<H: HeaderParse>(message: &Bytes, text: &str) -> Option<H> {
    Some(H::parse(message, text).ok()?.1)
}

fn put_uri(uri: &SipUri, answers: &mut impl Answers) {
    if let SipUriUserPart::User(user) = &uri.user_part {
        answers.put(user);
    }
    answers.put(&uri.host_port.host);
    answers.put_optional(uri.host_port.port);
}
