//! A version as readers get it: each thread clones a handle of its own, so that taking a snapshot
//! writes to no cache line that another thread writes to.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::available_parallelism;

use crate::Table;

/// Threads share a handle only when there are more of them than this.
static HANDLES: LazyLock<usize> =
    LazyLock::new(|| (4 * available_parallelism().map_or(1, usize::from)).next_power_of_two());
static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THREAD: usize = THREADS.fetch_add(1, Relaxed);
}

pub(super) struct Serving(Box<[Table]>);

impl Serving {
    pub(super) fn new(table: &Table) -> Self {
        Self((0..*HANDLES).map(|_| Table(table.0.split())).collect())
    }

    #[inline]
    pub(super) fn snapshot(&self) -> Table {
        self.0[THREAD.with(|&number| number) & (self.0.len() - 1)].clone()
    }

    /// Whether dropping this frees the version.
    pub(super) fn is_unused(&self) -> bool {
        self.0.iter().all(|table| table.0.is_alone_among(self.0.len()))
    }
}
