//! The two kinds of work, and where their answers go.

use std::fmt::{self, Display};
use std::hint::black_box;

use bytes::Bytes;

/// Each kind of work starts from the bytes of one message, and gives `None` if it cannot read them.
pub trait Parser {
    const NAME: &str;

    /// Puts the method and Request-URI, or the status and reason; the name and value of each header
    /// field; and the body, as long as Content-Length says.
    fn framing(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()>;
}

/// A parser that also reads values.
pub trait TypedParser: Parser {
    /// Puts the method and Request-URI, or the status; the top Via's transport, host, port and
    /// branch; the URI and tag of From and of To; Call-ID; the number and method of CSeq;
    /// Max-Forwards; and the URI of each Route value. A URI is its user, host and port.
    fn proxy_fields(&self, message: &Bytes, answers: &mut impl Answers) -> Option<()>;
}

/// Takes each answer in the parser's own type, so that no parser pays for a conversion.
pub trait Answers {
    fn put(&mut self, answer: impl Display);

    #[inline(always)]
    fn put_bytes(&mut self, answer: &[u8]) {
        self.put(Text(answer));
    }

    #[inline(always)]
    fn put_optional(&mut self, answer: Option<impl Display>) {
        if let Some(answer) = answer {
            self.put(answer);
        }
    }
}

/// For comparing.
impl Answers for Vec<String> {
    fn put(&mut self, answer: impl Display) {
        self.push(answer.to_string());
    }
}

/// For timing: each answer must be computed, and nothing is done with it.
pub struct Discard;

impl Answers for Discard {
    #[inline(always)]
    fn put(&mut self, answer: impl Display) {
        black_box(&answer);
    }
}

pub struct Text<'a>(pub &'a [u8]);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        String::from_utf8_lossy(self.0).fmt(f)
    }
}

/// For the parsers that leave names to their caller (RFC 3261 7.3.3).
#[inline(always)]
pub fn is_named(name: &[u8], full: &str, compact: &str) -> bool {
    name.eq_ignore_ascii_case(full.as_bytes()) || name.eq_ignore_ascii_case(compact.as_bytes())
}
