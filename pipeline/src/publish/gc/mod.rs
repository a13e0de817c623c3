//! Deletes what no kept version, running writer or open reader needs.
//!
//! The order is what makes it safe: condemn, read the leases, read the log again, delete. A
//! writer commits before it gives up its lease, so one of the two reads shows what it needs.
//! Manifests go before shards, so a version is whole or plainly collected.

mod inventory;
mod local;
mod retention;

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use keyship_artifacts::{Digest, Result, Version, paths};
use keyship_store::local::{remove_unless_open, sync_dir};
use keyship_store::{Store, block_on};
use serde::Serialize;

use self::inventory::{Inventory, manifest_digest};
pub(super) use self::local::undo_first_build;
use self::retention::Retention;
use super::Location;
use super::applied::AppliedLog;
use super::claim::{self, Claim, ClaimSurvey, Claimant};
use super::location::check_writable;
use super::{objects, receipts};

/// What [`gc`] keeps. A version stays if either `keep` or `grace` says so.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GcOptions {
    /// How many of the newest versions stay, whatever their age; at least 1. By default 3.
    pub keep: u64,
    /// How long a version stays after it was replaced, and an upload after it was abandoned.
    /// By default 24 hours.
    pub grace: Duration,
    /// Only reports, and writes nothing.
    pub dry_run: bool,
}

impl Default for GcOptions {
    fn default() -> Self {
        Self { keep: 3, grace: Duration::from_secs(24 * 60 * 60), dry_run: false }
    }
}

/// What [`gc`] deleted, or in a dry run would delete.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct GcReport {
    /// The versions that can no longer be read.
    pub versions_collected: Vec<u64>,
    /// The versions that were due, but that a running writer or an open reader is using.
    pub versions_in_use: Vec<u64>,
    /// The versions that only the grace period keeps.
    pub versions_in_grace: Vec<u64>,
    /// Shards, abandoned ones included.
    pub shards_deleted: u64,
    /// Patches.
    pub patches_deleted: u64,
    /// The size of all that was deleted.
    pub bytes_deleted: u64,
    /// Processes that had died, and whose leases and unfinished files were cleared away.
    pub dead_writers_cleared: u64,
}

/// Deletes old versions' files and abandoned uploads. It is safe beside builds, rollbacks,
/// readers and other collectors, and can be killed at any moment. Log entries are never deleted.
///
/// # Errors
/// `FixCall` if `keep` is 0, or there is no table that may be written; `FetchAgain`, with nothing
/// deleted, if a kept version cannot be read; `Upgrade` if a newer release wrote one; `Retry` if
/// the store fails. If it may not abort a dead writer's upload, it does the rest and returns `FixCall`.
pub fn gc(table: &Location, options: &GcOptions) -> Result<GcReport> {
    let store = &table.0;
    block_on(async {
        let mut retention = Retention::read(store, options).await?;
        check_writable(store).await?;
        let receipt_bytes = receipts::remove_expired(store, options.grace, options.dry_run).await?;
        let mut condemned = inventory::take(store).await?;
        let is_bare = retention.log_is_empty() && condemned.is_empty() && receipt_bytes == 0;
        if is_bare && !has_leases(store).await? {
            return Err(store.no_table());
        }
        let unfinished = store.local_dir().map(|table| {
            local::unfinished_puts(table, retention.checkpoint.zip(retention.newest()))
        });
        let (unfinished, stored) = (unfinished.transpose()?, manifests_in(&condemned));
        let versions_in_grace = retention.in_grace(options.keep, &condemned);
        retention.spare_kept(&mut condemned).await?;
        spare_recent(&mut retention, &mut condemned, options.grace).await?;
        let due = retention.versions_of(&condemned);

        let mut sweep = Sweep::begin(store, &condemned, options.dry_run).await?;
        let mut leases = sweep.spare_writers(&mut retention, &mut condemned).await?;

        // A lease whose uploads cannot be aborted stays, as the only record of them.
        let mut aborted = Ok(());
        for lease in std::mem::take(&mut leases.dead) {
            match if options.dry_run { Ok(()) } else { lease.abort_uploads(store).await } {
                Ok(()) => leases.dead.push(lease),
                failed => aborted = failed,
            }
        }
        sweep.delete_condemned(&mut retention, &mut condemned, stored).await?;
        sweep.clear_away_the_dead(&leases, &unfinished.unwrap_or_default()).await?;

        let mut report = GcReport { versions_in_grace, ..sweep.report };
        report.bytes_deleted += receipt_bytes;
        for (version, manifest) in due {
            match condemned.contains_key(&manifest) {
                true => report.versions_collected.push(version.0),
                false => report.versions_in_use.push(version.0),
            }
        }
        aborted.map(|()| report)
    })
}

