//! A shard: rows in hash order, with the index and offsets that find them.
//!
//! No byte of `data.bin` is handed out or compared before its page has passed its checksum, so
//! a miss is as trustworthy as a hit. A bit for each page remembers that it passed.

mod directory;
mod layout;
mod meta;
mod rows;
mod scheme;
mod sink;
mod write;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

pub use crate::tape::Spool;
pub use directory::Directory;
pub use layout::{Entry, Layout, Values};
pub use meta::Header;
pub use rows::{KeptEntry, RowSink, SortedRow, SortedRows, VisitRows};
pub use scheme::Scheme;
pub use sink::{MemorySink, ShardSink};
pub use write::write_shard;

use crate::cpu::{Cpu, prefetch};
use crate::{KeyHash, PAGE_BYTES, Result};

/// A pass over a shard decodes the offsets of this many blocks together.
const BLOCKS_AT_ONCE: usize = 32;

/// A shard whose data is in memory or mapped.
pub struct Shard {
    directory: Directory,
    data: Bytes,
    checked_pages: Box<[AtomicU64]>,
    /// The mean size of a block, in 65,536ths of a byte.
    mean_block: u64,
}

/// A lookup between its steps. Each step starts to load what the next one reads, so a caller
/// with many keys takes them through the steps together.
#[derive(Clone, Default)]
pub struct Probe {
    blocks: Range<u64>,
    span: Range<u64>,
}

impl Shard {
    /// Joins a directory and its `data.bin`, which is checked as it is read.
    pub fn new(directory: Directory, data: Bytes) -> Result<Self> {
        let expected = directory.header().data_bytes();
        if data.len() as u64 != expected {
            let cause = format!("it has {} bytes, not {expected}", data.len());
            return Err(directory.damaged_data(&cause));
        }
        let words = data.len() / PAGE_BYTES / 64 + 1;
        let checked_pages = (0..words).map(|_| AtomicU64::new(0)).collect();
        let mean_block = (expected << 16) / directory.index.blocks().max(1);
        Ok(Self { directory, data, checked_pages, mean_block })
    }

    /// All but the data.
    #[inline(always)]
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// The entry of `key`, whose hash is `hash`.
    ///
    /// Rows are in hash order, so the hash alone tells roughly where the offsets and the row
    /// are. Those loads start at once, and overlap with decoding the index.
    #[inline(always)]
    pub fn get(&self, cpu: impl Cpu, hash: KeyHash, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let Directory { index, offsets, .. } = &self.directory;
        let guess = index.prefetch(hash);
        match offsets.one_size() {
            Some(size) => {
                let middle = guess.wrapping_mul(size);
                for distance in [0, 64, -64, 128, -128] {
                    prefetch(&self.data, middle.wrapping_add_signed(distance));
                }
            }
            None => {
                // Too rough a guess to hit the row, but it walks the page tables for it.
                prefetch(&self.data, guess.wrapping_mul(self.mean_block) >> 16);
                offsets.prefetch(guess);
            }
        }
        let mut probe = Probe { blocks: index.find(cpu, hash), span: 0..0 };
        self.locate(cpu, &mut probe);
        self.finish(&probe, key)
    }

    /// The first step of a lookup.
    #[inline(always)]
    pub fn begin(&self, hash: KeyHash) {
        self.directory.index.prefetch_directory(hash);
    }

    /// The second step: reads the index's directory.
    #[inline(always)]
    pub fn aim(&self, hash: KeyHash) {
        self.directory.index.prefetch(hash);
    }

    /// The third step: reads the index.
    #[inline(always)]
    pub fn rank(&self, cpu: impl Cpu, hash: KeyHash) -> Probe {
        let blocks = self.directory.index.find(cpu, hash);
        self.directory.offsets.prefetch(blocks.start);
        Probe { blocks, span: 0..0 }
    }

    /// The fourth step: reads the offsets.
    #[inline(always)]
    pub fn locate(&self, cpu: impl Cpu, probe: &mut Probe) {
        if !probe.blocks.is_empty() {
            probe.span = self.directory.offsets.span(cpu, probe.blocks.start);
            let Range { start, end } = probe.span;
            // Each prefetch of an unknown page waits for the page walker, so none is spent twice.
            prefetch(&self.data, start);
            if self.mean_block > 32 << 16 {
                let last = end.wrapping_sub(1).min(start.wrapping_add(191));
                prefetch(&self.data, last);
                prefetch(&self.data, last.min(start.wrapping_add(64)));
            } else if start / 64 != end.wrapping_sub(1) / 64 {
                prefetch(&self.data, end.wrapping_sub(1));
            }
        }
    }

