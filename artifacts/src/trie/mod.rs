//! `index.bin`: from a hash to a rank, by an entropy-coded trie (Lim, Andersen and Kaminsky).
//!
//! Keys are sorted by hash, so the trie over the hashes need only say how many keys lie to the
//! left. It stores no hash: for an absent key it may name any rank, and the row decides.

pub mod counted;
mod flat;

use std::ops::Range;

use bytes::Bytes;

use crate::KeyHash;
use crate::cpu::{Cpu, prefetch};
use crate::hash::scale;
use crate::manifest::IndexCoding;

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
        bytes: Bytes,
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
        Some(Self { coding, blocks: keys.div_ceil(block_keys), bytes })
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Starts to load what [`Index::prefetch`] will read.
    #[inline(always)]
    pub(crate) fn prefetch_directory(&self, hash: KeyHash) {
        if let Coding::Flat(trie) = &self.coding {
            trie.prefetch_step(&self.bytes, hash.0);
        }
    }

    /// Starts to load the bits that [`Index::find`] will read, and guesses its answer.
    #[inline(always)]
    pub(crate) fn prefetch(&self, hash: KeyHash) -> u64 {
        match &self.coding {
            Coding::Empty => 0,
            Coding::Flat(trie) => trie.prefetch(&self.bytes, hash.0),
            Coding::Counted(trie) => {
                let byte = trie.likely_byte(&self.bytes, hash.0) as u64;
                prefetch(&self.bytes, byte);
                prefetch(&self.bytes, byte.wrapping_add(64));
                scale(hash.0, self.blocks)
            }
        }
    }

    /// The blocks that can hold a key with this hash: one at most, unless hashes are equal.
    #[inline(always)]
    pub(crate) fn find(&self, cpu: impl Cpu, hash: KeyHash) -> Range<u64> {
        let found = match &self.coding {
            Coding::Empty => None,
            Coding::Flat(trie) => trie.find(cpu, &self.bytes, hash.0),
            Coding::Counted(trie) => Some(trie.find(&self.bytes, hash.0)),
        };
        found.filter(|blocks| blocks.end <= self.blocks).unwrap_or(0..0)
    }
}
