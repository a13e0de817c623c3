//! A replica's line to its store. Every byte passes here, to be counted and paced, and every
//! wait ends when the replica is dropped.

use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::future::{Either, select};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest};
use keyship_artifacts::{Digest, Error, Result, Version, paths};
use keyship_store::{Store, block_on};
use tokio::sync::watch;
use tokio::time::Instant;

/// A decoded file with its bytes, which may hold more than this release knows of.
pub(super) type Stored<T> = (T, Bytes);

#[derive(Default)]
pub(super) struct Health {
    pub(super) newest_seen: Option<Version>,
    pub(super) last_contact: Option<SystemTime>,
    pub(super) last_error: Option<Error>,
}

pub(super) struct Uplink {
    pub(super) store: Store,
    /// Zero for no limit.
    pub(super) bytes_per_second: u64,
    pub(super) downloaded: AtomicU64,
    /// What `downloaded` will be once the running download is done.
    pub(super) expected: AtomicU64,
    health: Mutex<Health>,
    /// When the rate limit allows the next request.
    next_turn: Mutex<Instant>,
    stopped: watch::Sender<bool>,
}

impl Uplink {
    pub(super) fn new(store: Store, bytes_per_second: u64) -> Self {
        let (downloaded, expected, health, stopped) = Default::default();
        let next_turn = Mutex::new(Instant::now());
        Self { store, bytes_per_second, downloaded, expected, health, next_turn, stopped }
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

    /// An error once the replica is dropped.
    pub(super) fn go_on(&self) -> Result<()> {
        if self.is_stopped() { Err(stopped()) } else { Ok(()) }
    }

    /// Blocks until `future` is done or the replica is dropped.
    pub(super) fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        let mut changes = self.stopped.subscribe();
        match block_on(select(pin!(changes.wait_for(|&is_stopped| is_stopped)), pin!(future))) {
            Either::Left(_) => Err(stopped()),
            Either::Right((output, _)) => Ok(output),
        }
    }

    pub(super) fn sleep(&self, time: Duration) -> Result<()> {
        self.wait(async { tokio::time::sleep(time).await })
    }

    /// Books `bytes` against the rate limit, and returns how long they have to wait.
    pub(super) fn book(&self, bytes: u64) -> Duration {
        if self.bytes_per_second == 0 {
            return Duration::ZERO;
        }
        let mut next_turn = self.next_turn.lock().unwrap_or_else(PoisonError::into_inner);
        let (now, share) = (Instant::now(), bytes as f64 / self.bytes_per_second as f64);
        let turn = now.max(*next_turn);
        *next_turn = turn + Duration::from_secs_f64(share);
        turn - now
    }

    pub(super) fn count(&self, bytes: usize) {
        self.downloaded.fetch_add(bytes as u64, Relaxed);
    }

    /// The bytes `range` of the file `path`, which has `size` in all.
    pub(super) async fn piece(&self, path: &str, range: Range<u64>, size: u64) -> Result<Bytes> {
        let wanted = range.end - range.start;
        let bytes = match wanted == size {
            true => self.store.read_file(path, size).await?,
            false => self.store.read_range(path, range).await?,
        };
        self.count(bytes.len());
        if bytes.len() as u64 != wanted {
            let cause = format!("it has {} bytes, not {size}", bytes.len());
            return Err(Error::damaged(self.store.place(path), cause));
        }
        Ok(bytes)
    }

    async fn small_file(&self, path: &str) -> Result<Option<Bytes>> {
        let bytes = self.store.read_if_present(path, MAX_MANIFEST_BYTES).await?;
        Ok(bytes.inspect(|bytes| self.count(bytes.len())))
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
    Error::retry("the replica was dropped")
}
