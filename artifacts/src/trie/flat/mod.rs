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

mod block;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub(super) use block::WINDOW_BYTES;
pub(super) use read::Trie;
pub(super) use write::encode;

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
