//! The value of From, To, Contact, Route and their like (RFC 3261 20.10).

use crate::scan::{offset_in, quoted_len, trim, trim_start};
use crate::vector::find;
use crate::{ErrorKind, Params, ParseError};

/// A name-addr or addr-spec with its header parameters.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NameAddr<'a> {
    /// The display name as written, quotes included; empty when there is none.
    pub display_name: &'a [u8],
    /// The URI, without angle brackets and not yet parsed.
    pub uri: &'a [u8],
    /// The parameters of the header field. Without angle brackets, those are all of them.
    pub params: Params<'a>,
}

impl<'a> NameAddr<'a> {
    /// Parses one value.
    #[inline]
    pub fn parse(value: &'a [u8]) -> Result<Self, ParseError> {
        let error = |kind: ErrorKind, part: &[u8]| kind.at(offset_in(value, part));
        let text = trim(value);
        let name_len = match text.first() {
            Some(b'<') => 0,
            Some(b'"') => quoted_len(text).ok_or(error(ErrorKind::Unclosed, text))?,
            _ => match find(*b"<:,\"", text) {
                Some(at) if text[at] == b'<' => at,
                Some(at) if text[at] == b':' => {
                    let (uri, params) = Params::split(text);
                    // Such a URI must stand in angle brackets.
                    if uri.iter().any(|byte| b"?,<> ".contains(byte)) {
                        return Err(error(ErrorKind::Address, uri));
                    }
                    return Ok(Self {
                        display_name: &text[..0],
                        uri,
                        params,
                    });
                }
                _ => return Err(error(ErrorKind::Address, text)),
            },
        };
        let (display_name, rest) = text.split_at(name_len);
        let rest = trim_start(rest.strip_prefix(b" ").unwrap_or(rest));
        let inner = rest
            .strip_prefix(b"<")
            .ok_or(error(ErrorKind::Address, rest))?;
        let close = find(*b">", inner).ok_or(error(ErrorKind::Unclosed, rest))?;
        let uri = trim(&inner[..close]);
        let params = trim_start(&inner[close + 1..]);
        if uri.is_empty() || params.first().is_some_and(|&byte| byte != b';') {
            return Err(error(ErrorKind::Address, params));
        }
        Ok(Self {
            display_name: display_name.trim_ascii_end(),
            uri,
            params: Params::new(params),
        })
    }

    /// The `tag` parameter, unless it is absent or empty (RFC 3261 19.3).
    #[inline]
    pub fn tag(&self) -> Option<&'a [u8]> {
        self.params
            .get("tag")
            .map(|tag| tag.value)
            .filter(|tag| !tag.is_empty())
    }
}
