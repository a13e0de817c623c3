//! Moves finished shards and patches into the store, skipping what is there already.

mod queue;
mod rename;
mod staging;
mod upload;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use keyship_artifacts::manifest::{ShardFile, ShardInfo};
use keyship_artifacts::{Digest, Error, FileInfo, Result, paths};
use keyship_store::local::failed_at;
use keyship_store::{Store, verify_local_file};
use serde::Serialize;
use tempfile::TempDir;
use tokio::sync::{Semaphore, watch};

pub(super) use self::queue::ShipQueue;
pub(super) use self::staging::STAGING;
use self::staging::Staging;
use super::lease::Lease;
use super::lost::is_damage;
use super::objects::FileSizes;
use super::receipts::{self, Receipt};

/// A shard whose files are written and closed.
#[derive(Debug)]
pub struct StagedShard {
    /// From [`super::Publisher::stage`].
    pub dir: TempDir,
    /// What the manifest will say of it.
    pub info: ShardInfo,
}

/// What one process has moved into the store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, serde::Deserialize)]
pub struct Uploads {
    /// Shards of which some file was missing.
    pub shards_uploaded: u64,
    /// The size of those files.
    pub bytes_uploaded: u64,
    /// Shards that were there already.
    pub shards_reused: u64,
    /// Those of them that an earlier run of this build delivered, and that were not written again.
    pub shards_resumed: u64,
    /// The size of the files that were there already.
    pub bytes_reused: u64,
    /// Files that were there but damaged, and were replaced.
    pub files_repaired: u64,
    /// Patches.
    pub patches_uploaded: u64,
    /// Their size.
    pub patch_bytes_uploaded: u64,
}

impl std::ops::AddAssign for Uploads {
    fn add_assign(&mut self, other: Self) {
        self.shards_uploaded += other.shards_uploaded;
        self.bytes_uploaded += other.bytes_uploaded;
        self.shards_reused += other.shards_reused;
        self.shards_resumed += other.shards_resumed;
        self.bytes_reused += other.bytes_reused;
        self.files_repaired += other.files_repaired;
        self.patches_uploaded += other.patches_uploaded;
        self.patch_bytes_uploaded += other.patch_bytes_uploaded;
    }
}

/// What the queue's jobs share.
pub(super) struct Shipper {
    // Before the lease, so that it is dropped first: gc takes staging that has no lease.
    staging: Staging,
    pub(super) lease: Lease,
    repair: bool,
    cancelled: watch::Sender<bool>,
    /// One permit for each KiB of file that may be in memory.
    memory: Semaphore,
    tally: Mutex<ShipmentTally>,
}

#[derive(Default)]
struct ShipmentTally {
    uploads: Uploads,
    shards: HashSet<Digest>,
    names: Vec<String>,
}

impl Shipper {
    pub(super) fn new(lease: Lease, repair: bool, scratch: PathBuf) -> Self {
        Self {
            staging: Staging::new(&lease, scratch),
            lease,
            repair,
            cancelled: watch::Sender::new(false),
            memory: Semaphore::new(upload::MEMORY_KIB as usize),
            tally: Mutex::default(),
        }
    }

    pub(super) fn stage(&self) -> Result<TempDir> {
        self.staging.new_folder()
    }

    pub(super) fn scratch(&self) -> std::io::Result<&Path> {
        self.staging.own_scratch()
    }

    /// Whether this is the first time that the shard is offered.
    pub(super) fn is_new(&self, shard: &ShardInfo) -> bool {
        self.tally().shards.insert(shard.id())
    }

    pub(super) fn uploads(&self) -> Uploads {
        self.tally().uploads
    }

    /// The shards, patches and receipts that were offered so far.
    pub(super) fn names(&self) -> Vec<String> {
        self.tally().names.clone()
    }

    pub(super) fn cancel(&self) {
        self.cancelled.send_replace(true);
    }

