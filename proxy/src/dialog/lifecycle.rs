//! How requests and their outcomes confirm, refresh and end a dialog.

use std::time::Duration;

use mayday_sip::{HeaderName, Method, Params};

use super::leg::{Leg, LegId, LegState};
use super::routes::{route_of_request, route_of_response};
use super::{Dialog, DialogUse, Effect, Outcome, session_timer};
use crate::engine::Shared;
use crate::time::Time;
use crate::wire::request::{Request, delta_seconds, is_target_refresh, to_tag};

/// The most forks of one request that are followed.
const MAX_LEGS: usize = 16;

/// A little more than the 600,000 s that handsets ask for (TS 24.229 5.1.1.3).
const LONGEST_SUBSCRIPTION: Duration = Duration::from_secs(7 * 24 * 3600);

impl Dialog {
    /// Learns from an in-dialog request of the core. Returns whether it belongs to a leg.
    pub(super) fn admit_from_core(
        &mut self,
        shared: &Shared,
        request: &Request,
        leg: LegId,
    ) -> bool {
        // A NOTIFY may overtake the 2xx, and makes the dialog (RFC 6665 4.4.1).
        if self.subscription && request.method == Method::Notify && self.leg_mut(leg).is_none() {
            self.set_leg(Leg {
                id: leg,
                state: LegState::Confirmed,
                route: route_of_request(shared, request),
            });
        }
        let Some(leg) = self.leg_mut(leg).filter(|leg| leg.takes(request.method)) else {
            return false;
        };
        if is_target_refresh(request.method) {
            leg.route.follow_contact(
                &shared.config,
                request.message.values(HeaderName::Contact).next(),
            );
        }
        true
    }

    /// Takes an in-dialog request from either side, and tells what its outcome will mean.
    pub(super) fn handle_request(
        &mut self,
        shared: &Shared,
        now: Time,
        request: &Request,
    ) -> Option<Effect> {
        let state = (request.method == Method::Notify)
            .then(|| request.message.value(HeaderName::SubscriptionState))
            .flatten()
            .map(Params::split);
        let terminates = state
            .as_ref()
            .is_some_and(|(state, _)| state.eq_ignore_ascii_case(b"terminated"));
        if self.subscription {
            if terminates {
                return Some(Effect::End);
            }
            let expires = state.and_then(|(_, params)| params.get("expires"));
            self.subscribe_for(shared, now, expires.map(|param| param.value));
        } else {
            self.prolong_call(shared, now);
        }
        if let Some(session) = &mut self.session {
            session.handle_request(shared, request);
        }
        match request.method {
            Method::Bye => Some(Effect::End),
            Method::Prack if self.session.is_some() => Some(Effect::Describe),
            // These fail on their own without harm to a call (RFC 5057 5.1).
            Method::Notify if !self.subscription => terminates.then_some(Effect::Unsubscribe),
            Method::Subscribe | Method::Refer if !self.subscription => {
                self.inner_subscriptions = self.inner_subscriptions.saturating_add(1);
                Some(Effect::Subscribe)
            }
            method => is_target_refresh(method).then_some(Effect::Refresh),
        }
    }

    /// After the BYE, a NOTIFY is awaited for as long as the call that a REFER asked for may ring.
    fn prolong_call(&mut self, shared: &Shared, now: Time) {
        let config = &shared.config;
        let lifetime = config.limits.dialog_lifetime;
        self.expires = now
            + match self.has(LegState::HungUp) && !self.has(LegState::Confirmed) {
                true => lifetime.min(config.timers.c + config.timers.timeout()),
                false => lifetime,
            };
    }

