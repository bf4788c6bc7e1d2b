//! Keeping handsets reachable, and reaching them when a connection has gone (RFC 5626).

use mayday_sip::Message;

use super::Proxy;
use super::outbox::HandoverKind;
use crate::flow::{Flow, Side, steering_hash};
use crate::metrics::Reason;
use crate::overload::Allowance;
use crate::wire::keep_alive::StunBinding;
use crate::wire::request::{Source, TopVia};

impl Proxy<'_> {
    /// Takes a datagram that starts with a control character. Returns whether it was a keep-alive.
    pub(super) fn take_keep_alive(&mut self, source: Source, bytes: &[u8]) -> bool {
        let Some(binding) = StunBinding::parse(bytes) else {
            // These only hold a NAT open. Over UDP no pong is defined (RFC 5626 4.4.1).
            return bytes.iter().all(|byte| b"\r\n\0".contains(byte));
        };
        let (to, now) = (source.flow, self.link.now);
        let key = self.shared.keys.key(("STUN", to.remote));
        if source.side == Side::Core && !self.shared.trusts(to.remote) {
            self.count(Reason::Untrusted);
        } else if (self.state.source_rate.as_mut())
            .is_some_and(|rate| !rate.admit(key, Allowance::Port, now))
        {
            self.count(Reason::SourceRate);
        } else {
            self.link
                .send(to, |out| binding.write_response(out, to.remote.address()));
        }
        true
    }

    /// Sends a response that could not be delivered over the flow that its handset has now.
    pub(super) fn redirect_response(&mut self, flow: Flow, response: &Message) {
        let (shared, source, bytes) = (self.shared, self.source(flow), response.as_bytes());
        let steering = steering_hash(flow.remote.ip());
        if source.side == Side::Core
            || !source.flow.is_reliable()
            || flow.is_protected()
            || self.hand_over(steering, flow, HandoverKind::Undelivered, bytes)
        {
            return;
        }
        let moves = &self.state.registrations.moves;
        if let Some(top) = TopVia::of(response, source)
            && let Some(to) =
                moves.successor(&shared.keys, &shared.registry.pin(), self.link.now, &top)
        {
            self.link.resend(to, bytes);
        }
    }
}
