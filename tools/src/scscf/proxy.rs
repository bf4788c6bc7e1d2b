//! Stateful forwarding, with parallel forking (RFC 3261 16.6 to 16.10).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mayday_sip::HeaderName::{MaxForwards, Via};
use mayday_sip::Method;

use crate::net::{Action, Hop};
use crate::node::Out;
use crate::sip::Sip;

/// Emergency requests have as many again.
const MAX_CONTEXTS: usize = 2048;
/// How long a 2xx to an INVITE may still be repeated: 64*T1.
const LINGER: Duration = Duration::from_secs(32);

pub(super) struct Proxy {
    address: SocketAddr,
    contexts: Vec<Context>,
}

/// It ends with its branches, each of which is sure to get a final response from the stack.
struct Context {
    call_id: String,
    /// That of the request as it came.
    branch: String,
    upstream: Hop,
    branches: Vec<Branch>,
    /// The best failure so far.
    best: Option<Sip>,
    is_answered: bool,
    ends: Option<Instant>,
}

struct Branch {
    id: String,
    /// The request, until it has a final response.
    pending: Option<Sip>,
}

impl Proxy {
    pub(super) fn new(address: SocketAddr) -> Self {
        let contexts = Vec::new();
        Self { address, contexts }
    }

    pub(super) fn forward(
        &mut self,
        received: &Sip,
        upstream: Hop,
        copies: Vec<(Sip, Hop)>,
        out: &mut Out,
    ) -> Result<(), u16> {
        let hops: u8 = received.get(MaxForwards).parse().unwrap_or(70);
        let hops = hops.checked_sub(1).ok_or(483_u16)?;
        let method = received.method();
        let room = MAX_CONTEXTS * if received.is_emergency() { 2 } else { 1 };
        if method != Method::Ack && self.contexts.len() >= room {
            return Err(503);
        }
        if method == Method::Invite {
            out.send(received.response(100), upstream);
        }
        let mut branches = Vec::new();
        for (mut copy, hop) in copies {
            copy.pop(MaxForwards);
            let copy = hop.stamp(copy.with(MaxForwards, hops.to_string()), self.address);
            branches.push(Branch {
                id: copy.branch(),
                pending: Some(copy.clone()),
            });
            out.send(copy, hop);
        }
        if method != Method::Ack {
            self.contexts.push(Context {
                call_id: received.call_id().to_owned(),
                branch: received.branch(),
                upstream,
                branches,
                best: None,
                is_answered: false,
                ends: None,
            });
        }
        Ok(())
    }

    /// Returns whether it answers a request that was forwarded.
    pub(super) fn handle_response(&mut self, response: &Sip, out: &mut Out) -> bool {
        let id = response.branch();
        for context in &mut self.contexts {
            if let Some(at) = context.branches.iter().position(|branch| branch.id == id) {
                context.handle_response(at, response.clone(), out);
                return true;
            }
        }
        false
    }

    pub(super) fn cancel(&self, cancel: &Sip, from: Hop, out: &mut Out) {
        let (call_id, branch) = (cancel.call_id(), cancel.branch());
        let found = (self.contexts.iter()).find(|it| it.call_id == call_id && it.branch == branch);
        out.send(cancel.response(found.map_or(481, |_| 200)), from);
        if let Some(context) = found {
            context.cancel(out);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        (self.contexts).retain(|context| context.ends.is_none_or(|ends| now < ends));
    }
}

impl Context {
    fn handle_response(&mut self, branch: usize, mut response: Sip, out: &mut Out) {
        response.pop(Via);
        let status = response.status().unwrap_or_default();
        let is_invite = response.method() == Method::Invite;
        if status >= 200 {
            self.branches[branch].pending = None;
        }
        match status {
            101..200 if !self.is_answered => out.send(response, self.upstream),
            200..300 if is_invite || !self.is_answered => {
                self.is_answered = true;
                out.send(response, self.upstream);
            }
            // RFC 4320 4.2.
            408 if !is_invite => {}
            300.. => {
                let rank = |it: &Sip| it.status().map(|status| status / 100 % 6);
                if (self.best.as_ref()).is_none_or(|best| rank(&response) < rank(best)) {
                    self.best = Some(response);
                }
            }
            _ => {}
        }
        if matches!(status, 200..300 | 600..) {
            self.cancel(out);
        }
        if self.ends.is_none() && self.branches.iter().all(|it| it.pending.is_none()) {
            let lingers = is_invite && self.is_answered;
            self.ends = Some(out.now + if lingers { LINGER } else { Duration::ZERO });
            match self.best.take().filter(|_| !self.is_answered) {
                // Upstream would take it that we are overloaded (RFC 3261 16.7 step 6).
                Some(best) if best.status() == Some(503) => {
                    out.send(best.response(500), self.upstream);
                }
                Some(best) => out.send(best, self.upstream),
                None => {}
            }
        }
    }

    fn cancel(&self, out: &mut Out) {
        let pending = self.branches.iter().filter_map(|it| it.pending.clone());
        out.actions.extend(pending.map(Action::Cancel));
    }
}
