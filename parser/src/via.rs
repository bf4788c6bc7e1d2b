//! One value of the Via header field (RFC 3261 20.42).

use crate::scan::{after_separator, offset_in, split_token, trim, trim_start};
use crate::uri::split_host_port;
use crate::{ErrorKind, Params, ParseError};

/// One hop of a request's path.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Via<'a> {
    /// The transport as written, such as `UDP`.
    pub transport: &'a [u8],
    /// The host of sent-by; an IPv6 address keeps its brackets.
    pub host: &'a [u8],
    /// The port of sent-by.
    pub port: Option<u16>,
    /// The parameters, which reach to the end of the value.
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    /// Parses one value. The protocol's name and version may be any tokens.
    #[inline]
    pub fn parse(value: &'a [u8]) -> Result<Self, ParseError> {
        let bad = |part: &[u8]| ErrorKind::Via.at(offset_in(value, part));
        let text = trim(value);
        let (transport, rest) = match text.strip_prefix(b"SIP/2.0/") {
            Some(rest @ [b'A'..=b'Z', b'A'..=b'Z', b'A'..=b'Z', b' ', more @ ..]) => {
                (&rest[..3], more)
            }
            _ => split_protocol(text).map_err(bad)?,
        };
        let ((host, port), rest) = split_host_port(value, trim_start(rest))?;
        let params = trim_start(rest);
        if params.first().is_some_and(|&byte| byte != b';') {
            return Err(bad(params));
        }
        Ok(Self {
            transport,
            host,
            port,
            params: Params::new(params),
        })
    }

    /// The `branch` parameter.
    #[inline]
    pub fn branch(&self) -> Option<&'a [u8]> {
        self.params.get("branch").map(|branch| branch.value)
    }
}

/// The transport and what follows it, or else the part at fault.
#[cold]
fn split_protocol(text: &[u8]) -> Result<(&[u8], &[u8]), &[u8]> {
    let rest = after_separator(split_token(text).1, b'/')
        .and_then(|version| after_separator(split_token(version).1, b'/'))
        .ok_or(text)?;
    match split_token(rest) {
        ([], rest) => Err(rest),
        split => Ok(split),
    }
}
