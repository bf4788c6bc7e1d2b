//! The public user identities of a registration, and which of them are asserted (TS 24.229 5.2.6.3.1).

use std::sync::Arc;

use mayday_sip::{HeaderName, Message, NameAddr, Uri, parse_ip, unescape};

use super::wildcard;
use crate::state::format;
use crate::wire::text::put;

/// The most identities kept from one P-Associated-URI.
const MAX_IDENTITIES: usize = 256;

/// The most values of P-Preferred-Identity looked at. Two are allowed (RFC 3325 9.2).
const MAX_PREFERRED: usize = 4;

/// An implicit registration set. It is never empty, and the first is the default identity.
///
/// One allocation, since each costs a call a cache miss: for each identity, its [`Head`] and text.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Identities(Arc<[u8]>);

/// The length of the text and the start of the URI in it, 16 bits each, and then flags.
type Head = [u8; 5];

const TEL: u8 = 1;
const WILDCARDED: u8 = 2;
/// A reg-event NOTIFY has shown it bound to the handset's contact.
const NOTIFIED: u8 = 4;
/// P-Associated-URI did not list it.
const ADDED: u8 = 8;

/// What a reg-event NOTIFY says of one identity.
pub(super) struct News<'a> {
    pub(super) uri: &'a [u8],
    pub(super) bound: bool,
}

/// One registered identity.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Identity<'a> {
    /// The value to assert, with the display name that the registrar gave.
    pub(crate) name_addr: &'a [u8],
    pub(crate) uri: &'a [u8],
    flags: u8,
}

impl Identity<'_> {
    fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// Appends it to a packed set, with `more` flags.
    fn pack(&self, packed: &mut Vec<u8>, more: u8) {
        let display_name = &self.name_addr[..self.name_addr.len() - self.uri.len() - 2];
        pack(
            packed,
            display_name.trim_ascii_end(),
            self.uri,
            self.flags | more,
        );
    }
}

/// Appends `uri` to a packed set, if it is a SIP or tel URI.
fn pack(packed: &mut Vec<u8>, display_name: &[u8], uri: &[u8], mut flags: u8) {
    match Uri::parse(uri) {
        Ok(Uri::Tel(_)) => flags |= TEL,
        Ok(Uri::Sip(_)) => {}
        _ => return,
    }
    let space = if display_name.is_empty() { "" } else { " " };
    let uri_start = display_name.len() + space.len() + 1;
    if let Ok(length) = u16::try_from(uri_start + uri.len() + 1) {
        let ([a, b], [c, d]) = (length.to_le_bytes(), (uri_start as u16).to_le_bytes());
        let head: Head = [a, b, c, d, flags];
        put!(packed, &head[..], display_name, space, "<", uri, ">");
    }
}

/// The default identity never is one.
fn flag_if_wildcarded(packed: &[u8], uri: &[u8]) -> u8 {
    match !packed.is_empty() && wildcard::is_wildcarded(uri) {
        true => WILDCARDED,
        false => 0,
    }
}

