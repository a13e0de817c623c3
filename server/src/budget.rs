//! Bounds the memory that all clients' requests and replies hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What a connection holds without asking, so that small requests work when the budget is spent.
pub(crate) const FREE_BYTES: usize = 256 << 10;

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// One connection's part of the [`Budget`], which it gives back when dropped.
pub(crate) struct Share {
    budget: Arc<Budget>,
    charged: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn share(self: &Arc<Self>) -> Share {
        Share { budget: self.clone(), charged: 0 }
    }
}

impl Share {
    /// Makes this share stand for `bytes`. `false`, with no change, if they do not fit.
    #[inline]
    pub(crate) fn resize(&mut self, bytes: usize) -> bool {
        let (wanted, Budget { limit, used }) = (bytes.saturating_sub(FREE_BYTES), &*self.budget);
        if wanted == self.charged {
            return true;
        }
        let with_wanted = |all: usize| {
            Some(all - self.charged + wanted).filter(|all| all <= limit || wanted < self.charged)
        };
        let fits = used.fetch_update(Relaxed, Relaxed, with_wanted).is_ok();
        if fits {
            self.charged = wanted;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_budget_refuses_growth_but_not_small_buffers_and_recovers() {
        let budget = Budget::new(1000);
        let (mut first, mut second) = (budget.share(), budget.share());
        assert!(first.resize(FREE_BYTES + 1000));
        assert!(!second.resize(FREE_BYTES + 1) && second.resize(FREE_BYTES));
        drop(first);
        assert!(second.resize(FREE_BYTES + 600));
        assert_eq!(budget.used(), 600);
    }
}
