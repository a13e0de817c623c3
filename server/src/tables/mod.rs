//! The tables that are served: finding one by its name, and taking its current version.
//!
//! [`follow`] brings each table's versions in, [`served`] is one of them, and [`scans`] keeps those
//! that a `SCAN` is still walking.

mod follow;
mod scans;
mod served;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwapOption, Guard};
use keyship_reader::{Error, ErrorKind, HistoryEntry, Replica, Result};

use self::follow::{Follower, Nudge};
pub(crate) use self::scans::{Scans, Versions};
pub(crate) use self::served::{Field, Served, Value};
use crate::options::TableOptions;
use crate::system;

/// The name of a table that was given none.
const DEFAULT_NAME: &str = "default";
/// A batch that was quicker than this has not waited for a disk.
const QUICKEST_DISK: Duration = Duration::from_micros(40);
/// A table is taken to have left memory after this many waits for the disk in quick succession.
/// Handing a batch off costs up to four times its work, which one stray page must not bring on.
const WAITS_OF_A_PAGING_TABLE: u64 = 8;
/// For this many seconds from then, its lookups are expected to wait.
const PAGING_SECONDS: u8 = 10;
/// How many versions a table's history goes back.
const HISTORY_LENGTH: usize = 10;
/// How long it is remembered, unless another version is served by then.
const HISTORY_LIFETIME: Duration = Duration::from_secs(10);

pub(crate) struct Tables {
    pub(crate) all: Vec<Arc<Followed>>,
    /// By name. Empty if the one table's keys have no prefix.
    prefixes: HashMap<Box<[u8]>, usize>,
    pub(crate) scans: Scans,
}

/// A version that is held for one batch or request, or `None` while the table loads.
pub(crate) type Snapshot = Guard<Option<Arc<Served>>>;

/// One table, through all its versions.
pub(crate) struct Followed {
    pub(crate) name: String,
    pub(crate) location: String,
    current: ArcSwapOption<Served>,
    replica: OnceLock<Replica>,
    /// Of the start, and of a folder. A replica that runs keeps its own.
    health: Mutex<Health>,
    /// Why it will never be served.
    fatal: OnceLock<Error>,
    nudges: mpsc::SyncSender<Nudge>,
    paging_seconds: AtomicU8,
    /// Halved every second.
    recent_waits: AtomicU64,
    /// Locked while the store is asked, so that many viewers make one request.
    history: Arc<tokio::sync::Mutex<Option<History>>>,
}

struct History {
    entries: Result<Arc<[HistoryEntry]>>,
    read: Instant,
    /// The version that was served then.
    version: u64,
}

/// How following a table goes.
#[derive(Clone, Default)]
pub(crate) struct Health {
    pub(crate) last_error: Option<Error>,
    pub(crate) failures: u64,
    pub(crate) swaps: u64,
    pub(crate) bytes_downloaded: u64,
}

impl Tables {
    /// Starts a thread for each table, and does not wait for them.
    pub(crate) fn follow(tables: Vec<TableOptions>, say: fn(&str)) -> io::Result<Self> {
        let (mut all, mut prefixes) = (Vec::new(), HashMap::new());
        for options in tables {
            prefixes.extend(options.name.as_ref().map(|name| (name.as_bytes().into(), all.len())));
            let (nudges, nudged) = mpsc::sync_channel(1);
            let table = Arc::new(Followed {
                name: options.name.clone().unwrap_or_else(|| DEFAULT_NAME.into()),
                location: options.location.clone(),
                current: ArcSwapOption::empty(),
                replica: OnceLock::new(),
                health: Mutex::default(),
                fatal: OnceLock::new(),
                nudges,
                paging_seconds: AtomicU8::new(0),
                recent_waits: AtomicU64::new(0),
                history: Arc::default(),
            });
            Follower::start(table.clone(), options, nudged, say)?;
            all.push(table);
        }
        Ok(Self { all, prefixes, scans: Scans::default() })
    }

    /// Whether Redis keys start with their table's name and a colon.
    #[inline]
    pub(crate) fn has_prefixes(&self) -> bool {
        !self.prefixes.is_empty()
    }

    /// The table whose Redis keys start with `name` and a colon.
    pub(crate) fn with_prefix(&self, name: &[u8]) -> Option<usize> {
        self.prefixes.get(name).copied()
    }

