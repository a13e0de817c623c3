//! Decides which versions stay. Every file starts as *condemned*, that is, due to be deleted, and
//! is *spared* once something turns out to need it.

use std::collections::{BTreeSet, HashSet};
use std::time::SystemTime;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Error, Result, Version, paths};
use keyship_store::Store;

use super::GcOptions;
use super::inventory::{Inventory, manifest_digest};
use crate::publish::checkpoint::ENTRIES_WORTH_A_CHECKPOINT;
use crate::publish::lost::{entry_unless_written_off, is_damage, with_way_out};
use crate::publish::objects::SMALL_READS;
use crate::publish::uncollected::Uncollected;
use crate::publish::versions::entry_unless_damaged;

pub(super) struct Retention<'a> {
    store: &'a Store,
    /// Newest first.
    kept: Vec<LogEntry>,
    /// The other versions that may have files, newest first.
    expired: Vec<LogEntry>,
    /// Those whose entries are damaged or gone.
    damaged: Vec<Version>,
    /// Up to here, the versions in none of these lists were collected.
    pub(super) checkpoint: Option<Version>,
    /// The manifests whose shards have been spared.
    followed: HashSet<Digest>,
}

impl<'a> Retention<'a> {
    /// Keeps the newest versions, back to the first that `options` let go.
    pub(super) async fn read(store: &'a Store, options: &GcOptions) -> Result<Self> {
        if options.keep == 0 {
            return Err(Error::call(
                "--keep must be at least 1, as the newest version always stays",
            ));
        }
        let mut retention = Self::expire_all(store).await?;
        let (kept, oldest_wanted) = match retention.position_of_oldest_kept(options) {
            Some(at) => (at + 1, retention.expired[at].version),
            None => (retention.expired.len(), Version(0)),
        };
        // Nobody knows what a damaged entry's version needs, unless a repair has given it up.
        for &version in retention.damaged.iter().filter(|&&version| version > oldest_wanted) {
            entry_unless_written_off(store, version).await.map_err(cannot_tell)?;
        }
        retention.kept = retention.expired.drain(..kept).collect();
        Ok(retention)
    }

    /// Where in `expired` both `keep` and `grace` are met. `None` if they reach past its end.
    fn position_of_oldest_kept(&self, options: &GcOptions) -> Option<usize> {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let mut counted = 0;
        self.expired.iter().enumerate().position(|(at, entry)| {
            counted += match self.expired.get(at + 1).map(|older| older.version) {
                // The collected versions that the checkpoint leaves out count towards `keep` too.
                Some(older) if Some(older) <= self.checkpoint => entry.version.0 - older.0,
                _ => 1,
            };
            // The grace of the version before started when this one replaced it.
            let age_ms = now_ms.saturating_sub(entry.created_ms.into());
            counted >= options.keep && age_ms >= options.grace.as_millis()
        })
    }

    /// Keeps every version but those among `due` that were replaced, if the table is `table_id`.
    pub(super) async fn all_but(
        store: &'a Store,
        table_id: Digest,
        due: &[Version],
    ) -> Result<Self> {
        let mut retention = Self::expire_all(store).await?;
        let newest = retention.expired.first().map(|entry| entry.version);
        let due: HashSet<_> = due.iter().collect();
        let is_due = |entry: &LogEntry| {
            entry.table_id == table_id
                && Some(entry.version) != newest
                && due.contains(&entry.version)
        };
        (retention.expired, retention.kept) = retention.expired.drain(..).partition(is_due);
        Ok(retention)
    }

    async fn expire_all(store: &'a Store) -> Result<Self> {
        let Uncollected { versions, checkpoint } = Uncollected::find(store).await?;
        let read = async |version| Ok((version, entry_unless_damaged(store, version).await?));
        let mut entries = stream::iter(versions).map(read).buffered(SMALL_READS);
        let (mut expired, mut damaged) = (Vec::new(), Vec::new());
        while let Some((version, entry)) = entries.try_next().await.map_err(cannot_tell)? {
            match entry {
                // What it applied can be large, and is of no use here.
                Some(entry) => expired.push(LogEntry { applied: Vec::new(), ..entry }),
                None => damaged.push(version),
            }
        }
        expired.reverse();
        Ok(Self { store, kept: Vec::new(), expired, damaged, checkpoint, followed: HashSet::new() })
    }

