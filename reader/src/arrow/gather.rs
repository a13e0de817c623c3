//! Takes rows apart into columns.
//!
//! Rows that lie plain in a map wait in a short run, and each column then takes its cells from the
//! whole run in one tight loop. All others are taken apart one by one.

use std::sync::Arc;

use arrow_array::{ArrayRef, ListArray, RecordBatch, RecordBatchOptions};
use arrow_buffer::{NullBufferBuilder, OffsetBuffer};
use keyship_artifacts::row::{Field, RowBuffer};
use keyship_artifacts::row_data::PlainRow;
use keyship_artifacts::{Error, Result};

use super::builder::{ColumnBuilder, Ends, item_field};
use crate::row::{Row, Schema, malformed};

/// Few enough that the rows are still in the nearest cache when the last column reads them.
pub(super) const RUN: usize = 32;
/// A caller's guess at the number of keys is not believed beyond this.
const MOST_ROWS_RESERVED: usize = 1 << 16;

/// Plain rows that wait. A miss has no bytes, and so reads as zeros.
struct Run<'t> {
    keys: [&'t [u8]; RUN],
    nulls: [&'t [u8]; RUN],
    bodies: [&'t [u8]; RUN],
    length: usize,
    /// A bit for each row that is a miss.
    misses: u32,
    has_nulls: bool,
}

pub(crate) struct Gatherer<'t> {
    /// Of the rows once they have all that the columns need.
    schema: &'t Schema,
    needs_key: bool,
    needs_link_keys: bool,
    columns: Vec<(Field, ColumnBuilder)>,
    /// The bytes that a key and a value must have, to hold the wanted cells of one size.
    least_bytes: (usize, usize),
    run: Run<'t>,
    /// For a cell that must be decoded.
    scratch: RowBuffer,
    /// Those of the run are not counted yet.
    rows: usize,
    /// Where each key's rows end and which keys have any, if every column is to be a list.
    lists: Option<(Ends, NullBufferBuilder)>,
}

impl<'t> Gatherer<'t> {
    /// For one row of Arrow for each of about `keys` keys.
    pub(crate) fn for_keys(schema: &'t Schema, positions: &[usize], keys: usize) -> Result<Self> {
        let in_key = |&position: &usize| schema.codec.shape.fields[position].in_key;
        let needs_key = schema.is_keyless() && positions.iter().any(in_key);
        let (schema, keys) =
            (if needs_key { schema.with_key()? } else { schema }, keys.min(MOST_ROWS_RESERVED));
        let lists = schema.codec.plan.list.then(|| (Ends::new(keys), NullBufferBuilder::new(keys)));
        Ok(Self { needs_key, lists, ..Self::new(schema, positions, keys)? })
    }

    /// For one row of Arrow for each row.
    pub(crate) fn for_scan(schema: &'t Schema, positions: &[usize]) -> Result<Self> {
        Self::new(schema, positions, 0)
    }

    fn new(schema: &'t Schema, positions: &[usize], rows: usize) -> Result<Self> {
        let needs_link_keys = positions.iter().any(|&position| schema.is_link(position));
        let schema = if needs_link_keys { schema.with_link_keys()? } else { schema };
        let (mut columns, mut least_bytes) = (Vec::with_capacity(positions.len()), (0, 0));
        for &position in positions {
            let field = schema.readable[position].ok_or_else(|| schema.not_stored(position))?;
            let least = if field.in_key { &mut least_bytes.0 } else { &mut least_bytes.1 };
            *least = field.fixed_bytes().map_or(0, |bytes| bytes.end).max(*least);
            columns.push((field, ColumnBuilder::new(&schema.columns[position].data_type, rows)));
        }
        let none = [&[][..]; RUN];
        let run =
            Run { keys: none, nulls: none, bodies: none, length: 0, misses: 0, has_nulls: false };
        let (needs_key, lists, scratch) = (false, None, RowBuffer::default());
        Ok(Self {
            schema,
            needs_key,
            needs_link_keys,
            columns,
            least_bytes,
            run,
            scratch,
            rows: 0,
            lists,
        })
    }

    #[cfg(feature = "remote")]
    pub(crate) fn needs_link_keys(&self) -> bool {
        self.needs_link_keys
    }

    /// Whether [`Gatherer::push_plain`] and [`Gatherer::push_miss`] may stand for a key's rows.
    pub(crate) fn takes_plain_rows(&self) -> bool {
        !self.needs_key && !self.needs_link_keys && self.lists.is_none()
    }

    /// Takes all `rows` of the key record `key`, and none for a miss.
    pub(crate) fn push_key(
        &mut self,
        key: &[u8],
        rows: impl Iterator<Item = Row<'t>>,
    ) -> Result<()> {
        let mut is_found = false;
        for row in rows {
            is_found = true;
            self.push_row(if self.needs_key { row.with_key_record(key)? } else { row })?;
        }
        match &mut self.lists {
            Some((ends, found)) => {
                found.append(is_found);
                ends.push(self.rows + self.run.length)
            }
            None if is_found => Ok(()),
            None => self.push_miss(),
        }
    }

    pub(crate) fn push_row(&mut self, row: Row<'t>) -> Result<()> {
        let row = if self.needs_link_keys { row.with_link_keys()? } else { row };
        if let Some(plain) = row.data.as_borrowed() {
            return self.push_plain(plain);
        }
        self.end_run()?;
        for (field, column) in &mut self.columns {
            column.push(row.data.cell_in(field, &mut self.scratch).ok_or_else(malformed)?)?;
        }
        self.rows += 1;
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn push_plain(&mut self, row: PlainRow<'t>) -> Result<()> {
        let (nulls, body) = row.value.split_at_checked(row.null_bytes).ok_or_else(malformed)?;
        if row.key.len() < self.least_bytes.0 || body.len() < self.least_bytes.1 {
            return Err(malformed());
        }
        self.run.has_nulls |= !nulls.is_empty();
        self.push_to_run(row.key, nulls, body)
    }

    #[inline(always)]
    pub(crate) fn push_miss(&mut self) -> Result<()> {
        self.run.misses |= 1 << self.run.length;
        self.push_to_run(&[], &[], &[])
    }

    #[inline(always)]
    fn push_to_run(&mut self, key: &'t [u8], nulls: &'t [u8], body: &'t [u8]) -> Result<()> {
        let (nth, run) = (self.run.length % RUN, &mut self.run);
        (run.keys[nth], run.nulls[nth], run.bodies[nth], run.length) = (key, nulls, body, nth + 1);
        if run.length == RUN { self.end_run() } else { Ok(()) }
    }

    fn end_run(&mut self) -> Result<()> {
        let run = &mut self.run;
        if run.length == 0 {
            return Ok(());
        }
        for (field, column) in &mut self.columns {
            let records = &(if field.in_key { &run.keys } else { &run.bodies })[..run.length];
            let mut nulls = run.misses;
            if run.has_nulls && !field.in_key {
                for (nth, bits) in run.nulls[..run.length].iter().enumerate() {
                    nulls |= u32::from(field.is_null(bits)) << nth;
                }
            }
            column.push_run(field, records, nulls)?;
        }
        self.rows += run.length;
        (run.length, run.misses, run.has_nulls) = (0, 0, false);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<RecordBatch> {
        self.end_run()?;
        let lists = self.lists.map(|(ends, mut found)| (OffsetBuffer::from(ends), found.finish()));
        let count = self.columns.len();
        let (mut fields, mut arrays) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for (field, column) in self.columns {
            let name = &self.schema.columns[field.column].name;
            let mut array: ArrayRef =
                column.finish().map_err(|error| error.at(format_args!("column {name:?}")))?;
            if let Some((ends, found)) = lists.clone() {
                array = Arc::new(ListArray::new(item_field(array.data_type()), ends, array, found));
            }
            fields.push(arrow_schema::Field::new(name, array.data_type().clone(), true));
            arrays.push(array);
        }
        let rows = lists.map_or(self.rows, |(ends, _)| ends.len() - 1);
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let schema = Arc::new(arrow_schema::Schema::new(fields));
        RecordBatch::try_new_with_options(schema, arrays, &options).map_err(Error::call)
    }
}
