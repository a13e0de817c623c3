//! The stored format of keyship tables: bytes in, bytes out, and no I/O.
//!
//! **This crate is internal.** It changes with any release; programs use `keyship-reader`.
//! `docs/format.md` in the repository describes every byte.
//!
//! The writing and the reading half of each structure sit side by side. Nothing here panics,
//! loops or allocates without bound on any stored byte.

mod bits;
pub mod compress;
pub mod cpu;
mod digest;
mod error;
pub mod hash;
pub mod log;
pub mod manifest;
pub mod offsets;
pub mod patch;
pub mod paths;
mod quick;
pub mod routing;
pub mod row;
pub mod row_data;
pub mod schema;
pub mod shard;
mod tape;
#[cfg(test)]
mod testing;
#[cfg(feature = "text")]
pub mod text;
pub mod trie;
pub mod value;
pub mod varint;

use std::fmt::Display;

pub use digest::{Digest, FileHasher, FileInfo, PAGE_BYTES, page_checksum};
pub use error::{Error, ErrorKind, Result};
pub use hash::KeyHash;
pub use log::Version;
pub use quick::Quick;

/// The newest format that this release reads.
pub const FORMAT: u32 = 2;
/// The format that every release reads. A writer uses it wherever it can, and for every log entry:
/// entries are never deleted, so a newer one would stop older releases for ever.
pub const FIRST_FORMAT: u32 = 1;

/// Parses a JSON file whose checksum matched. One that a newer release wrote may not parse at
/// all, so its `format` is read on its own before the file is called damaged.
fn check_format<T: serde::de::DeserializeOwned>(
    json: &[u8],
    file: &dyn Display,
    format_of: impl Fn(&T) -> u32,
) -> Result<T> {
    #[derive(serde::Deserialize)]
    struct Header {
        format: u32,
    }
    let parsed = serde_json::from_slice::<T>(json);
    let format = match &parsed {
        Ok(value) => format_of(value),
        Err(_) => serde_json::from_slice::<Header>(json).map_or(FORMAT, |header| header.format),
    };
    if format > FORMAT {
        let message = format!(
            "{file}: written in format {format}, but this release reads up to {FORMAT}; upgrade keyship"
        );
        return Err(Error::new(ErrorKind::Upgrade, message));
    }
    parsed.map_err(|cause| Error::damaged(file, cause))
}
