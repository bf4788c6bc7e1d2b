//! Makes, establishes, changes over and ends sets of SAs (TS 24.229 5.2.2.2, TS 33.203 7.4.2a).

mod kept;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mayday_esp::Transform;
use smallvec::SmallVec;

use super::proposal::LEAST_SPI;
use super::ranges::Ranges;
use super::set::{self, SPI_EMERGENCY, SPI_FLAG_BITS, SPI_SERVER, Set, Sets, State};
use super::{Negotiation, Proposal, Stage};
use crate::engine::Shared;
use crate::flow::{Endpoint, Protection, Transport, owner, steering_hash};
use crate::registration::Exchange;
use crate::security::{Key, session_keys};
use crate::state::Note;
use crate::state::format::Name;
use crate::table::{Resolution, Table};
use crate::time::Time;

/// By how much a set outlives its registration.
const MARGIN: Duration = Duration::from_secs(30);

/// Some handsets read an SPI as a signed number.
const SPI_LIMIT: u64 = 1 << 31;

/// A worker's part in the table of SAs: it writes the entries of the handsets that it owns.
pub(crate) struct Lifecycle {
    /// By handset.
    timers: Table<()>,
    /// The handset that has an established set with each address and protected client port.
    client_ports: Table<Key>,
    /// The handset that has a temporary set for each address, user and kind of registration.
    attempts: Table<Key>,
    /// How many secret numbers have been drawn.
    draws: u64,
    pub(crate) notes: Vec<Note>,
}

impl Lifecycle {
    pub(crate) fn new() -> Self {
        Self {
            timers: Table::new(Resolution::COARSE),
            client_ports: Table::new(Resolution::COARSE),
            attempts: Table::new(Resolution::COARSE),
            draws: 0,
            notes: Vec::new(),
        }
    }

    /// Whether a port of `proposal` is another user's (TS 33.203 7.1 rule 3, M.7.1). The same user
    /// may have restarted, and with no NAT in between, a known server port only shows that the
    /// address has been given to someone else.
    pub(crate) fn is_taken(
        &self,
        shared: &Shared,
        handset: Endpoint,
        proposal: &Proposal,
        user: Key,
    ) -> bool {
        let slot = self.client_ports.find(port_key(shared, handset, proposal));
        let holder = slot.and_then(|slot| self.client_ports.get(slot));
        let has_port = |set: &Arc<Set>| {
            set.stage().is_established()
                && set.user != user
                && set.proposal.port_uc == proposal.port_uc
        };
        holder.is_some_and(|&key| shared.sas.with_sets(key, |sets| sets.iter().any(has_port)))
            || shared.sas.is_neighbours(handset, proposal, user)
    }

    /// Follows the registrar's answer, which the registry has had. Returns our SPI and whether the
    /// mode is encapsulated, if it has made a temporary set.
    pub(crate) fn handle_answer(
        &mut self,
        shared: &Shared,
        now: Time,
        exchange: &Exchange,
        negotiation: Negotiation,
    ) -> Option<(u32, bool)> {
        if let Some(spi) = negotiation.carrier {
            match exchange.status {
                200..300 => self.establish(shared, now, exchange.handset, spi),
                401 | 403 => self.fail(shared, now, exchange.handset, spi),
                _ => {}
            }
        }
        (exchange.status == 401).then(|| self.challenge(shared, now, exchange, negotiation))?
    }

    fn challenge(
        &mut self,
        shared: &Shared,
        now: Time,
        exchange: &Exchange,
        negotiation: Negotiation,
    ) -> Option<(u32, bool)> {
        let (config, registering) = (&shared.config, &exchange.registering);
        let (proposal, keys) = (negotiation.proposal?, session_keys(exchange.response)?);
        let handset = proposal.handset(exchange.handset, registering.sos);
        let listener = config.protected(exchange.flow.listener, Transport::Udp)?;
        let lineage = (negotiation.carrier)
            .filter(|_| handset == exchange.handset)
            .and_then(|spi| shared.sas.with_spi(spi, |carrier| carrier.lineage));
        let expires = now + config.ipsec.as_ref()?.await_auth;
        // Even with ten million sets, nearly every first draw is free.
        let set = (0..64).find_map(|_| {
            let spi = self.draw_spi(shared, handset);
            let set = Arc::new(Set {
                spi,
                lineage: lineage.unwrap_or(spi),
                handset,
                listener,
                proposal,
                user: registering.user(),
                is_initial: negotiation.carrier.is_none() || negotiation.is_initial,
                transform: Transform::new(proposal.suite, &keys),
                unique: self.draw(shared, handset),
                ranges: Ranges::default(),
                state: State::default(),
            });
            // All four have the same keys, so a packet could be reflected (TS 33.203 7.2).
            let is_own = ![proposal.spi_uc, proposal.spi_us]
                .map(|theirs| theirs & !SPI_SERVER)
                .contains(&spi);
            (spi >= LEAST_SPI && is_own && shared.sas.add(set.clone())).then_some(set)
        })?;
        set.expire_at(expires);
        let made = (set.spi, proposal.encapsulated);
        let (key, attempt) = (shared.sas.key_of(handset), attempt_key(shared, &set));
        // A handset that starts again may do so with another server port.
        let last = (self.attempts.find(attempt)).and_then(|slot| self.attempts.get(slot));
        if let Some(&last) = last.filter(|&&last| last != key) {
            self.revise(shared, now, last, |sets| abandon(shared, sets));
        }
        self.revise(shared, now, key, |sets| {
            abandon(shared, sets);
            sets.push(set);
        });
        Some(made)
    }

