//! Tells every connection that the server is about to stop.

use std::sync::OnceLock;

use tokio::sync::Notify;
use tokio::time::Instant;

#[derive(Default)]
pub(crate) struct Drain {
    since: OnceLock<Instant>,
    begun: Notify,
}

impl Drain {
    pub(crate) fn begin(&self) {
        self.since.get_or_init(Instant::now);
        self.begun.notify_waiters();
    }

    /// When it began, if it has. This costs one load.
    #[inline]
    pub(crate) fn since(&self) -> Option<Instant> {
        self.since.get().copied()
    }

    pub(crate) async fn wait(&self) {
        // Made before the check, so that a drain that begins in between is not missed.
        let begun = self.begun.notified();
        if self.since().is_none() {
            begun.await;
        }
    }
}
