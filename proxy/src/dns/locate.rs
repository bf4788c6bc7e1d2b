//! From a name to its servers: NAPTR, then SRV, then A and AAAA (RFC 3263 4).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::{self, ResponseCode};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Hosts, TokioResolver};

use super::Query;
use crate::config::Config;
use crate::flow::{Side, Transport};
use crate::pool::{MAX_MEMBERS, Target};

/// With its NAPTR service and its SRV prefix, in the order that they are tried without NAPTR.
const TRANSPORTS: [(Transport, &str, &str); 3] = [
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
];

/// The most NAPTR records that are followed, and SRV records of each.
const MAX_RECORDS: usize = 16;

/// One search, and what it has found.
pub(super) struct Search<'a> {
    resolver: &'a TokioResolver,
    hosts: &'a Hosts,
    config: &'a Config,
    pub(super) targets: Vec<Target>,
    /// The least time to live of the records used.
    pub(super) ttl: Duration,
    /// Why a question got no answer, if one did not.
    pub(super) failure: Option<NetError>,
    /// Whether that question was for NAPTR or SRV, so that the targets may be the wrong ones.
    pub(super) is_guess: bool,
}

impl<'a> Search<'a> {
    pub(super) async fn run(
        resolver: &'a TokioResolver,
        hosts: &'a Hosts,
        config: &'a Config,
        query: &Query,
    ) -> Self {
        let mut search = Self {
            resolver,
            hosts,
            config,
            targets: Vec::new(),
            ttl: Duration::MAX,
            failure: None,
            is_guess: false,
        };
        let mut has_services = false;
        if query.port.is_none() && search.in_hosts_file(&query.host).is_none() {
            for (place, (transport, name)) in (0..).zip(search.services(query).await) {
                has_services |= search.follow_service(place, transport, &name).await;
            }
        }
        if !has_services {
            let transport = query.transport.unwrap_or(Transport::Udp);
            let port = query.port.unwrap_or(transport.default_port());
            search.add(&query.host, (transport, port), (0, 1)).await;
        }
        search
    }

    /// The names of the SRV records to try, the best first.
    async fn services(&mut self, query: &Query) -> Vec<(Transport, String)> {
        let config = self.config;
        let usable = TRANSPORTS
            .iter()
            .filter(|(transport, ..)| match query.transport {
                Some(named) => named == *transport,
                None => (config.listeners.iter()).any(|listener| {
                    (listener.side, listener.transport) == (Side::Core, *transport)
                }),
            });
        let usable: Vec<_> = usable.collect();
        let mut pointers = Vec::new();
        if query.transport.is_none() {
            for record in self.ask(&query.host, RecordType::NAPTR).await {
                if let RData::NAPTR(record) = record
                    && record.flags.eq_ignore_ascii_case(b"s")
                    && let Some((transport, ..)) = (usable.iter()).find(|(_, service, _)| {
                        record.services.eq_ignore_ascii_case(service.as_bytes())
                    })
                {
                    let rank = (record.order, record.preference);
                    pointers.push((rank, (*transport, record.replacement.to_ascii())));
                }
            }
        }
        if pointers.is_empty() {
            let by_prefix = |&&(transport, _, prefix): &&(_, _, &str)| {
                (transport, format!("{prefix}.{}", query.host))
            };
            return usable.iter().map(by_prefix).collect();
        }
        pointers.sort_by_key(|&(rank, _)| rank);
        let best = pointers.into_iter().take(MAX_RECORDS);
        best.map(|(_, service)| service).collect()
    }

    /// Returns whether there are SRV records (RFC 2782).
    async fn follow_service(&mut self, place: u32, transport: Transport, name: &str) -> bool {
        let records = self.ask(name, RecordType::SRV).await.into_iter();
        let mut records: Vec<_> = records
            .filter_map(|record| match record {
                RData::SRV(record) => Some(record),
                _ => None,
            })
            .collect();
        records.sort_by_key(|record| record.priority);
        // The root as target says that there is no such service.
        let offered = records.iter().filter(|record| !record.target.is_root());
        for record in offered.take(MAX_RECORDS) {
            let rank = place << 16 | u32::from(record.priority);
            // One of weight 0 has a very small chance.
            let weight = (u32::from(record.weight) * 64).max(1);
            let host = record.target.to_ascii();
            self.add(&host, (transport, record.port), (rank, weight))
                .await;
        }
        !records.is_empty()
    }

    async fn add(
        &mut self,
        host: &str,
        (transport, port): (Transport, u16),
        (rank, weight): (u32, u32),
    ) {
        let mut destinations = Vec::new();
        for (kind, ipv4) in [(RecordType::A, true), (RecordType::AAAA, false)] {
            let mut listeners = self.config.listeners.iter();
            if !listeners.any(|own| own.side == Side::Core && own.address.is_ipv4() == ipv4) {
                continue;
            }
            let records = match self.in_hosts_file(host) {
                Some(records) => records,
                None => self.ask(host, kind).await,
            };
            let addresses =
                (records.iter().filter_map(RData::ip_addr)).filter(|ip| ip.is_ipv4() == ipv4);
            let reach = |ip: IpAddr| self.config.core_hop(transport, SocketAddr::new(ip, port));
            // A name that leads back to us would make requests loop.
            let is_own = |address| {
                self.config
                    .listeners
                    .iter()
                    .any(|own| own.address == address)
            };
            destinations.extend(
                addresses
                    .filter_map(reach)
                    .filter(|to| !is_own(to.remote.address())),
            );
        }
        let weight = weight.div_ceil(destinations.len().max(1) as u32);
        let targets = destinations
            .into_iter()
            .map(|to| Target { to, rank, weight });
        let room = MAX_MEMBERS - self.targets.len();
        self.targets.extend(targets.take(room));
    }

    /// A name that is there needs no name server, and so must not wait for one.
    fn in_hosts_file(&self, host: &str) -> Option<Vec<RData>> {
        let name = Name::from_ascii(host).ok()?;
        let lookups = [RecordType::A, RecordType::AAAA].map(|kind| {
            self.hosts
                .lookup_static_host(&op::Query::query(name.clone(), kind))
        });
        let records = lookups.iter().flatten().flat_map(|lookup| lookup.answers());
        let records: Vec<_> = records.map(|record| record.data.clone()).collect();
        (!records.is_empty()).then_some(records)
    }

    async fn ask(&mut self, name: &str, kind: RecordType) -> Vec<RData> {
        match self.resolver.lookup(name, kind).await {
            Ok(lookup) => {
                let records = lookup.answers().iter();
                let ttls = records
                    .clone()
                    .map(|record| Duration::from_secs(record.ttl.into()));
                self.ttl = ttls.fold(self.ttl, Duration::min);
                return records.map(|record| record.data.clone()).collect();
            }
            Err(error) if error.is_no_records_found() => {}
            // Small servers refuse what they do not have.
            Err(NetError::Dns(DnsError::ResponseCode(code))) if code != ResponseCode::ServFail => {}
            Err(error) => {
                self.is_guess |= matches!(kind, RecordType::NAPTR | RecordType::SRV);
                self.failure = Some(error);
            }
        }
        Vec::new()
    }
}
