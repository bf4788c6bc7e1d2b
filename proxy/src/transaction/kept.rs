//! The bytes of transactions, for an upgrade.

use std::cmp::Reverse;
use std::sync::Arc;

use mayday_sip::Method;

use super::backoff::Backoff;
use super::{Attempt, Client, Downstream, Link, Purpose, Server, Standing};
use super::{Transaction, Transactions};
use crate::config::Config;
use crate::emergency::Caller;
use crate::engine::Shared;
use crate::flow::Endpoint;
use crate::pool::{Pool, PoolNumbers};
use crate::records::OpenRecord;
use crate::security::{FlowToken, Keys};
use crate::state::codec::{Field, Reader, write_choice, write_fields};
use crate::table::Slot;

/// Of a worker's normal transactions that only wait for retransmissions. There can be millions, and
/// each lengthens the pause, while nearly every retransmission comes in the first seconds.
const MOST_LINGERING: usize = 32_768;

const METHODS: [Method; 15] = {
    use Method::*;
    [
        Ack, Bye, Cancel, Info, Invite, Message, Notify, Options, Prack, Publish, Refer, Register,
        Subscribe, Update, Extension,
    ]
};

const STANDINGS: [Standing; 6] = [
    Standing::Waiting,
    Standing::Trying,
    Standing::Ringing,
    Standing::Overdue,
    Standing::Stalled,
    Standing::Abandoned,
];

impl Transactions {
    fn iter(&self) -> impl Iterator<Item = &Transaction> {
        let slots = self.tables.iter().flat_map(|table| table.from(0));
        slots.filter_map(|(_, transaction)| transaction)
    }

    /// Those that await a response, or repeat one.
    pub(crate) fn under_way(&self) -> impl Iterator<Item = &Transaction> {
        self.iter().filter(|it| !it.is_lingering())
    }

    /// All that an upgrade carries over.
    pub(crate) fn worth_keeping(&self) -> Vec<&Transaction> {
        let (mut kept, mut lingering) = (Vec::new(), Vec::new());
        for transaction in self.iter() {
            match transaction.is_lingering() && !transaction.emergency {
                true => lingering.push((Reverse(transaction.deadline()), transaction)),
                false => kept.push(transaction),
            }
        }
        if lingering.len() > MOST_LINGERING {
            lingering.select_nth_unstable_by_key(MOST_LINGERING, |&(ends, _)| ends);
            lingering.truncate(MOST_LINGERING);
        }
        kept.extend(lingering.into_iter().map(|(_, transaction)| transaction));
        kept
    }

    /// Takes one from the binary before. It gets another slot than its branches name.
    pub(crate) fn adopt(&mut self, link: &mut Link, mut transaction: Transaction) {
        link.emergency = transaction.emergency;
        for attempt in transaction.attempts() {
            if attempt.is_live() || attempt.client.has_sent_cancel() {
                attempt.client.reconnect(link);
            }
        }
        transaction.slot = self.table(transaction.emergency).reserve(transaction.key);
        self.settle(link.now, transaction);
    }
}

impl Transaction {
    fn attempts(&self) -> impl Iterator<Item = &Attempt> {
        (self.downstream.iter()).flat_map(|downstream| &downstream.attempts)
    }

    fn is_lingering(&self) -> bool {
        self.server.as_ref().is_none_or(Server::is_lingering)
            && !self.attempts().any(|attempt| attempt.client.is_pending())
    }

    pub(crate) fn write(&self, config: &Config, pools: &mut PoolNumbers, out: &mut Vec<u8>) {
        write_fields!(out, self.key, self.emergency, self.handset);
        write_choice(out, &METHODS, self.method);
        write_fields!(out, self.vouched, self.dialog, self.accepted);
        write_fields!(out, self.server.is_some(), self.downstream.is_some());
        if let Some(server) = &self.server {
            server.write(config, out);
        }
        if let Some(downstream) = &self.downstream {
            downstream.write(config, pools, out);
        }
    }

    /// `None` also if a listener that it needs is gone.
    pub(crate) fn read(shared: &Shared, pools: &Pools, input: &mut Reader) -> Option<Self> {
        let mut this = Self {
            slot: Slot::NONE,
            key: input.get()?,
            emergency: input.get()?,
            handset: input.get()?,
            method: input.choice(&METHODS)?,
            vouched: input.get()?,
            dialog: input.get()?,
            accepted: input.get()?,
            server: None,
            downstream: None,
        };
        let (has_server, has_downstream) = input.get()?;
        if has_server {
            this.server = Some(Server::read(&shared.config, input)?);
        }
        if has_downstream {
            this.downstream = Some(Box::new(Downstream::read(shared, pools, input)?));
        }
        Some(this)
    }
}

/// By their [numbers](PoolNumbers).
type Pools = [Option<Arc<Pool>>];

impl Downstream {
    fn write(&self, config: &Config, pools: &mut PoolNumbers, out: &mut Vec<u8>) {
        self.purpose.write(out);
        let pool = self.pool.as_ref().map(|pool| pools.number(config, pool));
        write_fields!(out, pool, self.attempts.len() as u8);
        for attempt in &self.attempts {
            attempt.client.write(config, out);
            write_fields!(out, attempt.peer as u8);
            write_choice(out, &STANDINGS, attempt.standing);
        }
        write_fields!(out, self.started, self.failover_at);
        write_fields!(out, self.cancelled, self.is_timed);
        OpenRecord::write(self.record.as_ref(), out);
    }

    fn read(shared: &Shared, pools: &Pools, input: &mut Reader) -> Option<Self> {
        Some(Self {
            purpose: Purpose::read(&shared.keys, input)?,
            pool: match input.get::<Option<u32>>()? {
                Some(number) => Some(pools.get(number as usize)?.clone()?),
                None => None,
            },
            attempts: input.list(|input| {
                Some(Attempt {
                    client: Client::read(&shared.config, input)?,
                    peer: input.get::<u8>()?.into(),
                    standing: input.choice(&STANDINGS)?,
                })
            })?,
            started: input.get()?,
            failover_at: input.get()?,
            last_copies: Backoff::STOPPED,
            last_copies_sent: 0,
            cancelled: input.get()?,
            is_timed: input.get()?,
            record: OpenRecord::read(&shared.records, input)?,
        })
    }
}

impl Purpose {
    fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Relay => write_fields!(out, 0_u8),
            Self::Register(registering) => write_fields!(out, 1_u8, registering),
            Self::Emergency(caller) => {
                let path = caller.path.map(|path| (path.handset, path.registration));
                write_fields!(out, 2_u8, path, caller.unaware, caller.test);
                caller.through_scscf.write(out);
            }
        }
    }

    fn read(keys: &Keys, input: &mut Reader) -> Option<Self> {
        Some(match input.get::<u8>()? {
            0 => Self::Relay,
            1 => Self::Register(input.get()?),
            2 => Self::Emergency(Caller {
                path: (input.get::<Option<(Endpoint, u32)>>()?)
                    .map(|(handset, registration)| FlowToken::new(keys, handset, registration)),
                unaware: input.get()?,
                test: input.get()?,
                through_scscf: input.get()?,
            }),
            _ => return None,
        })
    }
}
