//! Sends a request on, and keeps a transaction for it (RFC 3261 16.6).

use mayday_sip::Method;

use super::failover::await_response;
use super::{Phase, Proxy, Shared};
use crate::dialog::{Demand, DialogUse, creates_dialog};
use crate::flow::{Destination, Endpoint, Side, host_of, steering_hash};
use crate::metrics::{Fate, Reason};
use crate::overload::{Allowance, Class, Rank, Turn, has_room, is_scarce};
use crate::pool::Hop;
use crate::security::Key;
use crate::table::Slot;
use crate::transaction::{
    Branch, Client, Downstream, Link, Purpose, Server, Transaction, Transactions,
};
use crate::wire::forward::Forward;
use crate::wire::request::Request;
use crate::wire::text::put;

/// A request that has been routed.
pub(super) struct Routed<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) key: Key,
    pub(super) handset: Endpoint,
    pub(super) edits: Forward<'a>,
    pub(super) hop: Hop,
    pub(super) purpose: Purpose,
}

impl Routed<'_> {
    /// Forwards the request with the header fields that `add` appends. Returns its transaction, to
    /// be settled; an ACK has none.
    pub(super) fn send(
        mut self,
        shared: &Shared,
        transactions: &mut Transactions,
        link: &mut Link,
        add: impl FnOnce(&mut Vec<u8>),
    ) -> Result<Option<Transaction>, Reason> {
        let Self {
            request,
            key,
            handset,
            hop: Hop { to, pool, peer },
            ..
        } = self;
        // TS 24.229 5.2.10. Whatever the handset gave has been removed.
        let priority = (shared.config.emergency.resource_priority)
            .filter(|_| link.emergency && request.top.source.side == Side::Access);
        let demand = Demand::of(shared.config.session_timers, request, link.emergency)?;
        if demand.is_some() {
            self.edits.policy = self.edits.policy.without_session_timer();
        }
        let add = |out: &mut Vec<u8>| {
            add(out);
            if let Some(demand) = demand {
                put!(out, demand);
            }
            if let Some(priority) = priority {
                put!(out, "Resource-Priority: ", priority, "\r\n");
            }
        };
        if request.method == Method::Ack {
            let branch = Branch {
                steering: steering_hash(handset.ip),
                slot: Slot::NONE,
                key,
                attempt: 0,
                emergency: link.emergency,
            };
            link.send(to, |out| {
                self.edits
                    .write(out, request, &shared.own, (to.listener, branch), add)
            });
            return Ok(None);
        }
        let mut transaction = transactions.create(key, request.method, handset, link.emergency);
        let via = (to.listener, transaction.branch(0));
        let draft = link.draft(|out| self.edits.write(out, request, &shared.own, via, add));
        if !draft.fits(to) {
            transactions.settle(link.now, transaction);
            return Err(Reason::TooLarge);
        }
        let invite = request.method == Method::Invite;
        let mut downstream = Downstream::new(self.purpose, pool, link.now);
        downstream.push(Client::start(shared, link, to, invite, draft), peer);
        await_response(shared, link, &mut downstream, invite);
        transaction.downstream = Some(Box::new(downstream));
        transaction.server = Some(Server::new(link, request.top, invite));
        Ok(Some(transaction))
    }
}

