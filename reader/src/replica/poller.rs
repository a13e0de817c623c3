//! The thread that keeps a replica up to date. Each process has its own: a forked child starts
//! one when it first uses the replica, and goes on from the version that it inherited.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use keyship_artifacts::{Error, Result, Version};
use keyship_store::fork::PerProcess;

use super::follower::{Effort, Follower};
use super::loader::Loader;
use super::serving::Serving;

/// How soon after a swap the old version is first looked at, to be freed. The wait then doubles.
const FIRST_TIDY: Duration = Duration::from_millis(20);
pub(super) const SLOWEST_TIDY: Duration = Duration::from_secs(2);
/// A first load that failed is tried again this often at least, whatever the poll interval.
const SLOWEST_FIRST_LOAD: Duration = Duration::from_secs(10);
/// How long the first call in a forked child waits for a poll that is overdue.
const CATCH_UP: Duration = Duration::from_secs(1);

/// What a replica's handles and its thread share. A child inherits all of it but the poller.
pub(super) struct Shared {
    pub(super) serving: Arc<Serving>,
    pin: ArcSwap<Option<Version>>,
    last_poll: ArcSwap<Instant>,
    is_stopped: AtomicBool,
    poller: PerProcess<Poller>,
}

/// The part of a replica that belongs to one process.
pub(super) struct Poller {
    pub(super) loader: Loader,
    follower: Mutex<Follower>,
    state: Mutex<PollerState>,
    state_changed: Condvar,
}

#[derive(Default)]
pub(super) struct PollerState {
    pub(super) polls: u64,
    pub(super) last_poll_error: Option<Error>,
    thread: Option<JoinHandle<()>>,
    is_running: bool,
    is_woken: bool,
}

thread_local! {
    /// The replica that this thread is updating, and so holds the lock of.
    static UPDATING: Cell<*const Poller> = const { Cell::new(std::ptr::null()) };
}

impl Shared {
    /// A replica that serves nothing yet, and has no thread.
    pub(super) fn new(loader: Loader) -> Arc<Self> {
        let shared = Arc::new(Self {
            serving: Arc::default(),
            pin: ArcSwap::from_pointee(loader.config.pin),
            last_poll: ArcSwap::from_pointee(Instant::now()),
            is_stopped: false.into(),
            poller: PerProcess::new(),
        });
        shared.poller.get_or_init(|_| shared.new_poller(loader));
        shared
    }

    fn new_poller(&self, loader: Loader) -> Poller {
        let follower = Follower::new(loader.clone(), self.serving.clone(), **self.pin.load());
        let (state, state_changed) = Default::default();
        Poller { loader, follower: Mutex::new(follower), state, state_changed }
    }

    #[inline]
    pub(super) fn poller(self: &Arc<Self>) -> &Poller {
        self.poller.get().unwrap_or_else(|| self.resume_in_child())
    }

    #[cold]
    fn resume_in_child(self: &Arc<Self>) -> &Poller {
        let mut is_first_caller = false;
        let poller = self.poller.get_or_init(|inherited| {
            is_first_caller = true;
            self.new_poller(inherited.expect("`new` made one").loader.for_child())
        });
        let interval = poller.loader.config.poll_interval;
        let is_overdue = self.last_poll.load().elapsed() > CATCH_UP.max(interval.saturating_mul(2));
        if self.is_stopped.load(SeqCst) {
            poller.stop();
        } else if is_first_caller && let Err(error) = self.spawn() {
            poller.loader.uplink.health().last_error = Some(error);
        } else if is_overdue {
            // A worker may idle for hours before its first request.
            drop(poller.wait_until(CATCH_UP, |state| state.polls > 0));
        }
        poller
    }

    pub(super) fn spawn(self: &Arc<Self>) -> Result<()> {
        let (shared, poller) = (self.clone(), self.poller());
        let thread = thread::Builder::new().name("keyship-replica".into());
        let thread = thread.spawn(move || shared.keep_polling());
        let thread = thread.map_err(|error| Error::io("starting the replica's thread", &error))?;
        // A starting thread holds a lock of `std`, and the caller may be about to fork.
        poller.wait_until(Duration::MAX, |state| state.is_running).thread = Some(thread);
        Ok(())
    }

