//! The records that a worker has yet to write. Only their names wait, each once, so any number of
//! changes to one record cost one write.

use std::collections::VecDeque;

use super::format::{DialogName, Name};
use crate::flow::Protection;
use crate::security::{Key, Keys};
use crate::table::{Resolution, Slot, Table};
use crate::time::Time;

/// What a table reports to its engine, which passes it on after each event.
pub(crate) enum Note {
    Changed {
        name: Name,
        emergency: bool,
    },
    /// A dialog has ended before it was ever written.
    Unwritten(DialogName),
}

impl Note {
    pub(crate) fn changed(name: Name) -> Self {
        let emergency = match name {
            Name::Handset(handset) => handset.protection == Protection::Emergency,
            Name::Dialog(dialog) => dialog.emergency,
        };
        Self::Changed { name, emergency }
    }
}

pub(crate) struct Changes {
    names: Table<Name>,
    /// The emergency lane comes first.
    lanes: [Lane; 2],
    /// Those of the keeper's last batch, which the store may not have yet.
    pub(crate) taken: Vec<Name>,
}

/// Slots in the order of their first change. One stays when its name goes, and serves the next name.
#[derive(Default)]
struct Lane {
    slots: VecDeque<(Slot, Time)>,
    is_queued: Vec<bool>,
}

impl Changes {
    pub(crate) fn new() -> Self {
        Self {
            names: Table::new(Resolution::COARSE),
            lanes: Default::default(),
            taken: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    pub(crate) fn add(&mut self, keys: &Keys, now: Time, name: Name, emergency: bool) {
        let slot = self.names.reserve(name.key(keys));
        self.names.put(slot, name);
        let (lane, index) = (&mut self.lanes[usize::from(!emergency)], slot.0 as usize);
        if lane.is_queued.len() <= index {
            lane.is_queued.resize(index + 1, false);
        }
        if !std::mem::replace(&mut lane.is_queued[index], true) {
            lane.slots.push_back((slot, now));
        }
    }

    pub(crate) fn remove(&mut self, keys: &Keys, name: Name) {
        if let Some(slot) = self.names.find(name.key(keys)) {
            self.names.remove(slot);
        }
    }

    pub(crate) fn has(&self, keys: &Keys, name: Name) -> bool {
        let has = |name: Name| self.names.find(name.key(keys)).is_some();
        self.len() > 0
            && (has(name)
                || matches!(name, Name::Dialog(name) if has(Name::Dialog(DialogName { born: 0, ..name }))))
    }

    /// Takes the oldest, of the emergency ones if there are any.
    pub(crate) fn pop(&mut self) -> Option<Name> {
        for lane in &mut self.lanes {
            while let Some((slot, _)) = lane.slots.pop_front() {
                lane.is_queued[slot.0 as usize] = false;
                if self.names.get(slot).is_some() {
                    return self.names.remove(slot);
                }
            }
        }
        None
    }

    /// No change that waits is older.
    pub(crate) fn oldest(&self) -> Option<Time> {
        let fronts = self.lanes.iter().filter_map(|lane| lane.slots.front());
        fronts.map(|&(_, since)| since).min()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Name> {
        self.names.from(0).filter_map(|(_, name)| name.copied())
    }
}

impl Name {
    pub(super) fn key(self, keys: &Keys) -> Key {
        match self {
            Self::Handset(handset) => keys.key(handset),
            Self::Dialog(name) => {
                Key(name.key.0 ^ (u64::from(name.born) << 1 | u64::from(name.emergency)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::Endpoint;

    #[test]
    fn changes_coalesce_and_emergencies_come_first() {
        let (keys, mut changes) = (Keys::new([1; 32]), Changes::new());
        let name = |port| Name::Handset(Endpoint::udp([127, 0, 0, 1].into(), port));
        for round in 0..1000 {
            for port in 1..=3 {
                changes.add(&keys, Time::from_nanos(round), name(port), false);
            }
            // A call that ends before it is written leaves nothing behind.
            changes.add(
                &keys,
                Time::from_nanos(round),
                name(100 + round as u16),
                false,
            );
            changes.remove(&keys, name(100 + round as u16));
        }
        changes.add(&keys, Time::from_nanos(1000), name(3), true);
        assert!(changes.lanes[1].slots.len() < 20);
        assert_eq!(changes.oldest(), Some(Time::default()));
        let order: Vec<_> = std::iter::from_fn(|| changes.pop()).collect();
        assert_eq!(order, [3, 1, 2].map(name));
        assert_eq!(changes.oldest(), None);
    }
}
