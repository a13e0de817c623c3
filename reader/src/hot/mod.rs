//! Hot rows, kept in a one-memory-access hash table.
//!
//! [`omh`] is the table, and stands alone. [`HotCache`] puts a budget, admission and eviction around
//! it. A cache belongs to one version of one table, so nothing in it is ever out of date.

mod cache;
mod frequency;
mod memory;
#[expect(clippy::missing_errors_doc, reason = "only the benchmark sees it")]
pub mod omh;
mod rows;
#[cfg(test)]
mod tests;
mod threads;

pub use cache::HotCache;
pub(crate) use rows::{UNSTORED_KEY_BYTES, decode, encode, no_cache};

/// What a cache of hot keys holds, and how well it serves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HotStats {
    /// Lookups that the cache answered.
    pub hits: u64,
    /// All other lookups, those of absent keys included.
    pub misses: u64,
    /// The keys in the cache.
    pub entries: u64,
    /// The most keys that it can hold.
    pub capacity: u64,
    /// The keys that are in the stash, because no bucket could take them.
    pub stashed: u64,
    /// All the memory that the cache takes once it is full.
    pub bytes: u64,
}

impl HotStats {
    /// The share of lookups that the cache answered, from 0 to 1.
    pub fn hit_rate(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }

    /// The share of the capacity that is in use, from 0 to 1.
    pub fn load(&self) -> f64 {
        self.entries as f64 / self.capacity.max(1) as f64
    }
}
