//! A packed value whose columns are decoded only when they are read.

use std::sync::OnceLock;

use crate::compress::RecordPacker;
use crate::row::{Field, RowBuffer};

/// What has been decoded of a value: the whole record, its fixed fields, and then each other field.
/// A row lends its cells through `&self` to any thread, so each part is set once.
#[derive(Clone, Default)]
pub(super) struct DecodedParts(Vec<OnceLock<Option<RowBuffer>>>);

const WHOLE: usize = 0;
const FIXED: usize = 1;
const FIRST_VARIABLE: usize = 2;

impl DecodedParts {
    /// Makes room for the parts of a value that `packer` packed. It must be empty.
    pub(super) fn prepare(&mut self, packer: &RecordPacker) {
        let (fields, fixed) = packer.field_counts();
        self.0.resize_with(FIRST_VARIABLE + fields - fixed, OnceLock::new);
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

/// A method gives `None` if the value is malformed.
#[derive(Clone, Copy)]
pub(super) struct PartialValue<'a> {
    pub(super) packer: &'a RecordPacker,
    pub(super) nulls: &'a [u8],
    pub(super) packed: &'a [u8],
    pub(super) parts: &'a DecodedParts,
}

impl<'a> PartialValue<'a> {
    fn part(
        self,
        nth: usize,
        decode: impl FnOnce(&mut RowBuffer) -> Option<()>,
    ) -> Option<&'a [u8]> {
        let decoded = self.parts.0.get(nth)?.get_or_init(|| {
            let mut buffer = RowBuffer::default();
            decode(&mut buffer).map(|()| buffer)
        });
        decoded.as_deref()
    }

    /// The plain value record, with the nulls as they are stored.
    pub(super) fn whole(self) -> Option<&'a [u8]> {
        self.part(WHOLE, |out| {
            out.extend_from_slice(self.nulls);
            self.packer.unpack(self.nulls, self.packed, out)
        })
    }

    /// The cell of a field that is not null.
    pub(super) fn cell(self, field: &Field) -> Option<&'a [u8]> {
        let cell = self.packer.find(field, self.packed)?;
        if let Some(borrowed) = cell.borrowed() {
            return Some(borrowed);
        }
        match field.number().checked_sub(self.packer.field_counts().1) {
            Some(nth) => self.part(FIRST_VARIABLE + nth, |out| cell.decode(out)),
            // Decoding a number costs less than keeping it apart would.
            None => field.cell(
                self.part(FIXED, |out| self.packer.unpack_fixed(self.nulls, self.packed, out))?,
            ),
        }
    }

    /// The same, decoded into `scratch` if need be, and not kept.
    pub(super) fn cell_in(self, field: &Field, scratch: &'a mut RowBuffer) -> Option<&'a [u8]> {
        let cell = self.packer.find(field, self.packed)?;
        cell.borrowed().or_else(|| {
            scratch.clear();
            cell.decode(scratch).map(|()| &scratch[..])
        })
    }
}
