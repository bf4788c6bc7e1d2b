//! The client transaction (RFC 3261 17.1, with RFC 6026 7.2), its CANCEL (9.1) and Timer C (16.6).

mod kept;

use std::time::Duration;

use mayday_sip::Message;

use super::backoff::Backoff;
use super::{Draft, Link, large};
use crate::engine::Shared;
use crate::flow::{Destination, Endpoint, ListenerId, Transport};
use crate::time::Time;
use crate::wire::local::{write_ack, write_cancel};

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Also Trying, for a non-INVITE.
    Calling,
    Proceeding,
    Completed,
    Accepted,
    Terminated,
}

enum Cancel {
    No,
    /// Waits for a provisional response, with the Reason fields to pass on (RFC 3326 2).
    Wanted(Box<[u8]>),
    Sent(Box<[u8]>),
}

pub(crate) struct Client {
    pub(crate) to: Destination,
    /// The listener that it leaves from if TCP fails, where UDP would do.
    udp: Option<ListenerId>,
    /// As sent. After [`shrink`](Self::shrink), only enough of it to repeat the ACK.
    request: Box<[u8]>,
    invite: bool,
    radio: bool,
    state: State,
    cancel: Cancel,
    /// Timer A or E, and later Timer E of the CANCEL.
    resend: Backoff,
    /// Timer B, C, D, F or M.
    ends: Time,
}

impl Client {
    pub(crate) fn start(
        shared: &Shared,
        link: &mut Link,
        mut to: Destination,
        invite: bool,
        request: Draft,
    ) -> Self {
        let radio = link.is_radio(to);
        let mut resend = Backoff::start(link.now, link.pace(radio), to.is_reliable());
        let mut udp = None;
        if let Some(listener) = large::tcp_listener(shared, link.now, to, request.len()) {
            udp = Some(std::mem::replace(&mut to.listener, listener));
            to.remote.transport = Transport::Tcp;
            to.listening_port = to.remote.port;
            large::set_via_transport(link.edit(&request), b"TCP");
            // A firewall may drop the SYN. An INVITE gets its 100 within 200 ms (RFC 3261 17.2.1).
            resend = Backoff::after(
                link.now,
                shared.config.timers.t1 / if invite { 2 } else { 1 },
            );
        } else if to.is_reliable() && to.remote.is_protected() {
            // The same port takes UDP, and not every handset accepts a connection there.
            udp = shared.config.protected(to.listener, Transport::Udp);
            resend = Backoff::after(link.now, shared.config.timers.t2);
        }
        Self {
            radio,
            request: link.send_draft(to, request).into(),
            to,
            udp,
            invite,
            state: State::Calling,
            cancel: Cancel::No,
            resend,
            ends: link.now + link.patience(radio).timeout(),
        }
    }

    /// Where the request was routed, whichever transport its size made it take.
    pub(crate) fn peer(&self) -> Destination {
        let remote = Endpoint {
            transport: Transport::Udp,
            ..self.to.remote
        };
        (self.udp).map_or(self.to, |listener| Destination::listening(listener, remote))
    }

    /// Sends a large request over UDP after all (RFC 3261 18.1.1). Its branch stays, so a peer that
    /// gets both copies takes this one for a retransmission. Returns whether it was such a request.
    pub(crate) fn fall_back(&mut self, link: &mut Link) -> bool {
        let falls_back = self.udp.is_some() && self.state == State::Calling;
        if falls_back {
            (self.to, self.udp) = (self.peer(), None);
            large::set_via_transport(&mut self.request, b"UDP");
            if self.resend.due != Time::NEVER {
                link.resend(self.to, &self.request);
                self.resend = Backoff::start(link.now, link.pace(self.radio), false);
            }
        }
        falls_back
    }

