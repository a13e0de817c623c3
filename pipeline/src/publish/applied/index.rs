//! Which version applied a file, at 24 bytes a file.
//!
//! The last few thousand files are in the checkpoint itself. The older ones have a file of their
//! own, which is read only for a name that could be among them. Most writers name their files in
//! rising order, so that is seldom.

use futures::TryStreamExt;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Result, Version};
use keyship_store::Store;
use serde::{Deserialize, Serialize};

use super::{AppliedFile, entries};
use crate::publish::checkpoint;

const OLDER_CHECKPOINT: &str = "applied-older";
const MOST_RECENT_FILES: usize = 1024;

/// The hashes of a file's name and identity, and the version that applied it.
type Record = [u64; 3];

fn hash(text: &str) -> u64 {
    Digest::of(text.as_bytes()).0 as u64
}

fn record(version: Version, file: &AppliedFile) -> Record {
    [hash(&file.name), hash(&file.identity), version.0]
}

/// In the order of their names' hashes, with only the last application of each.
#[derive(Default)]
struct Records(Vec<Record>);

impl Records {
    fn add(&mut self, more: impl IntoIterator<Item = Record>) {
        self.0.extend(more);
        self.0.sort_by_key(|&[name, _, version]| (name, !version));
        self.0.dedup_by_key(|&mut [name, ..]| name);
    }

    fn find(&self, name: &str) -> Option<Record> {
        Some(self.0[self.0.binary_search_by_key(&hash(name), |&[name, ..]| name).ok()?])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.as_flattened().iter().flat_map(|number| number.to_le_bytes()).collect()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (numbers, []) = bytes.as_chunks::<8>() else { return None };
        let (records, []) = numbers.as_chunks::<3>() else { return None };
        let records: Vec<Record> = records.iter().map(|it| it.map(u64::from_le_bytes)).collect();
        records.is_sorted_by(|a, b| a[0] < b[0]).then_some(Self(records))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct IndexState {
    greatest_name: String,
    /// The last version whose files are among the older ones, and the greatest of their names.
    older: Option<(Version, String)>,
}

#[derive(Default)]
pub(super) struct FileIndex {
    state: IndexState,
    recent: Records,
    /// Once they were needed.
    older: Option<Records>,
    /// Whether the store lacks them, or has them damaged.
    older_are_unsaved: bool,
}

impl FileIndex {
    pub(super) fn restore(state: IndexState, records: &[u8], through: Version) -> Option<Self> {
        let is_sound = state.older.as_ref().is_none_or(|(last, _)| *last <= through);
        let recent = Records::decode(records).filter(|_| is_sound)?;
        Some(Self { state, recent, ..Self::default() })
    }

    pub(super) fn add<'a>(&mut self, files: impl Iterator<Item = &'a (Version, AppliedFile)>) {
        let greatest = &mut self.state.greatest_name;
        self.recent.add(files.map(|(version, file)| {
            if file.name > *greatest {
                greatest.clone_from(&file.name);
            }
            record(*version, file)
        }));
    }

    /// The last application of the file `name`, which the listing now describes as `identity`.
    pub(super) async fn find(
        &mut self,
        store: &Store,
        name: &str,
        identity: &str,
    ) -> Result<Option<(Version, AppliedFile)>> {
        let mut found = self.recent.find(name);
        if found.is_none() && self.state.older.as_ref().is_some_and(|older| name <= &*older.1) {
            found = self.older(store).await?.find(name);
        }
        let Some([_, applied_identity, version]) = found else { return Ok(None) };
        let version = Version(version);
        if applied_identity == hash(identity) {
            return Ok(Some((version, AppliedFile::named(name, identity))));
        }
        // Only its entry tells a file that was touched from one that was rewritten.
        let entry = entries(store, version, version).try_next().await?.and_then(|(_, it)| it);
        Ok(match entry {
            Some(entry) => AppliedFile::all_in(&entry).filter(|file| file.name == name).last(),
            None => Some(AppliedFile::named(name, "")),
        }
        .map(|file| (version, file)))
    }

    /// Stores the older files if they have changed, and returns the rest for the checkpoint.
    pub(super) async fn save(
        &mut self,
        store: &Store,
        newest: &LogEntry,
    ) -> Result<(IndexState, Vec<u8>)> {
        if self.recent.0.len() > MOST_RECENT_FILES || self.older_are_unsaved {
            self.older(store).await?;
            let older = self.older.get_or_insert_default();
            older.add(std::mem::take(&mut self.recent).0);
            self.state.older = Some((newest.version, self.state.greatest_name.clone()));
            self.older_are_unsaved = true;
            checkpoint::write(store, OLDER_CHECKPOINT, newest, (), &older.encode()).await?;
            (self.older, self.older_are_unsaved) = (None, false);
        }
        Ok((self.state.clone(), self.recent.encode()))
    }

    async fn older(&mut self, store: &Store) -> Result<&Records> {
        if let (None, Some((last, _))) = (&self.older, &self.state.older) {
            // Another process may have written them again since, with more files.
            let saved = checkpoint::read::<()>(store, OLDER_CHECKPOINT).await;
            let saved = saved.filter(|saved| saved.through.version >= *last);
            self.older = saved.and_then(|saved| Records::decode(&saved.records));
            if self.older.is_none() {
                let (mut entries, mut records) = (entries(store, Version(1), *last), Vec::new());
                while let Some((version, entry)) = entries.try_next().await? {
                    let files = entry.iter().flat_map(AppliedFile::all_in);
                    records.extend(files.map(|file| record(version, &file)));
                }
                self.older.insert(Records::default()).add(records);
                self.older_are_unsaved = true;
            }
        }
        Ok(self.older.get_or_insert_default())
    }
}
