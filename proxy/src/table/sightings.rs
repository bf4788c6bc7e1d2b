//! Keys that were seen lately, in fixed memory. A key is forgotten when others need its place.

use crate::security::Key;

const SETS: usize = 4096;

/// It takes no memory until it is used.
#[derive(Default)]
pub(crate) struct Sightings(Vec<[u64; 4]>);

impl Sightings {
    pub(crate) fn contains(&self, key: Key) -> bool {
        (self.0.get(key.0 as usize % SETS)).is_some_and(|set| set.contains(&key.0))
    }

    /// Returns whether it was there.
    pub(crate) fn insert(&mut self, key: Key) -> bool {
        self.0.resize(SETS, [0; 4]);
        let set = &mut self.0[key.0 as usize % SETS];
        let found = set.iter().position(|&known| known == key.0);
        set[..=found.unwrap_or(3)].rotate_right(1);
        set[0] = key.0;
        found.is_some()
    }
}