    /// The version that was the newest when the log was read.
    pub(super) fn newest(&self) -> Option<Version> {
        self.kept.first().map(|entry| entry.version)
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
            && self.store.latest().await? == self.newest()
        {
            return Err(cannot_tell(self.store.missing(&newest)));
        }
        let names: Vec<String> = self.kept.iter().flat_map(names_in_entry).collect();
        self.spare(condemned, names).await
    }

    /// Spares what was published since the log was first read.
    pub(super) async fn spare_newer(&mut self, condemned: &mut Inventory) -> Result<()> {
        let seen = self.newest().map_or(0, |version| version.0);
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

    /// Spares all but the files that the expired versions name.
    pub(super) async fn spare_unexpired(&mut self, condemned: &mut Inventory) -> Result<()> {
        let mut named: HashSet<String> = self.expired.iter().flat_map(names_in_entry).collect();
        let stored = named.iter().filter(|name| condemned.contains_key(*name));
        let stored: Vec<_> = stored.filter_map(|name| manifest_digest(name)).collect();
        let reads = stream::iter(stored).map(|digest| self.store.manifest_if_present(digest));
        let mut manifests = reads.buffer_unordered(SMALL_READS);
        while let Some(manifest) = manifests.try_next().await.map_err(cannot_tell)? {
            let shards = manifest.iter().flat_map(|manifest| manifest.parts());
            named.extend(shards.map(|shard| paths::shard(shard.id())));
        }
        let others: Vec<_> = condemned.keys().filter(|it| !named.contains(*it)).cloned().collect();
        self.spare(condemned, others).await
    }

    /// The expired versions whose manifests are condemned, oldest first, with those names.
    pub(super) fn versions_of(&self, condemned: &Inventory) -> Vec<(Version, String)> {
        let named = self.expired.iter().rev().map(|it| (it.version, paths::manifest(it.manifest)));
        named.filter(|(_, manifest)| condemned.contains_key(manifest)).collect()
    }

    /// Writes a checkpoint if that spares later readers of the log enough entries, and returns
    /// whether it did. The table now has the manifests that are `left`.
    pub(super) async fn save_checkpoint(&self, left: &HashSet<Digest>) -> Result<bool> {
        let needed = self.entries_still_needed(left);
        let versions = self.kept.iter().chain(&self.expired).map(|entry| entry.version);
        let needless: BTreeSet<_> = versions.filter(|version| !needed.contains(version)).collect();
        let is_worthwhile = needless.len() as u64 >= ENTRIES_WORTH_A_CHECKPOINT;
        // It must also cover all that the last checkpoint did, whose entries were not read.
        let through = needless.last().copied().max(self.checkpoint);
        let Some(through) = through.filter(|_| is_worthwhile) else { return Ok(false) };
        let exceptions: Vec<_> = needed.range(..=through).copied().collect();
        Uncollected::save(self.store, &self.store.entry(through).await?, &exceptions).await?;
        Ok(true)
    }

    /// The versions that are the newest, are damaged or have a manifest among those `left`; and
    /// the one after each, whose entry tells when the grace started.
    fn entries_still_needed(&self, left: &HashSet<Digest>) -> BTreeSet<Version> {
        let entries = self.kept.iter().chain(&self.expired);
        let stored = entries.filter(|entry| left.contains(&entry.manifest)).map(|it| it.version);
        let uncollected = stored.chain(self.newest()).chain(self.damaged.iter().copied());
        uncollected.flat_map(|version| [version, Version(version.0.saturating_add(1))]).collect()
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
