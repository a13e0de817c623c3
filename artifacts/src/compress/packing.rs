//! Packs a record field by field, and restores all of it or a part.
//!
//! ```text
//! packed   bits     the fields that are coded in bits, in order, padded to a whole byte
//!          others   in order. One whose size varies is behind its varint length, unless it is last
//! ```

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Codebook, ColumnCode, Dictionary, Pieces, Symbols};
use crate::bits::{low_bits, word_at};
use crate::manifest::{CompressLevel, Plan};
use crate::row::{Field, RecordShape, RowBuffer, RowShape};
use crate::schema::DataType;
use crate::varint;

/// So that a field lies within eight bytes, wherever in a byte it starts.
pub(super) const MOST_FIELD_BITS: usize = 56;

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
    /// The codes of the column's pieces. Since format 2, as are those below.
    Pieces,
    /// As `Narrow`, among the record's bits.
    Bits {
        /// The least, in two's complement.
        least: u64,
        /// The bits of a distance.
        bits: u8,
    },
    /// As `Code`, among the record's bits.
    CodeBits,
}

/// Whether the column is a signed integer or an unsigned one, if it is coded as either.
#[inline]
pub(super) fn signedness(plan: &Plan, column: usize) -> Option<bool> {
    match &plan.columns[column].data_type {
        DataType::Bool if plan.compress_level == CompressLevel::Max => Some(false),
        data_type => data_type.signedness(),
    }
}

/// The integer in a cell of one to eight bytes.
pub fn integer(cell: &[u8], signed: bool) -> i128 {
    let (word, unused) = (little_endian(cell), 64 - cell.len() as u32 * 8);
    if signed { ((word << unused) as i64 >> unused).into() } else { word.into() }
}

