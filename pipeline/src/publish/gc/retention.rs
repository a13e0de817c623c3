//! Decides which versions stay. Every file starts as *condemned*, that is, due to be deleted, and
//! is *spared* once something turns out to need it.

use std::collections::HashSet;
use std::time::SystemTime;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Error, Result, Version, paths};
use keyship_store::Store;

use super::GcOptions;
use super::inventory::{Inventory, manifest_digest};
use crate::publish::lost::{entry_unless_written_off, is_damage, with_way_out};
use crate::publish::objects::SMALL_READS;
use crate::publish::versions::entry_unless_damaged;

pub(super) struct Retention<'a> {
    store: &'a Store,
    /// Newest first.
    kept: Vec<LogEntry>,
    /// The versions before those, newest first.
    expired: Vec<Version>,
    /// The manifests whose shards have been spared.
    followed: HashSet<Digest>,
}

impl<'a> Retention<'a> {
    /// Reads the log back to the first version that is not kept.
    pub(super) async fn read(store: &'a Store, options: &GcOptions) -> Result<Self> {
        if options.keep == 0 {
            return Err(Error::call(
                "--keep must be at least 1, as the newest version always stays",
            ));
        }
        let mut versions = store.versions().await?;
        versions.reverse();
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let mut kept: Vec<LogEntry> = Vec::new();
        let reads = stream::iter(&versions).map(|&v| entry_unless_written_off(store, v));
        let (mut entries, mut read) = (reads.buffered(SMALL_READS), 0);
        // A version's grace starts when the next one replaces it, not when it was made.
        let in_grace = |next: &LogEntry| {
            now_ms.saturating_sub(next.created_ms.into()) < options.grace.as_millis()
        };
        while ((kept.len() as u64) < options.keep || kept.last().is_some_and(in_grace))
            && let Some(entry) = entries.try_next().await.map_err(cannot_tell)?
        {
            kept.extend(entry);
            read += 1;
        }
        drop(entries);
        let expired = versions.split_off(read);
        Ok(Self { store, kept, expired, followed: HashSet::new() })
    }

    pub(super) fn log_is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    /// The versions, oldest first, that are `stored` and share no manifest with the newest `keep`.
    pub(super) fn in_grace(&self, keep: u64, stored: &Inventory) -> Vec<u64> {
        let (newest, older) = self.kept.split_at(self.kept.len().min(keep as usize));
        let would_go = |entry: &&LogEntry| {
            newest.iter().all(|kept| kept.manifest != entry.manifest)
                && stored.contains_key(&paths::manifest(entry.manifest))
        };
        older.iter().rev().filter(would_go).map(|entry| entry.version.0).collect()
    }

    /// Spares what the kept versions need.
    pub(super) async fn spare_kept(&mut self, condemned: &mut Inventory) -> Result<()> {
        if let Some(newest) = self.kept.first().map(|entry| paths::manifest(entry.manifest))
            && !condemned.contains_key(&newest)
            && self.store.latest().await? == self.kept.first().map(|entry| entry.version)
        {
            return Err(cannot_tell(self.store.missing(&newest)));
        }
        let names: Vec<String> = self.kept.iter().flat_map(names_in_entry).collect();
        self.spare(condemned, names).await
    }

    /// Spares what was published since the log was first read.
    pub(super) async fn spare_newer(&mut self, condemned: &mut Inventory) -> Result<()> {
        let seen = self.kept.first().map_or(0, |entry| entry.version.0);
        let latest = self.store.latest().await?.map_or(0, |version| version.0);
        for version in (seen..latest).map(|before| Version(before + 1)) {
            let entry = self.store.entry(version).await.map_err(cannot_tell)?;
            // A manifest that was missing before may have been put again.
            self.followed.remove(&entry.manifest);
            self.spare(condemned, names_in_entry(&entry)).await?;
        }
        Ok(())
    }

    /// Spares `names`, and for each manifest among them its shards.
    pub(super) async fn spare(
        &mut self,
        condemned: &mut Inventory,
        names: impl IntoIterator<Item = String>,
    ) -> Result<()> {
        let mut manifests = Vec::new();
        for name in names {
            condemned.remove(&name);
            manifests.extend(manifest_digest(&name).filter(|digest| self.followed.insert(*digest)));
        }
        let reads = stream::iter(manifests).map(|digest| self.store.manifest_if_present(digest));
        let mut manifests = reads.buffer_unordered(SMALL_READS);
        while let Some(manifest) = manifests.try_next().await.map_err(cannot_tell)? {
            for shard in manifest.iter().flat_map(|manifest| manifest.parts()) {
                condemned.remove(&paths::shard(shard.id()));
            }
        }
        Ok(())
    }

    /// The expired versions whose manifests are condemned, oldest first, with those names.
    pub(super) async fn versions_of(
        &self,
        condemned: &Inventory,
    ) -> Result<Vec<(Version, String)>> {
        let mut unseen: HashSet<Digest> =
            condemned.keys().filter_map(|n| manifest_digest(n)).collect();
        let reads = stream::iter(&self.expired).map(|&v| entry_unless_damaged(self.store, v));
        let (mut entries, mut due) = (reads.buffered(SMALL_READS), Vec::new());
        while let Some(entry) = entries.try_next().await? {
            let Some(entry) = entry else { continue };
            let name = paths::manifest(entry.manifest);
            if condemned.contains_key(&name) {
                unseen.remove(&entry.manifest);
                due.push((entry.version, name));
            } else if unseen.is_empty() {
                // The rest of a long log was collected before.
                break;
            }
        }
        due.reverse();
        Ok(due)
    }
}

fn names_in_entry(entry: &LogEntry) -> Vec<String> {
    let patches = entry.patches.iter().map(|patch| paths::patch(patch.from, patch.to));
    patches.chain([paths::manifest(entry.manifest)]).collect()
}

fn cannot_tell(error: Error) -> Error {
    if !is_damage(&error) {
        return error;
    }
    let way_out = "mend the table with `keyship build --repair`, and drop a damaged older version with --keep 1 --grace 0s";
    with_way_out(&error, way_out).at("gc cannot tell what a kept version needs")
}