impl Identities {
    /// `None` if no value is a SIP or tel URI.
    pub(crate) fn new<'a>(values: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut packed = Vec::new();
        for address in values.flat_map(NameAddr::parse).take(MAX_IDENTITIES) {
            let flags = flag_if_wildcarded(&packed, address.uri);
            pack(&mut packed, address.display_name, address.uri, flags);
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
            let (&[a, b, c, d, flags], more): (&Head, _) = rest.split_first_chunk()?;
            let name_addr;
            (name_addr, rest) = more.split_at(u16::from_le_bytes([a, b]).into());
            let uri = &name_addr[u16::from_le_bytes([c, d]).into()..name_addr.len() - 1];
            Some(Identity {
                name_addr,
                uri,
                flags,
            })
        })
    }

    pub(super) fn keep(&self) -> Vec<format::Identity> {
        let stored = |known: Identity| format::Identity {
            name_addr: known.name_addr.into(),
            uri_start: (known.name_addr.len() - known.uri.len() - 1) as u16,
            flags: known.flags,
        };
        self.iter().map(stored).collect()
    }

    pub(super) fn restore(stored: &[format::Identity]) -> Option<Self> {
        let mut packed = Vec::with_capacity(
            stored
                .iter()
                .map(|it| size_of::<Head>() + it.name_addr.len())
                .sum(),
        );
        for identity in stored.iter().take(MAX_IDENTITIES) {
            let length = u16::try_from(identity.name_addr.len()).ok()?;
            (1..length).contains(&identity.uri_start).then_some(())?;
            let ([a, b], [c, d]) = (length.to_le_bytes(), identity.uri_start.to_le_bytes());
            put!(
                &mut packed,
                &[a, b, c, d, identity.flags][..],
                &*identity.name_addr
            );
        }
        (!packed.is_empty()).then(|| Self(packed.into()))
    }

    /// As the value of P-Associated-URI.
    pub(crate) fn put_all(&self, out: &mut Vec<u8>) {
        for (index, identity) in self.iter().enumerate() {
            put!(out, if index == 0 { "" } else { ", " }, identity.name_addr);
        }
    }

    pub(crate) fn default_identity(&self) -> Identity<'_> {
        self.iter().next().unwrap_or_default()
    }

    /// The first SIP URI that names a user, or else the default identity.
    pub(crate) fn sip_form(&self) -> &[u8] {
        let mut sip = self.iter().filter(|known| !known.is(TEL | WILDCARDED));
        let named = sip.find(|known| known.uri.contains(&b'@'));
        named.unwrap_or_else(|| self.default_identity()).uri
    }

    /// The set after a NOTIFY; `None` if nothing is left that could be the default. The `full` state
    /// removes by silence only what an earlier one has shown, since not every registrar lists all.
    pub(super) fn revised(&self, news: &[News], full: bool) -> Option<Self> {
        let mut kept = Vec::new();
        let own: Vec<_> = news.iter().map(|news| self.position(news.uri)).collect();
        for (index, known) in self.iter().enumerate() {
            let about = news
                .iter()
                .zip(&own)
                .filter(|(_, own)| **own == Some(index));
            match about.map(|(news, _)| news.bound).max() {
                Some(true) => kept.push((known, NOTIFIED)),
                None if !(full && known.is(NOTIFIED)) => kept.push((known, 0)),
                _ => {}
            }
        }
        let added = news
            .iter()
            .zip(&own)
            .filter(|(news, own)| news.bound && own.is_none());
        let mut added: Vec<_> = added.map(|(news, _)| news.uri).collect();
        added.dedup();
        let mut packed = Vec::new();
        // The first is the default, so the wildcarded ones come last.
        for wildcarded in [false, true] {
            if wildcarded && packed.is_empty() {
                return None;
            }
            for (known, more) in kept
                .iter()
                .filter(|(known, _)| known.is(WILDCARDED) == wildcarded)
            {
                known.pack(&mut packed, *more);
            }
            let flags = NOTIFIED | ADDED | if wildcarded { WILDCARDED } else { 0 };
            for uri in added.iter().take(MAX_IDENTITIES - kept.len()) {
                if wildcard::is_wildcarded(uri) == wildcarded {
                    pack(&mut packed, b"", uri, flags);
                }
            }
        }
        Some(Self(packed.into()))
    }

    /// Whether `news` binds nothing, and removes an identity that stands for the set. A registrar
    /// may name only that one, since an implicit set ends together (TS 23.228 5.2.1a).
    pub(super) fn end_by(&self, news: &[News]) -> bool {
        let leading = [Some(0), self.position(self.sip_form())];
        news.iter().all(|news| !news.bound)
            && (news.iter()).any(|news| leading.contains(&self.position(news.uri)))
    }

    /// The set that a refresh lists, with what NOTIFYs have told of the `earlier` one.
    pub(super) fn with_notified(self, earlier: &Self) -> Self {
        let notified = earlier.iter().filter(|known| known.is(NOTIFIED));
        let news = notified.filter(|known| known.is(ADDED) || self.position(known.uri).is_some());
        let news: Vec<_> = news
            .map(|Identity { uri, .. }| News { uri, bound: true })
            .collect();
        let revised = (!news.is_empty()).then(|| self.revised(&news, false));
        revised.flatten().unwrap_or(self)
    }

    /// The registered identities that P-Preferred-Identity names, in its order. Others in it are
    /// passed over.
    pub(crate) fn preferred<'a>(&'a self, message: &Message) -> impl Iterator<Item = Identity<'a>> {
        preferred_uris(message).filter_map(|uri| {
            self.find(uri)
                .filter(|known| !known.is(WILDCARDED))
                .or_else(|| {
                    let mut wildcarded = self.iter().filter(|known| known.is(WILDCARDED));
                    wildcarded.find(|known| wildcard::instance(known.uri, uri).is_some())
                })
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
                .find(|other| emergency && !other.is(WILDCARDED) && other.is(TEL) != first.is(TEL))
        };
        let second = preferred.find(|&other| other != first).or_else(other_kind);
        for identity in [Some(first), second].into_iter().flatten() {
            if !identity.is(WILDCARDED) {
                put!(out, "P-Asserted-Identity: ", identity.name_addr, "\r\n");
            } else if let Some(uri) =
                preferred_uris(message).find_map(|uri| wildcard::instance(identity.uri, uri))
            {
                put!(out, "P-Asserted-Identity: <", &uri[..], ">\r\n");
            }
        }
        // TS 24.229 5.2.6.3.3 step 6A.
        if first.is(WILDCARDED) {
            put!(out, "P-Profile-Key: <", first.uri, ">\r\n");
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

    pub(crate) fn has(&self, uri: &[u8]) -> bool {
        self.find(uri).is_some()
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.iter()
            .any(|own| other.iter().any(|other| own.uri == other.uri))
    }

    /// Where this very identity stands. A tel URI and its SIP form are two.
    fn position(&self, text: &[u8]) -> Option<usize> {
        self.iter().position(|known| known.uri == text).or_else(|| {
            let wanted = Uri::parse(text)
                .ok()
                .filter(|_| !wildcard::is_wildcarded(text))?;
            self.iter().position(|known| {
                Uri::parse(known.uri).is_ok_and(|known| is_same_uri(&known, &wanted))
            })
        })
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

fn preferred_uris<'a>(message: &Message<'a>) -> impl Iterator<Item = &'a [u8]> {
    let values = message.values(HeaderName::PPreferredIdentity);
    values.take(MAX_PREFERRED).filter_map(|value| {
        // The field has no parameters, so any that follow a bare URI are the URI's.
        let uri = NameAddr::parse(value).ok()?.uri;
        Some(if uri.as_ptr() == value.as_ptr() {
            value
        } else {
            uri
        })
    })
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

fn is_same_number(a: &Uri, b: &Uri) -> bool {
    digits(a).zip(digits(b)).is_some_and(|(a, b)| a.eq(b))
}

/// A SIP URI with `user=phone` counts as its tel URI (TS 24.229 5.2.6.3.1).
pub(super) fn digits<'a>(uri: &Uri<'a>) -> Option<impl Iterator<Item = u8>> {
    let number = match uri {
        Uri::Tel(uri) => uri.number,
        Uri::Sip(uri) if uri.params.get("user")?.value.eq_ignore_ascii_case(b"phone") => uri.user,
        _ => return None,
    };
    Some(
        unescape(number)
            .take_while(|&byte| byte != b';')
            .filter(|byte| !b"+-.() ".contains(byte)),
    )
}
