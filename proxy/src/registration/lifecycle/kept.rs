//! A handset's record, from the tables and back.

use std::sync::Arc;

use super::Registrations;
use crate::engine::Shared;
use crate::flow::{Endpoint, Side};
use crate::registration::{Association, Identities, Registration, Subscriber};
use crate::state::codec::{Clock, StoredFlow};
use crate::state::{Extent, Note, SaKeys, format};
use crate::wire::route::RouteSet;

impl Registrations {
    /// Each place from `start` on, with the name of its association if it has one.
    pub(crate) fn names_from(&self, start: usize) -> impl Iterator<Item = Option<Endpoint>> {
        self.expiry.from(start).map(|(_, name)| name.copied())
    }

    #[inline]
    pub(crate) fn notes(&mut self) -> [&mut Vec<Note>; 3] {
        [
            &mut self.notes,
            &mut self.sas.notes,
            &mut self.subscriptions.notes,
        ]
    }

    pub(crate) fn keep(
        &self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
        extent: Extent,
    ) -> (format::Handset, SaKeys) {
        let (sets, keys) = self.sas.keep(shared, clock, handset, extent);
        let registry = shared.registry.pin();
        let association = registry.get(handset).map(|known| format::Association {
            flow: StoredFlow::of(&shared.config, known.flow),
            direct: known.direct,
            sent_by: known.sent_by,
            agreed: known.agreed,
            outbound: known.outbound,
            registrations: (known.registrations.iter())
                .map(|registration| keep(shared, clock, registration))
                .collect(),
        });
        let record = format::Handset {
            association,
            subscription: self.subscriptions.keep(shared, clock, handset),
            sets,
        };
        (record, keys)
    }

    /// Puts `record` in the place of all that is known of `handset`. Returns whether any of it holds.
    pub(crate) fn restore(
        &mut self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
        (record, keys): (format::Handset, &[u8]),
    ) -> bool {
        let registry = shared.registry.pin();
        // Whoever wrote the record has sent what its change calls for.
        self.subscriptions.forget(shared, handset);
        let association = (record.association)
            .and_then(|stored| self.association(shared, clock, handset, stored))
            // Without its SAs it could neither be reached nor be heard.
            .filter(|known| {
                !known.registrations.is_empty() && (!handset.is_protected() || !keys.is_empty())
            });
        let is_registered = association.is_some();
        let ended = || {
            registry.get(handset).map(|known| Association {
                registrations: Default::default(),
                ..*known
            })
        };
        if let Some(association) = association.or_else(ended) {
            self.store(shared, &registry, clock.now, association);
        }
        if let Some(subscription) = record.subscription.filter(|_| is_registered) {
            (self.subscriptions).restore(shared, clock, handset, subscription);
        }
        let has_sets = handset.is_protected()
            && (self.sas).restore(shared, clock, handset, &record.sets, keys);
        is_registered || has_sets
    }

    fn association(
        &mut self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
        stored: format::Association,
    ) -> Option<Association> {
        let flow = stored.flow.resolve(&shared.config, Side::Access)?;
        let live = (stored.registrations.into_iter()).filter(|it| it.expires > clock.calendar);
        Some(Association {
            handset,
            flow,
            direct: stored.direct,
            sent_by: stored.sent_by,
            connected: !flow.is_reliable() || handset.is_protected(),
            agreed: stored.agreed,
            outbound: stored.outbound,
            registrations: (live.filter_map(|it| self.restored(shared, clock, it))).collect(),
        })
    }

    fn restored(
        &mut self,
        shared: &Shared,
        clock: Clock,
        stored: format::Registration,
    ) -> Option<Registration> {
        Some(Registration {
            id: stored.id,
            sos: stored.sos,
            subscriber: Subscriber {
                private: stored.private,
                public: stored.public,
            },
            user: stored.user,
            contact: stored.contact,
            device: stored.device,
            expires: clock.time(stored.expires),
            identities: Identities::restore(&stored.identities)?,
            service_route: self.service_route(shared, stored.service_route)?,
            home: stored.home,
            is_own_subscriber: stored.home == shared.home_domain,
            radio: stored.radio,
            deregistered: stored.deregistered,
        })
    }

    fn service_route(&mut self, shared: &Shared, stored: format::Route) -> Option<Arc<RouteSet>> {
        let key = shared.keys.key((&stored.values, stored.next_hop.remote));
        match self.routes.get(&key) {
            Some(known) => Some(known.clone()),
            None => Some(self.share(&shared.keys, RouteSet::restore(shared, stored)?)),
        }
    }
}

fn keep(shared: &Shared, clock: Clock, registration: &Registration) -> format::Registration {
    format::Registration {
        id: registration.id,
        sos: registration.sos,
        private: registration.subscriber.private,
        public: registration.subscriber.public,
        user: registration.user,
        contact: registration.contact,
        device: registration.device,
        home: registration.home,
        expires: clock.date(registration.expires),
        radio: registration.radio,
        deregistered: registration.deregistered,
        identities: registration.identities.keep(),
        service_route: registration.service_route.keep(&shared.config),
    }
}
