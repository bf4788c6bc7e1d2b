//! Makes, renews and ends registrations, as the registrar's answers and the clock say
//! (TS 24.229 5.2.2.1, 5.2.5.1).

mod kept;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mayday_sip::{HeaderName, Message, StartLine, Uri};

use super::association::RegistrationList;
use super::contact::Binding;
use super::moves::Moves;
use super::subscription::Subscriptions;
use super::{Association, Identities, Pinned, Reginfo, Registering, Registration, notified};
use crate::emergency::is_access_of;
use crate::engine::Shared;
use crate::flow::{Destination, Endpoint, Protection, WorkerId};
use crate::ipsec::Lifecycle;
use crate::journal::{private_user, sender_of, user_key};
use crate::security::agreement::Agreement;
use crate::security::{Key, Keys};
use crate::state::Note;
use crate::state::format::Name;
use crate::table::{Resolution, Table};
use crate::time::Time;
use crate::wire::keep_alive::requires_outbound;
use crate::wire::request::{Request, delta_seconds};
use crate::wire::route::RouteSet;

/// RFC 3261 10.2.1.1.
const DEFAULT_EXPIRES: u32 = 3600;

/// The most registrations over one association; a further one displaces the oldest normal one.
const MAX_REGISTRATIONS: usize = 16;

/// The most routes remembered for sharing.
const MAX_SHARED_ROUTES: usize = 1024;

/// A worker's part in the registry: it writes the entries of the handsets that it owns.
pub(crate) struct Registrations {
    expiry: Table<Endpoint>,
    /// The association of each [device](Registration::device).
    devices: Table<Endpoint>,
    /// Most handsets have the same Service-Route, so they share one copy.
    routes: HashMap<Key, Arc<RouteSet>, Keys>,
    pub(crate) moves: Moves,
    pub(crate) sas: Lifecycle,
    pub(crate) subscriptions: Subscriptions,
    notes: Vec<Note>,
}

/// A REGISTER and its final response.
pub(crate) struct Exchange<'a> {
    pub(crate) registering: Registering,
    pub(crate) handset: Endpoint,
    /// The flow that the REGISTER came over.
    pub(crate) flow: Destination,
    pub(crate) registrar: Destination,
    pub(crate) request: &'a Message<'a>,
    pub(crate) response: &'a Message<'a>,
    pub(crate) status: u16,
}

impl Registrations {
    pub(crate) fn new(shared: &Shared, worker: WorkerId) -> Self {
        let keys = &shared.keys;
        Self {
            subscriptions: Subscriptions::new(keys, keys.key(("reg", shared.keeping.run, worker))),
            notes: Vec::new(),
            expiry: Table::new(Resolution::COARSE),
            devices: Table::new(Resolution::COARSE),
            routes: HashMap::with_hasher(keys.clone()),
            moves: Moves::new(),
            sas: Lifecycle::new(),
        }
    }