    pub(super) fn handle_outcome(
        &mut self,
        shared: &Shared,
        now: Time,
        used: DialogUse,
        outcome: &Outcome,
    ) {
        let success = outcome
            .response
            .filter(|_| (200..300).contains(&outcome.status));
        if let Some(session) = &mut self.session
            && let Some(response) = outcome.response.filter(|_| outcome.status < 300)
            && matches!(
                used.effect,
                Effect::Create | Effect::Refresh | Effect::Describe
            )
        {
            // Of several forks that answer, the first is the call.
            let is_of_call =
                success.is_some() && outcome.concludes && used.effect != Effect::Describe;
            session.handle_response(shared, response, outcome.core_peer.is_none(), is_of_call);
        }
        if let Some(response) = success.filter(|_| self.subscription && outcome.concludes) {
            self.subscribe_for(shared, now, response.value(HeaderName::Expires));
        }
        if let (Effect::Create | Effect::Refresh, Some(ok)) = (used.effect, success)
            && outcome.concludes
            && !(self.subscription || self.emergency)
        {
            let interval = session_timer::negotiated(ok, used.fallback);
            self.session_expires = interval.map_or(Time::NEVER, |interval| now + interval);
        }
        if used.effect == Effect::Create {
            self.creating = self.creating.saturating_sub(outcome.concludes.into());
            return self.establish(shared, used.leg, outcome);
        }
        let unsubscribes = match (used.effect, outcome.status) {
            (Effect::Unsubscribe, 401 | 407 | 491 | 503) => false,
            (Effect::Unsubscribe, _) | (Effect::Subscribe, 300..) => outcome.concludes,
            _ => false,
        };
        self.inner_subscriptions = self.inner_subscriptions.saturating_sub(unsubscribes.into());
        let (emergency, is_subscribed) = (self.emergency, self.inner_subscriptions > 0);
        let Some(leg) = self.leg_mut(used.leg) else {
            return;
        };
        match (used.effect, outcome.status, success) {
            // The request will come again, with credentials or in its turn.
            (Effect::End, ..200 | 401 | 407 | 491 | 503, _) => {}
            (Effect::End, ..)
                if is_subscribed && matches!(leg.state, LegState::Confirmed | LegState::HungUp) =>
            {
                leg.state = LegState::HungUp;
                self.session_expires = Time::NEVER;
                self.prolong_call(shared, now);
            }
            (Effect::End, ..) => leg.state = LegState::Ended,
            (Effect::Describe | Effect::Subscribe | Effect::Unsubscribe, ..) => {}
            (_, 481, _) if !emergency => leg.state = LegState::Ended,
            (_, _, Some(response)) if outcome.core_peer.is_some() => {
                leg.route
                    .follow_contact(&shared.config, response.values(HeaderName::Contact).next());
            }
            _ => {}
        }
    }

    /// Makes or confirms a leg from a response to the request that creates the dialog.
    fn establish(&mut self, shared: &Shared, initiator: LegId, outcome: &Outcome) {
        let Some(response) = outcome.response.filter(|_| outcome.status < 300) else {
            return;
        };
        let state = if outcome.status < 200 {
            LegState::Early
        } else {
            LegState::Confirmed
        };
        let Some(peer) = outcome.core_peer else {
            if let Some(leg) = self
                .leg_mut(initiator)
                .filter(|leg| leg.state == LegState::Early)
            {
                leg.state = state;
            }
            return;
        };
        let tag = to_tag(response);
        let id = LegId::of(tag);
        // The 2xx sets the route anew (RFC 3261 13.2.2.4).
        let is_news = match self.leg_mut(id) {
            Some(leg) => {
                leg.state == LegState::Early
                    && (state == LegState::Confirmed || leg.route.values.is_empty())
            }
            None => state == LegState::Confirmed || !tag.is_empty(),
        };
        if is_news {
            self.set_leg(Leg {
                id,
                state,
                route: route_of_response(shared, response, peer),
            });
        }
    }

    /// The final NOTIFY comes after the subscription has run out.
    fn subscribe_for(&mut self, shared: &Shared, now: Time, seconds: Option<&[u8]>) {
        if let Some(seconds) = seconds.and_then(delta_seconds) {
            let duration = Duration::from_secs(seconds.into()).min(LONGEST_SUBSCRIPTION);
            self.expires = now + duration + shared.config.timers.timeout();
        }
    }

    /// When it is forgotten, unless something happens before.
    pub(super) fn deadline(&self) -> Time {
        self.expires.min(self.session_expires)
    }

    pub(super) fn is_hung_up(&self) -> bool {
        self.creating == 0 && !self.has(LegState::Confirmed)
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_hung_up() && (self.inner_subscriptions == 0 || !self.has(LegState::HungUp))
    }

    pub(super) fn has(&self, state: LegState) -> bool {
        self.legs.iter().any(|leg| leg.state == state)
    }

    fn leg_mut(&mut self, id: LegId) -> Option<&mut Leg> {
        self.legs.iter_mut().find(|leg| leg.id == id)
    }

    pub(super) fn set_leg(&mut self, leg: Leg) {
        if let Some(known) = self.leg_mut(leg.id) {
            *known = leg;
        } else if self.legs.len() < MAX_LEGS {
            self.legs.reserve_exact(1);
            self.legs.push(leg);
        } else if let Some(spare) = self
            .legs
            .iter_mut()
            .find(|known| known.state != LegState::Confirmed)
        {
            *spare = leg;
        }
    }
}
