//! Emergency service URNs (RFC 5031).

use crate::wire::text::{Text, put};

const PREFIX: &[u8] = b"urn:service:";

/// RFC 5031 4.2, RFC 8147 14.2, TS 24.229 7.11.
const SUB_SERVICES: &str = "ambulance animal-control country-specific ecall fire gas marine mountain physician poison police";

/// The labels of a service URN whose first label is `sos`, in any case.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Service<'a>(&'a [u8]);

impl<'a> Service<'a> {
    pub(crate) const SOS: Self = Self(b"sos");

    /// A service from the configuration, which has checked it.
    pub(crate) fn configured(labels: &'a str) -> Self {
        Self(labels.as_bytes())
    }

    /// The emergency service that `uri` plainly asks for, however it is built. Labels count as far
    /// as they are well formed, since fewer labels still name a service (RFC 5031 3).
    pub(crate) fn from_urn(uri: &'a [u8]) -> Option<Self> {
        let schemes = ["sip:", "sips:", "tel:"];
        let text = (schemes.iter().find_map(|scheme| after(uri, scheme))).unwrap_or(uri);
        // Nearly every other URI is told by this letter.
        if !matches!(text.first()?, b'u' | b'U' | b's' | b'S') {
            return None;
        }
        let name = after_namespace(text).unwrap_or(text);
        let is_bare = name.len() == text.len();
        let ends = |byte: &u8| b";?#@:>,/".contains(byte) || (*byte == b'%' && !is_bare);
        let name = name.split(ends).next()?;
        let mut labels = name.split(|&byte| byte == b'.');
        if !labels.next()?.eq_ignore_ascii_case(Self::SOS.0) {
            return None;
        }
        // `sip:sos.smith@example.net` is somebody's name.
        let is_registered = |label: &[u8]| {
            (SUB_SERVICES.split(' ')).any(|known| label.eq_ignore_ascii_case(known.as_bytes()))
        };
        if is_bare && !labels.clone().next().is_none_or(is_registered) {
            return None;
        }
        let well_formed = |label: &&[u8]| {
            !label.is_empty()
                && label
                    .iter()
                    .all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let sub_services: usize = labels
            .take_while(well_formed)
            .map(|label| 1 + label.len())
            .sum();
        Some(Self(&name[..Self::SOS.0.len() + sub_services]))
    }

    /// Whether this is `other` or one of its sub-services.
    pub(crate) fn is_within(self, other: Service) -> bool {
        match self.0.split_at_checked(other.0.len()) {
            Some((head, [] | [b'.', ..])) => head.eq_ignore_ascii_case(other.0),
            _ => false,
        }
    }

    /// The most specific of `known` that this service is within, or else plain `sos`.
    pub(crate) fn shortened_to(self, known: impl Iterator<Item = Self>) -> Self {
        let within = known.filter(|&known| self.is_within(known));
        within
            .max_by_key(|known| known.0.len())
            .unwrap_or(Self::SOS)
    }
}

/// Whether `uri` asks for a test of an emergency service, which is no emergency (RFC 6881 15).
#[inline]
pub(crate) fn is_test(uri: &[u8]) -> bool {
    matches!(
        after(uri, "urn:service:test.sos"),
        Some([] | [b'.' | b';', ..])
    )
}

/// What follows `urn:service:`, where either word may be missing and the second misspelt.
fn after_namespace(text: &[u8]) -> Option<&[u8]> {
    let after_urn = after(text, "urn").and_then(after_separators);
    let word = after_urn.unwrap_or(text);
    let letters = word.iter().take_while(|byte| byte.is_ascii_alphabetic());
    let (word, rest) = word.split_at(letters.count());
    let is_service = match after_urn {
        Some(_) => after(word, "s").is_some() && after(word, "sos").is_none(),
        None => after(word, "service").is_some() && !rest.starts_with(b"."),
    };
    (after_separators(rest).filter(|_| is_service)).or(after_urn)
}

/// What follows a colon, which may be escaped or repeated, or a mark that stands for one.
fn after_separators(text: &[u8]) -> Option<&[u8]> {
    let rest = [":", "%3a", ".", "/"]
        .iter()
        .find_map(|mark| after(text, mark))?;
    let colons = rest.iter().take_while(|byte| b":/".contains(byte));
    Some(&rest[colons.count()..])
}

/// What follows `prefix`, which may be in any case.
#[inline]
pub(super) fn after<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

/// The URN, in lower case.
impl Text for Service<'_> {
    fn put(self, out: &mut Vec<u8>) {
        put!(out, PREFIX);
        out.extend(self.0.iter().map(u8::to_ascii_lowercase));
    }
}