    pub(crate) fn handle_answer(&mut self, shared: &Shared, now: Time, exchange: &Exchange) {
        let Exchange {
            registering,
            handset,
            flow,
            ..
        } = *exchange;
        if handset.is_protected() && (200..300).contains(&exchange.status) {
            self.end_other_users(shared, now, handset, registering.user());
        }
        let key = shared.keys.key(handset);
        self.expiry.expect(key);
        self.subscriptions.expect(key);
        let Ok(Some(requested)) = Binding::requested(exchange.request) else {
            return;
        };
        let registry = shared.registry.pin();
        let known = registry.get(handset);
        let mut registrations: RegistrationList = known
            .into_iter()
            .flat_map(|known| known.registrations(now))
            .cloned()
            .collect();
        let is_renewed = |known: &Registration| {
            known.id == registering.id && known.subscriber == registering.subscriber
        };
        match exchange.status {
            200..300 => {
                let contact = requested.key(&shared.keys);
                if let Some((sos, seconds)) =
                    grant(&shared.keys, exchange, &requested, &registrations)
                {
                    // Where clear text or a set is for emergencies alone, no 200 can make more of it.
                    let sos = sos
                        || handset.protection == Protection::Emergency
                        || !shared.config.access.admits(handset);
                    let expires = now + Duration::from_secs(seconds.into());
                    let user = (
                        Endpoint::udp(handset.ip, 0),
                        registering.subscriber.private,
                        registering.id,
                    );
                    let device = shared.keys.texts_key(user, requested.instance());
                    self.devices.expect(device);
                    let earlier = (registrations.iter())
                        .find(|known| is_renewed(known) && !known.deregistered);
                    let Some(new) = self.registration(
                        shared,
                        exchange,
                        earlier,
                        (sos, contact, device, expires),
                    ) else {
                        return;
                    };
                    self.end_on_former_flow(shared, &registry, now, exchange, &new);
                    let subscribes = earlier.is_none() && new.is_watched();
                    insert(&mut registrations, new);
                    let association = Association {
                        handset,
                        flow: requested.reached_by(flow),
                        direct: registering.direct,
                        sent_by: registering.sent_by,
                        connected: true,
                        agreed: matches!(registering.agreement, Agreement::Verified(_)),
                        outbound: requires_outbound(exchange.response),
                        registrations,
                    };
                    self.store(shared, &registry, now, association);
                    if subscribes {
                        let (own, registrar) = ((handset, registering.id), exchange.registrar);
                        self.subscriptions.start(shared, now, own, Some(registrar));
                    }
                    return;
                }
                // Removing some other contact of the user leaves this one registered.
                registrations.retain(|known| {
                    // Any identity of the implicit set names all of it (TS 24.229 5.2.5.1).
                    let is_named = (known.id == registering.id
                        && known.subscriber.is_same_user(registering.subscriber))
                        || (known.sos == registering.sos
                            && known.identities.has_to(exchange.request));
                    !(is_named && (requested.is_wildcard() || known.contact == contact))
                });
            }
            // TS 24.229 5.2.2.3.
            500 | 504 if !handset.is_protected() => {
                registrations.retain(|known| !is_renewed(known))
            }
            _ => return,
        }
        // A store that we could not read yet may have what has ended here.
        self.notes.push(Note::changed(Name::Handset(handset)));
        if let Some(known) = known {
            self.reduce(shared, &registry, now, known, registrations);
        }
    }

    /// Any 200 gives the SAs of `handset` to `user`, even one that registers nothing.
    fn end_other_users(&mut self, shared: &Shared, now: Time, handset: Endpoint, user: Key) {
        let registry = shared.registry.pin();
        let is_own = |known: &Registration| known.subscriber.private == user;
        if let Some(known) = registry.get(handset)
            && !known.registrations.iter().all(is_own)
        {
            let mut association = known.clone();
            association.registrations.retain(|known| is_own(known));
            self.store(shared, &registry, now, association);
        }
    }

    /// Returns how many there were.
    pub(crate) fn end_normal(&mut self, shared: &Shared, now: Time, handset: Endpoint) -> usize {
        let registry = shared.registry.pin();
        let Some(known) = registry.get(handset) else {
            return 0;
        };
        let registrations: RegistrationList = known
            .registrations(now)
            .filter(|it| it.sos)
            .cloned()
            .collect();
        let ended = known.registrations(now).count() - registrations.len();
        self.reduce(shared, &registry, now, known, registrations);
        ended
    }

    /// Takes a reg-event NOTIFY with its document. Returns whether its subscription exists.
    pub(crate) fn handle_notify(
        &mut self,
        shared: &Shared,
        now: Time,
        handset: Endpoint,
        notify: (&Request, Option<Reginfo>),
    ) -> bool {
        let news = (self.subscriptions).handle_notify(shared, now, handset, notify);
        let registry = shared.registry.pin();
        if let Some((subscribed, Some(document))) = &news
            && let Some(known) = registry.get(handset)
            && let Some(revised) = notified::apply(shared, now, known, *subscribed, document)
        {
            self.store(shared, &registry, now, revised);
        }
        news.is_some()
    }

    /// The association in which a device is registered now.
    pub(crate) fn holder(&self, device: Key) -> Option<Endpoint> {
        self.devices.get(self.devices.find(device)?).copied()
    }

