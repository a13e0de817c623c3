//! Finds a hash among the keys of one block: its slot, and then a blind descent below that.
//!
//! The descent goes from left to right over the forks between the slot's keys. At a fork where
//! the hash goes left, all deeper forks that follow lie on the side that it did not take.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::{EQUAL_HASHES, SLOT_BITS};
use crate::Quick;
use crate::bits::{
    bits_at, chunk_at, low_bits, select_from, select_in_three, whole_chunk, word_at, zeros_from,
};
use crate::cpu::{Cpu, Portable};

const OCCUPIED_BITS: u64 = 1 << SLOT_BITS;
/// All that [`find_usual`] can read of a block with under [`USUAL_KEYS`].
pub(crate) const WINDOW_BYTES: usize = 80;
const USUAL_KEYS: u64 = 256;
/// 96% of keys are in a slot with no more forks than this. They are all taken, with no branch.
const USUAL_FORKS: u32 = 3;

/// A block, as the steps describe it.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) keys: u64,
    pub(super) byte: u64,
}

impl Block {
    /// Which of its keys can have a hash with these bits `below` the block's.
    #[inline(always)]
    pub(super) fn find(self, cpu: impl Cpu, bytes: &[u8], below: u64) -> Quick<u64> {
        let Some(window) = whole_chunk(bytes, self.byte) else { return Quick::Unsure };
        let Some(slots_before) = slots_before(window, below) else { return Quick::Absent };
        let found = find_usual(cpu, window, self.keys, slots_before, below << SLOT_BITS);
        found.map_or(Quick::Unsure, Quick::Found)
    }

    /// The same for any block, however crowded, and for equal hashes.
    pub(super) fn find_any(self, bytes: &[u8], below: u64) -> Option<Range<u64>> {
        if self.byte.max(self.keys / 8) > bytes.len() as u64 {
            return None;
        }
        let slots_before = slots_before(&chunk_at(bytes, self.byte), below)?;
        let starts = self.byte * 8 + OCCUPIED_BITS;
        let start = select_from(Portable, bytes, starts, slots_before)?;
        let (first, forks) = (start - starts, zeros_from(bytes, start + 1)?);
        // Each key before the slot that did not start its own has a depth, and the closing 1 of
        // the starts stands before the first of them.
        let depths_before = (first as u32).wrapping_sub(slots_before);
        let mut position = select_from(Portable, bytes, starts + self.keys, depths_before)? + 1;
        // `closed` is the depth of the shallowest fork at which the hash went left.
        let (path, mut found, mut closed) = (below << SLOT_BITS, first..first + 1, EQUAL_HASHES);
        for key in first + 1..=first + forks {
            let depth = zeros_from(bytes, position)?;
            position += depth + 1;
            if depth < closed && path << depth >> 63 == 1 {
                (found, closed) = (key..key + 1, EQUAL_HASHES);
            } else {
                found.end += u64::from(depth == EQUAL_HASHES && found.end == key);
                closed = closed.min(depth);
            }
        }
        Some(found)
    }
}

/// How many occupied slots come before the hash's. `None` if that is empty.
#[inline(always)]
fn slots_before(window: &[u8; WINDOW_BYTES], below: u64) -> Option<u32> {
    let occupied = u128::from(word_at(window, 0)) | u128::from(word_at(window, 8)) << 64;
    // The slot's own bit on top, and those of the slots before it below.
    let up_to_slot = occupied << (127 - (below >> (64 - SLOT_BITS)));
    (up_to_slot >> 127 == 1).then(|| up_to_slot.count_ones() - 1)
}

/// What [`Block::find_any`] gives, in a few word operations. `None` if the slot lies too far into
/// the block, or its depths pass 31 bits, as for a few keys in a thousand.
#[inline(always)]
fn find_usual(
    cpu: impl Cpu,
    window: &[u8; WINDOW_BYTES],
    keys: u64,
    slots_before: u32,
    path: u64,
) -> Option<u64> {
    if keys >= USUAL_KEYS {
        return None;
    }
    let first = select_in_three(cpu, window, OCCUPIED_BITS, slots_before)?;
    let forks = (bits_at(window, first + 1) as u32).trailing_zeros();
    let depths_before = ((first - OCCUPIED_BITS) as u32).wrapping_sub(slots_before);
    let before =
        bits_at(window, select_in_three(cpu, window, OCCUPIED_BITS + keys, depths_before)?);
    let depth_bits = Some(cpu.select(before, forks)).filter(|&bits| bits < 32)?;

    let (depths, path) = (low_bits(before >> 1, depth_bits) as u32, path >> 32 << 32);
    let mut descent = Descent { depths, path, open: path, found: 0 };
    for key in 1..USUAL_FORKS + 1 {
        descent.take_fork(key);
    }
    for key in USUAL_FORKS + 1..forks + 1 {
        descent.take_fork(key);
    }
    Some(first - OCCUPIED_BITS + u64::from(descent.found))
}

struct Descent {
    /// Of the forks still to take. Once they run out they read as 32, where `path` has no bit.
    depths: u32,
    path: u64,
    /// The part of `path` above the shallowest fork at which it went left.
    open: u64,
    found: u32,
}

impl Descent {
    /// Takes the fork in front of the slot's `key`th key.
    #[inline(always)]
    fn take_fork(&mut self, key: u32) {
        let depth = self.depths.trailing_zeros();
        let fork: u64 = 1 << 63 >> depth;
        let goes_right = self.open & fork != 0;
        self.depths = (u64::from(self.depths) >> 1 >> depth) as u32;
        self.open = select_unpredictable(goes_right, self.path, self.open & fork.wrapping_neg());
        self.found = select_unpredictable(goes_right, key, self.found);
    }
}
