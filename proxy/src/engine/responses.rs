//! Responses, on their way upstream (RFC 3261 16.7).

use mayday_sip::{CSeq, HeaderName, Message, Method, Params, StartLine};

use super::outbox::HandoverKind;
use super::receive::Arrival;
use super::{Proxy, Shared};
use crate::dialog::{Fallback, Outcome};
use crate::emergency::{Caller, Service};
use crate::flow::{Destination, Side};
use crate::journal::What;
use crate::metrics::Reason;
use crate::registration::Exchange;
use crate::security::FlowToken;
use crate::security::agreement::Agreement;
use crate::table::Slot;
use crate::transaction::{Branch, Purpose, Transaction};
use crate::wire::keep_alive::KeepAlive;
use crate::wire::mend::is_whole_response;
use crate::wire::overload::feedback_in;
use crate::wire::relay::{has_second_via, write_to_handset};
use crate::wire::reply::{self, Answered, ServerList};
use crate::wire::text::put;

/// A response to one attempt.
#[derive(Clone, Copy)]
pub(super) struct Response<'a> {
    pub(super) message: &'a Message<'a>,
    pub(super) status: u16,
    pub(super) attempt: usize,
    /// Where that attempt went.
    pub(super) peer: Destination,
}

impl Proxy<'_> {
    pub(super) fn handle_response(&mut self, arrival: Arrival, message: &Message, status: u16) {
        let Some((branch, params)) = self.shared.own.branch_of(message, arrival.flow.listener)
        else {
            if !self.rescue(arrival) {
                self.count(Reason::NoTransaction);
            }
            return;
        };
        let from_core = arrival.source.side == Side::Core;
        self.link.emergency = from_core && branch.emergency;
        if from_core
            && self.hand_over(
                branch.steering,
                arrival.flow,
                HandoverKind::Received,
                arrival.bytes,
            )
        {
            return;
        }
        if branch.emergency
            && !is_whole_response(message, arrival.source.side)
            && let Some(copy) = self.complete(arrival, message, branch)
            && let Ok(completed) = Message::parse(&copy)
        {
            return self.take_response(arrival, &completed, status, branch, Params::default());
        }
        self.take_response(arrival, message, status, branch, params);
    }

    fn take_response(
        &mut self,
        arrival: Arrival,
        message: &Message,
        status: u16,
        branch: Branch,
        params: Params,
    ) {
        let Ok(cseq) = CSeq::parse(message.value(HeaderName::CSeq).unwrap_or_default()) else {
            return self.count(Reason::Malformed);
        };
        let from_core = arrival.source.side == Side::Core;
        let outcome = if branch.slot == Slot::NONE {
            let prober = self.state.prober.as_mut().filter(|_| from_core);
            let awaited =
                prober.is_some_and(|prober| prober.handle_response(self.link.now, branch, status));
            awaited.then_some(()).ok_or(Reason::NoTransaction)
        } else if let Some(mut transaction) = self.state.transactions.take_by_branch(branch) {
            self.link.emergency = transaction.emergency;
            let response = Response {
                message,
                status,
                attempt: branch.attempt.into(),
                peer: arrival.source.flow,
            };
            let outcome =
                self.match_response(&mut transaction, arrival, response, cseq.method, params);
            self.state.transactions.settle(self.link.now, transaction);
            outcome
        } else {
            // RFC 6026 7.2.
            Err(Reason::NoTransaction)
        };
        if let Err(reason) = outcome {
            self.count(reason);
        }
    }

    fn match_response(
        &mut self,
        transaction: &mut Transaction,
        arrival: Arrival,
        mut response: Response,
        method: Method,
        params: Params,
    ) -> Result<(), Reason> {
        // These get a final response of ours in place of a 408.
        let is_owed_answer = transaction.emergency
            || (transaction.downstream.as_ref())
                .is_some_and(|downstream| !matches!(downstream.purpose, Purpose::Relay));
        let attempt = transaction
            .downstream
            .as_mut()
            .and_then(|downstream| downstream.attempts.get_mut(response.attempt));
        let source = arrival.source.flow.remote;
        let to_handset = transaction.vouched.is_some()
            || (attempt.as_ref()).is_some_and(|attempt| {
                self.shared.config.listener(attempt.client.to.listener).side == Side::Access
            });
        // The far party sees our branch in its Via list, so the branch alone proves nothing.
        let is_genuine = match (arrival.source.side, to_handset) {
            (Side::Access, true) => {
                let sent_to = attempt.as_ref().map(|attempt| attempt.client.to);
                // What went within ESP is not answered in clear text (TS 33.203 7.1).
                match sent_to.map_or(transaction.handset, |to| to.name()) {
                    name if name.is_protected() => name == arrival.source.flow.name(),
                    _ => source.ip == transaction.handset.ip,
                }
            }
            (Side::Core, false) => {
                attempt
                    .as_ref()
                    .is_some_and(|attempt| attempt.client.to.remote.ip == source.ip)
                    || self.shared.trusts(source)
            }
            _ => false,
        };
        if !is_genuine {
            return Err(Reason::NoTransaction);
        }
        if arrival.flaw.is_some() && !transaction.emergency {
            return Err(Reason::Malformed);
        }
        if let Some(attempt) = &attempt {
            response.peer = attempt.client.peer();
            let Shared {
                config,
                throttles,
                keys,
                ..
            } = self.shared;
            if arrival.source.side == Side::Core
                && config.core.overload_control
                && !params.as_bytes().is_empty()
                && let Some(feedback) = feedback_in(params)
            {
                throttles.update(keys, self.link.now, response.peer.remote, feedback);
            }
        }
        let is_own = transaction.server.is_none();
        let is_accepted = transaction
            .accepted
            .is_some_and(|accepted| usize::from(accepted) == response.attempt);
        match (attempt, method) {
            (Some(attempt), Method::Cancel) if response.status >= 200 => {
                attempt.client.handle_cancel_response()
            }
            (_, Method::Cancel) => {}
            _ if method != transaction.method => return Err(Reason::NoTransaction),
            // Every 2xx goes upstream: a retransmission, or another fork's (RFC 6026 7.2).
            _ if is_accepted && (200..300).contains(&response.status) => {
                self.relay(transaction, response)
            }
            // It may not go upstream (RFC 4320 4.2). The sender repeats its request until Timer F,
            // so the transaction must last that long too.
            (Some(attempt), _)
                if response.status == 408 && method != Method::Invite && !is_owed_answer =>
            {
                attempt.client.stop_retransmitting();
                self.fail_dialog_use(transaction, 408);
            }
            (Some(attempt), Method::Subscribe) if is_own && response.status >= 200 => {
                attempt.client.terminate();
                self.state.registrations.subscriptions.handle_response(
                    self.shared,
                    self.link.now,
                    (transaction.handset, transaction.key),
                    (response.message, response.status, response.peer),
                );
            }
            (Some(attempt), _) => {
                if attempt
                    .client
                    .handle_response(&mut self.link, response.message, response.status)
                {
                    self.weigh_response(transaction, response);
                }
            }
            (None, _) => {}
        }
        Ok(())
    }

    /// Passes a response upstream, and lets registrations and dialogs learn from it.
    pub(super) fn relay(&mut self, transaction: &mut Transaction, response: Response) {
        let (
            shared,
            now,
            Response {
                message,
                status,
                peer,
                ..
            },
        ) = (self.shared, self.link.now, response);
        let from_core = transaction.vouched.is_none();
        if from_core && !has_second_via(message) {
            // Some peers build their 487 from our CANCEL, which has our Via alone.
            self.count(Reason::Malformed);
            // The first copy of an emergency call's 2xx was completed and relayed.
            if transaction.accepted.is_some() && !transaction.emergency {
                self.release(transaction, response);
            }
            if status >= 200 {
                self.conclude(transaction, if status < 300 { 500 } else { status });
            }
            return;
        }
        if transaction.method == Method::Register && self.settle_agreement(transaction, status) {
            return;
        }
        self.count_response(transaction, status);
        let concludes = status >= 200 && transaction.is_pending();
        let Some(server) = &mut transaction.server else {
            return;
        };
        let (mut path, mut security, mut keep_alive) = (None, None, None);
        if let Some(downstream) = &transaction.downstream
            && let Purpose::Register(registering) = downstream.purpose
            && let Some(request) = downstream.attempts[response.attempt].client.request()
        {
            let (handset, flow) = (transaction.handset, server.to);
            keep_alive = KeepAlive::of(&shared.config.access, flow, registering.direct, message);
            if status == 401 {
                let challenge = registering.challenge_key(&shared.keys, handset);
                self.state
                    .challenges
                    .insert(challenge, now, self.link.timers.timeout());
            }
            let exchange = Exchange {
                registering,
                handset,
                flow,
                registrar: peer,
                request: &request,
                response: message,
                status,
            };
            let registrations = &mut self.state.registrations;
            registrations.handle_answer(shared, now, &exchange);
            security = match registering.agreement {
                Agreement::None => None,
                Agreement::Ipsec(negotiation) => (registrations.sas)
                    .handle_answer(shared, now, &exchange, negotiation)
                    .map(|set| ServerList::Ipsec(Some(set))),
                _ => (status == 401).then_some(ServerList::Tls),
            };
            let is_registered = (shared.registry.pin().get(handset))
                .is_some_and(|known| registering.earlier(known, now).is_some());
            let (what, challenged) = match registering.agreement {
                Agreement::Ipsec(ipsec) if status == 401 => (
                    What::Challenged {
                        has_keys: security.is_some(),
                    },
                    ipsec
                        .proposal
                        .map(|proposal| proposal.handset(handset, registering.sos)),
                ),
                _ => (What::Answered(status, is_registered), None),
            };
            let history =
                (self.state.journal).note(&shared.keys, now, (handset.ip, &request), what);
            history.challenged = challenged.or(history.challenged);
            // The handset needs it to believe a 380 (TS 24.229 5.1.6.8.1).
            let lacks_path = status < 300 && message.header(HeaderName::Path).is_none();
            path = lacks_path.then(|| FlowToken::new(&shared.keys, handset, registering.id));
        }
        let listener = server.to.listener;
        let fallback = (transaction.dialog.and_then(|used| used.fallback))
            .filter(|_| Fallback::applies_to(message, status));
        let put_timer = |out: &mut Vec<u8>| fallback.into_iter().for_each(|timer| put!(out, timer));
        server.respond(&mut self.link, status, |out| match &transaction.vouched {
            Some(vouched) => vouched.write_to_core(out, message, status, put_timer),
            None => {
                let start = out.len();
                write_to_handset(out, message, &shared.own, listener, |out| {
                    path.into_iter()
                        .for_each(|token| shared.own.put_path(out, "Path", token));
                    put_timer(out);
                    if let Some(list) = security {
                        reply::put_security_server(out, &shared.config, list);
                    }
                });
                if let Some(keep_alive) = keep_alive {
                    keep_alive.insert(out, start);
                }
            }
        });
        if let Some(used) = transaction.dialog {
            let outcome = Outcome {
                status,
                concludes,
                response: Some(message),
                core_peer: from_core.then_some(peer),
            };
            self.state
                .dialogs
                .handle_outcome(shared, now, used, &outcome);
        }
        if concludes {
            self.close_record(transaction, status);
            self.abandon_attempts(transaction);
        }
    }

    /// Counts a refusal of a request that has been forwarded, and adds it to its sender's history.
    pub(super) fn note_failure(&mut self, transaction: &Transaction, status: u16, reason: Reason) {
        self.count(reason);
        let downstream =
            (transaction.downstream.as_ref()).filter(|_| transaction.vouched.is_none());
        if let Some(request) = downstream.and_then(|downstream| downstream.request()) {
            let what = What::Refused(transaction.method, status, reason);
            self.note(transaction.handset.ip, &request, what);
        }
    }

    /// Ends a pending transaction with a failure response of our own.
    pub(super) fn conclude(&mut self, transaction: &mut Transaction, status: u16) {
        let tag = transaction.key;
        self.conclude_with(transaction, status, |out, request| {
            reply::write(out, Answered::Forwarded(request), status, tag)
        });
    }

    /// Ends a pending emergency transaction with 380.
    pub(super) fn conclude_elsewhere(
        &mut self,
        transaction: &mut Transaction,
        caller: Caller,
        reason: Reason,
    ) {
        let (shared, tag) = (self.shared, transaction.key);
        let Some(listener) = transaction.server.as_ref().map(|server| server.to.listener) else {
            return;
        };
        self.note_failure(transaction, if caller.test { 504 } else { 380 }, reason);
        if let Some(record) = (transaction.downstream.as_mut()).and_then(|it| it.record.as_mut()) {
            record.note_reason(reason);
        }
        if caller.test {
            return self.conclude(transaction, 504);
        }
        self.conclude_with(transaction, 380, |out, request| {
            let service = match request.start_line() {
                StartLine::Request { uri, .. } => Service::from_urn(uri),
                StartLine::Response { .. } => None,
            };
            reply::write_head(out, Answered::Forwarded(request), 380, tag);
            shared.alternative_service.write_tail(
                out,
                &shared.own,
                listener,
                caller,
                service.unwrap_or(Service::SOS),
                reason,
            );
        });
    }

    pub(super) fn conclude_with(
        &mut self,
        transaction: &mut Transaction,
        status: u16,
        write: impl FnOnce(&mut Vec<u8>, &Message),
    ) {
        self.count_response(transaction, status);
        let Some(server) = transaction
            .server
            .as_mut()
            .filter(|server| server.is_pending())
        else {
            return;
        };
        match transaction
            .downstream
            .as_ref()
            .and_then(|downstream| downstream.request())
        {
            Some(request) if status != 408 || transaction.method == Method::Invite => {
                server.respond(&mut self.link, status, |out| write(out, &request));
            }
            _ => server.abandon(&self.link),
        }
        self.close_record(transaction, status);
        self.fail_dialog_use(transaction, status);
        self.abandon_attempts(transaction);
    }

    /// Tells the dialog, once, of a failure that is not relayed.
    fn fail_dialog_use(&mut self, transaction: &mut Transaction, status: u16) {
        if let Some(used) = transaction.dialog.take() {
            let outcome = Outcome {
                status,
                concludes: true,
                response: None,
                core_peer: None,
            };
            self.state
                .dialogs
                .handle_outcome(self.shared, self.link.now, used, &outcome);
        }
    }

    /// RFC 3261 16.7 step 10.
    fn abandon_attempts(&mut self, transaction: &mut Transaction) {
        if let Some(downstream) = &mut transaction.downstream {
            downstream.abandon_all(&mut self.link);
        }
    }
}
