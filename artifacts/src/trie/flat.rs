//! The entropy-coded trie, laid out flat so that a lookup is a few word operations.
//!
//! The top of the trie is replaced by slots: a hash is scaled onto blocks of 128 slots, with
//! 160 keys a block. Below a slot, only the depths at which neighbours part are stored.
//!
//! ```text
//! block    occupied   128 bits, one a slot
//!          starts     one bit a key: 1 if it is the first of its slot; then one more 1
//!          depths     for each key that is not first, d zeros and a 1: it shares d bits below
//!                     the slot with the key before (64 if their hashes are equal)
//!          zeros up to a whole byte
//!
//! file     blocks | steps | groups
//! step     3 bytes for each block, and one more for each group's end: the first rank and the
//!          first byte, in 12 bits each, as 2048 + the distance from where the mean puts them
//! group    256 blocks. For each but the first: its first rank and first byte, as two u64
//! ```
//!
//! A group whose keys are too uneven for the steps has steps of 0, and holds its hashes whole.

use std::iter::Peekable;
use std::ops::Range;

use crate::bits::{BitWriter, low_bits, select_from, word_at, zeros_from};
use crate::cpu::{Cpu, prefetch};
use crate::hash::scale;

/// 1.25 keys a slot is where the three parts of a block are smallest together: 2.78 bits a key.
const BLOCK_KEYS: u64 = 160;
/// What [`BLOCK_KEYS`] random keys take.
const BLOCK_BYTES: u64 = 56;
const SLOT_BITS: u32 = 7;
/// With 256 blocks, random keys stray from the mean by a tenth of what a step can hold.
const GROUP_BLOCKS: u64 = 256;
const STEP_BYTES: u64 = 3;
const STEP_BIAS: u64 = 2048;
const EQUAL_HASHES: u64 = 64;

/// Where a group starts.
#[derive(Clone, Copy, Default)]
struct Start {
    rank: u64,
    byte: u64,
}

/// A hash as its block, and the bits below the block: first the slot's, then the trie's.
#[inline(always)]
fn split(hash: u64, blocks: u64) -> (u64, u64) {
    (scale(hash, blocks), hash.wrapping_mul(blocks))
}

/// Writes the index of `keys` sorted hashes.
pub(super) fn encode(hashes: impl Iterator<Item = u64>, keys: u64, out: &mut dyn FnMut(&[u8])) {
    let blocks = keys.div_ceil(BLOCK_KEYS);
    let mut hashes = hashes.peekable();
    let (mut steps, mut groups, mut held) = (Vec::new(), Vec::new(), Vec::new());
    let mut start = Start::default();
    for first in (0..blocks).step_by(GROUP_BLOCKS as usize) {
        if first > 0 {
            groups.extend([start.rank, start.byte].iter().flat_map(|word| word.to_le_bytes()));
        }
        let group = first..blocks.min(first + GROUP_BLOCKS);
        take_some(&mut hashes, blocks, group.end, &mut held);
        if let Some((bytes, group_steps)) = encode_group(&held, blocks, group.clone()) {
            out(&bytes);
            steps.extend(group_steps);
            start.rank += held.len() as u64;
            start.byte += bytes.len() as u64;
            continue;
        }
        steps.resize(steps.len() + ((group.end - first + 1) * STEP_BYTES) as usize, 0);
        while !held.is_empty() {
            held.iter().for_each(|hash| out(&hash.to_le_bytes()));
            start.rank += held.len() as u64;
            start.byte += held.len() as u64 * 8;
            take_some(&mut hashes, blocks, group.end, &mut held);
        }
    }
    out(&steps);
    out(&groups);
}

/// Fills `held` with the hashes below block `end`, stopping when they are too many for a group.
fn take_some(
    hashes: &mut Peekable<impl Iterator<Item = u64>>,
    blocks: u64,
    end: u64,
    held: &mut Vec<u64>,
) {
    let below_end = std::iter::from_fn(|| hashes.next_if(|&hash| scale(hash, blocks) < end));
    held.clear();
    held.extend(below_end.take((GROUP_BLOCKS * BLOCK_KEYS + STEP_BIAS) as usize));
}

