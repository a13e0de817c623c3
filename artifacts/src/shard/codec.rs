//! What all the shards of a table share.

use std::fmt::Display;

use crate::compress::{Codebook, FieldCoding, Packer};
use crate::manifest::Plan;
use crate::row::RowShape;
use crate::{Digest, Error, FileInfo, Result};

/// A plan that passed its check, with all that follows from it.
pub struct TableCodec {
    /// The plan.
    pub plan: Plan,
    /// Where each column is in a row.
    pub shape: RowShape,
    fingerprint: Digest,
    codebook: Option<Codebook>,
}

impl TableCodec {
    /// `codebook` is the stored file that the plan names, or empty. Errors name `file`.
    pub fn new(plan: Plan, codebook: &[u8], file: &dyn Display) -> Result<Self> {
        let codebook = plan.codebook.as_ref().map(|expected| {
            (FileInfo::of(codebook) == expected.meta)
                .then(|| Codebook::decode(codebook, plan.columns.len()))
                .flatten()
                .ok_or_else(|| Error::damaged(file, "it is not the table's codebook"))
        });
        let codebook = codebook.transpose()?;
        Ok(Self { shape: RowShape::new(&plan), fingerprint: plan.fingerprint(), codebook, plan })
    }

    /// [`Plan::fingerprint`], worked out once.
    #[inline(always)]
    pub fn fingerprint(&self) -> Digest {
        self.fingerprint
    }

    /// The symbol tables and dictionaries of a compressed table.
    pub fn codebook(&self) -> Option<&Codebook> {
        self.codebook.as_ref()
    }

    /// The packer of a shard that has these `codings`: `Some(None)` if the table is not compressed,
    /// and `None` if they do not suit it.
    pub(super) fn packer(&self, codings: &[FieldCoding]) -> Option<Option<Packer>> {
        match &self.codebook {
            Some(codebook) => Packer::new(&self.plan, &self.shape, codebook, codings).map(Some),
            None => codings.is_empty().then_some(None),
        }
    }
}
