//! Finds a hash: its bucket from the directory, then its place in that bucket.

use std::ops::Range;
use std::sync::LazyLock;

use super::bits::peek;
use super::codes::CODES;
use super::directory::Directory;
use super::sparse::{UsualTail, Walk};
use super::{HASH_BITS, dense, entry_count};
use crate::bits::low_bits;
use crate::hash::scale;

/// The layout of one index file. Its methods take the bytes that it was parsed from.
#[derive(Clone, Copy, Debug)]
pub struct Trie {
    directory: Directory,
    entries: u64,
    block_keys: u64,
}

impl Trie {
    /// Reads the end of the file only. `None` if `bytes` cannot be an index of `keys` keys.
    pub fn parse(bytes: &[u8], keys: u64, block_keys: u64) -> Option<Self> {
        if keys == 0 || !block_keys.is_power_of_two() {
            return None;
        }
        let entries = entry_count(keys, block_keys);
        let directory = Directory::parse(bytes, entries)?;
        let end = directory.start(bytes, directory.buckets)?;
        if end.rank != entries || end.bit.checked_next_multiple_of(8)? != directory.corrections_bit
        {
            return None;
        }
        if block_keys == 1 {
            // So that no lookup waits for the tables, or allocates them.
            LazyLock::force(&CODES);
        }
        Some(Self { directory, entries, block_keys })
    }

    /// The ranks, or for a sparse index the blocks, that can hold a key with this hash. There is at
    /// most one, unless several keys have the hash.
    pub fn find(&self, bytes: &[u8], hash: u64) -> Range<u64> {
        let found = self.bucket(bytes, hash).and_then(|bucket| {
            let path = hash.wrapping_mul(self.directory.buckets);
            let within = match self.block_keys {
                1 => bucket.ranks(hash, path)?,
                block_keys => bucket.blocks(hash, path, UsualTail::new(block_keys))?,
            };
            Some(bucket.first_rank + within.start..bucket.first_rank + within.end)
        });
        found.unwrap_or(0..0)
    }

    /// About where the bucket of `hash` starts, for a prefetch. It reads only the anchors, which
    /// are few enough to stay cached.
    #[inline]
    pub fn likely_byte(&self, bytes: &[u8], hash: u64) -> usize {
        let guess = self.directory.guess(bytes, scale(hash, self.directory.buckets));
        (guess.map_or(0, |start| start.bit).min(self.directory.corrections_bit) / 8) as usize
    }

    #[inline(always)]
    fn bucket<'a>(&self, bytes: &'a [u8], hash: u64) -> Option<Bucket<'a>> {
        let bucket = scale(hash, self.directory.buckets);
        let start = self.directory.start(bytes, bucket)?;
        let end = self.directory.start(bytes, bucket + 1)?;
        if end.rank > self.entries || end.bit > self.directory.corrections_bit {
            return None;
        }
        Some(Bucket {
            bytes: bytes.get(..(end.bit / 8) as usize + 8)?,
            first_bit: start.bit,
            bits: end.bit.checked_sub(start.bit)?,
            first_rank: start.rank,
            entries: end.rank.checked_sub(start.rank)?,
        })
    }
}

struct Bucket<'a> {
    /// Cut just behind the bucket. Every step of a walk reads a bit, so damage cannot prolong it.
    bytes: &'a [u8],
    first_bit: u64,
    bits: u64,
    first_rank: u64,
    entries: u64,
}

impl Bucket<'_> {
    #[inline(always)]
    fn ranks(&self, hash: u64, path: u64) -> Option<Range<u64>> {
        // An empty bucket is a plain one.
        if self.entries.checked_mul(HASH_BITS)? == self.bits {
            return self.search_plain(hash);
        }
        let rank = dense::rank(self.bytes, self.first_bit, self.entries, path)?;
        (rank < self.entries).then_some(rank..rank + 1)
    }

    fn blocks(&self, hash: u64, path: u64, usual: UsualTail) -> Option<Range<u64>> {
        if self.entries.checked_mul(2 * HASH_BITS)? == self.bits {
            let equal = self.search_plain(hash)?;
            return Some(equal.start.div_ceil(2)..equal.end / 2 + 1);
        }
        let mut walk = Walk { bytes: self.bytes, position: self.first_bit, usual };
        let block = walk.boundaries_before(self.entries, path)?;
        Some(block..block + 1)
    }

    /// Which of a plain bucket's hashes equal `hash`.
    #[cold]
    fn search_plain(&self, hash: u64) -> Option<Range<u64>> {
        let first_from = |mut low: u64, is_before: fn(&u64, &u64) -> bool| {
            let mut high = self.bits / HASH_BITS;
            while low < high {
                let middle = low.midpoint(high);
                let at = self.first_bit + middle * HASH_BITS;
                let stored = low_bits(peek(self.bytes, at)?, 32) | peek(self.bytes, at + 32)? << 32;
                if is_before(&stored, &hash) {
                    low = middle + 1;
                } else {
                    high = middle;
                }
            }
            Some(low)
        };
        let start = first_from(0, u64::lt)?;
        Some(start..first_from(start, u64::le)?)
    }
}
