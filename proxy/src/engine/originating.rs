//! Requests from handsets (TS 24.229 5.2.6.3, 5.2.10).

use mayday_sip::{HeaderName, Method};

use super::forwarding::Routed;
use super::receive::is_reconnection;
use super::{Proxy, Shared};
use crate::dialog::{Dialog, Icid, Party, User, creates_dialog};
use crate::emergency::{
    Caller, Match, Scope, Service, is_access_of, is_test, route_through_scscf, screen,
    visited_country,
};
use crate::flow::Endpoint;
use crate::journal::What;
use crate::metrics::{Fate, Reason};
use crate::overload::{Class, Rank};
use crate::policy::Eps;
use crate::pool::{Hop, PeerSet};
use crate::registration::{Association, Pinned, Registration};
use crate::security::policing::Policy;
use crate::security::{FlowToken, Key};
use crate::transaction::{Purpose, Server, Transaction};
use crate::wire::forward::{Forward, Routing, Target};
use crate::wire::reply::{Answered, write_head};
use crate::wire::request::{Refusal, Request, is_target_refresh};
use crate::wire::route::{RouteSet, sip_uri_in};

/// A new request from a handset, with what is known of its sender.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) key: Key,
    pub(super) handset: Endpoint,
    pub(super) registration: Option<&'a Registration>,
    /// With no registration, who the PCRF says it is.
    pub(super) eps: Option<&'a Eps>,
}

impl<'a> Origin<'a> {
    /// `service` is that of an emergency request.
    pub(super) fn edits(
        &self,
        shared: &Shared,
        route: &'a RouteSet,
        service: Option<Service<'a>>,
    ) -> Forward<'a> {
        Forward {
            target: service.map_or(Target::Received(self.request.uri), Target::Service),
            routing: Routing::Set(route),
            record_route: creates_dialog(self.request.method)
                .then(|| FlowToken::for_dialog(&shared.keys, self.handset, service.is_some())),
            policy: if self.registration.is_some() || self.eps.is_some() {
                Policy::FROM_HANDSET
            } else {
                Policy::FROM_UNREGISTERED
            },
        }
    }

    pub(super) fn put_fields(
        &self,
        out: &mut Vec<u8>,
        shared: &Shared,
        icid: &Icid,
        (emergency, through_scscf): (bool, bool),
    ) {
        if let Some(registration) = self.registration {
            registration
                .identities
                .put_asserted(out, self.request.message, emergency);
        }
        if let Some(eps) = self.eps {
            eps.put_asserted(out, &shared.config);
        }
        shared
            .own
            .put_charging_vector(out, icid, !emergency || through_scscf);
    }
}

/// Tests a new request for an emergency, before any other procedure (TS 24.229 5.2.1).
pub(super) fn classify<'a>(
    shared: &'a Shared,
    request: &Request<'a>,
    registration: Option<&Registration>,
) -> Option<Match<'a>> {
    shared.lists.classify(request.uri, || match registration {
        Some(registration) => Scope::Registered {
            home: registration.home,
            abroad: visited_country(request.message, &shared.config.node.mcc),
        },
        None => Scope::Unregistered,
    })
}

