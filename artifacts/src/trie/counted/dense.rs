//! One bucket of the dense index: a trie down to single keys.

use super::bits::peek;
use super::codes::{CODES, Codes, STRIDE_KEYS, split_top};
use super::write::Entry;
use crate::bits::BitWriter;

impl Entry for u64 {
    const HASHES: u64 = 1;

    fn hash(self) -> u64 {
        self
    }

    fn write_plain(self, out: &mut BitWriter) {
        out.push(self, 64);
    }
}

/// Writes the trie of a bucket's hashes. `None` if some are equal.
pub(super) fn write(hashes: &[u64], buckets: u64, out: &mut BitWriter) -> Option<()> {
    hashes
        .is_sorted_by(|a, b| a < b)
        .then(|| Writer { out, codes: &CODES, buckets }.subtree(hashes, 1 << 63))
}

struct Writer<'a> {
    out: &'a mut BitWriter,
    codes: &'a Codes,
    buckets: u64,
}

impl Writer<'_> {
    /// The paths of `hashes` differ, but not above `next_bit`.
    fn subtree(&mut self, mut hashes: &[u64], mut next_bit: u64) {
        while hashes.len() > 1 {
            let zeros =
                hashes.partition_point(|hash| hash.wrapping_mul(self.buckets) & next_bit == 0);
            let left = if zeros == hashes.len() { 0 } else { zeros };
            self.codes.write(hashes.len(), left, self.out);
            next_bit >>= 1;
            if left > 1 {
                self.subtree(&hashes[..left], next_bit);
            }
            hashes = &hashes[left..];
        }
    }
}

/// How many of the `keys` keys of the trie at `position` come before the leaf of `path`.
#[inline]
pub(super) fn rank(bytes: &[u8], mut position: u64, mut keys: u64, mut path: u64) -> Option<u64> {
    let codes = &*CODES;
    let mut rank = 0;
    while keys > 1 {
        let (left, length) = codes.read(keys, peek(bytes, position)?)?;
        position += u64::from(length);
        // Only a turn to the right with a subtree on each side branches: the others are selects.
        let stays_left = (path >> 63 == 0) & (left != 0);
        let passed = std::hint::select_unpredictable(stays_left, 0, left);
        keys = std::hint::select_unpredictable(stays_left, left, keys - left);
        rank += passed;
        path <<= 1;
        if passed.min(keys) > 1 {
            position = skip(codes, bytes, position, passed, u64::BITS)?;
        }
    }
    Some(rank)
}

/// The end of a subtree, which is damaged if it has more than `levels` levels.
fn skip(codes: &Codes, bytes: &[u8], mut position: u64, mut keys: u64, levels: u32) -> Option<u64> {
    while keys > STRIDE_KEYS {
        let (left, length) = codes.read(keys, peek(bytes, position)?)?;
        position += u64::from(length);
        if left > 1 {
            position = skip(codes, bytes, position, left, levels.checked_sub(1)?)?;
        }
        keys -= left;
    }
    skip_in_strides(codes, bytes, position, keys)
}

/// The end of a small subtree, found several nodes a step and with no branch on its shape.
#[inline(always)]
fn skip_in_strides(codes: &Codes, bytes: &[u8], mut position: u64, keys: u64) -> Option<u64> {
    // A single key is a leaf, and leaves the stack empty.
    let mut stack = 1u32 << (keys - 1) & !1;
    let mut window = peek(bytes, position)?;
    while stack != 0 {
        // Loaded again beside the table's entry, so that the next window waits for one load.
        let ahead = peek(bytes, position)?;
        let stride = codes.stride(stack, window);
        let mut length = stride.bits_read();
        if length == 0 {
            let top = stack.trailing_zeros() + 1;
            let (left, long) = codes.read(top.into(), ahead)?;
            (stack, length) = (split_top(stack, top, left as u32), long);
        } else {
            stack = stride.apply(stack);
        }
        window = ahead >> length;
        position += u64::from(length);
    }
    Some(position)
}