    /// A NAT gives the port that a handset has left to anyone. A contact that the registrar keeps
    /// beside the new one may be another device of the user.
    fn end_on_former_flow(
        &mut self,
        shared: &Shared,
        registry: &Pinned,
        now: Time,
        exchange: &Exchange,
        new: &Registration,
    ) {
        let former = self
            .holder(new.device)
            .filter(|&former| former != exchange.handset);
        let Some(former) = former.and_then(|former| registry.get(former)) else {
            return;
        };
        let has_moved = |known: &Registration| {
            known.device == new.device
                && (known.contact == new.contact
                    || (former.handset.is_protected() && exchange.handset.is_protected())
                    || Binding::is_dropped(&shared.keys, exchange.response, known.contact))
        };
        if former.registrations(now).any(has_moved) {
            self.moves.note(
                &shared.keys,
                now,
                former,
                exchange.handset,
                new.subscriber.private,
            );
        }
        let registrations: RegistrationList = former
            .registrations(now)
            .filter(|known| !has_moved(known))
            .cloned()
            .collect();
        // The handset has lost its former SAs (TS 24.229 5.2.2.2).
        if matches!(exchange.registering.agreement, Agreement::Ipsec(ipsec) if ipsec.is_initial)
            && registrations.is_empty()
        {
            self.sas.end(shared, now, former.handset, now);
        }
        self.reduce(shared, registry, now, former, registrations);
    }

    /// Ends the expired registrations of one association. Returns whether there was one to look at.
    pub(crate) fn handle_timeout(&mut self, shared: &Shared, now: Time) -> bool {
        let Some(slot) = self.expiry.pop_due(now) else {
            return false;
        };
        let registry = shared.registry.pin();
        match self
            .expiry
            .get(slot)
            .and_then(|&handset| registry.get(handset))
        {
            Some(known) if next_expiry(known) > now => {
                self.expiry.schedule(slot, now, next_expiry(known))
            }
            Some(known) => {
                let registrations = known.registrations(now).cloned().collect();
                self.reduce(shared, &registry, now, known, registrations);
            }
            None => _ = self.expiry.remove(slot),
        }
        true
    }

    pub(crate) fn next_deadline(&self) -> Time {
        (self.expiry.next_deadline())
            .min(self.subscriptions.next_deadline())
            .min(self.sas.next_deadline())
    }

    /// Leaves `known` with these of its registrations.
    fn reduce(
        &mut self,
        shared: &Shared,
        registry: &Pinned,
        now: Time,
        known: &Association,
        registrations: RegistrationList,
    ) {
        let association = Association {
            registrations,
            ..*known
        };
        self.store(shared, registry, now, association);
    }

    fn store(
        &mut self,
        shared: &Shared,
        registry: &Pinned,
        now: Time,
        mut association: Association,
    ) {
        let slot = self.expiry.reserve(shared.keys.key(association.handset));
        if association.registrations.is_empty() {
            self.expiry.remove(slot);
        } else {
            self.expiry.put(slot, association.handset);
            self.expiry.schedule(slot, now, next_expiry(&association));
        }
        let handset = association.handset;
        self.notes.push(Note::Changed {
            name: Name::Handset(handset),
            emergency: association.registrations.iter().any(|known| known.sos),
        });
        if handset.is_protected() && association.registrations.is_empty() {
            // They outlast the transaction that ended it (TS 24.229 5.2.5.1).
            (self.sas).end(shared, now, handset, now + shared.config.timers.timeout());
        }
        for old in registry
            .get(handset)
            .iter()
            .flat_map(|old| &old.registrations)
        {
            if let Some(slot) = self.devices.find(old.device)
                && self.devices.get(slot) == Some(&handset)
            {
                self.devices.remove(slot);
            }
        }
        for registration in &association.registrations {
            let slot = self.devices.reserve(registration.device);
            self.devices.put(slot, handset);
        }
        self.subscriptions.follow(shared, now, &association);
        association.registrations.shrink_to_fit();
        registry.store(association);
    }

    /// What a refresh leaves out stays as the `earlier` 200 gave it.
    fn registration(
        &mut self,
        shared: &Shared,
        exchange: &Exchange,
        earlier: Option<&Registration>,
        (sos, contact, device, expires): (bool, Key, Key, Time),
    ) -> Option<Registration> {
        let Exchange {
            registering,
            request,
            response,
            ..
        } = *exchange;
        let identities = match (
            Identities::new(response.values(HeaderName::PAssociatedUri)),
            earlier,
        ) {
            (Some(listed), Some(earlier)) if earlier.contact == contact => {
                listed.with_notified(&earlier.identities)
            }
            (Some(listed), _) => listed,
            (None, Some(earlier)) => earlier.identities.clone(),
            (None, None) => Identities::of_to(request)?,
        };
        let service_route = match earlier {
            Some(earlier)
                if response.values(HeaderName::ServiceRoute).next().is_none()
                    && !earlier.service_route.values.is_empty() =>
            {
                earlier.service_route.clone()
            }
            _ => self.share(
                &shared.keys,
                RouteSet::new(
                    shared,
                    response.values(HeaderName::ServiceRoute),
                    exchange.registrar,
                ),
            ),
        };
        let home = home_domain(shared, request, &identities);
        Some(Registration {
            id: registering.id,
            sos,
            subscriber: registering.subscriber,
            user: match private_user(request) {
                Some(user) => user_key(&shared.keys, user),
                None => user_key(&shared.keys, sender_of(request)),
            },
            contact,
            device,
            expires,
            identities,
            service_route,
            home,
            is_own_subscriber: home == shared.home_domain,
            radio: match request.header(HeaderName::PAccessNetworkInfo) {
                Some(_) => is_access_of(request, &shared.config.radio.access_types),
                None => earlier.is_some_and(|earlier| earlier.radio),
            },
            deregistered: false,
        })
    }

