//! Gives each call an Rx session, and releases a call whose bearer is refused or lost
//! (TS 24.229 5.2.7.2, 5.2.8.1).

use mayday_sip::Method;

use super::Proxy;
use crate::dialog::DialogUse;
use crate::emergency::Service;
use crate::flow::Side;
use crate::metrics::Reason;
use crate::policy::{Command, Eps, Event, Opening, Session, SessionId, description_in};
use crate::registration::Registration;
use crate::security::Key;
use crate::transaction::Purpose;
use crate::wire::request::Request;
use crate::wire::text::put;

/// There is no cause from the access network to give (TS 24.229 5.2.8.1.1).
const REASON: &str = "Reason: SIP;cause=503;text=\"Service Unavailable\"\r\n";

impl Proxy<'_> {
    /// Refuses a call at once if it would be released for want of a PCRF.
    pub(super) fn check_pcrf(&self, request: &Request) -> Result<(), Reason> {
        let is_refused = (self.shared.config.pcrf.as_ref()).is_some_and(|pcrf| {
            pcrf.refuses_on_failure
                && request.method == Method::Invite
                && !self.link.emergency
                && !self.shared.rx.is_up()
        });
        (!is_refused).then_some(()).ok_or(Reason::BearerRefused)
    }

    /// For the dialog that `request`, which has the transaction `key`, has just made.
    pub(super) fn open_session(
        &mut self,
        (request, key): (&Request, Key),
        used: DialogUse,
        registration: Option<&Registration>,
        service: Option<Service>,
    ) {
        let (shared, now, emergency) = (self.shared, self.link.now, self.link.emergency);
        let Some(pcrf) = (shared.config.pcrf.as_ref()).filter(|_| request.method == Method::Invite)
        else {
            return;
        };
        let queries = &mut self.state.queries;
        self.state.dialogs.attach(now, used, |owner, dialog| {
            if let Some(mut session) = dialog.session.take() {
                session.invite = key;
                session.handle_request(shared, request);
                return session;
            }
            // The session in which the caller's identities were asked for goes on as the call's.
            let asked = (queries.resumed.as_mut())
                .and_then(|(_, session)| session.take_if(|session| session.owner == owner));
            if let Some(id) = asked {
                return Box::new(Session::new(id, true, key, request));
            }
            let (id, mut icid) = (queries.new_session(owner, emergency), Vec::new());
            put!(&mut icid, &dialog.icid);
            let from_handset = request.top.source.side == Side::Access;
            let opening = Opening {
                address: dialog.handset.ip,
                service: service.map(Service::label),
                wants_identities: false,
                icid: Some(icid.into()),
                user: registration.map(|known| known.identities.sip_form().into()),
                description: description_in(request.message, from_handset, true),
            };
            let is_open = shared.rx.post(Command::Open(id, Box::new(opening)));
            if !is_open {
                shared.count(id.worker, Reason::RxFull);
                if pcrf.refuses_on_failure && !emergency {
                    shared.rx.report(id, Event::Refused);
                }
            }
            Box::new(Session::new(id, is_open, key, request))
        });
    }

    /// Takes one event from the Rx client. Returns whether there was one.
    pub(super) fn handle_rx_event(&mut self) -> bool {
        let Some((session, event)) = self.shared.rx.take_event(self.link.worker) else {
            return false;
        };
        match event {
            Event::Identities(given) => self.handle_identities(session, Eps::new(&given)),
            Event::Refused => self.release_call(session, Reason::BearerRefused),
            Event::Accepted(rx) => self.state.dialogs.keep_session(session, rx),
            Event::Lost => self.release_call(session, Reason::BearerLost),
        }
        true
    }

    fn release_call(&mut self, id: SessionId, reason: Reason) {
        let (shared, now) = (self.shared, self.link.now);
        let Some(dialog) = self.state.dialogs.release(shared, now, id) else {
            return;
        };
        let Some(session) = &dialog.session else {
            return;
        };
        (self.link.emergency, self.link.radio) = (dialog.emergency, dialog.radio);
        if let Some(mut invite) = self.state.transactions.take_by_key(session.invite) {
            let purpose = (invite.downstream.as_ref()).map(|downstream| downstream.purpose);
            let is_pending = invite.is_pending();
            self.cancel_for(&mut invite, REASON.as_bytes());
            match purpose.filter(|_| is_pending) {
                // The handset may still get through in another way (TS 24.229 5.2.10.4).
                Some(Purpose::Emergency(caller)) => {
                    self.conclude_elsewhere(&mut invite, caller, reason)
                }
                Some(_) => {
                    self.note_failure(&invite, 500, reason);
                    self.conclude(&mut invite, 500);
                }
                None => {}
            }
            self.state.transactions.settle(now, invite);
        }
        let Some(route) = dialog.confirmed_route() else {
            return;
        };
        self.count(reason);
        let far = route.first_hop(shared, now, &id.owner.0.to_le_bytes()).to;
        // A handset that has lost its bearer knows so, and one that was refused does not.
        let near = (dialog.reach(&shared.registry.pin(), &self.state.registrations, now))
            .filter(|_| reason == Reason::BearerRefused);
        let near = near.map(|to| (true, to.for_requests(), &b""[..]));
        for (to_handset, to, route) in [(false, far, &*route.values)].into_iter().chain(near) {
            let Some(hangup) = session.hangup(to_handset) else {
                continue;
            };
            let key = shared.keys.key((id, to_handset));
            self.send_bye(key, dialog.handset, to, |out, branch| {
                hangup.write(out, &shared.own, (to, branch), route, |out| {
                    put!(out, REASON);
                    if !to_handset {
                        (shared.own).put_charging_vector(out, &dialog.icid, !dialog.emergency);
                    }
                });
            });
        }
    }
}