#[inline]
fn little_endian(bytes: &[u8]) -> u64 {
    match *bytes {
        [low] => low.into(),
        [low, high] => u16::from_le_bytes([low, high]).into(),
        _ if bytes.len() >= 8 => word_at(bytes, 0),
        _ => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// What stands for a cell.
enum Method {
    Plain,
    Distance { least: u64, signed: bool, width: usize },
    Code(Arc<Dictionary>),
    CodeOrCell(Arc<Dictionary>),
    Symbols(Arc<Symbols>),
    Pieces(Arc<Pieces>),
}

/// Where that is in a packed record.
#[derive(Clone, Copy)]
enum Extent {
    Bits { start: usize, count: usize },
    Bytes(usize),
    Prefixed,
    Rest,
}

/// One field of a packed record.
pub(crate) struct Step {
    pub(super) field: Field,
    method: Method,
    extent: Extent,
    /// The nearest step, up to this one, that starts at the same byte of every record; and that byte.
    anchor: (usize, usize),
}

impl Step {
    /// `None` if the coding does not suit the column. `bits` counts the record's bits so far.
    fn new(
        plan: &Plan,
        field: Field,
        (coding, code): (FieldCoding, &ColumnCode),
        bits: &mut usize,
    ) -> Option<Self> {
        let distance = |least| {
            let width = field.width().filter(|width| (1..=8).contains(width))?;
            Some(Method::Distance { least, signed: signedness(plan, field.column)?, width })
        };
        let mut among_bits = |count| {
            *bits += count;
            (count <= MOST_FIELD_BITS).then_some(Extent::Bits { start: *bits - count, count })
        };
        let (method, extent) = match (coding, code) {
            (FieldCoding::Plain, _) => {
                (Method::Plain, field.width().map_or(Extent::Prefixed, Extent::Bytes))
            }
            (FieldCoding::Narrow { least, width: width @ ..=8 }, _) => {
                (distance(least)?, Extent::Bytes(width.into()))
            }
            (FieldCoding::Bits { least, bits }, _) => (distance(least)?, among_bits(bits.into())?),
            (FieldCoding::Code, ColumnCode::Dictionary(words)) => {
                (Method::Code(words.clone()), Extent::Bytes(words.code_width()))
            }
            (FieldCoding::CodeBits, ColumnCode::Dictionary(words)) => {
                (Method::Code(words.clone()), among_bits(words.code_bits())?)
            }
            (FieldCoding::CodeOrCell, ColumnCode::Dictionary(words)) => {
                (Method::CodeOrCell(words.clone()), Extent::Prefixed)
            }
            (FieldCoding::Symbols, ColumnCode::Symbols(symbols)) => {
                (Method::Symbols(symbols.clone()), Extent::Prefixed)
            }
            (FieldCoding::Pieces, ColumnCode::Pieces(pieces)) => {
                (Method::Pieces(pieces.clone()), Extent::Prefixed)
            }
            _ => return None,
        };
        Some(Self { field, method, extent, anchor: (0, 0) })
    }

    /// Its bytes: those of `packed` that hold its bits, or else the front of `rest`.
    #[inline(always)]
    fn take<'p>(&self, packed: &'p [u8], rest: &mut &'p [u8]) -> Option<&'p [u8]> {
        match self.extent {
            Extent::Rest => Some(std::mem::take(rest)),
            Extent::Bytes(count) => rest.split_off(..count),
            Extent::Prefixed => varint::take_field(rest),
            Extent::Bits { start, count } => packed.get(start / 8..(start + count).div_ceil(8)),
        }
    }

    #[inline(always)]
    fn number(&self, stored: &[u8]) -> u64 {
        match self.extent {
            Extent::Bits { start, count } => {
                low_bits(little_endian(stored) >> (start % 8), count as u32)
            }
            _ => little_endian(stored),
        }
    }

    /// Whether `stored` is a cell that its dictionary lacks.
    pub(super) fn is_unknown(&self, stored: &[u8]) -> bool {
        let Method::CodeOrCell(words) = &self.method else { return false };
        stored.get(..words.code_width()).and_then(|code| words.value(little_endian(code))).is_none()
    }

    /// The cell for `stored`, unless it is text that must be decoded. An integer is put in `word`.
    #[inline(always)]
    pub(super) fn lend<'a>(&'a self, stored: &'a [u8], word: &'a mut [u8; 8]) -> Option<&'a [u8]> {
        let Method::Distance { least, width, .. } = self.method else { return self.borrow(stored) };
        *word = least.wrapping_add(self.number(stored)).to_le_bytes();
        word.get(..width)
    }

    /// The cell for `stored`, if the record or a dictionary has it as it is.
    #[inline(always)]
    fn borrow<'a>(&'a self, stored: &'a [u8]) -> Option<&'a [u8]> {
        match &self.method {
            Method::Plain => Some(stored),
            Method::Code(words) => words.value(self.number(stored)),
            Method::CodeOrCell(words) => {
                let (code, cell) = stored.split_at_checked(words.code_width())?;
                Some(words.value(little_endian(code)).unwrap_or(cell))
            }
            _ => None,
        }
    }

    /// Appends the cell for `stored`.
    #[inline(always)]
    fn decode(&self, stored: &[u8], out: &mut RowBuffer) -> Option<()> {
        match &self.method {
            Method::Symbols(symbols) => symbols.decode(stored, out),
            Method::Pieces(pieces) => pieces.decode(stored, out)?,
            &Method::Distance { least, width, .. } => {
                let number = least.wrapping_add(self.number(stored));
                out.reserve_tail(8).copy_from_slice(&number.to_le_bytes());
                out.advance(width);
            }
            _ => out.extend_from_slice(self.borrow(stored)?),
        }
        Some(())
    }

    /// Appends its part of the plain record.
    #[inline(always)]
    fn unpack(&self, nulls: &[u8], stored: &[u8], out: &mut RowBuffer) -> Option<()> {
        let start = out.len();
        if self.field.is_null(nulls) {
            let width = self.field.width().unwrap_or(0);
            out.reserve_tail(width).fill(0);
            out.advance(width);
        } else {
            self.decode(stored, out)?;
        }
        if self.field.has_length() {
            out.prefix_length(start);
        }
        Some(())
    }

    /// Adds `cell` to the packed record that starts at `out[record]`.
    #[inline(always)]
    fn pack(&self, cell: &[u8], is_null: bool, record: usize, out: &mut Vec<u8>) -> Option<()> {
        let start = out.len();
        let number = match &self.method {
            Method::Distance { .. } | Method::Code(_) if is_null => 0,
            Method::Distance { least, signed, .. } => {
                (integer(cell, *signed) as u64).wrapping_sub(*least)
            }
            Method::Code(words) => words.code(cell)?.into(),
            method => {
                match method {
                    Method::Symbols(symbols) => symbols.encode(cell, out),
                    Method::Pieces(pieces) => pieces.encode(cell, out),
                    Method::CodeOrCell(words) => {
                        let code = if is_null { Some(0) } else { words.code(cell) };
                        let number = code.unwrap_or(words.unknown());
                        out.extend_from_slice(&number.to_le_bytes()[..words.code_width()]);
                        out.extend_from_slice(if code.is_some() { &[] } else { cell });
                    }
                    _ => out.extend_from_slice(cell),
                }
                if let Extent::Prefixed = self.extent {
                    let (length, used) = varint::to_array((out.len() - start) as u64);
                    out.splice(start..start, length.into_iter().take(used));
                }
                return Some(());
            }
        };
        match self.extent {
            Extent::Bits { start, count } => {
                let bytes = &mut out[record + start / 8..record + (start + count).div_ceil(8)];
                let shifted = (low_bits(number, count as u32) << (start % 8)).to_le_bytes();
                bytes.iter_mut().zip(shifted).for_each(|(byte, bits)| *byte |= bits);
            }
            Extent::Bytes(count) => out.extend_from_slice(&number.to_le_bytes()[..count]),
            Extent::Prefixed | Extent::Rest => return None,
        }
        Some(())
    }
}