/// The blocks and the steps of a group, unless a step cannot hold its distance.
fn encode_group(hashes: &[u64], blocks: u64, group: Range<u64>) -> Option<(Vec<u8>, Vec<u8>)> {
    let (mut writer, mut steps, mut rank) = (BitWriter::default(), Vec::new(), 0);
    for (nth, block) in (0..).zip(group.start..=group.end) {
        let biased = |actual: usize, mean: u64| {
            let biased = (actual as u64 + STEP_BIAS).checked_sub(nth * mean)?;
            (1..2 * STEP_BIAS).contains(&biased).then_some(biased)
        };
        let step = biased(rank, BLOCK_KEYS)? | biased(writer.bytes.len(), BLOCK_BYTES)? << 12;
        steps.extend_from_slice(&step.to_le_bytes()[..STEP_BYTES as usize]);
        if block < group.end {
            let count = hashes[rank..].partition_point(|&hash| scale(hash, blocks) <= block);
            encode_block(&hashes[rank..rank + count], blocks, &mut writer);
            rank += count;
        }
    }
    Some((writer.bytes, steps))
}

fn encode_block(hashes: &[u64], blocks: u64, writer: &mut BitWriter) {
    let below_block = || hashes.iter().map(|&hash| split(hash, blocks).1);
    let occupied = below_block().fold(0, |all, bits| all | 1_u128 << (bits >> (64 - SLOT_BITS)));
    writer.push(occupied as u64, 64);
    writer.push((occupied >> 64) as u64, 64);
    let shared = || below_block().zip(below_block().skip(1)).map(|(a, b)| (a ^ b).leading_zeros());
    writer.push(u64::from(!hashes.is_empty()), u32::from(!hashes.is_empty()));
    shared().for_each(|bits| writer.push(u64::from(bits < SLOT_BITS), 1));
    writer.push(1, 1);
    for bits in shared() {
        if bits == 64 {
            writer.push_unary(EQUAL_HASHES);
        } else {
            // No branch: a key that starts its slot has a code of no bits.
            let width = (bits + 1).saturating_sub(SLOT_BITS);
            writer.push(1 << width >> 1, width);
        }
    }
    writer.align();
}

/// What is kept in memory to read a flat index.
pub(super) struct Trie {
    blocks: u64,
    steps_start: u64,
    groups: Vec<Start>,
}

/// A block, as the steps describe it.
struct Block {
    rank: u64,
    keys: u64,
    byte: u64,
}

impl Trie {
    pub(super) fn parse(bytes: &[u8], keys: u64) -> Option<Self> {
        let blocks = keys.div_ceil(BLOCK_KEYS);
        let group_count = blocks.div_ceil(GROUP_BLOCKS);
        let groups_start = (bytes.len() as u64).checked_sub(group_count.checked_sub(1)? * 16)?;
        let steps_start = groups_start.checked_sub((blocks + group_count) * STEP_BYTES)?;
        let stored = (groups_start..bytes.len() as u64).step_by(16);
        let mut groups = vec![Start::default()];
        groups.extend(
            stored.map(|at| Start { rank: word_at(bytes, at), byte: word_at(bytes, at + 8) }),
        );
        groups.push(Start { rank: keys, byte: steps_start });
        let ascending = groups.is_sorted_by(|a, b| a.rank <= b.rank && a.byte <= b.byte);
        ascending.then_some(Self { blocks, steps_start, groups })
    }

    #[inline(always)]
    fn step_byte(&self, block: u64) -> u64 {
        self.steps_start + (block + block / GROUP_BLOCKS) * STEP_BYTES
    }

    #[inline(always)]
    pub(super) fn prefetch_step(&self, bytes: &[u8], hash: u64) {
        prefetch(bytes, self.step_byte(scale(hash, self.blocks)));
    }

