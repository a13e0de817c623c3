//! From places to rows: `--link` columns and `--also-by` indexes.
//!
//! A search of an index is written once, over a [`RowReader`]. A remote one waits for its store,
//! and a local one never waits, so that [`without_waiting`] runs it with no executor.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::schema::DataType;
use keyship_artifacts::value::{Value, push_list};
use keyship_artifacts::{Error, Result};

use super::{ColumnRef, Row, Rows, Schema, malformed};
use crate::key::Key;

/// The shards of a table, of one of its indexes, or of a table that it links to.
pub(crate) trait RowReader: Sized {
    fn schema(&self) -> &Schema;

    /// The `--also-by` indexes, by column.
    fn indexes(&self) -> &[(usize, Self)];

    /// The table of the rows that its overlay sets, which has the same indexes.
    fn overlay_rows(&self) -> Option<&Self>;

    /// Those of `rows`, which are from its own shards, that its overlay does not replace or delete.
    async fn unhidden<'t>(&self, rows: Vec<Row<'t>>) -> Result<Vec<Row<'t>>>;

    /// An error if the key record belongs to a shard that is not held.
    fn check_held(&self, _key: &[u8]) -> Result<()> {
        Ok(())
    }

    /// The rows of a key record.
    async fn rows_of(&self, key: &[u8]) -> Result<Rows<'_>>;

    /// The same, unless the rest cost far more to read than the first.
    async fn first_rows_of(&self, key: &[u8]) -> Result<FirstRows<'_>> {
        self.rows_of(key).await.map(FirstRows::All)
    }

    /// The rows at each of `places`.
    async fn rows_at(&self, places: &[u64]) -> Result<Vec<Rows<'_>>>;
}

pub(crate) enum FirstRows<'t> {
    All(Rows<'t>),
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    OneOfMany(Row<'t>),
}

/// A linked table on this machine, as a row of the linking one reaches it.
pub(crate) trait LinkedTable: Send + Sync + UnwindSafe + RefUnwindSafe {
    fn rows_at_place(&self, place: u64) -> Result<Rows<'_>>;
}

/// The outcome of work on a local [`RowReader`].
pub(crate) fn without_waiting<T>(work: impl Future<Output = T>) -> T {
    match pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => unreachable!("a local table has nothing to wait for"),
    }
}

/// The rows of `table` that have `value` in an indexed `column`.
pub(crate) async fn get_by(
    table: &impl RowReader,
    column: impl ColumnRef,
    value: impl Key,
) -> Result<Rows<'_>> {
    let position = table.schema().resolve(&column)?;
    let index_key = &index_of(table, position)?.schema().key;
    let Some(cell) = index_key.with(&value, |cell| Ok(Some(RowBuffer::from(cell))))? else {
        return Ok(Rows::collected(Vec::new()));
    };
    let mut rows = table.unhidden(search_index(table, position, &cell).await?).await?;
    if let Some(overlay) = table.overlay_rows() {
        for Row { data, .. } in search_index(overlay, position, &cell).await? {
            table.check_held(data.key())?;
            rows.push(Row { schema: table.schema(), data });
        }
    }
    Ok(Rows::collected(rows))
}

fn index_of<T: RowReader>(table: &T, position: usize) -> Result<&T> {
    let index = table.indexes().iter().find(|index| index.0 == position);
    index.map(|(_, index)| index).ok_or_else(|| no_index(&table.schema().columns[position].name))
}

/// The rows in the shards of `table` that have `cell` in the column at `position`.
async fn search_index<'t>(
    table: &'t impl RowReader,
    position: usize,
    cell: &[u8],
) -> Result<Vec<Row<'t>>> {
    let (index, mut rows) = (index_of(table, position)?, Vec::new());
    let (first, others) = match index.first_rows_of(cell).await? {
        FirstRows::All(mut all) => (all.next(), Some(all)),
        FirstRows::OneOfMany(first) => (Some(first), None),
    };
    let has_value = |row: &Row<'_>| matches!(row.cell(position), Ok(Some(own)) if *own == *cell);
    // The index stores no values, so an absent one leads to the places of another. The first row
    // tells, before any more is read.
    let places = places_in_index(first)?;
    rows.extend(table.rows_at(&places).await?.into_iter().flatten().filter(has_value));
    if !rows.is_empty() {
        let places = match others {
            Some(others) => places_in_index(others)?,
            None => places_in_index(index.rows_of(cell).await?.skip(1))?,
        };
        rows.extend(table.rows_at(&places).await?.into_iter().flatten().filter(has_value));
    }
    Ok(rows)
}

fn places_in_index<'t>(rows: impl IntoIterator<Item = Row<'t>>) -> Result<Vec<u64>> {
    let place = |row: Row<'_>| match row.stored(row.schema.columns.len() - 1)? {
        Value::UInt(place) => Ok(place),
        _ => Err(malformed()),
    };
    rows.into_iter().map(place).collect()
}

