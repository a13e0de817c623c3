//! A replica without a thread or a reader: what `keyship sync` drives.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use keyship_artifacts::Result;

use super::follower::{Effort, Follower};
use super::loader::Loader;
use super::poller::{SLOWEST_TIDY, jittered};
use crate::Table;

/// Keeps a folder fresh for other processes, as `keyship sync` does. It has no thread of its own.
///
/// ```
/// # let (url, folder) = ("examples/airports", tempfile::tempdir().unwrap());
/// use keyship_reader::{Replica, Table};
///
/// Replica::builder(url, &folder).sidecar()?.sync()?;
/// assert!(Table::open(&folder)?.get("FRA")?.is_some());
/// # Ok::<(), keyship_reader::Error>(())
/// ```
pub struct Sidecar(Follower);

impl Sidecar {
    pub(super) fn new(loader: Loader) -> Self {
        let pin = loader.config.pin;
        Self(Follower::new(loader, Arc::default(), pin))
    }

    /// Brings the folder up to date, and returns its version if that changed. The first call
    /// that succeeds has read every file, and has mended the damaged ones.
    ///
    /// # Errors
    ///
    /// If the version cannot be fetched, or the validator refuses it. The folder keeps the old one.
    pub fn sync(&mut self) -> Result<Option<Table>> {
        let synced = self.0.sync(Effort::Poll);
        self.0.tidy();
        synced
    }

    /// Sleeps until the next poll, and meanwhile deletes the versions that readers let go of.
    pub fn wait_for_next_poll(&mut self) {
        let (since, wait) = (Instant::now(), jittered(self.0.loader.config.poll_interval));
        while let Some(left) = wait.checked_sub(since.elapsed()) {
            std::thread::sleep(left.min(if self.0.tidy() { SLOWEST_TIDY } else { Duration::MAX }));
        }
    }

    /// A function that tells any thread the bytes downloaded so far, and what they will be once
    /// the running download is done. It is for the command's progress line, and is not promised.
    #[doc(hidden)]
    pub fn download_meter(&self) -> impl Fn() -> (u64, u64) + Send + Sync + use<> {
        let uplink = self.0.loader.uplink.clone();
        move || {
            (uplink.downloader.downloaded.load(Relaxed), uplink.downloader.expected.load(Relaxed))
        }
    }
}

impl std::fmt::Debug for Sidecar {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Sidecar").field(&self.0.loader.uplink.store).finish()
    }
}
