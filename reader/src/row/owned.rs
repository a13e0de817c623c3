//! A row that borrows nothing.

use std::fmt;
use std::sync::Arc;

use keyship_artifacts::row_data::RowData;

use super::{Row, Schema};

/// A copy of a row, with all that it takes to read it. It outlives the table that it came from,
/// and its links still lead to the rows of that version.
#[derive(Clone)]
pub struct OwnedRow {
    schema: Arc<Schema>,
    data: RowData<'static>,
}

impl Row<'_> {
    /// The same row, free to be kept or sent to another thread.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let kept = table.get("FRA")?.expect("it is in the table").into_owned();
    /// drop(table);
    /// assert_eq!(kept.row().get::<&str>("city")?, "Frankfurt");
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    pub fn into_owned(self) -> OwnedRow {
        OwnedRow { schema: self.schema.shared(), data: self.data.into_owned() }
    }
}

impl OwnedRow {
    /// The row, to read it. Nothing is copied.
    #[inline]
    pub fn row(&self) -> Row<'_> {
        Row { schema: &self.schema, data: self.data.plain().into() }
    }
}

impl fmt::Debug for OwnedRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.row().fmt(f)
    }
}
