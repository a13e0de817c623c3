//! The cache around the table: its budget, and which rows enter and leave.

use std::cmp::Reverse;
use std::io;

use super::HotStats;
use super::frequency::{self, COLD, Frequency};
use super::omh::{
    MAX_BUCKETS, MAX_KEY_BYTES, MAX_VALUE_BYTES, Omh, Refusal, Shape, Sink, Slot, Writer,
};
use super::threads::{MAX_THREADS, Stripe, Stripes};

/// A full cache chooses its victim among this many candidates. More would slow every query.
const SUB_TABLES: usize = 4;
/// The paper's figure.
const STASH_ENTRIES: usize = 32;
/// With typical entries larger than this, buckets are small and rows live in chunks.
const LARGEST_INLINE_BYTES: usize = 256;
/// A preloaded key starts as if it had been asked for this often.
const PRELOADED: u8 = 3;
/// How many slots one admission may look at to free chunks.
const EVICTION_SEARCH: usize = 64;
/// The structs that do not grow with the budget, rounded up.
const FIXED_BYTES: usize = 2048;

/// Rows by key, for one version of one table, within a budget of bytes.
///
/// The hash that comes with a key must be the same each time, and well mixed.
pub struct HotCache {
    table: Omh,
    frequency: Frequency,
    stripes: Stripes,
    largest_entry: usize,
    misses_are_costly: bool,
}

impl HotCache {
    /// A cache in front of a local table. It never makes a lookup wait, and a thread whose lookups
    /// rarely hit passes it by for most of them.
    ///
    /// `typical_entry_bytes` is the mean size of a key and its value together.
    pub fn new(mut budget_bytes: usize, typical_entry_bytes: usize) -> Self {
        // The budget is a limit, so where the system grants less, less will do.
        loop {
            match Self::allocate(budget_bytes, typical_entry_bytes.min(MAX_VALUE_BYTES)) {
                Ok(cache) => return cache,
                Err(_) => budget_bytes /= 2,
            }
        }
    }

    /// A cache in front of a store, where a miss costs a request: every lookup and offer counts.
    pub fn for_costly_misses(budget_bytes: usize, typical_entry_bytes: usize) -> Self {
        Self { misses_are_costly: true, ..Self::new(budget_bytes, typical_entry_bytes) }
    }

    /// A budget beyond which `entries` entries are served no better.
    pub fn useful_budget(entries: u64, typical_entry_bytes: usize) -> usize {
        // At a third of the slots, next to no key finds all its candidates taken.
        let slots = usize::try_from(entries).unwrap_or(usize::MAX).saturating_mul(3);
        let slot_bytes = typical_entry_bytes.saturating_add(64).saturating_mul(2);
        slots.saturating_mul(slot_bytes).saturating_add(8 << 20)
    }

    fn allocate(budget: usize, typical: usize) -> io::Result<Self> {
        let own_stripes = (budget / 32 / size_of::<Stripe>()).min(MAX_THREADS);
        // Each of the 13 arrays is rounded up to a page, once they are large enough to be mapped.
        let rounding = (budget / 32).min(64 << 10);
        let room =
            (budget - rounding).saturating_sub(own_stripes * size_of::<Stripe>() + FIXED_BYTES);
        let shape = shape_within(room, typical);
        let table = Omh::new(shape)?;
        // One row may not take more than half of the chunks.
        let largest_entry = 8 * (shape.bucket_words + shape.chunks * (shape.chunk_words - 1) / 2);
        Ok(Self {
            frequency: Frequency::new(table.slots())?,
            table,
            stripes: Stripes::new(own_stripes),
            largest_entry,
            misses_are_costly: false,
        })
    }

    /// Replaces the content of `out` by the value of `key`, if that is at hand. If not, `out` holds
    /// nothing of use.
    #[inline(always)]
    pub fn get(&self, hash: u64, key: &[u8], out: &mut impl Sink) -> bool {
        let stripe = self.stripes.mine();
        !stripe.skips_lookup() && self.probe_for(stripe, hash, key, out)
    }

