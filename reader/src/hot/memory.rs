//! Arrays of atomics that start as zeros. A large one is mapped, so that it costs nothing until it
//! is used and can have huge pages.
//!
//! The table takes all that threads share from here, so `reader/loom` can put a model in its place.
#![allow(unsafe_code)]

use std::io;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU8;
pub(super) use std::sync::atomic::{AtomicU16, AtomicU64, fence};
pub(super) use std::sync::{Mutex, MutexGuard};

use memmap2::MmapMut;

/// From this size on, rounding up to a page of 4 KiB adds at most a 64th.
const SMALLEST_MAPPED: usize = 256 << 10;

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

pub(super) struct Zeroed<T: Atomic> {
    /// Points into one of the two owners, neither of which is touched again before the drop.
    items: NonNull<[T]>,
    _heap: Vec<T>,
    map: Option<MmapMut>,
}

// SAFETY: it owns its items, which are `Send`.
unsafe impl<T: Atomic> Send for Zeroed<T> {}
// SAFETY: it only lends out its items, which are `Sync`.
unsafe impl<T: Atomic> Sync for Zeroed<T> {}

impl<T: Atomic> Zeroed<T> {
    pub(super) fn new(length: usize) -> io::Result<Self> {
        let bytes = length.checked_mul(size_of::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        if bytes < SMALLEST_MAPPED {
            let mut heap = Vec::with_capacity(length);
            heap.resize_with(length, T::default);
            return Ok(Self { items: NonNull::from(&heap[..]), _heap: heap, map: None });
        }
        let mut map = MmapMut::map_anon(bytes)?;
        // Only a hint.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let items = NonNull::slice_from_raw_parts(NonNull::from(&mut map[..]).cast(), length);
        Ok(Self { items, _heap: Vec::new(), map: Some(map) })
    }

    pub(super) fn bytes(&self) -> usize {
        self.map.as_ref().map_or(size_of_val(&**self), |map| map.len().next_multiple_of(4096))
    }
}

impl<T: Atomic> Deref for Zeroed<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the owner lives as long as `self`, and its memory does not move with it. A new
        // map is aligned to a page and all zeros, which `Atomic` says are valid items.
        unsafe { self.items.as_ref() }
    }
}
