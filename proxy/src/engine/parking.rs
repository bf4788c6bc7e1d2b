//! Requests that wait for the first look-up of their next hop's name.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::Proxy;
use crate::flow::Flow;
use crate::pool::Peers;
use crate::time::Time;
use crate::wire::request::Request;

/// After this a request goes to the peer that gave us the name. It is below T1.
const PATIENCE: Duration = Duration::from_millis(400);
const EMERGENCY_PATIENCE: Duration = Duration::from_millis(50);

/// The resolver wakes no worker.
const POLL: Duration = Duration::from_millis(2);

/// Any more do not wait.
const MAX_PARKED: usize = 256;

#[derive(Default)]
pub(super) struct Parking {
    requests: VecDeque<Parked>,
    polled: Time,
}

struct Parked {
    peers: Arc<Peers>,
    until: Time,
    flow: Flow,
    request: Box<[u8]>,
}

impl Parking {
    pub(super) fn requests(&self) -> impl Iterator<Item = (Flow, &[u8])> {
        (self.requests.iter()).map(|parked| (parked.flow, &*parked.request))
    }

    pub(super) fn next_deadline(&self) -> Time {
        match self.requests.is_empty() {
            true => Time::NEVER,
            false => self.polled + POLL,
        }
    }
}

impl Proxy<'_> {
    /// Returns whether `request` is kept, to be handled anew when `peers` are known.
    #[inline]
    pub(super) fn await_peers(&mut self, request: &Request, peers: Option<Arc<Peers>>) -> bool {
        let (parking, now) = (&mut self.state.parking, self.link.now);
        let Some(peers) = peers.filter(|_| parking.requests.len() < MAX_PARKED) else {
            return false;
        };
        let patience = if self.link.emergency {
            EMERGENCY_PATIENCE
        } else {
            PATIENCE
        };
        let (flow, request) = request.kept(self.link.worker);
        parking.requests.push_back(Parked {
            peers,
            until: now + patience,
            flow,
            request,
        });
        true
    }

    /// Keeps a CANCEL behind any request that its sender has waiting.
    pub(super) fn await_cancelled(&mut self, cancel: &Request) -> bool {
        let mut parked = self.state.parking.requests.iter().rev();
        let earlier = parked.find(|parked| parked.flow.remote == cancel.source().address());
        self.await_peers(cancel, earlier.map(|parked| Arc::clone(&parked.peers)))
    }

    /// Handles the requests that need wait no longer, in their order.
    #[inline]
    pub(super) fn resume_parked(&mut self) {
        let (parking, now) = (&mut self.state.parking, self.link.now);
        if parking.requests.is_empty() {
            return;
        }
        parking.polled = now;
        let due = parking.requests.iter().filter(|parked| parked.until <= now);
        due.for_each(|parked| parked.peers.stop_awaiting());
        let mut first_waiting = 0;
        while let Some(parked) = self.state.parking.requests.get(first_waiting) {
            if parked.peers.is_awaited() {
                first_waiting += 1;
            } else if let Some(parked) = self.state.parking.requests.remove(first_waiting) {
                self.receive(parked.flow, &parked.request);
                self.link.emergency = false;
            }
        }
    }
}
