//! A replica whose first version is still being loaded.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use keyship_artifacts::Result;

use super::Replica;

/// A [`Replica`] that may have nothing to serve yet, from
/// [`start_in_background`](crate::ReplicaBuilder::start_in_background).
///
/// Dropping it before it has given a replica ends the attempt, without waiting.
///
/// ```
/// # use std::time::Duration;
/// # let (url, cache_dir) = ("examples/airports", tempfile::tempdir().unwrap());
/// let starting = keyship_reader::Replica::builder(url, &cache_dir).start_in_background()?;
/// let replica = loop {
///     match starting.wait(Duration::from_secs(1)) {
///         Ok(Some(replica)) => break replica,
///         Ok(None) => println!("still loading"),
///         Err(error) => println!("{error}; trying again"),
///     }
/// };
/// assert_eq!(replica.snapshot().version(), 1);
/// # Ok::<(), keyship_reader::Error>(())
/// ```
pub struct StartingReplica {
    replica: Replica,
    attempts_reported: AtomicU64,
}

impl StartingReplica {
    pub(super) fn new(replica: Replica) -> Self {
        Self { replica, attempts_reported: 0.into() }
    }

    /// The replica, as soon as it serves a version. It waits for the next attempt to end, but no
    /// longer than `patience`. `None` means that the first attempt is still running.
    ///
    /// # Errors
    ///
    /// Why the last attempt failed. Each poll tries afresh, about every 10 seconds at the slowest.
    pub fn wait(&self, patience: Duration) -> Result<Option<Replica>> {
        let (shared, reported) = (&self.replica.shared, self.attempts_reported.load(Relaxed));
        let is_serving = || shared.serving.snapshot().is_some();
        let state =
            shared.poller().wait_until(patience, |state| state.polls > reported || is_serving());
        self.attempts_reported.store(state.polls, Relaxed);
        match is_serving() {
            true => Ok(Some(self.replica.clone())),
            false => state.last_poll_error.clone().map_or(Ok(None), Err),
        }
    }
}

impl Drop for StartingReplica {
    fn drop(&mut self) {
        if self.replica.shared.serving.snapshot().is_none() {
            self.replica.stop();
        }
    }
}

impl std::fmt::Debug for StartingReplica {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StartingReplica").finish_non_exhaustive()
    }
}