impl Proxy<'_> {
    /// Sheds a new request if its queue is too far behind.
    pub(super) fn check_load(&mut self, class: Class) -> Result<(), Reason> {
        if self.link.emergency {
            return Ok(());
        }
        if class == Class::Call && self.shared.phase() == Phase::Stopping {
            return Err(Reason::Stopping);
        }
        self.state.shedder.admit(class, self.link.now)
    }

    /// Emergency requests are counted apart, so that a handset's other traffic cannot block them.
    pub(super) fn check_rate(&mut self, request: &Request, registered: bool) -> Result<(), Reason> {
        let kind @ (emergency, in_dialog) = (self.link.emergency, request.is_in_dialog());
        let scarce = emergency && self.is_share_scarce();
        let is_counted = self.state.shedder.turn != Turn::Due;
        let Some(rate) = self.state.source_rate.as_mut().filter(|_| is_counted) else {
            return Ok(());
        };
        let (keys, source, now) = (&self.shared.keys, request.source(), self.link.now);
        // With no registration, a handset could send each request from another port.
        let sender = (host_of(source.ip), registered.then_some(source.port));
        let mut admit = |allowance| match allowance {
            Allowance::Port => rate.admit(keys.key((source, kind)), allowance, now),
            _ => rate.admit(keys.key((sender, kind, allowance)), allowance, now),
        };
        let admitted = (request.method == Method::Bye || admit(Allowance::Port))
            && match scarce {
                true => admit(Allowance::Ration),
                false => !emergency || in_dialog || registered || admit(Allowance::Host),
            };
        admitted.then_some(()).ok_or(Reason::SourceRate)
    }

    fn is_share_scarce(&self) -> bool {
        let (config, transactions) = (&self.shared.config, &self.state.transactions);
        let own_part = |limit: usize| limit.div_ceil(config.node.workers);
        let memory = transactions.memory();
        is_scarce(transactions.len(), own_part(config.limits.transactions))
            || memory.is_scarce(own_part(config.limits.transaction_memory))
            || is_scarce(self.state.dialogs.len(), own_part(config.limits.dialogs))
    }

    /// Holds back a request if its next hop in the core has asked for fewer.
    pub(super) fn check_throttle(
        &self,
        method: Method,
        to: Destination,
        rank: Rank,
    ) -> Result<(), Reason> {
        let rank = match method {
            Method::Ack => return Ok(()),
            // It frees the peer of more than it costs.
            Method::Bye => Rank::Exempt,
            _ if self.link.emergency => Rank::Exempt,
            _ => rank,
        };
        let Shared {
            throttles, keys, ..
        } = self.shared;
        let admitted = throttles.admit(keys, self.link.now, to.remote, rank);
        admitted.then_some(()).ok_or(Reason::Throttled)
    }

    /// Checks that the tables have room for what `request` will add.
    pub(super) fn check_room(&self, request: &Request) -> Result<(), Reason> {
        let config = &self.shared.config;
        let emergency = self.link.emergency;
        let own_part = |limit: usize| limit.div_ceil(config.node.workers);
        let room = |used: usize, limit: usize| has_room(used, own_part(limit), emergency);
        let transactions = &self.state.transactions;
        // New calls stop short of the limit, so that those in progress can still end.
        let is_new = !emergency && !request.is_in_dialog();
        let usable = |limit: usize| if is_new { limit - limit / 16 } else { limit };
        if request.method == Method::Ack {
            Ok(())
        } else if !room(transactions.len(), usable(config.limits.transactions))
            || !transactions.memory().has_room(
                own_part(usable(config.limits.transaction_memory)),
                emergency,
            )
        {
            Err(Reason::TransactionsFull)
        } else if !request.is_in_dialog()
            && creates_dialog(request.method)
            && !room(self.state.dialogs.len(), config.limits.dialogs)
        {
            Err(Reason::DialogsFull)
        } else {
            Ok(())
        }
    }

    /// Puts the transaction of a request that has been sent on into the table.
    pub(super) fn keep(
        &mut self,
        request: &Request,
        transaction: Option<Transaction>,
        dialog: Option<DialogUse>,
    ) {
        self.count_request(request, Fate::Forwarded);
        let Some(mut transaction) = transaction else {
            return;
        };
        if request.method == Method::Invite {
            self.reply(request, 100, transaction.key);
        }
        self.state.shedder.note_served();
        transaction.dialog = dialog;
        let timers = self.shared.config.session_timers;
        if let Ok(Some(demand)) = Demand::of(timers, request, transaction.emergency)
            && let Some(used) = &mut transaction.dialog
        {
            used.fallback = demand.fallback();
        }
        self.state.transactions.settle(self.link.now, transaction);
    }
}
