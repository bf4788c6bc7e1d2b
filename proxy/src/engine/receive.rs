//! The first steps for every message: parse it, find its worker, and match or refuse it.

use mayday_sip::{ErrorKind, Framer, HeaderName, Message, Method, ParseError, StartLine, Uri};

use super::Proxy;
use super::outbox::HandoverKind;
use crate::flow::{Destination, Endpoint, Flow, Side, TOKEN_PREFIX, steering_hash};
use crate::journal::What;
use crate::metrics::Reason;
use crate::overload::{Outcome, Pressure, Turn};
use crate::security::Key;
use crate::transaction::Transaction;
use crate::wire::forward::undo_strict_routing;
use crate::wire::reply::{self, Answered, status_for};
use crate::wire::request::{Refusal, Request, Source, TopVia, to_tag};
use crate::wire::via;

/// A message as it arrived.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub(super) flow: Flow,
    pub(super) source: Source,
    pub(super) bytes: &'a [u8],
    /// A fault that has been mended in the copy that is being handled.
    pub(super) flaw: Option<Refusal>,
    /// Whether that copy is on [trial](Proxy::rescue), and is dropped unless it is an emergency.
    pub(super) is_mended: bool,
}

impl Proxy<'_> {
    pub(super) fn receive(&mut self, flow: Flow, bytes: &[u8]) {
        let mut source = self.source(flow);
        // No SIP message starts so, and any worker can answer.
        if matches!(bytes, [..=b'\r', ..])
            && !source.flow.is_reliable()
            && self.take_keep_alive(source, bytes)
        {
            return;
        }
        let steering = steering_hash(flow.remote.ip());
        if source.side == Side::Access
            && self.hand_over(steering, flow, HandoverKind::Received, bytes)
        {
            return;
        }
        if flow.is_protected() && !self.admit_protected(flow, &mut source, bytes) {
            return self.count(Reason::WrongSa);
        }
        let mut arrival = Arrival {
            flow,
            source,
            bytes,
            flaw: None,
            is_mended: false,
        };
        let mut parsed = Message::default();
        let (flaw, message) = match parsed.read(bytes) {
            Ok(flaw) => (flaw, &parsed),
            Err(error) if error.kind == ErrorKind::Empty || self.rescue(arrival) => return,
            Err(_) => return self.count(Reason::Malformed),
        };
        let is_exact = message.is_canonical() && message.as_bytes().len() == bytes.len();
        if !is_exact && self.rescue(arrival) {
            return;
        }
        arrival.flaw = flaw.map(|error| Refusal::unparsable("Message", error));
        match flaw {
            Some(error) if Refusal::unparsable("", error).reason != Reason::Malformed => {
                self.refuse_unparsable(source, message, error);
            }
            _ if message.is_canonical() => self.undo_strict_routing(arrival, message),
            // From here on, every message is canonical.
            _ => self.rewrite(
                arrival,
                message,
                |out| {
                    message.write_canonical(out);
                    Some(())
                },
                Self::undo_strict_routing,
            ),
        }
    }

    pub(super) fn refuse_unframed(&mut self, flow: Flow, bytes: &[u8]) {
        match (
            Message::parse_tolerant(bytes),
            Framer::default().next(bytes),
        ) {
            (Ok((message, _)), Err(error)) => {
                self.refuse_unparsable(self.source(flow), &message, error)
            }
            _ => self.count(Reason::Malformed),
        }
    }

    fn undo_strict_routing(&mut self, arrival: Arrival, message: &Message) {
        if let StartLine::Request { uri, .. } = message.start_line()
            && uri
                .strip_prefix(b"sip:")
                .is_some_and(|user| user.starts_with(TOKEN_PREFIX))
            && matches!(Uri::parse(uri), Ok(Uri::Sip(uri)) if self.shared.own.is_own(&uri))
        {
            return self.rewrite(
                arrival,
                message,
                |out| undo_strict_routing(out, message),
                Self::dispatch,
            );
        }
        self.dispatch(arrival, message);
    }

    /// Goes on with the copy that `write` makes, or with `message` if it makes none.
    fn rewrite(
        &mut self,
        arrival: Arrival,
        message: &Message,
        write: impl FnOnce(&mut Vec<u8>) -> Option<()>,
        next: fn(&mut Self, Arrival, &Message),
    ) {
        let mut copy = std::mem::take(&mut self.state.scratch);
        copy.clear();
        match write(&mut copy).map(|()| Message::parse(&copy)) {
            Some(Ok(rewritten)) => next(self, arrival, &rewritten),
            Some(Err(error)) => self.refuse_unparsable(arrival.source, message, error),
            None => next(self, arrival, message),
        }
        self.state.scratch = copy;
    }

    fn dispatch(&mut self, arrival: Arrival, message: &Message) {
        if let StartLine::Response { status, .. } = message.start_line() {
            return self.handle_response(arrival, message, status);
        }
        self.serve(arrival, message);
    }

    /// Returns false only for a mended request that is not taken.
    pub(super) fn serve(&mut self, arrival: Arrival, message: &Message) -> bool {
        let source = arrival.source;
        // A peer that a reload has removed may still end its calls.
        let is_new = || {
            to_tag(message).is_empty()
                && !matches!(message.start_line(), StartLine::Request { method, .. } if method == Method::Cancel)
        };
        if source.side == Side::Core
            && !self.shared.trusts(source.flow.remote)
            && (is_new() || !self.shared.once_trusted(source.flow.remote))
        {
            self.count(Reason::Untrusted);
            return true;
        }
        let Some(top) = TopVia::of(message, source) else {
            if !arrival.is_mended && !self.rescue(arrival) {
                self.count(Reason::Malformed);
            }
            return !arrival.is_mended;
        };
        let outcome =
            Request::new(message, &top, arrival.flaw).and_then(|request| match source.side {
                _ if request.is_flawed() && self.rescue(arrival) => Ok(()),
                Side::Access if via::is_ambiguous(&top.via) => Err(Refusal::malformed("Via")),
                Side::Access => self.handle_from_handset(&request),
                Side::Core => self.handle_from_core(arrival, &request),
            });
        let Err(refusal) = outcome else {
            return true;
        };
        if arrival.is_mended && !self.link.emergency {
            return false;
        }
        if !matches!(refusal.reason, Reason::Malformed | Reason::TooLarge) || !self.rescue(arrival)
        {
            self.refuse(message, &top, refusal);
        }
        true
    }

    /// `None` for a request that gets no answer at all.
    fn top_via<'m>(&mut self, source: Source, request: &Message<'m>) -> Option<TopVia<'m>> {
        if source.side == Side::Core && !self.shared.trusts(source.flow.remote) {
            self.count(Reason::Untrusted);
            return None;
        }
        let top = TopVia::of(request, source);
        if top.is_none() {
            self.count(Reason::Malformed);
        }
        top
    }

    fn refuse_unparsable(&mut self, source: Source, message: &Message, error: ParseError) {
        let refusal = Refusal::unparsable("Message", error);
        if let StartLine::Response { .. } = message.start_line() {
            self.count(refusal.reason);
        } else if let Some(top) = self.top_via(source, message) {
            self.refuse(message, &top, refusal);
        }
    }

    /// Refuses without keeping state (RFC 3261 8.2.7).
    fn refuse(&mut self, request: &Message, top: &TopVia, refusal: Refusal) {
        let is = |wanted| matches!(request.start_line(), StartLine::Request { method, .. } if method == wanted);
        let is_ack = is(Method::Ack);
        let shedder = &mut self.state.shedder;
        // Its INVITE may be waiting.
        if is(Method::Cancel) && shedder.turn == Turn::Later {
            shedder.outcome = Outcome::Deferred;
        }
        if shedder.outcome == Outcome::Deferred {
            return;
        }
        self.count(refusal.reason);
        let status = status_for(refusal.reason).filter(|_| !is_ack);
        self.record_refusal(request, top, status.unwrap_or(0), refusal.reason);
        self.count_refused(request, refusal.reason, status);
        // Under overload there is time for the story of a registration at most.
        if let (Side::Access, StartLine::Request { method, .. }) =
            (top.source.side, request.start_line())
            && !is_ack
            && (method == Method::Register
                || self.link.emergency
                || self.state.shedder.pressure == Pressure::NONE)
        {
            let what = What::Refused(method, status.unwrap_or(0), refusal.reason);
            self.note(top.source.flow.remote.ip, request, what);
        }
        let Some(status) = status else {
            return;
        };
        let shedder = &mut self.state.shedder;
        // What is held back for the sake of a peer is no load of ours.
        let is_flood = (status == 503 && refusal.reason != Reason::Throttled)
            || shedder.pressure != Pressure::NONE;
        // A source beyond its rate gets none of the emergency lane's sending.
        self.link.emergency &= refusal.reason != Reason::SourceRate;
        if self.link.emergency || !is_flood || shedder.may_refuse(self.link.now) {
            let config = &self.shared.config;
            let tag = self.shared.keys.texts_key(
                (),
                [
                    top.branch,
                    request.value(HeaderName::CallId).unwrap_or_default(),
                ],
            );
            self.link.respond(top.reply_to(), top.takes_loss, |out| {
                reply::write_refusal(out, config, (request, top), refusal, status, tag)
            });
        }
    }

    /// Answers without keeping state.
    pub(super) fn reply(&mut self, request: &Request, status: u16, tag: Key) {
        let answered = Answered::Received(request.message, request.top);
        self.link
            .respond(request.top.reply_to(), request.top.takes_loss, |out| {
                reply::write(out, answered, status, tag)
            });
    }

    /// Whether `request` is an OPTIONS that asks about us and not about a user (RFC 3261 11).
    pub(super) fn is_ping(&self, request: &Request) -> bool {
        request.method == Method::Options
            && matches!(Uri::parse(request.uri), Ok(Uri::Sip(uri)) if uri.user.is_empty() && self.shared.own.is_own(&uri))
    }

    /// Gives a request to the transaction that it belongs to (RFC 3261 17.2.3). Returns whether that
    /// is the end of it. `association` names the sender, if that is a registered handset.
    pub(super) fn absorb(
        &mut self,
        key: Key,
        request: &Request,
        association: Option<Endpoint>,
    ) -> bool {
        let Some(mut transaction) = self.state.transactions.take_by_key(key) else {
            return false;
        };
        self.link.emergency = transaction.emergency;
        let absorbed = self.absorb_in(&mut transaction, request, association);
        self.state.transactions.settle(self.link.now, transaction);
        absorbed
    }

    fn absorb_in(
        &mut self,
        transaction: &mut Transaction,
        request: &Request,
        association: Option<Endpoint>,
    ) -> bool {
        let Some(server) = &mut transaction.server else {
            return true;
        };
        let source = request.top.source;
        if source.side == Side::Access && source.flow.remote != server.to.remote {
            let reconnected = transaction.emergency && is_reconnection(server.to, request.top);
            if association != Some(transaction.handset) && !reconnected {
                self.count(Reason::NoTransaction);
                return true;
            }
            if server.to.is_reliable() && source.flow.is_reliable() {
                server.to = source.flow;
            }
        }
        match request.method {
            Method::Ack => return !server.handle_ack(&self.link),
            Method::Cancel => {
                self.reply(request, 200, transaction.key);
                self.cancel(transaction, request.message);
            }
            _ => {
                if server.handle_retransmission(&mut self.link) {
                    self.reply(request, 100, transaction.key);
                }
            }
        }
        true
    }
}

/// Whether a request over another flow from the same address looks like that of the handset at
/// `known`. This is proof enough only where the alternative is to fail an emergency call.
pub(super) fn is_reconnection(known: Destination, top: &TopVia) -> bool {
    let flow = top.source.flow;
    let is_from_listener = !flow.is_reliable() && flow.remote.port == known.listening_port;
    (flow.remote.ip, flow.remote.protection) == (known.remote.ip, known.remote.protection)
        && (flow.listening_port == known.listening_port || is_from_listener)
}