    fn draw(&mut self, shared: &Shared, handset: Endpoint) -> u64 {
        self.draws += 1;
        shared
            .keys
            .key(("draw", shared.keeping.run, handset, self.draws))
            .0
    }

    fn draw_spi(&mut self, shared: &Shared, handset: Endpoint) -> u32 {
        let workers = shared.config.node.workers;
        let worker = owner(steering_hash(handset.ip), workers).0;
        let round = self.draw(shared, handset) % ((SPI_LIMIT >> SPI_FLAG_BITS) / workers as u64);
        let lane = match handset.protection {
            Protection::Emergency => SPI_EMERGENCY,
            _ => 0,
        };
        (round as u32 * workers as u32 + u32::from(worker)) << SPI_FLAG_BITS | lane
    }

    /// A REGISTER over the set `spi` has succeeded.
    fn establish(&mut self, shared: &Shared, now: Time, handset: Endpoint, spi: u32) {
        let registry = shared.registry.pin();
        let registrations = (registry.get(handset).into_iter())
            .flat_map(|association| association.registrations(now))
            .filter(|known| !known.deregistered);
        let until = (registrations.map(|known| known.expires + MARGIN).max())
            .unwrap_or(now + shared.config.timers.timeout());
        self.revise(shared, now, shared.sas.key_of(handset), |sets| {
            let Some(set) = sets.iter().find(|set| set.spi == spi).cloned() else {
                return;
            };
            if !set.stage().is_established() {
                let former = set::in_stage(sets, Stage::Current)
                    .filter(|former| former.lineage == set.lineage)
                    .cloned();
                set.expire_at(former.as_ref().map_or(until, |former| former.expires()));
                set.enter(former.as_ref().map_or(Stage::Current, |_| Stage::New));
                *sets = former.into_iter().chain([set.clone()]).collect();
            }
            // The one that it came over, and any that is to follow it.
            let from_it = sets.iter().skip_while(|known| known.spi != spi);
            for known in from_it.filter(|set| matches!(set.stage(), Stage::Current | Stage::New)) {
                known.expire_at(known.expires().max(until));
            }
        });
    }

    /// Ends the authentication of the set `spi`, if that is a temporary one (TS 33.203 7.3).
    pub(crate) fn fail(&mut self, shared: &Shared, now: Time, handset: Endpoint, spi: u32) {
        self.revise(shared, now, shared.sas.key_of(handset), |sets| {
            let set = set::in_stage(sets, Stage::Temporary).filter(|set| set.spi == spi);
            if let Some(set) = set.cloned() {
                sets.retain(|known| known.stage() != Stage::Failed);
                set.enter(Stage::Failed);
                set.expire_by(now + shared.config.timers.timeout());
            }
        });
    }

    /// The handset has used its new set.
    pub(crate) fn change_over(&mut self, shared: &Shared, now: Time, handset: Endpoint) {
        self.revise(shared, now, shared.sas.key_of(handset), |sets| {
            change_over(sets, now + shared.config.timers.timeout());
        });
    }

    /// The handset has no registration left. Its last responses may need the SAs until `deadline`.
    pub(crate) fn end(&mut self, shared: &Shared, now: Time, handset: Endpoint, deadline: Time) {
        self.revise(shared, now, shared.sas.key_of(handset), |sets| {
            (sets.iter().filter(|set| set.stage().is_established()))
                .for_each(|set| set.expire_by(deadline));
        });
    }

    /// Returns whether there was a handset to look at.
    pub(crate) fn handle_timeout(&mut self, shared: &Shared, now: Time) -> bool {
        let due = (self.timers.pop_due(now)).and_then(|slot| self.timers.key(slot));
        due.map(|key| self.revise(shared, now, key, |_| {}))
            .is_some()
    }

    pub(crate) fn next_deadline(&self) -> Time {
        self.timers.next_deadline()
    }

