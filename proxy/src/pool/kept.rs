//! The bytes of pools, and of what is known of their members, for an upgrade.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Member, Peers, Pool, Target};
use crate::config::Config;
use crate::engine::Shared;
use crate::flow::Endpoint;
use crate::state::codec::{Reader, write_fields, write_text};
use crate::upgrade::{Way, write_framed};
use crate::wire::route::RouteSet;

/// The pools that some transactions have, each written once.
#[derive(Default)]
pub(crate) struct PoolNumbers {
    numbers: HashMap<*const Pool, u32>,
    pub(crate) bytes: Vec<u8>,
}

impl PoolNumbers {
    pub(crate) fn number(&mut self, config: &Config, pool: &Arc<Pool>) -> u32 {
        let next = self.numbers.len() as u32;
        *self.numbers.entry(Arc::as_ptr(pool)).or_insert_with(|| {
            write_framed(&mut self.bytes, |out| pool.write(config, out));
            next
        })
    }

    /// The pools in `bytes`, by number.
    pub(crate) fn read(shared: &Shared, bytes: &[u8]) -> Vec<Option<Arc<Pool>>> {
        let mut input = Reader(bytes);
        let current = [shared.registrars.pool(), shared.ecscfs.pool()];
        std::iter::from_fn(|| input.text())
            .map(|pool| Pool::read(&shared.config, &current, &mut Reader(pool)).map(Arc::new))
            .collect()
    }
}

impl Pool {
    fn write(&self, config: &Config, out: &mut Vec<u8>) {
        write_fields!(out, self.members.len() as u8);
        for member in &self.members {
            let route = &member.route;
            write_text(out, member.uri.as_bytes());
            write_fields!(out, Way::of(config, route.next_hop));
            write_fields!(out, route.values, route.strict);
            write_fields!(out, member.priority, member.weight);
        }
        write_fields!(out, self.down_for.as_millis() as u64);
    }

    /// A member that is in one of the `current` pools shares its health.
    fn read(config: &Config, current: &[Arc<Self>], input: &mut Reader) -> Option<Self> {
        let member = |input: &mut Reader| {
            let uri = str::from_utf8(input.text()?).ok()?.to_owned();
            let mut route = RouteSet::to_peer("", input.get::<Way>()?.resolve(config)?);
            (route.values, route.strict) = input.get()?;
            let mut known = current.iter().flat_map(|pool| &pool.members);
            let same = known.find(|it| it.uri == uri && it.route.next_hop == route.next_hop);
            Some(Member {
                health: same.map_or_else(Arc::default, |same| Arc::clone(&same.health)),
                uri,
                route,
                priority: input.get()?,
                weight: input.get()?,
            })
        };
        Some(Self {
            members: input.list(member)?,
            down_for: Duration::from_millis(input.get()?),
        })
    }
}

/// The URI of an entry, and each of its servers with its rank and weight.
type Found = (Box<[u8]>, Vec<(Way, (u32, u32))>);

impl Peers {
    /// The servers of its names, and the health of all.
    pub(crate) fn write(&self, config: &Config, out: &mut Vec<u8>) {
        let found = self.found.lock();
        let names = self.queries().filter_map(|(entry, _)| {
            let targets = found[entry].as_ref()?.iter();
            let targets = targets.map(|it| (Way::of(config, it.to), (it.rank, it.weight)));
            Some((self.entries[entry].uri.as_bytes().into(), targets.collect()))
        });
        let pool = self.pool();
        write_fields!(out, names.collect::<Vec<Found>>(), pool.members.len() as u8);
        for Member { route, health, .. } in &pool.members {
            write_fields!(out, route.next_hop.remote, health.misses.load(Relaxed));
            write_fields!(out, health.last_miss.load(Relaxed));
            write_fields!(out, health.is_disabled.load(Relaxed));
        }
    }

    /// Takes what holds for the entries that it still has. The start then waits for no look-up.
    pub(crate) fn inherit(&self, config: &Config, input: &mut Reader) -> Option<()> {
        for (uri, targets) in input.get::<Vec<Found>>()? {
            let targets = targets.into_iter().filter_map(|(way, (rank, weight))| {
                let to = way.resolve(config)?;
                Some(Target { to, rank, weight })
            });
            let is_same = |&(entry, _): &(usize, _)| *self.entries[entry].uri.as_bytes() == *uri;
            if let Some((entry, _)) = self.queries().find(is_same) {
                self.update(entry, Some(targets.collect()));
            }
        }
        let pool = self.pool();
        input.list(|input| {
            let peer: Endpoint = input.get()?;
            let (misses, (last_miss, is_disabled)) = input.get()?;
            let mut members = pool.members.iter();
            if let Some(same) = members.find(|it| it.route.next_hop.remote == peer) {
                same.health.misses.store(misses, Relaxed);
                same.health.last_miss.store(last_miss, Relaxed);
                same.health.is_disabled.store(is_disabled, Relaxed);
            }
            Some(())
        })
    }
}