    /// `None` if the block's group holds whole hashes.
    #[inline(always)]
    fn block(&self, bytes: &[u8], block: u64) -> Option<Block> {
        let (group, nth) = (block / GROUP_BLOCKS, block % GROUP_BLOCKS);
        let start = self.groups.get(group as usize)?;
        let steps = word_at(bytes, self.step_byte(block));
        let (rank, byte, next_rank) = (steps & 0xfff, steps >> 12 & 0xfff, steps >> 24 & 0xfff);
        // Made-up steps can lead anywhere: the masks keep the sums that follow from overflowing.
        (rank != 0).then(|| Block {
            rank: low_bits((start.rank + nth * BLOCK_KEYS + rank).wrapping_sub(STEP_BIAS), 60),
            keys: (BLOCK_KEYS + next_rank).wrapping_sub(rank) & 0x1fff,
            byte: low_bits((start.byte + nth * BLOCK_BYTES + byte).wrapping_sub(STEP_BIAS), 60),
        })
    }

    /// Starts to load the bits that [`Trie::find`] will read, and guesses the rank.
    #[inline(always)]
    pub(super) fn prefetch(&self, bytes: &[u8], hash: u64) -> u64 {
        let (block, below_block) = split(hash, self.blocks);
        self.block(bytes, block).map_or(0, |block| {
            prefetch(bytes, block.byte);
            prefetch(bytes, block.byte + 63);
            block.rank + scale(below_block, block.keys)
        })
    }

    /// The ranks that can hold `hash`. They may be past the end if the bytes are made up.
    #[inline(always)]
    pub(super) fn find(&self, cpu: impl Cpu, bytes: &[u8], hash: u64) -> Option<Range<u64>> {
        let (number, below_block) = split(hash, self.blocks);
        let Some(block) = self.block(bytes, number) else {
            return self.find_whole(bytes, number / GROUP_BLOCKS, hash);
        };
        let slot = (below_block >> (64 - SLOT_BITS)) as u32;
        let occupied = u128::from(word_at(bytes, block.byte))
            | u128::from(word_at(bytes, block.byte + 8)) << 64;
        // The slot's own bit on top, and those of the slots before it below.
        let up_to_slot = occupied << (127 - slot);
        if up_to_slot >> 127 == 0 {
            return None;
        }
        let slots_before = up_to_slot.count_ones() - 1;
        let starts = block.byte * 8 + 128;
        let start = select_from(cpu, bytes, starts, slots_before)?;
        let first = start - starts;
        let others = zeros_from(bytes, start + 1)?;
        let rank = block.rank + first;
        if others == 0 {
            return Some(rank..rank + 1);
        }

        // Each key before the slot that did not start its own has a depth, and the closing 1 of
        // the starts stands before the first of them.
        let depths_before = (first as u32).wrapping_sub(slots_before);
        let mut position = select_from(cpu, bytes, starts + block.keys, depths_before)? + 1;
        // A blind descent, from left to right. `closed` is the depth of the shallowest fork at
        // which the hash went left: deeper forks lie on the side that it did not take.
        let path = below_block << SLOT_BITS;
        let (mut best, mut last, mut closed) = (0, 0, EQUAL_HASHES);
        for key in 1..others + 1 {
            let depth = zeros_from(bytes, position)?;
            position += depth + 1;
            let is_open = depth < closed;
            let goes_right = is_open & (path << (depth % 64) >> 63 == 1);
            let pick = std::hint::select_unpredictable::<u64>;
            closed = pick(goes_right, EQUAL_HASHES, closed.min(depth));
            best = pick(goes_right, key, best);
            last = pick(goes_right | (depth == EQUAL_HASHES) & (last + 1 == key), key, last);
        }
        Some(rank + best..rank + last + 1)
    }

