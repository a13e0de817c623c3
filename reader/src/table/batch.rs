//! Looks many keys up at once.
//!
//! A lookup waits for memory twice: for its tag line, and for its row. Here keys move through
//! three stages a few at a time, so that each load has arrived by the time that it is read.
//!
//! ```text
//! begin: hash, prefetch the line ─► locate: read the line, prefetch the row ─► answer: compare
//! ```

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;

use keyship_artifacts::cpu::Cpu;
use keyship_artifacts::row_data::PlainRow;
use keyship_artifacts::shard::{Probe, Shard};
use keyship_artifacts::{KeyHash, Quick, Result, on_cpu};

use super::{HotRows, Shards, Table};
use crate::key::Key;
use crate::row::Row;

/// Enough keys that a stage takes longer than the load which its first key started.
const STAGE_KEYS: usize = 16;
/// Room for the three stages, as a power of two.
const RING: usize = 4 * STAGE_KEYS;
/// The records of answered keys are dropped once they take this much.
const RECORD_BYTES: usize = 4 << 10;

/// The answers of [`Table::get_many`], in the order of the keys.
#[must_use = "no key is looked up until it is iterated"]
pub struct GetMany<'t, I> {
    table: &'t Table,
    keys: std::iter::Fuse<I>,
    batch: Batch<'t>,
}

/// The lookups that are under way. Each count is of keys since the first, and none passes the next.
pub(super) struct Batch<'t> {
    shards: &'t Shards,
    hot: Option<&'t HotRows>,
    ring: Box<[Lookup<'t>; RING]>,
    records: Vec<u8>,
    answered: usize,
    ready: usize,
    located: usize,
    begun: usize,
    /// The answers of the lookups that have no shard, in order.
    early_answers: VecDeque<Result<Option<Row<'t>>>>,
}

#[derive(Clone, Default)]
struct Lookup<'t> {
    /// `None` if the answer needed none: an error, an impossible or deleted key, or a hot row.
    shard: Option<&'t Shard>,
    key: Range<usize>,
    hash: KeyHash,
    probe: Probe,
    /// Whether the cache was asked in vain, and wants to hear of the row.
    missed_cache: bool,
}

impl<'t> Batch<'t> {
    pub(super) fn new(table: &'t Table) -> Self {
        let Ok(ring) = vec![Lookup::default(); RING].try_into() else { unreachable!() };
        Self {
            shards: table.shards(),
            // The cache is asked for one row, which a list's key does not have.
            hot: table.hot().filter(|_| !table.0.is_list),
            ring,
            records: Vec::with_capacity(2 * RECORD_BYTES),
            answered: 0,
            ready: 0,
            located: 0,
            begun: 0,
            early_answers: VecDeque::new(),
        }
    }

    /// Moves on to the next of `keys`, if there is one. Its answer must then be taken: by
    /// [`Batch::plain_row`], and if that is unsure by [`Batch::row`] or `Batch::rows`.
    #[inline(always)]
    pub(super) fn step(&mut self, keys: &mut impl Iterator<Item: Key>) -> bool {
        if self.answered == self.ready {
            let has_more = match self.shards.overlay {
                None => self.refill::<false>(keys),
                Some(_) => self.refill::<true>(keys),
            };
            if !has_more {
                return false;
            }
        }
        self.answered += 1;
        true
    }

    /// Moves every stage on until a key can be answered. `false` if none is left. It is compiled
    /// apart for an overlay, so that other tables pay nothing for one.
    #[inline(never)]
    fn refill<const HAS_OVERLAY: bool>(&mut self, keys: &mut impl Iterator<Item: Key>) -> bool {
        self.drop_answered_records();
        while self.answered == self.ready {
            let begun_before = self.begun;
            self.ready = self.located;
            for key in keys.take(STAGE_KEYS) {
                let shards = self.shards;
                let begun = shards.key.with(
                    &key,
                    #[inline(always)]
                    |record| self.begin::<HAS_OVERLAY>(record).map(Some),
                );
                if !matches!(begun, Ok(Some(()))) {
                    self.answer_early(begun.map(|_| None), 0);
                }
            }
            if self.answered == self.begun {
                return false;
            }
            self.locate(begun_before);
        }
        true
    }

    fn drop_answered_records(&mut self) {
        let waiting = self.answered..self.begun;
        let first = self.ring[waiting.start % RING].key.start;
        let unused = if waiting.is_empty() { self.records.len() } else { first };
        if unused >= RECORD_BYTES {
            self.records.drain(..unused);
            for nth in waiting {
                let key = &mut self.ring[nth % RING].key;
                *key = key.start - unused..key.end - unused;
            }
        }
    }

    #[inline(always)]
    fn begin<const HAS_OVERLAY: bool>(&mut self, key: &[u8]) -> Result<()> {
        let start = self.records.len();
        // Compiled apart for this one length, which folds the copy and the hash.
        let hash = match <[u8; 8]>::try_from(key) {
            Ok(integer) => self.keep(&integer),
            Err(_) => self.keep(key),
        };
        let hot = self.hot.filter(|hot| !hot.0.skips_lookup());
        if hot.is_some_and(|hot| self.answer_if_hot(hot, hash, key)) {
            return Ok(());
        }
        let shard = match HAS_OVERLAY {
            true => self.shards.deciding_shard(key, hash)?,
            false => Some(self.shards.shard(self.shards.route(key, hash))?),
        };
        let Some(shard) = shard else {
            self.answer_early(Ok(None), key.len());
            return Ok(());
        };
        shard.begin(hash);
        let lookup = &mut self.ring[self.begun % RING];
        (lookup.shard, lookup.key) = (Some(shard), start..start + key.len());
        (lookup.hash, lookup.missed_cache) = (hash, hot.is_some());
        self.begun += 1;
        Ok(())
    }

