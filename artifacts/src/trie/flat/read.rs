//! Finds a hash's block, by its group and its step.

use std::ops::Range;

use super::block::Block;
use super::{BLOCK_BYTES, BLOCK_KEYS, GROUP_BLOCKS, STEP_BIAS, STEP_BYTES, Start, split};
use crate::Quick;
use crate::bits::{whole_chunk, word_at};
use crate::cpu::{Cpu, prefetch};
use crate::hash::scale;

/// What is kept in memory to read a flat index.
pub(crate) struct Trie {
    blocks: u64,
    steps_start: u64,
    groups: Vec<Group>,
}

struct Group {
    start: Start,
    /// The byte after it.
    end: u64,
    /// Its keys and bytes. The last group's are scaled up, as if it had all its blocks.
    size: Start,
}

impl Trie {
    pub(crate) fn parse(bytes: &[u8], keys: u64) -> Option<Self> {
        let blocks = keys.div_ceil(BLOCK_KEYS);
        let group_count = blocks.div_ceil(GROUP_BLOCKS);
        let groups_start = (bytes.len() as u64).checked_sub(group_count.checked_sub(1)? * 16)?;
        let steps_start = groups_start.checked_sub((blocks + group_count) * STEP_BYTES)?;
        let stored = (groups_start..bytes.len() as u64).step_by(16);
        let mut starts = vec![Start::default()];
        starts.extend(
            stored.map(|at| Start { rank: word_at(bytes, at), byte: word_at(bytes, at + 8) }),
        );
        starts.push(Start { rank: keys, byte: steps_start });
        if !starts.is_sorted_by(|a, b| a.rank <= b.rank && a.byte <= b.byte) {
            return None;
        }
        let group = |(nth, &[start, end]): (usize, &[Start; 2])| {
            let held = (blocks - nth as u64 * GROUP_BLOCKS).min(GROUP_BLOCKS);
            let scaled = |size: u64| size.wrapping_mul(GROUP_BLOCKS) / held;
            let size =
                Start { rank: scaled(end.rank - start.rank), byte: scaled(end.byte - start.byte) };
            Group { start, end: end.byte, size }
        };
        Some(Self {
            blocks,
            steps_start,
            groups: starts.array_windows().enumerate().map(group).collect(),
        })
    }

    /// All that can be told of `hash` without reading the file.
    #[inline(always)]
    pub(crate) fn locate(&self, hash: u64) -> Option<BlockLocation<'_>> {
        let (block, below_block) = split(hash, self.blocks);
        let (group, nth) = (block / GROUP_BLOCKS, block % GROUP_BLOCKS);
        let step = self.steps_start + (block + group) * STEP_BYTES;
        Some(BlockLocation { group: self.groups.get(group as usize)?, nth, step, below_block })
    }

    /// The ranks that can hold `hash`. They may be past the end if the bytes are made up.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        cpu: impl Cpu,
        bytes: &[u8],
        hash: u64,
        on_guess: impl FnOnce(u64),
    ) -> Option<Range<u64>> {
        match self.locate(hash)?.find(cpu, bytes, on_guess) {
            Quick::Found(rank) => Some(rank..rank.wrapping_add(1)),
            Quick::Absent => None,
            Quick::Unsure => self.find_any(bytes, hash),
        }
    }

    /// The same in any group and any block.
    #[cold]
    pub(super) fn find_any(&self, bytes: &[u8], hash: u64) -> Option<Range<u64>> {
        let location = self.locate(hash)?;
        let Some((rank, block)) = location.block(word_at(bytes, location.step)) else {
            let Group { start, end, .. } = location.group;
            let hashes = bytes.get(start.byte as usize..*end as usize)?.as_chunks().0;
            let below = hashes.partition_point(|&stored| u64::from_le_bytes(stored) < hash);
            let through = hashes.partition_point(|&stored| u64::from_le_bytes(stored) <= hash);
            return Some(start.rank + below as u64..start.rank + through as u64);
        };
        let within = block.find_any(bytes, location.below_block)?;
        Some(rank.checked_add(within.start)?..rank.checked_add(within.end)?)
    }
}

/// A hash, its group, and its block in that group.
#[derive(Clone, Copy)]
pub(crate) struct BlockLocation<'a> {
    group: &'a Group,
    nth: u64,
    /// Where the block's step is.
    step: u64,
    below_block: u64,
}

impl BlockLocation<'_> {
    /// Starts to load the step and the block together, and guesses the rank to a hundred or so.
    /// The groups stay in cache, and a block is seldom 40 bytes from where they put it.
    #[inline(always)]
    pub(crate) fn prefetch(self, bytes: &[u8]) -> u64 {
        let Group { start, size, .. } = self.group;
        let along = |size: u64| size.wrapping_mul(self.nth) / GROUP_BLOCKS;
        prefetch(bytes, self.step);
        for distance in [-36, 28, 92] {
            prefetch(bytes, (start.byte + along(size.byte)).wrapping_add_signed(distance));
        }
        start.rank + along(size.rank) + BLOCK_KEYS / 2
    }

    /// The one rank that can hold the hash. `on_guess` gets it to within a few, before the block
    /// is read.
    #[inline(always)]
    pub(crate) fn find(
        self,
        cpu: impl Cpu,
        bytes: &[u8],
        on_guess: impl FnOnce(u64),
    ) -> Quick<u64> {
        let steps = whole_chunk(bytes, self.step).map(|steps| u64::from_le_bytes(*steps));
        let Some((rank, block)) = steps.and_then(|steps| self.block(steps)) else {
            return Quick::Unsure;
        };
        on_guess(rank.wrapping_add(scale(self.below_block, block.keys)));
        block.find(cpu, bytes, self.below_block).map(|within| rank.wrapping_add(within))
    }

    /// The first rank and the block that `steps` begin with; made-up ones can lead anywhere.
    /// `None` if the group holds whole hashes.
    #[inline(always)]
    fn block(self, steps: u64) -> Option<(u64, Block)> {
        let (rank, byte, next_rank) = (steps & 0xfff, steps >> 12 & 0xfff, steps >> 24 & 0xfff);
        let start = self.group.start;
        let block = Block {
            keys: (BLOCK_KEYS + next_rank).wrapping_sub(rank),
            byte: (start.byte + self.nth * BLOCK_BYTES + byte).wrapping_sub(STEP_BIAS),
        };
        let first = (start.rank + self.nth * BLOCK_KEYS + rank).wrapping_sub(STEP_BIAS);
        (rank != 0).then_some((first, block))
    }
}
