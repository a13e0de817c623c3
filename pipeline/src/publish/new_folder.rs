//! A local table's folder that was absent or empty, and is left so if nothing is published.

use std::fs::DirEntry;
use std::path::{Path, PathBuf};

use keyship_store::{Store, block_on};

use super::claim::Claimant;
use super::{gc, receipts};

pub(super) struct NewFolder {
    store: Store,
    /// The folders that we are about to make, innermost first.
    absent: Vec<PathBuf>,
    /// What we shipped into it.
    pub(super) names: Vec<String>,
    /// Whether shards that have receipts stay.
    pub(super) awaits_rerun: bool,
}

impl NewFolder {
    pub(super) fn if_absent(store: &Store) -> Option<Self> {
        let dir = store.local_dir()?;
        let absent = dir.ancestors().take_while(|dir| !dir.exists()).map(Path::to_owned).collect();
        // The other hosts of a cluster may have taken their leases already.
        let is_lease = |file: DirEntry| file.file_name() == Claimant::Writer.folder();
        let is_unused = dir.read_dir().map_or(true, |files| files.flatten().all(is_lease));
        let (store, names) = (store.clone(), Vec::new());
        is_unused.then_some(Self { store, absent, names, awaits_rerun: false })
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        let is_receipt = |name: &mut String| receipts::job_of(name).is_some();
        let receipts: Vec<String> = self.names.extract_if(.., is_receipt).collect();
        if self.awaits_rerun && !receipts.is_empty() {
            return;
        }
        block_on(receipts::remove(&self.store, &receipts)).ok();
        if block_on(gc::undo_first_build(&self.store, &self.names)) == Ok(true) {
            self.absent.iter().try_for_each(std::fs::remove_dir).ok();
        }
    }
}
