//! The Request-Line and the Status-Line (RFC 3261 7.1, 7.2).

use crate::scan::{offset_in, parse_decimal, split_token, strip_prefix_ignore_case};
use crate::vector::{find, find_space_or};
use crate::{ErrorKind, Method, ParseError};

const VERSION: &[u8] = b"SIP/2.0";

/// The first line of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartLine<'a> {
    /// A Request-Line.
    Request {
        /// The method.
        method: Method,
        /// The method as written.
        token: &'a [u8],
        /// The Request-URI, not yet parsed.
        uri: &'a [u8],
    },
    /// A Status-Line.
    Response {
        /// From 100 to 699.
        status: u16,
        /// The Reason-Phrase, which may be empty.
        reason: &'a [u8],
    },
}

impl<'a> StartLine<'a> {
    /// Parses `line`, which has no line end. A request that can still be answered comes with its flaw.
    #[inline]
    pub(crate) fn parse(line: &'a [u8]) -> Result<(Self, Option<ParseError>), ParseError> {
        if strip_prefix_ignore_case(line, b"SIP/").is_some() {
            return Ok((Self::parse_response(line)?, None));
        }
        let (token, rest) = split_token(line);
        let method = Method::from_token(token);
        if let Some([b' ', uri @ ..]) = rest.strip_suffix(b" SIP/2.0")
            && !token.is_empty()
            && !uri.is_empty()
            && find_space_or([], uri).is_none()
        {
            return Ok((Self::Request { method, token, uri }, None));
        }
        let bad = |part| ErrorKind::StartLine.at(offset_in(line, part));
        if token.is_empty() || !rest.first().is_some_and(u8::is_ascii_whitespace) {
            return Err(bad(rest));
        }
        let trimmed = rest.trim_ascii_end();
        let space = trimmed.iter().rposition(u8::is_ascii_whitespace);
        let (uri, version) = trimmed.split_at(space.ok_or(bad(rest))? + 1);
        let uri = uri.trim_ascii();
        // Control characters alone would leave nothing of it in the canonical form.
        if uri.iter().all(|&byte| byte <= b' ')
            || strip_prefix_ignore_case(version, b"SIP/").is_none()
        {
            return Err(bad(version));
        }
        let flaw = if !version.eq_ignore_ascii_case(VERSION) {
            Some(ErrorKind::Version.at(offset_in(line, version)))
        } else if line.len() != token.len() + uri.len() + VERSION.len() + 2
            || rest[0] != b' '
            || rest[uri.len() + 1] != b' '
            || find_space_or([], uri).is_some()
        {
            Some(bad(rest))
        } else {
            None
        };
        Ok((Self::Request { method, token, uri }, flaw))
    }

    fn parse_response(line: &'a [u8]) -> Result<Self, ParseError> {
        let rest = strip_prefix_ignore_case(line, b"SIP/2.0 ").ok_or(ErrorKind::Version.at(0))?;
        let bad = ErrorKind::StartLine.at(VERSION.len() + 1);
        let (code, reason) = match rest.split_at_checked(3).ok_or(bad)? {
            (code, [b' ', reason @ ..]) | (code, reason @ []) => (code, reason),
            _ => return Err(bad),
        };
        match parse_decimal(code) {
            Some(status @ 100..=699) if find(*b"\r", reason).is_none() => {
                let status = status as u16;
                Ok(Self::Response { status, reason })
            }
            _ => Err(bad),
        }
    }
}
