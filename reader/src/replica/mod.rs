//! Follows a table in a store into a local folder, and swaps its versions in under load.
//!
//! [`follower`] decides what to serve, [`fetch`] gets its files by [`patches`] or a [`download`],
//! and [`cache`] owns the folder. Here are the handle and the thread that polls.

mod builder;
mod cache;
mod fetch;
mod follower;
mod patches;
mod serving;
mod sidecar;
mod status;
mod tidy;
mod uplink;

use std::cell::Cell;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use keyship_artifacts::{Error, Result, Version};

pub use self::builder::ReplicaBuilder;
use self::builder::SwapHook;
use self::follower::{Effort, Follower};
use self::serving::Serving;
pub use self::sidecar::Sidecar;
pub use self::status::ReplicaStatus;
use self::uplink::Uplink;
use crate::Table;

/// How soon after a swap the old version is first looked at, to be freed. The wait then doubles.
const FIRST_TIDY: Duration = Duration::from_millis(20);
const SLOWEST_TIDY: Duration = Duration::from_secs(2);

/// A local copy of a table that keeps itself up to date. Needs the feature `sync`.
///
/// A thread polls the store, fetches what is missing, verifies and warms it, and then swaps it
/// in. Whatever fails, the last good version keeps serving, also after a restart. It needs no
/// async runtime, and works inside one. Clones share the thread, which ends with the last of them.
///
/// ```
/// use keyship_reader::Replica;
///
/// # let (url, cache_dir) = ("examples/airports", tempfile::tempdir().unwrap());
/// // `url` is such as "s3://bucket/tables/airports".
/// let replica = Replica::builder(url, &cache_dir).start()?;
///
/// // For each request:
/// let table = replica.snapshot();
/// let row = table.get("FRA")?.expect("it is in the table");
/// assert_eq!((table.version(), row.get("city")?), (1, "Frankfurt"));
/// # Ok::<(), keyship_reader::Error>(())
/// ```
#[derive(Clone)]
pub struct Replica {
    shared: Arc<Shared>,
    poller: Arc<Poller>,
}

struct Shared {
    current: ArcSwap<Serving>,
    uplink: Arc<Uplink>,
    work: Mutex<Work>,
    on_swap: Option<SwapHook>,
}

struct Work {
    follower: Follower,
    /// Kept until nobody else has them, so that no reader's thread pays for unmapping.
    retired: Vec<Arc<Serving>>,
}

/// Ends the thread when it is dropped.
struct Poller {
    uplink: Arc<Uplink>,
    wake: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

thread_local! {
    /// The replica that this thread is updating, and so holds the lock of.
    static UPDATING: Cell<*const Shared> = const { Cell::new(std::ptr::null()) };
}

impl Replica {
    /// Prepares to follow the table at `url`, which may also be a directory, into `cache_dir`.
    /// That folder is for this table alone, but several processes may share it.
    pub fn builder(
        url: impl AsRef<std::ffi::OsStr>,
        cache_dir: impl AsRef<Path>,
    ) -> ReplicaBuilder {
        ReplicaBuilder::new(url.as_ref().to_string_lossy().into(), cache_dir.as_ref().into())
    }

    fn start(follower: Follower, table: Table, on_swap: Option<SwapHook>) -> Result<Self> {
        let (uplink, interval) = (follower.uplink(), follower.config.poll_interval);
        let shared = Arc::new(Shared {
            current: ArcSwap::from_pointee(Serving::new(&table)),
            uplink: uplink.clone(),
            work: Mutex::new(Work { follower, retired: Vec::new() }),
            on_swap,
        });
        let ((wake, woken), polled) = (mpsc::channel(), shared.clone());
        let thread = thread::Builder::new().name("keyship-replica".into());
        let thread = thread.spawn(move || polled.poll(interval, &woken));
        let thread = thread.map_err(|error| Error::io("starting the replica's thread", &error))?;
        Ok(Self { shared, poller: Arc::new(Poller { uplink, wake, thread: Some(thread) }) })
    }

    /// The version that is being served. It takes no lock, and what it returns never changes.
    ///
    /// Take one for each request: a snapshot that is kept also keeps its version on the disk.
    #[inline]
    pub fn snapshot(&self) -> Table {
        self.shared.current.load().snapshot()
    }

    /// Looks at the store now, waits for any new version to go live, and returns what is served.
    /// A version that failed before is tried again. After an error the old one still serves.
    pub fn refresh(&self) -> Result<Table> {
        self.update(|follower| follower.sync(Effort::Refresh))
    }

