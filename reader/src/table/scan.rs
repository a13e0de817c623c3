//! Passes over a whole table, in the order in which it is stored. Under an overlay, each shard's
//! entries that still stand are followed by those that the overlay has for it.

use std::fmt;
use std::ops::Range;

use keyship_artifacts::Result;
use keyship_artifacts::shard::{Entries, Shard, Values};

use super::shards::Shards;
use crate::row::{Found, Row, Rows};

/// The entries of some shards. An error is the last item.
pub(super) struct EntryScan<'t> {
    table: &'t Shards,
    numbers: Range<u32>,
    /// The entries to pass over in the first of `numbers`.
    skipped: u64,
    shard: Option<ShardScan<'t>>,
}

/// What is left of one shard.
struct ShardScan<'t> {
    base: &'t Shard,
    entries: Entries<'t>,
    /// The ranks among `entries` that the overlay replaces or deletes.
    hidden: &'t [u64],
    /// The overlay's rows, and the ranks there that belong to this shard.
    added: (&'t Shard, &'t [u64]),
}

impl<'t> ShardScan<'t> {
    /// Shard `number` without its first `skipped` entries.
    fn new(table: &'t Shards, number: u32, skipped: u64) -> Result<Self> {
        let base = table.shard(number)?;
        let overlay = table.overlay.as_ref().filter(|it| it.counts[number as usize].changed > 0);
        let Some((over, edits)) = overlay.map(|it| it.edits(table, number)).transpose()? else {
            let entries = base.entries_from(skipped)?;
            return Ok(Self { base, entries, hidden: &[], added: (base, &[]) });
        };
        let (mut rank, mut hidden) = (skipped, &edits.hidden[..]);
        while hidden.first().is_some_and(|&first| first <= rank) {
            (rank, hidden) = (rank.saturating_add(1), &hidden[1..]);
        }
        let past_base = rank.saturating_sub(base.directory().header().keys);
        let added = (over.rows, edits.added.get(past_base as usize..).unwrap_or_default());
        Ok(Self { base, entries: base.entries_from(rank)?, hidden, added })
    }

    #[inline]
    fn next(&mut self) -> Result<Option<Found<'t>>> {
        while let Some(entry) = self.entries.next().transpose()? {
            if self.hidden.first() != Some(&entry.rank) {
                return Ok(Some((self.base, entry)));
            }
            self.hidden = &self.hidden[1..];
        }
        let (shard, ranks) = &mut self.added;
        ranks.split_off_first().map(|&rank| Ok((*shard, shard.entry_at(rank)?))).transpose()
    }
}

impl<'t> EntryScan<'t> {
    pub(super) fn new(table: &'t Shards, numbers: Range<u32>, skipped: u64) -> Self {
        Self { table, numbers, skipped, shard: None }
    }

    /// All but the table's first `skipped` entries.
    pub(super) fn after(table: &'t Shards, mut skipped: u64) -> Self {
        let mut numbers = 0..table.infos.len() as u32;
        for keys in table.key_counts() {
            let Some(left) = skipped.checked_sub(keys) else { break };
            (skipped, numbers.start) = (left, numbers.start + 1);
        }
        Self::new(table, numbers, skipped)
    }

    /// The rows of each entry.
    pub(super) fn rows(self) -> impl Iterator<Item = Result<Rows<'t>>> {
        let schema = &self.table.schema;
        self.map(move |found| Rows::of_entry(schema, Some(found?)))
    }

    #[inline]
    fn advance(&mut self) -> Result<Option<Found<'t>>> {
        loop {
            if let Some(shard) = &mut self.shard
                && let Some(found) = shard.next()?
            {
                return Ok(Some(found));
            }
            let Some(number) = self.numbers.next() else { return Ok(None) };
            self.shard =
                Some(ShardScan::new(self.table, number, std::mem::take(&mut self.skipped))?);
        }
    }
}

impl<'t> Iterator for EntryScan<'t> {
    type Item = Result<Found<'t>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| *self = Self::new(self.table, 0..0, 0)).transpose()
    }
}

/// Every row of a table, shard by shard and in no useful order. An error is the last item.
#[must_use = "no row is read until it is iterated"]
pub struct Scan<'t> {
    entries: EntryScan<'t>,
    entry: Option<(Found<'t>, Values<'t>)>,
}

impl<'t> Scan<'t> {
    pub(super) fn new(table: &'t Shards, numbers: Range<u32>) -> Self {
        Self { entries: EntryScan::new(table, numbers, 0), entry: None }
    }

    fn advance(&mut self) -> Result<Option<Row<'t>>> {
        loop {
            if let Some((found, values)) = &mut self.entry
                && let Some(value) = values.next()
            {
                let value = value.ok_or_else(|| found.0.directory().malformed())?;
                return self.entries.table.row(*found, None, value).map(Some);
            }
            let Some(found) = self.entries.advance()? else { return Ok(None) };
            self.entry = Some((found, found.0.directory().values(&found.1)));
        }
    }
}

impl<'t> Iterator for Scan<'t> {
    type Item = Result<Row<'t>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| *self = Self::new(self.entries.table, 0..0)).transpose()
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("shards_left", &self.entries.numbers).finish_non_exhaustive()
    }
}
