//! The version that a replica serves, and the earlier ones that readers still use.
//!
//! Nothing here has a lock, so a forked child can carry on with it. One thread at a time changes it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::available_parallelism;

use arc_swap::{ArcSwap, ArcSwapOption};
use keyship_artifacts::log::LogEntry;
use keyship_store::fork::delay_forks;

use crate::Table;

/// Threads share a handle only when there are more of them than this.
static HANDLES: LazyLock<usize> =
    LazyLock::new(|| (4 * available_parallelism().map_or(1, usize::from)).next_power_of_two());
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THREAD: usize = THREADS.fetch_add(1, Relaxed);
}

#[derive(Default)]
pub(super) struct Serving {
    current: ArcSwapOption<ServedVersion>,
    /// Kept until nobody else has them, so that no reader's thread pays for unmapping.
    retired: ArcSwap<Vec<Arc<ServedVersion>>>,
}

struct ServedVersion {
    entry: LogEntry,
    /// Each thread clones one of its own, so that taking a snapshot writes to no cache line that
    /// another thread writes to.
    handles: Box<[Table]>,
}

impl Serving {
    /// `None` until the first version is loaded.
    #[inline]
    pub(super) fn snapshot(&self) -> Option<Table> {
        let current = self.current.load();
        let handles = &current.as_ref()?.handles;
        Some(handles[THREAD.with(|&number| number) & (handles.len() - 1)].clone())
    }

    pub(super) fn entry(&self) -> Option<LogEntry> {
        self.with_current(|current| current.entry.clone())
    }

    /// What `look` makes of the table that is served.
    pub(super) fn inspect<T>(&self, look: impl FnOnce(&Table) -> T) -> Option<T> {
        self.with_current(|current| look(&current.handles[0]))
    }

    /// A child that was forked meanwhile would inherit a reference that nobody there can drop.
    fn with_current<T>(&self, look: impl FnOnce(&ServedVersion) -> T) -> Option<T> {
        delay_forks(|| self.current.load().as_deref().map(look))
    }

    pub(super) fn swap_in(&self, entry: LogEntry, table: &Table) {
        delay_forks(|| {
            self.inspect(|previous| table.inherit_hot_keys(previous));
            let handles = (0..*HANDLES).map(|_| Table(table.0.split())).collect();
            let previous = self.current.swap(Some(Arc::new(ServedVersion { entry, handles })));
            let retired = self.retired.load().iter().cloned().chain(previous).collect();
            self.retired.store(Arc::new(retired));
        });
    }

    /// Frees the earlier versions that nobody uses, and returns whether any are left.
    pub(super) fn free_unused(&self) -> bool {
        let is_used = |old: &&Arc<ServedVersion>| {
            Arc::strong_count(old) > 1
                || old.handles.iter().any(|table| !table.0.is_alone_among(old.handles.len()))
        };
        delay_forks(|| {
            let used =
                Arc::new(Vec::from_iter(self.retired.load().iter().filter(is_used).cloned()));
            self.retired.store(used.clone());
            !used.is_empty()
        })
    }

    pub(super) fn clear(&self) {
        self.current.store(None);
        self.retired.store(Arc::default());
    }
}
