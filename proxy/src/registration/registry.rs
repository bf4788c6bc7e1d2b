//! The associations of all workers. Any worker reads them without a lock; only a handset's owner
//! writes its entries.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Association, sent_by};
use crate::flow::{Destination, Endpoint, Transport};
use crate::overload::has_room;
use crate::security::Keys;
use crate::table::sharded::{self, Sharded};
use crate::time::Time;
use crate::wire::request::Request;

pub(crate) struct Registry {
    associations: Sharded<Endpoint, Association>,
    /// From a further name of an association to its own.
    aliases: Sharded<Endpoint, Endpoint>,
    /// The normal ones, then the emergency ones.
    registrations: [AtomicUsize; 2],
    keys: Keys,
}

/// Access to the registry. What it lends stays valid while it lives, so it must not live long.
pub(crate) struct Pinned<'a> {
    registry: &'a Registry,
    associations: sharded::Pinned<'a, Endpoint, Association>,
}

/// The association that a request seems to come from.
#[derive(Clone, Copy)]
pub(crate) struct Sender<'a> {
    pub(crate) association: &'a Association,
    /// False if only its Via says so. It may then go on with a transaction or dialog that it can
    /// name, and no more.
    pub(crate) is_proven: bool,
}

impl Registry {
    pub(crate) fn new(keys: &Keys) -> Self {
        Self {
            associations: Sharded::new(keys),
            aliases: Sharded::new(keys),
            registrations: Default::default(),
            keys: keys.clone(),
        }
    }

    pub(crate) fn pin(&self) -> Pinned<'_> {
        Pinned {
            registry: self,
            associations: self.associations.pin(),
        }
    }

    pub(crate) fn registrations(&self) -> usize {
        self.registrations
            .iter()
            .map(|count| count.load(Relaxed))
            .sum()
    }

    /// A registration takes its place only with the 200, so a storm of normal ones can pass the
    /// limit. That excess is not taken from the emergency share.
    pub(crate) fn has_room(&self, limit: usize, sos: bool) -> bool {
        let [normal, emergency] = self
            .registrations
            .each_ref()
            .map(|count| count.load(Relaxed));
        has_room(normal.min(limit) + emergency, limit, sos)
    }

    /// Counts each name of an association.
    pub(crate) fn associations(&self) -> usize {
        self.associations.len() + self.aliases.len()
    }
}

impl Pinned<'_> {
    /// The association whose own name is `handset`.
    pub(crate) fn get(&self, handset: Endpoint) -> Option<&Association> {
        self.associations.get(&handset)
    }

    /// Not for a worker: it may take long.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Association> {
        self.associations.values()
    }

    /// The association that goes by `name`.
    pub(crate) fn find(&self, name: Endpoint) -> Option<&Association> {
        self.get(name)
            .or_else(|| self.get(*self.registry.aliases.pin().get(&name)?))
    }

    /// The association that a request arrived over.
    ///
    /// A handset is its address, port and transport, since many may share an address. A new
    /// connection has a new port, so it is known by its Via, but only with no NAT in between. The
    /// old one may still look open: its end can be lost with the radio link.
    pub(crate) fn sender(&self, request: &Request, now: Time) -> Option<Sender<'_>> {
        let (top, keys) = (request.top, &self.registry.keys);
        let flow = top.source.flow;
        if let Some(proof) = top.source.proof {
            let association = self.get(flow.name())?;
            let is_own = proof.stage.is_established() && association.has_user(proof.user, now);
            return is_own.then_some(Sender {
                association,
                is_proven: true,
            });
        }
        let is_registered = |known: &&Association| known.registrations(now).next().is_some();
        let by_flow = self.find(flow.remote).filter(is_registered);
        if let Some(association) = by_flow
            && (!flow.is_reliable()
                || (association.connected && association.flow.remote == flow.remote))
        {
            return Some(Sender {
                association,
                is_proven: true,
            });
        }
        // Only authentication binds a TLS session to a user (TS 24.229 5.2.2.4).
        if flow.remote.transport == Transport::Tls {
            return None;
        }
        // A NAT gives the port of a closed connection to anyone.
        let by_via = by_flow
            .filter(|known| known.sent_by == sent_by(keys, top))
            .or_else(|| {
                let listening = (flow.is_reliable() && top.direct)
                    .then(|| Endpoint::udp(flow.remote.ip, flow.listening_port));
                self.find(listening?)
                    .filter(|known| known.direct && is_registered(known))
            });
        by_via.map(|association| Sender {
            association,
            is_proven: association
                .registrations(now)
                .any(|known| known.is_named_by(keys, request.message)),
        })
    }

    /// Notes that the handset has a new connection, unless it is reached over UDP or within ESP.
    pub(crate) fn reconnect(&self, association: &Association, flow: Destination) {
        let is_replaced = association.flow.is_reliable() && association.flow.remote != flow.remote;
        if flow.is_reliable()
            && !flow.remote.is_protected()
            && (!association.connected || is_replaced)
        {
            let flow = Destination {
                listening_port: association.flow.listening_port,
                ..flow
            };
            self.store(Association {
                flow,
                connected: true,
                ..association.clone()
            });
        }
    }

    /// The handset stays registered, and is reached by connecting to it.
    pub(crate) fn disconnect(&self, flow: Endpoint) {
        if let Some(association) = self
            .find(flow)
            .filter(|known| known.connected && known.flow.remote == flow)
        {
            self.store(Association {
                connected: false,
                ..association.clone()
            });
        }
    }

    /// Replaces the association of that name; one without registrations is deleted.
    pub(super) fn store(&self, association: Association) {
        let by_kind = |association: &Association| {
            let all = &association.registrations;
            let sos = all.iter().filter(|known| known.sos).count();
            [all.len() - sos, sos]
        };
        let (handset, added) = (association.handset, by_kind(&association));
        let old = match added {
            [0, 0] => self.associations.remove(&handset),
            _ => self.associations.insert(handset, association),
        };
        let removed = old.map_or([0, 0], by_kind);
        for (kind, count) in self.registry.registrations.iter().enumerate() {
            if added[kind] != removed[kind] {
                count.fetch_add(added[kind].wrapping_sub(removed[kind]), Relaxed);
            }
        }
        let aliases = self.registry.aliases.pin();
        let wanted = || self.get(handset).into_iter().flat_map(Association::aliases);
        for alias in old.into_iter().flat_map(Association::aliases) {
            if !wanted().any(|wanted| wanted == alias) && aliases.get(&alias) == Some(&handset) {
                aliases.remove(&alias);
            }
        }
        // An alias that a later handset took over stays that handset's.
        for alias in wanted() {
            let is_new = old.is_none_or(|old| !old.aliases().any(|known| known == alias));
            if is_new || aliases.get(&alias).is_none() {
                aliases.insert(alias, handset);
            }
        }
    }
}
