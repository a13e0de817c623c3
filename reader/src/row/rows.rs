//! The rows of one lookup.

use std::fmt;

use keyship_artifacts::Result;
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::shard::{Entry, Shard, Values};

use super::{Row, Schema};

/// An entry, with the shard that can decode it.
pub(crate) type Found<'t> = (&'t Shard, Entry<'t>);

/// The rows of one lookup, in order. Their pages have been checked.
#[derive(Clone)]
pub struct Rows<'t>(Remaining<'t>);

#[derive(Clone)]
enum Remaining<'t> {
    Entry { schema: &'t Schema, found: Found<'t>, values: Values<'t>, left: usize },
    Collected(std::vec::IntoIter<Row<'t>>),
}

impl<'t> Rows<'t> {
    #[inline]
    pub(crate) fn of_entry(schema: &'t Schema, found: Option<Found<'t>>) -> Result<Self> {
        let Some(found @ (shard, entry)) = found else { return Ok(Self::collected(Vec::new())) };
        let values = shard.directory().values(&entry);
        let left = values.checked_count().ok_or_else(|| shard.directory().malformed())?;
        Ok(Self(Remaining::Entry { schema, found, values, left }))
    }

    pub(crate) fn collected(rows: Vec<Row<'t>>) -> Self {
        Self(Remaining::Collected(rows.into_iter()))
    }
}

impl<'t> Iterator for Rows<'t> {
    type Item = Row<'t>;

    #[inline]
    fn next(&mut self) -> Option<Row<'t>> {
        match &mut self.0 {
            Remaining::Collected(rows) => rows.next(),
            Remaining::Entry { schema, found, values, left } => {
                let data = found.0.directory().row_on_demand(&found.1, None, values.next()??);
                *left -= 1;
                // Only a faulty writer leaves a row that passes its checksum and does not unpack.
                Some(Row { schema, data: data.unwrap_or_else(|_| RowData::malformed()) })
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Remaining::Collected(rows) => rows.size_hint(),
            Remaining::Entry { left, .. } => (*left, Some(*left)),
        }
    }
}

impl ExactSizeIterator for Rows<'_> {}

impl fmt::Debug for Rows<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
