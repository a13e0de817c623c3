//! A table's files in a local folder: finding a version, and mapping, writing and patching a shard.
//!
//! Nothing here needs a runtime or the network, so the default reader can stand on it.

mod map;
#[cfg(feature = "patch")]
pub mod patch;
mod shard;
mod sink;
mod subset;
pub mod tag_lines;
mod versions;
mod write_back;

pub use map::Access;
pub use shard::{MappedShard, load_codec};
pub use sink::FolderSink;
pub use subset::Subset;
#[cfg(feature = "network")]
pub(crate) use versions::end_of_log;
pub use versions::{
    LockedVersion, hint, hold, hold_entry, newest, read_entry, read_manifest, versions,
};
