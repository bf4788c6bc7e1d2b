//! Emergency requests that wait for the PCRF to say who their sender is, and what it has said.

use std::net::IpAddr;
use std::time::Duration;

use super::{Eps, SessionId};
use crate::flow::{Flow, WorkerId};
use crate::security::{Key, Keys};
use crate::table::{Recent, Resolution, Table};
use crate::time::Time;

/// Beyond this, requests go on without waiting.
const MOST_BYTES: usize = 16 << 20;

/// A handset follows its refused REGISTER at once. Later, its address may be someone else's.
const KEPT: Duration = Duration::from_secs(32);

pub(crate) struct Queries {
    worker: WorkerId,
    sessions: u64,
    /// By the owner of their session.
    held: Table<Held>,
    bytes: usize,
    /// By address.
    foreseen: Recent<Foreseen>,
    /// The answer for the request that is being handled anew, and its session until a dialog has that.
    pub(crate) resumed: Option<(Eps, Option<SessionId>)>,
}

pub(crate) struct Held {
    pub(crate) session: SessionId,
    pub(crate) transaction: Key,
    pub(crate) until: Time,
    /// The request, and any CANCEL for it.
    pub(crate) messages: Vec<(Flow, Box<[u8]>)>,
}

/// A question that was put when a REGISTER was refused (TS 23.167 K.3 step 7).
#[derive(Clone, Copy)]
struct Foreseen {
    serial: u64,
    transaction: Key,
    eps: Eps,
}

impl Held {
    fn bytes(&self) -> usize {
        self.messages.iter().map(|(_, bytes)| bytes.len()).sum()
    }
}

impl Queries {
    pub(crate) fn new(worker: WorkerId) -> Self {
        Self {
            worker,
            sessions: 0,
            held: Table::new(Resolution::FINE),
            bytes: 0,
            foreseen: Recent::new(),
            resumed: None,
        }
    }

    pub(crate) fn new_session(&mut self, owner: Key, emergency: bool) -> SessionId {
        self.sessions += 1;
        SessionId {
            worker: self.worker,
            serial: self.sessions,
            owner,
            emergency,
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.held.len() == 0
    }

    /// All that are held.
    pub(crate) fn requests(&self) -> impl Iterator<Item = (Flow, &[u8])> {
        let held = self.held.from(0).filter_map(|(_, held)| held);
        (held.flat_map(|held| &held.messages)).map(|(flow, bytes)| (*flow, &**bytes))
    }

    pub(crate) fn has_room(&self) -> bool {
        self.bytes < MOST_BYTES
    }

    pub(crate) fn get(&self, owner: Key) -> Option<&Held> {
        self.held.get(self.held.find(owner)?)
    }

    /// None may be held for that owner.
    pub(crate) fn hold(&mut self, now: Time, held: Held) {
        let slot = self.held.reserve(held.session.owner);
        self.bytes += held.bytes();
        self.held.schedule(slot, now, held.until);
        self.held.put(slot, held);
    }

    pub(crate) fn take(&mut self, owner: Key) -> Option<Held> {
        let held = self.held.remove(self.held.find(owner)?)?;
        self.bytes -= held.bytes();
        Some(held)
    }

    pub(crate) fn take_due(&mut self, now: Time) -> Option<Held> {
        loop {
            let slot = self.held.pop_due(now)?;
            let held = self.held.get(slot)?;
            if held.until <= now {
                return self.take(held.session.owner);
            }
            self.held.schedule(slot, now, held.until);
        }
    }

    pub(crate) fn next_deadline(&self) -> Time {
        self.held.next_deadline()
    }

    /// The session in which to ask about `address` ahead of need, unless `transaction` has had one.
    pub(crate) fn foresee(
        &mut self,
        keys: &Keys,
        now: Time,
        address: IpAddr,
        transaction: Key,
    ) -> Option<SessionId> {
        let owner = keys.key(address);
        if (self.foreseen.get(owner, now)).is_some_and(|known| known.transaction == transaction) {
            return None;
        }
        let session = self.new_session(owner, true);
        let question = Foreseen {
            serial: session.serial,
            transaction,
            eps: Eps::default(),
        };
        self.foreseen.insert(owner, question, now + KEPT);
        Some(session)
    }

    /// Keeps the answer, if that session is the last that was foreseen for its address.
    pub(crate) fn learn(&mut self, now: Time, session: SessionId, eps: Eps) {
        let known = self.foreseen.get(session.owner, now);
        if let Some(known) = known.filter(|known| known.serial == session.serial) {
            (self.foreseen).insert(session.owner, Foreseen { eps, ..known }, now + KEPT);
        }
    }

    /// An answer serves one request.
    pub(crate) fn take_foreseen(&mut self, keys: &Keys, now: Time, address: IpAddr) -> Option<Eps> {
        let owner = keys.key(address);
        let known = self.foreseen.get(owner, now)?;
        self.foreseen.remove(owner);
        Some(known.eps)
    }
}
