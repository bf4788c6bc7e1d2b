//! Makes the tables agree with the store, or the store with the tables, a page at a time.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::workers::{Walk, Workers};
use crate::engine::{Merge, Shared};
use crate::security::Key;
use crate::state::format::Name;
use crate::state::store::{Result, Store};
use crate::state::{Part, Record};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    /// The tables get what they lack.
    Load,
    /// The tables become what the store is.
    Reload,
    /// The store becomes what the tables are.
    Rewrite,
}

/// Goes through the store, and then through the tables.
pub(super) struct Sweep {
    pub(super) aim: Aim,
    /// Those not read to their end, each with its cursor.
    parts: Vec<(Part, Vec<u8>)>,
    walk: Option<Walk>,
    /// The names that a reload has met.
    stored: HashSet<Key>,
}

impl Sweep {
    pub(super) fn new(aim: Aim) -> Self {
        Self {
            aim,
            parts: Part::all().map(|part| (part, Vec::new())).collect(),
            walk: (aim != Aim::Load).then(Walk::default),
            stored: HashSet::new(),
        }
    }

    /// Returns whether there is more to do. After an error it can go on.
    pub(super) fn step(
        &mut self,
        store: &mut dyn Store,
        shared: &Shared,
        workers: Workers,
    ) -> Result<bool> {
        let urgency = |&index: &usize| Reverse(shared.keeping.urgency(self.parts[index].0));
        if let Some(index) = (0..self.parts.len()).min_by_key(urgency) {
            let (part, cursor) = &self.parts[index];
            let page = store.read(*part, cursor)?;
            let names = page.records.iter().filter_map(Record::name);
            match self.aim {
                Aim::Load => workers.restore(page.records, Merge::Fill),
                Aim::Reload => {
                    self.stored.extend(names.map(|name| name.key(&shared.keys)));
                    workers.restore(page.records, Merge::Replace);
                }
                Aim::Rewrite => workers.touch(names),
            }
            match page.next {
                Some(cursor) => self.parts[index].1 = cursor,
                None => shared.keeping.note_loaded(self.parts.remove(index).0),
            }
        } else if let Some(walk) = self.walk {
            let names;
            (names, self.walk) = workers.names(walk);
            if self.aim == Aim::Rewrite {
                workers.touch(names.into_iter());
            } else {
                let is_gone = |name: &Name| {
                    !matches!(name, Name::Dialog(name) if name.born == 0)
                        && !self.stored.contains(&name.key(&shared.keys))
                };
                let gone = names.into_iter().filter(is_gone);
                workers.restore(
                    gone.map(|name| Record::of(name, None)).collect(),
                    Merge::Replace,
                );
            }
        }
        Ok(!self.parts.is_empty() || self.walk.is_some())
    }
}
