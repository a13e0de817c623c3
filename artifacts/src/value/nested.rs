//! Lists, structs and maps: their byte form, and iterators over their parts.
//!
//! ```text
//! item    varint(length + 1) bytes     or one 0 for null
//! list    0x00 cell cell ...           items of one non-zero width, none null
//!         0x01 item item ...           otherwise
//! struct  item item ...                one for each field
//! map     item item ...                key, value, key, value
//! ```

use std::fmt;

use super::{Value, malformed};
use crate::schema::{Column, DataType};
use crate::{Result, varint};

const PACKED_LIST: u8 = 0;
const ITEMISED_LIST: u8 = 1;

/// Appends one field of a struct, or one key or value of a map.
pub fn push_item(out: &mut Vec<u8>, item: Option<&[u8]>) {
    varint::push(out, item.map_or(0, |cell| cell.len() as u64 + 1));
    out.extend_from_slice(item.unwrap_or_default());
}

/// Appends the cell of a list whose items are of `item_type`.
pub fn push_list<'a>(
    out: &mut Vec<u8>,
    item_type: &DataType,
    items: impl Iterator<Item = Option<&'a [u8]>> + Clone,
) {
    if item_type.width().is_some_and(|width| width > 0) && items.clone().all(|item| item.is_some())
    {
        out.push(PACKED_LIST);
        items.flatten().for_each(|cell| out.extend_from_slice(cell));
    } else {
        out.push(ITEMISED_LIST);
        items.for_each(|item| push_item(out, item));
    }
}

/// Takes what [`push_item`] wrote off the front of `bytes`.
#[inline]
pub(crate) fn take_item<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match varint::take(bytes)?.checked_sub(1) {
        None => Some(None),
        Some(length) => bytes.split_off(..usize::try_from(length).ok()?).map(Some),
    }
}

/// The items that [`push_item`] wrote to `bytes`, as [`push_list`] takes them.
pub fn pushed_items(mut bytes: &[u8]) -> impl Iterator<Item = Option<&[u8]>> + Clone {
    std::iter::from_fn(move || take_item(&mut bytes))
}

/// Decodes the next item. A malformed one empties `rest`, so that iteration ends.
fn next_value<'a>(data_type: &'a DataType, rest: &mut &'a [u8]) -> Result<Value<'a>> {
    let item = take_item(rest).ok_or_else(|| {
        *rest = &[];
        malformed(data_type)
    })?;
    Value::decode(data_type, item)
}

/// The items of a list, in order.
#[derive(Clone, PartialEq)]
pub struct Items<'a> {
    item_type: &'a DataType,
    packed_width: Option<usize>,
    rest: &'a [u8],
}

impl<'a> Items<'a> {
    /// The type of the list's items.
    pub fn item_type(&self) -> &'a DataType {
        self.item_type
    }
}

#[doc(hidden)]
impl<'a> Items<'a> {
    pub fn new(item_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        let (&form, rest) = cell.split_first()?;
        let packed_width = match form {
            PACKED_LIST => Some(item_type.width().filter(|&w| w > 0 && rest.len() % w == 0)?),
            ITEMISED_LIST => None,
            _ => return None,
        };
        Some(Self { item_type, packed_width, rest })
    }

    /// The cells that are left, if they lie one after the other with nothing between.
    pub fn packed_cells(&self) -> Option<&'a [u8]> {
        self.packed_width.map(|_| self.rest)
    }

    /// The next item, undecoded.
    pub fn next_cell(&mut self) -> Option<Result<Option<&'a [u8]>>> {
        if self.rest.is_empty() {
            return None;
        }
        let cell = match self.packed_width {
            Some(width) => self.rest.split_off(..width).map(Some),
            None => take_item(&mut self.rest),
        };
        if cell.is_none() {
            self.rest = &[];
        }
        Some(cell.ok_or_else(|| malformed(self.item_type)))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Result<Value<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_cell()?.and_then(|cell| Value::decode(self.item_type, cell)))
    }
}

/// The fields of a struct with their names, in order.
#[derive(Clone, PartialEq)]
pub struct Fields<'a> {
    pub(super) fields: &'a [Column],
    pub(super) rest: &'a [u8],
}

impl<'a> Iterator for Fields<'a> {
    type Item = Result<(&'a str, Value<'a>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let field = self.fields.split_off_first()?;
        Some(next_value(&field.data_type, &mut self.rest).map(|value| (field.name.as_str(), value)))
    }
}

/// The keys and values of a map, in order.
#[derive(Clone, PartialEq)]
pub struct Pairs<'a> {
    pub(super) key: &'a DataType,
    pub(super) value: &'a DataType,
    pub(super) rest: &'a [u8],
}

impl<'a> Pairs<'a> {
    /// The type of the map's keys.
    pub fn key_type(&self) -> &'a DataType {
        self.key
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<(Value<'a>, Value<'a>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let key = next_value(self.key, &mut self.rest);
        Some(key.and_then(|key| Ok((key, next_value(self.value, &mut self.rest)?))))
    }
}

/// Shows the items, up to the first that is malformed.
impl fmt::Debug for Items<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone().map_while(Result::ok)).finish()
    }
}

/// Shows the fields, up to the first that is malformed.
impl fmt::Debug for Fields<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.clone().map_while(Result::ok)).finish()
    }
}

/// Shows the pairs, up to the first that is malformed.
impl fmt::Debug for Pairs<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.clone().map_while(Result::ok)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_packed_unless_it_holds_a_null() {
        let list_type = DataType::List(Box::new(DataType::UInt8));
        for (items, bytes, second) in [
            ([Some(&[7_u8][..]), Some(&[9])], &[0_u8, 7, 9][..], Value::UInt(9)),
            ([Some(&[7]), None], &[1, 2, 7, 0], Value::Null),
        ] {
            let mut cell = Vec::new();
            push_list(&mut cell, &DataType::UInt8, items.into_iter());
            assert_eq!(cell, bytes);
            let Ok(Value::List(read)) = Value::decode(&list_type, Some(&cell)) else { panic!() };
            assert_eq!(format!("{read:?}"), format!("[UInt(7), {second:?}]"));
            assert_eq!(read.collect::<Result<Vec<_>>>(), Ok(vec![Value::UInt(7), second]));
        }
    }
}
