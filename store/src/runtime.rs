//! The one runtime that drives every connection, so that callers need none of their own.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tokio::runtime::{Builder, Handle, Runtime};

/// The shared runtime, started on first use. Its two threads only move bytes.
pub fn runtime() -> &'static Handle {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(2).max_blocking_threads(16).thread_name("keyship-store");
        builder.enable_all().build().expect("the system refused a thread or a descriptor")
    });
    RUNTIME.handle()
}

/// Runs `future` to its end on the calling thread, with the shared runtime behind it.
///
/// Unlike tokio's own `block_on`, it may be called from inside another runtime.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let _entered = runtime().enter();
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
