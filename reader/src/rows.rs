//! Iterators over many rows: those of one key, and those of a whole table.

use std::fmt;
use std::ops::Range;

use keyship_artifacts::Result;
use keyship_artifacts::row::RowData;
use keyship_artifacts::shard::{Entries, Shard, Values};

use crate::row::Row;
use crate::shards::{Found, Shards};

/// The rows of one lookup, in order. Their pages have been checked.
#[derive(Clone)]
pub struct Rows<'t>(Source<'t>);

#[derive(Clone)]
enum Source<'t> {
    Entry { table: &'t Shards, found: Found<'t>, values: Values<'t>, left: usize },
    Collected(std::vec::IntoIter<Row<'t>>),
}

impl<'t> Rows<'t> {
    #[inline]
    pub(crate) fn of_entry(table: &'t Shards, found: Option<Found<'t>>) -> Result<Self> {
        let Some(found @ (shard, entry)) = found else { return Ok(Self::collected(Vec::new())) };
        let values = shard.directory().values(&entry);
        let left = values.checked_count().ok_or_else(|| shard.directory().malformed())?;
        Ok(Self(Source::Entry { table, found, values, left }))
    }

    pub(crate) fn collected(rows: Vec<Row<'t>>) -> Self {
        Self(Source::Collected(rows.into_iter()))
    }
}

impl<'t> Iterator for Rows<'t> {
    type Item = Row<'t>;

    #[inline]
    fn next(&mut self) -> Option<Row<'t>> {
        match &mut self.0 {
            Source::Collected(rows) => rows.next(),
            Source::Entry { table, found, values, left } => {
                let row = table.row(*found, None, values.next()??);
                *left -= 1;
                // Only a faulty writer leaves a row that passes its checksum and does not unpack.
                Some(
                    row.unwrap_or_else(|_| Row {
                        schema: &table.schema,
                        data: RowData::malformed(),
                    }),
                )
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Source::Collected(rows) => rows.size_hint(),
            Source::Entry { left, .. } => (*left, Some(*left)),
        }
    }
}

impl ExactSizeIterator for Rows<'_> {}

impl fmt::Debug for Rows<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

/// Every row of a table, shard by shard and in no useful order. An error is the last item.
#[must_use = "no row is read until it is iterated"]
pub struct Scan<'t> {
    table: &'t Shards,
    numbers: Range<u32>,
    shard: Option<(&'t Shard, Entries<'t>)>,
    entry: Option<(Found<'t>, Values<'t>)>,
}

impl<'t> Scan<'t> {
    pub(crate) fn new(table: &'t Shards, numbers: Range<u32>) -> Self {
        Self { table, numbers, shard: None, entry: None }
    }

    fn advance(&mut self) -> Result<Option<Row<'t>>> {
        loop {
            if let Some((found, values)) = &mut self.entry
                && let Some(value) = values.next()
            {
                let value = value.ok_or_else(|| found.0.directory().malformed())?;
                return self.table.row(*found, None, value).map(Some);
            }
            if let Some((shard, entries)) = &mut self.shard
                && let Some(entry) = entries.next().transpose()?
            {
                self.entry = Some(((shard, entry), shard.directory().values(&entry)));
                continue;
            }
            let Some(number) = self.numbers.next() else { return Ok(None) };
            let shard = self.table.shard(number)?;
            self.shard = Some((shard, shard.entries()));
        }
    }
}

impl<'t> Iterator for Scan<'t> {
    type Item = Result<Row<'t>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| *self = Self::new(self.table, 0..0)).transpose()
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("shards_left", &self.numbers).finish_non_exhaustive()
    }
}