    /// Runs `work` unless or until [`Shipper::cancel`] is called.
    pub(super) async fn cancellable<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut cancelled = self.cancelled.subscribe();
        tokio::select! {
            biased;
            _ = cancelled.wait_for(|&is| is) => Err(Error::retry(format!("{}: stopped", self.store()))),
            result = work => result,
        }
    }

    pub(super) async fn ship_shard(&self, shard: StagedShard) -> Result<()> {
        for (file, info) in shard.info.files() {
            let staged = shard.dir.path().join(file.name());
            if staged.metadata().map_err(failed_at(&staged))?.len() != info.bytes {
                let cause = "its size is not what was written; check the disk and try again";
                return Err(Error::retry(format!("{}: {cause}", staged.display())));
            }
        }
        let wanted = self.cancellable(self.wanted_files(&shard.info)).await?;
        self.put_files(shard.dir.path(), &shard.info, &wanted).await
    }

    pub(super) async fn copy_shard(&self, from: &Store, shard: &ShardInfo) -> Result<()> {
        let wanted = self.cancellable(self.wanted_files(shard)).await?;
        let dir = self.stage()?;
        if !wanted.is_empty() && !link_shard(from, shard, dir.path())? {
            self.cancellable(from.download_shard(shard, dir.path())).await?;
        }
        self.put_files(dir.path(), shard, &wanted).await
    }

    pub(super) async fn ship_patch(&self, path: String, file: &Path) -> Result<()> {
        self.protect(&path).await?;
        let bytes = file.metadata().map_err(failed_at(file))?.len();
        match self.store().local_dir() {
            Some(table) => rename::put_copy(file, self.stage()?.path(), &table.join(&path))?,
            None => upload::upload(self, file, &path, bytes).await?,
        }
        self.tally().uploads +=
            Uploads { patches_uploaded: 1, patch_bytes_uploaded: bytes, ..Uploads::default() };
        Ok(())
    }

    pub(super) async fn ship_receipt(&self, receipt: &Receipt) -> Result<()> {
        self.tally().names.push(receipt.path());
        let put = async {
            if let Err(error) = receipt.put(self.store()).await {
                tracing::warn!(%error, "a receipt is left out, so a rerun writes that shard again");
            }
            Ok(())
        };
        self.cancellable(put).await
    }

    pub(super) async fn resume(&self, job: Digest) -> Result<Vec<Receipt>> {
        let arrived = self.cancellable(receipts::of_arrived_shards(&self.lease, job)).await?;
        for Receipt { info, .. } in arrived.iter().filter(|receipt| self.is_new(&receipt.info)) {
            let (shards_reused, shards_resumed, bytes_reused) = (1, 1, info.bytes());
            self.tally().uploads +=
                Uploads { shards_reused, shards_resumed, bytes_reused, ..Uploads::default() };
        }
        Ok(arrived)
    }

    /// Makes the names of all that was shipped to a local table survive a power cut.
    pub(super) fn sync(&self) -> Result<()> {
        self.store().local_dir().map_or(Ok(()), rename::sync_folders)
    }

    fn store(&self) -> &Store {
        &self.lease.store
    }

    fn tally(&self) -> MutexGuard<'_, ShipmentTally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn protect(&self, name: &str) -> Result<()> {
        self.tally().names.push(name.to_owned());
        self.cancellable(self.lease.protect(&[name.to_owned()])).await
    }

    /// Protects `shard`, and returns the files that the store lacks, `meta.bin` last.
    async fn wanted_files(&self, shard: &ShardInfo) -> Result<Vec<(ShardFile, FileInfo)>> {
        let (store, folder) = (self.store(), paths::shard(shard.id()));
        self.protect(&folder).await?;
        let sizes = FileSizes::below(store, &folder).await?;
        let mut wanted = Vec::new();
        for (file, info) in shard.files() {
            let path = paths::shard_file(shard.id(), file);
            let size = sizes.of(&path)?;
            if size != Some(info.bytes) || (self.repair && !self.is_sound(&path, info).await?) {
                self.tally().uploads.files_repaired += u64::from(size.is_some());
                wanted.push((file, info));
            }
        }
        Ok(wanted)
    }

    async fn is_sound(&self, path: &str, info: FileInfo) -> Result<bool> {
        let _memory = upload::reserve(self, info.bytes).await;
        let verified = match self.store().local_dir() {
            Some(dir) => verify_local_file(&dir.join(path), info),
            None => self.store().read_verified(path, info, |_| Ok(())).await,
        };
        match verified {
            Err(error) if is_damage(&error) => Ok(false),
            verified => verified.map(|()| true),
        }
    }

    async fn put_files(
        &self,
        dir: &Path,
        shard: &ShardInfo,
        wanted: &[(ShardFile, FileInfo)],
    ) -> Result<()> {
        if let Some(table) = self.store().local_dir() {
            let names: Vec<&str> = wanted.iter().map(|(file, _)| file.name()).collect();
            rename::put_files(dir, &names, &table.join(paths::shard(shard.id())))?;
        } else {
            for &(file, info) in wanted {
                let path = paths::shard_file(shard.id(), file);
                upload::upload(self, &dir.join(file.name()), &path, info.bytes).await?;
            }
        }
        let bytes_uploaded = wanted.iter().map(|(_, info)| info.bytes).sum();
        self.tally().uploads += Uploads {
            shards_uploaded: u64::from(!wanted.is_empty()),
            bytes_uploaded,
            shards_reused: u64::from(wanted.is_empty()),
            bytes_reused: shard.bytes() - bytes_uploaded,
            ..Uploads::default()
        };
        Ok(())
    }
}

/// Hard-links and verifies a local shard's files; `false`, with `dir` empty, where it cannot.
fn link_shard(from: &Store, shard: &ShardInfo, dir: &Path) -> Result<bool> {
    let Some(table) = from.local_dir() else { return Ok(false) };
    for (file, info) in shard.files() {
        let source = table.join(paths::shard_file(shard.id(), file));
        if fs::hard_link(&source, dir.join(file.name())).is_err() {
            // A copy onto a link would write through it, into the other table.
            rename::remove_all_but(dir, &[])?;
            return Ok(false);
        }
        verify_local_file(&source, info)?;
    }
    Ok(true)
}
