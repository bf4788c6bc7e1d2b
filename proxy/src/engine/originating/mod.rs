//! Requests from handsets (TS 24.229 5.2.6.3).

mod emergency;
mod in_dialog;
mod origin;

use mayday_sip::Method;

pub(super) use self::emergency::classify;
pub(super) use self::origin::Origin;
use super::Proxy;
use super::forwarding::Routed;
use crate::dialog::{Icid, Party, User, creates_dialog};
use crate::emergency::{Service, is_test};
use crate::journal::What;
use crate::metrics::{Fate, Reason};
use crate::overload::{Class, Rank};
use crate::pool::Hop;
use crate::registration::{Association, Registration};
use crate::security::Key;
use crate::transaction::{Purpose, Transaction};
use crate::wire::request::{Refusal, Request};
use crate::wire::route::RouteSet;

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
}
