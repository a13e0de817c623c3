//! Going back, and lifting a hold. Both are new versions that name an old manifest, so that a
//! consumer that starts now and one that has been running agree.

use std::path::Path;

use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Digest, Error, ErrorKind, Result, Version};
use keyship_store::{Published, Store, block_on};
use serde::Serialize;

use super::Location;
use super::claim::{Claim, lock_version, names_of};
use super::commit::{self, LogHead, MOST_RACES};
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
    /// The version to return to. By default, the last one whose digest is not the newest's.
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
/// The version to return to is chosen once. If another writer publishes meanwhile, the rollback
/// goes on top of that.
///
/// # Errors
/// `FixCall` if there is no such version, or no table that may be written; `FetchAgain` if the
/// version is damaged or was collected; `Upgrade` if a newer release wrote the table; `Retry` if the
/// store fails, or other writers keep publishing first.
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
        let (newest, published) = restore(store, head, &target, options.hold).await?;
        Ok(RollbackReport {
            version: newest.version.0,
            rows_of: version.0,
            digest: newest.manifest.to_string(),
            held: newest.held,
            published,
        })
    })
}

/// Makes the rows of `target` the newest. Returns the newest entry, and whether it is ours.
async fn restore(
    store: &Store,
    mut head: LogHead,
    target: &Published,
    hold: bool,
) -> Result<(LogEntry, bool)> {
    let old = &target.entry;
    let is_as_asked = |newest: &&LogEntry| {
        newest.manifest == old.manifest
            && (newest.held || !hold)
            && carried_from(newest) == carried_from(old)
    };
    if let Some(newest) = head.own_entry().filter(is_as_asked) {
        return Ok((newest.clone(), false));
    }
    // The slow steps are taken once, so that a later try is quicker than a follower's next version.
    let lease = OldVersionLease::begin(store, old.manifest, names_of(&target.manifest)).await?;
    check_whole(store, target).await?;
    for _ in 0..MOST_RACES {
        let draft = commit::next_entry(Some(&head), old.manifest, Reason::Rollback(old.version))?;
        let (held, applied) = (draft.held || hold, carried_from(old));
        let entry = LogEntry { held, routing: old.routing, applied, ..draft };
        if lease.append(&entry).await? {
            return Ok((entry, true));
        }
        head = head_after_race(store, entry.version).await?;
        if let Some(newest) = head.own_entry().filter(is_as_asked) {
            return Ok((newest.clone(), false));
        }
    }
    Err(commit::kept_losing(store))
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
        let lease = OldVersionLease::begin(store, entry.manifest, Vec::new()).await?;
        // The winner may be a new hold, which this call was not meant to lift.
        if !lease.append(&entry).await? {
            return Err(commit::lost_race(store, &store.entry(entry.version).await?));
        }
        Ok(ReleaseReport { version: entry.version.0, published: true })
    })
}

async fn writable_head(store: &Store) -> Result<LogHead> {
    let head = LogHead::read(store, true).await?;
    check_writable(store).await?;
    if let Some(entry) = head.as_ref().and_then(LogHead::own_entry) {
        refuse_newer_format(store, entry).await?;
    }
    head.ok_or_else(|| store.no_table())
}

/// The end of the log, once another writer has taken the number `lost`.
async fn head_after_race(store: &Store, lost: Version) -> Result<LogHead> {
    if let Some(winner) = entry_unless_damaged(store, lost).await? {
        refuse_newer_format(store, &winner).await?;
    }
    // This comes last and does not look past damage, so that it is still true at the next try.
    match LogHead::read(store, false).await {
        Ok(Some(head)) if head.version >= lost => Ok(head),
        _ => writable_head(store).await,
    }
}

async fn refuse_newer_format(store: &Store, entry: &LogEntry) -> Result<()> {
    match store.manifest_if_present(entry.manifest).await {
        Err(error) if error.kind() == ErrorKind::Upgrade => Err(error),
        _ => Ok(()),
    }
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

/// Keeps gc off an old version's files while an entry that names them is published. It works on a
/// full disk too.
struct OldVersionLease<'a> {
    lease: Lease,
    names: Vec<String>,
    /// The table's folder, if its disk is full.
    full_table: Option<&'a Path>,
}

impl<'a> OldVersionLease<'a> {
    /// Protects `names`, which are files of the version with this `manifest`.
    async fn begin(store: &'a Store, manifest: Digest, names: Vec<String>) -> Result<Self> {
        let full_table = store.local_dir().filter(|table| lacks_room(table, LEASE_AND_ENTRY_BYTES));
        let lock = full_table.and_then(|table| Some((table, lock_version(table, manifest).ok()?)));
        let lease = match lock {
            Some((table, lock)) => {
                Lease { store: store.clone(), claim: Claim::of_lock(store, table, lock) }
            }
            None => Lease::begin(store).await?,
        };
        lease.protect(&names).await?;
        Ok(Self { lease, names, full_table })
    }

    /// Publishes `entry`, and returns `false` if another writer took its number first.
    async fn append(&self, entry: &LogEntry) -> Result<bool> {
        self.full_table.map_or(Ok(()), |table| make_room(table, entry.encode().len()))?;
        let has_won = commit::append(&self.lease, entry).await?;
        // gc looks at locks only after it has read the log. So a lock, unlike a lease, must outlast
        // any gc that read the log before this commit.
        if has_won && self.full_table.is_some() {
            self.lease.protect(&self.names).await?;
        }
        Ok(has_won)
    }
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
