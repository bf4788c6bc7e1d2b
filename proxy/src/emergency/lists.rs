//! The lists of emergency identifiers, and the test of a Request-URI against them (TS 24.229 5.2.10.1).

use std::collections::{BTreeSet, HashSet};

use mayday_sip::unescape;

use super::service::{Service, after};
use crate::config::Config;
use crate::security::{Key, Keys};

/// Which partners' lists count beside the local one.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    /// All of them, since nothing is known of the caller (TS 24.229 5.2.10.2).
    Unregistered,
    /// Those of the caller's home domain, and of the foreign country that it calls from
    /// (TS 24.229 5.2.10.3, 5.2.10.4).
    Registered { home: Key, abroad: Option<u16> },
}

/// The outcome for an emergency request.
#[derive(Clone, Copy)]
pub(crate) struct Match<'a> {
    pub(crate) service: Service<'a>,
    /// Whether the Request-URI was a number and not a URN.
    pub(crate) dialled: bool,
    /// For a number: as it is listed, and by which roaming partner.
    pub(crate) entry: Option<(&'a str, Option<usize>)>,
}

pub(crate) struct Lists {
    /// Sorted by number; for one number the local entry is first, then partners in their order.
    entries: Vec<Entry>,
    /// The most characters in a listed number.
    longest: usize,
    partners: Vec<Partner>,
    partner_domains: HashSet<Key, Keys>,
    /// The services that a URN is shortened to, if policy says so.
    shorten_to: Option<BTreeSet<String>>,
}

struct Entry {
    number: Number,
    digits: String,
    /// `None` for the local list.
    partner: Option<usize>,
    service: String,
}

struct Partner {
    domains: Vec<Key>,
    mcc: Vec<u16>,
}

/// A dialled number, four bits a character; no character is 0, so leading zeros count.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Number(u128);

impl Lists {
    pub(crate) fn new(config: &Config, keys: &Keys) -> Self {
        let local = config.emergency.numbers.iter().map(|number| (None, number));
        let foreign = config.roaming.iter().enumerate();
        let foreign = foreign.flat_map(|(index, partner)| {
            partner
                .numbers
                .iter()
                .map(move |number| (Some(index), number))
        });
        let listed = local.chain(foreign);
        let longest = listed
            .clone()
            .map(|(_, number)| number.digits.len())
            .max()
            .unwrap_or(0);
        let mut entries: Vec<_> = listed
            .filter_map(|(partner, listed)| {
                let number = Number::read(listed.digits.as_bytes(), longest)?;
                Some(Entry {
                    number,
                    digits: listed.digits.clone(),
                    partner,
                    service: listed.service.clone(),
                })
            })
            .collect();
        entries.sort_by_key(|entry| (entry.number, entry.partner));
        let partners: Vec<_> = config
            .roaming
            .iter()
            .map(|partner| Partner {
                domains: partner
                    .domains
                    .iter()
                    .map(|domain| keys.caseless_key(domain.as_bytes()))
                    .collect(),
                mcc: partner.mcc.clone(),
            })
            .collect();
        let mut partner_domains = HashSet::with_hasher(keys.clone());
        partner_domains.extend(partners.iter().flat_map(|partner| &partner.domains));
        let shorten_to = config.emergency.shorten_to.as_ref().map(|services| {
            services
                .iter()
                .chain(entries.iter().map(|entry| &entry.service))
                .cloned()
                .collect()
        });
        Self {
            entries,
            longest,
            partners,
            partner_domains,
            shorten_to,
        }
    }

    pub(crate) fn is_partner(&self, domain: Key) -> bool {
        self.partner_domains.contains(&domain)
    }

    /// Tests a Request-URI, which need not be well formed. `scope` is asked only for a listed number.
    pub(crate) fn classify<'a>(
        &'a self,
        uri: &'a [u8],
        scope: impl FnOnce() -> Scope,
    ) -> Option<Match<'a>> {
        let uri = uri
            .strip_prefix(b"<")
            .map_or(uri, |inner| inner.strip_suffix(b">").unwrap_or(inner));
        if let Some(mut service) = Service::from_urn(uri) {
            if let Some(known) = &self.shorten_to {
                service =
                    service.shortened_to(known.iter().map(|known| Service::configured(known)));
            }
            return Some(Match {
                service,
                dialled: false,
                entry: None,
            });
        }
        let number = Number::read(dialled_part(uri)?, self.longest + 1)?;
        // No E.164 number is as short as +112, so it can only be meant as 112.
        let entries = Some(self.entries_for(number)).filter(|entries| !entries.is_empty());
        let entries = entries.or_else(|| Some(self.entries_for(number.without_plus()?)))?;
        let scope = (!entries.is_empty()).then(scope)?;
        let entry = entries.iter().find(|entry| match (entry.partner, scope) {
            (None, _) | (_, Scope::Unregistered) => true,
            (Some(partner), Scope::Registered { home, abroad }) => {
                let partner = &self.partners[partner];
                partner.domains.contains(&home)
                    || abroad.is_some_and(|mcc| partner.mcc.contains(&mcc))
            }
        })?;
        Some(Match {
            service: Service::configured(&entry.service),
            dialled: true,
            entry: Some((&entry.digits, entry.partner)),
        })
    }

    fn entries_for(&self, number: Number) -> &[Entry] {
        let from = &self.entries[self.entries.partition_point(|entry| entry.number < number)..];
        &from[..from.partition_point(|entry| entry.number == number)]
    }
}

/// The text that starts with the number, in a tel URI, a SIP URI or no URI at all.
fn dialled_part(uri: &[u8]) -> Option<&[u8]> {
    let Some(rest) = after(uri, "sip:").or_else(|| after(uri, "sips:")) else {
        let schemes = ["tel://", "tel:", "urn:service:"];
        return (schemes.iter().find_map(|scheme| after(uri, scheme))).or(Some(uri));
    };
    // A dialler may put a whole tel URI where the number belongs.
    let rest = after(rest, "tel:").unwrap_or(rest);
    // Without a user part the host may be the number, but the dots of an address are no separators.
    let is_address = || {
        rest.iter()
            .take_while(|&&byte| byte != b';')
            .filter(|&&byte| byte == b'.')
            .count()
            == 3
    };
    (memchr::memchr(b'@', rest).is_some() || !is_address()).then_some(rest)
}

impl Number {
    const PLUS: u128 = 13;

    /// Reads up to the parameters or the host, passing over visual separators (RFC 3966 5.1.1).
    /// `None` for anything but a number of at most `longest` characters.
    fn read(text: &[u8], longest: usize) -> Option<Self> {
        let (mut number, mut length) = (0, 0);
        for byte in unescape(text) {
            let code = match byte {
                b'0'..=b'9' => u128::from(byte - b'0') + 1,
                b'*' => 11,
                b'#' => 12,
                b'+' if length == 0 => Self::PLUS,
                b'-' | b'.' | b'(' | b')' | b' ' => continue,
                b';' | b'@' | b':' | b'?' => break,
                _ => return None,
            };
            (number, length) = (number << 4 | code, length + 1);
            if length > longest {
                return None;
            }
        }
        (length > 0).then_some(Self(number))
    }

    /// Only for a number too short to be an international one.
    fn without_plus(self) -> Option<Self> {
        const SHORTEST_E164: u32 = 7;
        let digits = self.0.ilog2() / 4;
        (self.0 >> (4 * digits) == Self::PLUS && digits < SHORTEST_E164)
            .then(|| Self(self.0 & !(Self::PLUS << (4 * digits))))
    }
}
