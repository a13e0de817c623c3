//! Log entries that are damaged or gone, and how a repair gets a table past them.
//!
//! An entry is never replaced, and what it said cannot be made again. So `build --repair` *writes
//! it off*: an empty file beside it tells `verify`, `gc` and `--follow` that the loss is known.

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Error, ErrorKind, Result, Version, paths};
use keyship_store::Store;

use super::objects::{self, SMALL_READS};

/// A number that is further than this past the log's end is taken for damage, not for a version.
const MOST_MISSING: u64 = 10_000;

pub(crate) fn is_damage(error: &Error) -> bool {
    error.kind() == ErrorKind::FetchAgain
}

/// `damage` with another way out, for a file that a repair cannot make again.
pub(crate) fn with_way_out(damage: &Error, way_out: impl std::fmt::Display) -> Error {
    let message = damage.to_string();
    let cause = message.rsplit_once("; ").map_or(&*message, |(cause, _)| cause);
    Error::new(damage.kind(), format_args!("{cause}; {way_out}"))
}

/// The highest number that a version has had, even if its entry is gone.
pub(super) async fn highest_used(store: &Store) -> Result<Option<Version>> {
    let (highest, end) = (store.highest_number().await?, store.end_of_log().await?);
    let limit = end.map_or(0, |end| end.0).saturating_add(MOST_MISSING);
    Ok(highest.filter(|highest| highest.0 <= limit).max(end))
}

/// Whether `entry` names another predecessor than `before`, the entry of the version before it.
pub(crate) fn breaks_chain(before: &LogEntry, entry: &LogEntry) -> bool {
    before.version.0 + 1 == entry.version.0
        && entry.previous.is_some_and(|digest| digest != before.digest())
}

fn marker(version: Version) -> String {
    format!("{}.lost", paths::log_entry(version))
}

pub(crate) async fn is_written_off(store: &Store, version: Version) -> Result<bool> {
    Ok(store.read_if_present(&marker(version), u64::MAX).await?.is_some())
}

/// The entry of `version`, or `None` if it is damaged and was written off.
pub(crate) async fn entry_unless_written_off(
    store: &Store,
    version: Version,
) -> Result<Option<LogEntry>> {
    match store.entry(version).await {
        Err(error) if is_damage(&error) && is_written_off(store, version).await? => Ok(None),
        entry => entry.map(Some),
    }
}

/// Writes off every entry up to `newest` that is damaged, is missing, or breaks the chain.
pub(super) async fn write_off_damage(store: &Store, newest: Version) -> Result<()> {
    let read = async |version| match store.entry_if_present(version).await {
        Err(error) if !is_damage(&error) => Err(error),
        read => Ok((version, read == Ok(None), read.ok().flatten())),
    };
    let mut entries = stream::iter(1..=newest.0).map(Version).map(read).buffered(SMALL_READS);
    let (mut before, mut missing) = (None::<LogEntry>, 0);
    while let Some((version, is_missing, entry)) = entries.try_next().await? {
        let path = paths::log_entry(version);
        if is_missing {
            missing += 1;
            if missing > MOST_MISSING {
                return Err(Error::new(
                    ErrorKind::FetchAgain,
                    format_args!(
                        "{store}: version {newest} is published, but over {MOST_MISSING} log entries are missing; run the repair again to write off the next ones"
                    ),
                ));
            }
            // The empty entry keeps its number taken, and readers that probe find no gap.
            objects::create(store, &path, "").await?;
        }
        let is_sound = entry
            .as_ref()
            .is_some_and(|entry| before.as_ref().is_none_or(|it| !breaks_chain(it, entry)));
        if !is_sound && objects::create(store, &marker(version), "").await? {
            tracing::warn!("{}: this log entry is damaged, and is written off", store.place(&path));
        }
        before = entry;
    }
    Ok(())
}
