//! The Contact that a REGISTER binds, and what the 200 says of it (RFC 3261 10.2, 10.3).

use std::time::Duration;

use mayday_sip::{HeaderName, Message, NameAddr, Params, Uri, parse_ip, unescape};

use super::host_key;
use crate::flow::{DEFAULT_PORT, Destination, Transport};
use crate::security::{Key, Keys};
use crate::wire::request::{Refusal, delta_seconds};
use crate::wire::text::put;

/// One Contact value.
#[derive(Clone, Copy)]
pub(super) struct Binding<'a> {
    /// `*` stands for all of them.
    pub(super) uri: &'a [u8],
    pub(super) sos: bool,
    /// In seconds, from the parameter or else from Expires.
    pub(super) expires: Option<u32>,
    /// The parameters of the field, as written.
    params: &'a [u8],
}

impl<'a> Binding<'a> {
    /// What a REGISTER is about: the contact that it adds, `sos` before others, or else the first
    /// that it removes. A query has none.
    pub(super) fn requested(register: &Message<'a>) -> Result<Option<Self>, Refusal> {
        let mut chosen: Option<Self> = None;
        let rank = |it: Self| (!it.is_removal(), it.sos && !it.is_removal());
        let expires = expires_of(register);
        for value in register.values(HeaderName::Contact) {
            let binding = Self::parse(expires, value)?;
            if chosen.is_none_or(|chosen| rank(chosen) < rank(binding)) {
                chosen = Some(binding);
            }
        }
        Ok(chosen)
    }

    /// The entry of a 200 for the same URI and the given kind. It may list other handsets, and
    /// stale entries for this one.
    pub(super) fn granted(&self, keys: &Keys, ok: &Message<'a>, sos: bool) -> Option<Self> {
        let (expires, key) = (expires_of(ok), self.key(keys));
        let listed = ok
            .values(HeaderName::Contact)
            .flat_map(|value| Self::parse(expires, value));
        let own = listed.filter(|other| {
            other.sos == sos
                && (other.uri == self.uri || other.key(keys) == key)
                && !self.is_other_instance(other)
        });
        own.max_by_key(|other| (!other.is_removal(), other.uri == self.uri, other.expires))
    }

    /// Two devices behind different NATs can have the same URI (RFC 5626 6).
    fn is_other_instance(&self, other: &Self) -> bool {
        fn plain(text: &[u8]) -> impl Iterator<Item = u8> {
            let kept = unescape(text).filter(u8::is_ascii_alphanumeric);
            kept.map(|byte| byte.to_ascii_lowercase())
        }
        let mut pairs = self.instance().into_iter().zip(other.instance());
        pairs.any(|(a, b)| a != b && !a.is_empty() && !b.is_empty() && !plain(a).eq(plain(b)))
    }

    /// A contact of which only the URI is known.
    pub(super) fn of_uri(uri: &'a [u8]) -> Self {
        Self {
            uri,
            sos: matches!(Uri::parse(uri), Ok(Uri::Sip(uri)) if has_sos(uri.params.clone())),
            expires: None,
            params: b"",
        }
    }

    /// `flow`, with the port at which the handset takes connections. Some stacks put the port of
    /// the connection itself in Via, and the one at which they listen only in Contact. Within ESP
    /// the agreement has fixed it, and any other would name the SAs of someone else.
    pub(super) fn reached_by(&self, mut flow: Destination) -> Destination {
        if flow.remote.transport == Transport::Tcp
            && !flow.remote.is_protected()
            && flow.listening_port == flow.remote.port
            && let Ok(Uri::Sip(uri)) = Uri::parse(self.uri)
            && parse_ip(uri.host) == Some(flow.remote.ip)
        {
            flow.listening_port = uri.port.unwrap_or(DEFAULT_PORT);
        }
        flow
    }

    pub(super) fn renewed_for(self, expires: Option<u32>) -> Self {
        Self { expires, ..self }
    }

    /// `+sip.instance` and `reg-id`, which tell a user's devices and their flows apart (RFC 5626 4).
    pub(super) fn instance(&self) -> [&'a [u8]; 2] {
        let params = Params::new(self.params);
        ["+sip.instance", "reg-id"]
            .map(|name| params.get(name).map_or(&b""[..], |param| param.value))
    }

