//! The steps from a hash to an entry.
//!
//! Rows are in hash order, so the hash alone tells roughly where the offsets and the row are. Those
//! loads start at once, and overlap with decoding the index.

use std::ops::Range;

use super::directory::equal;
use super::{Entry, Shard};
use crate::cpu::{AnyCpu, Cpu, prefetch};
use crate::row::RowData;
use crate::{KeyHash, Quick, Result, on_cpu};

/// Nine in ten of the index's closer guesses are off by no more ranks than this.
const GUESS_MARGIN: u64 = 9;

/// A lookup between its steps. Each step starts to load what the next one reads, so a caller
/// with many keys takes them through the steps together.
#[derive(Clone, Default)]
pub struct Probe {
    blocks: Range<u64>,
    span: Range<u64>,
}

/// A row that is stored as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainRow<'a> {
    key: &'a [u8],
    value: &'a [u8],
    null_bytes: usize,
}

impl<'a> From<PlainRow<'a>> for RowData<'a> {
    #[inline(always)]
    fn from(row: PlainRow<'a>) -> Self {
        Self::borrowed(row.key, row.value, row.null_bytes)
    }
}

impl Shard {
    /// The entry of `key`, whose hash is `hash`.
    pub fn get(&self, hash: KeyHash, key: &[u8]) -> Result<Option<Entry<'_>>> {
        on_cpu!(AnyCpu::best(), |cpu| self.get_on(cpu, hash, key))
    }

    /// The same, for a caller that has chosen its `cpu`.
    #[inline(always)]
    pub fn get_on(&self, cpu: impl Cpu, hash: KeyHash, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let index = &self.directory.index;
        self.prefetch_pages(index.prefetch(hash));
        let blocks = index.find(
            cpu,
            hash,
            #[inline(always)]
            |guess| self.prefetch_lines(guess),
        );
        let mut probe = Probe { blocks, span: 0..0 };
        self.locate(cpu, &mut probe);
        self.finish(&probe, key)
    }

    /// The short path to the row of `key`: with a fast index, plain rows and checked pages.
    #[inline(always)]
    pub fn get_quickly(&self, cpu: impl Cpu, hash: KeyHash, key: &[u8]) -> Quick<PlainRow<'_>> {
        let found = self.directory.index.find_quickly(
            cpu,
            hash,
            #[inline(always)]
            |rough| self.prefetch_pages(rough),
            #[inline(always)]
            |guess| self.prefetch_lines(guess),
        );
        found.and_then(
            #[inline(always)]
            |rank| {
                let span = self.directory.offsets.span(cpu, rank);
                if self.has_long_blocks() {
                    self.prefetch_span(&span);
                }
                self.plain_row(span, key)
            },
        )
    }

    /// The guess is too rough to hit a line, but this walks the page tables for it.
    #[inline(always)]
    fn prefetch_pages(&self, block: u64) {
        prefetch(&self.data, block.wrapping_mul(self.mean_block) >> 16);
        self.directory.offsets.prefetch(block);
    }

    #[inline(always)]
    fn prefetch_lines(&self, guess: u64) {
        let offsets = &self.directory.offsets;
        if let Some(size) = offsets.one_size() {
            for distance in [0, 64, -64, 128, -128] {
                prefetch(&self.data, guess.wrapping_mul(size).wrapping_add_signed(distance));
            }
        } else {
            offsets.prefetch(guess.saturating_sub(GUESS_MARGIN));
            offsets.prefetch(guess.wrapping_add(GUESS_MARGIN));
        }
    }

    #[inline(always)]
    fn has_long_blocks(&self) -> bool {
        self.mean_block > 32 << 16
    }

    /// Each prefetch of an unknown page waits for the page walker, so none is spent twice.
    #[inline(always)]
    fn prefetch_span(&self, &Range { start, end }: &Range<u64>) {
        prefetch(&self.data, start);
        if self.has_long_blocks() {
            let last = end.wrapping_sub(1).min(start.wrapping_add(191));
            prefetch(&self.data, last);
            prefetch(&self.data, last.min(start.wrapping_add(64)));
        } else if start / 64 != end.wrapping_sub(1) / 64 {
            prefetch(&self.data, end.wrapping_sub(1));
        }
    }

    /// The first step of a lookup.
    #[inline(always)]
    pub fn begin(&self, hash: KeyHash) {
        self.directory.index.prefetch(hash);
    }

    /// The second step: reads the index.
    #[inline(always)]
    pub fn rank(&self, cpu: impl Cpu, hash: KeyHash) -> Probe {
        let blocks = self.directory.index.find(cpu, hash, drop);
        self.directory.offsets.prefetch(blocks.start);
        Probe { blocks, span: 0..0 }
    }

    /// The third step: reads the offsets.
    #[inline(always)]
    pub fn locate(&self, cpu: impl Cpu, probe: &mut Probe) {
        if !probe.blocks.is_empty() {
            probe.span = self.directory.offsets.span(cpu, probe.blocks.start);
            self.prefetch_span(&probe.span);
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

    /// The last step on its short path.
    #[inline(always)]
    pub fn finish_quickly(&self, probe: &Probe, key: &[u8]) -> Quick<PlainRow<'_>> {
        match probe.blocks.end - probe.blocks.start {
            0 => Quick::Absent,
            1 => self.plain_row(probe.span.clone(), key),
            _ => Quick::Unsure,
        }
    }

    #[inline(always)]
    fn plain_row(&self, span: Range<u64>, key: &[u8]) -> Quick<PlainRow<'_>> {
        let framing = &self.directory.framing;
        let bytes = self.already_checked(&span).filter(|_| self.has_plain_rows);
        match bytes.and_then(|bytes| framing.split(0, bytes)) {
            Some(entry) if equal(entry.key, key) => Quick::Found(PlainRow {
                key: entry.key,
                value: entry.payload,
                null_bytes: framing.null_bytes,
            }),
            Some(_) => Quick::Absent,
            None => Quick::Unsure,
        }
    }
}
