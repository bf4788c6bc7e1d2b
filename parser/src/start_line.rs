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
    /// The line that `bytes` starts with, and its length with its line end. A request that can still
    /// be answered comes with its flaw.
    #[inline(always)]
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<(Self, usize, Option<ParseError>), ParseError> {
        if let Some((line, rest)) = Self::split_plain(bytes) {
            return Ok((line, bytes.len() - rest.len(), None));
        }
        let end = find(*b"\n", bytes).ok_or(ErrorKind::StartLine.at(0))?;
        let line = &bytes[..end];
        let (line, flaw) = Self::parse_unusual(line.strip_suffix(b"\r").unwrap_or(line))?;
        Ok((line, end + 1, flaw))
    }

    /// Splits off a faultless line with a known method or a status, in one pass.
    #[inline(always)]
    fn split_plain(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        if let Some(rest) = bytes.strip_prefix(b"SIP/2.0 ") {
            let [
                a @ b'1'..=b'6',
                b @ b'0'..=b'9',
                c @ b'0'..=b'9',
                b' ',
                ref rest @ ..,
            ] = *rest
            else {
                return None;
            };
            let digit = |byte: u8| u16::from(byte - b'0');
            let status = 100 * digit(a) + 10 * digit(b) + digit(c);
            let (reason, rest) = rest.split_at(find(*b"\r\n", rest)?);
            return Some((
                Self::Response { status, reason },
                rest.strip_prefix(b"\r\n")?,
            ));
        }
        let space = find(*b" ", bytes.first_chunk::<16>()?)?;
        let (token, rest) = (&bytes[..space], &bytes[space + 1..]);
        let method = Method::from_token(token);
        let (uri, rest) = rest.split_at(find_space_or([], rest)?);
        let rest = rest.strip_prefix(b" SIP/2.0\r\n")?;
        (method != Method::Extension && !uri.is_empty())
            .then_some((Self::Request { method, token, uri }, rest))
    }

    /// `line` has no line end.
    #[cold]
    fn parse_unusual(line: &'a [u8]) -> Result<(Self, Option<ParseError>), ParseError> {
        if strip_prefix_ignore_case(line, b"SIP/").is_some() {
            return Ok((Self::parse_response(line)?, None));
        }
        let (token, rest) = split_token(line);
        let method = Method::from_token(token);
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
