//! Registrations, and the IP associations that tie them to handsets (TS 24.229 5.2.2).

mod association;
mod contact;
mod identities;
mod lifecycle;
mod moves;
mod notified;
mod reginfo;
mod registry;
pub(crate) mod subscription;
mod underway;
mod wildcard;

use std::sync::Arc;

use mayday_sip::{HeaderName, Message, NameAddr, Uri, parse_ip};

pub(crate) use association::Association;
pub(crate) use contact::put_granted_contact;
pub(crate) use identities::Identities;
pub(crate) use lifecycle::{Exchange, Registrations};
pub(crate) use reginfo::Reginfo;
pub(crate) use registry::{Pinned, Registry};

use crate::flow::{Endpoint, Transport};
use crate::security::agreement::Agreement;
use crate::security::{Credentials, FlowToken, Key, Keys};
use crate::time::Time;
use crate::wire::request::{Refusal, Request, TopVia};
use crate::wire::route::RouteSet;
use contact::Binding;

/// One public user identity, with its implicit set, registered from one handset.
#[derive(Clone)]
pub(crate) struct Registration {
    /// Tells it from the handset's other registrations, in the flow token.
    pub(crate) id: u32,
    pub(crate) sos: bool,
    pub(crate) subscriber: Subscriber,
    /// Stands for the user part of the private identity, or else of To: mostly the IMSI, by which an
    /// operator finds it. Among a million, 32 bits would now and then name a stranger too.
    pub(crate) user: Key,
    /// The registered Contact URI.
    contact: Key,
    /// The same on whichever port of its address the handset registers.
    pub(crate) device: Key,
    pub(crate) expires: Time,
    pub(crate) identities: Identities,
    pub(crate) service_route: Arc<RouteSet>,
    /// The subscriber's home domain.
    pub(crate) home: Key,
    pub(crate) is_own_subscriber: bool,
    /// Whether the REGISTER named a radio access (TS 24.229 7.7).
    pub(crate) radio: bool,
    /// The network has ended it. It is kept a little longer, for requests within dialogs and for
    /// emergencies (TS 24.229 5.2.5.2).
    pub(crate) deregistered: bool,
}

/// Who registered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subscriber {
    /// The private user identity. GIBA sends none, and the public one stands in (TS 24.229 5.2.2.6).
    pub(crate) private: Key,
    /// The public user identity in To.
    public: Key,
}

/// A REGISTER on its way to the registrar.
#[derive(Clone, Copy)]
pub(crate) struct Registering {
    pub(crate) id: u32,
    pub(crate) sos: bool,
    pub(crate) is_removal: bool,
    subscriber: Subscriber,
    /// Whether the handset's Via has its true address.
    pub(crate) direct: bool,
    sent_by: Key,
    pub(crate) answers_challenge: bool,
    pub(crate) resynchronises: bool,
    pub(crate) agreement: Agreement,
}

impl Registration {
    /// Whether we subscribe to its reg event: never if either end said `sos` (TS 24.229 5.2.10.1).
    fn is_watched(&self) -> bool {
        !self.sos && !self.deregistered && !FlowToken::is_emergency_id(self.id)
    }

    /// Whether a request gives one of its identities as the sender's, or gives none at all.
    pub(crate) fn is_claimed_by(&self, keys: &Keys, request: &Message) -> bool {
        let from = NameAddr::parse(request.value(HeaderName::From).unwrap_or_default());
        let is_anonymous = |uri| {
            matches!(Uri::parse(uri), Ok(Uri::Sip(uri)) if uri.user.eq_ignore_ascii_case(b"anonymous")
                || uri.host.eq_ignore_ascii_case(b"anonymous.invalid"))
        };
        self.identities.preferred(request).next().is_some()
            || from.is_ok_and(|from| {
                self.has_identity(keys, from.uri)
                    || (is_anonymous(from.uri)
                        && request.header(HeaderName::PPreferredIdentity).is_none())
            })
    }

    fn has_identity(&self, keys: &Keys, uri: &[u8]) -> bool {
        self.identities.has(uri) || public_key(keys, uri) == self.subscriber.public
    }

    /// Whether From, P-Preferred-Identity or Contact shows that the sender knows this registration.
    fn is_named_by(&self, keys: &Keys, request: &Message) -> bool {
        let from = NameAddr::parse(request.value(HeaderName::From).unwrap_or_default());
        let contact = || Binding::requested(request).ok().flatten();
        from.is_ok_and(|from| self.has_identity(keys, from.uri))
            || self.identities.preferred(request).next().is_some()
            || contact().is_some_and(|contact| contact.key(keys) == self.contact)
    }
}

