//! Where each file of a table lives, relative to the table's root. The layout is the same on
//! an object store, on a local disk and in a replica.
//!
//! Names are made of numbers and digests only, so no stored byte can lead outside the root.

use crate::manifest::ShardFile;
use crate::{Digest, Version};

/// The folder of log entries.
pub const LOG: &str = "log";
/// A recent version number in decimal: a hint for readers that cannot list.
pub const LATEST: &str = "latest";
/// The folder of manifests.
pub const MANIFESTS: &str = "manifests";
/// The folder of shard folders.
pub const SHARDS: &str = "shards";
/// The folder of patches.
pub const PATCHES: &str = "patches";
/// A file that marks a folder as a replica, which refuses writes.
pub const REPLICA_MARKER: &str = "replica.json";

/// The log entry of `version`.
pub fn log_entry(version: Version) -> String {
    format!("{LOG}/{:020}.json", version.0)
}

/// The version of the entry with this file name, if it is the name of one.
pub fn version_of(file_name: &str) -> Option<Version> {
    let digits = file_name.strip_suffix(".json")?;
    let well_formed = digits.len() == 20 && digits.bytes().all(|byte| byte.is_ascii_digit());
    digits.parse().ok().filter(|_| well_formed).map(Version)
}

/// The manifest with this digest.
pub fn manifest(digest: Digest) -> String {
    format!("{MANIFESTS}/{digest}.json")
}

/// The folder of the shard `id`.
pub fn shard(id: Digest) -> String {
    format!("{SHARDS}/{id}")
}

/// One file of the shard `id`.
pub fn shard_file(id: Digest, file: ShardFile) -> String {
    format!("{SHARDS}/{id}/{}", file.name())
}

/// The patch that makes the shard `to` from the shard `from`.
pub fn patch(from: Digest, to: Digest) -> String {
    format!("{PATCHES}/{from}-{to}")
}