    fn share(&mut self, keys: &Keys, route: RouteSet) -> Arc<RouteSet> {
        if self.routes.len() == MAX_SHARED_ROUTES {
            self.routes.clear();
        }
        let key = keys.key((&route.values, route.next_hop.remote));
        self.routes
            .entry(key)
            .or_insert_with(|| Arc::new(route))
            .clone()
    }
}

/// The kind and the seconds of the registration that a 200 grants, if it grants one.
fn grant(
    keys: &Keys,
    exchange: &Exchange,
    requested: &Binding,
    known: &[Registration],
) -> Option<(bool, u32)> {
    let response = exchange.response;
    // Whatever the 200 still lists is some other binding.
    if requested.is_removal() {
        return None;
    }
    let granted = if response.values(HeaderName::Contact).next().is_none() {
        let expires = response.value(HeaderName::Expires).and_then(delta_seconds);
        requested.renewed_for(expires)
    } else {
        // The 200 decides the kind (TS 24.229 5.2.10.1), unless its entry is that of the handset's
        // other registration, which may have the same URI (7.2A.13.3).
        let other_kind = !requested.sos;
        let has_other = known
            .iter()
            .any(|known| known.sos == other_kind && known.id != exchange.registering.id);
        let same = requested.granted(keys, response, requested.sos);
        same.or_else(|| {
            requested
                .granted(keys, response, other_kind)
                .filter(|_| !has_other)
        })?
    };
    let seconds = granted
        .expires
        .or(requested.expires)
        .unwrap_or(DEFAULT_EXPIRES);
    // A refresh does not change the kind.
    let earlier = known
        .iter()
        .find(|known| known.id == exchange.registering.id);
    let sos = earlier.map_or(granted.sos, |earlier| earlier.sos);
    (seconds > 0).then_some((sos, seconds))
}

/// One flow serves one user: a new one displaces the old (TS 24.229 5.2.2.3).
fn insert(registrations: &mut RegistrationList, new: Registration) {
    // The two kinds may have been authenticated in different ways, and under different names.
    registrations.retain(|known| {
        known.subscriber.is_same_user(new.subscriber)
            || (known.sos != new.sos && known.identities.overlaps(&new.identities))
    });
    // A handset has one emergency registration at most (TS 24.229 5.1.6.2).
    registrations.retain(|known| !(known.sos && new.sos) || known.id == new.id);
    if let Some(known) = registrations.iter_mut().find(|known| known.id == new.id) {
        *known = new;
        return;
    }
    if registrations.len() == MAX_REGISTRATIONS {
        registrations.remove(usize::from(registrations[0].sos));
    }
    registrations.push(new);
}

/// The first domain that we know among those of the asserted identities (TS 24.229 5.2.10.3) and
/// the REGISTER's Request-URI, or else the latter.
fn home_domain(shared: &Shared, register: &Message, identities: &Identities) -> Key {
    let domain = |uri| {
        Some(
            shared
                .keys
                .caseless_key(Uri::parse(uri).ok()?.into_sip()?.host),
        )
    };
    let registered = match register.start_line() {
        StartLine::Request { uri, .. } => domain(uri),
        StartLine::Response { .. } => None,
    };
    let mut domains = identities
        .iter()
        .filter_map(|identity| domain(identity.uri))
        .chain(registered);
    let known =
        domains.find(|&domain| domain == shared.home_domain || shared.lists.is_partner(domain));
    known.or(registered).unwrap_or(Key(0))
}

fn next_expiry(association: &Association) -> Time {
    association
        .registrations
        .iter()
        .map(|registration| registration.expires)
        .min()
        .unwrap_or(Time::NEVER)
}
