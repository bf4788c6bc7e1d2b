//! Transactions. One [`Transaction`] is a response context (RFC 3261 16.7): the server transaction
//! of a request, with a client transaction for each peer that the request was sent to.

#[cfg(feature = "internals")]
pub(crate) mod agent;
mod backoff;
mod branch;
mod client;
mod downstream;
mod kept;
mod large;
mod link;
mod server;

use mayday_sip::Method;

pub(crate) use branch::Branch;
pub(crate) use client::Client;
pub(crate) use downstream::{Attempt, Downstream, Purpose, Standing};
pub(crate) use large::WithoutTcp;
pub(crate) use link::{Draft, Link};
pub(crate) use server::Server;

use crate::dialog::DialogUse;
use crate::flow::{Endpoint, Side, steering_hash};
use crate::overload::Memory;
use crate::security::{Key, Keys};
use crate::table::{Resolution, Slot, Table};
use crate::time::Time;
use crate::wire::relay::Vouched;
use crate::wire::request::Request;

pub(crate) struct Transaction {
    pub(crate) slot: Slot,
    pub(crate) key: Key,
    pub(crate) method: Method,
    pub(crate) emergency: bool,
    /// The handset that it serves, on either side.
    pub(crate) handset: Endpoint,
    /// Absent for a request of our own.
    pub(crate) server: Option<Server>,
    /// Present if the request went to the handset.
    pub(crate) vouched: Option<Box<Vouched>>,
    pub(crate) dialog: Option<DialogUse>,
    /// The attempt whose 2xx was relayed. Its further 2xx are too, for as long as the server
    /// transaction is in Accepted, so it needs no Timer M of its own.
    pub(crate) accepted: Option<u8>,
    /// Dropped when every attempt has ended, which leaves a small tombstone.
    pub(crate) downstream: Option<Box<Downstream>>,
}

impl Transaction {
    /// Matches as RFC 3261 17.2.3 does. Call-ID, From tag and CSeq serve peers whose branches are
    /// not unique (RFC 2543), and the address keeps one handset out of another's transactions.
    pub(crate) fn key_of(keys: &Keys, request: &Request) -> Key {
        let top = request.top;
        let method = match request.method {
            Method::Ack | Method::Cancel => b"INVITE",
            _ => request.token,
        };
        let address =
            (top.source.side == Side::Access).then_some(Endpoint::udp(request.source().ip, 0));
        let texts = [
            method,
            top.branch,
            // An address has many spellings.
            if top.direct && address.is_some() {
                b""
            } else {
                top.via.host
            },
            request.call_id,
            request.from_tag,
        ];
        keys.texts_key(
            (
                address,
                u64::from(request.cseq) << 16 | u64::from(top.source.flow.listening_port),
            ),
            texts,
        )
    }

    pub(crate) fn branch(&self, attempt: usize) -> Branch {
        Branch {
            steering: steering_hash(self.handset.ip),
            slot: self.slot,
            key: self.key,
            attempt: attempt as u8,
            emergency: self.emergency,
        }
    }

    /// Whether upstream still waits for a final response.
    pub(crate) fn is_pending(&self) -> bool {
        self.server.as_ref().is_some_and(Server::is_pending)
    }

    fn deadline(&self) -> Time {
        let mut deadline = self.server.as_ref().map_or(Time::NEVER, Server::deadline);
        if let Some(downstream) = &self.downstream {
            deadline = deadline.min(downstream.deadline());
        }
        deadline
    }

    fn bytes_kept(&self) -> usize {
        let attempts = self
            .downstream
            .iter()
            .flat_map(|downstream| &downstream.attempts);
        attempts
            .map(|attempt| attempt.client.bytes_kept())
            .sum::<usize>()
            + self.server.as_ref().map_or(0, Server::bytes_kept)
            + self.vouched.as_ref().map_or(0, |vouched| vouched.len())
    }