    /// Whether a 200 shows that the registrar no longer has the contact with this key.
    pub(super) fn is_dropped(keys: &Keys, ok: &Message<'a>, contact: Key) -> bool {
        let listed = ok
            .values(HeaderName::Contact)
            .flat_map(|value| Self::parse(None, value));
        ok.values(HeaderName::Contact).next().is_some()
            && !listed
                .filter(|other| !other.is_removal())
                .any(|other| other.key(keys) == contact)
    }

    pub(super) fn is_removal(&self) -> bool {
        self.expires == Some(0) || self.is_wildcard()
    }

    pub(super) fn is_wildcard(&self) -> bool {
        self.uri == b"*"
    }

    /// The same for every spelling of the URI (RFC 3261 19.1.4). Registrars reorder and drop
    /// parameters, so those do not count.
    pub(super) fn key(&self, keys: &Keys) -> Key {
        let Ok(Uri::Sip(uri)) = Uri::parse(self.uri) else {
            return keys.caseless_key(self.uri);
        };
        let host = host_key(keys, uri.host);
        keys.bytes_key((host, uri.port.unwrap_or(DEFAULT_PORT)), unescape(uri.user))
    }

    fn parse(header_expires: Option<u32>, value: &'a [u8]) -> Result<Self, Refusal> {
        if value == b"*" {
            return Ok(Self {
                uri: value,
                sos: false,
                expires: header_expires,
                params: b"",
            });
        }
        let address =
            NameAddr::parse(value).map_err(|error| Refusal::unparsable("Contact", error))?;
        // By text, since the host may be ill-formed.
        let after_user = &address.uri[memchr::memrchr(b'@', address.uri).unwrap_or(0)..];
        let before_headers = after_user.split(|&byte| byte == b'?').next();
        let uri_params = Params::split(before_headers.unwrap_or_default()).1;
        // It belongs in the URI (TS 24.229 7.2A.13), but some handsets put it outside.
        let sos = has_sos(uri_params) || has_sos(address.params.clone());
        let expires = address
            .params
            .get("expires")
            .and_then(|param| delta_seconds(param.unquoted()));
        Ok(Self {
            uri: address.uri,
            sos,
            expires: expires.or(header_expires),
            params: address.params.as_bytes(),
        })
    }
}

/// Writes the Contact of a 200 that grants what `register` asks for, for at most `longest`.
pub(crate) fn put_granted_contact(out: &mut Vec<u8>, register: &Message, longest: Duration) {
    let Ok(Some(binding)) = Binding::requested(register) else {
        return;
    };
    put!(out, "Contact: <", binding.uri, ">");
    (Params::new(binding.params).filter(|param| !param.is("expires")))
        .for_each(|param| put!(out, param.raw));
    let seconds = (longest.as_secs() as u32).min(binding.expires.unwrap_or(u32::MAX));
    put!(out, ";expires=", seconds, "\r\n");
}

/// Read once for a message: a sender could make it long, and the contacts many.
fn expires_of(message: &Message) -> Option<u32> {
    message.value(HeaderName::Expires).and_then(delta_seconds)
}

fn has_sos(mut params: Params) -> bool {
    params.any(|param| {
        param.is("sos") || (param.is("reg-type") && param.unquoted().eq_ignore_ascii_case(b"sos"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::{Endpoint, ListenerId, Protection};

    #[test]
    fn contact_does_not_move_a_protected_server_port() {
        let register = b"REGISTER sip:a SIP/2.0\r\nContact: <sip:127.0.0.1:5060>\r\n\r\n";
        let register = Message::parse(register).unwrap();
        let binding = Binding::requested(&register).ok().flatten().unwrap();
        for (protection, port) in [(Protection::None, 5060), (Protection::Normal, 7100)] {
            let remote = Endpoint {
                protection,
                ..Endpoint::new(Transport::Tcp, [127, 0, 0, 1].into(), 7100)
            };
            let flow = binding.reached_by(Destination::listening(ListenerId(0), remote));
            assert_eq!(flow.listening_port, port);
        }
    }
}
