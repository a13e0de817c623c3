//! This process's folder for temporary files that need names.
//!
//! A killed process cannot remove its files. So each holds a lock on its folder, and the first
//! that a process does in a place is to remove the folders there that nobody holds.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tempfile::TempDir;

use crate::fork::{PerProcess, ProcessFile};
use crate::local::{if_present, names_in};

/// Release 0.1.0 takes no lock, and gives its files other names.
const PREFIX: &str = "keyship-scratch-";
const LOCK: &str = "lock";
/// A folder is lost only if another process looks between its making and its locking.
const MOST_TRIES: usize = 10;

/// It is removed once nothing in the process uses it.
pub struct ScratchFolder {
    // Closed first, since NFS keeps a folder while a file in it is open.
    _lock: ProcessFile,
    dir: TempDir,
}

impl ScratchFolder {
    /// The process's folder in `parent`. All users share one, and so one descriptor.
    pub fn within(parent: &Path) -> io::Result<Arc<Self>> {
        static FOLDERS: PerProcess<Mutex<HashMap<PathBuf, Weak<ScratchFolder>>>> =
            PerProcess::new();
        let folders = FOLDERS.get_or_init(|_| Mutex::default());
        let mut folders = folders.lock().unwrap_or_else(PoisonError::into_inner);
        let known = folders.entry(parent.to_owned()).or_insert_with(|| {
            remove_abandoned(parent);
            Weak::new()
        });
        // A system's cleaner of old files may have taken that of an idle follower.
        if let Some(folder) = known.upgrade().filter(|folder| folder.path().is_dir()) {
            return Ok(folder);
        }
        let folder = Arc::new(Self::create(parent)?);
        *known = Arc::downgrade(&folder);
        Ok(folder)
    }

    fn create(parent: &Path) -> io::Result<Self> {
        fs::create_dir_all(parent)?;
        for _ in 0..MOST_TRIES {
            let dir = TempDir::with_prefix_in(PREFIX, parent)?;
            let Some(lock) = if_present(open_lock(dir.path(), true))? else { continue };
            // Where there are no locks, others cannot take one either, and leave the folder.
            lock.lock().ok();
            if dir.path().join(LOCK).exists() {
                return Ok(Self { _lock: lock, dir });
            }
        }
        Err(io::Error::other("other processes keep removing the temporary folder"))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.dir.path()
    }
}

fn open_lock(folder: &Path, is_new: bool) -> io::Result<ProcessFile> {
    // NFS grants an exclusive lock only on a file that is open for writing.
    ProcessFile::open(|| File::options().append(true).create_new(is_new).open(folder.join(LOCK)))
}

/// Whatever cannot be removed, such as another user's folder, does no harm.
fn remove_abandoned(parent: &Path) {
    for name in names_in(parent).unwrap_or_default() {
        let folder = parent.join(&name);
        if !name.starts_with(PREFIX) || !folder.symlink_metadata().is_ok_and(|it| it.is_dir()) {
            continue;
        }
        if !folder.join(LOCK).symlink_metadata().is_ok_and(|it| it.is_file()) {
            // This fails unless it is empty, as after a kill before the lock was made.
            fs::remove_dir(&folder).ok();
        } else if let Ok(lock) = open_lock(&folder, false)
            && lock.try_lock().is_ok()
        {
            fs::remove_dir_all(&folder).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_folders_of_dead_processes_go_and_all_else_stays() {
        let parent = tempfile::tempdir().unwrap();
        let parent = parent.path();
        let live = ScratchFolder::create(parent).unwrap();
        let ScratchFolder { dir: dead, _lock: lock } = ScratchFolder::create(parent).unwrap();
        drop(lock);
        let (unlocked, older) = (parent.join(PREFIX), parent.join("keyship-shard-1"));
        [&unlocked, &older].iter().for_each(|folder| fs::create_dir(folder).unwrap());
        for folder in [live.path(), dead.path(), &older] {
            fs::write(folder.join("data.bin"), "rows").unwrap();
        }

        let own = ScratchFolder::within(parent).unwrap();
        assert!(!dead.path().exists() && !unlocked.exists());
        assert!(live.path().join("data.bin").exists() && older.join("data.bin").exists());
        assert!(Arc::ptr_eq(&own, &ScratchFolder::within(parent).unwrap()));

        fs::remove_dir_all(own.path()).unwrap();
        assert!(ScratchFolder::within(parent).unwrap().path().is_dir());
        drop((own, live));
        assert_eq!(names_in(parent).unwrap(), ["keyship-shard-1"]);
    }
}
