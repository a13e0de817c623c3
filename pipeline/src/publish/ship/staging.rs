//! Where shards are written before they are shipped.

use std::fs;
use std::path::PathBuf;

use keyship_artifacts::Result;
use tempfile::TempDir;

use crate::publish::lease::Lease;
use crate::publish::objects::make_in;

/// The folder of a local table in which each writer has a folder, named as its lease is.
pub(in crate::publish) const STAGING: &str = "staging";

pub(super) enum Staging {
    /// On the table's own file system, so that shipping is a rename.
    InTable(PathBuf),
    /// In the caller's folder.
    InScratch(PathBuf),
}

impl Staging {
    pub(super) fn new(lease: &Lease, scratch: PathBuf) -> Self {
        match lease.store.local_dir().zip(lease.claim.local_name()) {
            Some((table, name)) => Self::InTable(table.join(STAGING).join(name)),
            None if scratch.as_os_str().is_empty() => Self::InScratch(std::env::temp_dir()),
            None => Self::InScratch(scratch),
        }
    }

    pub(super) fn new_folder(&self) -> Result<TempDir> {
        let (Self::InTable(dir) | Self::InScratch(dir)) = self;
        make_in(dir, || TempDir::with_prefix_in("keyship-shard-", dir))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let Self::InTable(dir) = self {
            fs::remove_dir_all(&*dir).ok();
            dir.parent().map(fs::remove_dir);
        }
    }
}
