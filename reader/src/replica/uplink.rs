//! A replica's line to its store. Every wait here ends when the replica is stopped.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::future::{Either, select};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest};
use keyship_artifacts::{Digest, Error, Result, Version, paths};
use keyship_store::{Download, Downloader, Store, block_on, on_runtime};
use tokio::sync::watch;

/// A decoded file with its bytes, which may hold more than this release knows of.
pub(super) type Stored<T> = (T, Bytes);

#[derive(Clone, Default)]
pub(super) struct Health {
    pub(super) newest_seen: Option<Version>,
    pub(super) last_contact: Option<SystemTime>,
    pub(super) last_error: Option<Error>,
    pub(super) failures: u64,
}

pub(super) struct Uplink {
    pub(super) store: Store,
    pub(super) downloader: Downloader,
    health: Mutex<Health>,
    stopped: watch::Sender<bool>,
}

impl Uplink {
    pub(super) fn new(store: Store, bytes_per_second: u64) -> Self {
        let downloader = Downloader::durable(store.clone(), bytes_per_second);
        Self { store, downloader, health: Mutex::default(), stopped: watch::Sender::default() }
    }

    /// A line of its own for a forked child, which knows what its parent last saw.
    pub(super) fn for_child(&self, bytes_per_second: u64) -> Self {
        let own = Self::new(self.store.clone(), bytes_per_second);
        if let Ok(health) = self.health.try_lock() {
            *own.health() = Health { failures: 0, ..health.clone() };
        }
        own
    }

    pub(super) fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn stop(&self) {
        self.stopped.send_replace(true);
    }

    pub(super) fn is_stopped(&self) -> bool {
        *self.stopped.borrow()
    }

    /// An error once the replica is stopped.
    pub(super) fn go_on(&self) -> Result<()> {
        if self.is_stopped() { Err(stopped()) } else { Ok(()) }
    }

    /// Blocks until `future` is done or the replica is stopped.
    pub(super) fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        let mut changes = self.stopped.subscribe();
        let future = on_runtime(async { Ok(future.await) });
        match block_on(select(pin!(changes.wait_for(|&is_stopped| is_stopped)), pin!(future))) {
            Either::Left(_) => Err(stopped()),
            Either::Right((output, _)) => output,
        }
    }

    /// As [`Uplink::wait`], but it gives up on the store after `patience`.
    pub(super) fn wait_at_most<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.wait(async { tokio::time::timeout(patience, request).await })?.map_err(|_| {
            Error::retry(format_args!("{}: no answer in {patience:?}; try again later", self.store))
        })?
    }

    pub(super) fn sleep(&self, time: Duration) -> Result<()> {
        self.wait(async { tokio::time::sleep(time).await })
    }

    /// Brings every target to its full length, verified and on the disk.
    pub(super) fn download(&self, files: &[Download]) -> Result<()> {
        self.wait(self.downloader.download(files))?
    }

    async fn small_file(&self, path: &str) -> Result<Option<Bytes>> {
        let bytes = self.store.read_if_present(path, MAX_MANIFEST_BYTES).await?;
        Ok(bytes
            .inspect(|bytes| _ = self.downloader.downloaded.fetch_add(bytes.len() as u64, Relaxed)))
    }

    /// The newest version in the store.
    pub(super) async fn latest(&self) -> Result<Version> {
        let latest = self.store.latest().await?.ok_or_else(|| self.store.no_table())?;
        let mut health = self.health();
        (health.newest_seen, health.last_contact) = (Some(latest), Some(SystemTime::now()));
        Ok(latest)
    }

    pub(super) async fn entry(&self, version: Version) -> Result<Option<Stored<LogEntry>>> {
        let path = paths::log_entry(version);
        let Some(bytes) = self.small_file(&path).await? else { return Ok(None) };
        Ok(Some((LogEntry::decode(&bytes, version, &self.store.place(&path))?, bytes)))
    }

    pub(super) async fn manifest(&self, digest: Digest) -> Result<Option<Stored<Manifest>>> {
        let path = paths::manifest(digest);
        let Some(bytes) = self.small_file(&path).await? else { return Ok(None) };
        Ok(Some((Manifest::decode(&bytes, digest, &self.store.place(&path))?, bytes)))
    }
}

fn stopped() -> Error {
    Error::retry("the replica was stopped; start another")
}
