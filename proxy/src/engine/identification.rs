//! Asks the PCRF who an emergency caller with no registration is (TS 24.229 5.2.10.1, 5.2.10.2).

use std::net::IpAddr;

use mayday_sip::Method;

use super::Proxy;
use crate::dialog::Dialogs;
use crate::emergency::Service;
use crate::metrics::Reason;
use crate::overload::Turn;
use crate::policy::{Command, Eps, Held, Opening, SessionId, description_in};
use crate::security::Key;
use crate::wire::request::Request;

impl Proxy<'_> {
    /// What the PCRF knows of the sender, which may be nothing. `None` if the request is held, to
    /// be handled anew when the answer is there or overdue.
    pub(super) fn identify(
        &mut self,
        request: &Request,
        key: Key,
        service: Service,
    ) -> Option<Eps> {
        let (shared, now, message) = (self.shared, self.link.now, request.message);
        let (queries, address) = (&mut self.state.queries, request.source().ip);
        let is_register = request.method == Method::Register;
        let Some(pcrf) =
            (shared.config.pcrf.as_ref()).filter(|pcrf| pcrf.identities || is_register)
        else {
            return Some(Eps::default());
        };
        if let Some((eps, _)) = queries.resumed {
            return Some(eps);
        }
        let owner = Dialogs::key_of_new(shared, request.source(), request);
        match queries.get(owner) {
            Some(held) if held.transaction == key => {}
            Some(_) => return Some(Eps::default()),
            None => {
                let fits = |eps: &Eps| {
                    eps.names_user()
                        && eps.is_equipment_of(message)
                        && (!is_register || eps.is_user_of(message))
                };
                if let Some(eps) = queries
                    .take_foreseen(&shared.keys, now, address)
                    .filter(fits)
                {
                    return Some(eps);
                }
                let session = queries.new_session(owner, true);
                let opening = Opening {
                    description: description_in(message, true, true),
                    ..question(address, service)
                };
                if !(shared.rx.is_up()
                    && queries.has_room()
                    && shared.rx.post(Command::Open(session, Box::new(opening))))
                {
                    self.count(Reason::PcrfSilent);
                    return Some(Eps::default());
                }
                // Without an answer a REGISTER is refused, so it waits for longer.
                let patience = if is_register {
                    pcrf.timeout
                } else {
                    pcrf.emergency_wait
                };
                let held = Held {
                    session,
                    transaction: key,
                    until: now + patience,
                    messages: vec![request.kept(self.link.worker)],
                };
                queries.hold(now, held);
            }
        }
        if request.method == Method::Invite {
            self.reply(request, 100, key);
        }
        None
    }

    /// Asks ahead, so that the handset's next request need not wait (TS 23.167 K.3 step 7).
    pub(super) fn foresee(&mut self, address: IpAddr, key: Key) {
        let (shared, queries) = (self.shared, &mut self.state.queries);
        if shared.rx.is_up()
            && let Some(session) = queries.foresee(&shared.keys, self.link.now, address, key)
            && (shared.rx).post(Command::Open(
                session,
                Box::new(question(address, Service::SOS)),
            ))
        {
            shared.rx.post(Command::Close(session));
        }
    }

    /// Keeps a CANCEL behind its INVITE. Returns whether that is held.
    pub(super) fn hold_cancel(&mut self, cancel: &Request, key: Key) -> bool {
        let queries = &mut self.state.queries;
        let owner = Dialogs::key_of_new(self.shared, cancel.source(), cancel);
        let is_held = queries
            .get(owner)
            .is_some_and(|held| held.transaction == key);
        if is_held && let Some(mut held) = queries.take(owner) {
            held.messages.truncate(1);
            held.messages.push(cancel.kept(self.link.worker));
            queries.hold(self.link.now, held);
        }
        is_held
    }

    pub(super) fn handle_identities(&mut self, session: SessionId, eps: Eps) {
        let queries = &mut self.state.queries;
        if queries
            .get(session.owner)
            .is_some_and(|held| held.session == session)
            && let Some(held) = queries.take(session.owner)
        {
            self.resume(held, eps);
        } else {
            queries.learn(self.link.now, session, eps);
        }
    }

    /// Lets one request go on that has waited long enough. Returns whether there was one.
    pub(super) fn resume_overdue(&mut self) -> bool {
        let Some(held) = self.state.queries.take_due(self.link.now) else {
            return false;
        };
        self.count(Reason::PcrfSilent);
        self.resume(held, Eps::default());
        true
    }

    fn resume(&mut self, held: Held, eps: Eps) {
        self.state.queries.resumed = Some((eps, Some(held.session)));
        self.state.shedder.turn = Turn::Due;
        for (flow, message) in &held.messages {
            self.link.emergency = false;
            self.receive(*flow, message);
        }
        self.state.shedder.turn = Turn::Now;
        if let Some((_, Some(session))) = self.state.queries.resumed.take() {
            self.shared.rx.post(Command::Close(session));
        }
    }
}

fn question(address: IpAddr, service: Service) -> Opening {
    Opening {
        address,
        service: Some(service.label()),
        wants_identities: true,
        icid: None,
        user: None,
        description: None,
    }
}