impl Proxy<'_> {
    pub(super) fn handle_from_handset(&mut self, request: &Request) -> Result<(), Refusal> {
        let (shared, now) = (self.shared, self.link.now);
        if self.await_state(request, Some(request.source().ip)) {
            return Ok(());
        }
        let key = Transaction::key_of(&shared.keys, request);
        self.state.transactions.expect(key);
        let registry = shared.registry.pin();
        let sender = registry.sender(request, now);
        let claimed = sender.map(|sender| sender.association);
        let association = claimed.filter(|_| sender.is_some_and(|sender| sender.is_proven));
        if let Some(association) = association {
            registry.reconnect(association, request.top.source.flow);
        }
        self.link.radio = association.is_some_and(Association::is_radio);
        if self.absorb(key, request, claimed.map(|association| association.handset)) {
            return Ok(());
        }
        // A stranger learns nothing, not even that we are here (TS 24.229 5.2.6.3.2A).
        let unless_stranger = |reason| {
            if association.is_some() {
                reason
            } else {
                Reason::NotRegistered
            }
        };
        match request.method {
            Method::Cancel if self.hold_cancel(request, key) || self.await_cancelled(request) => {
                Ok(())
            }
            Method::Cancel => Err(unless_stranger(Reason::NoTransaction).into()),
            Method::Register => self.register(request, key, association),
            _ if request.is_in_dialog() => {
                if self
                    .continue_dialog(request, key, &registry, claimed)?
                    .is_some()
                {
                    return Ok(());
                }
                // The handset may have kept the tag of a call that failed, or that we have lost.
                let within = |sos| association?.registration_for(request.message, sos, now);
                if matches!(request.method, Method::Invite | Method::Message)
                    && classify(shared, request, within(true).or(within(false))).is_some()
                {
                    return self.originate(&request.without_to_tag(), key, association);
                }
                request.validate(false)?;
                // TS 24.229 5.2.8.1.3.
                let name = claimed.map_or(request.source(), |association| association.handset);
                if self.state.dialogs.was_released(shared, now, name, request) {
                    return Err(Reason::NoDialog.into());
                }
                Err(unless_stranger(Reason::NotInDialog).into())
            }
            _ => self.originate(request, key, association),
        }
    }

    fn originate(
        &mut self,
        request: &Request,
        key: Key,
        association: Option<&Association>,
    ) -> Result<(), Refusal> {
        let (shared, now) = (self.shared, self.link.now);
        let within = |sos| association?.registration_for(request.message, sos, now);
        let (sos, normal) = (within(true), within(false));
        let handset = association.map_or(request.source(), |association| association.handset);
        if let Some(found) = classify(shared, request, sos.or(normal)) {
            return self.originate_emergency(
                &Origin {
                    request,
                    key,
                    handset,
                    registration: sos.or(normal),
                    eps: None,
                },
                found,
            );
        }
        request.validate(false)?;
        let normal = normal.filter(|registration| !registration.deregistered);
        let registration = normal.ok_or(if sos.is_some() {
            Reason::EmergencyOnly
        } else if request.is_unproven() {
            Reason::WrongSa
        } else {
            Reason::NotRegistered
        })?;
        // TS 33.203 7.1 rule 4.
        let is_own = |known: &Registration| known.is_claimed_by(&shared.keys, request.message);
        if handset.is_protected()
            && association.is_none_or(|association| !association.registrations(now).any(is_own))
        {
            return Err(Reason::NotSaUser.into());
        }
        let route = &registration.service_route;
        if self.await_peers(request, route.awaited()) {
            return Ok(());
        }
        self.check_rate(request, true)?;
        if self.is_ping(request) {
            self.count_request(request, Fate::Answered);
            self.reply(request, 200, key);
            return Ok(());
        }
        self.check_load(Class::Call)?;
        self.check_room(request)?;
        let origin = Origin {
            request,
            key,
            handset,
            registration: normal,
            eps: None,
        };
        if is_test(request.uri) && shared.config.emergency.test_calls {
            return Ok(self.originate_test(&origin)?);
        }
        let hop = route.first_hop(shared, now, request.call_id);
        Ok(self.send_new(&origin, route, None, (Purpose::Relay, hop))?)
    }

    /// It takes the way of an emergency call, as an ordinary one (RFC 6881 15).
    fn originate_test(&mut self, origin: &Origin) -> Result<(), Reason> {
        let (shared, now) = (self.shared, self.link.now);
        let pool = shared.ecscfs.pool();
        let peer = (pool.choose(PeerSet::default(), now, origin.key))
            .filter(|_| shared.config.emergency.enabled)
            .ok_or(Reason::NoBinding)?;
        let caller = Caller {
            path: None,
            unaware: false,
            test: true,
            through_scscf: false,
        };
        let route = &pool.members[peer].route;
        self.send_new(
            origin,
            route,
            None,
            (Purpose::Emergency(caller), pool.hop(peer)),
        )
    }

    fn originate_emergency(&mut self, origin: &Origin, found: Match) -> Result<(), Refusal> {
        let (
            shared,
            Origin {
                request,
                registration,
                ..
            },
        ) = (self.shared, *origin);
        // A registered caller must not be refused because the store is slow.
        if registration.is_none()
            && !shared.config.emergency.unregistered
            && !shared.keeping.may_lack(origin.handset.ip)
        {
            return Err(Reason::UnregisteredEmergency.into());
        }
        self.link.emergency = true;
        self.link.radio |= is_access_of(request.message, &shared.config.radio.access_types);
        request.validate(true)?;
        self.check_rate(request, registration.is_some())?;
        let service_route = route_through_scscf(&shared.config, request.message, registration);
        let caller = Caller {
            path: registration
                .map(|registration| FlowToken::new(&shared.keys, origin.handset, registration.id)),
            unaware: found.dialled && registration.is_some_and(|registration| !registration.sos),
            test: false,
            through_scscf: service_route.is_some(),
        };
        let sent =
            screen(&shared.config, request.message, found.service, registration).and_then(|()| {
                self.check_room(request)?;
                let eps = match registration {
                    Some(_) => Eps::default(),
                    None if let Some(eps) = self.identify(request, origin.key, found.service) => {
                        eps
                    }
                    None => return Ok(()),
                };
                let origin = &Origin {
                    eps: eps.names_user().then_some(&eps),
                    ..*origin
                };
                let mut pool = shared.ecscfs.pool();
                let mut peer = pool
                    .choose(PeerSet::default(), self.link.now, origin.key)
                    .ok_or(Reason::EcscfsFailed)?;
                if let Some(route) = service_route {
                    let scscf = route.first_hop(shared, self.link.now, request.call_id).to;
                    let route = route.followed_by(&pool.members[peer].route, scscf);
                    (pool, peer) = (pool.behind(route), 0);
                }
                self.send_new(
                    origin,
                    &pool.members[peer].route,
                    Some(found.service),
                    (Purpose::Emergency(caller), pool.hop(peer)),
                )
            });
        if let Err(reason) = sent {
            self.record_redirection(origin, found.service, reason);
            self.send_elsewhere(origin, caller, found.service, reason);
        }
        Ok(())
    }

    fn send_new(
        &mut self,
        origin: &Origin,
        route: &RouteSet,
        service: Option<Service>,
        (purpose, hop): (Purpose, Hop),
    ) -> Result<(), Reason> {
        let (shared, now, emergency) = (self.shared, self.link.now, service.is_some());
        let Origin {
            request,
            key,
            handset,
            registration,
            ..
        } = *origin;
        self.check_pcrf(request)?;
        self.check_throttle(request.method, hop.to, Rank::New(Class::Call))?;
        let through_scscf = matches!(purpose, Purpose::Emergency(caller) if caller.through_scscf);
        let icid = Icid::new(key, now);
        let edits = origin.edits(shared, route, service);
        let routed = Routed {
            request,
            key,
            handset,
            edits,
            hop,
            purpose,
        };
        let mut transaction = routed.send(
            shared,
            &mut self.state.transactions,
            &mut self.link,
            |out| {
                origin.put_fields(out, shared, &icid, (emergency, through_scscf));
            },
        )?;
        if let (Some(service), Some(transaction)) = (service, &mut transaction) {
            self.open_record(origin, service, transaction);
        }
        let dialog = creates_dialog(request.method).then(|| {
            let user = registration.map(User::of);
            let party = Party {
                handset,
                flow: request.top.source.flow,
                user,
                emergency,
                radio: self.link.radio,
            };
            let used = self.state.dialogs.create(shared, now, request, party, icid);
            self.open_session((request, key), used, registration, service);
            used
        });
        if emergency {
            let is_registered = registration.is_some();
            self.note(
                handset.ip,
                request.message,
                What::Emergency { is_registered },
            );
        }
        self.keep(request, transaction, dialog);
        Ok(())
    }

    /// Answers 380, in a transaction if there is room for one, so that it is retransmitted.
    fn send_elsewhere(
        &mut self,
        origin: &Origin,
        caller: Caller,
        service: Service,
        reason: Reason,
    ) {
        let (
            shared,
            Origin {
                request,
                key,
                handset,
                ..
            },
        ) = (self.shared, *origin);
        let to = request.top.reply_to();
        let write = |out: &mut Vec<u8>| {
            write_head(
                out,
                Answered::Received(request.message, request.top),
                380,
                key,
            );
            shared.alternative_service.write_tail(
                out,
                &shared.own,
                to.listener,
                caller,
                service,
                reason,
            );
        };
        self.count(reason);
        self.count_refused(request.message, reason, Some(380));
        self.note(
            handset.ip,
            request.message,
            What::Refused(request.method, 380, reason),
        );
        if self.check_room(request).is_err() {
            self.link.send(to, write);
            return;
        }
        let mut transaction = self
            .state
            .transactions
            .create(key, request.method, handset, true);
        let server = transaction.server.insert(Server::new(
            &self.link,
            request.top,
            request.method == Method::Invite,
        ));
        server.respond(&mut self.link, 380, write);
        self.state.transactions.settle(self.link.now, transaction);
    }

    /// Forwards an in-dialog request along the saved route, whatever Route says
    /// (TS 24.229 5.2.6.3.5). `None` if the sender has no such dialog.
    fn continue_dialog(
        &mut self,
        request: &Request,
        key: Key,
        registry: &Pinned,
        association: Option<&Association>,
    ) -> Result<Option<()>, Refusal> {
        let (shared, now, source) = (self.shared, self.link.now, request.source());
        let in_route = || {
            let uri = sip_uri_in(request.message.values(HeaderName::Route).next()?)?;
            Some(FlowToken::verify(&shared.keys, uri.user)?.handset)
                .filter(|handset| handset.ip == source.ip)
        };
        let find = |handset| self.state.dialogs.find(shared, handset, request);
        let name = association.map_or(source, |association| association.handset);
        let of_user = |dialog: &Dialog| {
            association.filter(|known| {
                dialog
                    .user
                    .is_some_and(|user| known.has_user(user.private, now))
            })
        };
        let found = find(name)
            .or_else(|| find(source))
            .or_else(|| find(in_route()?))
            .and_then(|(found, dialog)| {
                Some((found, dialog, dialog.route(found.leg, request.method)?))
            })
            .filter(|(_, dialog, _)| dialog.emergency || !request.is_unproven())
            .filter(|(_, dialog, _)| {
                let is_flow = source == dialog.flow.name() || source == dialog.handset;
                of_user(dialog).is_some()
                    || (is_flow
                        && (dialog.emergency || dialog.association(registry, now).is_some()))
                    || (dialog.emergency && is_reconnection(dialog.flow, request.top))
            });
        if let Some(association) = found.and_then(|(_, dialog, _)| of_user(dialog)) {
            registry.reconnect(association, request.top.source.flow);
        }
        self.link.emergency = found.is_some_and(|(_, dialog, _)| dialog.emergency);
        let Some((found, dialog, route)) = found else {
            return Ok(None);
        };
        self.link.radio = dialog.radio;
        request.validate(self.link.emergency)?;
        let (awaited, hop) = (
            route.awaited(),
            route.first_hop(shared, now, request.call_id),
        );
        if self.await_peers(request, awaited) {
            return Ok(Some(()));
        }
        // Or one call could use up the emergency share of the tables.
        if self.link.emergency && request.method != Method::Ack {
            self.check_rate(request, association.is_some())?;
        }
        self.check_room(request)?;
        self.check_throttle(request.method, hop.to, Rank::InProgress)?;
        let Some((dialog, used)) = self
            .state
            .dialogs
            .handle_request(shared, now, found, request)
        else {
            return Ok(None);
        };
        let Some(route) = dialog.route(found.leg, request.method) else {
            return Ok(None);
        };

        let handset = dialog.handset;
        let edits = Forward {
            target: Target::Received(request.uri),
            routing: Routing::Set(route),
            record_route: is_target_refresh(request.method)
                .then(|| FlowToken::for_dialog(&shared.keys, handset, dialog.emergency)),
            policy: Policy::FROM_HANDSET,
        };
        let routed = Routed {
            request,
            key,
            handset,
            edits,
            hop,
            purpose: Purpose::Relay,
        };
        let transaction = routed.send(
            shared,
            &mut self.state.transactions,
            &mut self.link,
            |out| {
                shared
                    .own
                    .put_charging_vector(out, &dialog.icid, !dialog.emergency);
            },
        )?;
        self.keep(request, transaction, used);
        Ok(Some(()))
    }
}