    pub(crate) fn named(&self, name: &str) -> Option<usize> {
        self.all.iter().position(|table| table.name == name)
    }

    /// The tables that are not served yet.
    pub(crate) fn loading(&self) -> impl Iterator<Item = &Followed> {
        self.all.iter().map(|table| &**table).filter(|table| table.snapshot().is_none())
    }

    /// Whether some table's first attempt is still under way.
    pub(crate) fn is_starting(&self) -> bool {
        self.loading().any(|table| table.health().failures == 0)
    }

    /// Fails if some table can never be served as it was asked for.
    pub(crate) fn check_start(&self) -> Result<()> {
        self.all.iter().find_map(|table| table.fatal.get().cloned()).map_or(Ok(()), Err)
    }

    pub(crate) fn pass_a_second(&self) {
        self.scans.expire();
        for table in &self.all {
            table.paging_seconds.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).ok();
            table.recent_waits.fetch_update(Relaxed, Relaxed, |waits| Some(waits / 2)).ok();
        }
    }

    /// Learns from a batch on the tables `used`, which this thread has just spent `time` on,
    /// whether their rows have left memory.
    #[inline]
    pub(crate) fn watch_paging(&self, time: Duration, used: impl Iterator<Item = usize> + Clone) {
        let waits = if time < QUICKEST_DISK { 0 } else { system::new_waits_for_disk() };
        if waits == 0 {
            return;
        }
        // Where a table is known to page, the others of its batch are not suspected.
        let used = used.map(|table| &self.all[table]);
        let is_explained = used.clone().any(|table| table.is_paging());
        for table in used.filter(|table| !is_explained || table.is_paging()) {
            if table.recent_waits.fetch_add(waits, Relaxed) + waits >= WAITS_OF_A_PAGING_TABLE {
                table.paging_seconds.store(PAGING_SECONDS, Relaxed);
            }
        }
    }
}

impl Followed {
    #[inline]
    pub(crate) fn snapshot(&self) -> Snapshot {
        self.current.load()
    }

    /// Whether a lookup may wait for the disk, and so must not run on a connection's thread.
    #[inline]
    pub(crate) fn is_paging(&self) -> bool {
        self.paging_seconds.load(Relaxed) > 0
            || self.snapshot().as_ref().is_some_and(|served| !served.is_resident)
    }

    pub(crate) fn health(&self) -> Health {
        let mut health = self.own_health().clone();
        if let Some(status) = self.replica.get().map(Replica::status) {
            health.last_error = status.last_error.or(health.last_error);
            health.failures += status.failures;
            health.bytes_downloaded = status.bytes_downloaded;
        }
        health
    }

    /// The newest versions in the store, newest first.
    pub(crate) async fn history(&self, served: Arc<Served>) -> Result<Arc<[HistoryEntry]>> {
        let (mut known, version) =
            (self.history.clone().lock_owned().await, served.table.version());
        let is_fresh = |known: &&History| {
            let lifetime =
                if known.entries.is_ok() { HISTORY_LIFETIME } else { Duration::from_secs(1) };
            known.version == version && known.read.elapsed() < lifetime
        };
        if let Some(known) = known.as_ref().filter(is_fresh) {
            return known.entries.clone();
        }
        let replica = self.replica.get().cloned();
        let read = tokio::task::spawn_blocking(move || {
            let entries = match replica {
                Some(replica) => replica.history(HISTORY_LENGTH),
                None => served.table.history(HISTORY_LENGTH),
            };
            known
                .insert(History { entries: entries.map(Arc::from), read: Instant::now(), version })
                .entries
                .clone()
        });
        read.await.map_err(|error| Error::new(ErrorKind::Retry, error))?
    }

    /// What a client is told while there is no version.
    pub(crate) fn why_loading(&self) -> String {
        let cause = self.health().last_error.map(|error| format!(": {error}"));
        format!("table {} is not ready yet{}", self.name, cause.unwrap_or_default())
    }

    /// Hears of a lookup that failed, and has damaged files fetched again.
    #[cold]
    pub(crate) fn report(&self, error: &Error) {
        if error.kind() == ErrorKind::FetchAgain {
            self.nudges.try_send(Nudge::Damage(error.clone())).ok();
        }
    }

    fn own_health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
