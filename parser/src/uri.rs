//! sip and sips URIs (RFC 3261 19.1), tel URIs (RFC 3966) and URNs (RFC 8141).

use std::net::{IpAddr, Ipv6Addr};

use crate::scan::{
    after_separator, offset_in, split_decimal, split_hostname, strip_prefix_ignore_case,
};
use crate::vector::{find, find_not_hex_or, find_space_or};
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
        match SipUri::parse_plain(text) {
            Some(uri) => Ok(Self::Sip(uri)),
            None => Self::parse_any(text),
        }
    }

    #[inline(never)]
    fn parse_any(text: &'a [u8]) -> Result<Self, ParseError> {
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
    /// Reads in one pass a faultless sip URI that has no headers, and whose user, but for a leading
    /// `+`, could be a hostname.
    #[inline(always)]
    fn parse_plain(whole: &'a [u8]) -> Option<Self> {
        let text = whole.strip_prefix(b"sip:")?;
        let (user, (host, rest)) = match split_hostname(text.strip_prefix(b"+").unwrap_or(text)) {
            (_, [b'@', host @ ..]) => (&text[..text.len() - host.len() - 1], split_host(host)?),
            ([], _) => (&text[..0], split_host(text)?),
            _ if text.starts_with(b"+") => return None,
            host_first => (&text[..0], host_first),
        };
        let (port, params) = match rest {
            [b':', digits @ ..] => split_port(digits).map(|(port, rest)| (Some(port), rest))?,
            _ => (None, rest),
        };
        let is_plain = match params {
            [] | b";lr" => true,
            [b';', ..] => find_space_or(*b"<>\"@?", params).is_none(),
            _ => false,
        };
        is_plain.then(|| Self {
            secure: false,
            user,
            host,
            port,
            params: Params::new(params),
            headers: &params[params.len()..],
        })
    }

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
#[inline(always)]
pub(crate) fn split_host_port<'a>(
    whole: &[u8],
    text: &'a [u8],
) -> Result<(HostPort<'a>, &'a [u8]), ParseError> {
    let (host, rest) = split_host(text).ok_or(ErrorKind::Host.at(offset_in(whole, text)))?;
    let Some(digits) = after_separator(rest, b':') else {
        return Ok(((host, None), rest));
    };
    let (port, rest) = split_port(digits).ok_or(ErrorKind::Port.at(offset_in(whole, digits)))?;
    Ok(((host, Some(port)), rest))
}

#[inline(always)]
fn split_host(text: &[u8]) -> Option<(&[u8], &[u8])> {
    match split_hostname(text) {
        ([], _) => split_ipv6_reference(text),
        split => Some(split),
    }
}

/// By characters only, since RFC 5118 4.10 asks to tolerate an extra colon.
#[inline(never)]
fn split_ipv6_reference(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let inner = text.strip_prefix(b"[")?;
    let len = find_not_hex_or(*b":.", inner)?;
    (len > 0 && inner[len] == b']').then(|| text.split_at(len + 2))
}

#[inline(always)]
fn split_port(text: &[u8]) -> Option<(u16, &[u8])> {
    let (port, rest) = split_decimal(text);
    Some((port?.try_into().ok()?, rest))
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
