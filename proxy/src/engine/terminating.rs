//! Requests from the core, for handsets (TS 24.229 5.2.6.4).

use mayday_sip::{HeaderName, Method, Uri};

use super::Proxy;
use super::forwarding::Routed;
use super::outbox::HandoverKind;
use super::receive::Arrival;
use crate::dialog::{Icid, Party, User, creates_dialog};
use crate::emergency::Service;
use crate::flow::{Destination, Endpoint, Protection, steering_hash};
use crate::metrics::{Fate, Reason};
use crate::overload::{Class, Outcome};
use crate::security::policing::Policy;
use crate::security::{FlowToken, Key};
use crate::transaction::{Purpose, Transaction};
use crate::wire::forward::{Forward, Routing, Target};
use crate::wire::relay::{Vouched, charging_parameter};
use crate::wire::request::{Refusal, Request, is_target_refresh};
use crate::wire::route::{endpoint_of, sip_uri_in};

/// The handset that a request is for.
#[derive(Clone, Copy)]
struct Addressee {
    handset: Endpoint,
    /// From our entry in Route. Without one, the Request-URI named the handset.
    token: Option<FlowToken>,
    routing: Routing<'static>,
}

/// How a request reaches its handset.
#[derive(Clone, Copy)]
struct Delivery<'a> {
    handset: Endpoint,
    to: Destination,
    target: Target<'a>,
    record_route: bool,
    /// What to assert in the handset's responses.
    identity: Option<&'a [u8]>,
}

