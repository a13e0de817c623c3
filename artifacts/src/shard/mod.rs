//! A shard: rows in hash order, with the index and offsets that find them.
//!
//! No byte of `data.bin` is handed out or compared before its page has passed its checksum, so
//! a miss is as trustworthy as a hit. A bit for each page remembers that it passed.

mod codec;
mod directory;
mod layout;
mod lookup;
mod meta;
mod overlay;
mod rows;
mod sink;
mod tag_lines;
mod write;

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use bytes::Bytes;

pub use crate::tape::Spool;
pub use codec::TableCodec;
pub use directory::Directory;
pub use layout::{Entry, Layout, Values};
pub use lookup::Probe;
pub use meta::Header;
pub use overlay::{Overlaid, OverlayShard};
pub use rows::{KeptEntry, RowSink, RowSummary, SortedRow, SortedRows, VisitRows};
pub use sink::{MemorySink, ShardSink};
pub use tag_lines::TagLines;
pub use write::write_shard;

use crate::{PAGE_BYTES, Result};

/// A pass over a shard decodes the offsets of this many blocks together.
const BLOCKS_AT_ONCE: usize = 32;

/// A shard whose data is in memory or mapped.
pub struct Shard {
    directory: Directory,
    data: Bytes,
    checked_pages: Box<[AtomicU64]>,
    all_checked: AtomicBool,
    is_condemned: AtomicBool,
    /// Whether each block is one key and one value, both as they are.
    has_plain_rows: bool,
    /// The mean size of a block, in 65,536ths of a byte.
    mean_block: u64,
    tag_lines: OnceLock<TagLines>,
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
        let (all_checked, has_plain_rows) = (false.into(), directory.codec().plan.has_plain_rows());
        let tag_lines = OnceLock::new();
        Ok(Self {
            directory,
            data,
            checked_pages,
            all_checked,
            is_condemned: false.into(),
            has_plain_rows,
            mean_block,
            tag_lines,
        })
    }

    /// All but the data.
    #[inline(always)]
    pub fn directory(&self) -> &Directory {
        &self.directory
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

    /// The same, from the entry at `rank` on.
    pub fn entries_from(&self, rank: u64) -> Result<Entries<'_>> {
        let (mut entries, block_keys) = (self.entries(), self.directory.header().block_keys);
        let rank = rank.min(entries.ranks.end);
        let block = rank / block_keys / BLOCKS_AT_ONCE as u64 * BLOCKS_AT_ONCE as u64;
        if let Some(before) = block.checked_sub(1) {
            entries.ranks.start = block * block_keys;
            entries.start = self.directory.block_span(before).end;
        }
        (entries.ranks.start..rank).try_for_each(|_| entries.next().transpose().map(drop))?;
        Ok(entries)
    }

    /// Checks every page that has not been checked yet, which also loads it.
    pub fn check_all(&self) -> Result<()> {
        self.check(0..self.data.len() as u64)?;
        self.all_checked.store(true, SeqCst);
        if self.is_condemned() {
            self.condemn();
        }
        Ok(())
    }

    /// Makes every later read of a row fail without touching it, since a mapped file has changed.
    pub fn condemn(&self) {
        self.is_condemned.store(true, SeqCst);
        self.all_checked.store(false, SeqCst);
        self.checked_pages.iter().for_each(|word| word.store(0, SeqCst));
    }

    /// Whether [`Shard::condemn`] was called.
    pub fn is_condemned(&self) -> bool {
        self.is_condemned.load(SeqCst)
    }

    /// Checked bytes of `data.bin`.
    #[inline(always)]
    fn read(&self, span: Range<u64>) -> Result<&[u8]> {
        if let Some(bytes) = self.already_checked(&span) {
            return Ok(bytes);
        }
        self.check(span.clone())?;
        Ok(&self.data[span.start as usize..span.end as usize])
    }

    /// The bytes of `span`, if they exist and are known to have passed.
    #[inline(always)]
    fn already_checked(&self, span: &Range<u64>) -> Option<&[u8]> {
        let (start, end) = (span.start as usize, span.end as usize);
        let bytes = self.data.get(start..end)?;
        let (first, last) = (start / PAGE_BYTES, end.saturating_sub(1) / PAGE_BYTES);
        let has_passed = self.all_checked.load(Relaxed)
            || self.is_checked(first) & self.is_checked(last) & (bytes.len() <= PAGE_BYTES);
        has_passed.then_some(bytes)
    }

    #[inline(always)]
    fn is_checked(&self, page: usize) -> bool {
        self.checked_pages
            .get(page / 64)
            .is_some_and(|word| word.load(Relaxed) >> (page % 64) & 1 == 1)
    }

    #[inline(never)]
    fn check(&self, span: Range<u64>) -> Result<()> {
        if self.is_condemned() {
            let cause = "a file of its shard was changed while it was mapped, so the table must be reopened";
            return Err(self.directory.damaged_data(cause));
        }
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
