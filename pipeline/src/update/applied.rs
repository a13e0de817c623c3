//! The record of which files of changes a table has had.
//!
//! Each log entry lists the files that its own version applied, and entries are never deleted.
//! So the record is committed with the rows, and outlives builds, rollbacks and `gc`.
//!
//! ```text
//! a file   the absolute path or URL | tab | what the listing says of it | tab | its digest, if taken
//!          | " grown", if it was applied before and has only been added to
//! ```

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::SystemTime;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Digest, Error, FileHasher, Result, Version};
use keyship_store::{Store, block_on, describe_error, display_location, is_url, open_url};
use object_store::ObjectStoreExt;

use crate::publish::lost::entry_unless_written_off;
use keyship_input::ListedFile;

/// Log entries are small, so their reads wait on latency alone.
const READS_IN_FLIGHT: usize = 32;
const GROWN: &str = " grown";

/// One file, as it was when it was applied.
pub(super) struct AppliedFile {
    name: String,
    identity: String,
    /// Tells a file that was only touched, copied or added to from one that was rewritten.
    digest: Option<Digest>,
    pub(super) has_grown: bool,
}

impl AppliedFile {
    pub(super) fn of(file: &ListedFile, with_digest: bool) -> Result<Self> {
        let digest = if with_digest { digest_of(file, size_in(&file.identity))? } else { None };
        let (name, identity) = (lasting_name(&file.name), file.identity.clone());
        Ok(Self { name, identity, digest, has_grown: false })
    }

    fn parse(text: &str) -> Option<Self> {
        let (rest, digest) = text.rsplit_once('\t')?;
        let (name, identity) = rest.rsplit_once('\t')?;
        let (has_grown, digest) = (digest.ends_with(GROWN), digest.trim_end_matches(GROWN));
        let (name, identity) = (name.into(), identity.into());
        Some(Self { name, identity, digest: digest.parse().ok(), has_grown })
    }

    /// Whether `file` starts with the bytes that were applied.
    fn is_start_of(&self, file: &ListedFile) -> Result<bool> {
        Ok(self.digest.is_some() && self.digest == digest_of(file, size_in(&self.identity))?)
    }
}

impl fmt::Display for AppliedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\t{}\t", self.name, self.identity)?;
        self.digest.map_or(Ok(()), |digest| digest.fmt(f))?;
        f.write_str(if self.has_grown { GROWN } else { "" })
    }
}

/// The name of a file, whatever the working directory, and without any secret.
fn lasting_name(name: &str) -> String {
    let path = Some(name)
        .filter(|name| !is_url(name))
        .and_then(|name| Path::new(name).canonicalize().ok());
    path.map_or_else(|| display_location(name), |path| path.to_string_lossy().into_owned())
}

/// A file's identity starts with its size.
fn size_in(identity: &str) -> Option<u64> {
    identity.split_once(" bytes")?.0.parse().ok()
}

/// The digest of the first `bytes` of `file`, or `None` for a stream.
fn digest_of(ListedFile { name, .. }: &ListedFile, bytes: Option<u64>) -> Result<Option<Digest>> {
    let is_stream = name == "-" || !is_url(name) && !Path::new(name).is_file();
    let Some(mut left) = bytes.filter(|_| !is_stream) else { return Ok(None) };
    let mut hasher = FileHasher::default();
    if is_url(name) {
        let (store, path) = open_url(name)?;
        let read = block_on(async {
            let mut pieces = store.get(&path).await?.into_stream();
            while let Some(piece) = pieces.try_next().await?.filter(|_| left > 0) {
                let taken = left.min(piece.len() as u64);
                hasher.update(&piece[..taken as usize]);
                left -= taken;
            }
            Ok(())
        });
        read.map_err(|error| describe_error(display_location(name), error))?;
    } else {
        let read = File::open(name).and_then(|file| hasher.read(file.take(left)));
        read.map_err(|error| Error::io(name, &error))?;
    }
    Ok(Some(hasher.finish().digest))
}

fn modified(ListedFile { name, .. }: &ListedFile) -> Result<SystemTime> {
    if !is_url(name) {
        let time = std::fs::metadata(name).and_then(|file| file.modified());
        return time.map_err(|error| Error::io(name, &error));
    }
    let (store, path) = open_url(name)?;
    let object = block_on(store.head(&path));
    Ok(object.map_err(|error| describe_error(display_location(name), error))?.last_modified.into())
}

/// What the record says of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FileStatus {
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
struct LastBatch {
    /// Its files that had rows, in order.
    names: Vec<String>,
    /// The table's highest sequence before it.
    floor: Option<i128>,
}

/// What is known of the time after the entries that were written off.
struct LostEntries {
    newest: Version,
    /// Whether no file was applied after that version.
    awaits_files: bool,
    /// The last time that files were applied for the first time after a loss.
    resumed: Option<SystemTime>,
    /// The greatest name that was applied since the first loss.
    greatest_name: String,
}

/// The whole record, as of the newest entry that was read.
#[derive(Default)]
pub(super) struct AppliedLog {
    pub(super) newest: Option<LogEntry>,
    files: HashMap<String, (Version, AppliedFile)>,
    last_name: String,
    last_batch: Option<LastBatch>,
    lost: Option<LostEntries>,
    /// By listed name, the identity of each file that was found applied, so that a poll of a
    /// large folder resolves and reads nothing.
    found_applied: HashMap<String, String>,
}

impl AppliedLog {
    /// Reads the entries that were added since the last call.
    pub(super) fn catch_up(&mut self, store: &Store) -> Result<()> {
        block_on(async {
            let latest = store.latest().await?.ok_or_else(|| store.no_table())?;
            let newest = store.entry(latest).await?;
            if self
                .newest
                .as_ref()
                .is_some_and(|known| known.table_id != newest.table_id || known.version > latest)
            {
                *self = Self::default();
            }
            let first = self.newest.as_ref().map_or(1, |known| known.version.0.saturating_add(1));
            let read = async |version| match entry_unless_written_off(store, version).await {
                Ok(entry) => Ok((version, entry)),
                Err(error) => Err(error.at("cannot tell which changes were applied")),
            };
            let reads = stream::iter(first..=latest.0).map(Version).map(read);
            let mut entries = reads.buffered(READS_IN_FLIGHT);
            while let Some((version, entry)) = entries.try_next().await? {
                match entry {
                    Some(entry) => self.add(entry),
                    None => self.add_lost(version),
                }
            }
            Ok(())
        })
    }

    fn add(&mut self, entry: LogEntry) {
        let files: Vec<_> = entry.applied.iter().filter_map(|it| AppliedFile::parse(it)).collect();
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

    pub(super) fn status(&mut self, file: &ListedFile) -> Result<FileStatus> {
        if self.found_applied.get(&file.name) == Some(&file.identity) {
            return Ok(FileStatus::Applied);
        }
        let name = lasting_name(&file.name);
        let status = match (self.files.get(&name), &self.lost) {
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
    pub(super) fn batch_of_grown(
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
