//! Where shards are written before they are shipped.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use keyship_artifacts::Result;
use keyship_store::ScratchFolder;
use keyship_store::local::failed_at;
use tempfile::TempDir;

use crate::publish::lease::Lease;
use crate::publish::objects::make_in;

/// The folder of a local table in which each writer has a folder, named as its lease is.
pub(in crate::publish) const STAGING: &str = "staging";

pub(super) struct Staging {
    /// On the table's own file system, if it has one, so that shipping is a rename.
    in_table: Option<PathBuf>,
    scratch: PathBuf,
    /// Made in `scratch` when it is first needed.
    own_scratch: OnceLock<Arc<ScratchFolder>>,
}

impl Staging {
    pub(super) fn new(lease: &Lease, scratch: PathBuf) -> Self {
        let local = lease.store.local_dir().zip(lease.claim.local_name());
        Self {
            in_table: local.map(|(table, name)| table.join(STAGING).join(name)),
            scratch: if scratch.as_os_str().is_empty() { std::env::temp_dir() } else { scratch },
            own_scratch: OnceLock::new(),
        }
    }

    pub(super) fn new_folder(&self) -> Result<TempDir> {
        let dir = match &self.in_table {
            Some(dir) => dir,
            None => self.own_scratch().map_err(failed_at(&self.scratch))?,
        };
        make_in(dir, || TempDir::with_prefix_in("keyship-shard-", dir))
    }

    /// A folder for temporary files, which lasts as long as this does.
    pub(super) fn own_scratch(&self) -> io::Result<&Path> {
        if let Some(folder) = self.own_scratch.get() {
            return Ok(folder.path());
        }
        let folder = ScratchFolder::within(&self.scratch)?;
        Ok(self.own_scratch.get_or_init(|| folder).path())
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let Some(dir) = &self.in_table {
            fs::remove_dir_all(dir).ok();
            dir.parent().map(fs::remove_dir);
        }
    }
}
