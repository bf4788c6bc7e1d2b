//! What all workers share: the configuration, what follows from it, and the lock-free tables.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::config::Config;
use crate::dialog::Directory;
use crate::dns::Names;
use crate::emergency::{AlternativeService, Lists, Psaps};
use crate::flow::{Endpoint, Side, WorkerId};
use crate::ipsec::SaTable;
use crate::metrics::{Cell, Counters, Reason};
use crate::overload::{Loss, Throttles};
use crate::policy::Exchange;
use crate::pool::Peers;
use crate::registration::Registry;
use crate::security::{Key, Keys};
use crate::transaction::WithoutTcp;
use crate::wire::own::OwnNames;

/// What all workers share.
pub struct Shared {
    pub(crate) config: Config,
    /// Indexed by worker.
    pub(crate) counters: Box<[Counters]>,
    pub(crate) keys: Keys,
    pub(crate) own: OwnNames,
    pub(crate) home_domain: Key,
    pub(crate) lists: Lists,
    pub(crate) psaps: Psaps,
    pub(crate) alternative_service: AlternativeService,
    pub(crate) registrars: Arc<Peers>,
    pub(crate) ecscfs: Arc<Peers>,
    pub(crate) names: Names,
    pub(crate) without_tcp: WithoutTcp,
    pub(crate) registry: Registry,
    pub(crate) sas: SaTable,
    pub(crate) directory: Directory,
    /// Between the workers and the Rx client.
    pub rx: Exchange,
    pub(crate) throttles: Throttles,
    pub(crate) loss: Loss,
}

/// Entries in each table, over all workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableSizes {
    /// Transactions, with the finished ones that linger.
    pub transactions: u64,
    /// Dialogs.
    pub dialogs: u64,
    /// Registrations.
    pub registrations: u64,
    /// Flows that belong to a registered handset.
    pub associations: u64,
    /// Subscriptions to the reg event.
    pub subscriptions: u64,
    /// GRUUs of emergency dialogs.
    pub gruus: u64,
    /// TCP connections.
    pub connections: u64,
    /// IPsec security associations, of which an authentication makes four.
    pub security_associations: u64,
}

/// The health of a registrar or E-CSCF.
pub(crate) struct PeerStatus {
    /// "registrar" or "E-CSCF".
    pub(crate) role: &'static str,
    pub(crate) address: SocketAddr,
    pub(crate) up: bool,
}

impl Shared {
    /// `secret` is random; it keys flow tokens, branches and every hash table.
    pub fn new(config: Config, secret: [u8; 32]) -> Arc<Self> {
        let keys = Keys::new(secret);
        Arc::new(Self {
            counters: (0..config.node.workers)
                .map(|_| Counters::default())
                .collect(),
            own: OwnNames::new(&config),
            home_domain: keys.caseless_key(config.node.domain.as_bytes()),
            lists: Lists::new(&config, &keys),
            psaps: Psaps::new(&config),
            alternative_service: AlternativeService::new(&config.emergency),
            registrars: Arc::new(Peers::new(&config.core.registrars, None)),
            ecscfs: Arc::new(Peers::new(
                &config.emergency.ecscf,
                config.emergency.probe_interval,
            )),
            names: Names::new(&keys),
            without_tcp: WithoutTcp::new(),
            registry: Registry::new(&keys),
            sas: SaTable::new(&keys),
            directory: Directory::new(&keys),
            rx: Exchange::new(config.node.workers),
            throttles: Throttles::new(),
            loss: Loss::default(),
            keys,
            config,
        })
    }

    /// How full the tables are now.
    pub fn table_sizes(&self) -> TableSizes {
        let sum = |cell: fn(&Counters) -> &Cell| {
            self.counters
                .iter()
                .map(|counters| cell(counters).get())
                .sum()
        };
        TableSizes {
            transactions: sum(|counters| &counters.transactions),
            dialogs: sum(|counters| &counters.dialogs),
            registrations: self.registry.registrations() as u64,
            associations: self.registry.associations() as u64,
            subscriptions: sum(|counters| &counters.subscriptions),
            gruus: self.directory.gruus() as u64,
            connections: sum(|counters| &counters.connections),
            security_associations: self.sas.len() as u64,
        }
    }

    /// Only `worker` itself may call it.
    pub(crate) fn count(&self, worker: WorkerId, reason: Reason) {
        self.counters[usize::from(worker.0)]
            .refusals(reason)
            .increment();
    }

    pub(crate) fn peer_statuses(&self) -> Vec<PeerStatus> {
        let mut statuses = Vec::new();
        for (role, peers) in [("registrar", &self.registrars), ("E-CSCF", &self.ecscfs)] {
            statuses.extend(peers.pool().members.iter().map(|member| PeerStatus {
                role,
                address: member.route.next_hop.remote.address(),
                up: member.is_up(),
            }));
        }
        statuses
    }

    /// Whether a peer on a core listener belongs to the core. We do ourselves, when a call between
    /// two of our handsets has no other proxy in its route.
    pub(super) fn trusts(&self, peer: Endpoint) -> bool {
        let config = &self.config;
        config
            .core
            .trusted
            .iter()
            .any(|network| network.contains(&peer.ip))
            || self.registrars.has_address(peer.ip)
            || self.ecscfs.has_address(peer.ip)
            || config.listeners.iter().any(|own| {
                let is_port = own.address.port() == peer.port || peer.transport.is_reliable();
                own.side == Side::Core
                    && own.transport == peer.transport
                    && own.address.ip() == peer.ip
                    && is_port
            })
    }
}
