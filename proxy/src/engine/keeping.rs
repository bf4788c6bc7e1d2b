//! A worker's part in keeping state: it notes what changes, writes records when asked, and takes
//! them back.

use std::sync::atomic::Ordering::Relaxed;

use super::{Engine, Shared, State};
use crate::state::codec::{Clock, decode, encode};
use crate::state::format::{self, Name};
use crate::state::{Changes, Extent, Note, Record, Role, SaKeys, Value};
use crate::time::Time;

/// What gives way when a stored record meets one in the tables. A change that waits to be written
/// never does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Merge {
    /// The stored one: it is from before our time.
    Fill,
    /// Ours: another node has written since.
    Replace,
}

/// A place in the walk over a worker's tables.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    handsets: usize,
    dialogs: usize,
}

impl State {
    /// Comes after every event.
    #[inline]
    pub(super) fn collect_notes(&mut self, shared: &Shared, now: Time) {
        let [registrations, sas, subscriptions] = self.registrations.notes();
        for notes in [&mut self.dialogs.notes, registrations, sas, subscriptions] {
            if !notes.is_empty() {
                if shared.keeping.role() == Role::Active {
                    (notes.drain(..))
                        .for_each(|note| take_note(&mut self.changes, shared, now, note));
                }
                notes.clear();
            }
        }
    }

    fn discard_notes(&mut self) {
        self.dialogs.notes.clear();
        self.registrations.notes().into_iter().for_each(Vec::clear);
    }
}

fn take_note(changes: &mut Changes, shared: &Shared, now: Time, note: Note) {
    // While the store is down, the names of handsets that come and go would add up without end.
    let (limits, workers) = (&shared.config.limits, shared.config.node.workers);
    let limit = 2 * (limits.registrations + limits.dialogs).div_ceil(workers);
    match note {
        Note::Unwritten(name) => changes.remove(&shared.keys, Name::Dialog(name)),
        Note::Changed { .. } if changes.len() >= limit => {
            shared.keeping.wants_rewrite.store(true, Relaxed);
        }
        Note::Changed { name, emergency } => changes.add(&shared.keys, now, name, emergency),
    }
}

impl Engine {
    /// Has the record of `name` written again, or deleted if we have no such thing.
    pub(crate) fn touch(&mut self, now: Time, name: Name) {
        if self.shared.keeping.role() == Role::Active {
            let note = Note::changed(name);
            take_note(&mut self.state.changes, &self.shared, now, note);
        }
    }

    pub(crate) fn forget_changes(&mut self) {
        self.state.changes = Changes::new();
    }

    /// The oldest changes, emergency ones first; and the time of the oldest that is left.
    pub(crate) fn take_changes(
        &mut self,
        clock: Clock,
        most: usize,
    ) -> (Vec<Record>, Option<Time>) {
        let mut records = Vec::new();
        while records.len() < most
            && let Some(name) = self.state.changes.pop()
        {
            // The call needs its SAs, even those of an authentication that has failed.
            if let Name::Dialog(
                dialog @ format::DialogName {
                    emergency: true, ..
                },
            ) = name
                && let Some(handset) = self.state.dialogs.handset_of(dialog)
                && let (keys, name) = (&self.shared.keys, Name::Handset(handset))
                && (handset.is_protected() || self.state.changes.has(keys, name))
            {
                self.state.changes.add(keys, clock.now, name, true);
            }
            records.extend(self.record_of(clock, name, Extent::Lasting));
        }
        (self.state.changes.taken).extend(records.iter().filter_map(Record::name));
        (records, self.state.changes.oldest())
    }

    /// The store has all that was taken.
    pub(crate) fn forget_taken(&mut self) {
        self.state.changes.taken.clear();
    }

    /// The names at the next `count` places of the tables, and where to go on.
    pub(crate) fn names_from(
        &self,
        mut cursor: Cursor,
        count: usize,
    ) -> (Vec<Name>, Option<Cursor>) {
        let handsets = self.state.registrations.names_from(cursor.handsets);
        let handsets = handsets.inspect(|_| cursor.handsets += 1);
        let dialogs = self.state.dialogs.names_from(cursor.dialogs);
        let dialogs = dialogs.inspect(|_| cursor.dialogs += 1);
        let places = (dialogs.map(|name| name.map(Name::Dialog)))
            .chain(handsets.map(|name| name.map(Name::Handset)));
        let places: Vec<_> = places.take(count).collect();
        let next = (places.len() == count).then_some(cursor);
        (places.into_iter().flatten().collect(), next)
    }

