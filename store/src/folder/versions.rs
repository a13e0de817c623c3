//! Finds a version in a table's folder, and keeps its files from being collected.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest};
use keyship_artifacts::{Digest, Error, ErrorKind, Result, Version, paths};

use super::subset::Subset;
use crate::fork::ProcessFile;
use crate::local::{failed_at, if_present};
use crate::newest::{MAX_HINT_BYTES, find_blocking, parse_hint};

/// A version whose manifest is locked. Clean-up in any process leaves its files alone.
pub struct LockedVersion {
    /// Its entry in the log.
    pub entry: LogEntry,
    /// The shards of it that the folder has.
    pub subset: Subset,
    lock: ManifestLock,
}

enum ManifestLock {
    Inheritable(File),
    OfThisProcess { _file: ProcessFile },
}

impl LockedVersion {
    /// The same, except that a forked child does not hold the version too.
    pub fn for_this_process_only(self) -> Self {
        let ManifestLock::Inheritable(file) = self.lock else { return self };
        Self { lock: ManifestLock::OfThisProcess { _file: file.into() }, ..self }
    }
}

/// Opens `wanted`, or else the newest version.
pub fn hold(root: &Path, wanted: Option<Version>) -> Result<(LockedVersion, Manifest)> {
    let Some(wanted) = wanted else {
        let mut version = newest(root)?;
        // Between listing and locking, the version may be replaced and collected.
        loop {
            match (hold_version(root, version, "it is missing"), version) {
                (Err(error), tried) => {
                    version = newest(root).ok().filter(|&now| now != tried).ok_or(error)?;
                }
                (held, _) => return held,
            }
        }
    };
    if !root.join(paths::log_entry(wanted)).exists() {
        let (newest, root) = (newest(root)?, root.display());
        return Err(Error::call(format_args!(
            "{root}: there is no version {wanted} here; the newest is {newest}"
        )));
    }
    hold_version(root, wanted, "it is missing, most likely because gc collected that version")
}

/// The versions in the log, oldest first.
pub fn versions(root: &Path) -> Result<Vec<Version>> {
    let (log, mut versions) = (root.join(paths::LOG), Vec::new());
    match fs::read_dir(&log) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
        files => {
            let failed = |error| Error::io(log.display(), &error);
            for file in files.map_err(failed)? {
                versions
                    .extend(file.map_err(failed)?.file_name().to_str().and_then(paths::version_of));
            }
        }
    }
    versions.sort_unstable();
    Ok(versions)
}

/// The version that the file `latest` names, if it can be read.
pub fn hint(root: &Path) -> Option<Version> {
    let file = File::open(root.join(paths::LATEST)).ok()?;
    parse_hint(io::read_to_string(file.take(MAX_HINT_BYTES)).ok()?.as_bytes())
}

/// The highest version that has an entry. A long log is not listed, but searched on from `near`.
pub(crate) fn end_of_log(root: &Path, near: Option<Version>) -> Result<Option<Version>> {
    /// A log up to this long is listed, which also finds an entry beyond any gap.
    const LONGEST_LISTED: u64 = 64;
    /// The search ends after so many missing entries, in case the hint is behind and some are lost.
    const WIDEST_GAP: u64 = 4;
    /// A hint that is further behind than this is of no help.
    const MOST_STEPS: usize = 64;

    let has_entry = |version| {
        let path = root.join(paths::log_entry(Version(version)));
        if_present(fs::symlink_metadata(&path)).map(|it| it.is_some()).map_err(failed_at(&path))
    };
    // A replica's log has gaps of any width, but it is short.
    if let Some(Version(mut end)) = near.filter(|near| near.0 > LONGEST_LISTED)
        && !root.join(paths::REPLICA_MARKER).exists()
        && has_entry(end) == Ok(true)
    {
        for _ in 0..MOST_STEPS {
            let mut after = (1..=WIDEST_GAP).filter_map(|step| end.checked_add(step));
            match after.find_map(|next| has_entry(next).map(|has| has.then_some(next)).transpose())
            {
                Some(next) => end = next?,
                None => return Ok(Some(Version(end))),
            }
        }
    }
    Ok(versions(root)?.pop())
}

/// The highest version in the log.
pub fn newest(root: &Path) -> Result<Version> {
    let name = |path: &str| root.join(path).display().to_string();
    find_blocking(|| hint(root), |hint| end_of_log(root, hint), name)?.ok_or_else(|| {
        let way_out = if root.to_string_lossy().contains("://") {
            "`Table` opens a local folder; use `Replica`, `Remote` or `keyship sync` for a URL"
        } else if root.is_file() {
            "this is a file, but a table is a folder that `keyship build` makes of one"
        } else {
            "check the path, or make one with `keyship build`"
        };
        Error::call(format_args!("{}: no table here; {way_out}", root.display()))
    })
}

/// The log entry of `version`.
pub fn read_entry(root: &Path, version: Version) -> Result<LogEntry> {
    let path = root.join(paths::log_entry(version));
    let file = File::open(&path).map_err(|error| Error::io(path.display(), &error))?;
    LogEntry::decode(&read_small(&file, &path)?, version, &path.display())
}

/// The manifest `digest` with its bytes, or `None` if it is not there.
pub fn read_manifest(root: &Path, digest: Digest) -> Result<Option<(Manifest, Bytes)>> {
    let path = root.join(paths::manifest(digest));
    let Some(file) = if_present(File::open(&path)).map_err(failed_at(&path))? else {
        return Ok(None);
    };
    let bytes = read_small(&file, &path)?;
    Ok(Some((Manifest::decode(&bytes, digest, &path.display())?, bytes.into())))
}

fn hold_version(
    root: &Path,
    version: Version,
    if_missing: &str,
) -> Result<(LockedVersion, Manifest)> {
    hold_entry(root, read_entry(root, version)?, if_missing)
}

/// Opens the version of `entry`, which need not be in the log yet.
pub fn hold_entry(
    root: &Path,
    entry: LogEntry,
    if_missing: &str,
) -> Result<(LockedVersion, Manifest)> {
    let (path, version) = (root.join(paths::manifest(entry.manifest)), entry.version);
    let missing = || {
        let message =
            format_args!("{}: version {version} needs it, but {if_missing}", path.display());
        Error::new(ErrorKind::FetchAgain, message)
    };
    let file = File::open(&path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => missing(),
        _ => Error::io(path.display(), &error),
    })?;
    // A file system without locks can still be read; only gc's grace period protects it there.
    let _ = file.lock_shared();
    // Clean-up removes the manifest while it holds the lock alone, and only then the shards.
    if !path.exists() {
        return Err(missing());
    }
    let manifest = Manifest::decode(&read_small(&file, &path)?, entry.manifest, &path.display())?;
    let subset = Subset::read(root, entry.manifest)?;
    Ok((LockedVersion { entry, subset, lock: ManifestLock::Inheritable(file) }, manifest))
}

/// All of a log entry or a manifest, which errors call `path`.
fn read_small(mut file: &File, path: &Path) -> Result<Vec<u8>> {
    let failed = |error| Error::io(path.display(), &error);
    let size = file.metadata().map_err(failed)?.len();
    if size > MAX_MANIFEST_BYTES {
        return Err(Error::damaged(path.display(), "it is far too large"));
    }
    let mut bytes = vec![0; size as usize];
    file.read_exact(&mut bytes).map_err(failed)?;
    Ok(bytes)
}
