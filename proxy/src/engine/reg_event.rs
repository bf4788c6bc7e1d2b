//! Sends our reg-event SUBSCRIBEs, and answers their NOTIFYs (TS 24.229 5.2.3, 5.2.4).

use std::time::Duration;

use mayday_sip::{HeaderName, MediaType, Method, Uri};

use super::outbox::HandoverKind;
use super::receive::Arrival;
use super::{Proxy, Shared, State};
use crate::flow::{Destination, TOKEN_PREFIX, steering_hash};
use crate::metrics::Reason;
use crate::overload::Rank;
use crate::pool::PeerSet;
use crate::registration::subscription::{self, Subscription, subscription_state};
use crate::registration::{Pinned, Reginfo};
use crate::security::{FlowToken, Key};
use crate::time::Time;
use crate::transaction::{Client, Downstream, Purpose};
use crate::wire::relay::put_terminating_vector;
use crate::wire::reply::{Answered, write_head};
use crate::wire::request::{Refusal, Request};
use crate::wire::route::RouteSet;
use crate::wire::subscribe::Subscribe;
use crate::wire::text::put;

/// What handsets ask for (TS 24.229 5.1.1.3), so that refreshes are rare.
const EXPIRES: Duration = Duration::from_secs(600_000);

/// The least by which a subscription outlasts its registration.
const MARGIN: Duration = Duration::from_secs(600);

impl State {
    /// When the next SUBSCRIBE may be sent. None is while the worker is behind, or stands by.
    pub(super) fn next_subscribe(&self, shared: &Shared) -> Time {
        match self.registrations.subscriptions.has_ready() && !shared.keeping.is_standby() {
            true => self.shedder.calm_from,
            false => Time::NEVER,
        }
    }
}

impl Proxy<'_> {
    /// Sends one SUBSCRIBE, or puts it off. Returns whether one was waiting.
    pub(super) fn subscribe(&mut self) -> bool {
        let (shared, now) = (self.shared, self.link.now);
        if self.state.next_subscribe(shared) > now {
            return false;
        }
        self.link.emergency = false;
        let State {
            transactions,
            registrations,
            ..
        } = &mut *self.state;
        let subscriptions = &mut registrations.subscriptions;
        let Some((slot, subscription)) = subscriptions.take_ready(shared, now) else {
            return true;
        };
        // They leave half of the transactions to others.
        let limits = &shared.config.limits;
        let half = |limit: usize| limit.div_ceil(2 * shared.config.node.workers);
        let has_room = transactions.len() < half(limits.transactions)
            && (transactions.memory()).has_room(half(limits.transaction_memory), false);
        let registry = shared.registry.pin();
        let admitted = request_of(shared, &registry, now, subscription).filter(|(_, to)| {
            has_room && (shared.throttles).admit(&shared.keys, now, to.remote, Rank::Optional)
        });
        let Some((request, to)) = admitted else {
            subscriptions.put_off(now, slot);
            self.count(Reason::SubscribePutOff);
            return true;
        };
        let key = subscription.transaction(&shared.keys, request.cseq);
        let mut transaction =
            transactions.create(key, Method::Subscribe, subscription.handset, false);
        let via = (to.listener, transaction.branch(0));
        let draft = self.link.draft(|out| request.write(out, &shared.own, via));
        let mut downstream = Downstream::new(Purpose::Relay, None, now);
        downstream.push(
            Client::start(self.shared, &mut self.link, to, false, draft),
            0,
        );
        transaction.downstream = Some(Box::new(downstream));
        transactions.settle(now, transaction);
        subscriptions.note_sent(shared, now, slot);
        true
    }

    /// The token in the Request-URI of a NOTIFY that is for us, and not for a handset.
    pub(super) fn notified_token(&self, request: &Request) -> Option<FlowToken> {
        if request.method != Method::Notify {
            return None;
        }
        let uri = Uri::parse(request.uri).ok()?.into_sip()?;
        let is_own = uri.user.starts_with(TOKEN_PREFIX) && self.shared.own.is_own(&uri);
        is_own.then(|| FlowToken::verify(&self.shared.keys, uri.user))?
    }

    /// Keeps no transaction: a repeated NOTIFY is known by its CSeq, and gets its 200 again.
    pub(super) fn handle_notify(
        &mut self,
        arrival: Arrival,
        request: &Request,
        key: Key,
        token: FlowToken,
    ) -> Result<(), Refusal> {
        let (shared, now, message) = (self.shared, self.link.now, request.message);
        let steering = steering_hash(token.handset.ip);
        if self.hand_over(
            steering,
            arrival.flow,
            HandoverKind::Received,
            arrival.bytes,
        ) {
            return Ok(());
        }
        request.validate(false)?;
        let is_reginfo = (message.value(HeaderName::ContentType))
            .is_some_and(|value| MediaType::new(value).is("application/reginfo+xml"));
        let mut document = is_reginfo.then(|| Reginfo::parse(message.body())).flatten();
        let (is_terminated, _) = subscription_state(message);
        if let Some(document) = &mut document {
            document.is_last = is_terminated;
        }
        let is_faulty = document.is_none() && !message.body().is_empty();
        if is_faulty && !is_terminated {
            return Err(Refusal::malformed("reginfo"));
        }
        let registrations = &mut self.state.registrations;
        // We keep nothing for the NOTIFY that follows an unsubscription.
        if !registrations.handle_notify(shared, now, token.handset, (request, document))
            && !is_terminated
        {
            return Err(Reason::NoDialog.into());
        }
        let top = request.top;
        self.link.respond(top.reply_to(), top.takes_loss, |out| {
            write_head(out, Answered::Received(message, top), 200, key);
            shared.own.put_contact(out, top.source.flow.listener, token);
            put_terminating_vector(out, message, &shared.own);
            put!(out, "Content-Length: 0\r\n\r\n");
        });
        Ok(())
    }
}