impl Registering {
    pub(crate) fn new(keys: &Keys, request: &Request) -> Result<Self, Refusal> {
        let message = request.message;
        let to = NameAddr::parse(message.value(HeaderName::To).unwrap_or_default());
        let to = to.map_err(|error| Refusal::unparsable("To", error))?;
        let public = public_key(keys, to.uri);
        let credentials = Credentials::of(message).ok_or(Refusal::malformed("Authorization"))?;
        let private = credentials
            .username
            .map_or(public, |username| keys.lasting_key(username));
        // GIBA authenticates by the address in the bottom Via, which must be the one that we checked.
        if credentials.username.is_none() && message.values(HeaderName::Via).nth(1).is_some() {
            return Err(Refusal::malformed("Via"));
        }
        let requested = Binding::requested(message)?;
        let sos = requested.is_some_and(|binding| binding.sos);
        Ok(Self {
            id: FlowToken::registration_id(public, sos),
            sos,
            is_removal: requested.is_some_and(|binding| binding.is_removal()),
            subscriber: Subscriber { private, public },
            direct: request.top.direct,
            sent_by: sent_by(keys, request.top),
            answers_challenge: credentials.answers_challenge,
            resynchronises: credentials.resynchronises,
            agreement: Agreement::None,
        })
    }

    /// A refresh that leaves out its credentials is still that of the user who gave them.
    pub(crate) fn within(
        self,
        association: Option<&Association>,
        register: &Message,
        now: Time,
    ) -> Self {
        let is_earlier = |known: &&Registration| {
            known.id == self.id && known.subscriber.public == self.subscriber.public
        };
        let earlier = association
            .filter(|_| register.header(HeaderName::Authorization).is_none())
            .and_then(|association| association.registrations(now).find(is_earlier));
        Self {
            subscriber: earlier.map_or(self.subscriber, |earlier| earlier.subscriber),
            ..self
        }
    }

    /// The same for a REGISTER and for the one that answers its challenge, which may come over
    /// another flow and be the first with credentials.
    pub(crate) fn challenge_key(&self, keys: &Keys, handset: Endpoint) -> Key {
        keys.key((
            Endpoint::udp(handset.ip, 0),
            self.subscriber.public,
            self.sos,
        ))
    }

    /// The registration that this REGISTER is about, if `association` already holds it.
    pub(crate) fn earlier<'a>(
        &self,
        association: &'a Association,
        now: Time,
    ) -> Option<&'a Registration> {
        association
            .registrations(now)
            .find(|known| known.id == self.id && known.subscriber == self.subscriber)
    }

    /// What [`Association::has_user`] knows the user by.
    pub(crate) fn user(&self) -> Key {
        self.subscriber.private
    }

    /// `None` if the REGISTER has no credentials.
    pub(crate) fn private_identity(&self) -> Option<Key> {
        Some(self.subscriber.private).filter(|&private| private != self.subscriber.public)
    }

    /// The value of `integrity-protected` (TS 24.229 5.2.2.2 to 5.2.2.4).
    pub(crate) fn integrity_protected(
        &self,
        association: Option<&Association>,
        transport: Transport,
        now: Time,
    ) -> Option<&'static str> {
        let (yes, pending) = match (transport, self.agreement) {
            (_, Agreement::Ipsec(ipsec)) => {
                return Some(if ipsec.is_protected { "yes" } else { "no" });
            }
            (Transport::Tls, _) => ("tls-yes", "tls-pending"),
            (_, Agreement::None) => ("ip-assoc-yes", "ip-assoc-pending"),
            _ => return None,
        };
        let mut known = association
            .into_iter()
            .flat_map(|association| association.registrations(now));
        if known.any(|known| {
            !known.deregistered
                && known.sos == self.sos
                && known.subscriber.private == self.subscriber.private
        }) {
            Some(yes)
        } else {
            self.answers_challenge.then_some(pending)
        }
    }

    /// The name of the handset: that of its association if the user is registered there,
    /// so that its Path stays the same (TS 24.229 5.2.2.1), and else the source.
    pub(crate) fn handset(
        &self,
        association: Option<&Association>,
        source: Endpoint,
        now: Time,
    ) -> Endpoint {
        let is_own = |known: &Registration| known.subscriber.is_same_user(self.subscriber);
        let own = association.filter(|association| association.registrations(now).any(is_own));
        own.map_or(source, |association| association.handset)
    }
}

fn public_key(keys: &Keys, identity: &[u8]) -> Key {
    match Uri::parse(identity) {
        Ok(Uri::Sip(uri)) => keys.lasting_key((uri.user, host_key(keys, uri.host))),
        _ => keys.caseless_key(identity),
    }
}

/// Stands for the host and port of a handset's Via, which an association binds (TS 24.229 5.2.2.3).
fn sent_by(keys: &Keys, top: &TopVia) -> Key {
    keys.lasting_key((host_key(keys, top.via.host), top.source.flow.listening_port))
}

/// The same for every spelling of a name or an address.
fn host_key(keys: &Keys, host: &[u8]) -> Key {
    parse_ip(host).map_or_else(|| keys.caseless_key(host), |ip| keys.lasting_key(ip))
}

impl Subscriber {
    fn is_same_user(self, other: Self) -> bool {
        self.private == other.private || self.public == other.public
    }
}
