//! Packs a record field by field, and restores it.
//!
//! A packed record has the same nulls and the same order of fields as a plain one. A field whose
//! packed size varies stands behind its varint length, unless it is the last.

use serde::{Deserialize, Serialize};

use super::{Codebook, ColumnCode, bytes_for};
use crate::bits::word_at;
use crate::manifest::Plan;
use crate::row::{Field, RecordShape, RowBuffer};
use crate::varint;

/// How one shard stores one column of a compressed table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FieldCoding {
    /// The cell itself.
    Plain,
    /// The integer's distance from the shard's least, in `width` bytes. 0 for a null.
    Narrow {
        /// The least, in two's complement.
        least: u64,
        /// The bytes of a distance.
        width: u8,
    },
    /// The codes of the column's symbols.
    Symbols,
    /// The number of the value in the column's dictionary. 0 for a null.
    Code,
    /// The same, or the number after the last followed by the cell itself.
    CodeOrCell,
}

/// Finds the [`FieldCoding`]s of a shard by looking at every row.
pub(crate) struct Survey<'a> {
    plan: &'a Plan,
    codebook: &'a Codebook,
    /// By column, the least and the greatest integer.
    ranges: Vec<Option<(i128, i128)>>,
    /// By column, whether a value was not in the dictionary.
    has_unknown: Vec<bool>,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(plan: &'a Plan, codebook: &'a Codebook) -> Self {
        let columns = plan.columns.len();
        Self { plan, codebook, ranges: vec![None; columns], has_unknown: vec![false; columns] }
    }

    pub(crate) fn observe(&mut self, shape: &RecordShape, record: &[u8]) -> Option<()> {
        let (nulls, mut body) = record.split_at_checked(shape.null_bytes)?;
        for field in &shape.fields {
            let (cell, column) = (field.take(&mut body)?, field.column);
            match (&self.codebook.0[column], self.plan.columns[column].data_type.signedness()) {
                _ if field.is_null(nulls) => {}
                (ColumnCode::Dictionary(words), _) if !self.has_unknown[column] => {
                    self.has_unknown[column] = words.code(cell).is_none();
                }
                (ColumnCode::None, Some(signed)) if cell.len() <= 8 => {
                    self.widen(column, integer(cell, signed));
                }
                _ => {}
            }
        }
        Some(())
    }

    /// The same for a record without its `nulls` that was packed with this codebook and `codings`.
    pub(crate) fn observe_packed(
        &mut self,
        codings: &[FieldCoding],
        shape: &RecordShape,
        nulls: &[u8],
        mut packed: &[u8],
    ) -> Option<()> {
        let packer = Packer { plan: self.plan, codebook: self.codebook, codings };
        for (nth, field) in shape.fields.iter().enumerate() {
            let (stored, column) = (packer.take(shape, nth, &mut packed)?, field.column);
            let signed = || packer.plan.columns[column].data_type.signedness();
            match (codings[column], &self.codebook.0[column]) {
                _ if field.is_null(nulls) => {}
                (FieldCoding::CodeOrCell, ColumnCode::Dictionary(words)) => {
                    let code = little_endian(stored.get(..words.code_width())?);
                    self.has_unknown[column] |= words.value(code).is_none();
                }
                (FieldCoding::Narrow { least, .. }, _) => {
                    let cell = least.wrapping_add(little_endian(stored)).to_le_bytes();
                    let cell = cell.get(..field.width().filter(|&width| width > 0)?)?;
                    self.widen(column, integer(cell, signed()?));
                }
                (FieldCoding::Plain, ColumnCode::None) if stored.len() <= 8 => {
                    signed()
                        .into_iter()
                        .for_each(|signed| self.widen(column, integer(stored, signed)));
                }
                _ => {}
            }
        }
        Some(())
    }

    fn widen(&mut self, column: usize, number: i128) {
        let (least, greatest) = self.ranges[column].unwrap_or((number, number));
        self.ranges[column] = Some((least.min(number), greatest.max(number)));
    }

    /// A coding for each column.
    pub(crate) fn finish(self) -> Vec<FieldCoding> {
        let coding = |(column, code): (usize, &ColumnCode)| match (code, self.ranges[column]) {
            (ColumnCode::Symbols(_), _) => FieldCoding::Symbols,
            (ColumnCode::Dictionary(_), _) if self.has_unknown[column] => FieldCoding::CodeOrCell,
            (ColumnCode::Dictionary(_), _) => FieldCoding::Code,
            (ColumnCode::None, Some((least, greatest))) => {
                let width = bytes_for((greatest - least) as u64);
                if Some(width) < self.plan.columns[column].data_type.width() {
                    FieldCoding::Narrow { least: least as u64, width: width as u8 }
                } else {
                    FieldCoding::Plain
                }
            }
            (ColumnCode::None, None) => FieldCoding::Plain,
        };
        self.codebook.0.iter().enumerate().map(coding).collect()
    }
}