    /// Lets `sync` drive the follower, and tells the swap hook if another version is served then.
    pub(super) fn update(
        self: &Arc<Self>,
        sync: impl FnOnce(&mut Follower) -> Result<()>,
    ) -> Result<()> {
        let poller = self.poller();
        if UPDATING.get() == poller {
            return Err(Error::call(
                "a replica cannot be updated from its own validator or swap hook",
            ));
        }
        let (mut follower, outer) = (poller.follower(), UPDATING.replace(poller));
        // The user's code runs in here, and its panic must not end the polling.
        let updated = catch_unwind(AssertUnwindSafe(|| {
            let before = self.serving.entry();
            let synced = sync(&mut follower);
            self.pin.store(Arc::new(follower.pin));
            // A repair serves the same version from new files.
            if let Some(hook) = &poller.loader.config.on_swap
                && before.is_some()
                && before != self.serving.entry()
                && !self.is_stopped.load(SeqCst)
            {
                self.serving.snapshot().inspect(hook);
            }
            synced
        }));
        UPDATING.set(outer);
        poller.notify(|state| state.is_woken = true);
        updated.unwrap_or_else(|_| Err(Error::call("the replica's swap hook panicked")))
    }

    /// Loads the first version, or else looks for another.
    pub(super) fn poll(self: &Arc<Self>) -> Result<()> {
        let polled = self.update(|follower| match self.serving.entry() {
            Some(_) => follower.sync(Effort::Poll).map(drop),
            None => follower.load_first(),
        });
        self.last_poll.store(Arc::new(Instant::now()));
        self.poller().notify(|state| {
            state.polls += 1;
            state.last_poll_error = polled.clone().err();
        });
        polled
    }

    fn keep_polling(self: &Arc<Self>) {
        let (poller, mut pause) = (self.poller(), FIRST_TIDY);
        let (interval, is_empty) =
            (poller.loader.config.poll_interval, || self.serving.entry().is_none());
        poller.notify(|state| state.is_running = true);
        let mut wait = if is_empty() { Duration::ZERO } else { jittered(interval) };
        while !poller.loader.uplink.is_stopped() {
            if self.last_poll.load().elapsed() >= wait {
                let (before, started) = (self.serving.entry(), Instant::now());
                // The error is in the status and in the log.
                self.poll().ok();
                wait =
                    jittered(if is_empty() { interval.min(SLOWEST_FIRST_LOAD) } else { interval });
                // More may have been published while a version was loaded.
                if self.serving.entry() != before {
                    wait = wait.saturating_sub(started.elapsed());
                }
            }
            let patience = if poller.follower().tidy() { pause } else { Duration::MAX };
            let until_poll = wait.saturating_sub(self.last_poll.load().elapsed());
            let mut state = poller.wait_until(until_poll.min(patience), |state| state.is_woken);
            let is_woken = std::mem::take(&mut state.is_woken);
            pause = if is_woken { FIRST_TIDY } else { SLOWEST_TIDY.min(pause * 2) };
        }
    }

    /// Ends the following, and lets go of the thread without waiting for it.
    pub(super) fn stop(&self) -> Option<JoinHandle<()>> {
        self.is_stopped.store(true, SeqCst);
        self.poller.get()?.stop()
    }
}

impl Poller {
    fn follower(&self) -> MutexGuard<'_, Follower> {
        self.follower.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn stop(&self) -> Option<JoinHandle<()>> {
        self.loader.uplink.stop();
        self.notify(|state| {
            state.is_woken = true;
            state.thread.take()
        })
    }

    fn notify<T>(&self, change: impl FnOnce(&mut PollerState) -> T) -> T {
        let changed = change(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner));
        self.state_changed.notify_all();
        changed
    }

    /// The state once it `is_reached`, or as it is after `patience`.
    pub(super) fn wait_until(
        &self,
        patience: Duration,
        is_reached: impl Fn(&PollerState) -> bool,
    ) -> MutexGuard<'_, PollerState> {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.state_changed.wait_timeout_while(state, patience, |now| !is_reached(now));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

/// From half to one and a half times `interval`, so that a fleet drifts apart.
pub(super) fn jittered(interval: Duration) -> Duration {
    (interval / 2).saturating_add((interval / 1024).saturating_mul(fastrand::u32(..=1024)))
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
