//! Receipts: what a build has written so far, for its rerun to pass over.
//!
//! A receipt says that one shard of one job has certain files. That is true whether or not they
//! have arrived, so a rerun looks for the files itself. A receipt that is lost or damaged only
//! costs time, and nothing that goes wrong with one fails a build.
//!
//! They lie among the leases, which every writer may put and delete and no reader looks at. Their
//! names are not those of leases, so a release that does not know them leaves them alone.

use std::fs;
use std::time::{Duration, SystemTime};

use futures::{StreamExt, stream};
use keyship_artifacts::log::PatchInfo;
use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::routing::Routing;
use keyship_artifacts::{Digest, Result, paths};
use keyship_store::Store;
use keyship_store::local::{failed_at, if_present, names_in};
use serde::{Deserialize, Serialize};

use super::claim::Claimant;
use super::lease::Lease;
use super::objects::{self, FileSizes, ListedObject, SMALL_READS};

const PREFIX: &str = "leases/receipt-";
/// A receipt has about 500 bytes.
const LARGEST_BYTES: u64 = 64 << 10;

/// One shard that a build has written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    /// The digest of all that decides the build's shards.
    pub(crate) job: Digest,
    pub(crate) number: u32,
    /// The plan's, or what replaced it once all rows were seen.
    pub(crate) routing: Routing,
    pub(crate) info: ShardInfo,
    /// The rows that were dropped because their key had another.
    pub(crate) duplicates: u64,
    pub(crate) patch: Option<PatchInfo>,
}

impl Receipt {
    pub(super) fn path(&self) -> String {
        path(self.job, self.number)
    }

    /// A line with the digest of the rest, which is JSON.
    fn encode(&self) -> String {
        let json = serde_json::to_string(self).unwrap_or_default();
        format!("{}\n{json}", Digest::of(json.as_bytes()))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (digest, json) = str::from_utf8(bytes).ok()?.split_once('\n')?;
        let is_whole = digest == Digest::of(json.as_bytes()).to_string();
        serde_json::from_str(json).ok().filter(|_| is_whole)
    }

    fn patch_path(&self) -> Option<String> {
        self.patch.map(|patch| paths::patch(patch.from, patch.to))
    }

    pub(super) async fn put(&self, store: &Store) -> Result<()> {
        let Some(table) = store.local_dir() else {
            return objects::put(store, &self.path(), self.encode()).await;
        };
        // Not synced, since the digest shows what a power cut leaves. Our lease keeps the folder.
        let file = table.join(self.path());
        fs::write(&file, self.encode()).map_err(failed_at(&file))
    }
}

pub(super) fn path(job: Digest, number: u32) -> String {
    format!("{PREFIX}{job}-{number}")
}

/// The job whose receipt `path` names, if it names one.
pub(super) fn job_of(path: &str) -> Option<Digest> {
    let (job, number) = path.strip_prefix(PREFIX)?.split_once('-')?;
    number.parse::<u32>().ok().and(job.parse().ok())
}

async fn list(store: &Store) -> Result<Vec<ListedObject>> {
    let folder = Claimant::Writer.folder();
    let Some(table) = store.local_dir() else {
        let files = objects::list(store, folder).await?;
        return Ok(files.into_iter().filter(|file| job_of(&file.path).is_some()).collect());
    };
    let paths = names_in(&table.join(folder))?.into_iter().map(|name| format!("{folder}/{name}"));
    let listed = paths.filter(|path| job_of(path).is_some()).filter_map(|path| {
        let file = table.join(&path).metadata().ok().filter(fs::Metadata::is_file)?;
        Some(ListedObject { path, bytes: file.len(), modified: file.modified().ok()? })
    });
    Ok(listed.collect())
}

/// The receipts of `job` whose files are all in the store, where `lease` now keeps them.
pub(super) async fn of_arrived_shards(lease: &Lease, job: Digest) -> Result<Vec<Receipt>> {
    let store = &lease.store;
    let own = list(store).await?.into_iter().filter(|file| job_of(&file.path) == Some(job));
    let reads = stream::iter(own).map(async |ListedObject { path, .. }| {
        let bytes = store.read_if_present(&path, LARGEST_BYTES).await.ok()??;
        Receipt::decode(&bytes).filter(|receipt| receipt.path() == path)
    });
    let receipts: Vec<_> = reads.buffer_unordered(SMALL_READS).collect().await;
    let receipts: Vec<Receipt> = receipts.into_iter().flatten().collect();
    if receipts.is_empty() {
        return Ok(receipts);
    }
    let mut names: Vec<_> = receipts.iter().filter_map(Receipt::patch_path).collect();
    let has_patches = !names.is_empty();
    names.extend(receipts.iter().map(|receipt| paths::shard(receipt.info.id())));
    lease.protect(&names).await?;
    let shards = FileSizes::below(store, paths::SHARDS).await?;
    let patches =
        if has_patches { Some(FileSizes::below(store, paths::PATCHES).await?) } else { None };
    let has_arrived = |receipt: &Receipt| {
        let (id, mut files) = (receipt.info.id(), receipt.info.files());
        let patch = patches.as_ref().zip(receipt.patch);
        files.all(|(file, info)| shards.of(&paths::shard_file(id, file)) == Ok(Some(info.bytes)))
            && patch.is_none_or(|(sizes, patch)| {
                sizes.of(&paths::patch(patch.from, patch.to)) == Ok(Some(patch.bytes))
            })
    };
    Ok(receipts.into_iter().filter(has_arrived).collect())
}

/// Removes receipts, of which some may be gone already.
pub(super) async fn remove(store: &Store, paths: &[String]) -> Result<()> {
    let Some(table) = store.local_dir() else { return objects::delete(store, paths).await };
    for file in paths.iter().map(|path| table.join(path)) {
        if_present(fs::remove_file(&file)).map_err(failed_at(&file))?;
    }
    fs::remove_dir(table.join(Claimant::Writer.folder())).ok();
    Ok(())
}

/// For gc: removes the receipts that are older than `grace`, as their shards then may be. Returns
/// their size.
pub(super) async fn remove_expired(store: &Store, grace: Duration, dry_run: bool) -> Result<u64> {
    let (mut expired, now) = (list(store).await?, SystemTime::now());
    expired.retain(|file| now.duration_since(file.modified).unwrap_or_default() >= grace);
    let bytes = expired.iter().map(|file| file.bytes).sum();
    if !dry_run && !expired.is_empty() {
        remove(store, &expired.into_iter().map(|file| file.path).collect::<Vec<_>>()).await?;
    }
    Ok(bytes)
}
