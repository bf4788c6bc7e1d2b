//! Dialogs. They decide who may send an in-dialog request, and where it goes (TS 24.229 5.2.6).

mod directory;
mod session_timer;
mod table;
mod underway;

use std::time::Duration;

use mayday_sip::{HeaderName, Message, Method, Params};

pub(crate) use directory::Directory;
pub(crate) use session_timer::{Demand, Fallback};
pub(crate) use table::{Dialogs, icid_of};

use crate::engine::Shared;
use crate::flow::{Destination, Endpoint, Transport};
use crate::policy::Session;
use crate::registration::{Association, Pinned, Registration, Registrations};
use crate::security::{Key, Keys};
use crate::time::Time;
use crate::wire::request::{Request, delta_seconds, is_target_refresh, to_tag};
use crate::wire::route::RouteSet;
use crate::wire::text::{Base32, Text, put};

/// The most forks of one request that are followed.
const MAX_LEGS: usize = 16;

/// The most Record-Route values that make a route set.
const MAX_ROUTE_VALUES: usize = 64;

/// A little more than the 600,000 s that handsets ask for (TS 24.229 5.1.1.3).
const LONGEST_SUBSCRIPTION: Duration = Duration::from_secs(7 * 24 * 3600);

/// The part that the handset plays.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Originating,
    Terminating,
}

/// All dialogs that one request of or to a handset made: one, unless it forked.
pub(crate) struct Dialog {
    /// The name that the flow token in Record-Route gives the handset.
    pub(crate) handset: Endpoint,
    /// The flow that the handset last used.
    pub(crate) flow: Destination,
    /// Absent if the handset is not registered.
    pub(crate) user: Option<User>,
    pub(crate) emergency: bool,
    /// Whether the radio timers hold toward the handset.
    pub(crate) radio: bool,
    pub(crate) icid: Icid,
    /// Made by SUBSCRIBE or REFER, and so ended by NOTIFY or expiry (RFC 6665 4.4.1).
    subscription: bool,
    /// Subscriptions that were made within a call, and outlast it (RFC 5057 2).
    inner_subscriptions: u8,
    /// Requests that make this dialog and have had no final response.
    creating: u16,
    /// Tells it from a dialog with the same key that it displaced, whose transactions may live on.
    generation: u8,
    /// Part of its name in the store; 0 until it is written.
    born: u32,
    expires: Time,
    /// When the call ends unless it is refreshed (RFC 4028 8.3). An emergency call never does.
    session_expires: Time,
    legs: Vec<Leg>,
    /// Its entry in the table of GRUUs.
    gruu: Option<Key>,
    /// Present while a PCRF follows the call.
    pub(crate) session: Option<Box<Session>>,
}

/// The registration that a dialog was made within.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct User {
    /// The private user identity.
    pub(crate) private: Key,
    device: Key,
}

impl User {
    pub(crate) fn of(registration: &Registration) -> Self {
        Self {
            private: registration.subscriber.private,
            device: registration.device,
        }
    }
}

/// The IMS charging identifier (RFC 7315 4.6).
pub(crate) enum Icid {
    Own(Key),
    /// The core's, for a terminating dialog.
    Given(Box<[u8]>),
}

impl Icid {
    /// For the request whose transaction has `key`; the time tells it from a later one with the same.
    pub(crate) fn new(key: Key, now: Time) -> Self {
        Self::Own(Key(key.0 ^ now.as_nanos()))
    }
}

impl Text for &Icid {
    fn put(self, out: &mut Vec<u8>) {
        match self {
            Icid::Own(key) => put!(out, Base32::<13>(key.0)),
            Icid::Given(text) => put!(out, &**text),
        }
    }
}

/// One dialog in the sense of RFC 3261 12.
struct Leg {
    id: LegId,
    state: LegState,
    route: RouteSet,
}

impl Leg {
    fn takes(&self, method: Method) -> bool {
        match self.state {
            LegState::Early | LegState::Confirmed => true,
            LegState::HungUp => matches!(method, Method::Notify | Method::Subscribe),
            LegState::Ended => false,
        }
    }
}

