//! A patch: the edits that turn one shard's rows into another's.
//!
//! It speaks of entries and plain records, not of stored bytes. The consumer feeds the edited
//! rows to [`write_shard`](crate::shard::write_shard) under the new version's codec, and checks
//! the result's id. So a first null, a narrower integer, another index coding or another codebook
//! changes every stored byte and still makes a tiny patch.
//!
//! A patch is a header and then, in one zstd frame, edits that copy, skip, insert or amend
//! entries; `docs/format.md` has the bytes. This module reads and writes the edits, and its callers
//! add the frame.

mod apply;
mod compare;
mod cursor;
mod read;
mod write;

use std::fmt::Display;

pub use apply::Patched;
pub use compare::compare;
pub use cursor::Cursor;
pub use read::EditReader;
pub use write::{Amendment, EditWriter};

use crate::manifest::Plan;
use crate::{Digest, Error, ErrorKind, Result};

/// Names the bytes that `write_shard` makes of given rows. It rises whenever they change, so
/// that a reader which would make others takes the whole shard at once.
pub const ENCODER: u32 = 1;
/// Bounds the memory that unpacking a patch takes.
pub const WINDOW_LOG: u32 = 21;

const MAGIC: &[u8] = b"KEYSHIPP";

const COPY: u64 = 0;
const SKIP: u64 = 1;
const INSERT: u64 = 2;
const AMEND: u64 = 3;

/// Whether a patch can lead from each shard of `old` to the same shard of `new`.
pub fn can_patch(old: &Plan, new: &Plan) -> bool {
    (&old.columns, &old.key) == (&new.columns, &new.key)
        && (&old.routing, old.shard_count) == (&new.routing, new.shard_count)
        && old.keyless.or(new.keyless).is_none()
}

/// The start of a patch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// [`ENCODER`] of the writer.
    pub encoder: u32,
    /// The shard that it applies to.
    pub from: Digest,
    /// The shard that it makes.
    pub to: Digest,
}

impl Header {
    /// Its stored size.
    pub const BYTES: usize = 44;

    /// The stored form.
    pub fn encode(&self) -> Vec<u8> {
        let (from, to) = (self.from.0.to_le_bytes(), self.to.0.to_le_bytes());
        [MAGIC, &self.encoder.to_le_bytes(), &from, &to].concat()
    }

    /// Reads the header of `file`.
    pub fn decode(bytes: &[u8; Self::BYTES], file: &dyn Display) -> Result<Self> {
        let parse = || {
            let (encoder, ids) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
            let [from, to] =
                [ids.first_chunk()?, ids.last_chunk()?].map(|id| Digest(u128::from_le_bytes(*id)));
            Some(Self { encoder: u32::from_le_bytes(*encoder), from, to })
        };
        parse().ok_or_else(|| damaged(file, "it is not a patch"))
    }
}

/// The error for a patch that cannot be used.
#[cold]
pub fn damaged(file: impl Display, cause: impl Display) -> Error {
    let way_out = "consumers fetch the whole shard instead, so the patch can be deleted";
    Error::new(ErrorKind::FetchAgain, format_args!("{file}: damaged: {cause}; {way_out}"))
}
