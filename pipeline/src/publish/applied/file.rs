//! One file of changes, as a log entry names it.
//!
//! ```text
//! the absolute path or URL | tab | what the listing says of it | tab | its digest, if taken
//! | " grown", if it was applied before and has only been added to
//! ```

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::SystemTime;

use futures::TryStreamExt;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Error, FileHasher, Result};
use keyship_input::ListedFile;
use keyship_store::{block_on, describe_error, display_location, is_url, open_url};
use object_store::ObjectStoreExt;

const GROWN: &str = " grown";

/// One file, as it was when it was applied.
#[derive(Clone)]
pub(crate) struct AppliedFile {
    pub(super) name: String,
    pub(super) identity: String,
    /// Tells a file that was only touched, copied or added to from one that was rewritten.
    digest: Option<Digest>,
    pub(crate) has_grown: bool,
}

impl AppliedFile {
    pub(crate) fn of(file: &ListedFile, with_digest: bool) -> Result<Self> {
        let digest = if with_digest { digest_of(file, size_in(&file.identity))? } else { None };
        let (name, identity) = (lasting_name(&file.name), file.identity.clone());
        Ok(Self { name, identity, digest, has_grown: false })
    }

    /// A file of which nothing more is known.
    pub(super) fn named(name: &str, identity: &str) -> Self {
        Self { name: name.into(), identity: identity.into(), digest: None, has_grown: false }
    }

    /// Those that the version of `entry` applied.
    pub(super) fn all_in(entry: &LogEntry) -> impl Iterator<Item = Self> {
        entry.applied.iter().filter_map(|text| Self::parse(text))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (rest, digest) = text.rsplit_once('\t')?;
        let (name, identity) = rest.rsplit_once('\t')?;
        let (has_grown, digest) = (digest.ends_with(GROWN), digest.trim_end_matches(GROWN));
        let (name, identity) = (name.into(), identity.into());
        Some(Self { name, identity, digest: digest.parse().ok(), has_grown })
    }

    /// Whether `file` starts with the bytes that were applied.
    pub(super) fn is_start_of(&self, file: &ListedFile) -> Result<bool> {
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
pub(super) fn lasting_name(name: &str) -> String {
    let path = Some(name)
        .filter(|name| !is_url(name))
        .and_then(|name| Path::new(name).canonicalize().ok());
    path.map_or_else(|| display_location(name), |path| path.to_string_lossy().into_owned())
}

/// A file's identity starts with its size.
pub(super) fn size_in(identity: &str) -> Option<u64> {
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

pub(super) fn modified(ListedFile { name, .. }: &ListedFile) -> Result<SystemTime> {
    if !is_url(name) {
        let time = std::fs::metadata(name).and_then(|file| file.modified());
        return time.map_err(|error| Error::io(name, &error));
    }
    let (store, path) = open_url(name)?;
    let object = block_on(store.head(&path));
    Ok(object.map_err(|error| describe_error(display_location(name), error))?.last_modified.into())
}
