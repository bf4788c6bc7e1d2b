//! A table that all workers read without a lock.
//!
//! A papaya map moves its entries a few at a time, but makes its larger table all at once, which
//! takes tens of milliseconds for millions of entries. So this is many small maps.

use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use papaya::{HashMap, LocalGuard};
use seize::Collector;

use crate::flow::{Endpoint, STEERING_MULTIPLIER, steering_hash};
use crate::security::{Key, Keys};

const SHARDS: usize = 256;

/// Former values that a thread frees together. Each time, every other worker is interrupted.
const RETIRED: usize = 128;

/// Spreads keys over the shards. A peer that could crowd one would gain only an earlier resize.
pub(crate) trait Spread: Copy + Eq + Hash + Send + 'static {
    fn shard(self) -> u8;
}

impl Spread for Key {
    fn shard(self) -> u8 {
        self.0 as u8
    }
}

impl Spread for u32 {
    fn shard(self) -> u8 {
        (self.wrapping_mul(STEERING_MULTIPLIER) >> 24) as u8
    }
}

impl Spread for Endpoint {
    /// The handsets of one part of the stored state share a shard, which a restore then has in cache.
    fn shard(self) -> u8 {
        (steering_hash(self.ip) >> 8) as u8
    }
}

pub(crate) struct Sharded<K, V> {
    /// Each is made when it is first written, since it has a counter for every CPU.
    shards: Box<[OnceLock<HashMap<K, V, Keys>>; SHARDS]>,
    collector: Arc<Collector>,
    keys: Keys,
}

/// What it lends stays valid while it lives, so it must not live long.
pub(crate) struct Pinned<'a, K, V> {
    table: &'a Sharded<K, V>,
    guard: LocalGuard<'a>,
}

impl<K: Spread, V: Send + 'static> Sharded<K, V> {
    pub(crate) fn new(keys: &Keys) -> Self {
        Self {
            shards: Box::new([const { OnceLock::new() }; SHARDS]),
            collector: Arc::new(Collector::new().batch_size(RETIRED)),
            keys: keys.clone(),
        }
    }

    /// Not for the packet path.
    pub(crate) fn len(&self) -> usize {
        self.in_use().map(HashMap::len).sum()
    }

    pub(crate) fn pin(&self) -> Pinned<'_, K, V> {
        Pinned {
            table: self,
            guard: self.collector.enter(),
        }
    }

    fn in_use(&self) -> impl Iterator<Item = &HashMap<K, V, Keys>> {
        self.shards.iter().filter_map(OnceLock::get)
    }

    fn reading(&self, key: K) -> Option<&HashMap<K, V, Keys>> {
        self.shards[usize::from(key.shard())].get()
    }

    fn writing(&self, key: K) -> &HashMap<K, V, Keys> {
        self.shards[usize::from(key.shard())].get_or_init(|| {
            let builder = HashMap::builder().hasher(self.keys.clone());
            builder
                .shared_collector(Arc::clone(&self.collector))
                .build()
        })
    }
}

impl<K: Spread, V: Send + 'static> Pinned<'_, K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.table.reading(*key)?.get(key, &self.guard)
    }

    /// Returns the former value.
    pub(crate) fn insert(&self, key: K, value: V) -> Option<&V> {
        self.table.writing(key).insert(key, value, &self.guard)
    }

    /// Returns false if `key` has a value.
    pub(crate) fn try_insert(&self, key: K, value: V) -> bool {
        (self.table.writing(key).try_insert(key, value, &self.guard)).is_ok()
    }

    pub(crate) fn remove(&self, key: &K) -> Option<&V> {
        self.table.reading(*key)?.remove(key, &self.guard)
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.table
            .in_use()
            .flat_map(|shard| shard.values(&self.guard))
    }
}
