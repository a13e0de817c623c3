//! Follows a table in a store into a local folder, and swaps its versions in under load.
//!
//! Here is the handle. [`poller`] is its thread, [`follower`] decides what to serve, [`loader`]
//! gets that through [`fetch`] into the folder that [`cache`] owns, and [`serving`] hands it out.

mod builder;
mod cache;
mod fetch;
mod follower;
mod loader;
mod patches;
mod poller;
mod serving;
mod sidecar;
mod starting;
mod status;
mod tidy;
mod uplink;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use keyship_artifacts::{Result, Version};
use keyship_store::history::{HistoryEntry, history_in};

pub use self::builder::ReplicaBuilder;
use self::follower::{Effort, Follower};
use self::loader::Loader;
use self::poller::Shared;
pub use self::sidecar::Sidecar;
pub use self::starting::StartingReplica;
pub use self::status::ReplicaStatus;
use crate::Table;

/// How long the store has to name its newest version before the folder's history is given instead.
const HISTORY_PATIENCE: Duration = Duration::from_secs(3);

/// A local copy of a table that keeps itself up to date. Needs the feature `sync`.
///
/// A thread polls the store, fetches what is missing, verifies and warms it, and then swaps it
/// in. Whatever fails, the last good version keeps serving, also after a restart. It needs no
/// async runtime, and works inside one. Clones share the thread, which ends with the last of them.
/// In a forked child, the first call starts another thread.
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
    _stop_on_drop: Arc<StopOnDrop>,
}

struct StopOnDrop(Arc<Shared>);

impl Replica {
    /// Prepares to follow the table at `url`, which may also be a directory, into `cache_dir`.
    /// That folder is for this table alone, but several processes may share it.
    pub fn builder(
        url: impl AsRef<std::ffi::OsStr>,
        cache_dir: impl AsRef<Path>,
    ) -> ReplicaBuilder {
        ReplicaBuilder::new(url.as_ref().to_string_lossy().into(), cache_dir.as_ref().into())
    }

    fn new(loader: Loader) -> Self {
        let shared = Shared::new(loader);
        Self { _stop_on_drop: Arc::new(StopOnDrop(shared.clone())), shared }
    }

    /// The version that is being served. It takes no lock, and what it returns stays that version.
    ///
    /// Take one for each request: a snapshot that is kept also keeps its version on the disk.
    #[inline]
    pub fn snapshot(&self) -> Table {
        // In a forked child, this starts the following again.
        self.shared.poller();
        self.shared.serving.snapshot().expect("a replica is handed out once it serves")
    }

    /// Looks at the store now, waits for any new version to go live, and returns what is served.
    /// A version that failed before is tried again.
    ///
    /// # Errors
    ///
    /// If the version cannot be fetched, or the validator refuses it. The old one still serves.
    pub fn refresh(&self) -> Result<Table> {
        self.update(|follower| follower.sync(Effort::Refresh))
    }

    /// As [`Replica::refresh`], but also checks every local file and fetches the damaged ones.
    /// Call it if a lookup fails with [`FetchAgain`](crate::ErrorKind::FetchAgain).
    ///
    /// # Errors
    ///
    /// As for [`Replica::refresh`].
    pub fn repair(&self) -> Result<Table> {
        self.update(|follower| follower.sync(Effort::Repair))
    }

    /// Moves to `version`, older or newer, and stays there.
    ///
    /// # Errors
    ///
    /// If there is no such version, or as for [`Replica::refresh`]. Then nothing changes.
    pub fn pin(&self, version: u64) -> Result<Table> {
        self.update(|follower| {
            let before = follower.pin.replace(Version(version));
            follower.sync(Effort::Refresh).inspect_err(|_| follower.pin = before)
        })
    }

    /// Follows the newest version again, and refreshes.
    ///
    /// # Errors
    ///
    /// As for [`Replica::refresh`]. The pin is lifted all the same.
    pub fn unpin(&self) -> Result<Table> {
        self.update(|follower| {
            follower.pin = None;
            follower.sync(Effort::Refresh)
        })
    }

    /// What is served and how following goes. It does not wait for a download.
    pub fn status(&self) -> ReplicaStatus {
        ReplicaStatus::new(&self.snapshot(), &self.shared.poller().loader.uplink)
    }

    /// The newest `limit` versions in the store, newest first, at two small requests each. If the
    /// store fails, or is silent for three seconds, they are those in the cache folder instead.
    ///
    /// # Errors
    ///
    /// If the folder cannot be read either.
    pub fn history(&self, limit: usize) -> Result<Vec<HistoryEntry>> {
        let Loader { uplink, cache, .. } = &self.shared.poller().loader;
        let versions = uplink.wait_at_most(HISTORY_PATIENCE, uplink.store.newest_versions(limit));
        let history = versions.and_then(|versions| uplink.wait(uplink.store.history(versions))?);
        history.or_else(|_| history_in(&cache.root, limit))
    }

    /// Ends the following for every clone, and any download or [`refresh`](Replica::refresh) with
    /// it. Snapshots go on working. It returns at once, and so does dropping the replica after it;
    /// otherwise a drop waits for the thread, which may be in a validator or a hook.
    pub fn stop(&self) {
        self.shared.stop();
    }

    fn update(&self, sync: impl FnOnce(&mut Follower) -> Result<Option<Table>>) -> Result<Table> {
        self.shared.poller().loader.uplink.go_on()?;
        self.shared.update(|follower| sync(follower).map(drop)).map(|()| self.snapshot())
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        // The last clone may be one that the swap hook had.
        let thread = self.0.stop().filter(|own| own.thread().id() != thread::current().id());
        thread.map(JoinHandle::join);
        // In a forked child, the parent's thread still counts as an owner of all this.
        self.0.serving.clear();
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let store = &self.shared.poller().loader.uplink.store;
        f.debug_struct("Replica").field("store", store).field("status", &self.status()).finish()
    }
}
