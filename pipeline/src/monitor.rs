//! What a running build shows of itself, and the way to stop it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use keyship_artifacts::Error;
use serde::Serialize;

/// Watches a build or an update from another thread. Clones watch the same one.
///
/// Give each job its own: one that was cancelled stays so.
#[derive(Clone, Debug, Default)]
pub struct Monitor(Arc<State>);

#[derive(Debug, Default)]
struct State {
    cancelled: Arc<AtomicBool>,
    stages: Mutex<Vec<Stage>>,
    done: AtomicU64,
    notes: Mutex<Vec<String>>,
    failure: Mutex<Option<Error>>,
}

#[derive(Debug)]
struct Stage {
    name: &'static str,
    started: Instant,
    total: u64,
    bytes: u64,
}

/// How far the current stage has come on this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// A word such as `read` or `write`.
    pub stage: &'static str,
    /// The bytes that it has handled.
    pub done: u64,
    /// The bytes that it expects, or 0 if it cannot tell.
    pub total: u64,
}

/// What one stage took on this host.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StageReport {
    /// As in [`Progress::stage`].
    pub stage: &'static str,
    /// Its time on the clock.
    pub seconds: f64,
    /// The bytes that it handled.
    pub bytes: u64,
}

impl Monitor {
    /// Makes the job end soon with an error. It publishes nothing more, and cleans up.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Relaxed);
    }

    /// The current stage, once there is one.
    pub fn progress(&self) -> Option<Progress> {
        let done = self.0.done.load(Relaxed);
        self.stages().last().map(|stage| Progress { stage: stage.name, done, total: stage.total })
    }

    /// The remarks since the last call, such as what was guessed about the input.
    pub fn take_notes(&self) -> Vec<String> {
        std::mem::take(&mut self.0.notes.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(crate) fn cancel_flag(&self) -> &Arc<AtomicBool> {
        &self.0.cancelled
    }

    pub(crate) fn note(&self, note: impl Into<String>) {
        self.0.notes.lock().unwrap_or_else(PoisonError::into_inner).push(note.into());
    }

    /// The error that a cluster's job is ending with, while this host's workers wind down.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.0.failure.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn set_failure(&self, failure: Option<Error>) {
        *self.0.failure.lock().unwrap_or_else(PoisonError::into_inner) = failure;
    }

    /// Begins the stage `name` unless another worker has, and expects `bytes` more of it.
    pub(crate) fn enter(&self, name: &'static str, bytes: u64) {
        let mut stages = self.stages();
        match stages.last_mut() {
            Some(stage) if stage.name == name => stage.total += bytes,
            last => {
                let done = self.0.done.swap(0, Relaxed);
                last.into_iter().for_each(|stage| stage.bytes = done);
                stages.push(Stage { name, started: Instant::now(), total: bytes, bytes: 0 });
            }
        }
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.0.done.fetch_add(bytes, Relaxed);
    }

    /// The stages since the last call.
    pub(crate) fn take_stages(&self) -> Vec<StageReport> {
        self.enter("", 0);
        let stages = std::mem::take(&mut *self.stages());
        let report = |pair: &[Stage]| StageReport {
            stage: pair[0].name,
            seconds: (pair[1].started - pair[0].started).as_secs_f64(),
            bytes: pair[0].bytes,
        };
        stages.windows(2).map(report).collect()
    }

    fn stages(&self) -> std::sync::MutexGuard<'_, Vec<Stage>> {
        self.0.stages.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
