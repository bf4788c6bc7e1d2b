//! The server transaction (RFC 3261 17.2, with RFC 6026 7.1 and RFC 4320 4).

mod kept;

use std::time::Duration;

use super::Link;
use super::backoff::Backoff;
use crate::config::Timers;
use crate::flow::Destination;
use crate::time::Time;
use crate::wire::request::TopVia;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Trying,
    Proceeding,
    Completed,
    Confirmed,
    Accepted,
    Terminated,
}

pub(crate) struct Server {
    pub(crate) to: Destination,
    pub(crate) takes_loss: bool,
    invite: bool,
    radio: bool,
    /// Whether Timer J or L is still short of its radio value.
    may_linger: bool,
    state: State,
    /// What a retransmitted request gets again. In Proceeding, none stands for 100.
    response: Option<Box<[u8]>>,
    /// Timer G; in Trying, the moment for 100.
    resend: Backoff,
    /// Timer H, I, J or L.
    ends: Time,
}

impl Server {
    /// The caller answers an INVITE with 100 at once.
    pub(crate) fn new(link: &Link, top: &TopVia, invite: bool) -> Self {
        let radio = link.is_radio(top.source.flow);
        let (state, resend) = match invite {
            true => (State::Proceeding, Backoff::STOPPED),
            false => (
                State::Trying,
                Backoff::after(link.now, time_to_reach_t2(link.patience(radio))),
            ),
        };
        Self {
            to: top.reply_to(),
            takes_loss: top.takes_loss,
            invite,
            radio,
            may_linger: false,
            state,
            response: None,
            resend,
            ends: Time::NEVER,
        }
    }

    /// Whether no final response has been given.
    pub(crate) fn is_pending(&self) -> bool {
        matches!(self.state, State::Trying | State::Proceeding)
    }

    /// Sends the response that `write` gives.
    pub(crate) fn respond(
        &mut self,
        link: &mut Link,
        status: u16,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let (now, timers, reliable) = (link.now, link.pace(self.radio), self.to.is_reliable());
        let sent = link.respond(self.to, self.takes_loss, write);
        if status < 200 {
            self.response = (!reliable).then(|| sent.into());
            return;
        }
        if !self.is_pending() {
            return;
        }
        let accepted = self.invite && status < 300;
        self.response = (!reliable && !accepted).then(|| sent.into());
        self.resend = Backoff::start(now, timers, reliable || accepted || !self.invite);
        // Millions linger at a time, so Timers J and L get their radio value only once the handset
        // shows that it has missed the response.
        self.may_linger = self.radio && !link.emergency && (accepted || !self.invite);
        let ends = now + link.patience(self.radio && !self.may_linger).timeout();
        match (accepted, reliable && !self.invite) {
            (true, _) => self.enter(State::Accepted, ends),
            (_, true) => self.enter(State::Terminated, Time::NEVER),
            _ => self.enter(State::Completed, ends),
        }
    }

    /// Ends with no response, since a 408 would come too late for a non-INVITE (RFC 4320 4.2).
    pub(crate) fn abandon(&mut self, link: &Link) {
        self.resend = Backoff::STOPPED;
        self.enter(State::Completed, link.now + link.timers.t4);
        // A radio handset goes on retransmitting long after the core has been given up.
        if self.radio {
            self.ends = self.ends + link.radio_excess();
        }
    }

    /// Answers a retransmitted request. Returns whether the caller must send 100.
    pub(crate) fn handle_retransmission(&mut self, link: &mut Link) -> bool {
        if std::mem::take(&mut self.may_linger) {
            self.ends = self.ends + link.radio_excess();
        }
        if let Some(response) = &self.response {
            link.resend(self.to, response);
        }
        self.state == State::Proceeding && self.response.is_none()
    }

    /// Returns whether the ACK is for a 2xx, and so must be routed like any request.
    pub(crate) fn handle_ack(&mut self, link: &Link) -> bool {
        if self.state == State::Completed {
            (self.response, self.resend) = (None, Backoff::STOPPED);
            match self.to.is_reliable() {
                true => self.enter(State::Terminated, Time::NEVER),
                false => self.enter(State::Confirmed, link.now + link.patience(self.radio).t4),
            }
        }
        self.state == State::Accepted
    }

    /// Returns whether the caller must send 100.
    pub(crate) fn handle_timeout(&mut self, link: &mut Link) -> bool {
        if self.ends <= link.now {
            (self.response, self.resend) = (None, Backoff::STOPPED);
            self.enter(State::Terminated, Time::NEVER);
        } else if self.resend.fire(link.now, link.pace(self.radio).t2) {
            if self.state == State::Trying {
                (self.state, self.resend) = (State::Proceeding, Backoff::STOPPED);
            }
            return self.handle_retransmission(link);
        }
        false
    }

    pub(super) fn is_terminated(&self) -> bool {
        self.state == State::Terminated
    }

    pub(super) fn deadline(&self) -> Time {
        self.ends.min(self.resend.due)
    }

    pub(super) fn bytes_kept(&self) -> usize {
        self.response.as_ref().map_or(0, |response| response.len())
    }

    fn enter(&mut self, state: State, ends: Time) {
        (self.state, self.ends) = (state, ends);
    }
}

/// How long the client's Timer E takes to reach T2. An earlier 100 would slow its retransmissions
/// (RFC 4320 4.1).
fn time_to_reach_t2(timers: &Timers) -> Duration {
    let intervals = std::iter::successors(Some(timers.t1), |interval| Some(2 * *interval));
    intervals
        .take_while(|&interval| interval < timers.t2)
        .sum::<Duration>()
        .max(timers.t1)
}
