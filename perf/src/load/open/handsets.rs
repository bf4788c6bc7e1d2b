//! The handsets. They keep nothing between attempts but their TCP connection or their SAs.

use mayday_sip::{CSeq, HeaderName, Message, Method, StartLine};

use super::attempts::{Phase, Repeat};
use super::lane::Lane;
use super::plan::{Group, Scenario, VISITORS_AT_ONCE};
use super::tally::{End, row_of};
use super::{Micros, junk};
use crate::load::Kind;
use crate::load::check::uri_of;
use crate::load::lab::attempt_of;
use crate::load::ledger::Attempt;
use crate::load::templates::{self, Requests, Security};

impl Lane<'_> {
    pub(super) fn start(&mut self, kind: Kind, handset: u32, intended: Micros) {
        let plan = self.plan;
        let deadline = self.now + plan.patience.as_micros() as Micros;
        let attempt = self.attempts.open(kind, handset, intended, deadline);
        self.tally.note_start(row_of(plan, attempt), intended);
        if plan.uses_tcp(handset) {
            // A caller in need has no connection yet, so the proxy must accept one under the load.
            let afresh = match plan.group(handset) {
                Group::Unregistered | Group::SosRegistering => {
                    let earlier = self.latest.insert(handset, attempt);
                    earlier.is_none_or(|earlier| self.attempts.get(earlier).is_none())
                }
                Group::Crowd => plan.scenario == Scenario::ReconnectStorm,
                _ => false,
            };
            if plan.is_visitor(handset)
                && let Some(earlier) = handset.checked_sub(VISITORS_AT_ONCE)
                && plan.is_visitor(earlier)
            {
                self.streams.close(earlier);
            }
            if afresh {
                self.streams.close(handset);
            }
            self.streams.open(handset, plan.ip(handset));
        }
        // A handset that makes calls keeps its SAs and refreshes over them. Any other starts afresh.
        if kind.is_registration()
            && let Some(protection) = &mut self.protection
        {
            if self.running
                && plan.group(handset) == Group::Crowd
                && plan.scenario.crowd_calls()
                && protection.covers(handset)
            {
                return self.send_credentials(attempt);
            }
            protection.forget(handset);
        }
        self.send_reliably(attempt, Repeat::Request);
    }

    pub(super) fn send_junk(&mut self, handset: u32, turn: u64) {
        let attempt = Attempt {
            kind: Kind::NormalCall,
            handset,
            serial: self.tally.started,
        };
        let proxy = self.plan.network.access;
        if self.plan.uses_tcp(handset) {
            self.streams.open(handset, self.plan.ip(handset));
        }
        self.send(attempt, |out, requests| {
            junk::write(out, turn, requests, proxy)
        });
        self.join();
    }

    /// `delayed` says that the handset's connection did not open at the first try.
    pub(super) fn handle_at_handset(&mut self, handset: u32, message: &Message, delayed: bool) {
        match message.start_line() {
            StartLine::Request {
                method: Method::Ack,
                ..
            } => {}
            // Keep-alives, NOTIFY, and the BYE of a proxy that ends a call itself.
            StartLine::Request { .. } if handset < self.plan.members(Group::Crowd).end => {
                let attempt = Attempt {
                    kind: Kind::NormalCall,
                    handset,
                    serial: 0,
                };
                self.send(attempt, |out, _| {
                    templates::response(out, "200 OK", message)
                });
            }
            StartLine::Request { .. } => {}
            StartLine::Response { status, reason } => {
                let cseq = message.value(HeaderName::CSeq).map(CSeq::parse);
                if let (Ok(attempt), Some(Ok(cseq))) = (attempt_of(message), cseq)
                    && attempt.handset == handset
                    && handset < self.plan.members(Group::Crowd).end
                {
                    if let Some(entry) = self.attempts.get(attempt) {
                        entry.retried |= delayed;
                    }
                    self.handle_response(attempt, &cseq, status, reason, message);
                }
            }
        }
    }

    fn handle_response(
        &mut self,
        attempt: Attempt,
        cseq: &CSeq,
        status: u16,
        reason: &[u8],
        message: &Message,
    ) {
        let phase = self.attempts.get(attempt).map(|entry| entry.phase);
        match (cseq.method, status) {
            (Method::Invite, ..200) if phase == Some(Phase::Requesting) => {
                self.enter(attempt, Phase::Proceeding)
            }
            (_, ..200) => {}
            (Method::Invite, 200..300) => self.handle_answer(attempt, message),
            (Method::Invite, _) => {
                let to = message.value(HeaderName::To).unwrap_or_default();
                let (proxy, scscf) = (self.plan.network.access, self.plan.network.registrar);
                self.send(attempt, |out, requests| {
                    requests.ack_failure(out, to, proxy, scscf)
                });
                // One copy of a repeated INVITE may be refused and another served.
                if matches!(phase, Some(Phase::Requesting | Phase::Proceeding)) {
                    self.end(attempt, End::Refused(status, reason));
                }
            }
            (Method::Register, _) if phase == Some(Phase::Challenged) && cseq.number == 1 => {}
            (Method::Register, 200..300) => {
                self.note_answer(attempt);
                self.end(attempt, End::Completed);
            }
            (Method::Register, 401) if phase == Some(Phase::Requesting) => {
                match self
                    .protection
                    .as_mut()
                    .map(|protection| protection.agree(attempt, message))
                {
                    Some(Err(_)) => self.end(
                        attempt,
                        End::Refused(status, b"with no usable Security-Server"),
                    ),
                    _ => self.send_credentials(attempt),
                }
            }
            (Method::Bye, _) if phase != Some(Phase::HangingUp) => {}
            (Method::Bye, 200..300) => self.end(attempt, End::Completed),
            (Method::Register | Method::Bye, _) => self.end(attempt, End::Refused(status, reason)),
            _ => {}
        }
    }

    fn send_credentials(&mut self, attempt: Attempt) {
        self.enter(attempt, Phase::Challenged);
        self.send_reliably(attempt, Repeat::Credentials);
    }

    /// Every copy of the 200 gets an ACK (RFC 3261 13.2.2.4).
    fn handle_answer(&mut self, attempt: Attempt, answer: &Message) {
        let Some(target) = answer.value(HeaderName::Contact).and_then(uri_of) else {
            return;
        };
        let mut bye = Vec::with_capacity(768);
        self.send(attempt, |out, requests| {
            requests.in_dialog(out, "1 ACK", target, answer);
            requests.in_dialog(&mut bye, "2 BYE", target, answer);
        });
        let Some(entry) = self.attempts.get(attempt) else {
            // Nobody waits for this call any more, and the proxy should not keep it.
            return self.send(attempt, |out, _| out.extend_from_slice(&bye));
        };
        if let Phase::Requesting | Phase::Proceeding = entry.phase {
            entry.phase = Phase::Answered;
            if let Some(dialog) = &mut entry.dialog {
                dialog.bye = bye;
            }
            self.note_answer(attempt);
        } else {
            entry.retried = true;
        }
    }

    /// The call is up at both ends.
    pub(super) fn hang_up(&mut self, attempt: Attempt) {
        self.enter(attempt, Phase::HangingUp);
        self.send_reliably(attempt, Repeat::Bye);
    }

    fn enter(&mut self, attempt: Attempt, phase: Phase) {
        if let Some(entry) = self.attempts.get(attempt) {
            entry.phase = phase;
        }
    }

    fn note_answer(&mut self, attempt: Attempt) {
        if let Some(entry) = self.attempts.get(attempt) {
            self.tally
                .note_answer(row_of(self.plan, attempt), entry.intended, self.now);
        }
    }

    fn send_reliably(&mut self, attempt: Attempt, request: Repeat) {
        self.send_request(attempt, request);
        if !self.plan.uses_tcp(attempt.handset) {
            self.attempts.start_timer(attempt, request, self.now);
        }
    }

    pub(super) fn repeat_request(&mut self, attempt: Attempt, request: Repeat) {
        let counted = request == Repeat::Request
            && self.plan.group(attempt.handset) == Group::Crowd
            && self.tally.measured.contains(&self.now);
        self.tally.repeated += u64::from(counted);
        self.send_request(attempt, request);
    }

    fn send_request(&mut self, attempt: Attempt, request: Repeat) {
        let (proxy, scscf) = (self.plan.network.access, self.plan.network.registrar);
        if request == Repeat::Bye {
            let dialog = self
                .attempts
                .get(attempt)
                .and_then(|entry| entry.dialog.as_ref());
            if let Some(bye) = dialog.map(|dialog| dialog.bye.clone()) {
                self.send(attempt, |out, _| out.extend_from_slice(&bye));
            }
        } else if attempt.kind.is_registration() {
            self.send(attempt, |out, requests| {
                requests.register(out, request == Repeat::Credentials)
            });
            self.join();
        } else {
            self.send(attempt, |out, requests| requests.invite(out, proxy, scscf));
            self.join();
        }
    }

    fn join(&mut self) {
        if self.joins {
            self.outbox.join_last();
        }
    }

    /// Sends what `write` appends, from the handset of `attempt` and over its transport.
    fn send(&mut self, attempt: Attempt, write: impl FnOnce(&mut Vec<u8>, &Requests)) {
        let (plan, handset) = (self.plan, attempt.handset);
        if let Some(protection) = &mut self.protection
            && protection.covers(handset)
        {
            return protection.send(attempt, write);
        }
        let tcp = plan.uses_tcp(handset);
        let registered =
            plan.group(handset) != Group::Unregistered && attempt.kind != Kind::FalseEmergencyCall;
        let write = |out: &mut Vec<u8>, address| {
            write(
                out,
                &Requests {
                    attempt,
                    address,
                    tcp,
                    registered,
                    security: plan.ipsec.map_or(Security::None, Security::Offered),
                },
            )
        };
        if tcp {
            self.streams.send(handset, write);
        } else {
            let address = self.udp_address(handset);
            self.outbox
                .push_from(*address.ip(), plan.network.access, |out| {
                    write(out, address)
                });
        }
    }
}
