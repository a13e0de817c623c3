//! The record of which files of changes a table has had.
//!
//! Each log entry lists the files that its own version applied, and entries are never deleted.
//! So the record is committed with the rows, and outlives builds, rollbacks and `gc`.
//!
//! ```text
//! record   the absolute path or URL | tab | what the listing says of it | tab | a local file's digest
//! ```

use std::collections::HashMap;
use std::fmt;
use std::fs::File;

use std::path::Path;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Error, FileHasher, Result, Version};
use keyship_store::{Store, block_on, display_location, is_url};

use crate::input::ListedFile;

/// Log entries are small, so their reads wait on latency alone.
const READS_IN_FLIGHT: usize = 32;

/// One file, as it was when it was applied.
pub(super) struct AppliedFile {
    name: String,
    identity: String,
    /// Tells a file that was only touched or copied from one that was rewritten.
    digest: Option<Digest>,
}

impl AppliedFile {
    pub(super) fn of(file: &ListedFile, with_digest: bool) -> Result<Self> {
        let digest = if with_digest { digest_of(&file.name)? } else { None };
        Ok(Self { name: lasting_name(&file.name), identity: file.identity.clone(), digest })
    }

    fn parse(text: &str) -> Option<Self> {
        let (rest, digest) = text.rsplit_once('\t')?;
        let (name, identity) = rest.rsplit_once('\t')?;
        Some(Self { name: name.into(), identity: identity.into(), digest: digest.parse().ok() })
    }
}

impl fmt::Display for AppliedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\t{}\t", self.name, self.identity)?;
        self.digest.map_or(Ok(()), |digest| digest.fmt(f))
    }
}

/// The name of a file, whatever the working directory, and without any secret.
fn lasting_name(name: &str) -> String {
    let path = Some(name)
        .filter(|name| !is_url(name))
        .and_then(|name| Path::new(name).canonicalize().ok());
    path.map_or_else(|| display_location(name), |path| path.to_string_lossy().into_owned())
}

/// `None` for a stream, and for an object, whose tag already follows its contents.
fn digest_of(name: &str) -> Result<Option<Digest>> {
    if name == "-" || is_url(name) || !Path::new(name).is_file() {
        return Ok(None);
    }
    let mut hasher = FileHasher::default();
    File::open(name).and_then(|file| hasher.read(file)).map_err(|error| Error::io(name, &error))?;
    Ok(Some(hasher.finish().digest))
}

/// What the record says of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FileStatus {
    New,
    Applied,
    /// It was applied in this version, and has other contents now.
    Rewritten {
        version: Version,
        was_last: bool,
    },
}

/// The whole record, as of the newest entry that was read.
#[derive(Default)]
pub(super) struct AppliedLog {
    pub(super) newest: Option<LogEntry>,
    files: HashMap<String, (Version, AppliedFile)>,
    last_name: String,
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
            let reads = stream::iter(first..=latest.0).map(|version| store.entry(Version(version)));
            let mut entries = reads.buffered(READS_IN_FLIGHT);
            let unknown = |error: Error| error.at("cannot tell which changes were applied");
            while let Some(entry) = entries.try_next().await.map_err(unknown)? {
                for record in entry.applied.iter().filter_map(|text| AppliedFile::parse(text)) {
                    self.last_name.clone_from(&record.name);
                    self.files.insert(record.name.clone(), (entry.version, record));
                }
                self.newest = Some(entry);
            }
            Ok(())
        })
    }

    pub(super) fn status(&mut self, file: &ListedFile) -> Result<FileStatus> {
        if self.found_applied.get(&file.name) == Some(&file.identity) {
            return Ok(FileStatus::Applied);
        }
        let Some((version, record)) = self.files.get(&lasting_name(&file.name)) else {
            return Ok(FileStatus::New);
        };
        if record.identity == file.identity
            || record.digest.is_some() && record.digest == digest_of(&file.name)?
        {
            self.found_applied.insert(file.name.clone(), file.identity.clone());
            return Ok(FileStatus::Applied);
        }
        Ok(FileStatus::Rewritten { version: *version, was_last: record.name == self.last_name })
    }
}
