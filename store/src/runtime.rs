//! The one runtime that drives every connection, so that callers need none of their own.
//!
//! A forked child starts another, which the system may refuse. So whatever uses a store that it may
//! have inherited goes through [`on_runtime`], which reports that, and tries again the next time.

use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use keyship_artifacts::{Error, Result};
use tokio::runtime::{Builder, Handle, Runtime};

use crate::fork::PerProcess;

/// Starts this process's runtime unless it runs. Its two threads only move bytes.
pub(crate) fn start() -> Result<&'static Handle> {
    static RUNTIME: PerProcess<(OnceLock<Runtime>, Mutex<()>)> = PerProcess::new();
    let (runtime, starting) = RUNTIME.get_or_init(|_| Default::default());
    if let Some(runtime) = runtime.get() {
        return Ok(runtime.handle());
    }
    // A second runtime could not be dropped inside a caller's own.
    let _alone = starting.lock();
    if let Some(runtime) = runtime.get() {
        return Ok(runtime.handle());
    }
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).max_blocking_threads(16).thread_name("keyship-store");
    // Tokio panics if it gets no thread.
    let built = catch_unwind(AssertUnwindSafe(|| builder.enable_all().build()));
    let no_thread = "the system refuses a thread; raise the limit with ulimit -u";
    let built = built.unwrap_or_else(|_| Err(io::Error::other(no_thread)));
    let built = built.map_err(|error| Error::io("starting the storage client", &error))?;
    Ok(runtime.get_or_init(|| built).handle())
}

/// The shared runtime, for a caller inside [`on_runtime`] or one whose process has opened a store.
pub fn runtime() -> &'static Handle {
    start().expect("a store was opened first")
}

/// Runs `future` to its end on the calling thread, with the shared runtime behind it.
///
/// Unlike tokio's own `block_on`, it may be called from inside another runtime.
pub fn block_on<F: Future>(future: F) -> F::Output {
    // Without a runtime, it is for `on_runtime` inside the future to fail.
    let _entered = start().map(Handle::enter);
    let sleeper = Arc::new(Sleeper { thread: thread::current(), woken: AtomicBool::new(false) });
    let waker = Waker::from(sleeper.clone());
    // A task that blocks here never returns to its scheduler, which alone refills its budget.
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !sleeper.woken.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }
}

struct Sleeper {
    thread: Thread,
    /// The thread's own token is not enough: a nested call, as from a `Drop`, would use it up.
    woken: AtomicBool,
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

/// Runs `future` with the shared runtime behind it, whatever executor polls it.
/// It fails, without polling `future`, if this process can have no runtime.
pub async fn on_runtime<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    let mut future = pin!(future);
    poll_fn(|context| {
        let _entered = start()?.enter();
        future.as_mut().poll(context)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocking_works_on_a_plain_thread_and_inside_a_runtime_of_one_thread() {
        // More steps than a tokio task's budget of 128.
        let count = || {
            block_on(async {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
                let mut sum = 0;
                for _ in 0..300 {
                    sum += tokio::spawn(async { 1 }).await.unwrap();
                }
                sum
            })
        };
        assert_eq!(count(), 300);
        let callers = Builder::new_current_thread().build().unwrap();
        assert_eq!(callers.block_on(async { count() }), 300);
    }
}
