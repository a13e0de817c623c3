//! The changes that lie over a table's shards, and the filter that lets most lookups pass them by.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keyship_artifacts::hash::scale;
use keyship_artifacts::manifest::ShardCounts;
use keyship_artifacts::shard::{Overlaid, OverlayShard};
use keyship_artifacts::{KeyHash, Result};

use super::Shards;

/// At 32 bits a key, about one in 500 of the other keys passes, and pays for two more lookups.
const KEYS_A_WORD: usize = 2;
/// A lookup in the overlay takes as long as putting this many keys into the filter.
const KEYS_A_LOOKUP: u64 = 16;

pub(super) struct Overlay {
    pub(super) rows: Shards,
    pub(super) deleted: Shards,
    /// Made by `warm`, or else once lookups have lost as much time as making it takes.
    filter: OnceLock<KeyFilter>,
    lookups_until_filter: AtomicU64,
    /// By shard of the base, as is the next.
    pub(super) counts: Vec<ShardCounts>,
    edits: Box<[OnceLock<ShardEdits>]>,
}

/// What the overlay does to one shard of the base, for a scan.
#[derive(Default)]
pub(super) struct ShardEdits {
    /// The ranks in that shard of the keys that were set or deleted, in order.
    pub(super) hidden: Vec<u64>,
    /// The ranks in the overlay's rows of the keys that were set, in order.
    pub(super) added: Vec<u64>,
}

/// A Bloom filter in which a key's three bits share one word.
struct KeyFilter(Box<[u64]>);

impl KeyFilter {
    fn of(hashes: &[KeyHash]) -> Self {
        let mut words = vec![0; hashes.len() / KEYS_A_WORD + 1];
        for &KeyHash(hash) in hashes {
            let word = scale(hash, words.len() as u64) as usize;
            words[word] |= 1 << (hash % 64) | 1 << (hash / 64 % 64) | 1 << (hash / 4096 % 64);
        }
        Self(words.into())
    }

    #[inline(always)]
    fn lacks(&self, KeyHash(hash): KeyHash) -> bool {
        self.0.get(scale(hash, self.0.len() as u64) as usize).is_some_and(|word| {
            word >> (hash % 64) & word >> (hash / 64 % 64) & word >> (hash / 4096 % 64) & 1 == 0
        })
    }
}

impl Overlay {
    pub(super) fn new(rows: Shards, deleted: Shards, counts: Vec<ShardCounts>) -> Self {
        let keys = counts.iter().map(|shard| shard.changed).fold(0, u64::saturating_add);
        Self {
            rows,
            deleted,
            filter: OnceLock::new(),
            lookups_until_filter: (keys / KEYS_A_LOOKUP).into(),
            edits: counts.iter().map(|_| OnceLock::new()).collect(),
            counts,
        }
    }

    /// Whether the filter proves that the base decides the key with this hash.
    #[inline(always)]
    pub(super) fn passes_by(&self, hash: KeyHash) -> bool {
        self.filter.get().is_some_and(|filter| filter.lacks(hash))
    }

    /// What it has for `key`, and the shard that was asked.
    #[inline(never)]
    pub(super) fn find(
        &self,
        hash: KeyHash,
        key: &[u8],
    ) -> Result<(OverlayShard<'_>, Option<Overlaid<'_>>)> {
        if self.filter.get().is_none() && self.lookups_until_filter.fetch_sub(1, Relaxed) == 0 {
            // Damage is reported by the lookups that meet it.
            self.make_filter().ok();
        }
        let shard = self.shard(self.rows.route(key, hash))?;
        // The tombstones' index loads while the rows are searched.
        shard.deleted.begin(hash);
        Ok((shard, shard.find(hash, key)?))
    }

    pub(super) fn make_filter(&self) -> Result<()> {
        if self.filter.get().is_none() {
            let mut hashes = Vec::new();
            for number in self.rows.held() {
                self.shard(number)?.for_each(|hash, _, _| {
                    hashes.push(hash);
                    Ok(())
                })?;
            }
            self.filter.set(KeyFilter::of(&hashes)).ok();
        }
        Ok(())
    }

    fn shard(&self, number: u32) -> Result<OverlayShard<'_>> {
        Ok(OverlayShard { rows: self.rows.shard(number)?, deleted: self.deleted.shard(number)? })
    }

    /// What it does to shard `number` of `base`, and its own shard that does so.
    pub(super) fn edits(
        &self,
        base: &Shards,
        number: u32,
    ) -> Result<(OverlayShard<'_>, &ShardEdits)> {
        let over = self.shard(number / (self.counts.len() / self.rows.infos.len()) as u32)?;
        let slot = &self.edits[number as usize];
        if let Some(edits) = slot.get() {
            return Ok((over, edits));
        }
        let (under, mut edits) = (base.shard(number)?, ShardEdits::default());
        over.for_each(|hash, key, overlaid| {
            if base.route(key, hash) == number {
                edits.hidden.extend(under.get(hash, key)?.map(|entry| entry.rank));
                if let Overlaid::Set(entry) = overlaid {
                    edits.added.push(entry.rank);
                }
            }
            Ok(())
        })?;
        edits.hidden.sort_unstable();
        edits.hidden.dedup();
        Ok((over, slot.get_or_init(|| edits)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_filter_has_all_its_keys_and_few_others() {
        let hashes: Vec<_> = (0..40_000_u32).map(|key| KeyHash::of(&key.to_le_bytes())).collect();
        let (own, others) = hashes.split_at(10_000);
        let filter = KeyFilter::of(own);
        assert!(!own.iter().any(|&hash| filter.lacks(hash)));
        assert!(others.iter().filter(|&&hash| !filter.lacks(hash)).count() < others.len() / 300);
    }
}
