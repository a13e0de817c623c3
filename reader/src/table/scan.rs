//! Passes over a whole table, in the order in which it is stored.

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
    /// Where to start in the first of `numbers`.
    first_rank: u64,
    shard: Option<(&'t Shard, Entries<'t>)>,
}

impl<'t> EntryScan<'t> {
    pub(super) fn new(table: &'t Shards, numbers: Range<u32>, first_rank: u64) -> Self {
        Self { table, numbers, first_rank, shard: None }
    }

    /// All but the table's first `skipped` entries.
    pub(super) fn after(table: &'t Shards, mut skipped: u64) -> Self {
        let mut numbers = 0..table.infos.len() as u32;
        for info in &table.infos {
            let Some(left) = skipped.checked_sub(info.keys) else { break };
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
            if let Some((shard, entries)) = &mut self.shard
                && let Some(entry) = entries.next().transpose()?
            {
                return Ok(Some((shard, entry)));
            }
            let Some(number) = self.numbers.next() else { return Ok(None) };
            let shard = self.table.shard(number)?;
            self.shard = Some((shard, shard.entries_from(std::mem::take(&mut self.first_rank))?));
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
