//! The figures that both the metrics and the API give.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use parking_lot::Mutex;

use crate::engine::{Phase, Shared};
use crate::flow::Side;
use crate::io::Crew;
use crate::metrics::{Cell, Counters};

pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) const PRIORITIES: [(bool, &str); 2] = [(true, "emergency"), (false, "normal")];

pub(super) const PHASES: [(Phase, &str); 3] = [
    (Phase::Serving, "serving"),
    (Phase::Draining, "draining"),
    (Phase::Stopping, "stopping"),
];

/// Over all workers.
pub(super) fn sum(shared: &Shared, cell: impl Fn(&Counters) -> &Cell) -> u64 {
    shared.counters.iter().map(|it| cell(it).get()).sum()
}

/// The name, entries and limit of each.
pub(super) fn tables(crew: &Crew) -> [(&'static str, u64, Option<usize>); 6] {
    let shared = crew.shared();
    let (sizes, limits) = (shared.table_sizes(), &shared.config.limits);
    [
        (
            "registrations",
            sizes.registrations,
            Some(limits.registrations),
        ),
        (
            "transactions",
            sizes.transactions,
            Some(limits.transactions),
        ),
        ("dialogs", sizes.dialogs, Some(limits.dialogs)),
        ("connections", sizes.connections, Some(crew.quota.limit())),
        ("subscriptions", sizes.subscriptions, None),
        ("security_associations", sizes.security_associations, None),
    ]
}

pub(super) struct Peer {
    pub(super) role: &'static str,
    pub(super) address: SocketAddr,
    pub(super) transport: &'static str,
    pub(super) uri: Option<String>,
    pub(super) is_up: bool,
    pub(super) is_enabled: bool,
}

/// Those of one role in order of preference.
pub(super) fn peers(shared: &Shared) -> Vec<Peer> {
    let mut all = Vec::new();
    for (role, peers) in [("ecscf", &shared.ecscfs), ("registrar", &shared.registrars)] {
        all.extend(peers.pool().members.iter().map(|member| Peer {
            role,
            address: member.route.next_hop.remote.address(),
            transport: member.route.next_hop.remote.transport.name(),
            uri: Some(member.uri.clone()),
            is_up: member.is_up(),
            is_enabled: member.is_enabled(),
        }));
    }
    let pcrfs = shared.config.pcrf.iter().flat_map(|pcrf| &pcrf.peers);
    all.extend(pcrfs.enumerate().map(|(index, &address)| Peer {
        role: "pcrf",
        address,
        transport: "tcp",
        uri: None,
        is_up: shared.rx.health.is_up(index),
        is_enabled: true,
    }));
    all
}

/// By socket. It widens the kernel's 32 bits, which a flood wraps within hours.
#[derive(Default)]
pub(super) struct KernelDrops(Mutex<Vec<u64>>);

#[derive(Default)]
pub(super) struct Lane {
    pub(super) drops: u64,
    /// That of its fullest socket.
    pub(super) fill: f64,
}

impl KernelDrops {
    /// By side and lane.
    pub(super) fn lanes(&self, crew: &Crew) -> BTreeMap<(&'static str, &'static str), Lane> {
        let (shared, mut totals) = (crew.shared(), self.0.lock());
        let mut lanes = BTreeMap::<_, Lane>::new();
        for (index, queue) in crew.queues().enumerate() {
            if index == totals.len() {
                totals.push(0);
            }
            let total = &mut totals[index];
            *total += u64::from(queue.drops.map_or(0, |now| now.wrapping_sub(*total as u32)));
            let side = match shared.config.listener(queue.listener).side {
                Side::Access => "access",
                Side::Core => "core",
            };
            let lane = lanes.entry((side, queue.lane)).or_default();
            (lane.drops, lane.fill) = (lane.drops + *total, lane.fill.max(queue.fill));
        }
        lanes
    }
}
