//! The commit: creating the next log entry, if it is absent.

use std::time::{Duration, SystemTime};

use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest};
use keyship_artifacts::{Digest, Error, FIRST_FORMAT, Result, Version, paths};
use keyship_store::Store;
use keyship_store::local::make_read_only;

use super::lease::Lease;
use super::lost::{highest_used, is_damage};
use super::objects::{self, FileSizes};
use super::versions::{format_time, reason_in_words};

/// How often a writer tries again after another has published first. Every race has a winner, so
/// this many can update a table at once.
pub(crate) const MOST_RACES: usize = 100;

/// The end of the log, which the next entry follows.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct LogHead {
    pub(super) version: Version,
    /// Of the entry's file, unless that is gone.
    digest: Option<Digest>,
    /// The entry of `version`; or, if a repair found that damaged, the newest that is sound.
    pub(super) entry: Option<LogEntry>,
}

impl LogHead {
    /// `None` if there is no table. Refuses a log that a newer release wrote.
    pub(super) async fn read(store: &Store, past_damage: bool) -> Result<Option<Self>> {
        let Some(version) = Self::version(store, past_damage).await? else { return Ok(None) };
        let path = paths::log_entry(version);
        let bytes = store.read_file(&path, MAX_MANIFEST_BYTES).await;
        let digest = bytes.as_deref().ok().map(Digest::of);
        let entry = match bytes.and_then(|it| LogEntry::decode(&it, version, &store.place(&path))) {
            Err(error) if past_damage && is_damage(&error) => newest_sound_entry(store).await?,
            entry => Some(entry?),
        };
        Ok(Some(Self { version, digest, entry }))
    }

    /// The version that [`LogHead::read`] would find.
    pub(super) async fn version(store: &Store, past_damage: bool) -> Result<Option<Version>> {
        if past_damage { highest_used(store).await } else { store.latest().await }
    }

    /// The entry of the newest version itself, unless it is damaged.
    pub(super) fn own_entry(&self) -> Option<&LogEntry> {
        self.entry.as_ref().filter(|entry| entry.version == self.version)
    }
}

async fn newest_sound_entry(store: &Store) -> Result<Option<LogEntry>> {
    for version in store.versions().await?.into_iter().rev() {
        match store.entry(version).await {
            Err(error) if is_damage(&error) => {}
            entry => return entry.map(Some),
        }
    }
    Ok(None)
}

/// The entry that would follow `head`, with all that carries over from one version to the next.
pub(super) fn next_entry(
    head: Option<&LogHead>,
    manifest: Digest,
    reason: Reason,
) -> Result<LogEntry> {
    let before = head.and_then(|head| head.entry.as_ref());
    let version = head.map_or(Some(1), |head| head.version.0.checked_add(1));
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Ok(LogEntry {
        format: FIRST_FORMAT,
        version: Version(version.ok_or_else(|| Error::call("the log has run out of numbers"))?),
        table_id: before.map_or_else(objects::random_id, |entry| Ok(entry.table_id))?,
        commit_id: objects::random_id()?,
        previous: head.and_then(|head| head.digest),
        manifest,
        created_ms: since_1970.as_millis() as u64,
        reason,
        held: before.is_some_and(|entry| entry.held),
        routing: None,
        patches: Vec::new(),
        sequence: before.and_then(|entry| entry.sequence),
        applied: Vec::new(),
    })
}

/// Publishes `entry`, and returns `false` if another writer took its number first.
pub(super) async fn append(lease: &Lease, entry: &LogEntry) -> Result<bool> {
    let store = &lease.store;
    let (path, bytes) = (paths::log_entry(entry.version), entry.encode());
    for pause_ms in [100, 400, 1600] {
        let created = lease.claim.while_live(objects::create(store, &path, bytes.clone())).await;
        if created == Ok(true) {
            put_hint(store, entry.version).await;
        }
        // Only the stored entry tells who won: the reply to a try that worked may be lost, and a
        // faulty store may tell two racing writers that each has created it.
        match (store.read_if_present(&path, MAX_MANIFEST_BYTES).await, created) {
            (Ok(Some(stored)), _) if stored != bytes => return Ok(false),
            (Ok(Some(_)), Ok(true)) => {}
            (Ok(Some(_)), _) => put_hint(store, entry.version).await,
            (Err(error), Ok(true)) => {
                tracing::warn!(%error, "version {} is published, but was not read back", entry.version)
            }
            (Err(error), _) => return Err(unknown_outcome(entry, &error)),
            // S3 also reports a conflict with a write that is under way, and may yet fail.
            (Ok(None), created) => {
                created?;
                tokio::time::sleep(Duration::from_millis(pause_ms)).await;
                continue;
            }
        }
        store.local_dir().inspect(|table| make_read_only(&table.join(&path)));
        return Ok(true);
    }
    Err(Error::retry(format!("{}: the store reports a conflict; try again", store.place(&path))))
}

/// Names a published version in `latest`. It may fail: readers probe past a hint that is behind.
pub(super) async fn put_hint(store: &Store, version: Version) {
    if let Err(error) = objects::put(store, paths::LATEST, format!("{version}\n")).await {
        tracing::warn!(%error, "version {version} is published, but the hint to it is not");
    }
}

fn unknown_outcome(entry: &LogEntry, cause: &Error) -> Error {
    let version = entry.version;
    Error::retry(format!(
        "cannot tell whether version {version} was published (a rerun is safe): {cause}"
    ))
}

/// The error of a writer whose base version was replaced by `winner`.
pub(super) fn lost_race(store: &Store, winner: &LogEntry) -> Error {
    Error::retry(format!(
        "{store}: not published: another writer published version {} meanwhile ({} at {}, digest \
         {}); run again if this should replace it",
        winner.version,
        reason_in_words(winner.reason),
        format_time(winner.created_ms),
        winner.manifest,
    ))
}

/// The error of a writer that has lost [`MOST_RACES`].
pub(crate) fn kept_losing(table: impl std::fmt::Display) -> Error {
    Error::retry(format!(
        "{table}: not published: other writers kept publishing first; pause them, and run again"
    ))
}

/// Stores `manifest` unless it is there and sound: a local reader's lock is on the very file.
/// That stays writable, since on NFS gc can test the lock only on a file that it may write.
pub(super) async fn put_manifest(store: &Store, manifest: &Manifest) -> Result<()> {
    let (path, bytes) = (paths::manifest(manifest.digest()), manifest.encode());
    if objects::create(store, &path, bytes.clone()).await? {
        return Ok(());
    }
    match store.read_if_present(&path, bytes.len() as u64).await {
        Ok(Some(stored)) if stored == bytes => Ok(()),
        Err(error) if !is_damage(&error) => Err(error),
        _ => objects::put(store, &path, bytes).await,
    }
}

/// The first file of `manifest` that is not in the store with its size.
pub(super) async fn first_missing(store: &Store, manifest: &Manifest) -> Result<Option<String>> {
    let sizes = FileSizes::below(store, paths::SHARDS).await?;
    for shard in manifest.parts() {
        for (file, info) in shard.files() {
            let path = paths::shard_file(shard.id(), file);
            if sizes.of(&path)? != Some(info.bytes) {
                return Ok(Some(path));
            }
        }
    }
    Ok(None)
}
