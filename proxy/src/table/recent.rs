//! What is worth remembering for a few minutes, in fixed memory and with no timer.

use crate::security::Key;
use crate::time::Time;

const SETS: usize = 4_096;
const WAYS: usize = 4;

/// A new entry displaces the one of its set that ends first. It takes no memory until it is used.
pub(crate) struct Recent<T> {
    sets: Vec<[Option<Entry<T>>; WAYS]>,
}

#[derive(Clone, Copy)]
struct Entry<T> {
    key: Key,
    expires: Time,
    value: T,
}

impl<T: Copy> Recent<T> {
    pub(crate) fn new() -> Self {
        Self { sets: Vec::new() }
    }

    pub(crate) fn insert(&mut self, key: Key, value: T, expires: Time) {
        self.sets.resize(SETS, [None; WAYS]);
        self.remove(key);
        let set = self.sets[key.0 as usize % SETS].iter_mut();
        if let Some(place) = set.min_by_key(|place| place.map(|known| known.expires)) {
            *place = Some(Entry {
                key,
                expires,
                value,
            });
        }
    }

    pub(crate) fn get(&self, key: Key, now: Time) -> Option<T> {
        let mut set = self.sets.get(key.0 as usize % SETS)?.iter().flatten();
        set.find(|known| known.key == key && known.expires > now)
            .map(|known| known.value)
    }

    pub(crate) fn remove(&mut self, key: Key) {
        for place in self
            .sets
            .get_mut(key.0 as usize % SETS)
            .into_iter()
            .flatten()
        {
            place.take_if(|known| known.key == key);
        }
    }
}
