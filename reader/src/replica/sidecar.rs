//! A replica without a thread or a reader: what `keyship sync` drives.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use keyship_artifacts::Result;

use super::follower::{Effort, Follower};
use super::uplink::Uplink;
use super::{ReplicaBuilder, SLOWEST_TIDY, jittered};
use crate::Table;

/// Keeps a folder fresh for other processes.
pub struct Sidecar(Follower);

impl Sidecar {
    /// Follows what `builder` describes, but loads no rows and starts no thread.
    pub fn new(mut builder: ReplicaBuilder) -> Result<Self> {
        (builder.config.is_sidecar, builder.config.resident) = (true, Some(false));
        builder.follower().map(Self)
    }

    /// Brings the folder up to date, and returns its version if that changed. The first call
    /// that succeeds has read every file, and has mended the damaged ones.
    pub fn sync(&mut self) -> Result<Option<Table>> {
        let synced = self.0.sync(Effort::Poll);
        self.0.tidy();
        synced
    }

    /// Sleeps until the next poll, and meanwhile deletes the versions that readers let go of.
    pub fn rest(&mut self) {
        let (since, wait) = (Instant::now(), jittered(self.0.config.poll_interval));
        while let Some(left) = wait.checked_sub(since.elapsed()) {
            std::thread::sleep(left.min(if self.0.tidy() { SLOWEST_TIDY } else { Duration::MAX }));
        }
    }

    /// Tells any thread the bytes downloaded so far, and what the running download makes of that.
    pub fn meter(&self) -> impl Fn() -> (u64, u64) + Send + Sync + use<> {
        let uplink: Arc<Uplink> = self.0.uplink();
        move || {
            (uplink.downloader.downloaded.load(Relaxed), uplink.downloader.expected.load(Relaxed))
        }
    }
}