/// The key record of a linked entry.
pub(crate) fn key_of(mut rows: Rows<'_>) -> Result<Vec<u8>> {
    Ok(rows.next().ok_or_else(malformed)?.data.key().to_vec())
}

impl<'t> Row<'t> {
    /// The rows of the other table that a `--link` column names, found without hashing: none for
    /// a null, and for a list those of each item in turn.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if the column is no link or the row is a `Remote`'s,
    /// and [`FetchAgain`](crate::ErrorKind::FetchAgain) if the other table is damaged.
    pub fn follow(&self, column: impl ColumnRef) -> Result<Rows<'t>> {
        let position = self.schema.resolve(&column)?;
        let (linked, mut rows) = (self.linked(position)?, Vec::new());
        for place in self.linked_places(position)? {
            rows.extend(linked.rows_at_place(place)?);
        }
        Ok(Rows::collected(rows))
    }

    /// The row with each `--link` column as it was in the input: the key, or the list of keys, that
    /// [`Row::get`] then reads. A row without links comes back as it is.
    ///
    /// # Errors
    ///
    /// As [`Row::follow`].
    #[inline]
    pub fn with_link_keys(self) -> Result<Self> {
        if self.schema.links.is_empty() {
            return Ok(self);
        }
        self.replace_places(|position, place| self.key_at(position, place))
    }

    /// The same, where `key_at` gives the key for a column and a place.
    pub(crate) fn replace_places(
        &self,
        key_at: impl Fn(usize, u64) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let schema = self.schema.with_link_keys()?;
        let mut cells = vec![None; schema.columns.len()];
        for field in &schema.codec.shape.value.fields {
            cells[field.column] = if self.schema.is_link(field.column) {
                self.linked_cell(field.column, &key_at)?
            } else {
                self.cell(field.column)?.map(<[u8]>::to_vec)
            };
        }
        let (shape, mut records) = (&schema.codec.shape.value, self.data.key().to_vec());
        shape.encode(&mut records, |column| cells[column].as_deref());
        let data = RowData::owned(records[..].into(), self.data.key().len(), shape.null_bytes);
        Ok(Self { schema, data })
    }

    /// The cell that the linked column at `position` had in the input.
    pub(super) fn linked_cell(
        &self,
        position: usize,
        key_at: impl Fn(usize, u64) -> Result<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        let Some(places) = self.places(position)? else { return Ok(None) };
        let key = |place: Option<u64>| place.map(|place| key_at(position, place)).transpose();
        let mut keys: Vec<_> = places.into_iter().map(key).collect::<Result<_>>()?;
        let DataType::List(item_type) = &self.schema.columns[position].data_type else {
            return Ok(keys.pop().flatten());
        };
        let mut cell = Vec::new();
        push_list(&mut cell, item_type, keys.iter().map(Option::as_deref));
        Ok(Some(cell))
    }

    pub(super) fn key_at(&self, position: usize, place: u64) -> Result<Vec<u8>> {
        key_of(self.linked(position)?.rows_at_place(place)?)
    }

    /// The places that the linked column at `position` holds, without its nulls.
    pub(crate) fn linked_places(&self, position: usize) -> Result<Vec<u64>> {
        if !self.schema.is_link(position) {
            return Err(not_a_link(&self.schema.columns[position].name));
        }
        Ok(self.places(position)?.into_iter().flatten().flatten().collect())
    }

    /// `None` for a null, as for a list's item that is one.
    fn places(&self, position: usize) -> Result<Option<Vec<Option<u64>>>> {
        let place = |value| match value {
            Value::UInt(place) => Ok(Some(place)),
            Value::Null => Ok(None),
            _ => Err(malformed()),
        };
        Ok(match self.stored(position)? {
            Value::Null => None,
            Value::List(items) => Some(items.map(|item| place(item?)).collect::<Result<_>>()?),
            single => Some(vec![place(single)?]),
        })
    }

    fn linked(&self, position: usize) -> Result<&'t dyn LinkedTable> {
        let name = &self.schema.columns[position].name;
        match self.schema.links.iter().find(|link| link.0 == position) {
            Some((_, Some(linked))) => Ok(&**linked),
            Some((_, None)) => Err(Error::call(format_args!(
                "column {name:?} links to rows that are not on this machine; follow it with `Remote::follow`"
            ))),
            None => Err(not_a_link(name)),
        }
    }
}

fn no_index(column: &str) -> Error {
    Error::call(format_args!(
        "the table has no index on column {column:?}; build it with --also-by {column:?}"
    ))
}

pub(crate) fn not_a_link(column: &str) -> Error {
    Error::call(format_args!(
        "column {column:?} is not a link; read it with `get`, or build the table with --link"
    ))
}
