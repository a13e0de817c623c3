//! What gc does only in a local table: respect open readers, and clear away killed writers' files.

use std::fs;
use std::path::{Path, PathBuf};

use keyship_artifacts::{Digest, Result, Version, paths};
use keyship_store::Store;
use keyship_store::local::{failed_at, if_present, names_in};

use super::inventory::{self, FOLDERS};
use crate::publish::checkpoint;
use crate::publish::claim::{Claim, Claimant};
use crate::publish::ship::STAGING;

/// Removes files and emptied folders. A folder that holds a stranger's file stays.
pub(super) fn remove(table: &Path, files: &[String]) -> Result<()> {
    for path in files.iter().map(|file| table.join(file)) {
        if fs::remove_dir(&path).is_err() && !path.is_dir() {
            if_present(fs::remove_file(&path)).map_err(failed_at(&path))?;
        }
    }
    Ok(())
}

/// The small files that a put was writing, which `object_store` names `<file>#<number>`. A long log
/// is not listed: only the entries between its checkpoint and its newest, `unchecked`, are tried.
pub(super) fn unfinished_puts(
    table: &Path,
    unchecked: Option<(Version, Version)>,
) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for version in unchecked.into_iter().flat_map(|(after, newest)| after.0..=newest.0) {
        let entry = paths::log_entry(Version(version.saturating_add(1)));
        let tries = (1..).map(|number| format!("{entry}#{number}"));
        found.extend(tries.take_while(|name| table.join(name).exists()));
    }
    let checkpoints = format!("{}/", checkpoint::FOLDER);
    for folder in
        ["", "manifests/", &checkpoints].into_iter().chain(unchecked.is_none().then_some("log/"))
    {
        for name in names_in(&table.join(folder))? {
            let Some((file, number)) = name.split_once('#') else { continue };
            let is_ours = file == paths::LATEST
                || folder == checkpoints
                || paths::version_of(file).is_some()
                || inventory::manifest_digest(&format!("{folder}{file}")).is_some();
            if is_ours && number.parse::<u32>().is_ok() {
                found.push(format!("{folder}{name}"));
            }
        }
    }
    Ok(found)
}

/// Removes the staging folders that have no lease, and returns their size.
pub(super) fn remove_abandoned_staging(table: &Path) -> Result<u64> {
    let mut bytes = 0;
    for name in names_in(&table.join(STAGING))? {
        let (dir, lease) = (table.join(STAGING).join(&name), table.join(Claimant::Writer.folder()));
        if name.parse::<Digest>().is_ok() && matches!(lease.join(&name).try_exists(), Ok(false)) {
            bytes += size_below(dir.clone());
            if_present(fs::remove_dir_all(&dir)).map_err(failed_at(&dir))?;
        }
    }
    fs::remove_dir(table.join(STAGING)).ok();
    Ok(bytes)
}

fn size_below(path: PathBuf) -> u64 {
    match fs::symlink_metadata(&path) {
        Ok(metadata) if metadata.is_dir() => {
            fs::read_dir(path).into_iter().flatten().flatten().map(|f| size_below(f.path())).sum()
        }
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    }
}

/// Removes the `names` that a failed first build shipped, unless another writer or a version
/// needs them. Returns whether there is still no table.
pub(in crate::publish) async fn undo_first_build(store: &Store, names: &[String]) -> Result<bool> {
    let Some(table) = store.local_dir().filter(|dir| dir.exists()) else { return Ok(true) };
    if store.latest().await?.is_some() {
        return Ok(false);
    }
    let mut items = inventory::take(store).await?;
    items.retain(|name, _| names.contains(name) || inventory::manifest_digest(name).is_some());
    let claim = Claim::begin(store, Claimant::Collector).await?;
    claim.announce(&items.keys().cloned().collect::<Vec<_>>()).await?;
    let leases = claim.survey(Claimant::Writer).await?;
    if store.latest().await?.is_some() {
        return Ok(false);
    }
    items.retain(|name, _| !leases.names.contains(name));
    items.values().try_for_each(|item| remove(table, &item.files))?;
    if leases.live == 0 {
        for folder in FOLDERS.into_iter().chain([paths::LOG]) {
            fs::remove_dir(table.join(folder)).ok();
        }
    }
    Ok(true)
}
