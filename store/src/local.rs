//! The file operations that a local table's writers and a replica have in common.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use keyship_artifacts::{Error, FileHasher, FileInfo, Result};

use crate::fork::ProcessFile;

/// For `map_err`, on an operation on the local `path`.
pub fn failed_at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::io(path.display(), &error)
}

/// `None` in place of the error that a file is not there.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// The names in a local folder that need not exist.
pub fn names_in(dir: &Path) -> Result<Vec<String>> {
    let Some(files) = if_present(fs::read_dir(dir)).map_err(failed_at(dir))? else {
        return Ok(Vec::new());
    };
    let names = files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned()));
    names.collect::<io::Result<_>>().map_err(failed_at(dir))
}

/// Makes the names in `dir` survive a power cut, where the file system can.
pub fn sync_dir(dir: &Path) -> Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(dir).and_then(|dir| dir.sync_all()) {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        result => result.map_err(failed_at(dir)),
    }
}

/// Checks that the local `file` is `expected`.
pub fn verify_local_file(file: &Path, expected: FileInfo) -> Result<()> {
    let input = if_present(File::open(file)).map_err(failed_at(file))?;
    let input = input.ok_or_else(|| Error::damaged(file.display(), "it is missing"))?;
    check_size(file.display(), input.metadata().map_err(failed_at(file))?.len(), expected.bytes)?;
    let mut hasher = FileHasher::default();
    hasher.read(input).map_err(failed_at(file))?;
    check_digest(file.display(), hasher.finish(), expected)
}

pub(crate) fn check_size(place: impl Display, size: u64, expected: u64) -> Result<()> {
    if size != expected {
        return Err(Error::damaged(place, format!("it has {size} bytes, not {expected}")));
    }
    Ok(())
}

pub(crate) fn check_digest(place: impl Display, found: FileInfo, expected: FileInfo) -> Result<()> {
    check_size(&place, found.bytes, expected.bytes)?;
    if found == expected { Ok(()) } else { Err(wrong_digest(place)) }
}

pub(crate) fn wrong_digest(place: impl Display) -> Error {
    Error::damaged(place, "its digest does not match the manifest's")
}

/// Takes away the permission to write a file, so that a stray `cp` cannot change it under a map.
///
/// A file system or an owner that refuses is no reason to fail. Windows protects a mapped file
/// by itself.
pub fn make_read_only(file: &Path) {
    if cfg!(unix)
        && let Ok(mut permissions) = fs::metadata(file).map(|found| found.permissions())
        && !permissions.readonly()
    {
        permissions.set_readonly(true);
        let _ = fs::set_permissions(file, permissions);
    }
}

/// Removes a manifest unless an open `Table` holds it, and returns whether none does.
pub fn remove_unless_open(manifest: &Path, dry_run: bool) -> Result<bool> {
    // NFS grants an exclusive lock only on a file that is open for writing.
    let opened = ProcessFile::open(|| {
        File::options().read(true).write(true).open(manifest).or_else(|_| File::open(manifest))
    });
    let Some(file) = if_present(opened).map_err(failed_at(manifest))? else { return Ok(true) };
    // Where locks do not work, readers have only the grace period, as in a bucket.
    if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        return Ok(false);
    }
    if !dry_run {
        if_present(fs::remove_file(manifest)).map_err(failed_at(manifest))?;
    }
    Ok(true)
}
