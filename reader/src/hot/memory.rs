//! Arrays of atomics that start as zeros. Large ones share a map, so that they cost nothing until
//! they are used and can have huge pages.
//!
//! The table takes all that threads share from here, so `reader/loom` can put a model in its place.
#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
pub(super) use std::sync::atomic::{AtomicU16, AtomicU64, fence};
pub(super) use std::sync::{Mutex, MutexGuard};

use memmap2::{MmapMut, MmapRaw};

const HUGE_PAGE_BYTES: usize = 2 << 20;
const PAGE_BYTES: usize = 4096;

/// An atomic integer.
///
/// # Safety
/// Zeros must be a valid value, and the type must need no drop and at most a page's alignment.
pub(super) unsafe trait Atomic: Default + Send + Sync {}
// SAFETY: it has the representation of an integer.
unsafe impl Atomic for AtomicU8 {}
// SAFETY: as above.
unsafe impl Atomic for AtomicU16 {}
// SAFETY: as above.
unsafe impl Atomic for AtomicU64 {}

/// Memory from which arrays are cut, each from the start of a page.
pub(super) struct Arena {
    /// `None` if there is too little for a huge page: the arrays are then on the heap.
    map: Option<Arc<MmapRaw>>,
    unused: Range<usize>,
}

impl Arena {
    /// Room for at most `arrays` arrays of `bytes` in all.
    pub(super) fn new(arrays: usize, bytes: usize) -> io::Result<Self> {
        if bytes < HUGE_PAGE_BYTES {
            return Ok(Self { map: None, unused: 0..0 });
        }
        // What lies before the first huge page is never touched, and so takes no memory.
        let length = bytes.saturating_add(arrays * PAGE_BYTES + HUGE_PAGE_BYTES);
        let map = MmapRaw::from(MmapMut::map_anon(length)?);
        let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
        // Only a hint.
        #[cfg(target_os = "linux")]
        let _ = map.advise_range(memmap2::Advice::HugePage, start, bytes);
        Ok(Self { map: Some(Arc::new(map)), unused: start..length })
    }

    pub(super) fn take<T: Atomic>(&mut self, length: usize) -> Zeroed<T> {
        let Some(map) = &self.map else {
            let mut heap = Vec::with_capacity(length);
            heap.resize_with(length, T::default);
            return Zeroed { items: &raw const heap[..], _heap: heap, map: None };
        };
        assert!(length <= self.unused.len() / size_of::<T>(), "the arena was made too small");
        let start = map.as_mut_ptr().wrapping_add(self.unused.start);
        self.unused.start += (length * size_of::<T>()).next_multiple_of(PAGE_BYTES);
        let items = std::ptr::slice_from_raw_parts(start.cast(), length);
        Zeroed { items, _heap: Vec::new(), map: Some(Arc::clone(map)) }
    }
}

pub(super) struct Zeroed<T: Atomic> {
    /// Points into one of the two owners, and overlaps no other array.
    items: *const [T],
    _heap: Vec<T>,
    map: Option<Arc<MmapRaw>>,
}

// SAFETY: it owns its items, which are `Send`.
unsafe impl<T: Atomic> Send for Zeroed<T> {}
// SAFETY: it only lends out its items, which are `Sync`.
unsafe impl<T: Atomic> Sync for Zeroed<T> {}

impl<T: Atomic> Zeroed<T> {
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&**self).next_multiple_of(if self.map.is_some() { PAGE_BYTES } else { 1 })
    }
}

impl<T: Atomic> Deref for Zeroed<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the owner lives as long as `self`, and its memory does not move with it. In a
        // map the items start on a page, as zeros, which `Atomic` says are valid items.
        unsafe { &*self.items }
    }
}
