//! Going back, and lifting a hold. Both are new versions that name an old manifest, so that a
//! consumer that starts now and one that has been running agree.

use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Error, ErrorKind, Result, Version};
use keyship_store::{Published, Store, block_on};
use serde::Serialize;

use super::Location;
use super::claim::{Claim, lock_version, names_of};
use super::commit::{self, LogHead};
use super::full_disk::{LEASE_AND_ENTRY_BYTES, lacks_room, make_room};
use super::lease::Lease;
use super::location::check_writable;
use super::lost::{is_damage, with_way_out};
use super::versions::entry_unless_damaged;
use crate::source_version::carried_from;

/// What [`rollback`] does.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RollbackOptions {
    /// The version to return to. By default, the last one whose rows differ from the newest's.
    pub version: Option<u64>,
    /// Refuses builds and updates until [`release`]. A hold that is in place stays either way.
    pub hold: bool,
}

/// What [`rollback`] did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RollbackReport {
    /// The newest version now.
    pub version: u64,
    /// The version whose rows it has.
    pub rows_of: u64,
    /// The digest of both.
    pub digest: String,
    /// Whether the table is held.
    pub held: bool,
    /// `false` if the table was as asked already.
    pub published: bool,
}

/// What [`release`] did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReleaseReport {
    /// The newest version now.
    pub version: u64,
    /// `false` if the table was not held.
    pub published: bool,
}

/// Publishes a new version with the rows of an earlier one. No shard is copied.
///
/// # Errors
/// `FixCall` if there is no such version, or no table that may be written; `FetchAgain` if the
/// version is damaged or was collected; `Upgrade` if a newer release wrote the table; `Retry` if the
/// store fails, or another writer publishes first.
pub fn rollback(table: &Location, options: &RollbackOptions) -> Result<RollbackReport> {
    let store = &table.0;
    block_on(async {
        // Damage to the newest version is one of the reasons to go back.
        let head = writable_head(store).await?;
        let version = match options.version {
            Some(version) => Version(version),
            None => version_before(store, &head).await?,
        };
        let target = store.published(Some(version)).await.map_err(|error| {
            let way_out = "name another version: `keyship versions` shows those that are left";
            if is_damage(&error) { with_way_out(&error, way_out) } else { error }
        })?;
        let draft =
            commit::next_entry(Some(&head), target.entry.manifest, Reason::Rollback(version))?;
        let held = draft.held || options.hold;
        let applied = carried_from(&target.entry);
        let entry = LogEntry { held, routing: target.entry.routing, applied, ..draft };
        let is_so = |newest: &LogEntry| {
            newest.manifest == entry.manifest
                && newest.held == held
                && carried_from(newest) == entry.applied
        };
        let published = !head.own_entry().is_some_and(is_so);
        if published {
            publish(store, &entry, &names_of(&target.manifest), check_whole(store, &target))
                .await?;
        }
        Ok(RollbackReport {
            version: if published { entry.version.0 } else { head.version.0 },
            rows_of: version.0,
            digest: entry.manifest.to_string(),
            held,
            published,
        })
    })
}

/// Lifts a hold, by publishing a version with the same rows that is not held.
///
/// # Errors
/// `FixCall` if there is no table that may be written; `Upgrade` if a newer release wrote it;
/// `Retry` if the store fails, or another writer publishes first.
pub fn release(table: &Location) -> Result<ReleaseReport> {
    let store = &table.0;
    block_on(async {
        // A held table refuses a repair, so no damage may stand in the way of a release.
        let head = writable_head(store).await?;
        let Some(held) = head.entry.as_ref().filter(|entry| entry.held) else {
            return Ok(ReleaseReport { version: head.version.0, published: false });
        };
        let draft = commit::next_entry(Some(&head), held.manifest, Reason::Release)?;
        let entry =
            LogEntry { held: false, routing: held.routing, applied: carried_from(held), ..draft };
        // Nothing needs protecting: the commit wins only if these rows are still the newest.
        publish(store, &entry, &[], async { Ok(()) }).await?;
        Ok(ReleaseReport { version: entry.version.0, published: true })
    })
}

async fn writable_head(store: &Store) -> Result<LogHead> {
    let head = LogHead::read(store, true).await?;
    check_writable(store).await?;
    if let Some(entry) = head.as_ref().and_then(LogHead::own_entry)
        && let Err(error) = store.manifest_if_present(entry.manifest).await
        && error.kind() == ErrorKind::Upgrade
    {
        return Err(error);
    }
    head.ok_or_else(|| store.no_table())
}

async fn version_before(store: &Store, head: &LogHead) -> Result<Version> {
    let newest = head.own_entry().map(|entry| entry.manifest);
    for version in (1..head.version.0).rev().map(Version) {
        let entry = entry_unless_damaged(store, version).await?;
        // A damaged entry is not passed over in silence: reading it again will say so.
        if entry.is_none_or(|entry| Some(entry.manifest) != newest) {
            return Ok(version);
        }
    }
    Err(Error::call(format!(
        "{store}: there is no earlier version with other rows than version {} to roll back to",
        head.version
    )))
}

/// Publishes `entry`, which names an old manifest. `check` runs once gc must leave `names` alone.
async fn publish(
    store: &Store,
    entry: &LogEntry,
    names: &[String],
    check: impl Future<Output = Result<()>>,
) -> Result<()> {
    let full_table = store.local_dir().filter(|table| lacks_room(table, LEASE_AND_ENTRY_BYTES));
    let lock =
        full_table.and_then(|table| Some((table, lock_version(table, entry.manifest).ok()?)));
    let lease = match lock {
        Some((table, lock)) => {
            Lease { store: store.clone(), claim: Claim::of_lock(store, table, lock) }
        }
        None => Lease::begin(store).await?,
    };
    lease.protect(names).await?;
    check.await?;
    full_table.map_or(Ok(()), |table| make_room(table, entry.encode().len()))?;
    if !commit::append(&lease, entry).await? {
        return Err(commit::lost_race(store, &store.entry(entry.version).await?));
    }
    // gc looks at locks only after it has read the log. So a lock, unlike a lease, must outlast
    // any gc that read the log before this commit.
    if full_table.is_some() { lease.protect(names).await } else { Ok(()) }
}

/// Refuses a `target` that lacks a file.
async fn check_whole(store: &Store, target: &Published) -> Result<()> {
    let version = target.entry.version;
    if store.manifest_if_present(target.entry.manifest).await?.is_none() {
        return Err(store.collected(version));
    }
    commit::first_missing(store, &target.manifest).await?.map_or(Ok(()), |path| {
        let file = store.place(&path);
        let message = format!(
            "{file}: missing or cut short, so version {version} cannot be restored; choose another"
        );
        Err(Error::new(ErrorKind::FetchAgain, message))
    })
}
