//! Sorts the rows of a worker's shards by hash, key and order, within a budget of memory.
//!
//! Rows gather in an [`Arena`]. When it is full, each shard's rows are sorted and spilled as a
//! run, and in the end a shard's runs are merged. So a shard may be larger than the budget.

mod arena;
mod memory;
mod radix;
mod runs;

use std::path::{Path, PathBuf};

use keyship_artifacts::shard::RowSummary;
use keyship_artifacts::{KeyHash, Result};

use crate::batch::{Batch, Record, RecordHead};
use arena::Arena;
use runs::{Merge, Spill};

/// In the arena and in a run, each record stands behind its hash.
const HASH_BYTES: usize = 8;

/// The rows of the shards that one worker owns.
pub(crate) struct Sorter {
    /// Made for the first row.
    arena: Option<Arena>,
    spill: Option<Spill>,
    budget: usize,
    scratch: PathBuf,
    /// The number of workers. Shard `n` has the index `n / peers` among this worker's own.
    peers: usize,
    /// How many bytes at the start of a value mark its nulls.
    null_bytes: usize,
    /// For each own shard.
    totals: Vec<ShardTotals>,
}

#[derive(Clone, Default)]
struct ShardTotals {
    rows: u64,
    bytes: u64,
    summary: RowSummary,
}

impl Sorter {
    pub(crate) fn new(budget: usize, scratch: &Path, shard_count: u32, peers: usize) -> Self {
        let totals = vec![ShardTotals::default(); (shard_count as usize).div_ceil(peers)];
        let scratch = scratch.to_owned();
        Self { arena: None, spill: None, budget, scratch, peers, null_bytes: 0, totals }
    }

    /// Lets [`Sorted::summary`] tell of nulls, which this many bytes of each value mark.
    pub(crate) fn with_null_bytes(self, null_bytes: usize) -> Self {
        Self { null_bytes, ..self }
    }

    pub(crate) fn add(&mut self, batch: &Batch) -> Result<()> {
        let peers = self.peers as u32;
        for head in batch.heads.iter().copied().map(RecordHead::from_bytes) {
            let (own, record) =
                ((head.shard / peers) as usize, &batch.records[head.start as usize..]);
            let record = &record[..Record::size(record).unwrap_or(0)];
            while !self.arena.as_mut().is_some_and(|arena| arena.add(own, head, record)) {
                self.make_room(record.len())?;
            }
            let (Record { key, value, .. }, totals) = (Record::read(record), &mut self.totals[own]);
            let (nulls, body) = value.split_at(self.null_bytes.min(value.len()));
            totals.summary.observe(key, nulls, body);
            totals.rows += 1;
            totals.bytes += (key.len() + value.len()) as u64;
        }
        Ok(())
    }

    #[cold]
    fn make_room(&mut self, record_bytes: usize) -> Result<()> {
        if self.arena.as_ref().is_some_and(|arena| !arena.is_empty()) {
            return self.spill();
        }
        // The first row, or one that is larger than the budget.
        self.arena = None;
        self.arena = Some(Arena::new(self.budget, self.totals.len(), record_bytes)?);
        Ok(())
    }

    /// Ends the adding. If rows were spilled, the rest follow, and their memory goes to merging.
    pub(crate) fn seal(&mut self) -> Result<()> {
        if self.spill.is_some() {
            self.spill()?;
            self.arena = None;
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        let Some(arena) = &mut self.arena else { return Ok(()) };
        let spill = match &mut self.spill {
            Some(spill) => spill,
            none => none.insert(Spill::new(&self.scratch, self.totals.len())?),
        };
        for own in 0..self.totals.len() {
            spill
                .add_run(own, |_, run| arena.for_each(own, |hash, bytes| run.push(hash, bytes)))?;
        }
        arena.clear();
        Ok(())
    }

    /// Frees the rows of `shard`, which are not needed again. The files that are being written
    /// then take the same memory and disk, and the job needs no room for both.
    pub(crate) fn release(&mut self, shard: u32) {
        self.arena.iter_mut().for_each(|arena| arena.release(shard as usize / self.peers));
        self.spill.iter_mut().for_each(|spill| spill.release(shard as usize / self.peers));
    }

    /// The rows of `shard`, repeats included.
    pub(crate) fn rows(&self, shard: u32) -> u64 {
        self.totals[shard as usize / self.peers].rows
    }

    /// The bytes of their keys and values.
    pub(crate) fn bytes(&self, shard: u32) -> u64 {
        self.totals[shard as usize / self.peers].bytes
    }

    /// The rows of `shard`, in order.
    pub(crate) fn sorted(&mut self, shard: u32) -> Result<Sorted<'_>> {
        let own = shard as usize / self.peers;
        let storage = match &mut self.spill {
            Some(spill) => SortedStorage::Spilled(spill.merge(own, self.budget)?),
            None => SortedStorage::InMemory(self.arena.as_ref(), own),
        };
        Ok(Sorted { storage, summary: self.totals[own].summary })
    }
}

