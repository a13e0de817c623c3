//! Stands in for the reader's `hot/memory.rs`.

use std::io;
use std::ops::Deref;

pub(super) use loom::sync::atomic::{AtomicU16, AtomicU64, fence};
pub(super) use loom::sync::{Mutex, MutexGuard};

pub(super) struct Arena;

impl Arena {
    pub(super) fn new(_arrays: usize, _bytes: usize) -> io::Result<Self> {
        Ok(Self)
    }

    pub(super) fn take<T: Default>(&mut self, length: usize) -> Zeroed<T> {
        Zeroed((0..length).map(|_| T::default()).collect())
    }
}

pub(super) struct Zeroed<T>(Vec<T>);

impl<T> Zeroed<T> {
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}