    #[inline(always)]
    fn keep(&mut self, key: &[u8]) -> KeyHash {
        self.records.extend_from_slice(key);
        KeyHash::of(key)
    }

    fn answer_if_hot(&mut self, hot: &HotRows, hash: KeyHash, key: &[u8]) -> bool {
        let row = hot.0.probe_row(&self.shards.schema, hash, key);
        row.map(|row| self.answer_early(Ok(Some(row)), key.len())).is_some()
    }

    /// The key's record is the last `key_bytes` that were kept.
    fn answer_early(&mut self, answer: Result<Option<Row<'t>>>, key_bytes: usize) {
        self.early_answers.push_back(answer);
        let key = self.records.len() - key_bytes..self.records.len();
        self.ring[self.begun % RING] = Lookup { key, ..Lookup::default() };
        self.begun += 1;
    }

    /// Locates the lookups before `end`.
    fn locate(&mut self, end: usize) {
        let mut unlocated = 0_u64;
        for nth in (self.located..end).map(|nth| nth % RING) {
            if let Lookup { shard: Some(shard), hash, probe, .. } = &mut self.ring[nth]
                && !shard.locate_by_tag(*hash, probe)
            {
                unlocated |= 1 << nth;
            }
        }
        self.located = end;
        if unlocated != 0 {
            on_cpu!(self.shards.cpu, |cpu| self.locate_by_offsets(cpu, unlocated));
        }
    }

    /// Takes the lookups that have a bit in `unlocated` through the index, and then the offsets.
    #[inline(always)]
    fn locate_by_offsets(&mut self, cpu: impl Cpu, unlocated: u64) {
        let without_lowest = |bits: &u64| Some(bits & (bits - 1)).filter(|&rest| rest != 0);
        let each = || std::iter::successors(Some(unlocated), without_lowest);
        for nth in each().map(|bits| bits.trailing_zeros() as usize % RING) {
            if let Lookup { shard: Some(shard), hash, probe, .. } = &mut self.ring[nth] {
                *probe = shard.rank(cpu, *hash);
            }
        }
        for nth in each().map(|bits| bits.trailing_zeros() as usize % RING) {
            if let Lookup { shard: Some(shard), probe, .. } = &mut self.ring[nth] {
                shard.locate(cpu, probe);
            }
        }
    }

    #[inline(always)]
    fn current(&self) -> &Lookup<'t> {
        &self.ring[self.answered.wrapping_sub(1) % RING]
    }

    /// The record of the current key, unless no row can have it.
    #[inline(always)]
    pub(super) fn key(&self) -> &[u8] {
        &self.records[self.current().key.clone()]
    }

    /// The answer for the current key, on the short path.
    #[inline(always)]
    pub(super) fn plain_row(&self) -> Quick<PlainRow<'t>> {
        match self.current() {
            Lookup { shard: Some(shard), missed_cache: false, probe, .. } => {
                shard.finish_quickly(probe, self.key())
            }
            _ => Quick::Unsure,
        }
    }

    /// The answer for the current key, in a table that is not a list.
    fn row(&mut self) -> Result<Option<Row<'t>>> {
        let Lookup { shard: Some(shard), hash, ref probe, missed_cache, .. } = *self.current()
        else {
            return self.early_answers.pop_front().unwrap_or(Ok(None));
        };
        let Some(entry) = shard.finish(probe, self.key())? else { return Ok(None) };
        if let Some(hot) = self.hot.filter(|_| missed_cache) {
            hot.offer_entry(self.shards, hash, self.key(), (shard, entry));
        }
        self.shards.row((shard, entry), Some(self.key()), entry.payload).map(Some)
    }

    /// The answer for the current key, in any table.
    #[cfg(feature = "arrow")]
    pub(super) fn rows(&mut self) -> Result<impl Iterator<Item = Row<'t>> + use<'t>> {
        let (one, many) = match *self.current() {
            Lookup { shard: Some(shard), ref probe, .. } if self.shards.schema.codec.plan.list => {
                let found = shard.finish(probe, self.key())?.map(|entry| (shard, entry));
                (None, Some(crate::row::Rows::of_entry(&self.shards.schema, found)?))
            }
            _ => (self.row()?, None),
        };
        Ok(one.into_iter().chain(many.into_iter().flatten()))
    }
}

impl<'t, I: Iterator<Item: Key>> GetMany<'t, I> {
    pub(super) fn new(table: &'t Table, keys: I) -> Self {
        Self { table, keys: keys.fuse(), batch: Batch::new(table) }
    }
}

impl<'t, I: Iterator<Item: Key>> Iterator for GetMany<'t, I> {
    type Item = Result<Option<Row<'t>>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if let Err(error) = self.table.refuse_list() {
            return self.keys.next().map(|_| Err(error));
        }
        // Not `bool::then`, which a large caller does not inline.
        if !self.batch.step(&mut self.keys) {
            return None;
        }
        Some(match self.batch.plain_row() {
            Quick::Found(row) => {
                Ok(Some(Row { schema: &self.batch.shards.schema, data: row.into() }))
            }
            Quick::Absent => Ok(None),
            Quick::Unsure => self.batch.row(),
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let waiting = self.batch.begun - self.batch.answered;
        let (least, most) = self.keys.size_hint();
        (least.saturating_add(waiting), most.and_then(|most| most.checked_add(waiting)))
    }
}

impl<I> fmt::Debug for GetMany<'_, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GetMany").field("table", self.table).finish_non_exhaustive()
    }
}
