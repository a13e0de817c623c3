//! The record of which files of changes a table has had.
//!
//! Each log entry lists the files that its own version applied, and entries are never deleted.
//! So the record is committed with the rows, and outlives builds, rollbacks and `gc`. A checkpoint
//! stands for all but the last few entries.

mod file;
mod index;

use std::collections::HashMap;
use std::time::SystemTime;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Result, Version};
use keyship_input::ListedFile;
use keyship_store::{Store, block_on};
use serde::{Deserialize, Serialize};

pub(crate) use self::file::AppliedFile;
use self::file::{lasting_name, modified, size_in};
use self::index::{FileIndex, IndexState};
use super::checkpoint::{self, Checkpoint, ENTRIES_WORTH_A_CHECKPOINT};
use super::lost::entry_unless_written_off;
use super::objects::SMALL_READS;

const CHECKPOINT: &str = "applied";

/// What the record says of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileStatus {
    New,
    Applied,
    /// No sound entry names it, but it dates from the time of this version, whose entry is lost.
    /// Files with later names were applied since. It is reported once, and is then `Applied`.
    PresumedApplied(Version),
    /// It was applied in this version, and has other contents now.
    Rewritten {
        version: Version,
        was_last: bool,
    },
}

/// The batch that was applied last, as it would have to be applied again.
#[derive(Clone, Serialize, Deserialize)]
struct LastBatch {
    /// Its files that had rows, in order.
    names: Vec<String>,
    /// The table's highest sequence before it.
    floor: Option<i128>,
}

/// What is known of the time after the entries that were written off.
#[derive(Clone, Serialize, Deserialize)]
struct LostEntries {
    newest: Version,
    /// Whether no file was applied after that version.
    awaits_files: bool,
    /// The last time that files were applied for the first time after a loss.
    resumed: Option<SystemTime>,
    /// The greatest name that was applied since the first loss.
    greatest_name: String,
}

/// What a checkpoint holds beside the index's records.
#[derive(Serialize, Deserialize)]
struct SavedState {
    index: IndexState,
    last_file: Option<(Version, String)>,
    last_batch: Option<LastBatch>,
    lost: Option<LostEntries>,
}

/// The whole record, as of the newest entry that was read.
pub(crate) struct AppliedLog {
    store: Store,
    pub(crate) newest: Option<LogEntry>,
    /// The files of the entries after `indexed_through`, and always the last that was applied.
    files: HashMap<String, (Version, AppliedFile)>,
    /// All the others.
    index: FileIndex,
    indexed_through: Version,
    last_name: String,
    last_batch: Option<LastBatch>,
    lost: Option<LostEntries>,
    /// By listed name, the identity of each file that was found applied, so that a poll of a
    /// large folder resolves and reads nothing.
    found_applied: HashMap<String, String>,
}

/// The entries of `first..=last`, with `None` for one that was written off.
fn entries(
    store: &Store,
    first: Version,
    last: Version,
) -> impl Stream<Item = Result<(Version, Option<LogEntry>)>> + Unpin {
    let read = move |version| async move {
        let entry = entry_unless_written_off(store, version).await;
        Ok((version, entry.map_err(|error| error.at("cannot tell which changes were applied"))?))
    };
    Box::pin(stream::iter(first.0..=last.0).map(Version).map(read).buffered(SMALL_READS))
}

