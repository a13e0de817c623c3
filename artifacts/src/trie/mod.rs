//! `index.bin`: from a hash to a rank, by an entropy-coded trie (Lim, Andersen and Kaminsky).
//!
//! Keys are sorted by hash, so the trie over the hashes need only say how many keys lie to the
//! left. It stores no hash: for an absent key it may name any rank, and the row decides.

pub mod counted;
mod flat;

use std::ops::Range;

use bytes::Bytes;

use crate::cpu::{Cpu, prefetch};
use crate::hash::scale;
use crate::manifest::IndexCoding;
use crate::{KeyHash, Quick};

/// The least that has two groups of blocks.
const SMALL_INDEX_BYTES: usize = 16 << 10;

/// Writes the index of `keys` sorted hashes. Only a sparse one has `block_keys` above 1.
pub(crate) fn encode(
    coding: IndexCoding,
    mut hashes: impl Iterator<Item = u64>,
    keys: u64,
    block_keys: u64,
    out: &mut dyn FnMut(&[u8]),
) {
    match coding {
        _ if keys == 0 => {}
        IndexCoding::Fast => flat::encode(hashes, keys, out),
        IndexCoding::Compact | IndexCoding::Sparse => {
            counted::encode(&mut hashes, keys, block_keys, out);
        }
    }
}

enum Coding {
    Empty,
    Flat(flat::Trie),
    Counted(counted::Trie),
}

/// An index of any coding. It finds *blocks*, which hold one key each unless it is sparse.
pub(crate) struct Index {
    coding: Coding,
    blocks: u64,
    bytes: Bytes,
}

impl Index {
    pub(crate) fn parse(
        coding: IndexCoding,
        mut bytes: Bytes,
        keys: u64,
        block_keys: u64,
    ) -> Option<Self> {
        let coding = match coding {
            _ if keys == 0 => Coding::Empty,
            IndexCoding::Fast => Coding::Flat(flat::Trie::parse(&bytes, keys)?),
            IndexCoding::Compact | IndexCoding::Sparse => {
                Coding::Counted(counted::Trie::parse(&bytes, keys, block_keys)?)
            }
        };
        // The short path reads past a block. In a larger index, the steps are there to be read.
        if matches!(coding, Coding::Flat(_)) && bytes.len() < SMALL_INDEX_BYTES {
            bytes = [&bytes[..], &[0; flat::WINDOW_BYTES]].concat().into();
        }
        Some(Self { coding, blocks: keys.div_ceil(block_keys), bytes })
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Starts to load the bits that [`Index::find`] will read, and roughly guesses its answer.
    #[inline(always)]
    pub(crate) fn prefetch(&self, hash: KeyHash) -> u64 {
        match &self.coding {
            Coding::Empty => 0,
            Coding::Flat(trie) => {
                trie.locate(hash.0).map_or(0, |location| location.prefetch(&self.bytes))
            }
            Coding::Counted(trie) => {
                let byte = trie.likely_byte(&self.bytes, hash.0) as u64;
                prefetch(&self.bytes, byte);
                prefetch(&self.bytes, byte.wrapping_add(64));
                scale(hash.0, self.blocks)
            }
        }
    }

    /// The blocks that can hold a key with this hash: one at most, unless hashes are equal.
    /// `on_guess` is told if a closer guess comes up on the way.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        cpu: impl Cpu,
        hash: KeyHash,
        on_guess: impl FnOnce(u64),
    ) -> Range<u64> {
        let found = match &self.coding {
            Coding::Empty => None,
            Coding::Flat(trie) => trie.find(cpu, &self.bytes, hash.0, on_guess),
            Coding::Counted(trie) => Some(trie.find(&self.bytes, hash.0)),
        };
        found
            .filter(|blocks| blocks.start < blocks.end && blocks.end <= self.blocks)
            .unwrap_or(0..0)
    }

    /// [`Index::prefetch`] and [`Index::find`] on their short path, with each guess handed on.
    #[inline(always)]
    pub(crate) fn find_quickly(
        &self,
        cpu: impl Cpu,
        hash: KeyHash,
        on_rough_guess: impl FnOnce(u64),
        on_guess: impl FnOnce(u64),
    ) -> Quick<u64> {
        let Coding::Flat(trie) = &self.coding else { return Quick::Unsure };
        let Some(location) = trie.locate(hash.0) else { return Quick::Unsure };
        on_rough_guess(location.prefetch(&self.bytes));
        let found = location.find(cpu, &self.bytes, on_guess);
        found.and_then(|rank| if rank < self.blocks { Quick::Found(rank) } else { Quick::Unsure })
    }
}