    /// The last step: reads the entry.
    #[inline(always)]
    pub fn finish(&self, probe: &Probe, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let directory = &self.directory;
        if probe.blocks.is_empty() {
            return Ok(None);
        }
        if probe.blocks.end - probe.blocks.start > 1 || directory.framing.sparse {
            return self.search(probe.blocks.clone(), key);
        }
        let entry = directory.framing.split(probe.blocks.start, self.read(probe.span.clone())?);
        let entry = entry.ok_or_else(|| directory.malformed())?;
        Ok(directory.has_key(&entry, key)?.then_some(entry))
    }

    #[inline(never)]
    fn search(&self, blocks: Range<u64>, key: &[u8]) -> Result<Option<Entry<'_>>> {
        self.directory.search(blocks, key, |span| self.read(span))
    }

    /// The entry at `rank`.
    pub fn entry_at(&self, rank: u64) -> Result<Entry<'_>> {
        self.directory.entry_at(rank, |span| self.read(span))
    }

    /// Every entry, by rank. An error is the last item.
    pub fn entries(&self) -> Entries<'_> {
        let ranks = 0..self.directory.header().keys;
        Entries { shard: self, ranks, block: &[], start: 0, ends: [0; BLOCKS_AT_ONCE] }
    }

    /// Checks every page that has not been checked yet, which also loads it.
    pub fn check_all(&self) -> Result<()> {
        self.check(0..self.data.len() as u64)
    }

    /// Checked bytes of `data.bin`.
    #[inline(always)]
    fn read(&self, span: Range<u64>) -> Result<&[u8]> {
        let (start, end) = (span.start as usize, span.end as usize);
        let bytes = self.data.get(start..end).ok_or_else(|| self.directory.malformed())?;
        let (first, last) = (start / PAGE_BYTES, end.saturating_sub(1) / PAGE_BYTES);
        if !(self.is_checked(first) & self.is_checked(last) & (bytes.len() <= PAGE_BYTES)) {
            self.check(span)?;
        }
        Ok(bytes)
    }

    #[inline(always)]
    fn is_checked(&self, page: usize) -> bool {
        self.checked_pages
            .get(page / 64)
            .is_some_and(|word| word.load(Relaxed) >> (page % 64) & 1 == 1)
    }

    #[inline(never)]
    fn check(&self, span: Range<u64>) -> Result<()> {
        let pages = self.directory.pages_around(span)?;
        let bytes = self.data[pages.start as usize..pages.end as usize].chunks(PAGE_BYTES);
        for (page, bytes) in (pages.start as usize / PAGE_BYTES..).zip(bytes) {
            if !self.is_checked(page) {
                self.directory.check_pages((page * PAGE_BYTES) as u64, bytes)?;
                self.checked_pages[page / 64].fetch_or(1 << (page % 64), Relaxed);
            }
        }
        Ok(())
    }
}

/// The entries of a shard, by rank.
pub struct Entries<'a> {
    shard: &'a Shard,
    ranks: Range<u64>,
    block: &'a [u8],
    /// Where the next block starts.
    start: u64,
    ends: [u64; BLOCKS_AT_ONCE],
}

impl<'a> Entries<'a> {
    #[inline(always)]
    fn take(&mut self, rank: u64) -> Result<Entry<'a>> {
        let directory = &self.shard.directory;
        let block_keys = directory.header().block_keys;
        if rank & (block_keys - 1) == 0 {
            let block = rank >> block_keys.trailing_zeros();
            let nth = block as usize % BLOCKS_AT_ONCE;
            if nth == 0 {
                directory.block_ends(block, &mut self.ends);
            }
            self.block = self.shard.read(self.start..self.ends[nth])?;
            self.start = self.ends[nth];
        }
        directory.framing.take(rank, &mut self.block).ok_or_else(|| directory.malformed())
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Result<Entry<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        Some(self.take(rank).inspect_err(|_| self.ranks = 0..0))
    }
}

#[cfg(test)]
mod tests;