impl Proxy<'_> {
    pub(super) fn handle_from_core(
        &mut self,
        arrival: Arrival,
        request: &Request,
    ) -> Result<(), Refusal> {
        let key = Transaction::key_of(&self.shared.keys, request);
        self.state.transactions.expect(key);
        if self.is_ping(request) && !arrival.is_mended {
            self.count_request(request, Fate::Answered);
            self.reply(request, 200, key);
            return Ok(());
        }
        if let Some(token) = self.notified_token(request) {
            if self.await_state(request, Some(token.handset.ip)) {
                return Ok(());
            }
            return self.handle_notify(arrival, request, key, token);
        }
        let addressee = self.addressee(request);
        let token = addressee.ok().and_then(|addressee| addressee.token);
        self.link.emergency = token.is_some_and(FlowToken::is_emergency)
            || self.shared.psaps.is_callback(request.message);
        if let Ok(addressee) = addressee
            && self.hand_over(
                steering_hash(addressee.handset.ip),
                arrival.flow,
                HandoverKind::Received,
                arrival.bytes,
            )
        {
            return Ok(());
        }
        let handset = addressee.ok().map(|addressee| addressee.handset.ip);
        if self.await_state(request, handset) || self.absorb(key, request, None) {
            return Ok(());
        }
        match (request.method, addressee) {
            (Method::Cancel, _) => Err(Reason::NoTransaction.into()),
            (_, Ok(addressee)) if request.is_in_dialog() => {
                self.deliver_in_dialog(request, key, addressee)
            }
            (_, Ok(addressee)) => self.deliver_new(request, key, addressee),
            (_, Err(reason)) => {
                request.validate(false)?;
                let no_dialog = reason == Reason::NoBinding && request.is_in_dialog();
                Err(if no_dialog { Reason::NoDialog } else { reason }.into())
            }
        }
    }

    /// RFC 5626 5.3, and RFC 3261 16.4 for the Route that names us.
    fn addressee(&self, request: &Request) -> Result<Addressee, Reason> {
        let shared = self.shared;
        let top_route = request
            .message
            .values(HeaderName::Route)
            .next()
            .and_then(sip_uri_in);
        let own = top_route.filter(|uri| shared.own.is_own(uri));
        let routing = if own.is_some() {
            Routing::Pop
        } else {
            Routing::Unchanged
        };
        if let Some(uri) = own.filter(|uri| !uri.user.is_empty()) {
            let token = FlowToken::verify(&shared.keys, uri.user).ok_or(Reason::ForgedToken)?;
            return Ok(Addressee {
                handset: token.handset,
                token: Some(token),
                routing,
            });
        }
        let contact = || {
            let named = endpoint_of(&Uri::parse(request.uri).ok()?.into_sip()?)?;
            let registry = shared.registry.pin();
            let udp = |protection| Endpoint {
                protection,
                ..Endpoint::udp(named.ip, named.port)
            };
            let names = [
                udp(Protection::Normal),
                udp(Protection::Emergency),
                named,
                udp(Protection::None),
            ];
            let known = names.into_iter().find_map(|name| registry.find(name));
            Some(known.map_or(named, |known| known.handset))
        };
        let handset = shared
            .directory
            .resolve_gruu(&shared.keys, request.uri, request.call_id)
            .or_else(contact);
        Ok(Addressee {
            handset: handset.ok_or(Reason::NoBinding)?,
            token: None,
            routing,
        })
    }

    fn deliver_new(
        &mut self,
        request: &Request,
        key: Key,
        addressee: Addressee,
    ) -> Result<(), Refusal> {
        let (shared, now, message) = (self.shared, self.link.now, request.message);
        let registry = shared.registry.pin();
        let found = registry.get(addressee.handset).and_then(|association| {
            // A PSAP is put through for as long as there is a way.
            let registrations = (association.registrations(now))
                .filter(|known| !known.deregistered || self.link.emergency);
            let registration = match addressee.token {
                Some(token) => registrations
                    .clone()
                    .find(|known| known.id == token.registration),
                None => registrations.min_by_key(|known| known.sos),
            };
            Some((association, registration?))
        });
        let emergency =
            self.link.emergency || found.is_some_and(|(_, registration)| registration.sos);
        self.link.emergency = emergency;
        self.link.radio = found.is_some_and(|(_, registration)| registration.radio);
        request.validate(emergency)?;
        let found = found.filter(|(association, _)| !association.has_failed());
        let (association, registration) = found.ok_or(
            addressee
                .token
                .map_or(Reason::NoBinding, |_| Reason::FlowFailed),
        )?;
        self.check_load(Class::Call).inspect_err(|_| {
            if self.state.shedder.outcome == Outcome::Refused {
                shared.loss.raise(now);
            }
        })?;
        self.check_room(request)?;
        self.check_pcrf(request)?;

        let delivery = Delivery {
            handset: association.handset,
            to: association.flow,
            target: Target::Received(request.uri),
            record_route: creates_dialog(request.method),
            identity: Some(registration.identities.called_party(message)),
        };
        let transaction = self.deliver(request, key, addressee.routing, &delivery)?;
        let dialog = delivery.record_route.then(|| {
            let user = Some(User::of(registration));
            let party = Party {
                handset: delivery.handset,
                flow: delivery.to,
                user,
                emergency,
                radio: self.link.radio,
            };
            let icid = charging_parameter(message, "icid-value")
                .map_or(Icid::new(key, now), |icid| Icid::Given(icid.into()));
            let used = self.state.dialogs.create(shared, now, request, party, icid);
            // An emergency bearer takes no other session (TS 29.214 4.4.1).
            let service = registration.sos.then_some(Service::SOS);
            self.open_session((request, key), used, Some(registration), service);
            used
        });
        self.keep(request, transaction, dialog);
        Ok(())
    }

    fn deliver_in_dialog(
        &mut self,
        request: &Request,
        key: Key,
        addressee: Addressee,
    ) -> Result<(), Refusal> {
        let (shared, now, handset) = (self.shared, self.link.now, addressee.handset);
        let found = self.state.dialogs.find(shared, handset, request);
        self.link.emergency = found.is_some_and(|(_, dialog)| dialog.emergency);
        request.validate(self.link.emergency)?;
        let (found, dialog) = found.ok_or(Reason::NoDialog)?;
        self.link.radio = dialog.radio;
        let to = dialog
            .reach(&shared.registry.pin(), &self.state.registrations, now)
            .ok_or(Reason::NoDialog)?;
        self.check_room(request)?;
        let (_, used) = self
            .state
            .dialogs
            .handle_request(shared, now, found, request)
            .ok_or(Reason::NoDialog)?;

        let refresh = is_target_refresh(request.method);
        // TS 24.229 5.2.10.3.
        let is_saved_gruu = || {
            shared
                .directory
                .resolve_gruu(&shared.keys, request.uri, request.call_id)
                == Some(handset)
        };
        let target = match refresh && self.link.emergency && is_saved_gruu() {
            true => Target::Address(to.name().address()),
            false => Target::Received(request.uri),
        };
        let delivery = Delivery {
            handset,
            to,
            target,
            record_route: refresh,
            identity: None,
        };
        let transaction = self.deliver(request, key, addressee.routing, &delivery)?;
        self.keep(request, transaction, used);
        Ok(())
    }

    fn deliver(
        &mut self,
        request: &Request,
        key: Key,
        routing: Routing,
        delivery: &Delivery,
    ) -> Result<Option<Transaction>, Reason> {
        let (
            shared,
            Delivery {
                handset,
                to,
                target,
                ..
            },
        ) = (self.shared, *delivery);
        let record_route = delivery
            .record_route
            .then(|| FlowToken::for_dialog(&shared.keys, handset, self.link.emergency));
        let policy = Policy::toward_handset(request.message);
        let edits = Forward {
            target,
            routing,
            record_route,
            policy: match self.link.emergency {
                true => policy,
                false => policy.without_callback(),
            },
        };
        let routed = Routed {
            request,
            key,
            handset,
            edits,
            hop: to.for_requests().into(),
            purpose: Purpose::Relay,
        };
        let mut transaction =
            routed.send(shared, &mut self.state.transactions, &mut self.link, |_| {})?;
        if let Some(transaction) = &mut transaction {
            let vouched = Vouched::new(
                &mut self.link.out.bytes,
                request,
                &shared.own,
                record_route,
                delivery.identity,
            );
            transaction.vouched = Some(Box::new(vouched));
        }
        Ok(transaction)
    }
}
