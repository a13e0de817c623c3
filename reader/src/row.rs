//! One row, and reading its columns.

use std::fmt;

use keyship_artifacts::row::RowData;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, ErrorKind, Result};

use crate::cell::FromCell;
use crate::rows::Rows;
use crate::schema::{ColumnRef, Schema};
use crate::shards::Shards;

/// A row of a table. It points into the map, unless it was compressed, cached or fetched.
#[derive(Clone)]
pub struct Row<'t> {
    pub(crate) schema: &'t Schema,
    pub(crate) data: RowData<'t>,
}

impl<'t> Row<'t> {
    /// Reads one column, and no other, as any type that [`FromCell`] lists for it.
    ///
    /// ```no_run
    /// # fn read(row: keyship_reader::Row) -> keyship_reader::Result<()> {
    /// let name: &str = row.get("name")?;
    /// let price = row.get::<Option<f64>>("price")?;
    /// # Ok(()) }
    /// ```
    #[inline(always)]
    pub fn get<'r, T: FromCell<'r>>(&'r self, column: impl ColumnRef) -> Result<T> {
        let position = self.schema.resolve(&column)?;
        let Some(field) = &self.schema.readable[position] else {
            return Err(self.not_stored(position));
        };
        let data_type = &self.schema.columns[position].data_type;
        let decoded = self.data.cell(field).and_then(|cell| T::decode_nullable(data_type, cell));
        decoded.ok_or_else(|| self.not_a(position, std::any::type_name::<T>()))
    }

    /// The bytes of all that is not the key. If that is one text or binary column, they are its
    /// value, and empty for a null; if it is one number, they are little-endian.
    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        self.data.value().1
    }

    /// The columns of the row's table.
    pub fn columns(&self) -> &'t [Column] {
        &self.schema.columns
    }

    /// The rows of the other table that a `--link` column names, found without hashing: none for
    /// a null, and for a list those of each item in turn.
    pub fn follow(&self, column: impl ColumnRef) -> Result<Rows<'t>> {
        let position = self.schema.resolve(&column)?;
        let (linked, mut rows) = (self.linked(position)?, Vec::new());
        for place in self.places(position)?.into_iter().flatten().flatten() {
            rows.extend(Rows::of_entry(linked, Some(linked.at(place)?))?);
        }
        Ok(Rows::collected(rows))
    }

    fn linked(&self, position: usize) -> Result<&'t Shards> {
        let name = &self.schema.columns[position].name;
        match self.schema.links.iter().find(|link| link.0 == position) {
            Some((_, Some(linked))) => Ok(linked),
            Some((_, None)) => Err(Error::call(format_args!(
                "column {name:?} links to rows that are not on this machine; follow it with `Remote::follow`"
            ))),
            None => Err(Error::call(format_args!(
                "column {name:?} is not a link; read it with `get`, or build the table with --link"
            ))),
        }
    }

    #[cold]
    fn not_stored(&self, position: usize) -> Error {
        let name = &self.schema.columns[position].name;
        Error::call(if self.schema.scheme.shape.fields[position].in_key {
            format!("column {name:?} is not stored, since the table was built with --keyless")
        } else {
            format!("column {name:?} is a link to another table; read it with `follow`")
        })
    }

    #[cold]
    fn not_a(&self, position: usize, wanted: &str) -> Error {
        let Column { name, data_type, .. } = &self.schema.columns[position];
        let (value, way_out) = match self.stored(position) {
            Ok(Value::Null) => ("null".into(), "read it as an `Option`"),
            Ok(Value::Int(number)) => {
                (format!("the {data_type} {number}"), "read it as a type that holds it")
            }
            Ok(Value::UInt(number)) => {
                (format!("the {data_type} {number}"), "read it as a type that holds it")
            }
            Ok(_) => (data_type.to_string(), "see `FromCell` for the types that it can be read as"),
            Err(malformed) => return malformed,
        };
        Error::call(format_args!(
            "column {name:?} is {value}, which is not a `{wanted}`; {way_out}"
        ))
    }
}

/// For the command line, which prints any row; no part of the public promise.
#[doc(hidden)]
impl<'t> Row<'t> {
    pub fn scheme(&self) -> &'t Scheme {
        &self.schema.scheme
    }

    pub fn is_link(&self, position: usize) -> bool {
        self.schema.links.iter().any(|link| link.0 == position)
    }

    pub fn data(&self) -> &RowData<'t> {
        &self.data
    }

    /// The cell that is stored for the column at `position`, decoded.
    pub fn stored(&self, position: usize) -> Result<Value<'_>> {
        let scheme = &self.schema.scheme;
        let cell = self.data.cell(&scheme.shape.fields[position]).ok_or_else(malformed)?;
        Value::decode(&scheme.plan.columns[position].data_type, cell)
    }

    /// The places that the linked column at `position` holds; `None` for a null, as for an item.
    pub fn places(&self, position: usize) -> Result<Option<Vec<Option<u64>>>> {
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

    /// The cell that the linked column at `position` had in the input.
    pub fn linked_cell(&self, position: usize) -> Result<Option<Vec<u8>>> {
        let linked = self.linked(position)?;
        self.linked_cell_with(position, |place| {
            let ((shard, entry), mut key) = (linked.at(place)?, Default::default());
            shard.directory().push_key(entry.key, &mut key)?;
            Ok(key.to_vec())
        })
    }

    /// The same, where `key_at` gives the key at a place in the linked table.
    pub fn linked_cell_with(
        &self,
        position: usize,
        mut key_at: impl FnMut(u64) -> Result<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        let Some(places) = self.places(position)? else { return Ok(None) };
        let keys = places.into_iter().map(|place| place.map(&mut key_at).transpose());
        let mut keys: Vec<_> = keys.collect::<Result<_>>()?;
        let DataType::List(item_type) = &self.schema.columns[position].data_type else {
            return Ok(keys.pop().flatten());
        };
        let mut cell = Vec::new();
        keyship_artifacts::value::push_list(
            &mut cell,
            item_type,
            keys.iter().map(Option::as_deref),
        );
        Ok(Some(cell))
    }
}

#[cold]
fn malformed() -> Error {
    Error::new(
        ErrorKind::FetchAgain,
        "a stored row does not have the table's columns; rebuild the table",
    )
}

impl fmt::Debug for Row<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for field in self.schema.readable.iter().flatten() {
            let name = &self.schema.columns[field.column].name;
            match self.stored(field.column) {
                Ok(value) => map.entry(name, &value),
                Err(error) => map.entry(name, &error),
            };
        }
        map.finish()
    }
}
