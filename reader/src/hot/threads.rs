//! What each thread keeps to itself, so that a hit writes no cache line that another thread uses.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::omh::Slot;

/// Threads beyond this many, alive at once, share a stripe.
pub(super) const MAX_THREADS: usize = 256;
const RECENT_HITS: usize = 64;

/// A hit pays for this many misses, so the cache stays awake at a hit rate over an eighth.
const MISSES_PER_HIT: u64 = 7;
/// Enough misses in a row for skewed traffic to warm an empty cache.
const PATIENCE: u32 = 4096;
/// A resting thread asks the cache for one key in this many.
const REST: u32 = 128;

/// A bit for each thread number in use. Numbers are reused, so they stay small.
static TAKEN: [AtomicU64; MAX_THREADS / 64] = [const { AtomicU64::new(0) }; MAX_THREADS / 64];
const UNASSIGNED: usize = usize::MAX;

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNASSIGNED) };
    static RETURN_AT_EXIT: ReturnNumber = const { ReturnNumber };
}

struct ReturnNumber;

impl Drop for ReturnNumber {
    fn drop(&mut self) {
        let number = NUMBER.replace(MAX_THREADS);
        if let Some(word) = TAKEN.get(number / 64) {
            word.fetch_and(!(1 << (number % 64)), Release);
        }
    }
}

#[cold]
fn assign_number() -> usize {
    let take = |(at, word): (usize, &AtomicU64)| {
        let set_lowest_zero = |bits: u64| Some(bits | bits.checked_add(1)?);
        let before = word.fetch_update(Acquire, Relaxed, set_lowest_zero).ok()?;
        Some(at * 64 + before.trailing_ones() as usize)
    };
    // A thread that is already exiting could not give its number back.
    let number = RETURN_AT_EXIT.try_with(|_| TAKEN.iter().enumerate().find_map(take));
    NUMBER.set(number.ok().flatten().unwrap_or(MAX_THREADS));
    NUMBER.get()
}

/// One thread's counters. Its fields are atomic so that others may read them; only the two totals
/// have to be exact when it is shared.
#[repr(C, align(128))]
pub(super) struct Stripe {
    hits: AtomicU64,
    misses: AtomicU64,
    /// Misses that hits have not paid for.
    debt: AtomicU32,
    /// Counts down while the thread rests.
    rest: AtomicU32,
    /// What `hits` was at the last miss, and at the last report.
    hits_at_miss: AtomicU64,
    hits_at_report: AtomicU64,
    unreported_offers: AtomicU32,
    shared: bool,
    /// The slots of the latest hits, as a ring.
    recent: [AtomicU32; RECENT_HITS],
}

impl Stripe {
    fn new(shared: bool) -> Self {
        Self {
            hits: 0.into(),
            misses: 0.into(),
            debt: 0.into(),
            rest: 0.into(),
            hits_at_miss: 0.into(),
            hits_at_report: 0.into(),
            unreported_offers: 0.into(),
            shared,
            recent: [const { AtomicU32::new(0) }; RECENT_HITS],
        }
    }

    /// Adds one to `total`, and returns what it was.
    #[inline(always)]
    fn count(&self, total: &AtomicU64) -> u64 {
        if self.shared {
            return total.fetch_add(1, Relaxed);
        }
        let before = total.load(Relaxed);
        total.store(before + 1, Relaxed);
        before
    }

    /// The hits since the last call with this `mark`.
    #[inline(always)]
    fn take_hits(&self, mark: &AtomicU64) -> u64 {
        let (before, now) = (mark.load(Relaxed), self.hits.load(Relaxed));
        mark.store(now, Relaxed);
        now.saturating_sub(before)
    }

    #[inline(always)]
    pub(super) fn note_hit(&self, slot: Slot) {
        self.recent[self.count(&self.hits) as usize % RECENT_HITS].store(slot.0, Relaxed);
    }

    /// With `may_rest`, misses that hits do not pay for make the thread pass the cache by.
    #[inline]
    pub(super) fn note_miss(&self, may_rest: bool) {
        self.count(&self.misses);
        let paid = self.take_hits(&self.hits_at_miss).saturating_mul(MISSES_PER_HIT);
        let debt = u64::from(self.debt.load(Relaxed)).saturating_sub(paid) as u32;
        if debt < PATIENCE {
            self.debt.store(debt + 1, Relaxed);
        } else if may_rest {
            self.rest.store(REST, Relaxed);
        }
    }

    /// Whether this lookup passes the cache by, which counts as a miss.
    #[inline(always)]
    pub(super) fn skips_lookup(&self) -> bool {
        let rest = self.rest.load(Relaxed);
        if rest == 0 {
            return false;
        }
        self.rest.store(rest - 1, Relaxed);
        if rest > 1 {
            self.count(&self.misses);
        }
        rest > 1
    }

    /// Whether the last lookup passed the cache by.
    #[inline(always)]
    pub(super) fn skipped_lookup(&self) -> bool {
        (1..REST).contains(&self.rest.load(Relaxed))
    }

    /// Counts an offer. Now and then, returns how many there were, and the slots hit meanwhile.
    #[inline]
    pub(super) fn note_offer(&self) -> Option<(usize, impl ExactSizeIterator<Item = Slot>)> {
        let offers = self.unreported_offers.load(Relaxed) as usize + 1;
        let first = self.hits_at_report.load(Relaxed);
        let hits = self.hits.load(Relaxed).saturating_sub(first).min(RECENT_HITS as u64) as usize;
        if offers + hits < RECENT_HITS / 2 {
            self.unreported_offers.store(offers as u32, Relaxed);
            return None;
        }
        self.unreported_offers.store(0, Relaxed);
        self.take_hits(&self.hits_at_report);
        let slot = move |at| {
            Slot(self.recent[(first as usize).wrapping_add(at) % RECENT_HITS].load(Relaxed))
        };
        Some((offers, (0..hits).map(slot)))
    }
}

/// A stripe for each of the first few threads, and a last one for all the others.
pub(super) struct Stripes(Box<[Stripe]>);

impl Stripes {
    pub(super) fn new(own: usize) -> Self {
        Self((0..=own).map(|number| Stripe::new(number == own)).collect())
    }

    #[inline(always)]
    pub(super) fn mine(&self) -> &Stripe {
        let number = match NUMBER.get() {
            UNASSIGNED => assign_number(),
            number => number,
        };
        &self.0[number.min(self.0.len() - 1)]
    }

    pub(super) fn hits_and_misses(&self) -> (u64, u64) {
        let totals = self.0.iter().map(|one| (one.hits.load(Relaxed), one.misses.load(Relaxed)));
        totals.fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
