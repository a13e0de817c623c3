//! What keyship's other crates need from this one. No part of the public promise.

#[cfg(feature = "sync")]
pub mod patch;
mod sink;

use keyship_artifacts::shard::Scheme;

pub use crate::hot::{HotCache, omh};
pub use crate::key::KeyRecord;
pub use crate::map::Access;
pub use crate::mapped::{MappedShard, load_scheme};
#[cfg(feature = "remote")]
pub use crate::remote::StoredRemote;
#[cfg(feature = "sync")]
pub use crate::replica::Sidecar;
pub use crate::stored::StoredRow;
pub use crate::subset::Subset;
use crate::{Options, Table};
pub use sink::FolderSink;

/// Options for a table that is read in this way.
pub fn options_for(access: Access) -> Options {
    Options { access, ..Options::default() }
}

/// How the rows of `table` are stored.
pub fn scheme_of(table: &Table) -> &Scheme {
    &table.shards().schema.scheme
}
