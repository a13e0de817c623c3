//! A table's history.

use std::time::UNIX_EPOCH;

use chrono::{DateTime, SecondsFormat};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Result, Version};
use keyship_store::history::HistoryEntry;
pub use keyship_store::history::VersionState;
pub(super) use keyship_store::history::reason_in_words;
use keyship_store::{Store, block_on};
use serde::Serialize;

use super::Location;
use super::lost::is_damage;
use super::uncollected::Uncollected;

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
    block_on(describe(&table.0, table.0.versions()))
}

/// The newest version and those that gc has not collected, oldest first, as `keyship versions`
/// lists them. Its time does not grow with the number of those that were.
///
/// # Errors
/// As [`versions`].
pub fn uncollected_versions(table: &Location) -> Result<Vec<VersionInfo>> {
    let numbers = async { Ok(Uncollected::find(&table.0).await?.versions) };
    let mut versions = block_on(describe(&table.0, numbers))?;
    let newest = versions.last().map(|info| info.version);
    versions.retain(|info| info.state != VersionState::Collected || Some(info.version) == newest);
    Ok(versions)
}

async fn describe(
    store: &Store,
    numbers: impl Future<Output = Result<Vec<Version>>>,
) -> Result<Vec<VersionInfo>> {
    // A lost newest entry is an error, and not a shorter list.
    store.latest().await?;
    let numbers = numbers.await?;
    if numbers.is_empty() {
        return Err(store.no_table());
    }
    Ok(store.history(numbers).await?.into_iter().map(printable).collect())
}

fn printable(entry: HistoryEntry) -> VersionInfo {
    let HistoryEntry { version, digest, rollback_to, held, state, rows, bytes, .. } = entry;
    let since_1970 = entry.created.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let created = since_1970.map(|time| format_time(time.as_millis() as u64));
    let reason = entry.reason.map(str::to_owned);
    VersionInfo { version, digest, created, reason, rollback_to, held, state, rows, bytes }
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

/// RFC 3339, in UTC.
pub(crate) fn format_time(ms_since_1970: u64) -> String {
    let time = DateTime::from_timestamp_millis(ms_since_1970 as i64).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}
