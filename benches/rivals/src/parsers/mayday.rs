//! Mayday has one way to split a message, which also recognises each name and indexes the fields.

use bytes::Bytes;
use mayday_sip::{CSeq, HeaderName, List, Message, NameAddr, StartLine, Uri, Via, parse_decimal};

use crate::work::{Answers, Parser, Text, TypedParser};

pub struct Mayday;

impl Parser for Mayday {
    const NAME: &str = "Mayday";

    fn framing(&self, bytes: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let mut message = Message::default();
        (message.read(bytes) == Ok(None)).then_some(())?;
        match message.start_line() {
            StartLine::Request { token, uri, .. } => {
                answers.put_bytes(token);
                answers.put_bytes(uri);
            }
            StartLine::Response { status, reason } => {
                answers.put(status);
                answers.put_bytes(reason);
            }
        }
        for header in message.headers() {
            answers.put_bytes(header.token());
            answers.put_bytes(header.value());
        }
        answers.put_bytes(message.body());
        Some(())
    }
}

impl TypedParser for Mayday {
    fn proxy_fields(&self, bytes: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let mut message = Message::default();
        (message.read(bytes) == Ok(None)).then_some(())?;
        match message.start_line() {
            StartLine::Request { token, uri, .. } => {
                answers.put_bytes(token);
                put_uri(uri, answers)?;
            }
            StartLine::Response { status, .. } => answers.put(status),
        }
        let via = Via::parse(List::new(message.value(HeaderName::Via)?).next()?).ok()?;
        answers.put_bytes(via.transport);
        answers.put_bytes(via.host);
        answers.put_optional(via.port);
        answers.put_bytes(via.branch()?);
        for name in [HeaderName::From, HeaderName::To] {
            let address = NameAddr::parse(message.value(name)?).ok()?;
            put_uri(address.uri, answers)?;
            answers.put_optional(address.tag().map(Text));
        }
        answers.put_bytes(message.value(HeaderName::CallId)?);
        let cseq = CSeq::parse(message.value(HeaderName::CSeq)?).ok()?;
        answers.put(cseq.number);
        answers.put_bytes(cseq.token);
        answers.put_optional(
            message
                .value(HeaderName::MaxForwards)
                .and_then(parse_decimal),
        );
        for route in message.values(HeaderName::Route) {
            put_uri(NameAddr::parse(route).ok()?.uri, answers)?;
        }
        Some(())
    }
}

fn put_uri(text: &[u8], answers: &mut impl Answers) -> Option<()> {
    let uri = Uri::parse(text).ok()?.into_sip()?;
    answers.put_optional((!uri.user.is_empty()).then_some(Text(uri.user)));
    answers.put_bytes(uri.host);
    answers.put_optional(uri.port);
    Some(())
}