/// Collects the versions `due` of the table `table_id`, and nothing that only others have left.
/// Returns those of them that are in use.
pub(crate) fn collect_versions(
    store: &Store,
    table_id: Digest,
    due: &[Version],
) -> Result<Vec<Version>> {
    block_on(async {
        let mut retention = Retention::all_but(store, table_id, due).await?;
        let mut condemned = inventory::take(store).await?;
        let stored = manifests_in(&condemned);
        retention.spare_kept(&mut condemned).await?;
        // A manifest that a kept version shares goes with that version.
        let due = retention.versions_of(&condemned);
        retention.spare_unexpired(&mut condemned).await?;
        let mut sweep = Sweep::begin(store, &condemned, false).await?;
        sweep.spare_writers(&mut retention, &mut condemned).await?;
        sweep.delete_condemned(&mut retention, &mut condemned, stored).await?;
        let in_use = due.into_iter().filter(|(_, manifest)| !condemned.contains_key(manifest));
        Ok(in_use.map(|(version, _)| version).collect())
    })
}

fn manifests_in(inventory: &Inventory) -> HashSet<Digest> {
    inventory.keys().filter_map(|name| manifest_digest(name)).collect()
}

/// Announces `condemned`; or, where a local table cannot take that file, claims every name.
async fn condemn(store: &Store, condemned: &Inventory) -> Result<Claim> {
    let announce = async {
        let claim = Claim::begin(store, Claimant::Collector).await?;
        claim.announce(&condemned.keys().cloned().collect::<Vec<_>>()).await.map(|()| claim)
    };
    match (announce.await, store.local_dir()) {
        (Err(error), Some(table)) => {
            Ok(Claim::of_lock(store, table, claim::lock_all_names(table).map_err(|_| error)?))
        }
        (announced, _) => announced,
    }
}

/// Whether any writer has left a lease, which is all that an early-killed first build leaves.
async fn has_leases(store: &Store) -> Result<bool> {
    let leases = claim::survey(store, Claimant::Writer).await?;
    Ok(leases.live + leases.dead.len() > 0)
}

/// Leaves recent uploads that no version names, for the rerun of a failed build to reuse.
async fn spare_recent(
    retention: &mut Retention<'_>,
    condemned: &mut Inventory,
    grace: Duration,
) -> Result<()> {
    let now = SystemTime::now();
    let is_recent = |modified| now.duration_since(modified).unwrap_or_default() < grace;
    let recent = condemned.iter().filter(|(_, item)| is_recent(item.modified));
    let recent: Vec<String> = recent.map(|(name, _)| name.clone()).collect();
    retention.spare(condemned, recent).await
}

/// The deleting half. Without a claim it is a dry run.
struct Sweep<'a> {
    store: &'a Store,
    claim: Option<Claim>,
    report: GcReport,
}

impl<'a> Sweep<'a> {
    async fn begin(store: &'a Store, condemned: &Inventory, dry_run: bool) -> Result<Self> {
        let claim = if dry_run { None } else { Some(condemn(store, condemned).await?) };
        Ok(Self { store, claim, report: GcReport::default() })
    }