    /// As [`Replica::refresh`], but also checks every local file and fetches the damaged ones.
    /// Call it if a lookup fails with [`FetchAgain`](crate::ErrorKind::FetchAgain).
    pub fn repair(&self) -> Result<Table> {
        self.update(|follower| follower.sync(Effort::Repair))
    }

    /// Moves to `version`, older or newer, and stays there. If that fails, nothing changes.
    pub fn pin(&self, version: u64) -> Result<Table> {
        self.update(|follower| {
            let before = follower.config.pin.replace(Version(version));
            follower.sync(Effort::Refresh).inspect_err(|_| follower.config.pin = before)
        })
    }

    /// Follows the newest version again, and refreshes.
    pub fn unpin(&self) -> Result<Table> {
        self.update(|follower| {
            follower.config.pin = None;
            follower.sync(Effort::Refresh)
        })
    }

    /// What is served and how following goes. It does not wait for a download.
    pub fn status(&self) -> ReplicaStatus {
        ReplicaStatus::new(&self.snapshot(), &self.shared.uplink)
    }

    fn update(&self, sync: impl FnOnce(&mut Follower) -> Result<Option<Table>>) -> Result<Table> {
        let updated = self.shared.update(sync);
        self.poller.wake.send(()).ok();
        updated.map(|()| self.snapshot())
    }
}

impl Shared {
    fn work(&self) -> MutexGuard<'_, Work> {
        self.work.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, sync: impl FnOnce(&mut Follower) -> Result<Option<Table>>) -> Result<()> {
        if UPDATING.get() == self {
            return Err(Error::call(
                "a replica cannot be updated from its own validator or swap hook",
            ));
        }
        let (mut work, outer) = (self.work(), UPDATING.replace(self));
        // The user's code runs in here, and its panic must not end the polling.
        let updated = catch_unwind(AssertUnwindSafe(|| {
            if let Some(table) = sync(&mut work.follower)? {
                let old = self.current.swap(Arc::new(Serving::new(&table)));
                // A repair serves the same version from new files.
                let identity = |table: &Table| (table.version(), table.created());
                let is_new = identity(&old.snapshot()) != identity(&table);
                work.retired.push(old);
                self.on_swap.iter().filter(|_| is_new).for_each(|hook| hook(&table));
            }
            Ok(())
        }));
        UPDATING.set(outer);
        updated.unwrap_or_else(|_| Err(Error::call("the replica's swap hook panicked")))
    }

    /// Frees what is no longer used, and returns whether anything is left for later.
    fn tidy(&self) -> bool {
        let mut work = self.work();
        work.retired.retain(|old| Arc::strong_count(old) > 1 || !old.is_unused());
        work.follower.tidy() || !work.retired.is_empty()
    }

    fn poll(&self, interval: Duration, woken: &mpsc::Receiver<()>) {
        let (mut polled, mut wait, mut pause) = (Instant::now(), jittered(interval), FIRST_TIDY);
        while !self.uplink.is_stopped() {
            if polled.elapsed() >= wait {
                // The error is in the status and in the log.
                self.update(|follower| follower.sync(Effort::Poll)).ok();
                (polled, wait, pause) = (Instant::now(), jittered(interval), FIRST_TIDY);
            }
            let patience = if self.tidy() { pause } else { Duration::MAX };
            pause = match woken.recv_timeout(wait.saturating_sub(polled.elapsed()).min(patience)) {
                Err(RecvTimeoutError::Timeout) => SLOWEST_TIDY.min(pause * 2),
                _ => FIRST_TIDY,
            };
        }
    }
}

/// From half to one and a half times `interval`, so that a fleet drifts apart.
fn jittered(interval: Duration) -> Duration {
    (interval / 2).saturating_add((interval / 1024).saturating_mul(fastrand::u32(..=1024)))
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.uplink.stop();
        self.wake.send(()).ok();
        // The last clone may be one that the swap hook had.
        let thread = self.thread.take().filter(|own| own.thread().id() != thread::current().id());
        thread.map(JoinHandle::join);
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut replica = f.debug_struct("Replica");
        replica.field("store", &self.shared.uplink.store).field("status", &self.status()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_spread_over_half_to_one_and_a_half_intervals() {
        fastrand::seed(1);
        let waits: Vec<_> =
            (0..1000).map(|_| jittered(Duration::from_secs(10)).as_secs()).collect();
        assert!((5..15).all(|second| waits.iter().filter(|&&wait| wait == second).count() > 50));
        assert!(waits.iter().all(|wait| (5..=15).contains(wait)));
        assert!(jittered(Duration::MAX) >= Duration::MAX / 2);
    }
}
