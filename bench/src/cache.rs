//! Folders in the work folder: those kept between runs, and those that are not.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind};
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Has `make` fill `folder`, unless a run with the same `recipe` finished doing so.
pub fn keep(folder: &Path, recipe: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let stamp = folder.with_extension("recipe");
    if folder.exists() && fs::read_to_string(&stamp).is_ok_and(|kept| kept == recipe) {
        return Ok(());
    }
    let start = Instant::now();
    clear(folder)?;
    fs::write(&stamp, "")?;
    make(folder)?;
    flush(folder)?;
    fs::write(stamp, recipe)?;
    eprintln!("  made {} in {:.1} s", folder.display(), start.elapsed().as_secs_f64());
    Ok(())
}

/// What `compute` gives, kept in `folder` for runs with the same `recipe`.
pub fn remember<T: Serialize + DeserializeOwned>(
    folder: &Path,
    recipe: &str,
    compute: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let file = folder.join("value.json");
    keep(folder, recipe, |_| Ok(fs::write(&file, serde_json::to_vec(&compute()?)?)?))?;
    Ok(serde_json::from_slice(&fs::read(file)?)?)
}

/// Leaves `folder` there and empty.
pub fn clear(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => fs::create_dir_all(folder),
    }
    .with_context(|| format!("cannot empty {}", folder.display()))
}

/// Every file under `folder`, in order of name.
pub fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| folder.display().to_string())? {
        let path = entry?.path();
        if path.is_dir() { found.extend(files(&path)?) } else { found.push(path) }
    }
    found.sort();
    Ok(found)
}

/// Copies a table. Shards never change, so they are linked and not copied.
pub fn clone_table(from: &Path, to: &Path) -> Result<()> {
    for file in files(from)? {
        let name = file.strip_prefix(from)?;
        let copy = to.join(name);
        fs::create_dir_all(copy.parent().unwrap_or(to))?;
        if name.starts_with(keyship_artifacts::paths::SHARDS) {
            fs::hard_link(&file, copy)?;
        } else {
            fs::copy(&file, copy)?;
        }
    }
    Ok(())
}

/// The size of all files under `folder`.
pub fn bytes(folder: &Path) -> Result<u64> {
    files(folder)?.iter().map(|file| Ok(file.metadata()?.len())).sum()
}

/// Waits until all files under `folder` are on the disk.
pub fn flush(folder: &Path) -> Result<()> {
    files(folder)?.iter().try_for_each(|file| Ok(File::open(file)?.sync_all()?))
}

/// Waits until the file system of `folder` has no writes left over from earlier work.
pub fn settle(folder: &Path) -> Result<()> {
    let folder = File::open(folder)?;
    // SAFETY: the descriptor is open, and the call touches no memory of ours.
    ensure!(unsafe { libc::syncfs(folder.as_raw_fd()) } == 0, io::Error::last_os_error());
    Ok(())
}

/// Brings `file` into the page cache.
pub fn read(file: &Path) -> Result<()> {
    io::copy(&mut BufReader::with_capacity(1 << 20, File::open(file)?), &mut io::sink())?;
    Ok(())
}

/// A folder that is removed when dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new(folder: PathBuf) -> Result<Self> {
        clear(&folder).map(|()| Self(folder))
    }
}

impl Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // What stays behind is cleared by the next run.
        let _ = fs::remove_dir_all(&self.0);
    }
}
