//! Security-Client, Security-Server and Security-Verify (RFC 3329 2.2, TS 33.203 annex H).

use mayday_sip::{HeaderName, Message, Param, Params};

use super::{Key, Keys};
use crate::ipsec::Negotiation;

/// Our list for TLS, which is the same for every handset (RFC 3329 2.3.1).
pub(crate) const TLS_SERVER: &str = "tls;q=0.1";

/// Parameters that mean the same when they are left out (TS 33.203 annex H).
const IPSEC_DEFAULTS: [(&str, &str); 3] = [("prot", "esp"), ("mod", "trans"), ("ealg", "null")];

/// Where a REGISTER stands in the agreement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Agreement {
    None,
    /// It is to get TLS, and has this [`meaning`] of Security-Client.
    Offered(Key),
    /// It came over TLS, and repeats our list.
    Verified(Key),
    Ipsec(Negotiation),
}

/// One entry of a list.
pub(crate) struct Mechanism<'a> {
    name: &'a [u8],
    params: Params<'a>,
}

impl<'a> Mechanism<'a> {
    pub(crate) fn new(value: &'a [u8]) -> Self {
        let (name, params) = Params::split(value);
        Self { name, params }
    }

    /// Those for signalling, from all fields called `name`. Media is not ours to protect, so its
    /// mechanisms are left out (TS 24.229 7.2A.7).
    pub(crate) fn listed(message: &Message<'a>, name: HeaderName) -> impl Iterator<Item = Self> {
        (message.values(name).map(Self::new))
            .filter(|mechanism| mechanism.params.get("mediasec").is_none())
    }

    pub(crate) fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    pub(crate) fn param(&self, name: &str) -> Option<&'a [u8]> {
        self.params.get(name).map(|param| param.unquoted())
    }

    fn meaning(&self, keys: &Keys) -> Key {
        let is_default = |param: &Param| {
            self.is("ipsec-3gpp")
                && (IPSEC_DEFAULTS.iter()).any(|(name, value)| {
                    param.is(name) && param.unquoted().eq_ignore_ascii_case(value.as_bytes())
                })
        };
        // The client adds `d-ver` to the server's list.
        let params = (self.params.clone())
            .filter(|param| !(param.name.is_empty() || param.is("d-ver") || is_default(param)));
        // A sum, since their order does not count.
        let sum = params.fold(0u64, |sum, param| {
            let value = keys.caseless_key(without_idle_zeros(param.unquoted()));
            sum.wrapping_add(keys.lasting_key((keys.caseless_key(param.name), value)).0)
        });
        keys.lasting_key((keys.caseless_key(self.name), sum))
    }
}

/// Equal for lists with the same mechanisms in the same order, and the same parameter values,
/// however they are spelt (RFC 3329 2.3.1). `None` for an empty list.
pub(crate) fn meaning<'a>(
    keys: &Keys,
    list: impl IntoIterator<Item = Mechanism<'a>>,
) -> Option<Key> {
    (list.into_iter()).fold(None, |before, mechanism| {
        Some(keys.lasting_key((before, mechanism.meaning(keys))))
    })
}

/// Whether Security-Client has the mechanism `name`.
pub(crate) fn offers(message: &Message, name: &str) -> bool {
    Mechanism::listed(message, HeaderName::SecurityClient).any(|mechanism| mechanism.is(name))
}

/// Whether the field `name` has the option tag of RFC 3329.
pub(crate) fn has_tag(message: &Message, name: HeaderName) -> bool {
    message
        .values(name)
        .any(|tag| tag.eq_ignore_ascii_case(b"sec-agree"))
}

/// The same text for `0.1` and `0.100`, or `7` and `007`.
fn without_idle_zeros(mut value: &[u8]) -> &[u8] {
    if !value
        .iter()
        .all(|&byte| byte.is_ascii_digit() || byte == b'.')
    {
        return value;
    }
    if value.contains(&b'.') {
        while let [rest @ .., b'0'] = value {
            value = rest;
        }
        value = value.strip_suffix(b".").unwrap_or(value);
    }
    while let [b'0', rest @ ..] = value
        && rest.first().is_some_and(u8::is_ascii_digit)
    {
        value = rest;
    }
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning_of(lines: &str) -> Option<Key> {
        let fields: String = lines
            .lines()
            .map(|line| format!("Security-Verify: {line}\r\n"))
            .collect();
        let text = format!("REGISTER sip:a SIP/2.0\r\n{fields}\r\n");
        let message = Message::parse(text.as_bytes()).unwrap();
        meaning(
            &Keys::new([1; 32]),
            Mechanism::listed(&message, HeaderName::SecurityVerify),
        )
    }

    #[test]
    fn lists_are_compared_by_meaning() {
        let list = "ipsec-3gpp;q=0.1;spi-c=4000000010;port-s=6100;ealg=null, tls;q=1";
        for (other, is_same) in [
            (
                "IPSEC-3GPP ; Port-S = 6100; SPI-C=4000000010;q=0.100\nTLS;q=1.0",
                true,
            ),
            (
                "ipsec-3gpp;mod=trans;prot=ESP;q=0.1;spi-c=4000000010;port-s=06100,,tls;q=1;",
                true,
            ),
            (&format!("sdes-srtp;mediasec\n{list};d-ver=\"00\""), true),
            (
                "tls;q=1, ipsec-3gpp;q=0.1;spi-c=4000000010;port-s=6100",
                false,
            ),
            (
                "ipsec-3gpp;q=0.1;spi-c=6100;port-s=4000000010, tls;q=1",
                false,
            ),
            (
                "ipsec-3gpp;q=1;spi-c=4000000010;port-s=6100, tls;q=0.1",
                false,
            ),
            (&list.replace("6100", "61"), false),
            (&list.replace("null", "aes-cbc"), false),
            (&list.replace("ealg=null", "prot=ah"), false),
            (&list.replace(", tls;q=1", ""), false),
            (&format!("{list};q=1"), false),
            (&format!("{list}, tls;q=1"), false),
        ] {
            assert_eq!(meaning_of(other) == meaning_of(list), is_same, "{other}");
        }
        assert_eq!(meaning_of("sdes-srtp;mediasec"), None);
    }
}
