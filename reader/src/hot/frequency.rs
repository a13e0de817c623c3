//! How often keys were asked for lately: a count for each cached key, and a sketch for the others,
//! after TinyLFU (Einziger, Friedman and Manes).
//!
//! Threads update both without a lock. A lost update only makes an estimate a little low.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

use keyship_artifacts::hash::scale;

use super::memory::{Arena, Zeroed};

/// A word of the sketch and a count.
pub(super) const BYTES_PER_SLOT: usize = 9;
/// The heat of a cached key never falls below this. An empty slot's means nothing.
pub(super) const COLD: u8 = 1;
/// Under the sketch's largest count, so that a new hot key can displace any old one.
const HOTTEST: u8 = 13;
/// Counts are halved each time that there have been this many misses a slot.
const MISSES_PER_HALVING: usize = 6;
/// In a scan every miss is a new key, so the sketch forgets faster, or chance would fill it.
const SCAN_WEIGHT: usize = 3;

pub(super) struct Frequency {
    /// Sixteen counters of four bits in each word. A key has four of them, all in one word.
    sketch: Zeroed<AtomicU64>,
    heat: Zeroed<AtomicU8>,
    hands: Box<Hands>,
}

/// Halving goes round a little at a time, so no lookup pays for all of it. The hands count misses.
#[derive(Default)]
#[repr(align(128))]
struct Hands {
    sketch: AtomicUsize,
    heat: AtomicUsize,
    eviction: AtomicUsize,
}

impl Frequency {
    pub(super) fn new(slots: usize) -> io::Result<Self> {
        let slots = slots.max(1);
        let mut arena = Arena::new(2, slots * BYTES_PER_SLOT)?;
        Ok(Self { heat: arena.take(slots), sketch: arena.take(slots), hands: Box::default() })
    }

    pub(super) fn bytes(&self) -> usize {
        self.sketch.bytes() + self.heat.bytes() + size_of::<Hands>()
    }

    /// Counts a miss, and estimates how many there were for this hash, from 1 to 15.
    #[inline]
    pub(super) fn count_miss(&self, hash: u64) -> u8 {
        let place = &self.sketch[scale(hash, self.sketch.len() as u64) as usize];
        let word = place.load(Relaxed);
        let shifts = [0, 1, 2, 3].map(|quarter| 16 * quarter + 4 * (hash >> (2 * quarter) & 3));
        let least = shifts.iter().fold(15, |least, shift| least.min(word >> shift & 15));
        if least == 15 {
            return 15;
        }
        // Raising only the least counters keeps other keys' estimates low.
        let raise = shifts.map(|shift| u64::from(word >> shift & 15 == least) << shift);
        place.store(word + raise.iter().sum::<u64>(), Relaxed);
        least as u8 + 1
    }

    #[inline]
    pub(super) fn heat(&self, slot_index: usize) -> u8 {
        self.heat[slot_index].load(Relaxed)
    }

    pub(super) fn set_heat(&self, slot_index: usize, heat: u8) {
        self.heat[slot_index].store(heat.min(HOTTEST), Relaxed);
    }

    /// Takes in one thread's latest hits, and ages the counts by its latest misses.
    pub(super) fn report(&self, misses: usize, hit_slots: impl ExactSizeIterator<Item = usize>) {
        // A scan, which has no hits, says nothing of which cached keys have cooled.
        let cooling = misses.min(4 * hit_slots.len());
        for slot_index in hit_slots {
            let heat = self.heat(slot_index);
            if heat < HOTTEST {
                self.heat[slot_index].store(heat + 1, Relaxed);
            }
        }
        for word in
            passed(&self.hands.sketch, cooling + SCAN_WEIGHT * (misses - cooling), &self.sketch)
        {
            word.store(word.load(Relaxed) >> 1 & 0x7777_7777_7777_7777, Relaxed);
        }
        for heat in passed(&self.hands.heat, cooling, &self.heat) {
            heat.store((heat.load(Relaxed) / 2).max(COLD), Relaxed);
        }
    }

    /// The next slot to consider for eviction. Only the writer asks.
    pub(super) fn next_in_turn(&self) -> usize {
        let index = self.hands.eviction.load(Relaxed);
        self.hands.eviction.store((index + 1) % self.heat.len(), Relaxed);
        index
    }
}

/// Moves `hand` on by `misses`, and returns the items that it passes.
fn passed<'a, T>(hand: &AtomicUsize, misses: usize, items: &'a [T]) -> impl Iterator<Item = &'a T> {
    let from = hand.fetch_add(misses, Relaxed);
    let count = (from % MISSES_PER_HALVING + misses) / MISSES_PER_HALVING;
    items[from / MISSES_PER_HALVING % items.len()..].iter().chain(items).take(count)
}
