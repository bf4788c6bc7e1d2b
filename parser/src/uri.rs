//! sip and sips URIs (RFC 3261 19.1), tel URIs (RFC 3966) and URNs (RFC 8141).

use std::net::{IpAddr, Ipv6Addr};

use crate::scan::{
    after_separator, offset_in, split_decimal, split_hostname, strip_prefix_ignore_case,
};
use crate::vector::{find, find_space_or};
use crate::{ErrorKind, Params, ParseError};

/// A URI. Escapes stay as written; see [`unescape`](crate::unescape).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Uri<'a> {
    /// `sip:` or `sips:`.
    Sip(SipUri<'a>),
    /// `tel:`.
    Tel(TelUri<'a>),
    /// `urn:`.
    Urn {
        /// The namespace, such as `service`.
        namespace: &'a [u8],
        /// What follows the namespace and its colon.
        name: &'a [u8],
    },
    /// Any other scheme.
    Other {
        /// The scheme, without its colon.
        scheme: &'a [u8],
    },
}

/// The parts of a sip or sips URI.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SipUri<'a> {
    /// Whether the scheme is `sips`.
    pub secure: bool,
    /// The user part without any password; empty when there is none.
    pub user: &'a [u8],
    /// The host; an IPv6 address keeps its brackets.
    pub host: &'a [u8],
    /// The port.
    pub port: Option<u16>,
    /// The URI parameters.
    pub params: Params<'a>,
    /// The headers with their `?`; empty when there are none.
    pub headers: &'a [u8],
}

/// The parts of a tel URI.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TelUri<'a> {
    /// The number, with any `+` and visual separators.
    pub number: &'a [u8],
    /// The parameters, such as `phone-context`.
    pub params: Params<'a>,
}

impl<'a> Uri<'a> {
    /// Parses a URI that stands without angle brackets.
    #[inline]
    pub fn parse(text: &'a [u8]) -> Result<Self, ParseError> {
        if let Some(at) = find_space_or(*b"<>\"", text) {
            return Err(ErrorKind::Uri.at(at));
        }
        if let Some(rest) = strip_prefix_ignore_case(text, b"sip:") {
            return SipUri::parse(text, rest, false).map(Self::Sip);
        }
        let colon = find(*b":", text).ok_or(ErrorKind::Uri.at(0))?;
        let (scheme, rest) = (&text[..colon], &text[colon + 1..]);
        let bad = ErrorKind::Uri.at(colon + 1);
        if scheme.eq_ignore_ascii_case(b"sips") {
            SipUri::parse(text, rest, true).map(Self::Sip)
        } else if scheme.eq_ignore_ascii_case(b"tel") {
            match Params::split(rest) {
                ([], _) => Err(bad),
                (number, params) => Ok(Self::Tel(TelUri { number, params })),
            }
        } else if scheme.eq_ignore_ascii_case(b"urn") {
            let colon = find(*b":", rest).ok_or(bad)?;
            Ok(Self::Urn {
                namespace: &rest[..colon],
                name: &rest[colon + 1..],
            })
        } else if scheme.first().is_some_and(u8::is_ascii_alphabetic)
            && scheme
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
        {
            Ok(Self::Other { scheme })
        } else {
            Err(ErrorKind::Uri.at(0))
        }
    }

    /// The parts, if this is a sip or sips URI.
    #[inline]
    pub fn into_sip(self) -> Option<SipUri<'a>> {
        match self {
            Self::Sip(uri) => Some(uri),
            _ => None,
        }
    }
}

impl<'a> SipUri<'a> {
    #[inline]
    fn parse(whole: &'a [u8], text: &'a [u8], secure: bool) -> Result<Self, ParseError> {
        let (userinfo, rest) = match find(*b"@", text) {
            Some(at) => (&text[..at], &text[at + 1..]),
            None => text.split_at(0),
        };
        let user = &userinfo[..find(*b":", userinfo).unwrap_or(userinfo.len())];
        let ((host, port), rest) = split_host_port(whole, rest)?;
        let (params, headers) = rest.split_at(find(*b"?", rest).unwrap_or(rest.len()));
        if params.first().is_some_and(|&byte| byte != b';') {
            return Err(ErrorKind::Host.at(offset_in(whole, params)));
        }
        Ok(Self {
            secure,
            user,
            host,
            port,
            params: Params::new(params),
            headers,
        })
    }
}

type HostPort<'a> = (&'a [u8], Option<u16>);

/// Splits `host[:port]` off `text`, a slice of `whole`.
#[inline]
pub(crate) fn split_host_port<'a>(
    whole: &[u8],
    text: &'a [u8],
) -> Result<(HostPort<'a>, &'a [u8]), ParseError> {
    let bad_host = ErrorKind::Host.at(offset_in(whole, text));
    let (host, rest) = if text.starts_with(b"[") {
        text.split_at(find(*b"]", text).ok_or(bad_host)? + 1)
    } else {
        split_hostname(text)
    };
    // By characters only, since RFC 5118 4.10 asks to tolerate an extra colon.
    let is_ipv6 = |byte: &u8| byte.is_ascii_hexdigit() || b":.".contains(byte);
    match host {
        [] | [b'[', b']'] => return Err(bad_host),
        [b'[', inner @ .., b']'] if !inner.iter().all(is_ipv6) => return Err(bad_host),
        _ => {}
    }
    let Some(after_colon) = after_separator(rest, b':') else {
        return Ok(((host, None), rest));
    };
    let (port, rest) = split_decimal(after_colon);
    let port = port.and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(ErrorKind::Port.at(offset_in(whole, after_colon)))?;
    Ok(((host, Some(port)), rest))
}

/// The address that `host` spells, with or without brackets; `None` for a name.
/// An IPv4-mapped IPv6 address comes back as IPv4.
#[inline]
pub fn parse_ip(host: &[u8]) -> Option<IpAddr> {
    if let Some(octets) = parse_ipv4(host) {
        return Some(octets.into());
    }
    let bare = match host {
        [b'[', inner @ .., b']'] => inner,
        _ => host,
    };
    find(*b":", bare)?;
    let address: Ipv6Addr = str::from_utf8(bare).ok()?.parse().ok()?;
    Some(address.to_canonical())
}

/// Unlike the standard library, RFC 3261 25.1 allows leading zeros.
#[inline]
fn parse_ipv4(host: &[u8]) -> Option<[u8; 4]> {
    let digit = |byte: u8| u16::from(byte - b'0');
    let (mut octets, mut rest) = ([0; 4], host);
    for (index, octet) in octets.iter_mut().enumerate() {
        if index > 0 {
            rest = rest.strip_prefix(b".")?;
        }
        let (value, digits) = match *rest {
            [a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', ..] => {
                (100 * digit(a) + 10 * digit(b) + digit(c), 3)
            }
            [a @ b'0'..=b'9', b @ b'0'..=b'9', ..] => (10 * digit(a) + digit(b), 2),
            [a @ b'0'..=b'9', ..] => (digit(a), 1),
            _ => return None,
        };
        (*octet, rest) = (value.try_into().ok()?, &rest[digits..]);
    }
    rest.is_empty().then_some(octets)
}
