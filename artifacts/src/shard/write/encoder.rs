//! Gives each row its stored form, and notes what the rows have in common.

use super::malformed;
use crate::Result;
use crate::compress::{FieldCoding, Packer};
use crate::hash::signature;
use crate::shard::{Layout, RowSummary, SortedRow, TableCodec};

/// The stored key, the nulls, and the rest of the stored value.
pub(super) type Stored<'a> = (&'a [u8], &'a [u8], &'a [u8]);

pub(super) struct RowEncoder<'a> {
    pub(super) codec: &'a TableCodec,
    codings: &'a [FieldCoding],
    packer: Option<Packer>,
    key: Vec<u8>,
    body: Vec<u8>,
    pub(super) seen: RowSummary,
}

impl<'a> RowEncoder<'a> {
    pub(super) fn new(codec: &'a TableCodec, codings: &'a [FieldCoding]) -> Result<Self> {
        let (packer, seen) = (codec.packer(codings).ok_or_else(malformed)?, RowSummary::default());
        Ok(Self { codec, codings, packer, key: Vec::new(), body: Vec::new(), seen })
    }

    #[inline(always)]
    pub(super) fn store<'r>(&'r mut self, row: SortedRow<'r>) -> Result<Stored<'r>> {
        let shape = &self.codec.shape;
        let (nulls, mut body) =
            row.value.split_at_checked(shape.value.null_bytes).ok_or_else(malformed)?;
        let mut key = row.key;
        if let Some(bits) = self.codec.plan.keyless {
            self.key.clear();
            self.key.extend(&signature(key, bits).to_le_bytes()[..bits.div_ceil(8).into()]);
            key = &self.key;
        } else if let Some(packer) = &self.packer {
            if !row.repeats_key {
                self.key.clear();
                packer.key.pack(&[], key, &mut self.key).ok_or_else(malformed)?;
            }
            key = &self.key;
        }
        if let Some(packer) = &self.packer {
            self.body.clear();
            packer.value.pack(nulls, body, &mut self.body).ok_or_else(malformed)?;
            body = &self.body;
        }
        self.seen.observe(key, nulls, body);
        Ok((key, nulls, body))
    }

    pub(super) fn observed(&self) -> Layout {
        Layout {
            has_nulls: self.seen.has_nulls(),
            key_bytes: self.seen.key_sizes.one_size(),
            value_bytes: self.seen.body_sizes.one_size(),
            codings: self.codings.to_vec(),
        }
    }
}
