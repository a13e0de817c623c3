//! Ways to wait that let other Python threads run, and that answer Ctrl-C.

use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use keyship_reader::Result;
use pyo3::prelude::*;

use crate::errors::{RetryError, raise};

/// How long a wait goes without looking for a signal.
pub(crate) const TICK: Duration = Duration::from_millis(50);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs `future` on this thread. Ctrl-C drops it.
pub(crate) fn on_future<T: Send>(
    py: Python<'_>,
    future: impl Future<Output = Result<T>> + Send,
) -> PyResult<T> {
    let (mut future, waker) = (pin!(future), Waker::from(Arc::new(Unpark(thread::current()))));
    loop {
        let polled = py.detach(|| {
            let deadline = Instant::now() + TICK;
            loop {
                let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
                match deadline.checked_duration_since(Instant::now()) {
                    Some(left) if polled.is_pending() => thread::park_timeout(left),
                    _ => return polled,
                }
            }
        });
        match polled {
            Poll::Ready(result) => return result.map_err(raise),
            Poll::Pending => py.check_signals()?,
        }
    }
}

/// Runs `work`, which cannot be cancelled, on a thread of its own. Ctrl-C leaves it running there.
pub(crate) fn on_thread<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let (sender, mut result) = mpsc::channel();
    spawn(move || drop(sender.send(work())))?;
    receive(py, &mut result)?.ok_or_else(thread_failed)?.map_err(raise)
}

/// The next message, or `None` once all senders are gone.
pub(crate) fn receive<T: Send>(py: Python<'_>, receiver: &mut Receiver<T>) -> PyResult<Option<T>> {
    loop {
        let receiver = &mut *receiver;
        match py.detach(move || receiver.recv_timeout(TICK)) {
            Ok(message) => return Ok(Some(message)),
            Err(RecvTimeoutError::Disconnected) => return Ok(None),
            Err(RecvTimeoutError::Timeout) => py.check_signals()?,
        }
    }
}

pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> PyResult<()> {
    // What the command's main thread has, where Rust's default is a quarter of it.
    const STACK_BYTES: usize = 8 << 20;
    let builder = thread::Builder::new().name("keyship".into()).stack_size(STACK_BYTES);
    let failed = |error| RetryError::new_err(format!("starting a thread: {error}"));
    builder.spawn(work).map(drop).map_err(failed)
}

pub(crate) fn thread_failed() -> PyErr {
    RetryError::new_err("a thread of keyship's failed, which is a bug; see standard error")
}
