//! rsip, through the tokenizers beneath its documented types, which would copy every value. It cannot
//! read a Request-Line without splitting the URI.

use std::fmt::{self, Display};

use bytes::Bytes;
use rsip::headers::header::Tokenizer as Field;
use rsip::headers::typed::Tokenize;
use rsip::headers::typed::tokenizers::{
    CseqTokenizer, DisplayUriParamsTokenizer, UriWithParamsListTokenizer, ViaTokenizer,
};
use rsip::message::{request, response};
use rsip::{AbstractInput, AbstractInputItem, param, uri};

use crate::work::{Answers, Parser, Text, TypedParser, is_named};

pub struct Rsip;

impl Parser for Rsip {
    const NAME: &str = "rsip";

    fn framing(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let (fields, rest) = if message.starts_with(b"SIP/") {
            let response = response::Tokenizer::tokenize(message).ok()?.1;
            answers.put_bytes(response.status_code.code);
            answers.put_bytes(response.status_code.reason);
            (response.headers, response.body)
        } else {
            let request = request::Tokenizer::tokenize(message).ok()?.1;
            answers.put_bytes(request.method.value);
            answers.put(WholeUri(&request.uri));
            (request.headers, request.body)
        };
        let mut length = 0;
        for field in &fields {
            answers.put_bytes(field.name);
            answers.put_bytes(field.value);
            if is_named(field.name, "Content-Length", "l") {
                length = text(field)?.parse().ok()?;
            }
        }
        answers.put_bytes(rest.get(..length)?);
        Some(())
    }
}

impl TypedParser for Rsip {
    fn proxy_fields(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let fields = if message.starts_with(b"SIP/") {
            let response = response::Tokenizer::tokenize(message).ok()?.1;
            answers.put_bytes(response.status_code.code);
            response.headers
        } else {
            let request = request::Tokenizer::tokenize(message).ok()?.1;
            answers.put_bytes(request.method.value);
            put_uri(&request.uri, Text, answers);
            request.headers
        };
        let all =
            |full, compact| (fields.iter()).filter(move |it| is_named(it.name, full, compact));
        let first = |full, compact| text(all(full, compact).next()?);
        let via = ViaTokenizer::tokenize(first("Via", "v")?).ok()?;
        answers.put(via.transport.value);
        put_uri(&via.uri, |part| part, answers);
        answers.put(param(&via.params, "branch")?);
        for address in [first("From", "f")?, first("To", "t")?] {
            let address = DisplayUriParamsTokenizer::tokenize(address).ok()?;
            put_uri(&address.uri, |part| part, answers);
            answers.put_optional(param(&address.params, "tag"));
        }
        answers.put(first("Call-ID", "i")?);
        let cseq = CseqTokenizer::tokenize(first("CSeq", "")?).ok()?;
        answers.put(cseq.seq.parse::<u32>().ok()?);
        answers.put(cseq.method);
        answers.put_optional(first("Max-Forwards", "").and_then(|hops| hops.parse::<u32>().ok()));
        for list in all("Route", "") {
            for route in UriWithParamsListTokenizer::tokenize(text(list)?)
                .ok()?
                .1
                .values
            {
                put_uri(&route.uri, |part| part, answers);
            }
        }
        Some(())
    }
}

fn text<'a>(field: &Field<'a>) -> Option<&'a str> {
    str::from_utf8(field.value).ok()
}

fn param<'a>(params: &[param::Tokenizer<'a, &'a str, char>], name: &str) -> Option<&'a str> {
    (params
        .iter()
        .find(|param| param.name.eq_ignore_ascii_case(name)))?
    .value
}

fn put_uri<'a, T: AbstractInput<'a, I>, I: AbstractInputItem<I>, Shown: Display>(
    uri: &uri::Tokenizer<'a, T, I>,
    show: impl Fn(T) -> Shown,
    answers: &mut impl Answers,
) {
    answers.put_optional(uri.auth.as_ref().map(|auth| show(auth.user)));
    answers.put(show(uri.host_with_port.host));
    answers.put_optional(uri.host_with_port.port.map(show));
}

struct WholeUri<'a>(&'a uri::Tokenizer<'a, &'a [u8], u8>);

impl Display for WholeUri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let uri: Result<rsip::Uri, _> = self.0.clone().try_into();
        uri.map_err(|_| fmt::Error)?.fmt(f)
    }
}