    /// Changes the sets of one handset, lets the clock have its say, and stores the result.
    fn revise(&mut self, shared: &Shared, now: Time, key: Key, change: impl FnOnce(&mut Sets)) {
        let table = &shared.sas;
        let unproven = |sets: &Sets| {
            let stages = sets.iter().map(|set| set.stage());
            stages.filter(|stage| !stage.is_established()).count()
        };
        let before: Sets = table.with_sets(key, |sets| sets.into());
        let (mut sets, were_unproven) = (before.clone(), unproven(&before));
        let attempt =
            |sets: &Sets| Some(attempt_key(shared, set::in_stage(sets, Stage::Temporary)?));
        if let Some(slot) = attempt(&sets).and_then(|attempt| self.attempts.find(attempt)) {
            self.attempts.remove(slot);
        }
        let kept = |sets: &Sets| -> SmallVec<[_; 4]> {
            let kept = sets.iter().filter(|set| set.is_kept());
            kept.map(|set| (set.spi, set.stage(), set.expires()))
                .collect()
        };
        let were_kept = kept(&sets);
        change(&mut sets);
        let deadline = age(shared, now, &mut sets);
        if kept(&sets) != were_kept
            && let Some(set) = sets.first().or(before.first())
        {
            self.notes.push(Note::changed(Name::Handset(set.handset)));
        }
        if let Some(attempt) = attempt(&sets) {
            let slot = self.attempts.reserve(attempt);
            self.attempts.put(slot, key);
        }
        let added = unproven(&sets).wrapping_sub(were_unproven);
        table.unproven.fetch_add(added, Relaxed);

        for gone in &before {
            if sets.iter().any(|set| set.spi == gone.spi) {
                continue;
            }
            table.remove(gone);
            let port = port_key(shared, gone.handset, &gone.proposal);
            if let Some(slot) = self.client_ports.find(port)
                && self.client_ports.get(slot) == Some(&key)
            {
                self.client_ports.remove(slot);
            }
        }
        for set in sets.iter().filter(|set| set.stage().is_established()) {
            let slot = (self.client_ports).reserve(port_key(shared, set.handset, &set.proposal));
            self.client_ports.put(slot, key);
        }
        let slot = self.timers.reserve(key);
        match sets.is_empty() {
            true => _ = self.timers.remove(slot),
            false => self.timers.schedule(slot, now, deadline),
        }
        if !(sets.iter().map(|set| set.spi)).eq(before.iter().map(|set| set.spi)) {
            table.store(key, sets);
        }
    }
}

fn port_key(shared: &Shared, handset: Endpoint, proposal: &Proposal) -> Key {
    shared.keys.key(Endpoint::udp(handset.ip, proposal.port_uc))
}

fn attempt_key(shared: &Shared, set: &Set) -> Key {
    let host = Endpoint {
        port: 0,
        ..set.handset
    };
    shared.keys.key((host, set.user))
}

/// A challenge ends the last attempt (TS 33.203 7.3.1). Anyone can cause one, so a set that carries
/// an emergency call only fails.
fn abandon(shared: &Shared, sets: &mut Sets) {
    if let Some(set) = set::current(&*sets).cloned()
        && set.stage() == Stage::Temporary
        && shared.directory.has_emergency_dialog(set.handset)
    {
        sets.retain(|known| known.stage() != Stage::Failed);
        set.enter(Stage::Failed);
    }
    sets.retain(|known| known.stage() != Stage::Temporary);
}

/// The set that was current takes what is on its way until `deadline`.
fn change_over(sets: &Sets, deadline: Time) {
    if let Some(new) = set::in_stage(sets, Stage::New) {
        if let Some(old) = set::in_stage(sets, Stage::Current) {
            old.enter(Stage::Old);
            old.expire_by(deadline);
        }
        new.enter(Stage::Current);
    }
}

/// Does what is due, and tells when something next is.
fn age(shared: &Shared, now: Time, sets: &mut Sets) -> Time {
    let timeout = shared.config.timers.timeout();
    let changes_over = |sets: &Sets| {
        let current = set::in_stage(sets, Stage::New).and(set::in_stage(sets, Stage::Current))?;
        Some(now + (current.expires() - now).saturating_sub(timeout))
    };
    if changes_over(sets) == Some(now) {
        change_over(sets, now + timeout);
    }
    // Its end would be the end of the call (TS 24.229 5.2.8.1.4).
    if let Some(set) = set::current(&*sets)
        && set.expires() <= now
        && shared.directory.has_emergency_dialog(set.handset)
    {
        set.expire_at(now + MARGIN);
    }
    sets.retain(|set| set.expires() > now);
    let deadlines = sets.iter().map(|set| set.expires());
    (deadlines.chain(changes_over(sets)).min()).unwrap_or(Time::NEVER)
}
