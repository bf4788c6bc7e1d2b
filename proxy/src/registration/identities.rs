//! The public user identities of a registration, and which of them are asserted (TS 24.229 5.2.6.3.1).

use std::sync::Arc;

use mayday_sip::{HeaderName, Message, NameAddr, Uri, parse_ip, unescape};

use crate::wire::text::put;

/// The most identities kept from one P-Associated-URI.
const MAX_IDENTITIES: usize = 256;

/// The most values of P-Preferred-Identity looked at. Two are allowed (RFC 3325 9.2).
const MAX_PREFERRED: usize = 4;

/// An implicit registration set. It is never empty, and the first is the default identity.
///
/// One allocation, since each costs a call a cache miss: for each identity, its [`Head`] and text.
#[derive(Clone)]
pub(crate) struct Identities(Arc<[u8]>);

/// The length of the text and the start of the URI in it, 16 bits each, and whether it is a tel URI.
type Head = [u8; 5];

/// One registered identity.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Identity<'a> {
    /// The value to assert, with the display name that the registrar gave.
    pub(crate) name_addr: &'a [u8],
    pub(crate) uri: &'a [u8],
    tel: bool,
}

impl Identities {
    /// `None` if no value is a SIP or tel URI.
    pub(crate) fn new<'a>(values: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut packed = Vec::new();
        for address in values.flat_map(NameAddr::parse).take(MAX_IDENTITIES) {
            let tel = match Uri::parse(address.uri) {
                Ok(Uri::Tel(_)) => true,
                Ok(Uri::Sip(_)) => false,
                _ => continue,
            };
            let space = if address.display_name.is_empty() {
                ""
            } else {
                " "
            };
            let uri_start = address.display_name.len() + space.len() + 1;
            let Ok(length) = u16::try_from(uri_start + address.uri.len() + 1) else {
                continue;
            };
            let ([a, b], [c, d]) = (length.to_le_bytes(), (uri_start as u16).to_le_bytes());
            let head: Head = [a, b, c, d, tel.into()];
            put!(
                &mut packed,
                &head[..],
                address.display_name,
                space,
                "<",
                address.uri,
                ">"
            );
        }
        (!packed.is_empty()).then(|| Self(packed.into()))
    }

    /// The identity that a REGISTER names, without the display name that the handset chose.
    pub(crate) fn of_to(register: &Message) -> Option<Self> {
        let uri = NameAddr::parse(register.value(HeaderName::To)?).ok()?.uri;
        Self::new([&[b"<", uri, b">"].concat()[..]].into_iter())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Identity<'_>> {
        let mut rest = &*self.0;
        std::iter::from_fn(move || {
            let (&[a, b, c, d, tel], more): (&Head, _) = rest.split_first_chunk()?;
            let name_addr;
            (name_addr, rest) = more.split_at(u16::from_le_bytes([a, b]).into());
            let uri = &name_addr[u16::from_le_bytes([c, d]).into()..name_addr.len() - 1];
            Some(Identity {
                name_addr,
                uri,
                tel: tel == 1,
            })
        })
    }

    pub(crate) fn default_identity(&self) -> Identity<'_> {
        self.iter().next().unwrap_or_default()
    }

    /// The registered identities that P-Preferred-Identity names, in its order. Others in it are
    /// passed over.
    pub(crate) fn preferred<'a>(&'a self, message: &Message) -> impl Iterator<Item = Identity<'a>> {
        let values = message
            .values(HeaderName::PPreferredIdentity)
            .take(MAX_PREFERRED);
        values.filter_map(|value| match NameAddr::parse(value).ok()? {
            // The field has no parameters, so any that follow a bare URI are the URI's.
            address if address.uri.as_ptr() == value.as_ptr() => self.find(value),
            address => self.find(address.uri),
        })
    }

    /// Writes P-Asserted-Identity: the first preferred identity or else the default, then a second
    /// preferred one. Failing that, an emergency request gets the first identity of the other kind
    /// (TS 24.229 5.2.10.3 step 1C).
    pub(crate) fn put_asserted(&self, out: &mut Vec<u8>, message: &Message, emergency: bool) {
        let mut preferred = self.preferred(message);
        let first = preferred.next().unwrap_or_else(|| self.default_identity());
        let other_kind = || {
            self.iter()
                .find(|other| emergency && other.tel != first.tel)
        };
        let second = preferred.find(|&other| other != first).or_else(other_kind);
        for identity in [Some(first), second].into_iter().flatten() {
            put!(out, "P-Asserted-Identity: ", identity.name_addr, "\r\n");
        }
    }

    /// The value to assert in the responses to a terminating request (TS 24.229 5.2.6.4.4).
    pub(crate) fn called_party<'a>(&'a self, request: &Message<'a>) -> &'a [u8] {
        let called = request
            .value(HeaderName::PCalledPartyId)
            .and_then(|value| Some((value, NameAddr::parse(value).ok()?)));
        match called {
            Some((value, address)) => match self.find(address.uri) {
                Some(known) if known.uri == address.uri => known.name_addr,
                _ => value[..value.len() - address.params.as_bytes().len()].trim_ascii_end(),
            },
            None => self.default_identity().name_addr,
        }
    }

    /// Whether the identity that a REGISTER names is one of these.
    pub(super) fn has_to(&self, register: &Message) -> bool {
        let to = NameAddr::parse(register.value(HeaderName::To).unwrap_or_default());
        to.is_ok_and(|to| self.has(to.uri))
    }

    pub(super) fn has(&self, uri: &[u8]) -> bool {
        self.find(uri).is_some()
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.iter()
            .any(|own| other.iter().any(|other| own.uri == other.uri))
    }

    /// The closest match wins: the same text, the same SIP URI, the same telephone number.
    fn find(&self, text: &[u8]) -> Option<Identity<'_>> {
        self.iter().find(|known| known.uri == text).or_else(|| {
            let wanted = Uri::parse(text).ok()?;
            let find_by = |same: fn(&Uri, &Uri) -> bool| {
                self.iter()
                    .find(|known| Uri::parse(known.uri).is_ok_and(|known| same(&known, &wanted)))
            };
            find_by(is_same_uri).or_else(|| find_by(is_same_number))
        })
    }
}

/// RFC 3261 19.1.4 and RFC 3966 4, but for parameters.
fn is_same_uri(a: &Uri, b: &Uri) -> bool {
    match (a, b) {
        (Uri::Sip(a), Uri::Sip(b)) => {
            let same_address = || parse_ip(a.host).is_some_and(|ip| parse_ip(b.host) == Some(ip));
            unescape(a.user).eq(unescape(b.user))
                && (a.host.eq_ignore_ascii_case(b.host) || same_address())
        }
        (Uri::Tel(_), Uri::Tel(_)) => is_same_number(a, b),
        _ => false,
    }
}

/// A SIP URI with `user=phone` counts as its tel URI (TS 24.229 5.2.6.3.1).
fn is_same_number(a: &Uri, b: &Uri) -> bool {
    fn digits<'a>(uri: &Uri<'a>) -> Option<impl Iterator<Item = u8>> {
        let number = match uri {
            Uri::Tel(uri) => uri.number,
            Uri::Sip(uri) if uri.params.get("user")?.value.eq_ignore_ascii_case(b"phone") => {
                uri.user
            }
            _ => return None,
        };
        Some(
            unescape(number)
                .take_while(|&byte| byte != b';')
                .filter(|byte| !b"+-.() ".contains(byte)),
        )
    }
    digits(a).zip(digits(b)).is_some_and(|(a, b)| a.eq(b))
}