    /// Takes records of handsets that this worker owns.
    pub(crate) fn restore(&mut self, clock: Clock, records: &[Record], merge: Merge) {
        let health = &self.shared.clone().keeping.health;
        for record in records {
            let Some(name) = record.name() else {
                health.unusable.fetch_add(1, Relaxed);
                continue;
            };
            let is_known = || match name {
                Name::Handset(handset) => self.shared.registry.pin().get(handset).is_some(),
                Name::Dialog(dialog) => self.state.dialogs.has(dialog.key),
            };
            if self.state.changes.has(&self.shared.keys, name)
                || (merge == Merge::Fill && is_known())
            {
                continue;
            }
            match self.put_in(clock, name, record.value.as_ref()) {
                Some(true) => _ = health.restored.fetch_add(1, Relaxed),
                // It has expired, or its listener is gone.
                Some(false) if record.value.is_some() && merge == Merge::Fill => {
                    self.touch(clock.now, name)
                }
                Some(false) => {}
                None => _ = health.unusable.fetch_add(1, Relaxed),
            }
        }
        self.state.publish_sizes(&self.shared, self.worker);
    }

    /// For a successor that also gets the transactions: the records that the store may lack, or `all`.
    pub(crate) fn unsaved(&mut self, clock: Clock, all: bool) -> Vec<Record> {
        let (state, shared) = (&self.state, &*self.shared);
        let dialogs = state.dialogs.names_from(0).flatten();
        let dialogs = dialogs.filter(|&name| all || name.emergency || state.dialogs.is_early(name));
        let dialogs: Vec<_> = dialogs.collect();
        let callers = dialogs.iter().filter(|name| name.emergency);
        let handsets = (all
            .then(|| state.registrations.names_from(0).flatten())
            .into_iter()
            .flatten())
        .chain(state.registrations.sas.unproven(shared))
        .chain(callers.filter_map(|&name| state.dialogs.handset_of(name)));
        let names: Vec<_> = (dialogs.iter().copied().map(Name::Dialog))
            .chain(state.changes.taken.iter().copied())
            .chain(state.changes.iter())
            .chain(handsets.map(Name::Handset))
            .collect();
        let in_use = if all { Vec::new() } else { self.names_in_use() };
        let mut record_of = |name| self.record_of(clock, name, Extent::InProgress);
        let mut records: Vec<_> = names.into_iter().filter_map(&mut record_of).collect();
        let in_use = in_use.into_iter().filter_map(record_of);
        records.extend(in_use.filter(|record| record.value.is_some()));
        records
    }

    /// What the responses to pending requests will need. They do not wait for the store.
    fn names_in_use(&self) -> Vec<Name> {
        let (registry, mut names) = (self.shared.registry.pin(), Vec::new());
        for transaction in self.state.transactions.under_way() {
            let dialog = (transaction.dialog).and_then(|used| self.state.dialogs.name_of(used));
            let known = registry.find(transaction.handset).map(|it| it.handset);
            names.extend(dialog.map(Name::Dialog));
            names.push(Name::Handset(known.unwrap_or(transaction.handset)));
        }
        names
    }

    /// Takes what [`Self::unsaved`] gave. It wins over the store, and is written to it.
    pub(crate) fn inherit(&mut self, clock: Clock, records: &[Record]) {
        for record in records {
            if let Some(name) = record.name() {
                self.put_in(clock, name, record.value.as_ref());
                self.touch(clock.now, name);
            }
        }
        self.state.publish_sizes(&self.shared, self.worker);
    }

    /// Whether any of `value` holds; `None` if it cannot be read.
    fn put_in(&mut self, clock: Clock, name: Name, value: Option<&Value>) -> Option<bool> {
        let (state, shared) = (&mut self.state, &*self.shared);
        let holds = match name {
            Name::Handset(handset) => {
                let stored = match value {
                    Some(value) => (decode(&value.body)?, &value.keys[..]),
                    None => Default::default(),
                };
                state.registrations.restore(shared, clock, handset, stored)
            }
            Name::Dialog(name) => {
                let stored = match value {
                    Some(value) => Some(decode(&value.body)?),
                    None => None,
                };
                let session = state.queries.new_session(name.key, name.emergency);
                (state.dialogs).restore(shared, clock, (name, stored), session)
            }
        };
        state.discard_notes();
        Some(holds)
    }

    fn record_of(&mut self, clock: Clock, name: Name, extent: Extent) -> Option<Record> {
        let (state, shared) = (&mut self.state, &*self.shared);
        let (name, value) = match name {
            Name::Handset(handset) => {
                let (stored, keys) = state.registrations.keep(shared, clock, handset, extent);
                (name, (!stored.is_empty()).then(|| (encode(&stored), keys)))
            }
            Name::Dialog(name) => {
                let (name, stored) = state.dialogs.keep(shared, clock, name, extent)?;
                let value = stored.map(|stored| (encode(&stored), SaKeys::default()));
                (Name::Dialog(name), value)
            }
        };
        Some(Record::of(
            name,
            value.map(|(body, keys)| Value { body, keys }),
        ))
    }
}
