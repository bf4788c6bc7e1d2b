//! Messages that wait while the state of their handset is loaded ahead of the rest.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use mayday_esp::Header;
use mayday_sip::Method;

use super::{Engine, Handover, HandoverKind, Outbox, Proxy};
use crate::emergency::Scope;
use crate::flow::{EMERGENCY_MARK, Flow, owner, steering_hash};
use crate::ipsec::is_in_emergency_lane;
use crate::metrics::Reason;
use crate::overload::Turn;
use crate::registration::Registering;
use crate::state::Part;
use crate::time::Time;
use crate::wire::request::Request;

/// After this a message goes on with what there is, and so do all others for that part.
const PATIENCE: Duration = Duration::from_secs(8);
const EMERGENCY_PATIENCE: Duration = Duration::from_millis(200);

/// The keeper wakes no worker for this.
const POLL: Duration = Duration::from_millis(1);

/// Bytes that may wait in a lane. Beyond them emergency requests go on, and all else is dropped.
const MOST_BYTES: usize = 8 << 20;

/// What each message counts for at least.
const LEAST_BYTES: usize = 1024;

/// Messages that go on before the driver gets to read again.
const BATCH: usize = 256;

#[derive(Default)]
pub(super) struct Restoring {
    /// By [`Class`].
    lanes: [Lane; 3],
    polled: Time,
    /// The end of the patience of the message that is handled anew, which may need another part.
    resumed: Option<Time>,
}

/// In the order in which they go on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Emergency,
    /// On emergency SAs. It could not go on without them, and no flood of others must crowd it out.
    EmergencyEsp,
    Other,
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Waiting>,
    bytes: usize,
    /// Parts that have been waited for in vain.
    overdue: Vec<Part>,
}

struct Waiting {
    part: Part,
    until: Time,
    flow: Flow,
    kind: HandoverKind,
    bytes: Box<[u8]>,
}

impl Restoring {
    pub(super) fn next_deadline(&self) -> Time {
        match self.lanes.iter().all(|lane| lane.waiting.is_empty()) {
            true => Time::NEVER,
            false => self.polled + POLL,
        }
    }
}

impl Engine {
    /// Whether no message waits for the store, or may have to.
    pub(crate) fn has_its_state(&self) -> bool {
        !self.shared.keeping.is_restoring() && self.state.restoring.next_deadline() == Time::NEVER
    }

    /// Returns whether an ESP packet is not to be opened here and now.
    #[inline]
    pub(crate) fn defers_esp(
        &mut self,
        now: Time,
        flow: Flow,
        packet: &[u8],
        out: &mut Outbox,
    ) -> bool {
        let (shared, steering) = (&self.shared, steering_hash(flow.remote.ip()));
        let is_own = owner(steering, shared.config.node.workers) == self.worker;
        if is_own && !shared.keeping.is_restoring() {
            return false;
        }
        let spi = Header::parse(packet).map(|header| header.spi);
        let is_known = spi
            .and_then(|spi| shared.sas.with_spi(spi, |_| ()))
            .is_some();
        let mut is_deferred = false;
        self.run(now, out, |proxy| {
            proxy.link.emergency = is_in_emergency_lane(packet);
            let part = Part::of_handset(flow.remote.ip());
            is_deferred = match is_known {
                // Its SPI was made for another number of workers.
                true => proxy.hand_over(steering, flow, HandoverKind::Esp, packet),
                false => {
                    let class = match proxy.link.emergency {
                        true => Class::EmergencyEsp,
                        false => Class::Other,
                    };
                    proxy.shared.keeping.ask_for(part, proxy.link.emergency)
                        && proxy.wait_for(part, class, || (flow, HandoverKind::Esp, packet.into()))
                }
            };
        });
        is_deferred
    }
}

impl Proxy<'_> {
    /// Returns whether `request`, which is of or for the handset at `ip`, is kept or dropped.
    #[inline]
    pub(super) fn await_state(&mut self, request: &Request, ip: Option<IpAddr>) -> bool {
        self.shared.keeping.is_restoring() && self.await_parts(request, ip)
    }

    #[cold]
    fn await_parts(&mut self, request: &Request, ip: Option<IpAddr>) -> bool {
        let shared = self.shared;
        let is_marked =
            memchr::memmem::find(request.message.header_block(), EMERGENCY_MARK).is_some();
        let emergency = self.link.emergency
            || is_marked
            || (shared.lists.classify(request.uri, || Scope::Unregistered)).is_some()
            || (request.method == Method::Register
                && Registering::new(&shared.keys, request).is_ok_and(|it| it.sos));
        let needed = [
            Some(Part::EmergencyDialogs),
            ip.map(Part::of_handset),
            (request.is_in_dialog() && !is_marked).then_some(Part::Dialogs),
        ];
        let missing =
            needed.map(|part| part.filter(|&part| shared.keeping.ask_for(part, emergency)));
        let worker = self.link.worker;
        let class = match emergency {
            true => Class::Emergency,
            false => Class::Other,
        };
        missing.into_iter().flatten().any(|part| {
            self.wait_for(part, class, || {
                let (flow, bytes) = request.kept(worker);
                (flow, HandoverKind::Received, bytes)
            })
        })
    }

    fn wait_for(
        &mut self,
        part: Part,
        class: Class,
        message: impl FnOnce() -> (Flow, HandoverKind, Box<[u8]>),
    ) -> bool {
        let (restoring, emergency) = (&mut self.state.restoring, class == Class::Emergency);
        let lane = &mut restoring.lanes[class as usize];
        if lane.overdue.contains(&part) || (emergency && lane.bytes >= MOST_BYTES) {
            return false;
        }
        if lane.bytes >= MOST_BYTES {
            self.count(Reason::Restoring);
            return true;
        }
        let (flow, kind, bytes) = message();
        lane.bytes += bytes.len().max(LEAST_BYTES);
        let patience = if emergency {
            EMERGENCY_PATIENCE
        } else {
            PATIENCE
        };
        lane.waiting.push_back(Waiting {
            part,
            until: restoring.resumed.unwrap_or(self.link.now + patience),
            flow,
            kind,
            bytes,
        });
        true
    }

    /// Handles the messages that need wait no longer, in their order.
    pub(super) fn resume_restored(&mut self) {
        let (shared, now) = (self.shared, self.link.now);
        if self.state.restoring.next_deadline() > now {
            return;
        }
        self.state.restoring.polled = now;
        let mut due = Vec::new();
        for lane in &mut self.state.restoring.lanes {
            for waiting in std::mem::take(&mut lane.waiting) {
                if waiting.until <= now && !lane.overdue.contains(&waiting.part) {
                    lane.overdue.push(waiting.part);
                }
                let may_go =
                    shared.keeping.is_loaded(waiting.part) || lane.overdue.contains(&waiting.part);
                if may_go && due.len() < BATCH {
                    lane.bytes -= waiting.bytes.len().max(LEAST_BYTES);
                    due.push(waiting);
                } else {
                    lane.waiting.push_back(waiting);
                }
            }
        }
        for Waiting {
            until,
            flow,
            kind,
            bytes,
            ..
        } in due
        {
            self.link.emergency = false;
            self.state.restoring.resumed = Some(until);
            match kind {
                HandoverKind::Esp => self.link.out.handovers.push(Handover {
                    to: self.link.worker,
                    emergency: is_in_emergency_lane(&bytes),
                    posted: now,
                    flow,
                    kind,
                    turn: Turn::Now,
                    bytes,
                }),
                _ => self.receive(flow, &bytes),
            }
        }
        self.link.emergency = false;
        self.state.restoring.resumed = None;
    }
}