    #[cold]
    fn find_whole(&self, bytes: &[u8], group: u64, hash: u64) -> Option<Range<u64>> {
        let [start, end] = *self.groups.get(group as usize..)?.first_chunk()?;
        let hashes = bytes.get(start.byte as usize..end.byte as usize)?.as_chunks().0;
        let below = hashes.partition_point(|&stored| u64::from_le_bytes(stored) < hash);
        let through = hashes.partition_point(|&stored| u64::from_le_bytes(stored) <= hash);
        Some(start.rank + below as u64..start.rank + through as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::{Bmi2, Portable};

    fn encoded(hashes: &[u64]) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(hashes.iter().copied(), hashes.len() as u64, &mut |piece| bytes.extend(piece));
        bytes
    }

    /// Every hash finds exactly its own ranks, on both processors. Returns bits a key.
    fn check(mut hashes: Vec<u64>) -> f64 {
        hashes.sort_unstable();
        let bytes = encoded(&hashes);
        let trie = Trie::parse(&bytes, hashes.len() as u64).unwrap();
        let mut rank = 0;
        for equal in hashes.chunk_by(|a, b| a == b) {
            let expected = rank..rank + equal.len() as u64;
            assert_eq!(trie.find(Portable, &bytes, equal[0]), Some(expected.clone()));
            let absent = equal[0].rotate_left(17);
            let candidates = trie.find(Portable, &bytes, absent);
            assert!(candidates.clone().is_none_or(|ranks| ranks.end <= hashes.len() as u64));
            if let Some(cpu) = Bmi2::detect() {
                assert_eq!(trie.find(cpu, &bytes, equal[0]), Some(expected.clone()));
                assert_eq!(trie.find(cpu, &bytes, absent), candidates);
            }
            rank = expected.end;
        }
        bytes.len() as f64 * 8.0 / hashes.len() as f64
    }

    fn random(count: usize) -> Vec<u64> {
        let mut rng = fastrand::Rng::with_seed(count as u64);
        (0..count).map(|_| rng.u64(..)).collect()
    }

    #[test]
    fn every_key_finds_its_rank_around_block_and_group_boundaries() {
        for count in [1, 2, 3, 159, 160, 161, 320, 40_959, 40_960, 40_961] {
            check(random(count));
        }
        check(vec![0, 1, u64::MAX - 1, u64::MAX]);
    }

    #[test]
    fn a_million_keys_take_under_three_bits_each() {
        let bits = check(random(1_000_000));
        assert!((2.9..2.97).contains(&bits), "{bits}");
    }

    #[test]
    fn equal_hashes_are_all_candidates() {
        let mut hashes = random(3000);
        hashes.extend_from_within(..100);
        hashes.extend_from_within(..10);
        hashes.extend(hashes[..20].iter().map(|hash| hash ^ 1).collect::<Vec<_>>());
        check(hashes);
    }

    #[test]
    fn a_crowded_slot_overflows_no_step() {
        for crowd in [300, 1500, 200_000] {
            let mut hashes = random(100_000);
            hashes.extend(random(crowd).iter().map(|hash| 1 << 63 | hash >> 30));
            check(hashes);
        }
    }

    #[test]
    fn three_keys_are_these_bytes() {
        let slot = |slot: u64, path: u64| slot << 57 | path << 54;
        let bytes = encoded(&[slot(1, 0b000), slot(1, 0b001), slot(9, 0)]);
        let occupied = [0b10, 0b10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        // From the right: starts 1 0 1, their closing 1, and depth 2 as 0 0 1.
        let starts_and_depths = [0b100_1101];
        let steps = [2048_u32 | 2048 << 12, (2048 + 3 - 160) | (2048 + 17 - 56) << 12];
        let steps = steps.map(|step| step.to_le_bytes()[..3].to_vec()).concat();
        assert_eq!(bytes, [&occupied[..], &starts_and_depths, &steps].concat());
    }

    #[test]
    fn made_up_bytes_never_panic() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let sparse = rng.u8(..);
            let bytes: Vec<u8> = (0..rng.usize(..300)).map(|_| rng.u8(..) & sparse).collect();
            if let Some(trie) = Trie::parse(&bytes, rng.u64(1..2000)) {
                (0..20).for_each(|_| _ = trie.find(Portable, &bytes, rng.u64(..)));
            }
        }
    }
}
