//! Emergency service URNs (RFC 5031).

use crate::wire::text::{Text, put};

const PREFIX: &[u8] = b"urn:service:";

/// The labels of a service URN whose first label is `sos`, in any case.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Service<'a>(&'a [u8]);

impl<'a> Service<'a> {
    pub(crate) const SOS: Self = Self(b"sos");

    /// A service from the configuration, which has checked it.
    pub(crate) fn configured(labels: &'a str) -> Self {
        Self(labels.as_bytes())
    }

    /// The emergency service that `uri` asks for. Labels count as far as they are well formed,
    /// since fewer labels still name a service (RFC 5031 3).
    pub(crate) fn from_urn(uri: &'a [u8]) -> Option<Self> {
        let (prefix, name) = uri.split_at_checked(PREFIX.len())?;
        if !prefix.eq_ignore_ascii_case(PREFIX) {
            return None;
        }
        let name = name.split(|byte| b";?#@:".contains(byte)).next()?;
        let mut labels = name.split(|&byte| byte == b'.');
        if !labels.next()?.eq_ignore_ascii_case(Self::SOS.0) {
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

/// The URN, in lower case.
impl Text for Service<'_> {
    fn put(self, out: &mut Vec<u8>) {
        put!(out, PREFIX);
        out.extend(self.0.iter().map(u8::to_ascii_lowercase));
    }
}
