//! A row is two records: the key, and the value that holds every other column.
//!
//! ```text
//! record   nulls      one bit a field, in field order; a key has none
//!          fixed      the cells of one size, in column order; zeros for a null
//!          variable   the other cells, each behind its length as a varint; empty for a null.
//!                     The last has no length: it runs to the record's end
//! ```
//!
//! So a key of one column is that column's cell, and equal rows have equal bytes.

mod buffer;

pub use buffer::RowBuffer;

use crate::manifest::Plan;
use crate::varint;

/// Where a field's cell is, after the nulls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CellPosition {
    Fixed {
        start: u32,
        width: u32,
    },
    /// After `fixed_bytes` and `nth` other variable cells.
    Variable {
        fixed_bytes: u32,
        nth: u32,
        is_last: bool,
    },
}

/// One column's place in its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    /// The column's position in the plan.
    pub column: usize,
    /// Whether the record is the key.
    pub in_key: bool,
    number: u32,
    position: CellPosition,
}

impl Field {
    /// Its position among the fields of its record.
    #[inline(always)]
    pub(crate) fn number(&self) -> usize {
        self.number as usize
    }

    /// The size of its cells, if they have one.
    pub fn width(&self) -> Option<usize> {
        match self.position {
            CellPosition::Fixed { width, .. } => Some(width as usize),
            CellPosition::Variable { .. } => None,
        }
    }

    /// Where its cell is in a record without its nulls, if its cells have one size.
    #[inline]
    pub fn fixed_bytes(&self) -> Option<std::ops::Range<usize>> {
        match self.position {
            CellPosition::Fixed { start, width } => Some(start as usize..(start + width) as usize),
            CellPosition::Variable { .. } => None,
        }
    }

    /// Whether a record's `nulls` say so. They are empty where there are none.
    #[inline(always)]
    pub fn is_null(&self, nulls: &[u8]) -> bool {
        nulls.get(self.number as usize / 8).is_some_and(|byte| byte >> (self.number % 8) & 1 == 1)
    }

    /// Its cell in `body`, a record without its nulls. `None` if the record is malformed.
    #[inline(always)]
    pub fn cell<'a>(&self, body: &'a [u8]) -> Option<&'a [u8]> {
        match self.position {
            CellPosition::Fixed { start, width } => {
                body.get(start as usize..(start + width) as usize)
            }
            CellPosition::Variable { fixed_bytes, nth, is_last } => {
                let mut rest = body.get(fixed_bytes as usize..)?;
                for _ in 0..nth {
                    varint::take_field(&mut rest)?;
                }
                if is_last { Some(rest) } else { varint::take_field(&mut rest) }
            }
        }
    }

    /// Takes its cell off the front of `body`, when a record is read in field order.
    #[inline(always)]
    pub fn take<'a>(&self, body: &mut &'a [u8]) -> Option<&'a [u8]> {
        match self.position {
            CellPosition::Fixed { width, .. } => body.split_off(..width as usize),
            CellPosition::Variable { is_last: true, .. } => Some(std::mem::take(body)),
            CellPosition::Variable { .. } => varint::take_field(body),
        }
    }

    /// Whether its cell stands behind a length.
    #[inline(always)]
    pub fn has_length(&self) -> bool {
        matches!(self.position, CellPosition::Variable { is_last: false, .. })
    }
}

/// The fields of a key or of a value.
#[derive(Clone, Debug)]
pub struct RecordShape {
    /// In stored order.
    pub fields: Vec<Field>,
    /// The size of the nulls.
    pub null_bytes: usize,
}

