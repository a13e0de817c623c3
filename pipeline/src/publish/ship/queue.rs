//! A short queue of jobs that run beside the caller's next piece of work.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use keyship_artifacts::{Error, Result};

/// Jobs wait on the disk or the network, so there can be more of these than cores.
const THREADS: usize = 4;
/// With [`THREADS`], bounds the finished shards that take up scratch space.
const WAITING_JOBS: usize = 2;

type Job = Box<dyn FnOnce() -> Result<()> + Send>;

/// After one job fails, the rest are dropped and every call returns its error.
pub(in crate::publish) struct ShipQueue {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Job>,
    running: usize,
    failure: Option<Error>,
    closed: bool,
}

impl Shared {
    fn when(&self, ready: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        self.changed
            .wait_while(state, |state| !ready(state))
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self) {
        loop {
            let mut state = self.when(|state| state.closed || !state.waiting.is_empty());
            let Some(job) = state.waiting.pop_front() else { return };
            state.running += 1;
            drop(state);
            self.changed.notify_all();

            let result = catch_unwind(AssertUnwindSafe(job))
                .unwrap_or_else(|_| Err(Error::retry("an upload panicked; please report this")));
            let mut state = self.when(|_| true);
            state.running -= 1;
            if let Err(error) = result {
                state.failure.get_or_insert(error);
                state.waiting.clear();
            }
            self.changed.notify_all();
        }
    }
}

impl ShipQueue {
    pub(in crate::publish) fn start() -> Result<Self> {
        let mut queue = Self { shared: Arc::default(), threads: Vec::new() };
        for _ in 0..THREADS {
            let shared = queue.shared.clone();
            let thread =
                thread::Builder::new().name("keyship-ship".into()).spawn(move || shared.work());
            queue.threads.push(thread.map_err(|error| Error::io("a new thread", &error))?);
        }
        Ok(queue)
    }

    /// Adds `job`, once there is room.
    pub(in crate::publish) fn push(
        &self,
        job: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let mut state = self.shared.when(|state| state.waiting.len() < WAITING_JOBS);
        state.failure.clone().map_or(Ok(()), Err)?;
        state.waiting.push_back(Box::new(job));
        self.shared.changed.notify_all();
        Ok(())
    }

    /// Waits for every job so far, or for the first failure.
    pub(in crate::publish) fn drain(&self) -> Result<()> {
        let is_idle = |state: &State| state.waiting.is_empty() && state.running == 0;
        let state = self.shared.when(|state| state.failure.is_some() || is_idle(state));
        state.failure.clone().map_or(Ok(()), Err)
    }

    /// Drops the waiting jobs, and waits for the running ones.
    pub(in crate::publish) fn close(&mut self) {
        let mut state = self.shared.when(|_| true);
        state.closed = true;
        state.waiting.clear();
        drop(state);
        self.shared.changed.notify_all();
        for thread in self.threads.drain(..) {
            thread.join().ok();
        }
    }
}

impl Drop for ShipQueue {
    fn drop(&mut self) {
        self.close();
    }
}