    /// The first half of [`HotCache::get`]: whether this lookup passes the cache by.
    #[inline(always)]
    pub(crate) fn skips_lookup(&self) -> bool {
        self.stripes.mine().skips_lookup()
    }

    /// The second half of [`HotCache::get`].
    #[inline(always)]
    pub(crate) fn probe(&self, hash: u64, key: &[u8], out: &mut impl Sink) -> bool {
        self.probe_for(self.stripes.mine(), hash, key, out)
    }

    #[inline(always)]
    fn probe_for(&self, stripe: &Stripe, hash: u64, key: &[u8], out: &mut impl Sink) -> bool {
        let found = self.table.query(hash, key, out);
        match found {
            Some(slot) => stripe.note_hit(slot),
            None => stripe.note_miss(!self.misses_are_costly),
        }
        found.is_some()
    }

    /// Tells of the value that a miss went on to find. It is kept if there is room, or if its key is
    /// asked for clearly more often than one that it can replace.
    #[inline]
    pub fn offer(&self, hash: u64, key: &[u8], value: &[u8]) {
        if !self.stripes.mine().skipped_lookup()
            && let Some(count) = self.count_miss(hash)
        {
            self.keep(hash, key, value, count);
        }
    }

    /// The first half of [`HotCache::offer`]: how often the key missed, if that earns it a bucket.
    pub(crate) fn count_miss(&self, hash: u64) -> Option<u8> {
        let count = self.frequency.count_miss(hash);
        if let Some((misses, hit_slots)) = self.stripes.mine().note_offer() {
            self.frequency.report(misses, hit_slots.map(|slot| self.table.index_of(slot)));
        }
        self.bucket_for(hash, earlier_misses(count)).map(|_| count)
    }

    /// The second half of [`HotCache::offer`].
    pub(crate) fn keep(&self, hash: u64, key: &[u8], value: &[u8], count: u8) {
        if self.too_large(key, value) {
            return;
        }
        let writer = if self.misses_are_costly {
            Some(self.table.writer())
        } else {
            self.table.try_writer()
        };
        let Some(mut writer) = writer.filter(|writer| writer.find(hash, key).is_none()) else {
            return;
        };
        if let Ok(slot) = self.admit(&mut writer, hash, key, value, earlier_misses(count)) {
            self.frequency.set_heat(self.table.index_of(slot), count);
        }
    }

    /// Keeps a row that is expected to be hot, if need be in place of a colder one.
    pub fn preload(&self, hash: u64, key: &[u8], value: &[u8]) {
        if self.too_large(key, value) {
            return;
        }
        let mut writer = self.table.writer();
        let (slot, heat) = match writer.find(hash, key) {
            Some(slot) => (Ok(slot), self.heat(slot).max(PRELOADED)),
            None => {
                let admitted = self.admit(&mut writer, hash, key, value, PRELOADED);
                (admitted.or_else(|_| writer.stash(hash, key, value)), PRELOADED)
            }
        };
        if let Ok(slot) = slot {
            self.frequency.set_heat(self.table.index_of(slot), heat);
        }
    }

    /// The cached keys, hottest first.
    pub fn keys(&self) -> Vec<Vec<u8>> {
        let slots = self.table.slots();
        let mut keys = Vec::new();
        // The lock is let go now and then, for those who wait for it.
        for first in (0..slots).step_by(1024) {
            let writer = self.table.writer();
            keys.extend((first..slots.min(first + 1024)).filter_map(|index| {
                Some((self.frequency.heat(index), writer.key(self.table.slot_at(index))?))
            }));
        }
        keys.sort_by_key(|&(heat, _)| Reverse(heat));
        keys.into_iter().map(|(_, key)| key).collect()
    }

    /// The counts so far.
    pub fn stats(&self) -> HotStats {
        let (hits, misses) = self.stripes.hits_and_misses();
        let bytes =
            size_of::<Self>() + self.table.bytes() + self.frequency.bytes() + self.stripes.bytes();
        HotStats {
            hits,
            misses,
            entries: self.table.entries() as u64,
            capacity: self.table.slots() as u64,
            stashed: self.table.stashed() as u64,
            bytes: bytes as u64,
        }
    }

