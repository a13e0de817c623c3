//! A table's history.

use std::collections::{HashMap, HashSet};

use chrono::{DateTime, SecondsFormat};
use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Digest, Result, Version};
use keyship_store::{Store, block_on};
use serde::Serialize;

use super::Location;
use super::lost::is_damage;
use super::objects::SMALL_READS;

/// Whether a version can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum VersionState {
    /// Its manifest is there and sound. Only `verify` reads its shards.
    Available,
    /// gc took its files.
    Collected,
    /// Its log entry or its manifest is damaged.
    Damaged,
}

/// One version. What its state does not let us know is `None`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct VersionInfo {
    /// Its number, from 1.
    pub version: u64,
    /// Equal for two versions when their shards' bytes are.
    pub digest: Option<String>,
    /// When it was published, in RFC 3339 and UTC.
    pub created: Option<String>,
    /// `build`, `update`, `rollback` or `release`.
    pub reason: Option<String>,
    /// For a rollback, the version that it returned to.
    pub rollback_to: Option<u64>,
    /// Whether it holds the table against builds and updates, for as long as it is the newest.
    pub held: bool,
    /// Whether it can be read.
    pub state: VersionState,
    /// Its rows.
    pub rows: Option<u64>,
    /// The size of its shards, some of which other versions may share.
    pub bytes: Option<u64>,
}

/// Every version in the table's log, oldest first, as `keyship versions --all` lists them.
///
/// # Errors
/// `FixCall` if there is no table; `FetchAgain` if its newest log entry is lost; `Upgrade` if a newer
/// release wrote it; `Retry` if the store fails. Other damage shows in [`VersionInfo::state`].
pub fn versions(table: &Location) -> Result<Vec<VersionInfo>> {
    let store = &table.0;
    block_on(async {
        if store.local_dir().is_some() {
            store.checked_latest().await?;
        }
        let numbers = store.versions().await?;
        if numbers.is_empty() {
            return Err(store.no_table());
        }
        let reads = stream::iter(&numbers).map(|&version| entry_unless_damaged(store, version));
        let entries: Vec<_> = reads.buffered(SMALL_READS).try_collect().await?;
        let digests: HashSet<Digest> = entries.iter().flatten().map(|e| e.manifest).collect();
        let reads = stream::iter(digests).map(|digest| contents(store, digest));
        let contents: HashMap<_, _> = reads.buffer_unordered(SMALL_READS).try_collect().await?;
        let describe = |(version, entry): (&Version, &Option<LogEntry>)| {
            let entry = entry.as_ref();
            let (state, size) =
                entry.map_or((VersionState::Damaged, None), |e| contents[&e.manifest]);
            VersionInfo {
                version: version.0,
                digest: entry.map(|entry| entry.manifest.to_string()),
                created: entry.map(|entry| format_time(entry.created_ms)),
                reason: entry.map(|entry| reason_in_words(entry.reason).to_owned()),
                rollback_to: entry.and_then(|entry| match entry.reason {
                    Reason::Rollback(version) => Some(version.0),
                    _ => None,
                }),
                held: entry.is_some_and(|entry| entry.held),
                state,
                rows: size.map(|size| size.rows),
                bytes: size.map(|size| size.bytes),
            }
        };
        Ok(numbers.iter().zip(&entries).map(describe).collect())
    })
}

#[derive(Clone, Copy)]
struct Size {
    rows: u64,
    bytes: u64,
}

async fn contents(store: &Store, digest: Digest) -> Result<(Digest, (VersionState, Option<Size>))> {
    let contents = match store.manifest_if_present(digest).await {
        Ok(Some(manifest)) => {
            let bytes = manifest.parts().iter().fold(0, |sum, s| s.bytes().saturating_add(sum));
            (VersionState::Available, Some(Size { rows: manifest.rows(), bytes }))
        }
        Ok(None) => (VersionState::Collected, None),
        Err(error) if is_damage(&error) => (VersionState::Damaged, None),
        Err(error) => return Err(error),
    };
    Ok((digest, contents))
}

pub(super) async fn entry_unless_damaged(
    store: &Store,
    version: Version,
) -> Result<Option<LogEntry>> {
    match store.entry_if_present(version).await {
        Err(error) if is_damage(&error) => Ok(None),
        entry => entry,
    }
}

pub(super) fn reason_in_words(reason: Reason) -> &'static str {
    match reason {
        Reason::Build => "build",
        Reason::Update => "update",
        Reason::Rollback(_) => "rollback",
        Reason::Release => "release",
    }
}

/// RFC 3339, in UTC.
pub(crate) fn format_time(ms_since_1970: u64) -> String {
    let time = DateTime::from_timestamp_millis(ms_since_1970 as i64).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}
