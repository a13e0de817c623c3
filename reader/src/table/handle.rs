//! An `Arc` that can be split, so that threads which clone it all the time do not fight over one
//! count. Reading through it costs what it does through an `Arc`.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

pub(crate) struct Handle<T> {
    value: NonNull<T>,
    branch: Arc<Branch<T>>,
}

/// Aligned so that its count has a cache line, and the one fetched with it, to itself.
#[repr(align(128))]
struct Branch<T>(#[cfg_attr(not(feature = "sync"), expect(dead_code))] Arc<T>);

// SAFETY: it is an `Arc<T>` with a shortcut, and gives out only what that does.
unsafe impl<T: Send + Sync> Send for Handle<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Handle<T> {}

impl<T> Handle<T> {
    pub(crate) fn new(value: T) -> Self {
        Self::branch_of(Arc::new(value))
    }

    fn branch_of(root: Arc<T>) -> Self {
        Self { value: NonNull::from(&*root), branch: Arc::new(Branch(root)) }
    }
}

#[cfg(feature = "sync")]
impl<T> Handle<T> {
    /// A handle on the same value, whose clones are counted apart from this one's.
    pub(crate) fn split(&self) -> Self {
        Self::branch_of(self.branch.0.clone())
    }

    /// Whether it has no clone, and its value is held by `splits` handles in all.
    pub(crate) fn is_alone_among(&self, splits: usize) -> bool {
        Arc::strong_count(&self.branch) == 1 && Arc::strong_count(&self.branch.0) == splits
    }
}

impl<T> Clone for Handle<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self { value: self.value, branch: self.branch.clone() }
    }
}

impl<T> Deref for Handle<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: `value` points into the `Arc` that `branch` keeps alive, and nothing mutates it.
        unsafe { self.value.as_ref() }
    }
}