    fn too_large(&self, key: &[u8], value: &[u8]) -> bool {
        key.len() > MAX_KEY_BYTES
            || value.len() > MAX_VALUE_BYTES
            || key.len() + value.len() > self.largest_entry
    }

    fn heat(&self, slot: Slot) -> u8 {
        self.frequency.heat(self.table.index_of(slot))
    }

    /// An empty candidate, or else the coldest if its heat is under `beats`.
    fn bucket_for(&self, hash: u64, beats: u8) -> Option<Slot> {
        let empty = self.table.candidates(hash).find(|&slot| !self.table.is_occupied(slot));
        if empty.is_some() || beats <= COLD {
            return empty;
        }
        let coldest = self.table.candidates(hash).min_by_key(|&slot| self.heat(slot));
        coldest.filter(|&slot| self.heat(slot) < beats)
    }

    /// Stores an entry, evicting only those whose heat is under `beats`.
    fn admit(
        &self,
        writer: &mut Writer,
        hash: u64,
        key: &[u8],
        value: &[u8],
        beats: u8,
    ) -> Result<Slot, Refusal> {
        let slot = self.bucket_for(hash, beats).ok_or(Refusal::BucketsFull)?;
        if beats > COLD {
            self.free_chunks(writer, key, value, beats);
            self.thin_stash(writer, hash);
        }
        if self.table.is_occupied(slot)
            && (writer.has_chunks_for(key, value) || writer.is_chained(slot))
        {
            writer.remove(slot);
        }
        match writer.place(hash, key, value) {
            Err(Refusal::NoFingerprint) => writer.stash(hash, key, value),
            placed => placed,
        }
    }

    fn free_chunks(&self, writer: &mut Writer, key: &[u8], value: &[u8], beats: u8) {
        for _ in 0..EVICTION_SEARCH {
            if writer.has_chunks_for(key, value) {
                return;
            }
            let slot = self.table.slot_at(self.frequency.next_in_turn());
            if self.table.is_occupied(slot) && self.heat(slot) < beats && writer.is_chained(slot) {
                writer.remove(slot);
            }
        }
    }

    /// The stash is nobody's candidate, so each admission looks at one entry for a cold key.
    fn thin_stash(&self, writer: &mut Writer, hash: u64) {
        if let Some(index) = (hash as usize).checked_rem(self.table.stash_slots()) {
            let slot = self.table.slot_at(index);
            if self.table.is_occupied(slot) && self.heat(slot) <= COLD {
                writer.remove(slot);
            }
        }
    }
}

/// The latest miss proves nothing: every key that is offered has just had one.
fn earlier_misses(count: u8) -> u8 {
    count - 1
}

/// The most buckets, and chunks to match, that `room` bytes hold for entries of about `typical`.
fn shape_within(room: usize, typical: usize) -> Shape {
    let (bucket_words, chunk_words, chunk_bytes_per_slot) = if typical <= LARGEST_INLINE_BYTES {
        // A header, an eighth more than the mean, and a word for padding. Small buckets are made to
        // divide a cache line.
        let words = 2 + (typical + typical / 8) / 8;
        (if words < 8 { words.next_power_of_two() } else { words }, 8, 4 + typical / 6)
    } else {
        (8, (typical / 64).next_power_of_two().clamp(8, 128), typical + typical / 8)
    };
    let mut shape = Shape {
        sub_tables: SUB_TABLES,
        buckets: 0,
        bucket_words,
        stash: 0,
        chunks: 0,
        chunk_words,
    };
    let slot_bytes = shape.bytes_per_bucket() + frequency::BYTES_PER_SLOT;
    let slots = (room / (slot_bytes + chunk_bytes_per_slot)).min(SUB_TABLES * MAX_BUCKETS);
    shape.stash = (slots / 16).min(STASH_ENTRIES);
    shape.buckets = (slots - shape.stash) / SUB_TABLES;
    shape.chunks = slots * chunk_bytes_per_slot / (8 * chunk_words);
    shape
}
