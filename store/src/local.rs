//! The file operations that a local table's writers and a replica have in common.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use keyship_artifacts::{Error, Result};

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

/// Removes a manifest unless an open `Table` holds it, and returns whether none does.
pub fn remove_unless_open(manifest: &Path, dry_run: bool) -> Result<bool> {
    // NFS grants an exclusive lock only on a file that is open for writing.
    let opened = File::options().read(true).write(true).open(manifest);
    let opened = opened.or_else(|_| File::open(manifest));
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
