//! A row's cells as they are stored, for code that handles rows of any table.

use keyship_artifacts::row::RowData;
use keyship_artifacts::schema::DataType;
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, ErrorKind, Result};

use crate::Row;

/// A trait, so that these are no methods of `Row` to those who do not import it.
#[doc(hidden)]
pub trait StoredRow<'t> {
    fn scheme(&self) -> &'t Scheme;

    fn is_link(&self, position: usize) -> bool;

    fn data(&self) -> &RowData<'t>;

    /// The cell that is stored for the column at `position`, decoded.
    fn stored(&self, position: usize) -> Result<Value<'_>>;

    /// The places that the linked column at `position` holds; `None` for a null, as for an item.
    fn places(&self, position: usize) -> Result<Option<Vec<Option<u64>>>>;

    /// The cell that the linked column at `position` had in the input.
    fn linked_cell(&self, position: usize) -> Result<Option<Vec<u8>>>;

    /// The same, where `key_at` gives the key at a place in the linked table.
    fn linked_cell_with(
        &self,
        position: usize,
        key_at: impl FnMut(u64) -> Result<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>>;
}

impl<'t> StoredRow<'t> for Row<'t> {
    fn scheme(&self) -> &'t Scheme {
        &self.schema.scheme
    }

    fn is_link(&self, position: usize) -> bool {
        self.schema.links.iter().any(|link| link.0 == position)
    }

    fn data(&self) -> &RowData<'t> {
        &self.data
    }

    fn stored(&self, position: usize) -> Result<Value<'_>> {
        let scheme = &self.schema.scheme;
        let cell = self.data.cell(&scheme.shape.fields[position]).ok_or_else(malformed)?;
        Value::decode(&scheme.plan.columns[position].data_type, cell)
    }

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

    fn linked_cell(&self, position: usize) -> Result<Option<Vec<u8>>> {
        let linked = self.linked(position)?;
        self.linked_cell_with(position, |place| {
            let ((shard, entry), mut key) = (linked.at(place)?, Default::default());
            shard.directory().push_key(entry.key, &mut key)?;
            Ok(key.to_vec())
        })
    }

    fn linked_cell_with(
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