/// Stands for the tag of the party on the core side.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LegId(u32);

impl LegId {
    /// Needs no secret: tags that collide confuse only the forks of their own call.
    fn of(tag: &[u8]) -> Self {
        let mix = |hash: u64, word: u64| {
            (hash ^ word)
                .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                .rotate_left(32)
        };
        let (words, tail) = tag.as_chunks();
        let tail = tail
            .iter()
            .fold(1, |word, &byte| word << 8 | u64::from(byte));
        Self(mix(
            words
                .iter()
                .map(|&word| u64::from_le_bytes(word))
                .fold(0, mix),
            tail,
        ) as u32)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LegState {
    Early,
    Confirmed,
    /// The call has ended, but a subscription made within it has not.
    HungUp,
    /// Kept, so that a late copy of the 2xx does not bring it back.
    Ended,
}

/// What the outcome of a transaction does to a dialog.
#[derive(Clone, Copy)]
pub(crate) struct DialogUse {
    dialog: Key,
    generation: u8,
    leg: LegId,
    effect: Effect,
    pub(crate) fallback: Option<Fallback>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Create,
    Refresh,
    End,
    /// Its response may have an answer for the PCRF, and no more.
    Describe,
    /// Starts a subscription within a call.
    Subscribe,
    /// Ends one.
    Unsubscribe,
}

/// A response to a request that has a [`DialogUse`].
pub(crate) struct Outcome<'a> {
    pub(crate) status: u16,
    /// Whether it is the transaction's first final response.
    pub(crate) concludes: bool,
    /// `None` for one of our own.
    pub(crate) response: Option<&'a Message<'a>>,
    /// The peer that sent it, if that is in the core.
    pub(crate) core_peer: Option<Destination>,
}

/// The party to a new dialog on the access side.
pub(crate) struct Party {
    pub(crate) handset: Endpoint,
    pub(crate) flow: Destination,
    pub(crate) user: Option<User>,
    pub(crate) emergency: bool,
    pub(crate) radio: bool,
}

/// What an operator is shown.
pub(crate) struct Summary {
    pub(crate) handset: Endpoint,
    pub(crate) transport: Transport,
    pub(crate) subscription: bool,
    pub(crate) emergency: bool,
    pub(crate) is_confirmed: bool,
    /// The next hop in the core.
    pub(crate) peer: Option<std::net::SocketAddr>,
    pub(crate) icid: Vec<u8>,
    pub(crate) has_session: bool,
}

pub(crate) fn creates_dialog(method: Method) -> bool {
    matches!(method, Method::Invite | Method::Subscribe | Method::Refer)
}

impl Dialog {
    /// Both ends of a call may be our handsets, even the same one, so both count in the key.
    fn key_of(
        keys: &Keys,
        handset: Endpoint,
        role: Role,
        call_id: &[u8],
        initiator_tag: &[u8],
    ) -> Key {
        keys.texts_key(
            (handset, role == Role::Originating),
            [call_id, initiator_tag],
        )
    }

    pub(crate) fn summary(&self) -> Summary {
        let (confirmed, mut icid) = (self.confirmed_route(), Vec::new());
        put!(&mut icid, &self.icid);
        let route = confirmed.or(self.legs.first().map(|leg| &leg.route));
        Summary {
            handset: self.handset,
            transport: self.flow.remote.transport,
            subscription: self.subscription,
            emergency: self.emergency,
            is_confirmed: confirmed.is_some(),
            peer: route.map(|route| route.next_hop.remote.address()),
            icid,
            has_session: self.session.is_some(),
        }
    }

    /// The route of a leg that still takes requests of `method`.
    pub(crate) fn route(&self, leg: LegId, method: Method) -> Option<&RouteSet> {
        let leg = self.legs.iter().find(|known| known.id == leg)?;
        leg.takes(method).then_some(&leg.route)
    }

    /// The route to the far party of a call that has been answered.
    pub(crate) fn confirmed_route(&self) -> Option<&RouteSet> {
        let leg = self
            .legs
            .iter()
            .find(|leg| leg.state == LegState::Confirmed);
        leg.map(|leg| &leg.route)
    }