    /// Spares what writers have leased, or have published since the log was read.
    async fn spare_writers(
        &self,
        retention: &mut Retention<'_>,
        condemned: &mut Inventory,
    ) -> Result<ClaimSurvey> {
        let leases = self.survey(Claimant::Writer).await?;
        retention.spare(condemned, leases.names.iter().cloned()).await?;
        retention.spare_newer(condemned).await?;
        Ok(leases)
    }

    /// Deletes what no open reader needs, of a table that had the manifests `stored`.
    async fn delete_condemned(
        &mut self,
        retention: &mut Retention<'_>,
        condemned: &mut Inventory,
        stored: HashSet<Digest>,
    ) -> Result<()> {
        let open = self.delete_manifests(condemned).await?;
        retention.spare(condemned, open).await?;
        self.delete_the_rest(condemned).await?;
        let save = async {
            if retention.save_checkpoint(&(&stored - &manifests_in(condemned))).await? {
                // So that the first follower of a table with a long history starts quickly too.
                AppliedLog::new(self.store).catch_up().await?;
            }
            Result::<()>::Ok(())
        };
        if self.claim.is_some()
            && let Err(error) = save.await
        {
            tracing::warn!(%error, "no checkpoint was written, so the next gc reads more of the log");
        }
        Ok(())
    }

    async fn survey(&self, claimant: Claimant) -> Result<ClaimSurvey> {
        match &self.claim {
            Some(claim) => claim.survey(claimant).await,
            None => claim::survey(self.store, claimant).await,
        }
    }

    /// Returns the manifests that open readers hold, which stay.
    async fn delete_manifests(&self, condemned: &Inventory) -> Result<Vec<String>> {
        let manifests = condemned.keys().filter(|name| manifest_digest(name).is_some()).cloned();
        let Some(table) = self.store.local_dir() else {
            return self.delete(&manifests.collect::<Vec<_>>()).await.map(|()| Vec::new());
        };
        let mut open = Vec::new();
        for name in manifests {
            if !remove_unless_open(&table.join(&name), self.claim.is_none())? {
                open.push(name);
            }
        }
        if self.claim.is_some() && table.join(paths::MANIFESTS).is_dir() {
            sync_dir(&table.join(paths::MANIFESTS))?;
        }
        Ok(open)
    }

    async fn delete_the_rest(&mut self, condemned: &Inventory) -> Result<()> {
        let mut files = Vec::new();
        for (name, item) in condemned {
            self.report.bytes_deleted += item.bytes;
            self.report.shards_deleted += u64::from(name.starts_with(paths::SHARDS));
            self.report.patches_deleted += u64::from(name.starts_with(paths::PATCHES));
            if manifest_digest(name).is_none() {
                files.extend_from_slice(&item.files);
            }
        }
        self.delete(&files).await
    }

    async fn clear_away_the_dead(
        &mut self,
        leases: &ClaimSurvey,
        unfinished: &[String],
    ) -> Result<()> {
        let collectors = self.survey(Claimant::Collector).await?;
        self.report.dead_writers_cleared = (leases.dead.len() + collectors.dead.len()) as u64;
        if self.claim.is_none() {
            return Ok(());
        }
        for claim in leases.dead.iter().chain(&collectors.dead) {
            claim.remove(self.store).await?;
        }
        if let Some(table) = self.store.local_dir() {
            self.report.bytes_deleted += local::remove_abandoned_staging(table)?;
            if leases.live == 0 {
                local::remove(table, unfinished)?;
            }
        }
        Ok(())
    }

    async fn delete(&self, files: &[String]) -> Result<()> {
        match (&self.claim, self.store.local_dir()) {
            (None, _) => Ok(()),
            (Some(claim), None) => claim.while_live(objects::delete(self.store, files)).await,
            (Some(claim), Some(table)) => {
                claim.while_live(async { local::remove(table, files) }).await
            }
        }
    }
}
