//! What keyship's other crates need from this one. No part of the public promise.

use keyship_artifacts::shard::Scheme;
#[cfg(feature = "sync")]
pub use keyship_store::folder::patch;
pub use keyship_store::folder::{Access, FolderSink, MappedShard, Subset, load_scheme};

pub use crate::hot::{HotCache, omh};
pub use crate::key::KeyRecord;
#[cfg(feature = "remote")]
pub use crate::remote::StoredRemote;
#[cfg(feature = "sync")]
pub use crate::replica::Sidecar;
pub use crate::stored::StoredRow;
use crate::{Options, Table};

/// Options for a table that is read in this way.
pub fn options_for(access: Access) -> Options {
    Options { access, ..Options::default() }
}

/// How the rows of `table` are stored.
pub fn scheme_of(table: &Table) -> &Scheme {
    &table.shards().schema.scheme
}