impl RecordShape {
    fn new(plan: &Plan, columns: impl Iterator<Item = usize>, in_key: bool) -> Self {
        let width = |column: usize| plan.columns[column].data_type.width();
        let mut columns: Vec<usize> = columns.collect();
        columns.sort_by_key(|&column| width(column).is_none());
        let (mut fixed_bytes, mut variable) = (0, 0..);
        let fields = columns.iter().enumerate().map(|(number, &column)| {
            let position = if let Some(width) = width(column) {
                fixed_bytes += width as u32;
                CellPosition::Fixed { start: fixed_bytes - width as u32, width: width as u32 }
            } else {
                let (nth, is_last) = (variable.next().unwrap_or(0), number + 1 == columns.len());
                CellPosition::Variable { fixed_bytes, nth, is_last }
            };
            Field { column, in_key, number: number as u32, position }
        });
        let null_bytes = if in_key { 0 } else { columns.len().div_ceil(8) };
        Self { fields: fields.collect(), null_bytes }
    }

    /// Appends the record whose cells `cell` gives by column. `false` if a key has a null.
    #[inline(always)]
    pub fn encode<'a>(
        &self,
        out: &mut Vec<u8>,
        mut cell: impl FnMut(usize) -> Option<&'a [u8]>,
    ) -> bool {
        let nulls = out.len();
        match self.null_bytes {
            0 => {}
            1 => out.push(0),
            count => out.resize(nulls + count, 0),
        }
        for field in &self.fields {
            match cell(field.column) {
                Some(cell) if field.has_length() => varint::push_field(out, cell),
                Some(cell) => out.extend_from_slice(cell),
                None if field.in_key => return false,
                None => {
                    out[nulls + field.number as usize / 8] |= 1 << (field.number % 8);
                    let zeros = field.width().unwrap_or(field.has_length().into());
                    out.resize(out.len() + zeros, 0);
                }
            }
        }
        true
    }
}

/// Where every column of a table is.
#[derive(Clone, Debug)]
pub struct RowShape {
    /// The key's fields.
    pub key: RecordShape,
    /// The value's fields.
    pub value: RecordShape,
    /// The same fields, by column.
    pub fields: Vec<Field>,
}

impl RowShape {
    /// The shape of the rows of a plan that passed its check.
    pub fn new(plan: &Plan) -> Self {
        let mut in_key = vec![false; plan.columns.len()];
        plan.key.iter().for_each(|&column| in_key[column] = true);
        let key = RecordShape::new(plan, plan.key.iter().copied(), true);
        let value = RecordShape::new(plan, (0..in_key.len()).filter(|&c| !in_key[c]), false);
        let mut fields = [&key.fields[..], &value.fields].concat();
        fields.sort_by_key(|field| field.column);
        Self { key, value, fields }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::DataType::{Text, UInt16};
    use crate::testing::plan;

    #[test]
    fn a_value_is_nulls_then_fixed_then_variable_cells() {
        let shape = RowShape::new(&plan(&[Text, Text, UInt16, Text, UInt16, Text], 1));
        let cells: [Option<&[u8]>; 6] =
            [Some(b"k"), Some(b"ab"), Some(&[1, 2]), None, None, Some(b"z")];
        let mut record = Vec::new();
        assert!(shape.value.encode(&mut record, |column| cells[column]));
        let nulls = [0b0_1010];
        let (fixed, variable) = ([1, 2, 0, 0], [2, b'a', b'b', 0, b'z']);
        assert_eq!(record, [&nulls[..], &fixed, &variable].concat());
        for field in &shape.fields[1..] {
            let cell = field.cell(&record[1..]).filter(|_| !field.is_null(&nulls));
            assert_eq!(cell, cells[field.column]);
        }
    }

    #[test]
    fn composite_keys_keep_their_parts_apart_and_refuse_nulls() {
        let shape = RowShape::new(&plan(&[Text, Text], 2)).key;
        let key = |parts: [Option<&'static str>; 2]| {
            let mut key = Vec::new();
            shape.encode(&mut key, |column| parts[column].map(str::as_bytes)).then_some(key)
        };
        assert_ne!(key([Some("ab"), Some("c")]), key([Some("a"), Some("bc")]));
        assert_eq!(key([Some("a"), None]), None);
    }
}
