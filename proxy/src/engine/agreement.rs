//! Which security a REGISTER gets (RFC 3329 2.3, TS 24.229 5.2.2.1, 5.2.2.4).

use std::time::Duration;

use mayday_sip::HeaderName::{ProxyRequire, Require, SecurityClient, SecurityVerify, Supported};

use mayday_sip::parse_ip;

use super::Proxy;
use crate::config::Security;
use crate::flow::Transport;
use crate::metrics::Reason;
use crate::registration::{Association, Registering};
use crate::security::Key;
use crate::security::agreement::{Agreement, Mechanism, TLS_SERVER, has_tag, meaning, offers};
use crate::transaction::{Purpose, Transaction};
use crate::wire::reply::{self, Answered, ServerList};
use crate::wire::request::Request;
use crate::wire::text::put;

/// `reg-await-auth` (TS 24.229 7.8).
const OFFER_LIFETIME: Duration = Duration::from_mins(4);

/// What a handset offered before it was sent our list.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    /// The meaning of its Security-Client.
    client: Key,
    /// Whether the registrar challenged it.
    challenged: bool,
    /// The private user identity, if it gave one.
    private: Option<Key>,
}

impl Proxy<'_> {
    pub(super) fn agree(
        &mut self,
        request: &Request,
        registering: &Registering,
        association: Option<&Association>,
    ) -> Result<Agreement, Reason> {
        let (config, keys) = (&self.shared.config, &self.shared.keys);
        let (access, message, source) = (&config.access, request.message, request.source());
        let ipsec = (config.ipsec.as_ref()).filter(|_| source.transport != Transport::Tls);
        if let (Some(ipsec), Some(proof)) = (ipsec, request.top.source.proof) {
            return (self.continue_ipsec(ipsec, (request, proof), registering))
                .map(Agreement::Ipsec);
        }
        let is_required = has_tag(message, ProxyRequire);
        let is_asked = is_required || has_tag(message, Require);
        let behind_nat = || !request.top.direct && parse_ip(request.top.via.host).is_some();
        let propose = |behind_nat| self.propose(ipsec?, request, registering, behind_nat);
        let mut client = None;
        for mechanism in &access.security {
            match mechanism {
                Security::Ipsec if let Some(proposal) = propose(behind_nat()) => {
                    return (self.begin_ipsec(request, registering, proposal))
                        .map(Agreement::Ipsec);
                }
                Security::Tls if offers(message, "tls") => {
                    client = meaning(keys, Mechanism::listed(message, SecurityClient));
                    break;
                }
                // A handset that can do without gets what we prefer.
                Security::Ip if !is_asked => break,
                _ => {}
            }
        }
        if is_required && client.is_none() {
            return Err(match ipsec {
                // The handset then tries again without (TS 24.229 5.1.6.2).
                _ if registering.sos => Reason::NoCommonMechanism,
                // TS 33.203 M.7.2.
                Some(_) if propose(false).is_some() => Reason::NatNotOffered,
                Some(_) if offers(message, "ipsec-3gpp") || !access.admits(source) => {
                    Reason::AgreementFailed
                }
                _ => Reason::NoCommonMechanism,
            });
        }
        let offered = client.map_or(Agreement::None, Agreement::Offered);
        if source.transport == Transport::Tls && access.security.contains(&Security::Tls) {
            let verified = self.verify(request, registering, association, client)?;
            return Ok(verified.map_or(offered, Agreement::Verified));
        }
        if client.is_some() || registering.sos || access.admits(source) {
            Ok(offered)
        } else if has_tag(message, Supported) || has_tag(message, Require) {
            Err(Reason::AgreementFailed)
        } else {
            Err(Reason::SecurityRequired)
        }
    }

    /// Checks a REGISTER that came over TLS. Returns `client` if it concludes or keeps an agreement.
    fn verify(
        &self,
        request: &Request,
        registering: &Registering,
        association: Option<&Association>,
        client: Option<Key>,
    ) -> Result<Option<Key>, Reason> {
        let (keys, now) = (&self.shared.keys, self.link.now);
        let verify = meaning(keys, Mechanism::listed(request.message, SecurityVerify));
        let bound = association.filter(|known| known.agreed);
        let offer = self
            .state
            .offers
            .get(registering.challenge_key(keys, request.source()), now);
        let is_answer = offer.is_some() && registering.answers_challenge;
        if verify.is_none() && bound.is_none() && !is_answer {
            // TLS without an agreement, or before one.
            return Ok(None);
        }
        let private = registering.private_identity();
        let is_user = match (bound, offer) {
            (Some(known), _) => known.has_user(registering.user(), now),
            (None, Some(offer)) => {
                (registering.answers_challenge || !offer.challenged)
                    && offer.private.is_none_or(|known| Some(known) == private)
            }
            // The offer is forgotten. The registrar still authenticates, and our list is checked.
            (None, None) => registering.answers_challenge,
        };
        if !is_user {
            return Err(Reason::WrongUser);
        }
        let is_unchanged =
            bound.is_some() || offer.is_none_or(|offer| Some(offer.client) == client);
        let server = meaning(keys, [Mechanism::new(TLS_SERVER.as_bytes())]);
        client
            .filter(|_| is_unchanged && verify == server)
            .map(Some)
            .ok_or(Reason::AgreementFailed)
    }

    /// Takes note of the registrar's answer. Returns whether it is kept from the handset.
    pub(super) fn settle_agreement(&mut self, transaction: &mut Transaction, status: u16) -> bool {
        let Some(Purpose::Register(registering)) =
            transaction.downstream.as_ref().map(|known| &known.purpose)
        else {
            return false;
        };
        let (shared, handset) = (self.shared, transaction.handset);
        // Its own SAs have gone, and those in their place are for another user.
        if let Agreement::Ipsec(negotiation) = registering.agreement
            && (negotiation.carrier).is_some_and(|spi| shared.sas.with_spi(spi, |_| ()).is_none())
            && shared.sas.is_anothers(handset, registering.user())
        {
            self.count(Reason::NoSa);
            self.conclude(transaction, 408);
            return true;
        }
        let is_ok = (200..300).contains(&status);
        // A registrar that does not challenge must not leave the handset registered in clear text.
        let is_withheld = is_ok && !registering.sos && !shared.config.access.admits(handset);
        let list = match registering.agreement {
            Agreement::None => return false,
            Agreement::Ipsec(_) => ServerList::Ipsec(None),
            Agreement::Offered(client) | Agreement::Verified(client) => {
                let key = registering.challenge_key(&shared.keys, handset);
                if status == 401 || is_withheld {
                    let offer = Offer {
                        client,
                        challenged: !is_ok,
                        private: registering.private_identity(),
                    };
                    (self.state.offers).insert(key, offer, self.link.now + OFFER_LIFETIME);
                } else if is_ok {
                    self.state.offers.remove(key);
                }
                ServerList::Tls
            }
        };
        if is_withheld {
            let tag = transaction.key;
            self.note_failure(transaction, 494, Reason::AgreementFailed);
            self.conclude_with(transaction, 494, |out, request| {
                reply::write_head(out, Answered::Forwarded(request), 494, tag);
                reply::put_security_server(out, &shared.config, list);
                put!(out, "Content-Length: 0\r\n\r\n");
            });
        }
        is_withheld
    }
}
