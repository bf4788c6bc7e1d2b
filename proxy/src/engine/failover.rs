//! Decides, from the responses and silences of its attempts, what becomes of a request
//! (RFC 3261 16.7 to 16.10; TS 24.229 5.2.2.1, 5.2.10).
//!
//! Peers are tried one after another, each once. One that was passed over is still listened to: the
//! first to ring has the call, and the first 2xx is taken whoever sends it.

use mayday_sip::{HeaderName, Message, Method, StartLine};

use super::outbox::HandoverKind;
use super::responses::Response;
use super::{Proxy, Shared};
use crate::dialog::route_of_response;
use crate::flow::{Destination, Endpoint, Flow};
use crate::metrics::Reason;
use crate::overload::Rank;
use crate::security::{FlowToken, Key};
use crate::table::Slot;
use crate::time::Time;
use crate::transaction::{
    Attempt, Branch, Client, Downstream, Link, Purpose, Standing, Transaction,
};
use crate::wire::forward::retarget;
use crate::wire::local::StrayDialog;
use crate::wire::reply::{self, Answered};
use crate::wire::request::to_tag;
use crate::wire::route::RouteSet;

/// How an attempt failed.
#[derive(Clone, Copy)]
enum Failure {
    Silence,
    /// A transport error, or a response that sends us to the next peer.
    Unavailable,
}

/// When a request is given up if nobody is left to try. `NEVER` leaves it to Timer B, C or F.
fn last_deadline(link: &Link, downstream: &Downstream, invite: bool) -> Time {
    let t1s = match downstream.purpose {
        _ if invite => return Time::NEVER,
        Purpose::Relay if !link.emergency => return Time::NEVER,
        // The handset should soon try another way.
        Purpose::Emergency(_) => 20,
        Purpose::Register(registering) if registering.sos => 20,
        // All the time that leaves our 504 ahead of the sender's Timer F.
        Purpose::Register(_) | Purpose::Relay => 60,
    };
    downstream.started + t1s * link.timers.t1
}

/// Starts the wait for the first response to the latest attempt.
pub(super) fn await_response(
    shared: &Shared,
    link: &Link,
    downstream: &mut Downstream,
    invite: bool,
) {
    let config = &shared.config;
    let has_next = (downstream.pool.as_ref()).is_some_and(|it| it.has_untried(downstream.tried()));
    let patience = match downstream.purpose {
        Purpose::Relay if !has_next => {
            downstream.failover_at = last_deadline(link, downstream, invite);
            return;
        }
        // Such a request may be served twice if it is given up before its 100 is due (RFC 4320 4.1).
        Purpose::Relay if !invite => config.core.failover_after.max(9 * link.timers.t1),
        Purpose::Relay | Purpose::Register(_) => config.core.failover_after,
        Purpose::Emergency(_) => config.emergency.failover_after,
    };
    // An INVITE is answered with 100 at once, so silence tells more than for another request.
    downstream.failover_at = if invite || has_next {
        link.now + patience
    } else {
        last_deadline(link, downstream, invite).max(link.now + patience)
    };
    if invite && !has_next && matches!(downstream.purpose, Purpose::Emergency(_)) {
        downstream.plan_last_copies(link, patience);
    }
}

/// The UDP flow of a handset's registration, if a request went to a connection that the handset
/// opened for one call and has closed since.
fn registered_instead(
    shared: &Shared,
    handset: Endpoint,
    downstream: &Downstream,
) -> Option<RouteSet> {
    let next_hop = shared.registry.pin().get(handset)?.flow;
    let was_connection = downstream.attempts.last()?.client.to.is_reliable();
    (was_connection && !next_hop.is_reliable()).then(|| RouteSet::to_peer("", next_hop))
}

