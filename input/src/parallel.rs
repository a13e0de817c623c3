//! Runs the work of opening the input on several threads, with the result of running it on one.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use keyship_artifacts::{Error, Result};

/// Each thread holds a reader's memory before the build's own budget applies.
const MOST_THREADS: usize = 8;

/// How many threads to use. Waiting for an object store takes no core.
pub(crate) fn threads(remote: bool) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    if remote { MOST_THREADS } else { cores.min(MOST_THREADS) }
}

/// Runs `job` on `0..count` and passes the results to `take` in order. The error is that of the
/// first job to fail.
pub(crate) fn in_order<T: Send>(
    threads: usize,
    count: usize,
    job: impl Fn(usize) -> Result<T> + Sync,
    take: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    in_order_with(threads, count, || (), |(), index| job(index), take)
}

/// As [`in_order`], but each thread has a `new_state` of its own.
pub(crate) fn in_order_with<S, T: Send>(
    threads: usize,
    count: usize,
    new_state: impl Fn() -> S + Sync,
    job: impl Fn(&mut S, usize) -> Result<T> + Sync,
    mut take: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    if threads.min(count) <= 1 {
        let mut state = new_state();
        return (0..count).try_for_each(|index| take(job(&mut state, index)?));
    }
    let next = AtomicUsize::new(0);
    // Each job queues the end of its own channel as it starts. The queue is short, so finished
    // results cannot pile up behind a slow one.
    let (queue, queued) = std::sync::mpsc::sync_channel(2 * threads);
    let queue = Mutex::new(queue);
    let work = || {
        let mut state = new_state();
        loop {
            let (done, result) = std::sync::mpsc::sync_channel(1);
            let queue = queue.lock().unwrap_or_else(PoisonError::into_inner);
            let index = next.fetch_add(1, Ordering::Relaxed);
            if index >= count || queue.send(result).is_err() {
                return;
            }
            drop(queue);
            done.send(job(&mut state, index)).ok();
        }
    };
    let stopped = |cause: &dyn std::fmt::Display| {
        Error::retry(format!("a thread that reads the input failed: {cause}"))
    };
    std::thread::scope(|scope| {
        let queued = queued;
        for _ in 0..threads.min(count) {
            std::thread::Builder::new().spawn_scoped(scope, work).map_err(|e| stopped(&e))?;
        }
        queued.iter().take(count).try_for_each(|job| take(job.recv().map_err(|e| stopped(&e))??))
    })
}
