//! What keeps a forked child apart from its parent.
//!
//! A child has none of its parent's threads, but all of its locks, descriptors and connections.
//! So whatever involves those belongs to one process. A child makes its own, and forgets the
//! parent's: dropping them could wait for a thread that is not there, or close a connection that
//! the parent still uses.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(1);

/// Differs between a process and each of its ancestors. Unlike `getpid`, it costs only a load.
static GENERATION: AtomicUsize = AtomicUsize::new(0);
/// The threads that are inside [`delay_forks`], and those that are inside `fork`.
static DELAYING: AtomicUsize = AtomicUsize::new(0);
static FORKING: AtomicUsize = AtomicUsize::new(0);
/// The descriptor of every [`ProcessFile`].
static DESCRIPTORS: Mutex<Vec<i32>> = Mutex::new(Vec::new());

thread_local! {
    static IS_DELAYING: Cell<bool> = const { Cell::new(false) };
}

/// A value that each process makes for itself, on first use.
pub struct PerProcess<T> {
    newest: AtomicPtr<Slot<T>>,
    _owns: PhantomData<OnceLock<T>>,
}

struct Slot<T> {
    generation: usize,
    value: OnceLock<T>,
    /// The slot of the nearest ancestor that has one, or null.
    inherited: *const Slot<T>,
}

impl<T> PerProcess<T> {
    /// With no value yet.
    pub const fn new() -> Self {
        Self { newest: AtomicPtr::new(std::ptr::null_mut()), _owns: PhantomData }
    }

    /// This process's value, if it has made one.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        self.slot(self.newest.load(Acquire)).filter(|slot| slot.is_ours())?.value.get()
    }

    /// This process's value. `make` gets that of the nearest ancestor, whose locks may be held
    /// for ever.
    pub fn get_or_init(&self, make: impl FnOnce(Option<&T>) -> T) -> &T {
        let own = self.own_slot();
        own.value.get_or_init(|| {
            let mut slots = std::iter::successors(Some(own), |slot| self.slot(slot.inherited));
            make(slots.find_map(|slot| slot.value.get()))
        })
    }

    fn own_slot(&self) -> &Slot<T> {
        loop {
            let newest = self.newest.load(Acquire);
            if let Some(slot) = self.slot(newest).filter(|slot| slot.is_ours()) {
                return slot;
            }
            handlers::install();
            let (generation, value) = (GENERATION.load(Relaxed), OnceLock::new());
            let own = Box::into_raw(Box::new(Slot { generation, value, inherited: newest }));
            if self.newest.compare_exchange(newest, own, AcqRel, Acquire).is_err() {
                // SAFETY: it came from a box just now, and no other thread has seen it.
                drop(unsafe { Box::from_raw(own) });
            }
        }
    }

    #[inline]
    fn slot(&self, pointer: *const Slot<T>) -> Option<&Slot<T>> {
        // SAFETY: every pointer here is null or was once `newest`, and only `drop` frees those.
        unsafe { pointer.as_ref() }
    }
}

impl<T> Slot<T> {
    #[inline]
    fn is_ours(&self) -> bool {
        self.generation == GENERATION.load(Relaxed)
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> std::fmt::Debug for PerProcess<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PerProcess").finish_non_exhaustive()
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let newest = *self.newest.get_mut();
        if self.slot(newest).is_some_and(Slot::is_ours) {
            // SAFETY: it came from a box, and nothing borrows `self` any more.
            drop(unsafe { Box::from_raw(newest) });
        }
    }
}

/// A file to take a lock on, which a forked child does not inherit.
///
/// A `flock` lasts until every process has closed its copy of the descriptor. So a child closes
/// this one as it is forked, and must not use it.
pub struct ProcessFile {
    file: ManuallyDrop<File>,
    generation: usize,
}

impl ProcessFile {
    /// The file that `open` gives.
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        delay_forks(|| open().map(Self::from))
    }
}

impl From<File> for ProcessFile {
    fn from(file: File) -> Self {
        delay_forks(|| {
            DESCRIPTORS
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push(handlers::number(&file));
            Self { file: ManuallyDrop::new(file), generation: GENERATION.load(Relaxed) }
        })
    }
}

impl Deref for ProcessFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for ProcessFile {
    fn drop(&mut self) {
        if self.generation != GENERATION.load(Relaxed) {
            return;
        }
        // A child that is about to `exec` runs no handler, and has the descriptor until then.
        let _ = self.file.unlock();
        delay_forks(|| {
            let mut descriptors = DESCRIPTORS.lock().unwrap_or_else(PoisonError::into_inner);
            descriptors.retain(|&number| number != handlers::number(&self.file));
            // SAFETY: the file is not used again.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        });
    }
}

/// Runs brief `work` that a child must not find half done. A fork on another thread waits for it,
/// though for no more than about a second.
pub fn delay_forks<T>(work: impl FnOnce() -> T) -> T {
    struct Delay;

    impl Drop for Delay {
        fn drop(&mut self) {
            IS_DELAYING.set(false);
            DELAYING.fetch_sub(1, SeqCst);
        }
    }

    if IS_DELAYING.replace(true) {
        return work();
    }
    handlers::install();
    DELAYING.fetch_add(1, SeqCst);
    while FORKING.load(SeqCst) > 0 {
        DELAYING.fetch_sub(1, SeqCst);
        std::thread::sleep(TICK);
        DELAYING.fetch_add(1, SeqCst);
    }
    let _delay = Delay;
    work()
}

#[cfg(unix)]
mod handlers {
    use std::os::fd::AsRawFd;
    use std::sync::atomic::AtomicBool;

    use super::*;

    const MOST_TICKS: usize = 1000;

    /// Threads that race here each install the handlers, which does no harm. A `Once` could be
    /// forked while it runs.
    pub(super) fn install() {
        static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
        if !IS_INSTALLED.load(Acquire) {
            // SAFETY: the handlers neither unwind nor allocate, and the child's does not block.
            let status =
                unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
            IS_INSTALLED.store(status == 0, SeqCst);
        }
    }

    pub(super) fn number(file: &File) -> i32 {
        file.as_raw_fd()
    }

    extern "C" fn before() {
        FORKING.fetch_add(1, SeqCst);
        for _ in (0..MOST_TICKS).take_while(|_| DELAYING.load(SeqCst) > 0) {
            std::thread::sleep(TICK);
        }
    }

    extern "C" fn in_parent() {
        FORKING.fetch_sub(1, SeqCst);
    }

    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
        FORKING.store(0, SeqCst);
        DELAYING.store(0, SeqCst);
        if let Ok(mut descriptors) = DESCRIPTORS.try_lock() {
            for number in descriptors.drain(..) {
                // SAFETY: its `ProcessFile` is of another generation now, and will not close it.
                unsafe { libc::close(number) };
            }
        }
    }
}

#[cfg(not(unix))]
mod handlers {
    pub(super) fn install() {}

    pub(super) fn number(_: &std::fs::File) -> i32 {
        0
    }
}
