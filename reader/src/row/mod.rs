//! One row, and reading its columns. A `Table` and a `Remote` give the same rows.

mod columns;
#[cfg(feature = "serde")]
mod deserialize;
mod from_cell;
pub(crate) mod links;
mod owned;
mod rows;
#[cfg(feature = "text")]
mod text;

use std::fmt;

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::schema::Column;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, ErrorKind, Result};

pub(crate) use columns::Schema;
pub use columns::{ColumnHandle, ColumnRef};
pub use from_cell::FromCell;
pub use owned::OwnedRow;
pub(crate) use rows::Found;
pub use rows::Rows;

use crate::key::Key;

/// A row of a table. It points into the map, unless it was compressed, cached or fetched.
#[derive(Clone)]
pub struct Row<'t> {
    pub(crate) schema: &'t Schema,
    pub(crate) data: RowData<'t>,
}

impl<'t> Row<'t> {
    /// Reads one column, and no other, as any type that [`FromCell`] lists for it.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let row = table.get("WDH")?.expect("it is in the table");
    /// assert_eq!(row.get::<&str>("city")?, "Windhoek");
    /// assert_eq!(row.get::<u16>("elevation_m")?, 1719);
    /// assert_eq!(row.get::<Option<i32>>("runways")?, None);
    /// assert!(row.get::<i32>("runways").is_err());
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`FixCall`](ErrorKind::FixCall) if the table has no such column or does not store it, or
    /// if the value is not a `T`.
    #[inline(always)]
    pub fn get<'r, T: FromCell<'r>>(&'r self, column: impl ColumnRef) -> Result<T> {
        let position = self.schema.resolve(&column)?;
        let Some(field) = &self.schema.readable[position] else {
            return Err(self.schema.not_stored(position));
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

    /// The row with its key's columns, where the table was built with `--keyless` and so does not
    /// store them. `key` is the one that found it. Any other row comes back as it is.
    ///
    /// # Errors
    ///
    /// [`FixCall`](ErrorKind::FixCall) if `key` is not one that the table can have.
    #[inline]
    pub fn with_key(self, key: impl Key) -> Result<Self> {
        if !self.schema.is_keyless() {
            return Ok(self);
        }
        let restored = self.schema.key.with(&key, |key| self.with_key_record(key).map(Some))?;
        restored.ok_or_else(|| Error::call("no row can have that key; give the one that found it"))
    }

    pub(crate) fn with_key_record(&self, key: &[u8]) -> Result<Self> {
        let ((nulls, body), mut buffer) = (self.data.value(), RowBuffer::from(key));
        buffer.extend_from_slice(nulls);
        buffer.extend_from_slice(body);
        let data = RowData::owned(buffer, key.len(), nulls.len());
        Ok(Self { schema: self.schema.with_key()?, data })
    }

    /// The cell that is stored for the column at `position`; `None` for a null.
    #[inline]
    pub(crate) fn cell(&self, position: usize) -> Result<Option<&[u8]>> {
        self.data.cell(&self.schema.codec.shape.fields[position]).ok_or_else(malformed)
    }

    /// The same, decoded. For a link that is a place, and not a key.
    pub(crate) fn stored(&self, position: usize) -> Result<Value<'_>> {
        Value::decode(&self.schema.codec.plan.columns[position].data_type, self.cell(position)?)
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

#[cold]
pub(crate) fn malformed() -> Error {
    let message = "a stored row does not have the table's columns; rebuild the table";
    Error::new(ErrorKind::FetchAgain, message)
}

#[cold]
pub(crate) fn many_rows_a_key() -> Error {
    Error::call("a key of this table can have many rows; use `get_all`")
}
