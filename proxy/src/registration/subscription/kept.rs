//! A subscription in its handset's record.

use super::{DialogId, Established, LEAST_INTERVAL, Phase, State, Subscription, Subscriptions};
use crate::engine::Shared;
use crate::flow::Endpoint;
use crate::state::codec::Clock;
use crate::state::format;
use crate::wire::route::RouteSet;

impl Subscriptions {
    pub(in crate::registration) fn keep(
        &self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
    ) -> Option<format::Subscription> {
        let known = self.table.get(self.table.find(shared.keys.key(handset))?)?;
        Some(format::Subscription {
            registration: known.registration,
            id: known.id.0,
            cseq: known.cseq,
            // The answer to a SUBSCRIBE on its way would find no transaction.
            due: clock.date(match known.phase {
                Phase::Resting => known.due,
                Phase::Ready | Phase::Unanswered => clock.now,
            }),
            dialog: match &known.state {
                State::Initial(_) => None,
                State::Established(dialog) => Some(format::Notifier {
                    to: dialog.to.clone(),
                    target: dialog.notifier.target.clone(),
                    route: dialog.notifier.route.keep(&shared.config),
                    notified: dialog.notified,
                    version: dialog.version,
                    expires: clock.date(dialog.expires),
                }),
            },
        })
    }

    /// Without a word to the notifier.
    pub(in crate::registration) fn forget(&mut self, shared: &Shared, handset: Endpoint) {
        if let Some(slot) = self.table.find(shared.keys.key(handset)) {
            self.remove(slot);
        }
    }

    /// The handset must have none.
    pub(in crate::registration) fn restore(
        &mut self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
        stored: format::Subscription,
    ) {
        if !shared.config.core.reg_event {
            return;
        }
        let dialog = stored.dialog.and_then(|dialog| {
            let route = RouteSet::restore(shared, dialog.route)?;
            Some(Box::new(Established {
                to: dialog.to,
                notifier: self.share(&shared.keys, dialog.target, route),
                notified: dialog.notified,
                version: dialog.version,
                expires: clock.time(dialog.expires),
            }))
        });
        let (id, cseq) = match dialog {
            Some(_) => (DialogId(stored.id), stored.cseq),
            None => (self.new_id(&shared.keys), 0),
        };
        let mut subscription = Subscription {
            handset,
            registration: stored.registration,
            id,
            cseq,
            state: dialog.map_or(State::Initial(None), State::Established),
            ending: false,
            phase: Phase::Resting,
            failures: 0,
            due: clock.now,
        };
        let due = (clock.time(stored.due)).max(clock.now + subscription.spread(LEAST_INTERVAL));
        subscription.due = due;
        let slot = self.table.reserve(shared.keys.key(handset));
        self.table.put(slot, subscription);
        self.table.schedule(slot, clock.now, due);
    }
}
