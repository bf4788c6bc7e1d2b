//! A table that all workers read without a lock.
//!
//! A papaya map moves its entries a few at a time, but makes its larger table all at once, which
//! takes tens of milliseconds for millions of entries. So this is many small maps.

use std::hash::Hash;
use std::sync::Arc;

use papaya::{HashMap, LocalGuard};
use seize::Collector;

use crate::flow::{Endpoint, STEERING_MULTIPLIER, steering_hash};
use crate::security::{Key, Keys};

const SHARDS: usize = 256;

/// Spreads keys over the shards. A peer that could crowd one would gain only an earlier resize.
pub(crate) trait Spread: Copy + Eq + Hash {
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
    shards: Box<[HashMap<K, V, Keys>]>,
    collector: Arc<Collector>,
}

/// What it lends stays valid while it lives, so it must not live long.
pub(crate) struct Pinned<'a, K, V> {
    shards: &'a [HashMap<K, V, Keys>],
    guard: LocalGuard<'a>,
}

impl<K: Spread + Send + Sync + 'static, V: Send + Sync + 'static> Sharded<K, V> {
    pub(crate) fn new(keys: &Keys) -> Self {
        let collector = Arc::new(Collector::new());
        let shard = |_| {
            let builder = HashMap::builder().hasher(keys.clone());
            builder.shared_collector(Arc::clone(&collector)).build()
        };
        Self {
            shards: (0..SHARDS).map(shard).collect(),
            collector,
        }
    }

    /// Not for the packet path.
    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(HashMap::len).sum()
    }

    pub(crate) fn pin(&self) -> Pinned<'_, K, V> {
        Pinned {
            shards: &self.shards,
            guard: self.collector.enter(),
        }
    }
}

impl<K: Spread, V> Pinned<'_, K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.shard(*key).get(key, &self.guard)
    }

    /// Returns the former value.
    pub(crate) fn insert(&self, key: K, value: V) -> Option<&V> {
        self.shard(key).insert(key, value, &self.guard)
    }

    /// Returns false if `key` has a value.
    pub(crate) fn try_insert(&self, key: K, value: V) -> bool {
        self.shard(key).try_insert(key, value, &self.guard).is_ok()
    }

    pub(crate) fn remove(&self, key: &K) -> Option<&V> {
        self.shard(*key).remove(key, &self.guard)
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        (self.shards.iter()).flat_map(|shard| shard.values(&self.guard))
    }

    fn shard(&self, key: K) -> &HashMap<K, V, Keys> {
        &self.shards[usize::from(key.shard())]
    }
}