    /// The association of the dialog's flow, while its user is registered there.
    pub(crate) fn association<'a>(
        &self,
        registry: &'a Pinned,
        now: Time,
    ) -> Option<&'a Association> {
        let user = self.user?.private;
        let names = [
            self.handset,
            self.flow.name(),
            Endpoint {
                protection: self.flow.remote.protection,
                ..Endpoint::udp(self.handset.ip, self.flow.listening_port)
            },
        ];
        names.into_iter().find_map(|name| {
            registry
                .find(name)
                .filter(|known| known.has_user(user, now))
        })
    }

    /// Where the handset is reached. `None` once its user is no longer registered, which ends any
    /// dialog but an emergency one (TS 24.229 5.2.8.1.4).
    pub(crate) fn reach(
        &self,
        registry: &Pinned,
        registrations: &Registrations,
        now: Time,
    ) -> Option<Destination> {
        let moved = || {
            let user = self.user?;
            let known = registry.get(registrations.holder(user.device)?)?;
            known.has_user(user.private, now).then_some(known.flow)
        };
        match self.association(registry, now) {
            // The handset may have opened a new connection since.
            Some(known)
                if self.flow.is_reliable()
                    && known.flow.is_reliable()
                    && (known.is_connected() || known.flow.remote == self.flow.remote) =>
            {
                Some(known.flow)
            }
            Some(_) => Some(self.flow),
            None => moved().or(self.emergency.then_some(self.flow)),
        }
    }

    /// Learns from an in-dialog request of the core. Returns whether it belongs to a leg.
    fn admit_from_core(&mut self, shared: &Shared, request: &Request, leg: LegId) -> bool {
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
    fn handle_request(&mut self, shared: &Shared, now: Time, request: &Request) -> Option<Effect> {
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

    fn handle_outcome(&mut self, shared: &Shared, now: Time, used: DialogUse, outcome: &Outcome) {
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
    fn deadline(&self) -> Time {
        self.expires.min(self.session_expires)
    }

    fn is_hung_up(&self) -> bool {
        self.creating == 0 && !self.has(LegState::Confirmed)
    }

    fn is_over(&self) -> bool {
        self.is_hung_up() && (self.inner_subscriptions == 0 || !self.has(LegState::HungUp))
    }

    fn has(&self, state: LegState) -> bool {
        self.legs.iter().any(|leg| leg.state == state)
    }

    fn leg_mut(&mut self, id: LegId) -> Option<&mut Leg> {
        self.legs.iter_mut().find(|leg| leg.id == id)
    }

    fn set_leg(&mut self, leg: Leg) {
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

/// The way back to the sender of a request from the core (RFC 3261 12.1.1).
pub(crate) fn route_of_request(shared: &Shared, request: &Request) -> RouteSet {
    let values = request
        .message
        .values(HeaderName::RecordRoute)
        .take(MAX_ROUTE_VALUES);
    let mut route = RouteSet::new(shared, values, request.top.reply_to());
    route.follow_contact(
        &shared.config,
        request.message.values(HeaderName::Contact).next(),
    );
    route
}

/// The way on to the sender of a response from the core: Record-Route in reverse, from after our
/// own entry (RFC 3261 12.1.2).
pub(crate) fn route_of_response(
    shared: &Shared,
    response: &Message,
    peer: Destination,
) -> RouteSet {
    let mut values: [&[u8]; MAX_ROUTE_VALUES] = [b""; MAX_ROUTE_VALUES];
    let filled = values
        .iter_mut()
        .zip(response.values(HeaderName::RecordRoute));
    let count = filled.map(|(place, value)| *place = value).count();
    let beyond_us = match &values[..count] {
        [beyond_us @ .., last] if shared.own.entry_in(last).is_some() => beyond_us,
        all => all,
    };
    let mut route = RouteSet::new(shared, beyond_us.iter().rev().copied(), peer);
    route.follow_contact(&shared.config, response.values(HeaderName::Contact).next());
    route
}