impl Proxy<'_> {
    /// Takes a response that its client transaction has passed up.
    pub(super) fn weigh_response(&mut self, transaction: &mut Transaction, response: Response) {
        let awaited = transaction.is_pending();
        let invite = transaction.method == Method::Invite;
        let Some(downstream) = &mut transaction.downstream else {
            return;
        };
        if let Some(record) = &mut downstream.record {
            record.note_response(self.link.now, response.attempt, response.status);
        }
        let attempt = &downstream.attempts[response.attempt];
        let abandoned = attempt.standing == Standing::Abandoned;
        let is_relayed = matches!(downstream.purpose, Purpose::Relay);
        if let Some(pool) = &downstream.pool {
            pool.members[attempt.peer].note_response(response.status, self.link.now);
        }
        let is_from_scscf = response.attempt == 0
            && matches!(downstream.purpose, Purpose::Emergency(caller) if caller.through_scscf);
        let is_unwanted = downstream.cancelled && attempt.is_superseded();
        match response.status {
            200..300 if awaited && !is_unwanted => {
                downstream.attempts[response.attempt].client.terminate();
                transaction.accepted = invite.then_some(response.attempt as u8);
                self.relay(transaction, response);
            }
            200..300 if invite => self.release(transaction, response),
            _ if abandoned || !awaited => {}
            ..200 => self.weigh_provisional(transaction, response),
            // RFC 3263 4.3.
            503 if downstream.pool.is_some() => self.fail_over(transaction, Failure::Unavailable),
            300..=399 | 480 if !is_relayed => self.fail_over(transaction, Failure::Unavailable),
            // The S-CSCF may have lost the registration. Only a PSAP is busy or declines.
            400..=485 | 488..=599 | 604 if is_from_scscf && !downstream.cancelled => {
                self.fail_over(transaction, Failure::Unavailable)
            }
            // It may not go upstream (RFC 4320 4.2).
            408 if !invite => self.fail_over(transaction, Failure::Silence),
            // The caller has not cancelled, so Timer C has.
            487 if !is_relayed && !downstream.cancelled => {
                self.fail_over(transaction, Failure::Silence)
            }
            // A slow registrar's challenge is as good as any.
            401 if matches!(downstream.purpose, Purpose::Register(_)) => {
                self.relay(transaction, response)
            }
            _ if downstream.attempts.iter().any(Attempt::is_live) => {
                self.fail_over(transaction, Failure::Unavailable)
            }
            // It would say that we are the one overloaded (RFC 3261 16.7 step 6).
            503 => {
                self.count(Reason::NextHopUnavailable);
                self.conclude(transaction, 500);
            }
            _ => match downstream.purpose {
                // Only a 380 makes the handset try again as an emergency call (TS 24.229 5.2.10.4).
                Purpose::Emergency(caller) if caller.unaware && !downstream.cancelled => {
                    self.conclude_elsewhere(transaction, caller, Reason::EmergencyCallFailed);
                }
                _ => self.relay(transaction, response),
            },
        }
    }

    fn weigh_provisional(&mut self, transaction: &mut Transaction, response: Response) {
        // A non-INVITE has no provisional response but 100 (RFC 4320 4.1).
        let ringing = response.status > 100 && transaction.method == Method::Invite;
        let Some(downstream) = &mut transaction.downstream else {
            return;
        };
        let rings = downstream.attempts.iter().position(Attempt::is_ringing);
        let attempt = &mut downstream.attempts[response.attempt];
        if rings.is_some_and(|rings| rings != response.attempt) {
            return attempt.abandon(&mut self.link);
        }
        if ringing {
            downstream.ring(&mut self.link, response.attempt);
            return self.relay(transaction, response);
        }
        let first = matches!(attempt.standing, Standing::Waiting | Standing::Overdue);
        if first {
            attempt.standing = Standing::Trying;
        }
        if let Purpose::Relay = downstream.purpose {
            let invite = transaction.method == Method::Invite;
            downstream.failover_at = last_deadline(&self.link, downstream, invite);
        } else if first && downstream.failover_at != Time::NEVER {
            let patience = self.link.now + self.shared.config.emergency.progress_timeout;
            downstream.failover_at = downstream.failover_at.max(patience);
        }
    }

    /// Tries the next peer, unless another attempt may yet succeed; gives up when there is none.
    fn fail_over(&mut self, transaction: &mut Transaction, failure: Failure) {
        let (shared, now) = (self.shared, self.link.now);
        let to_handset = transaction.vouched.is_some();
        let Some(attempts) = transaction
            .downstream
            .as_ref()
            .map(|downstream| downstream.attempts.len())
        else {
            return;
        };
        let (branch, handset, invite) = (
            transaction.branch(attempts),
            transaction.handset,
            transaction.method == Method::Invite,
        );
        let Some(downstream) = &mut transaction.downstream else {
            return;
        };
        if downstream.attempts.iter().any(Attempt::is_live) {
            if downstream.failover_at == Time::NEVER
                && !downstream.attempts.iter().any(Attempt::is_ringing)
            {
                await_response(shared, &self.link, downstream, invite);
            }
            return;
        }
        downstream.failover_at = Time::NEVER;
        let registered = to_handset
            .then(|| registered_instead(shared, handset, downstream))
            .flatten();
        let pool = downstream.pool.clone();
        let next = match &pool {
            Some(pool) => pool
                .choose(downstream.tried(), now, transaction.key)
                .map(|peer| (peer, &pool.members[peer].route)),
            None => registered
                .as_ref()
                .filter(|_| matches!(failure, Failure::Unavailable))
                .map(|route| (0, route)),
        };
        let rank = if self.link.emergency {
            Rank::Exempt
        } else {
            Rank::InProgress
        };
        if let Some((peer, route)) = next.filter(|_| !downstream.cancelled)
            && shared
                .throttles
                .admit(&shared.keys, now, route.next_hop.remote, rank)
            && let Some(request) = downstream.request()
        {
            let (via, token) = (
                (route.next_hop.listener, branch),
                FlowToken::for_dialog(&shared.keys, handset, branch.emergency),
            );
            let draft = self
                .link
                .draft(|out| retarget(out, &request, &shared.own, via, token, route));
            if let Some(record) = &mut downstream.record {
                record.note_sent(now, route.next_hop.remote);
            }
            downstream.push(
                Client::start(shared, &mut self.link, route.next_hop, invite, draft),
                peer,
            );
            await_response(shared, &self.link, downstream, invite);
            return;
        }
        let deadline = last_deadline(&self.link, downstream, invite);
        if !downstream.cancelled && now < deadline && downstream.resume_stalled() {
            downstream.failover_at = deadline;
            return;
        }
        let (reason, status) = match (downstream.purpose, failure) {
            _ if downstream.cancelled => return self.conclude(transaction, 487),
            (Purpose::Emergency(_), Failure::Unavailable)
                if invite && downstream.recall_overdue(&self.link) =>
            {
                return;
            }
            (Purpose::Emergency(caller), _) => {
                return self.conclude_elsewhere(transaction, caller, Reason::EcscfsFailed);
            }
            (Purpose::Register(_), _) => (Reason::RegistrarsFailed, 504),
            // In place of the 408 that such a request may not get (RFC 4320 4.2).
            (Purpose::Relay, Failure::Silence) if self.link.emergency && !invite => {
                (Reason::NextHopSilent, 504)
            }
            (Purpose::Relay, Failure::Silence) => (Reason::NextHopSilent, 408),
            // RFC 5626 5.3.1.
            (Purpose::Relay, Failure::Unavailable) if to_handset => {
                (Reason::NextHopUnavailable, 430)
            }
            (Purpose::Relay, Failure::Unavailable) => (Reason::NextHopUnavailable, 500),
        };
        self.note_failure(transaction, status, reason);
        self.conclude(transaction, status);
    }

    /// RFC 3261 16.10. The request is tried nowhere else afterwards.
    pub(super) fn cancel(&mut self, transaction: &mut Transaction, cancel: &Message) {
        let reason: Vec<u8> = cancel
            .headers_named(HeaderName::Reason)
            .flat_map(|header| header.line)
            .copied()
            .collect();
        self.cancel_for(transaction, &reason);
    }

    /// `reason` holds the Reason fields of our CANCEL.
    pub(super) fn cancel_for(&mut self, transaction: &mut Transaction, reason: &[u8]) {
        let pending = transaction.is_pending();
        if let Some(downstream) = transaction
            .downstream
            .as_mut()
            .filter(|downstream| pending && !downstream.cancelled)
        {
            downstream.cancelled = true;
            downstream
                .attempts
                .iter_mut()
                .for_each(|attempt| attempt.client.cancel(&mut self.link, reason));
        }
    }

    /// Ends the dialog that a 2xx made when the call had gone elsewhere: the handset never learns
    /// of it, so we send the ACK and the BYE.
    pub(super) fn release(&mut self, transaction: &Transaction, response: Response) {
        let (shared, answer) = (self.shared, response.message);
        if transaction.vouched.is_some() {
            return;
        }
        let mut route = route_of_response(shared, answer, response.peer);
        let call_id = answer.value(HeaderName::CallId).unwrap_or_default();
        route.next_hop = route.first_hop(shared, self.link.now, call_id).to;
        let dialog = StrayDialog { answer, route };
        let (to, key) = (
            dialog.route.next_hop,
            shared
                .keys
                .texts_key((transaction.key, response.attempt as u64), [to_tag(answer)]),
        );
        let branch = Branch {
            slot: Slot::NONE,
            key,
            ..transaction.branch(0)
        };
        self.link
            .send(to, |out| dialog.write_ack(out, &shared.own, branch));
        self.send_bye(key, transaction.handset, to, |out, branch| {
            dialog.write_bye(out, &shared.own, branch)
        });
    }

    /// Sends a BYE of our own, unless its transaction `key` exists.
    pub(super) fn send_bye(
        &mut self,
        key: Key,
        handset: Endpoint,
        to: Destination,
        write: impl FnOnce(&mut Vec<u8>, Branch),
    ) {
        let (shared, transactions) = (self.shared, &mut self.state.transactions);
        let bye = transactions.take_by_key(key).unwrap_or_else(|| {
            let mut bye = transactions.create(key, Method::Bye, handset, self.link.emergency);
            let draft = self.link.draft(|out| write(out, bye.branch(0)));
            let downstream = bye.downstream.insert(Box::new(Downstream::new(
                Purpose::Relay,
                None,
                self.link.now,
            )));
            downstream.push(Client::start(shared, &mut self.link, to, false, draft), 0);
            bye
        });
        transactions.settle(self.link.now, bye);
    }

    /// A transport error counts as a 503 (RFC 3261 16.9).
    pub(super) fn handle_undelivered(&mut self, flow: Flow, bytes: &[u8]) {
        let Ok((message, _)) = Message::parse_tolerant(bytes) else {
            return;
        };
        if let StartLine::Response { .. } = message.start_line() {
            return self.redirect_response(flow, &message);
        }
        let (StartLine::Request { method, .. }, Some((branch, _))) = (
            message.start_line(),
            self.shared.own.branch_of(&message, flow.listener),
        ) else {
            return;
        };
        self.link.emergency = branch.emergency;
        if self.hand_over(branch.steering, flow, HandoverKind::Undelivered, bytes) {
            return;
        }
        let (shared, peer) = (self.shared, self.source(flow).flow);
        if peer.is_reliable() {
            shared.without_tcp.insert(shared, self.link.now, peer);
        }
        let Some(mut transaction) = self.state.transactions.take_by_branch(branch) else {
            return;
        };
        self.link.emergency = transaction.emergency;
        if let Some(downstream) = transaction
            .downstream
            .as_mut()
            .filter(|_| method == transaction.method)
            && let Some(attempt) = downstream.attempts.get_mut(usize::from(branch.attempt))
            && attempt.client.is_pending()
            // Not for a request that has fallen back to UDP, or does so now.
            && attempt.client.to.listener == flow.listener
            && !attempt.client.fall_back(&mut self.link)
        {
            let was_live = attempt.is_live();
            if let Some(record) = &mut downstream.record {
                record.note_unreachable(branch.attempt.into());
            }
            attempt.client.terminate();
            if let Some(pool) = &downstream.pool {
                pool.members[attempt.peer].note_miss(self.link.now);
            }
            if was_live && transaction.is_pending() {
                self.fail_over(&mut transaction, Failure::Unavailable);
            }
        }
        self.state.transactions.settle(self.link.now, transaction);
    }

    /// Runs the timers of one transaction. Returns whether one was due.
    pub(super) fn handle_transaction_timeout(&mut self) -> bool {
        let now = self.link.now;
        let Some(mut transaction) = self.state.transactions.take_due(now) else {
            return false;
        };
        self.link.emergency = transaction.emergency;
        let mut silence = false;
        if let Some(downstream) = &mut transaction.downstream {
            let impatient = downstream.failover_at <= now;
            let count = downstream.attempts.len();
            for (number, attempt) in (1..).zip(&mut downstream.attempts) {
                // An earlier one that waits was recalled, and its miss is counted already.
                let was_silent = attempt.standing == Standing::Waiting && number == count;
                let was_live = attempt.is_live();
                if impatient && was_live {
                    attempt.pass_over();
                }
                attempt.client.handle_timeout(&mut self.link);
                if was_live && !attempt.is_live() {
                    silence = true;
                    if let Some(pool) = downstream.pool.as_ref().filter(|_| was_silent) {
                        pool.members[attempt.peer].note_miss(now);
                    }
                }
            }
            if impatient {
                downstream.failover_at = Time::NEVER;
            }
            downstream.send_last_copies(&mut self.link);
        }
        if silence && transaction.is_pending() {
            self.fail_over(&mut transaction, Failure::Silence);
        }
        if let Some(server) = &mut transaction.server
            && server.handle_timeout(&mut self.link)
            && let Some(request) = transaction
                .downstream
                .as_ref()
                .and_then(|downstream| downstream.request())
        {
            self.link.respond(server.to, server.takes_loss, |out| {
                reply::write(out, Answered::Forwarded(&request), 100, transaction.key)
            });
        }
        self.state.transactions.settle(now, transaction);
        true
    }
}
