//! A local table's folder that was absent or empty, and is left so if nothing is published.

use std::fs::DirEntry;
use std::path::{Path, PathBuf};

use keyship_store::{Store, block_on};

use super::claim::Claimant;
use super::gc;

pub(super) struct NewFolder {
    store: Store,
    /// The folders that we are about to make, innermost first.
    absent: Vec<PathBuf>,
    /// What we shipped into it.
    pub(super) names: Vec<String>,
}

impl NewFolder {
    pub(super) fn if_absent(store: &Store) -> Option<Self> {
        let dir = store.local_dir()?;
        let absent = dir.ancestors().take_while(|dir| !dir.exists()).map(Path::to_owned).collect();
        // The other hosts of a cluster may have taken their leases already.
        let is_lease = |file: DirEntry| file.file_name() == Claimant::Writer.folder();
        let is_unused = dir.read_dir().map_or(true, |files| files.flatten().all(is_lease));
        is_unused.then(|| Self { store: store.clone(), absent, names: Vec::new() })
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        if block_on(gc::undo_first_build(&self.store, &self.names)) == Ok(true) {
            self.absent.iter().try_for_each(std::fs::remove_dir).ok();
        }
    }
}