fn integer(cell: &[u8], signed: bool) -> i128 {
    let (word, unused) = (little_endian(cell), 64 - cell.len() as u32 * 8);
    if signed { ((word << unused) as i64 >> unused).into() } else { word.into() }
}

#[inline]
fn little_endian(bytes: &[u8]) -> u64 {
    match bytes.len() {
        8.. => word_at(bytes, 0),
        _ => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The codebook and one shard's codings.
#[derive(Clone, Copy)]
pub(crate) struct Packer<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) codebook: &'a Codebook,
    pub(crate) codings: &'a [FieldCoding],
}

impl Packer<'_> {
    /// Appends the packed form of `body`, a record without its `nulls`.
    pub(crate) fn pack(
        &self,
        shape: &RecordShape,
        nulls: &[u8],
        mut body: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        for (nth, field) in shape.fields.iter().enumerate() {
            let (cell, start) = (field.take(&mut body)?, out.len());
            match (self.codings[field.column], &self.codebook.0[field.column]) {
                (FieldCoding::Narrow { least, width }, _) => {
                    let signed = self.plan.columns[field.column].data_type.signedness()?;
                    let distance = (integer(cell, signed) as u64).wrapping_sub(least);
                    let distance = if field.is_null(nulls) { 0 } else { distance };
                    out.extend_from_slice(&distance.to_le_bytes()[..width.into()]);
                }
                (_, ColumnCode::Symbols(symbols)) => symbols.encode(cell, out),
                (_, ColumnCode::Dictionary(words)) => {
                    let code = if field.is_null(nulls) { Some(0) } else { words.code(cell) };
                    let number = code.unwrap_or(words.unknown());
                    out.extend_from_slice(&number.to_le_bytes()[..words.code_width()]);
                    out.extend_from_slice(if code.is_some() { &[] } else { cell });
                }
                (_, ColumnCode::None) => out.extend_from_slice(cell),
            }
            if self.packed_width(field)?.is_none() && nth + 1 < shape.fields.len() {
                let (length, used) = varint::to_array((out.len() - start) as u64);
                out.splice(start..start, length.into_iter().take(used));
            }
        }
        Some(())
    }

    /// The size of every packed cell of `field`, if they have one.
    #[inline]
    fn packed_width(&self, field: &Field) -> Option<Option<usize>> {
        Some(match (self.codings.get(field.column)?, &self.codebook.0[field.column]) {
            (FieldCoding::Plain, _) => field.width(),
            (FieldCoding::Narrow { width, .. }, _) => Some((*width).into()),
            (FieldCoding::Code, ColumnCode::Dictionary(words)) => Some(words.code_width()),
            _ => None,
        })
    }

    /// Takes the `nth` field's packed cell off the front of `packed`.
    #[inline(always)]
    pub(crate) fn take<'p>(
        &self,
        shape: &RecordShape,
        nth: usize,
        packed: &mut &'p [u8],
    ) -> Option<&'p [u8]> {
        match self.packed_width(&shape.fields[nth])? {
            Some(width) => packed.split_off(..width),
            None if nth + 1 < shape.fields.len() => varint::take_field(packed),
            None => Some(std::mem::take(packed)),
        }
    }

    /// Appends the plain form of `packed`, a record without its `nulls`.
    #[inline]
    pub(crate) fn unpack(
        &self,
        shape: &RecordShape,
        nulls: &[u8],
        mut packed: &[u8],
        out: &mut RowBuffer,
    ) -> Option<()> {
        for (nth, field) in shape.fields.iter().enumerate() {
            let stored = self.take(shape, nth, &mut packed)?;
            let start = out.len();
            match (self.codings[field.column], &self.codebook.0[field.column]) {
                _ if field.is_null(nulls) => {
                    let width = field.width().unwrap_or(0);
                    out.reserve_tail(width).fill(0);
                    out.advance(width);
                }
                (FieldCoding::Plain, _) => out.extend_from_slice(stored),
                (FieldCoding::Narrow { least, .. }, _) => {
                    let number = least.wrapping_add(little_endian(stored));
                    out.extend_from_slice(number.to_le_bytes().get(..field.width()?)?);
                }
                (_, ColumnCode::Symbols(symbols)) => symbols.decode(stored, out),
                (_, ColumnCode::Dictionary(words)) => {
                    let (code, cell) = stored.split_at_checked(words.code_width())?;
                    out.extend_from_slice(words.value(little_endian(code)).unwrap_or(cell));
                }
                (_, ColumnCode::None) => return None,
            }
            if field.has_length() {
                out.prefix_length(start);
            }
        }
        Some(())
    }
}