impl AppliedLog {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            store: store.clone(),
            newest: None,
            files: HashMap::new(),
            index: FileIndex::default(),
            indexed_through: Version(0),
            last_name: String::new(),
            last_batch: None,
            lost: None,
            found_applied: HashMap::new(),
        }
    }

    /// Reads the entries that were added since the last call, and now and then writes a checkpoint.
    pub(crate) async fn catch_up(&mut self) -> Result<()> {
        let store = &self.store.clone();
        let latest = store.latest().await?.ok_or_else(|| store.no_table())?;
        let newest = store.entry(latest).await?;
        let is_of_this_log = |it: &LogEntry| it.table_id == newest.table_id && it.version <= latest;
        if !self.newest.as_ref().is_some_and(is_of_this_log) {
            let saved = checkpoint::read(store, CHECKPOINT).await;
            *self = Self::new(store);
            if let Some(saved) = saved.filter(|saved| is_of_this_log(&saved.through)) {
                self.restore(saved);
            }
        }
        let first = self.newest.as_ref().map_or(1, |known| known.version.0.saturating_add(1));
        let mut entries = entries(store, Version(first), latest);
        while let Some((version, entry)) = entries.try_next().await? {
            match entry {
                Some(entry) => self.add(entry),
                None => self.add_lost(version),
            }
        }
        if latest.0.saturating_sub(self.indexed_through.0) >= ENTRIES_WORTH_A_CHECKPOINT
            && let Err(error) = self.save(&newest).await
        {
            tracing::debug!(%error, "no checkpoint of the applied files was written");
        }
        Ok(())
    }

    fn restore(&mut self, saved: Checkpoint<SavedState>) {
        let SavedState { index, last_file, last_batch, lost } = saved.state;
        let Some(index) = FileIndex::restore(index, &saved.records, saved.through.version) else {
            return;
        };
        if let Some((version, file)) =
            last_file.and_then(|(version, text)| Some((version, AppliedFile::parse(&text)?)))
        {
            self.last_name.clone_from(&file.name);
            self.files.insert(file.name.clone(), (version, file));
        }
        (self.index, self.last_batch, self.lost) = (index, last_batch, lost);
        self.indexed_through = saved.through.version;
        self.newest = Some(saved.through);
    }

    async fn save(&mut self, newest: &LogEntry) -> Result<()> {
        self.index.add(self.files.values());
        self.files.retain(|name, _| *name == self.last_name);
        self.indexed_through = newest.version;
        let (index, records) = self.index.save(&self.store, newest).await?;
        let state = SavedState {
            index,
            last_file: self.files.values().next().map(|(at, file)| (*at, file.to_string())),
            last_batch: self.last_batch.clone(),
            lost: self.lost.clone(),
        };
        checkpoint::write(&self.store, CHECKPOINT, newest, state, &records).await
    }

    /// Keeps what is remembered of earlier looks from outgrowing a listing of `files`.
    pub(crate) fn trim_to(&mut self, files: usize) {
        if self.found_applied.len() > 2 * files {
            self.found_applied = HashMap::new();
        }
    }

    fn add(&mut self, entry: LogEntry) {
        let files: Vec<_> = AppliedFile::all_in(&entry).collect();
        if matches!(entry.reason, Reason::Build | Reason::Rollback(_)) {
            // The changes of a batch's other files must not come back.
            self.last_batch.take_if(|batch| batch.names.len() > 1);
        } else if !files.is_empty() && !files.iter().any(|file| file.has_grown) {
            let with_rows = files.iter().filter(|file| size_in(&file.identity) != Some(0));
            let names = with_rows.map(|file| file.name.clone()).collect();
            let floor = self.newest.as_ref().and_then(|before| before.sequence);
            self.last_batch = Some(LastBatch { names, floor });
            self.last_name.clear();
        }
        for file in files {
            if let Some(lost) = &mut self.lost {
                if std::mem::take(&mut lost.awaits_files) {
                    lost.resumed = Some(entry.created());
                }
                lost.greatest_name = file.name.clone().max(std::mem::take(&mut lost.greatest_name));
            }
            self.last_name.clone_from(&file.name);
            self.files.insert(file.name.clone(), (entry.version, file));
        }
        self.newest = Some(entry);
    }

    fn add_lost(&mut self, newest: Version) {
        let earlier = self.lost.take().map(|lost| (lost.resumed, lost.greatest_name));
        let (resumed, greatest_name) = earlier.unwrap_or_default();
        self.lost = Some(LostEntries { newest, resumed, awaits_files: true, greatest_name });
    }

    pub(crate) fn status(&mut self, file: &ListedFile) -> Result<FileStatus> {
        if self.found_applied.get(&file.name) == Some(&file.identity) {
            return Ok(FileStatus::Applied);
        }
        let name = lasting_name(&file.name);
        let record = match self.files.get(&name) {
            Some(record) => Some(record.clone()),
            None => block_on(self.index.find(&self.store, &name, &file.identity))?,
        };
        let status = match (&record, &self.lost) {
            (Some((version, applied)), _) => {
                let has_same_size = size_in(&applied.identity) == size_in(&file.identity);
                if applied.identity != file.identity
                    && !(has_same_size && applied.is_start_of(file)?)
                {
                    let was_last = name == self.last_name;
                    return Ok(FileStatus::Rewritten { version: *version, was_last });
                }
                FileStatus::Applied
            }
            (None, Some(LostEntries { newest, resumed, greatest_name, .. }))
                if name < *greatest_name && Some(modified(file)?) <= *resumed =>
            {
                FileStatus::PresumedApplied(*newest)
            }
            (None, _) => return Ok(FileStatus::New),
        };
        self.found_applied.insert(file.name.clone(), file.identity.clone());
        Ok(status)
    }

    /// If `file`, the last that was applied, has only grown: its whole batch among `listing`, and
    /// the sequence that the table had before. Applied again on those terms, the old rows are not
    /// late, and each still loses to the changes that it lost to the first time.
    pub(crate) fn batch_of_grown(
        &mut self,
        file: &ListedFile,
        listing: &[ListedFile],
    ) -> Result<Option<(Vec<ListedFile>, Option<i128>)>> {
        let (Some((_, applied)), Some(batch)) = (self.files.get(&self.last_name), &self.last_batch)
        else {
            return Ok(None);
        };
        if !applied.is_start_of(file)? {
            return Ok(None);
        }
        let (count, floor) = (batch.names.len(), batch.floor);
        let is_in_batch = |it: &&ListedFile| batch.names.contains(&lasting_name(&it.name));
        let files: Vec<_> = listing.iter().filter(is_in_batch).cloned().collect();
        for other in files.iter().filter(|other| *other != file) {
            if self.status(other)? != FileStatus::Applied {
                return Ok(None);
            }
        }
        Ok((files.len() == count && files.contains(file)).then_some((files, floor)))
    }
}
