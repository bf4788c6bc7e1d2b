//! Calls from a PSAP to someone who has called it (RFC 7090).

use mayday_sip::{HeaderName, Message, NameAddr, Uri};

use crate::config::Config;
use crate::registration::Identities;

/// Whose mark is honoured.
pub(crate) struct Psaps {
    /// Everyone's whom the core lets through.
    any: bool,
    identities: Option<Identities>,
    domains: Vec<String>,
}

impl Psaps {
    pub(crate) fn new(config: &Config) -> Self {
        let listed = config.emergency.psaps.iter().flatten().cloned();
        let (uris, domains): (Vec<_>, _) = listed.partition(|entry| entry.contains(':'));
        let addresses: Vec<_> = uris.iter().map(|uri| format!("<{uri}>")).collect();
        Self {
            any: config.emergency.psaps.is_none(),
            identities: Identities::new(addresses.iter().map(String::as_bytes)),
            domains,
        }
    }

    /// RFC 7090 4, 5.3. Only the core can say so: the mark is removed from a handset's requests.
    #[inline]
    pub(crate) fn is_callback(&self, request: &Message) -> bool {
        let mut priorities = request.values(HeaderName::Priority);
        let asserted = request.values(HeaderName::PAssertedIdentity);
        priorities.any(|value| value.eq_ignore_ascii_case(b"psap-callback"))
            && (self.any || (asserted.flat_map(NameAddr::parse)).any(|caller| self.has(caller.uri)))
    }

    fn has(&self, caller: &[u8]) -> bool {
        let is_listed = |host: &[u8]| {
            (self.domains.iter()).any(|domain| host.eq_ignore_ascii_case(domain.as_bytes()))
        };
        self.identities
            .as_ref()
            .is_some_and(|known| known.has(caller))
            || matches!(Uri::parse(caller), Ok(Uri::Sip(uri)) if is_listed(uri.host))
    }
}
