//! Ships to a local table: sync, then rename. A file that readers may have mapped is replaced
//! under its name, never written to.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use keyship_artifacts::{Result, paths};
use keyship_store::local::{failed_at, make_read_only, names_in, sync_dir};

/// Moves the files `names` from the folder `staged` to the folder `target`, in their order.
pub(super) fn put_files(staged: &Path, names: &[&str], target: &Path) -> Result<()> {
    if names.is_empty() {
        return Ok(());
    }
    remove_all_but(staged, names)?;
    for file in names.iter().map(|name| staged.join(name)) {
        let opened = File::options().read(true).write(cfg!(windows)).open(&file);
        opened.and_then(|file| file.sync_all()).map_err(failed_at(&file))?;
        make_read_only(&file);
    }
    sync_dir(staged)?;
    target.parent().map_or(Ok(()), fs::create_dir_all).map_err(failed_at(target))?;
    if fs::rename(staged, target).is_ok() {
        return Ok(());
    }
    // The folder is there: we are mending it, or another writer has just put the same shard.
    fs::create_dir_all(target).map_err(failed_at(target))?;
    for name in names {
        fs::rename(staged.join(name), target.join(name)).map_err(failed_at(&target.join(name)))?;
    }
    sync_dir(target)
}

/// Copies `file` to `target` by way of the folder `staged`. A temporary file cannot simply be
/// renamed: it may be on another file system, and only its owner may read it.
pub(super) fn put_copy(file: &Path, staged: &Path, target: &Path) -> Result<()> {
    let copy = staged.join("copy");
    let mut input = File::open(file).map_err(failed_at(file))?;
    let mut put = || {
        let mut output = File::create(&copy)?;
        io::copy(&mut input, &mut output)?;
        output.sync_all()?;
        make_read_only(&copy);
        target.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::rename(&copy, target)
    };
    put().map_err(failed_at(target))
}

pub(super) fn remove_all_but(dir: &Path, kept: &[&str]) -> Result<()> {
    let others = names_in(dir)?.into_iter().filter(|name| !kept.contains(&name.as_str()));
    others.map(|name| dir.join(name)).try_for_each(|f| fs::remove_file(&f).map_err(failed_at(&f)))
}

/// Syncs the folders whose names a log entry will rely on.
pub(super) fn sync_folders(table: &Path) -> Result<()> {
    let folders = [paths::SHARDS, paths::PATCHES, ".", ".."].map(|folder| table.join(folder));
    folders.iter().filter(|folder| folder.is_dir()).try_for_each(|folder| sync_dir(folder))
}
