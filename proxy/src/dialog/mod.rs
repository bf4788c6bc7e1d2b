//! Dialogs. They decide who may send an in-dialog request, and where it goes (TS 24.229 5.2.6).

mod directory;
mod leg;
mod lifecycle;
mod routes;
mod session_timer;
mod table;
mod underway;

use mayday_sip::{Message, Method};

pub(crate) use directory::Directory;
pub(crate) use leg::LegId;
use leg::{Leg, LegState};
pub(crate) use routes::{route_of_request, route_of_response};
pub(crate) use session_timer::{Demand, Fallback};
pub(crate) use table::{Dialogs, icid_of};

use crate::flow::{Destination, Endpoint, Transport};
use crate::policy::Session;
use crate::registration::{Association, Pinned, Registration, Registrations};
use crate::security::{Key, Keys};
use crate::time::Time;
use crate::wire::route::RouteSet;
use crate::wire::text::{Base32, Text, put};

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
}
