//! The registrar, the S-CSCF and the E-CSCFs, each also the far end of its calls.

use std::net::SocketAddrV4;

use mayday_sip::{Message, Method, StartLine};

use super::attempts::{Dialog, Phase, Repeat};
use super::lane::Lane;
use super::outage::Outage;
use crate::load::Kind;
use crate::load::lab::attempt_of;
use crate::load::ledger::Attempt;
use crate::load::templates;

const VISIT_SECONDS: u32 = 30;

impl Lane<'_> {
    pub(super) fn handle_at_core(&mut self, port: usize, proxy: SocketAddrV4, message: &Message) {
        let StartLine::Request { method, .. } = message.start_line() else {
            return;
        };
        let local = self.core[port].socket.address();
        // It still sees its calls to their end, which no proxy could do for it.
        let new_at_ecscf = local == self.plan.network.ecscfs[0]
            && matches!(method, Method::Invite | Method::Options | Method::Cancel);
        match self.outage() {
            Some(Outage::SilentEcscf) if new_at_ecscf => return,
            Some(Outage::RefusingEcscf) if new_at_ecscf => {
                let refusal =
                    |out: &mut _| templates::response(out, "503 Service Unavailable", message);
                return self.core[port].outbox.push(proxy, refusal);
            }
            Some(Outage::SilentRegistrar)
                if matches!(method, Method::Register | Method::Subscribe) =>
            {
                return;
            }
            _ => {}
        }
        let at_registrar = local == self.plan.network.registrar;
        let outbox = &mut self.core[port].outbox;
        let status = match (method, attempt_of(message)) {
            (Method::Ack, Ok(attempt)) => return self.handle_ack(attempt),
            (Method::Ack, _) => return,
            (Method::Register, Ok(attempt)) if at_registrar => {
                let first = templates::is_first_register(message);
                let expires = match self.plan.is_visitor(attempt.handset) {
                    true => VISIT_SECONDS,
                    false => templates::EXPIRES,
                };
                return outbox.push(proxy, |out| match self.plan.ipsec {
                    Some(_) if first => templates::aka_challenge(out, message, attempt),
                    None if first && self.plan.challenge => {
                        templates::challenge(out, message, attempt)
                    }
                    _ => templates::registered(out, message, attempt.handset, local, expires),
                });
            }
            (Method::Invite, Ok(attempt)) if at_registrar == (attempt.kind == Kind::NormalCall) => {
                return self.answer(port, proxy, attempt, message);
            }
            (Method::Invite | Method::Register, _) => "404 Sent To The Wrong Node",
            (Method::Subscribe, _) => "489 Bad Event",
            _ => "200 OK",
        };
        outbox.push(proxy, |out| templates::response(out, status, message));
    }

    fn answer(&mut self, port: usize, proxy: SocketAddrV4, attempt: Attempt, invite: &Message) {
        let local = self.core[port].socket.address();
        let mut answer = Vec::with_capacity(1536);
        templates::answer(&mut answer, invite, attempt, local);
        let outbox = &mut self.core[port].outbox;
        outbox.push(proxy, |out| templates::ringing(out, invite, local));
        outbox.push(proxy, |out| out.extend_from_slice(&answer));

        let Some(entry) = self.attempts.get(attempt) else {
            return;
        };
        if entry.dialog.is_some() {
            entry.retried = true;
        } else {
            entry.dialog = Some(Box::new(Dialog {
                port,
                proxy,
                answer,
                bye: Vec::new(),
            }));
            self.attempts.start_timer(attempt, Repeat::Answer, self.now);
        }
    }

    pub(super) fn repeat_answer(&mut self, attempt: Attempt) {
        if let Some(dialog) = self
            .attempts
            .get(attempt)
            .and_then(|entry| entry.dialog.as_ref())
        {
            let outbox = &mut self.core[dialog.port].outbox;
            outbox.push(dialog.proxy, |out| out.extend_from_slice(&dialog.answer));
        }
    }

    fn handle_ack(&mut self, attempt: Attempt) {
        if self
            .attempts
            .get(attempt)
            .is_some_and(|entry| entry.phase == Phase::Answered)
        {
            self.hang_up(attempt);
        }
    }
}