/// How one shard packs its keys and its values.
pub(crate) struct Packer {
    pub(crate) key: RecordPacker,
    pub(crate) value: RecordPacker,
}

impl Packer {
    /// `None` unless `codings` has one for each column that suits it.
    pub(crate) fn new(
        plan: &Plan,
        shape: &RowShape,
        codebook: &Codebook,
        codings: &[FieldCoding],
    ) -> Option<Self> {
        let record = |shape| RecordPacker::new(plan, shape, codebook, codings);
        (codings.len() == plan.columns.len()).then_some(())?;
        Some(Self { key: record(&shape.key)?, value: record(&shape.value)? })
    }
}

/// Packs and unpacks records without their nulls. A method gives `None` if one is malformed.
pub(crate) struct RecordPacker {
    steps: Box<[Step]>,
    /// The size of the bits at a record's start.
    bit_bytes: usize,
    /// How many steps are of fixed fields, which come first.
    fixed_fields: usize,
}

impl RecordPacker {
    fn new(
        plan: &Plan,
        shape: &RecordShape,
        codebook: &Codebook,
        codings: &[FieldCoding],
    ) -> Option<Self> {
        let mut bits = 0;
        let step = |field: &Field| {
            Step::new(plan, *field, (codings[field.column], &codebook.0[field.column]), &mut bits)
        };
        let mut steps: Box<[Step]> = shape.fields.iter().map(step).collect::<Option<_>>()?;
        let last = steps.iter_mut().rfind(|step| !matches!(step.extent, Extent::Bits { .. }));
        if let Some(Step { extent: extent @ Extent::Prefixed, .. }) = last {
            *extent = Extent::Rest;
        }
        let bit_bytes = bits.div_ceil(8);
        let mut anchor = (0, bit_bytes);
        for (nth, step) in steps.iter_mut().enumerate() {
            step.anchor = anchor;
            match step.extent {
                Extent::Bits { .. } if anchor.0 == nth => anchor.0 += 1,
                Extent::Bytes(count) if anchor.0 == nth => anchor = (nth + 1, anchor.1 + count),
                _ => {}
            }
        }
        let fixed_fields = steps.iter().filter(|step| step.field.width().is_some()).count();
        Some(Self { steps, bit_bytes, fixed_fields })
    }

    /// Appends the packed form of `body`.
    pub(crate) fn pack(&self, nulls: &[u8], mut body: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let record = out.len();
        out.resize(record + self.bit_bytes, 0);
        self.steps.iter().try_for_each(|step| {
            step.pack(step.field.take(&mut body)?, step.field.is_null(nulls), record, out)
        })
    }

