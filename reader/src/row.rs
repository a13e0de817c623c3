//! One row, and reading its columns.

use std::fmt;

use keyship_artifacts::row::RowData;
use keyship_artifacts::schema::Column;

use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};

use crate::cell::FromCell;
use crate::refusal;
use crate::rows::Rows;
use crate::schema::{ColumnRef, Schema};
use crate::shards::Shards;
use crate::stored::StoredRow;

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

    pub(crate) fn linked(&self, position: usize) -> Result<&'t Shards> {
        let name = &self.schema.columns[position].name;
        match self.schema.links.iter().find(|link| link.0 == position) {
            Some((_, Some(linked))) => Ok(linked),
            Some((_, None)) => Err(Error::call(format_args!(
                "column {name:?} links to rows that are not on this machine; follow it with `Remote::follow`"
            ))),
            None => Err(refusal::not_a_link(name)),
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