    pub(crate) fn request(&self) -> Option<Message<'_>> {
        Message::parse_tolerant(&self.request)
            .ok()
            .map(|(request, _)| request)
    }

    /// Whether a final response may still come.
    pub(crate) fn is_pending(&self) -> bool {
        matches!(self.state, State::Calling | State::Proceeding)
    }

    pub(crate) fn is_proceeding(&self) -> bool {
        self.state == State::Proceeding
    }

    pub(crate) fn has_sent_cancel(&self) -> bool {
        matches!(self.cancel, Cancel::Sent(_))
    }

    /// Returns whether the response is news to the proxy.
    pub(crate) fn handle_response(
        &mut self,
        link: &mut Link,
        response: &Message,
        status: u16,
    ) -> bool {
        let pending = self.is_pending();
        match status {
            ..200 if pending => self.proceed(link, status),
            200.. if !self.invite => self.terminate(),
            200..300 if pending => self.finish(
                State::Accepted,
                link.now + link.patience(self.radio).timeout(),
            ),
            200..300 => return self.state == State::Accepted,
            300.. if pending || self.state == State::Completed => {
                if let Some(request) = self.request() {
                    link.send(self.to, |out| write_ack(out, &request, response));
                }
                match (self.to.is_reliable(), pending) {
                    (true, _) => self.terminate(),
                    (false, true) => self.finish(
                        State::Completed,
                        link.now + link.patience(self.radio).timeout(),
                    ),
                    (false, false) => {}
                }
            }
            _ => {}
        }
        pending
    }

    fn proceed(&mut self, link: &mut Link, status: u16) {
        let first = std::mem::replace(&mut self.state, State::Proceeding) == State::Calling;
        if first && self.udp.is_some() {
            self.resend = Backoff::STOPPED;
        }
        if !self.invite {
            return self.resend.slow_to(link.pace(self.radio).t2);
        }
        match std::mem::replace(&mut self.cancel, Cancel::No) {
            Cancel::No if first || status > 100 => {
                (self.resend, self.ends) = (Backoff::STOPPED, link.now + link.timers.c);
            }
            Cancel::Wanted(reason) => self.cancel(link, &reason),
            cancel => self.cancel = cancel,
        }
    }

    /// Cancels an INVITE, at once or when it has had a provisional response.
    pub(crate) fn cancel(&mut self, link: &mut Link, reason: &[u8]) {
        if !self.invite || !matches!(self.cancel, Cancel::No) {
            return;
        }
        if self.state == State::Calling {
            self.cancel = Cancel::Wanted(reason.into());
        } else if self.state == State::Proceeding
            && let Some(request) = self.request()
        {
            self.cancel = Cancel::Sent(
                link.send(self.to, |out| write_cancel(out, &request, reason))
                    .into(),
            );
            self.resend = Backoff::start(link.now, link.pace(self.radio), self.to.is_reliable());
            self.ends = link.now + link.patience(self.radio).timeout();
        }
    }

    /// Takes a final response to our CANCEL.
    pub(crate) fn handle_cancel_response(&mut self) {
        if self.has_sent_cancel() {
            self.resend = Backoff::STOPPED;
        }
    }

    pub(super) fn may_be_lost(&self) -> bool {
        self.state == State::Calling && !self.to.is_reliable()
    }

    /// Sends the request once more, if the network may have lost it.
    pub(super) fn repeat(&self, link: &mut Link) {
        if self.may_be_lost() {
            link.resend(self.to, &self.request);
        }
    }

    /// Sends the request no more, but goes on listening.
    pub(crate) fn stop_retransmitting(&mut self) {
        if !self.has_sent_cancel() {
            self.resend = Backoff::STOPPED;
        }
    }

    pub(crate) fn handle_timeout(&mut self, link: &mut Link) {
        if self.ends <= link.now {
            // RFC 3261 16.8.
            if self.invite && self.state == State::Proceeding && matches!(self.cancel, Cancel::No) {
                self.cancel(link, b"");
            }
            if self.ends <= link.now {
                return self.terminate();
            }
        }
        if self.resend.due <= link.now && self.fall_back(link) {
            return;
        }
        let (message, cap) = match &self.cancel {
            Cancel::Sent(cancel) => (cancel, link.pace(self.radio).t2),
            _ if self.invite => (&self.request, Duration::MAX),
            _ => (&self.request, link.pace(self.radio).t2),
        };
        if self.resend.fire(link.now, cap) {
            link.resend(self.to, message);
        }
    }

    /// Needs no Timer K: a response that matches no transaction is dropped anyway (RFC 6026 7.2).
    pub(crate) fn terminate(&mut self) {
        self.finish(State::Terminated, Time::NEVER);
    }

    /// Frees what a finished transaction no longer needs.
    pub(super) fn shrink(&mut self) {
        if self.is_pending() {
            return;
        }
        let mut ack = Vec::new();
        if self.state == State::Completed
            && let Some(request) = self.request()
        {
            write_ack(&mut ack, &request, &request);
        }
        self.request = ack.into();
    }

    pub(super) fn is_terminated(&self) -> bool {
        self.state == State::Terminated
    }

    pub(super) fn deadline(&self) -> Time {
        self.ends.min(self.resend.due)
    }

    pub(super) fn bytes_kept(&self) -> usize {
        match &self.cancel {
            Cancel::No => self.request.len(),
            Cancel::Wanted(kept) | Cancel::Sent(kept) => self.request.len() + kept.len(),
        }
    }

    fn finish(&mut self, state: State, ends: Time) {
        (self.state, self.ends, self.resend, self.cancel) =
            (state, ends, Backoff::STOPPED, Cancel::No);
    }
}