    /// Visits each field with its packed bytes.
    #[inline(always)]
    pub(super) fn for_each<'p>(
        &self,
        packed: &'p [u8],
        visit: impl FnMut(&Step, &'p [u8]) -> Option<()>,
    ) -> Option<()> {
        self.for_first(self.steps.len(), packed, visit)
    }

    #[inline(always)]
    fn for_first<'p>(
        &self,
        count: usize,
        packed: &'p [u8],
        mut visit: impl FnMut(&Step, &'p [u8]) -> Option<()>,
    ) -> Option<()> {
        let mut rest = packed.get(self.bit_bytes..)?;
        for step in &self.steps[..count] {
            visit(step, step.take(packed, &mut rest)?)?;
        }
        Some(())
    }

    /// Appends the plain form of `packed`.
    #[inline]
    pub(crate) fn unpack(&self, nulls: &[u8], packed: &[u8], out: &mut RowBuffer) -> Option<()> {
        self.for_each(
            packed,
            #[inline(always)]
            |step, stored| step.unpack(nulls, stored, out),
        )
    }

    /// Appends as much of the plain form as holds the fixed fields.
    pub(crate) fn unpack_fixed(
        &self,
        nulls: &[u8],
        packed: &[u8],
        out: &mut RowBuffer,
    ) -> Option<()> {
        self.for_first(self.fixed_fields, packed, |step, stored| step.unpack(nulls, stored, out))
    }

    /// Whether `packed` stands for the key record `key`. Nothing is decoded or copied.
    #[inline]
    pub(crate) fn stands_for(&self, packed: &[u8], mut key: &[u8]) -> Option<bool> {
        let mut rest = packed.get(self.bit_bytes..)?;
        for step in &self.steps {
            let stored = step.take(packed, &mut rest)?;
            let Some(cell) = step.field.take(&mut key) else { return Some(false) };
            let is_equal = match &step.method {
                Method::Pieces(pieces) => pieces.stand_for(stored, cell)?,
                Method::Symbols(symbols) => symbols.stand_for(stored, cell),
                _ => step.lend(stored, &mut [0; 8])? == cell,
            };
            if !is_equal {
                return Some(false);
            }
        }
        Some(key.is_empty())
    }

    /// How many fields a record has, and how many of them are fixed.
    pub(crate) fn field_counts(&self) -> (usize, usize) {
        (self.steps.len(), self.fixed_fields)
    }

    /// Finds one field in `packed`, without decoding any.
    #[inline]
    pub(crate) fn find<'a>(&'a self, field: &Field, packed: &'a [u8]) -> Option<PackedCell<'a>> {
        let step = self.steps.get(field.number())?;
        let mut rest = packed.get(step.anchor.1..)?;
        for earlier in &self.steps[step.anchor.0..field.number()] {
            earlier.take(packed, &mut rest)?;
        }
        Some(PackedCell { step, stored: step.take(packed, &mut rest)? })
    }

    /// Each column of `packed`, with the bits that it takes there.
    pub(crate) fn stored_bits(&self, packed: &[u8]) -> Vec<(usize, usize)> {
        let mut sizes = Vec::new();
        self.for_each(packed, |step, stored| {
            let bits = match step.extent {
                Extent::Bits { count, .. } => count,
                Extent::Prefixed => 8 * (varint::to_array(stored.len() as u64).1 + stored.len()),
                Extent::Bytes(_) | Extent::Rest => 8 * stored.len(),
            };
            sizes.push((step.field.column, bits));
            Some(())
        });
        sizes
    }
}

/// A cell that is not null, as it is packed.
pub(crate) struct PackedCell<'a> {
    step: &'a Step,
    stored: &'a [u8],
}

impl<'a> PackedCell<'a> {
    /// The cell, if the record or a dictionary has it as it is.
    #[inline]
    pub(crate) fn borrowed(&self) -> Option<&'a [u8]> {
        self.step.borrow(self.stored)
    }

    /// Appends the cell.
    #[inline]
    pub(crate) fn decode(&self, out: &mut RowBuffer) -> Option<()> {
        self.step.decode(self.stored, out)
    }
}
