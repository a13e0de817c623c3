//! A [`Table`]'s rows as Arrow.

use arrow_array::RecordBatch;
use keyship_artifacts::{Quick, Result};

use super::batch::Batch;
use super::{EntryScan, Table};
use crate::arrow::{Batches, Gatherer, ShardCursor, positions};
use crate::key::Key;
use crate::row::ColumnRef;

/// A batch of a scan ends at the key that takes it past either.
const BATCH_ROWS: usize = 1 << 16;
const BATCH_BYTES: usize = 8 << 20;

impl Table {
    /// One row of Arrow for each of `keys`, in order. Needs the feature `arrow`.
    ///
    /// A miss is null in every column, the key's included. In a list table each column is a list.
    /// A link comes as the key that it had in the input. The items of a list column are one
    /// buffer, so lists of one length are already a matrix.
    ///
    /// ```
    /// use arrow_array::{cast::AsArray, types::Int32Type};
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let batch = table.take(["FRA", "???", "NRT"], ["city", "runways"])?;
    /// let runways = batch["runways"].as_primitive::<Int32Type>();
    /// assert_eq!(Vec::from_iter(runways), [Some(4), None, Some(2)]);
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`Table::get_all`] for any key, if the table has no such column, and if one column would
    /// hold over 2 GiB of text or 2³¹ items.
    pub fn take(
        &self,
        keys: impl IntoIterator<Item: Key>,
        columns: impl IntoIterator<Item: ColumnRef>,
    ) -> Result<RecordBatch> {
        let (schema, mut keys) = (&self.shards().schema, keys.into_iter().fuse());
        let positions = positions(schema, columns)?;
        let mut gatherer = Gatherer::for_keys(schema, &positions, keys.size_hint().0)?;
        let takes_plain_rows = gatherer.takes_plain_rows();
        let mut batch = Batch::new(self);
        while batch.step(&mut keys) {
            match if takes_plain_rows { batch.plain_row() } else { Quick::Unsure } {
                Quick::Found(row) => gatherer.push_plain(row)?,
                Quick::Absent => gatherer.push_miss()?,
                Quick::Unsure => {
                    let rows = batch.rows()?;
                    gatherer.push_key(batch.key(), rows)?;
                }
            }
        }
        gatherer.finish()
    }

    /// Every row as Arrow, in the order of [`Table::scan`] and in batches of a few megabytes.
    /// In a list table each row is a row. Needs the feature `arrow`.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let mut rows = 0;
    /// for batch in table.scan_batches(["code", "city"])? {
    ///     rows += batch?.num_rows() as u64;
    /// }
    /// assert_eq!(rows, table.row_count());
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if the table has no such column or does not store it.
    pub fn scan_batches(&self, columns: impl IntoIterator<Item: ColumnRef>) -> Result<Batches> {
        let (table, schema) = (self.clone(), &self.shards().schema);
        let positions = positions(schema, columns)?;
        let empty = Gatherer::for_scan(schema, &positions)?.finish()?;
        let read = move |cursor: &mut ShardCursor| table.next_batch(&positions, cursor);
        Ok(Batches::new(empty.schema(), self.shard_count(), read))
    }

    fn next_batch(
        &self,
        positions: &[usize],
        cursor: &mut ShardCursor,
    ) -> Result<Option<RecordBatch>> {
        let shards = self.shards();
        let mut gatherer = Gatherer::for_scan(&shards.schema, positions)?;
        let (mut count, mut bytes) = (0, 0);
        for rows in EntryScan::new(shards, cursor.shard..cursor.shard + 1, cursor.passed).rows() {
            for row in rows? {
                count += 1;
                bytes += row.data.rough_bytes();
                gatherer.push_row(row)?;
            }
            cursor.passed += 1;
            if count >= BATCH_ROWS || bytes >= BATCH_BYTES {
                break;
            }
        }
        (count > 0).then(|| gatherer.finish()).transpose()
    }
}
