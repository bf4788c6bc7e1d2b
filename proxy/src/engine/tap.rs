//! Gives the tracer the messages of an event, as the core sees them: outside TLS and ESP.

use mayday_sip::{HeaderName, Message};

use super::{HandoverKind, Proxy};
use crate::flow::{Flow, Side};
use crate::overload::Outcome;
use crate::trace::{Packet, Sighting};

/// What set an event off.
#[derive(Clone, Copy)]
pub(super) enum Cause<'a> {
    Message(Flow, &'a [u8]),
    /// Another worker made what is sent, and has traced it.
    Relay,
    Other,
}

impl Proxy<'_> {
    /// `before` counts the transmits and handovers of earlier events.
    #[cold]
    pub(super) fn tap(&mut self, cause: Cause, before: (usize, usize)) {
        let (shared, now, out) = (self.shared, self.link.now, &*self.link.out);
        let handovers = &out.handovers[before.1..];
        // It is traced when, and where, it is handled.
        let is_put_off = self.state.shedder.outcome == Outcome::Deferred
            || (handovers.iter()).any(|it| matches!(it.kind, HandoverKind::Received));
        let received = match cause {
            Cause::Relay => return,
            Cause::Message(flow, bytes) if !is_put_off => Some((flow, bytes, self.link.emergency)),
            _ => None,
        };
        let here = out.transmits[before.0..].iter();
        let here = here.map(|it| (it.flow, &out.bytes[it.range.clone()], it.emergency));
        let elsewhere = (handovers.iter())
            .filter(|it| matches!(it.kind, HandoverKind::Transmit { .. }))
            .map(|it| (it.flow, &*it.bytes, it.emergency));
        let all = (received.into_iter().map(|it| (true, it)))
            .chain(here.chain(elsewhere).map(|it| (false, it)));

        // One message that names the handset gives away its whole call, on both sides.
        let selection = shared.tracer.selection();
        let judged = all.map(|(is_received, (flow, bytes, emergency))| {
            let parsed = Message::parse_tolerant(bytes).ok();
            let message = parsed.as_ref().map(|(message, _)| message);
            let call = message.and_then(|message| message.value(HeaderName::CallId));
            let call = call.map(|call| shared.keys.texts_key(selection.generation, [call]));
            let source = super::source_of(shared, flow);
            let sighting = Sighting {
                handset: (source.side == Side::Access).then_some(source.flow),
                message,
                emergency,
            };
            let is_wanted = selection.wants(shared, now, &sighting);
            if let Some(call) = call.filter(|_| is_wanted) {
                self.state.traced.insert(call);
            }
            (is_wanted, call, is_received, flow, bytes)
        });
        for (is_wanted, call, is_received, flow, bytes) in
            judged.collect::<smallvec::SmallVec<[_; 4]>>()
        {
            // Keep-alives are no SIP.
            let is_text = bytes
                .trim_ascii_start()
                .first()
                .is_some_and(u8::is_ascii_graphic);
            if is_text && (is_wanted || call.is_some_and(|call| self.state.traced.contains(call))) {
                let own = shared.config.listener(flow.listener);
                let (from, to) = match is_received {
                    true => (flow.remote, own.address),
                    false => (own.address, flow.remote),
                };
                shared.tracer.submit(bytes, |bytes| Packet {
                    at: now,
                    from,
                    to,
                    transport: own.transport,
                    bytes,
                });
            }
        }
    }
}
