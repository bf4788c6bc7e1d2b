//! The client side of a response context: one attempt for each peer that the request went to.

use std::sync::Arc;
use std::time::Duration;

use mayday_sip::Message;

use super::backoff::Backoff;
use super::{Client, Link};
use crate::emergency::Caller;
use crate::pool::{PeerSet, Pool};
use crate::records::OpenRecord;
use crate::registration::Registering;
use crate::time::Time;

/// How often silent E-CSCFs are sent an INVITE just before it is given up.
const LAST_COPIES: u8 = 3;

pub(crate) struct Downstream {
    pub(crate) purpose: Purpose,
    /// Where further peers come from.
    pub(crate) pool: Option<Arc<Pool>>,
    pub(crate) attempts: Vec<Attempt>,
    pub(crate) started: Time,
    /// When the next peer of the pool is tried.
    pub(crate) failover_at: Time,
    pub(super) last_copies: Backoff,
    pub(super) last_copies_sent: u8,
    pub(crate) cancelled: bool,
    /// Of an emergency attempt, until its final response.
    pub(crate) record: Option<OpenRecord>,
    /// Whether the set-up time of an emergency call has been counted.
    pub(crate) is_timed: bool,
}

/// Decides who is tried next, and what becomes of the outcome.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// There is one next hop, though its name may have several servers.
    Relay,
    /// Goes to the registrars.
    Register(Registering),
    /// Goes to the E-CSCFs.
    Emergency(Caller),
}

pub(crate) struct Attempt {
    pub(crate) client: Client,
    /// The position of the peer in the pool.
    pub(crate) peer: usize,
    pub(crate) standing: Standing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// Has not responded yet.
    Waiting,
    /// Has sent 100.
    Trying,
    /// Has sent an 18x, so a person may be about to answer.
    Ringing,
    /// Stayed silent too long, but may still take the request.
    Overdue,
    /// Sent 100 and then nothing for too long, but may still take the request.
    Stalled,
    /// Is being cancelled.
    Abandoned,
}

impl Downstream {
    pub(crate) fn new(purpose: Purpose, pool: Option<Arc<Pool>>, started: Time) -> Self {
        Self {
            purpose,
            pool,
            attempts: Vec::with_capacity(1),
            started,
            failover_at: Time::NEVER,
            last_copies: Backoff::STOPPED,
            last_copies_sent: 0,
            cancelled: false,
            record: None,
            is_timed: false,
        }
    }

    pub(crate) fn push(&mut self, client: Client, peer: usize) {
        self.attempts.push(Attempt {
            client,
            peer,
            standing: Standing::Waiting,
        });
    }

    /// The request as it was last forwarded. It is kept while upstream waits.
    pub(crate) fn request(&self) -> Option<Message<'_>> {
        self.attempts.last()?.client.request()
    }

    pub(crate) fn tried(&self) -> PeerSet {
        self.attempts
            .iter()
            .fold(PeerSet::default(), |tried, attempt| {
                tried.with(attempt.peer)
            })
    }

    /// Timer A sends only two copies in the usual `patience`, so a little loss would pass for the
    /// failure of every E-CSCF. More go out at its end, beyond RFC 3261 17.1.1.2.
    pub(crate) fn plan_last_copies(&mut self, link: &Link, patience: Duration) {
        let steps = u32::from(LAST_COPIES) + 1;
        let interval = link.timers.t1.min(patience) / steps;
        let start = link.now + (patience - steps * interval);
        self.last_copies = Backoff::after(start, interval);
    }

    /// Counts again, for T1, on the silent E-CSCFs that have not had their last copies. Returns
    /// whether there is one.
    pub(crate) fn recall_overdue(&mut self, link: &Link) -> bool {
        let is_recalled =
            |it: &Attempt| it.standing == Standing::Overdue && it.client.may_be_lost();
        if self.last_copies_sent == LAST_COPIES || !self.attempts.iter().any(is_recalled) {
            return false;
        }
        for attempt in self.attempts.iter_mut().filter(|it| is_recalled(it)) {
            attempt.standing = Standing::Waiting;
        }
        self.failover_at = link.now + link.timers.t1;
        self.plan_last_copies(link, link.timers.t1);
        true
    }

    /// Sends any that is due to each silent E-CSCF, if the call is still counting on one of them.
    pub(crate) fn send_last_copies(&mut self, link: &mut Link) {
        if !self.last_copies.fire_evenly(link.now) {
            return;
        }
        let is_awaited = |it: &Attempt| it.standing == Standing::Waiting && it.is_live();
        if self.cancelled
            || self.last_copies_sent == LAST_COPIES
            || !self.attempts.iter().any(is_awaited)
        {
            self.last_copies = Backoff::STOPPED;
            return;
        }
        self.last_copies_sent += 1;
        for attempt in &self.attempts {
            attempt.client.repeat(link);
        }
    }

    pub(super) fn deadline(&self) -> Time {
        let attempts = self.attempts.iter().map(|it| it.client.deadline());
        attempts.fold(self.failover_at.min(self.last_copies.due), Time::min)
    }

    /// Gives the call to the attempt that rings. A silent one is cancelled only when it responds,
    /// since by then the call may need it again.
    pub(crate) fn ring(&mut self, link: &mut Link, winner: usize) {
        self.failover_at = Time::NEVER;
        for (index, attempt) in self.attempts.iter_mut().enumerate() {
            if index == winner {
                attempt.standing = Standing::Ringing;
            } else if attempt.client.is_proceeding() {
                attempt.abandon(link);
            } else {
                attempt.pass_over();
            }
        }
    }

    /// Counts again on the peers that sent 100 and were passed over. Returns whether there is one.
    pub(crate) fn resume_stalled(&mut self) -> bool {
        for attempt in &mut self.attempts {
            if attempt.standing == Standing::Stalled {
                attempt.standing = Standing::Trying;
            }
        }
        self.attempts.iter().any(Attempt::is_live)
    }

    pub(crate) fn abandon_all(&mut self, link: &mut Link) {
        (self.failover_at, self.last_copies) = (Time::NEVER, Backoff::STOPPED);
        self.attempts
            .iter_mut()
            .for_each(|attempt| attempt.abandon(link));
    }
}

impl Attempt {
    /// Whether the request is counting on this peer.
    pub(crate) fn is_live(&self) -> bool {
        !self.is_superseded() && self.client.is_pending()
    }

    pub(crate) fn is_superseded(&self) -> bool {
        matches!(
            self.standing,
            Standing::Overdue | Standing::Stalled | Standing::Abandoned
        )
    }

    pub(crate) fn is_ringing(&self) -> bool {
        self.standing == Standing::Ringing && self.client.is_pending()
    }

    /// Stops counting on a peer that has taken too long.
    pub(crate) fn pass_over(&mut self) {
        match self.standing {
            Standing::Waiting => {
                self.standing = Standing::Overdue;
                self.client.stop_retransmitting();
            }
            Standing::Trying => self.standing = Standing::Stalled,
            _ => {}
        }
    }

    pub(crate) fn abandon(&mut self, link: &mut Link) {
        self.standing = Standing::Abandoned;
        self.client.stop_retransmitting();
        self.client.cancel(link, b"");
    }
}
