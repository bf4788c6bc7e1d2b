//! The sets of SAs in a handset's record.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mayday_esp::{ReplayWindow, Suite, Transform};

use super::Lifecycle;
use crate::engine::Shared;
use crate::flow::{Destination, Endpoint, Side};
use crate::ipsec::Proposal;
use crate::ipsec::ranges::Ranges;
use crate::ipsec::set::{Pair, Set, Stage, State};
use crate::state::codec::{Clock, Reader, StoredFlow, write_fields};
use crate::state::{Extent, SaKeys, format};

/// The keys of a set, and then [`Set::unique`].
const KEYS: usize = Transform::KEY_BYTES + 8;

/// The bits of [`Set::unique`] that the direction and the sequence number are laid over.
const COUNTED: u64 = (1 << 34) - 1;

impl Lifecycle {
    /// Each handset that has sets which are not established.
    pub(crate) fn unproven<'a>(&'a self, shared: &'a Shared) -> impl Iterator<Item = Endpoint> {
        let keys = self.attempts.from(0).filter_map(|(_, key)| key);
        keys.filter_map(|&key| (shared.sas).with_sets(key, |sets| Some(sets.first()?.handset)))
    }

    pub(crate) fn keep(
        &self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
        extent: Extent,
    ) -> (Vec<format::Set>, SaKeys) {
        if !handset.is_protected() {
            return Default::default();
        }
        // Anyone can ask for a challenge, so such a set is worth a write only if it carries a call.
        let keeps_all =
            extent == Extent::InProgress || shared.directory.has_emergency_dialog(handset);
        shared.sas.with_sets(shared.sas.key_of(handset), |sets| {
            // With room for all, it leaves no copy behind by growing.
            let mut keys = SaKeys::new(Vec::with_capacity(sets.len() * KEYS));
            let kept = (sets.iter()).filter(|set| keeps_all || set.stage().is_established());
            let kept = kept.map(|set| {
                write_fields!(&mut keys, *set.transform.key_bytes(), set.unique);
                keep(shared, clock, set)
            });
            (kept.collect(), keys)
        })
    }

    /// Puts `stored` in the place of the handset's sets. Returns whether any of them holds.
    pub(crate) fn restore(
        &mut self,
        shared: &Shared,
        clock: Clock,
        handset: Endpoint,
        stored: &[format::Set],
        keys: &[u8],
    ) -> bool {
        let key = shared.sas.key_of(handset);
        let restored: Vec<_> = (stored.iter().zip(keys.chunks_exact(KEYS)))
            .filter_map(|(stored, keys)| {
                let fresh = self.draw(shared, handset);
                set_of(shared, clock, handset, stored, (keys, fresh))
            })
            .collect();
        // The call that keeps an expired set alive is restored before it.
        let is_needed = shared.directory.has_emergency_dialog(handset);
        let mut holds = false;
        self.revise(shared, clock.now, key, |sets| {
            let former = std::mem::take(sets);
            for set in restored {
                if set.expires() <= clock.now && !is_needed {
                    continue;
                }
                match former.iter().find(|known| known.spi == set.spi) {
                    Some(known) => {
                        catch_up(known, &set);
                        sets.push(known.clone());
                    }
                    None => {
                        sets.extend(Some(Arc::new(set)).filter(|set| shared.sas.add(set.clone())))
                    }
                }
            }
            holds = !sets.is_empty();
            // An authentication that has begun here goes on.
            let own = former.into_iter().filter(|set| !set.is_kept());
            let own: Vec<_> = own
                .filter(|own| sets.iter().all(|set| set.stage() != own.stage()))
                .collect();
            sets.extend(own);
        });
        holds
    }
}

fn keep(shared: &Shared, clock: Clock, set: &Set) -> format::Set {
    let [client, server] = [false, true].map(|at_server| format::Pair {
        received: set.pair(at_server).window().highest,
        sent: set.pair(at_server).sent.load(Relaxed),
    });
    let epoch = shared.keeping.epoch.load(Relaxed);
    let (epoch, range) = set.ranges.share(epoch, client.sent.max(server.sent));
    let (proposal, flow) = (
        &set.proposal,
        Destination::listening(set.listener, set.handset),
    );
    format::Set {
        spi: set.spi,
        lineage: set.lineage,
        flow: StoredFlow::of(&shared.config, flow),
        user: set.user,
        is_initial: set.is_initial,
        stage: set.stage() as u8,
        expires: clock.date(set.expires()),
        security_client: proposal.client,
        alg: proposal.suite.alg().as_bytes().into(),
        ealg: proposal.suite.ealg().as_bytes().into(),
        encapsulated: proposal.encapsulated,
        spi_uc: proposal.spi_uc,
        spi_us: proposal.spi_us,
        port_uc: proposal.port_uc,
        outer_port: set.state.outer_port.load(Relaxed),
        epoch,
        range,
        client,
        server,
    }
}

/// `fresh` is a new secret number.
fn set_of(
    shared: &Shared,
    clock: Clock,
    handset: Endpoint,
    stored: &format::Set,
    (keys, fresh): (&[u8], u64),
) -> Option<Set> {
    let suite = Suite::new(&stored.alg, &stored.ealg)?;
    let (keys, unique) = keys.split_first_chunk()?;
    let unique: u64 = Reader(unique).get()?;
    let set = Set {
        spi: stored.spi,
        lineage: stored.lineage,
        handset,
        listener: stored.flow.resolve(&shared.config, Side::Access)?.listener,
        proposal: Proposal {
            client: stored.security_client,
            suite,
            encapsulated: stored.encapsulated,
            spi_uc: stored.spi_uc,
            spi_us: stored.spi_us,
            port_uc: stored.port_uc,
            port_us: handset.port,
        },
        user: stored.user,
        is_initial: stored.is_initial,
        transform: Transform::from_key_bytes(suite, keys),
        // Should a store go back in time and give out an epoch again, the nonces still differ.
        unique: unique & COUNTED | fresh & !COUNTED,
        ranges: Ranges::new(stored.epoch, stored.range),
        state: State::default(),
    };
    set.enter(*Stage::ALL.get(usize::from(stored.stage))?);
    set.expire_at(clock.time(stored.expires));
    set.state.outer_port.store(stored.outer_port, Relaxed);
    for (at_server, stored) in [(false, &stored.client), (true, &stored.server)] {
        advance(set.pair(at_server), stored.received, stored.sent);
    }
    Some(set)
}

/// A set that we have keeps its counters, which may be ahead.
fn catch_up(known: &Set, stored: &Set) {
    known.enter(stored.stage());
    known.expire_at(stored.expires());
    (known.state.outer_port).store(stored.state.outer_port.load(Relaxed), Relaxed);
    for at_server in [false, true] {
        let stored = stored.pair(at_server);
        advance(
            known.pair(at_server),
            stored.window().highest,
            stored.sent.load(Relaxed),
        );
    }
}

fn advance(pair: &Pair, received: u32, sent: u32) {
    pair.set_window(ReplayWindow::closed_at(received.max(pair.window().highest)));
    pair.is_stale.store(true, Relaxed);
    pair.sent.fetch_max(sent, Relaxed);
}
