//! Publishes a log entry, as a rollback must, in a local table whose disk is full.

use std::io::{ErrorKind, Write};
use std::path::Path;

use keyship_artifacts::{Digest, Result, paths};
use keyship_store::local::names_in;

/// Enough for a lease, an entry and their folders' growth, on a disk with large blocks.
pub(super) const LEASE_AND_ENTRY_BYTES: usize = 256 << 10;

/// Whether the disk of `table` has no room for a file of `bytes`.
pub(super) fn lacks_room(table: &Path, bytes: usize) -> bool {
    // Random, since some file systems store zeros for nothing.
    let bytes: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(bytes).collect();
    let written = tempfile::tempfile_in(table).and_then(|mut file| file.write_all(&bytes));
    written.is_err_and(|it| matches!(it.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

/// Frees room for a file of `bytes`, as far as the files that no reader needs allow: the hint,
/// which the commit is about to outdate, and then patches.
pub(super) fn make_room(table: &Path, bytes: usize) -> Result<()> {
    let patches = names_in(&table.join(paths::PATCHES))?;
    let patches = patches.iter().map(|name| format!("{}/{name}", paths::PATCHES));
    let spare = [paths::LATEST.to_owned()].into_iter().chain(patches.filter(|it| is_patch(it)));
    for file in spare.take_while(|_| lacks_room(table, bytes)) {
        if std::fs::remove_file(table.join(&file)).is_ok() {
            tracing::warn!(
                "{}: the disk is full, so {file} is deleted to make room",
                table.display()
            );
        }
    }
    Ok(())
}

/// Whether keyship would give a patch this `path`.
pub(super) fn is_patch(path: &str) -> bool {
    let pair =
        path.strip_prefix(paths::PATCHES).and_then(|it| it.strip_prefix('/')?.split_once('-'));
    pair.is_some_and(|(from, to)| [from, to].iter().all(|id| id.parse::<Digest>().is_ok()))
}