    fn shrink(&mut self) {
        if self.is_pending() {
            return;
        }
        let Some(downstream) = &mut self.downstream else {
            return;
        };
        if downstream
            .attempts
            .iter()
            .all(|attempt| attempt.client.is_terminated())
        {
            self.downstream = None;
            // Only further 2xx still need it.
            self.vouched.take_if(|_| self.accepted.is_none());
        } else {
            downstream
                .attempts
                .iter_mut()
                .for_each(|attempt| attempt.client.shrink());
        }
    }
}

/// The transactions of one worker.
pub(crate) struct Transactions {
    /// The emergency ones come first, and have timers of their own that wait behind no others.
    tables: [Table<Transaction>; 2],
    memory: Memory,
}

impl Transactions {
    pub(crate) fn new() -> Self {
        Self {
            tables: [(); 2].map(|()| Table::new(Resolution::FINE)),
            memory: Memory::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.tables.iter().map(Table::len).sum()
    }

    pub(crate) fn memory(&self) -> Memory {
        self.memory
    }

    /// A new transaction with neither side. Like one that is taken, it must be [settled](Self::settle).
    pub(crate) fn create(
        &mut self,
        key: Key,
        method: Method,
        handset: Endpoint,
        emergency: bool,
    ) -> Transaction {
        let slot = self.table(emergency).reserve(key);
        let (server, vouched, dialog, accepted, downstream) = (None, None, None, None, None);
        Transaction {
            slot,
            key,
            method,
            emergency,
            handset,
            server,
            vouched,
            dialog,
            accepted,
            downstream,
        }
    }

    /// Makes a [`take_by_key`](Self::take_by_key) that comes a little later cheaper.
    pub(crate) fn expect(&self, key: Key) {
        self.tables.iter().for_each(|table| table.expect(key));
    }

    pub(crate) fn take_by_key(&mut self, key: Key) -> Option<Transaction> {
        [true, false].into_iter().find_map(|emergency| {
            let slot = self.table(emergency).find(key)?;
            self.take(emergency, slot)
        })
    }

    pub(crate) fn take_by_branch(&mut self, branch: Branch) -> Option<Transaction> {
        let Branch {
            emergency,
            slot,
            key,
            ..
        } = branch;
        let table = self.table(emergency);
        let slot = match table.key(slot) == Some(key) {
            true => slot,
            // An upgrade has moved it, if it exists.
            false => table.find(key)?,
        };
        self.take(emergency, slot)
    }

    pub(crate) fn take_due(&mut self, now: Time) -> Option<Transaction> {
        loop {
            let due = |emergency| Some((emergency, self.table(emergency).pop_due(now)?));
            let (emergency, slot) = [true, false].into_iter().find_map(due)?;
            match self.take(emergency, slot) {
                Some(transaction) => return Some(transaction),
                // A panic lost it.
                None => _ = self.table(emergency).remove(slot),
            }
        }
    }

    /// Puts a transaction back and sets its timer, or frees it if it has ended.
    pub(crate) fn settle(&mut self, now: Time, mut transaction: Transaction) {
        transaction.shrink();
        let Transaction {
            slot, emergency, ..
        } = transaction;
        if transaction.downstream.is_none()
            && transaction
                .server
                .as_ref()
                .is_none_or(Server::is_terminated)
        {
            self.table(emergency).remove(slot);
            return;
        }
        *self.memory.of(transaction.emergency) += transaction.bytes_kept();
        self.table(emergency)
            .schedule(slot, now, transaction.deadline());
        self.table(emergency).put(slot, transaction);
    }

    pub(crate) fn next_deadline(&self) -> Time {
        self.tables[0]
            .next_deadline()
            .min(self.tables[1].next_deadline())
    }

    fn table(&mut self, emergency: bool) -> &mut Table<Transaction> {
        &mut self.tables[usize::from(!emergency)]
    }

    fn take(&mut self, emergency: bool, slot: Slot) -> Option<Transaction> {
        let transaction = self.table(emergency).take(slot)?;
        *self.memory.of(transaction.emergency) -= transaction.bytes_kept();
        Some(transaction)
    }
}
