//! What keyship's other crates need from this one. No part of the public promise.

#[cfg(feature = "sync")]
pub use keyship_store::folder::patch;
pub use keyship_store::folder::{Access, FolderSink, MappedShard, Subset, load_scheme};

pub use crate::hot::{HotCache, omh};
use crate::row::Row;
use crate::table::Options;

/// Options for a table that is read in this way.
pub fn options_for(access: Access) -> Options {
    Options { access, ..Options::default() }
}

/// The key record and the value record of `row`.
pub fn records_of(row: &Row<'_>) -> (Vec<u8>, Vec<u8>) {
    let mut value = Vec::new();
    row.data.push_value(&row.schema.scheme.shape.value, &mut value);
    (row.data.key().to_vec(), value)
}
