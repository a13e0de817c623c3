//! Chooses how a shard stores each column, by looking at every row.

use super::packing::{MOST_FIELD_BITS, RecordPacker, integer, signedness};
use super::{Codebook, ColumnCode, FieldCoding, bits_for, bytes_for};
use crate::manifest::{CompressLevel, Plan};
use crate::row::{RecordShape, RowShape};

/// Finds the [`FieldCoding`]s of a shard.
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
            match &self.codebook.0[column] {
                _ if field.is_null(nulls) => {}
                ColumnCode::Dictionary(words) if !self.has_unknown[column] => {
                    self.has_unknown[column] = words.code(cell).is_none();
                }
                ColumnCode::None => self.widen(column, cell),
                _ => {}
            }
        }
        Some(())
    }

    /// The same for a record without its `nulls` that `packer` packed, with this codebook.
    pub(crate) fn observe_packed(
        &mut self,
        packer: &RecordPacker,
        nulls: &[u8],
        packed: &[u8],
    ) -> Option<()> {
        packer.for_each(packed, |step, stored| {
            let column = step.field.column;
            match &self.codebook.0[column] {
                _ if step.field.is_null(nulls) => {}
                ColumnCode::Dictionary(_) => self.has_unknown[column] |= step.is_unknown(stored),
                ColumnCode::None => self.widen(column, step.lend(stored, &mut [0; 8])?),
                _ => {}
            }
            Some(())
        })
    }

    #[inline]
    fn widen(&mut self, column: usize, cell: &[u8]) {
        if let Some(signed) =
            signedness(self.plan, column).filter(|_| (1..=8).contains(&cell.len()))
        {
            let number = integer(cell, signed);
            let (least, greatest) = self.ranges[column].unwrap_or((number, number));
            self.ranges[column] = Some((least.min(number), greatest.max(number)));
        }
    }

    /// A coding for each column.
    pub(crate) fn finish(self, shape: &RowShape) -> Vec<FieldCoding> {
        let mut codings: Vec<_> = (0..self.ranges.len()).map(|at| self.in_bytes(at)).collect();
        if self.plan.compress_level == CompressLevel::Max {
            for record in [&shape.key, &shape.value] {
                let columns = record.fields.iter().map(|field| field.column);
                let narrower: Vec<_> = columns.filter_map(|column| self.in_bits(column)).collect();
                let (bits, bytes) =
                    narrower.iter().fold((0, 0), |sum, it| (sum.0 + it.bits, sum.1 + it.bytes));
                // Whole bytes are quicker to read.
                if bits.div_ceil(8) < bytes {
                    narrower.iter().for_each(|it| codings[it.column] = it.coding);
                }
            }
        }
        codings
    }

    fn in_bytes(&self, column: usize) -> FieldCoding {
        match (&self.codebook.0[column], self.ranges[column]) {
            (ColumnCode::Symbols(_), _) => FieldCoding::Symbols,
            (ColumnCode::Pieces(_), _) => FieldCoding::Pieces,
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
        }
    }

    /// The column as a field of bits, if that is shorter than in whole bytes.
    fn in_bits(&self, column: usize) -> Option<BitField> {
        let (coding, bits, bytes) = match (&self.codebook.0[column], self.ranges[column]) {
            (ColumnCode::Dictionary(words), _) if !self.has_unknown[column] => {
                (FieldCoding::CodeBits, words.code_bits(), words.code_width())
            }
            (ColumnCode::None, Some((least, greatest))) => {
                let bits = bits_for((greatest - least) as u64);
                (
                    FieldCoding::Bits { least: least as u64, bits: bits as u8 },
                    bits,
                    bits.div_ceil(8),
                )
            }
            _ => return None,
        };
        (bits < 8 * bytes && bits <= MOST_FIELD_BITS).then_some(BitField {
            column,
            coding,
            bits,
            bytes,
        })
    }
}

struct BitField {
    column: usize,
    coding: FieldCoding,
    bits: usize,
    /// What it would take otherwise.
    bytes: usize,
}
