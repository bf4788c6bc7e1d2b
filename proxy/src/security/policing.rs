//! What may not cross the edge of the trust domain (TS 24.229 4.4, 5.2.1).

use mayday_sip::HeaderName::*;
use mayday_sip::{Header, HeaderSet, List, Message, NameAddr, Param, Splice, StartLine, unescape};

use super::authentication::{mark_integrity, remove_keys};
use crate::wire::edit::{remove_params, retain_values};

const EITHER_WAY: HeaderSet = HeaderSet::of(&[
    AttestationInfo,
    OriginationId,
    PChargingFunctionAddresses,
    PChargingVector,
    PMediaAuthorization,
    PPreferredIdentity,
    PPrivateNetworkIndication,
    PProfileKey,
    PServedUser,
    RelayedCharge,
    ResourcePriority,
    RestorationInfo,
    ServiceInteractInfo,
]);

/// Only the network may say these things, and only we choose the route.
const FROM_HANDSET: HeaderSet = EITHER_WAY.union(HeaderSet::of(&[
    AdditionalIdentity,
    DcInfo,
    FeatureCaps,
    PAssertedIdentity,
    PAssertedService,
    PAssociatedUri,
    PCalledPartyId,
    PVisitedNetworkId,
    Path,
    PriorityVerstat,
    RecordRoute,
    RemotePartyId,
    ResponseSource,
    Route,
    SecurityClient,
    SecurityServer,
    SecurityVerify,
    ServiceRoute,
]));

const EDITED_FROM_HANDSET: HeaderSet = HeaderSet::of(&[
    Authorization,
    Contact,
    From,
    Geolocation,
    PAccessNetworkInfo,
    PPreferredIdentity,
    Priority,
    ProxyRequire,
    Require,
    To,
]);

/// The location of the other party is not the handset's to know, and its security is agreed with us.
const TO_HANDSET: HeaderSet = EITHER_WAY.union(HeaderSet::of(&[
    CellularNetworkInfo,
    PAccessNetworkInfo,
    SecurityServer,
]));

const EDITED_TO_HANDSET: HeaderSet = HeaderSet::of(&[
    AuthenticationInfo,
    From,
    PAssertedIdentity,
    PAssociatedUri,
    PCalledPartyId,
    Path,
    ProxyAuthenticate,
    ServiceRoute,
    WwwAuthenticate,
]);

/// URI parameters that stay within the trust domain (TS 24.229 4.4.1).
const PARAMS_TO_HANDSET: &[&str] = &["cpc", "iotl", "oli"];
const PARAMS_FROM_HANDSET: &[&str] = &["cpc", "iotl", "oli", "verstat"];

/// The treatment of one message at the boundary.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    removed: HeaderSet,
    edited: HeaderSet,
    uri_params: &'static [&'static str],
    integrity_protected: Option<&'static str>,
}

impl Policy {
    pub(crate) const FROM_HANDSET: Self = Self {
        removed: FROM_HANDSET,
        edited: EDITED_FROM_HANDSET,
        uri_params: PARAMS_FROM_HANDSET,
        integrity_protected: None,
    };

    /// P-Preferred-Identity is all that such a caller can offer (TS 24.229 5.2.10.2).
    pub(crate) const FROM_UNREGISTERED: Self = Self {
        removed: FROM_HANDSET.without(PPreferredIdentity),
        ..Self::FROM_HANDSET
    };

    pub(crate) fn for_register(integrity_protected: Option<&'static str>) -> Self {
        Self {
            integrity_protected,
            ..Self::FROM_HANDSET
        }
    }

    pub(crate) fn toward_handset(message: &Message) -> Self {
        let mut removed = TO_HANDSET;
        if let StartLine::Response { .. } = message.start_line() {
            removed = removed.with(Reason);
        }
        // RFC 3325 7. Whoever asks that all header fields be hidden means these too (RFC 3323 5.1).
        let mut privacy = message
            .values(Privacy)
            .flat_map(|value| value.split(|&byte| byte == b';'));
        if privacy.any(|value| {
            let value = value.trim_ascii();
            value.eq_ignore_ascii_case(b"id") || value.eq_ignore_ascii_case(b"header")
        }) {
            removed = removed.with(PAssertedIdentity).with(RemotePartyId);
        }
        Self {
            removed,
            edited: EDITED_TO_HANDSET,
            uri_params: PARAMS_TO_HANDSET,
            integrity_protected: None,
        }
    }

