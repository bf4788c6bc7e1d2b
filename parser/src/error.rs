//! What went wrong, and where.

use std::fmt;

/// A fault in the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseError {
    /// The cause.
    pub kind: ErrorKind,
    /// The place, in bytes from the start of the slice that was parsed.
    pub offset: usize,
}

/// The cause of a [`ParseError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Nothing but line ends, as in a keep-alive.
    Empty,
    /// Longer than [`MAX_MESSAGE_BYTES`](crate::MAX_MESSAGE_BYTES).
    TooLong,
    /// More header fields than [`MAX_HEADERS`](crate::MAX_HEADERS).
    TooManyHeaders,
    /// Neither a Request-Line nor a Status-Line.
    StartLine,
    /// A version other than SIP/2.0.
    Version,
    /// A header line with no name and colon, or with a stray CR.
    Header,
    /// No empty line ends the header fields.
    Unterminated,
    /// Content-Length is no number, or is given twice with different values.
    ContentLength,
    /// The body is shorter than Content-Length.
    ShortBody,
    /// A URI without a scheme, or with a character that no URI may hold.
    Uri,
    /// A missing or ill-formed host.
    Host,
    /// A port that is no number up to 65535.
    Port,
    /// A quoted string or an angle bracket is left open.
    Unclosed,
    /// An ill-formed name-addr.
    Address,
    /// An ill-formed Via value.
    Via,
    /// An ill-formed CSeq value.
    CSeq,
}

impl ErrorKind {
    pub(crate) fn at(self, offset: usize) -> ParseError {
        ParseError { kind: self, offset }
    }

    /// A few words that are also fit for a Reason-Phrase.
    pub fn description(self) -> &'static str {
        match self {
            Self::Empty => "empty message",
            Self::TooLong => "message too long",
            Self::TooManyHeaders => "too many header fields",
            Self::StartLine => "bad start line",
            Self::Version => "unsupported SIP version",
            Self::Header => "bad header field",
            Self::Unterminated => "no empty line after the header fields",
            Self::ContentLength => "bad Content-Length",
            Self::ShortBody => "body shorter than Content-Length",
            Self::Uri => "bad URI",
            Self::Host => "bad host",
            Self::Port => "bad port",
            Self::Unclosed => "unclosed quote or bracket",
            Self::Address => "bad address",
            Self::Via => "bad Via",
            Self::CSeq => "bad CSeq",
        }
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at byte {}", self.kind.description(), self.offset)
    }
}

impl std::error::Error for ParseError {}
