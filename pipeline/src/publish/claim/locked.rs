//! A claim in a local table: one file with a name a line, locked for as long as its process
//! lives. No clock is involved, and a killed process is known to be gone at once.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use keyship_artifacts::{Digest, Result, paths};
use keyship_store::fork::ProcessFile;
use keyship_store::local::{failed_at, if_present, names_in};

use super::{ClaimSurvey, Claimant, DeadClaim, lines_of};
use crate::publish::objects::{make_in, random_id};

pub(super) struct LockedClaim {
    table: PathBuf,
    name: String,
    path: PathBuf,
    file: ProcessFile,
}

impl LockedClaim {
    pub(super) fn begin(table: &Path, claimant: Claimant) -> Result<Self> {
        let folder = table.join(claimant.folder());
        loop {
            let name = random_id()?.to_string();
            let path = folder.join(&name);
            let open = || File::options().append(true).create(true).open(&path);
            let file = make_in(&folder, || ProcessFile::open(open))?;
            // Where there are no locks, others cannot take one either, and count us as live.
            file.lock().ok();
            // Until it was locked, gc could take it for a dead process's.
            if path.try_exists().map_err(failed_at(&path))? {
                return Ok(Self { table: table.to_owned(), name, path, file });
            }
        }
    }

    pub(super) fn table(&self) -> &Path {
        &self.table
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn announce(&self, names: &[String]) -> Result<()> {
        // The sync is skipped: after a power cut the claim is dead anyway. Closing a copy of the
        // descriptor is what makes NFS send the lines.
        let appended =
            self.file.try_clone().and_then(|mut f| f.write_all(lines_of(names).as_bytes()));
        appended.map_err(failed_at(&self.path))
    }

    pub(super) fn is_live(&self) -> bool {
        self.path.exists()
    }
}

impl Drop for LockedClaim {
    fn drop(&mut self) {
        remove_with_empty_folder(&self.path).ok();
    }
}

/// A collector's claim on every name: a lock on the folder of shards, which writers look for.
pub(in crate::publish) fn lock_all_names(table: &Path) -> io::Result<File> {
    match if_present(File::open(table.join(paths::SHARDS)))? {
        Some(dir) => dir.lock().map(|()| dir),
        // No writer has shipped anything, so there is nothing that one could reuse.
        None => File::open(table),
    }
}

/// A writer's claim on one version: the lock that an open reader has on its `manifest`.
pub(in crate::publish) fn lock_version(table: &Path, manifest: Digest) -> io::Result<File> {
    let file = File::open(table.join(paths::manifest(manifest)))?;
    file.lock_shared().map(|()| file)
}

pub(super) fn survey(table: &Path, claimant: Claimant) -> Result<ClaimSurvey> {
    let is_locked = |dir: File| matches!(dir.try_lock_shared(), Err(TryLockError::WouldBlock));
    let has_all_names = File::open(table.join(paths::SHARDS)).is_ok_and(is_locked);
    let mut survey = ClaimSurvey { has_all_names, ..ClaimSurvey::default() };
    for name in names_in(&table.join(claimant.folder()))? {
        let relative = format!("{}/{name}", claimant.folder());
        let path = table.join(&relative);
        if name.parse::<Digest>().is_err() {
            continue;
        }
        let Some(mut file) = if_present(File::open(&path)).map_err(failed_at(&path))? else {
            continue;
        };
        if file.try_lock_shared().is_ok() {
            survey.dead.push(DeadClaim { files: vec![relative] });
        } else {
            let mut lines = Vec::new();
            file.read_to_end(&mut lines).map_err(failed_at(&path))?;
            survey.names.extend(String::from_utf8_lossy(&lines).lines().map(str::to_owned));
            survey.live += 1;
        }
    }
    Ok(survey)
}

/// Removes a dead claim, unless its process turns out to have been only starting.
pub(super) fn remove(path: &Path) -> Result<()> {
    match if_present(File::open(path)).map_err(failed_at(path))? {
        Some(file) if file.try_lock_shared().is_ok() => remove_with_empty_folder(path),
        _ => Ok(()),
    }
}

fn remove_with_empty_folder(path: &Path) -> Result<()> {
    if_present(fs::remove_file(path)).map_err(failed_at(path))?;
    path.parent().map(fs::remove_dir);
    Ok(())
}
