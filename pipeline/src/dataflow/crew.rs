//! The workers of this host, and what ends them all together.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use keyship_artifacts::{Error, Result};
use timely::communication::allocator::ProcessBuilder;
use timely::communication::{Allocator, Hooks};

use super::Worker;
use crate::Monitor;
use crate::options::Resources;

const WATCH_EVERY: Duration = Duration::from_millis(50);

/// This host's part in a job.
pub(crate) struct Crew {
    pub(crate) resources: Resources,
    pub(crate) monitor: Monitor,
    /// This host's number, and the number of hosts.
    pub(crate) host: usize,
    pub(crate) hosts: usize,
    failure: OnceLock<Error>,
    committing: AtomicBool,
}

impl Crew {
    pub(crate) fn new(resources: Resources, monitor: &Monitor) -> Self {
        Self {
            resources,
            monitor: monitor.clone(),
            host: 0,
            hosts: 1,
            failure: OnceLock::new(),
            committing: AtomicBool::new(false),
        }
    }

    /// The job's first error, if it has had one.
    pub(crate) fn check(&self) -> Result<()> {
        if self.monitor.cancel_flag().load(Relaxed) && !self.committing.load(Relaxed) {
            self.fail(Error::retry("interrupted; the table is as it was"));
        }
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// From here a cancel is not heeded, since the table may no longer be as it was.
    pub(crate) fn pass_point_of_no_return(&self) {
        self.committing.store(true, Relaxed);
    }

    /// Ends the job with `error` unless it has failed already, and returns its first error.
    pub(crate) fn fail(&self, error: Error) -> Error {
        self.failure.get_or_init(|| error).clone()
    }

    /// Runs `job` on every worker, and returns what this host's first one made of it. If the
    /// job fails, `unblock` is called to end whatever its workers may be waiting for.
    pub(crate) fn run<T: Send>(
        &self,
        job: impl Fn(&mut Worker<'_>) -> Result<T> + Sync,
        unblock: impl Fn(),
    ) -> Result<T> {
        let allocators =
            ProcessBuilder::new_typed_vector(self.resources.workers, Hooks::default().refill, None);
        let work = &|allocator: ProcessBuilder| {
            let run = AssertUnwindSafe(|| {
                Worker::new(Allocator::Process(allocator.build()), self).run(&job)
            });
            let crashed = || {
                Error::retry(
                    "a worker crashed, which is a fault in keyship; the table is as it was",
                )
            };
            catch_unwind(run).unwrap_or_else(|_| Err(self.fail(crashed())))
        };
        let results: Vec<_> = std::thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let spawn = |(allocator, running)| {
                scope.spawn(move || {
                    let _running = running;
                    work(allocator)
                })
            };
            let threads: Vec<_> =
                allocators.into_iter().zip(std::iter::repeat(running)).map(spawn).collect();
            while ended.recv_timeout(WATCH_EVERY) == Err(RecvTimeoutError::Timeout) {
                if self.check().is_err() {
                    unblock();
                }
            }
            threads.into_iter().flat_map(|thread| thread.join()).collect()
        });
        // Once the first worker has its result, the job is done, whatever became of the others.
        results.into_iter().next().unwrap_or_else(|| Err(Error::retry("no worker ran")))
    }
}