/// The sorted rows of one shard.
pub(crate) struct Sorted<'a> {
    storage: SortedStorage<'a>,
    pub(crate) summary: RowSummary,
}

enum SortedStorage<'a> {
    InMemory(Option<&'a Arena>, usize),
    Spilled(Merge<'a>),
}

/// A row as the sorter hands it out.
#[derive(Clone, Copy)]
pub(crate) struct SortedRecord<'a> {
    pub(crate) hash: KeyHash,
    pub(crate) record: Record<'a>,
    /// The first row of the same key, unless this is it.
    pub(crate) repeats: Option<Record<'a>>,
}

impl Sorted<'_> {
    /// Visits the rows from the first, until `visit` returns `false`.
    #[inline(always)]
    pub(crate) fn for_each(
        &self,
        mut visit: impl FnMut(SortedRecord<'_>) -> Result<bool>,
    ) -> Result<()> {
        match &self.storage {
            SortedStorage::InMemory(None, _) => Ok(()),
            SortedStorage::InMemory(Some(arena), own) => {
                let mut first: Option<(KeyHash, Record<'_>)> = None;
                arena.for_each(
                    *own,
                    #[inline(always)]
                    |hash, bytes| {
                        let record = Record::read(bytes);
                        let repeats =
                            first.filter(|first| first.0 == hash && first.1.key == record.key);
                        first = repeats.or(Some((hash, record)));
                        visit(SortedRecord { hash, record, repeats: repeats.map(|first| first.1) })
                    },
                )
            }
            SortedStorage::Spilled(merge) => {
                // A run's buffer moves on, so the first row of a key is kept as a copy.
                let (mut first_hash, mut first) = (None, Vec::new());
                merge.for_each(|hash, bytes| {
                    let record = Record::read(bytes);
                    let is_repeat =
                        first_hash == Some(hash) && Record::read(&first).key == record.key;
                    if !is_repeat {
                        first_hash = Some(hash);
                        first.clear();
                        first.extend_from_slice(bytes);
                    }
                    visit(SortedRecord {
                        hash,
                        record,
                        repeats: is_repeat.then(|| Record::read(&first)),
                    })
                })
            }
        }
    }
}

/// The order of two records whose hashes are equal.
fn break_tie(a: &[u8], b: &[u8]) -> std::cmp::Ordering {
    let (a, b) = (Record::read(a), Record::read(b));
    (a.key, a.order).cmp(&(b.key, b.order))
}

#[cfg(test)]
mod tests {
    use super::*;

    type Row = (u64, Vec<u8>, u64, Vec<u8>);

    fn check(rows: &[(u32, Row)], budget: usize) {
        let scratch = tempfile::tempdir().unwrap();
        let mut sorter = Sorter::new(budget, scratch.path(), 3, 1);
        for some in rows.chunks(50) {
            let mut batch = Batch::default();
            for (shard, (hash, key, order, value)) in some {
                let start = batch.records.len() as u32;
                batch
                    .heads
                    .push(RecordHead { hash: KeyHash(*hash), shard: *shard, start }.to_bytes());
                batch.records.extend(
                    [&Record::header(*order, key.len(), value.len())[..], key, value].concat(),
                );
            }
            sorter.add(&batch).unwrap();
        }
        sorter.seal().unwrap();
        assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
        for shard in 0..3 {
            let mut expected: Vec<Row> =
                rows.iter().filter(|row| row.0 == shard).map(|row| row.1.clone()).collect();
            expected.sort();
            let mut found: Vec<Row> = Vec::new();
            let visit = |SortedRecord { hash, record, repeats }: SortedRecord<'_>| {
                let same_key = found
                    .iter()
                    .rev()
                    .take_while(|row| (row.0, &row.1[..]) == (hash.0, record.key));
                assert_eq!(repeats.map(|first| first.order), same_key.last().map(|first| first.2));
                found.push((hash.0, record.key.into(), record.order, record.value.into()));
                Ok(true)
            };
            sorter.sorted(shard).unwrap().for_each(visit).unwrap();
            assert_eq!(sorter.rows(shard), expected.len() as u64);
            sorter.release(shard);
            assert!(found == expected, "shard {shard} with a budget of {budget}");
        }
    }

    #[test]
    fn rows_come_out_in_order_whatever_the_budget_and_the_hashes() {
        let mut rng = fastrand::Rng::with_seed(7);
        for hash_bits in [64, 40, 6] {
            let rows = (0..12_000).map(|order: u64| {
                let key = rng.u64(..9000).to_string().into_bytes();
                let value = vec![order as u8; if order == 77 { 1 << 20 } else { rng.usize(..40) }];
                (rng.u32(..2), (KeyHash::of(&key).0 >> (64 - hash_bits), key, order ^ 0x155, value))
            });
            let rows: Vec<_> = rows.collect();
            for budget in [16 << 10, 256 << 10, 4 << 20, 256 << 20] {
                check(&rows, budget);
            }
        }
    }
}
