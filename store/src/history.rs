//! What a table's log and manifests tell of each version, in a folder or in a store alike.

use std::path::Path;
use std::time::SystemTime;

use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{ErrorKind, Result, Version, paths};
use serde::Serialize;

use crate::folder;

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

/// One version in a table's history. What its state does not let us know is `None`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistoryEntry {
    /// Its number, from 1.
    pub version: u64,
    /// Equal for two versions when their shards' bytes are.
    pub digest: Option<String>,
    /// When it was published.
    pub created: Option<SystemTime>,
    /// `build`, `update`, `rollback` or `release`.
    pub reason: Option<&'static str>,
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

/// The word that commands print for `reason`.
pub fn reason_in_words(reason: Reason) -> &'static str {
    match reason {
        Reason::Build => "build",
        Reason::Update => "update",
        Reason::Rollback(_) => "rollback",
        Reason::Release => "release",
    }
}

/// `None` in place of the error that a file is damaged.
fn unless_damaged<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error) if error.kind() == ErrorKind::FetchAgain => Ok(None),
        read => read.map(Some),
    }
}

/// Describes `version` by its log entry, if that is sound, and by the attempt to read its manifest.
fn describe(
    version: Version,
    found: Option<(LogEntry, Result<Option<Manifest>>)>,
) -> Result<HistoryEntry> {
    let (entry, manifest) = found.unzip();
    let (state, manifest) = match manifest.map(unless_damaged).transpose()?.flatten() {
        Some(Some(manifest)) => (VersionState::Available, Some(manifest)),
        Some(None) => (VersionState::Collected, None),
        None => (VersionState::Damaged, None),
    };
    let (entry, manifest) = (entry.as_ref(), manifest.as_ref());
    Ok(HistoryEntry {
        version: version.0,
        digest: entry.map(|entry| entry.manifest.to_string()),
        created: entry.map(LogEntry::created),
        reason: entry.map(|entry| reason_in_words(entry.reason)),
        rollback_to: entry.and_then(|entry| match entry.reason {
            Reason::Rollback(version) => Some(version.0),
            _ => None,
        }),
        held: entry.is_some_and(|entry| entry.held),
        state,
        rows: manifest.map(Manifest::rows),
        bytes: manifest.map(|manifest| manifest.totals().bytes),
    })
}

/// The newest `limit` versions of the table in the folder `root`, newest first.
pub fn history_in(root: &Path, limit: usize) -> Result<Vec<HistoryEntry>> {
    /// Up to this many are counted down, so that a long log is not listed for its last few.
    const MOST_COUNTED: usize = 1024;
    let Version(newest) = folder::newest(root)?;
    let versions = match limit <= MOST_COUNTED && !root.join(paths::REPLICA_MARKER).exists() {
        true => (newest.saturating_sub(limit as u64)..newest).map(|it| Version(it + 1)).collect(),
        false => folder::versions(root)?,
    };
    let mut history = Vec::new();
    for version in versions.into_iter().rev().take(limit) {
        let entry = match unless_damaged(folder::read_entry(root, version)) {
            // A replica deletes the entries of its old versions.
            Err(_) if !root.join(paths::log_entry(version)).exists() => continue,
            entry => entry?,
        };
        let manifest = |entry: LogEntry| {
            let manifest = folder::read_manifest(root, entry.manifest);
            (entry, manifest.map(|found| found.map(|(manifest, _)| manifest)))
        };
        history.push(describe(version, entry.map(manifest))?);
    }
    Ok(history)
}

#[cfg(feature = "network")]
impl crate::Store {
    /// Describes each of `versions`, in their order.
    pub async fn history(&self, versions: Vec<Version>) -> Result<Vec<HistoryEntry>> {
        use futures::{StreamExt, TryStreamExt};

        const READS_IN_FLIGHT: usize = 32;
        let read = |version| async move {
            let Some(entry) = unless_damaged(self.entry_if_present(version).await)?.flatten()
            else {
                return describe(version, None);
            };
            let manifest = self.manifest_if_present(entry.manifest).await;
            describe(version, Some((entry, manifest)))
        };
        futures::stream::iter(versions).map(read).buffered(READS_IN_FLIGHT).try_collect().await
    }

    /// The numbers of the newest `limit` versions, newest first, without listing a long log.
    pub async fn newest_versions(&self, limit: usize) -> Result<Vec<Version>> {
        let Version(latest) = self.latest().await?.ok_or_else(|| self.no_table())?;
        // gc keeps every entry, so only a replica's log has gaps.
        Ok(match self.size(paths::REPLICA_MARKER).await {
            Ok(None) => (1..=latest).rev().take(limit.min(1 << 24)).map(Version).collect(),
            _ => self.versions().await?.into_iter().rev().take(limit).collect(),
        })
    }
}