/// The next SUBSCRIBE of `subscription`, and its next hop.
fn request_of<'a>(
    shared: &Shared,
    registry: &'a Pinned,
    now: Time,
    subscription: &'a Subscription,
) -> Option<(Subscribe<'a>, Destination)> {
    let &Subscription { handset, id, .. } = subscription;
    let registration = registry.get(handset).and_then(|association| {
        (association.registrations(now)).find(|known| known.id == subscription.registration)
    });
    let first_hop = |route: &RouteSet| route.first_hop(shared, now, &id.0.0.to_le_bytes()).to;
    let (uri, route, to, next_hop) = match &subscription.state {
        subscription::State::Established(dialog) => {
            let (target, route) = (&*dialog.notifier.target, &dialog.notifier.route);
            (target, &*route.values, Some(&*dialog.to), first_hop(route))
        }
        subscription::State::Initial(_) if shared.config.core.reg_event_along_service_route => {
            let (identities, route) = (&registration?.identities, &registration?.service_route);
            (
                identities.sip_form(),
                &*route.values,
                None,
                first_hop(route),
            )
        }
        subscription::State::Initial(registrar) => {
            let best = || {
                let pool = shared.registrars.pool();
                let peer = pool.choose(PeerSet::default(), now, id.0)?;
                Some(pool.members[peer].route.next_hop)
            };
            let identity = registration?.identities.sip_form();
            (identity, &b""[..], None, registrar.or_else(best)?)
        }
    };
    let expires = match subscription.ending {
        true => Duration::ZERO,
        false => EXPIRES.max(registration?.expires - now + MARGIN),
    };
    let request = Subscribe {
        uri,
        route,
        to,
        id,
        cseq: subscription.cseq + 1,
        expires: expires.as_secs().try_into().unwrap_or(u32::MAX),
        token: FlowToken::new(&shared.keys, handset, subscription.registration),
    };
    Some((request, next_hop))
}