    /// The same, with Session-Expires and Min-SE left for us to write.
    pub(crate) fn without_session_timer(self) -> Self {
        let removed = self.removed.with(SessionExpires).with(MinSe);
        Self { removed, ..self }
    }

    /// The same for a request whose `Priority: psap-callback` is not honoured (TS 24.229 4.4.14).
    pub(crate) fn without_callback(self) -> Self {
        let edited = self.edited.with(Priority);
        Self { edited, ..self }
    }

    /// Whether it is for a REGISTER that asks for IPsec and has none yet.
    pub(crate) fn is_unprotected(&self) -> bool {
        self.integrity_protected == Some("no")
    }

    /// The fields that [`apply`](Self::apply) must see.
    pub(crate) fn scope(&self) -> HeaderSet {
        self.removed.union(self.edited)
    }

    pub(crate) fn removes(&self, header: Header) -> bool {
        self.removed.contains(header.name)
    }

    pub(crate) fn apply(&self, splice: &mut Splice, header: Header) {
        let is = |value: &[u8], token: &str| value.eq_ignore_ascii_case(token.as_bytes());
        match header.name {
            _ if self.removes(header) => splice.remove(header.line),
            name if !self.edited.contains(name) => {}
            Authorization => mark_integrity(splice, header, self.integrity_protected),
            AuthenticationInfo | ProxyAuthenticate | WwwAuthenticate => remove_keys(splice, header),
            Contact | From | PAssertedIdentity | PAssociatedUri | PCalledPartyId
            | PPreferredIdentity | Path | ServiceRoute | To => {
                self.remove_uri_params(splice, header.value())
            }
            Geolocation => {
                for location in List::new(header.value()).flat_map(NameAddr::parse) {
                    remove_params(splice, location.params, &["loc-src"]);
                }
            }
            PAccessNetworkInfo => {
                retain_values(splice, header, |value| !is_network_provided(value))
            }
            // RFC 7090 5.3.
            Priority => retain_values(splice, header, |value| !is(value, "psap-callback")),
            // The agreement is with us, the first hop (RFC 3329 2.3.1).
            ProxyRequire | Require => retain_values(splice, header, |tag| !is(tag, "sec-agree")),
            _ => {}
        }
    }

    /// By text, since such a parameter may stand in a tel URI, in the user part of a SIP URI,
    /// after its host or after the URI, and the value may be ill-formed.
    #[inline]
    pub(crate) fn remove_uri_params(&self, splice: &mut Splice, text: &[u8]) {
        for at in memchr::memchr_iter(b';', text) {
            let rest = &text[at + 1..];
            if let Some(length) = length_if_named(rest, self.uri_params) {
                splice.remove(&text[at..=at + length]);
            }
        }
    }
}

/// By text and not by grammar, so that no quoting can hide the mark from us alone.
pub(crate) fn is_network_provided(access_network_info: &[u8]) -> bool {
    const MARK: &[u8] = b"network-provided";
    const W: usize = 3;
    memchr::memchr2_iter(b'w', b'W', access_network_info).any(|at| {
        let candidate = at
            .checked_sub(W)
            .and_then(|start| access_network_info.get(start..start + MARK.len()));
        candidate.is_some_and(|candidate| candidate.eq_ignore_ascii_case(MARK))
    })
}

/// The length of the parameter that `text` starts with, if it has one of `names`.
#[inline]
fn length_if_named(text: &[u8], names: &[&str]) -> Option<usize> {
    // Nearly every other one is told by its first letter.
    let first = text.first()?.to_ascii_lowercase();
    if first.is_ascii_alphabetic() && !names.iter().any(|name| name.as_bytes()[0] == first) {
        return None;
    }
    let end = text.iter().position(|byte| b";>@?,".contains(byte));
    let param = Param::new(&text[..end.unwrap_or(text.len())]);
    let name = unescape(param.name).map(|byte| byte.to_ascii_lowercase());
    // Removing half of a quoted string would change how the rest is split.
    let is_whole = memchr::memchr_iter(b'"', param.raw)
        .count()
        .is_multiple_of(2);
    (is_whole && names.iter().any(|known| name.clone().eq(known.bytes())))
        .then_some(param.raw.len())
}
