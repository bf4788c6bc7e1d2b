//! What all workers share: the configuration, what follows from it, and the lock-free tables.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use ipnet::IpNet;

use crate::config::Config;
use crate::dialog::Directory;
use crate::dns::Names;
use crate::emergency::{AlternativeService, Lists, Psaps};
use crate::flow::{Endpoint, Side, WorkerId};
use crate::ipsec::SaTable;
use crate::metrics::{Cell, Counters, Reason, Reloads};
use crate::overload::{Loss, Throttles};
use crate::policy::Exchange;
use crate::pool::Peers;
use crate::records::Records;
use crate::registration::Registry;
use crate::security::{Key, Keys};
use crate::state::store::Identity;
use crate::state::{Keeping, Origin};
use crate::trace::Tracer;
use crate::transaction::WithoutTcp;
use crate::wire::own::OwnNames;

/// What all workers share. A reload makes a new one around the same tables.
pub struct Shared {
    pub(crate) config: Config,
    /// Indexed by worker.
    pub(crate) counters: Arc<[Counters]>,
    pub(crate) keys: Keys,
    pub(crate) own: OwnNames,
    pub(crate) home_domain: Key,
    pub(crate) lists: Lists,
    pub(crate) psaps: Psaps,
    pub(crate) alternative_service: AlternativeService,
    pub(crate) registrars: Arc<Peers>,
    pub(crate) ecscfs: Arc<Peers>,
    pub(crate) names: Arc<Names>,
    pub(crate) without_tcp: Arc<WithoutTcp>,
    pub(crate) registry: Arc<Registry>,
    pub(crate) sas: Arc<SaTable>,
    pub(crate) directory: Arc<Directory>,
    /// Between the workers and the Rx client.
    pub rx: Arc<Exchange>,
    pub(crate) records: Arc<Records>,
    pub(crate) tracer: Arc<Tracer>,
    pub(crate) throttles: Arc<Throttles>,
    pub(crate) loss: Arc<Loss>,
    /// A [`Phase`].
    pub(crate) phase: Arc<AtomicU8>,
    pub(crate) reloads: Arc<Reloads>,
    pub(crate) keeping: Arc<Keeping>,
    /// Who was trusted before a reload, and may have calls to end.
    formerly_trusted: Vec<IpNet>,
}

/// How far the proxy has wound down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Serving,
    /// New registrations are refused, but for emergency ones.
    Draining,
    /// So are new normal calls, which would outlive the proxy.
    Stopping,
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
        let identity = Identity { secret, created: 0 };
        Self::starting_from(
            config,
            Origin {
                identity,
                epoch: 0,
                run: 0,
            },
        )
    }

    pub(crate) fn starting_from(config: Config, origin: Origin) -> Arc<Self> {
        Self::build(config, Keeping::new(origin).into(), None)
    }

    /// The same tables under `config`, which must have the same listeners and workers.
    pub fn reconfigured(&self, config: Config) -> Arc<Self> {
        Self::build(config, Arc::clone(&self.keeping), Some(self))
    }

    fn build(config: Config, keeping: Arc<Keeping>, former: Option<&Self>) -> Arc<Self> {
        let keys = Keys::new(keeping.identity.secret);
        macro_rules! kept {
            ($field:ident, $new:expr) => {
                former.map_or_else(|| $new.into(), |former| Arc::clone(&former.$field))
            };
        }
        let (workers, emergency) = (config.node.workers, &config.emergency);
        Arc::new(Self {
            counters: kept!(
                counters,
                (0..workers)
                    .map(|_| Counters::default())
                    .collect::<Vec<_>>()
            ),
            own: OwnNames::new(&config),
            home_domain: keys.caseless_key(config.node.domain.as_bytes()),
            lists: Lists::new(&config, &keys),
            psaps: Psaps::new(&config),
            alternative_service: AlternativeService::new(emergency),
            registrars: Peers::after(
                former.map(|former| &former.registrars),
                &config.core.registrars,
                None,
            ),
            ecscfs: Peers::after(
                former.map(|former| &former.ecscfs),
                &emergency.ecscf,
                emergency.probe_interval,
            ),
            names: kept!(names, Names::new(&keys)),
            without_tcp: kept!(without_tcp, WithoutTcp::new()),
            registry: kept!(registry, Registry::new(&keys)),
            sas: kept!(sas, SaTable::new(&keys)),
            directory: kept!(directory, Directory::new(&keys)),
            rx: kept!(rx, Exchange::new(workers)),
            records: kept!(records, Records::new()),
            tracer: kept!(tracer, Tracer::new(&config.trace.select)),
            throttles: kept!(throttles, Throttles::new()),
            loss: kept!(loss, Loss::default()),
            phase: kept!(phase, AtomicU8::new(Phase::Serving as u8)),
            reloads: kept!(reloads, Reloads::default()),
            formerly_trusted: former.map(Self::ever_trusted).unwrap_or_default(),
            keeping,
            keys,
            config,
        })
    }

    /// The latest first.
    fn ever_trusted(&self) -> Vec<IpNet> {
        const MOST: usize = 1024;
        let peers = self
            .peer_statuses()
            .into_iter()
            .map(|peer| peer.address.ip().into());
        let all = peers.chain(
            [&self.config.core.trusted, &self.formerly_trusted]
                .into_iter()
                .flatten()
                .copied(),
        );
        let mut seen = HashSet::new();
        all.filter(|&network| seen.insert(network))
            .take(MOST)
            .collect()
    }

    pub(super) fn once_trusted(&self, peer: Endpoint) -> bool {
        (self.formerly_trusted.iter()).any(|network| network.contains(&peer.ip))
    }

    pub(crate) fn phase(&self) -> Phase {
        [Phase::Serving, Phase::Draining, Phase::Stopping][usize::from(self.phase.load(Relaxed))]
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
