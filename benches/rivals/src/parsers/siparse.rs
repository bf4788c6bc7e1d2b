//! siparse splits lines and checks their characters. It reads no value.

use std::mem::MaybeUninit;

use bytes::Bytes;
use siparse::{RequestHead, ResponseHead, Status};

use crate::work::{Answers, Parser, is_named};

pub struct Siparse;

impl Parser for Siparse {
    const NAME: &str = "siparse";

    fn framing(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()> {
        let mut room = [const { MaybeUninit::uninit() }; mayday_sip::MAX_HEADERS];
        let (headers, end) = if message.starts_with(b"SIP/") {
            let (head, end) = complete(ResponseHead::parse_uninit(message, &mut room))?;
            answers.put(head.start_line.status_code);
            answers.put(head.start_line.reason_phrase);
            (head.headers, end)
        } else {
            let (head, end) = complete(RequestHead::parse_uninit(message, &mut room))?;
            answers.put(head.start_line.method);
            answers.put(head.start_line.uri);
            (head.headers, end)
        };
        let mut length = 0;
        for header in headers {
            answers.put(header.name);
            answers.put(header.value);
            if is_named(header.name.as_bytes(), "Content-Length", "l") {
                length = header.value.parse().ok()?;
            }
        }
        answers.put_bytes(message[end..].get(..length)?);
        Some(())
    }
}

#[inline(always)]
fn complete<T>(result: Result<Status<T>, siparse::Error>) -> Option<T> {
    match result {
        Ok(Status::Complete(parsed)) => Some(parsed),
        _ => None,
    }
}
