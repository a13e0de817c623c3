//! The steps from a hash to an entry.
//!
//! With [tag lines](super::tag_lines), one cache line leads to the row. Without, the trie and the
//! offsets do. Rows are in hash order, so the hash alone tells roughly where the offsets and the
//! row are: those loads start at once, and overlap with decoding the trie.

use std::ops::Range;

use super::directory::equal;
use super::{Entry, Shard};
use crate::cpu::{AnyCpu, Cpu, prefetch};
use crate::hash::scale;
use crate::row_data::PlainRow;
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

impl Shard {
    /// The entry of `key`, whose hash is `hash`.
    pub fn get(&self, hash: KeyHash, key: &[u8]) -> Result<Option<Entry<'_>>> {
        on_cpu!(AnyCpu::best(), |cpu| self.get_on(cpu, hash, key))
    }

    /// The same, for a caller that has chosen its `cpu`.
    #[inline(always)]
    pub fn get_on(&self, cpu: impl Cpu, hash: KeyHash, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let mut probe = Probe::default();
        if self.tag_lines().is_some() {
            self.prefetch_page_of(hash);
        }
        if !self.locate_by_tag(hash, &mut probe) {
            probe.blocks = self.blocks_by_tag(hash).unwrap_or_else(
                #[inline(always)]
                || {
                    let index = &self.directory.index;
                    self.prefetch_pages(index.prefetch(hash));
                    index.find(
                        cpu,
                        hash,
                        #[inline(always)]
                        |guess| self.prefetch_lines(guess),
                    )
                },
            );
            self.locate(cpu, &mut probe);
        }
        self.finish(&probe, key)
    }

    /// The short path to the row of `key`: with plain rows and checked pages.
    #[inline(always)]
    pub fn get_quickly(&self, cpu: AnyCpu, hash: KeyHash, key: &[u8]) -> Quick<PlainRow<'_>> {
        let span = match self.tag_lines() {
            Some(lines) if lines.have_spans() => {
                self.prefetch_page_of(hash);
                lines.find(hash).map(|found| found.span)
            }
            Some(_) => Quick::Unsure,
            None => self.span_by_trie(cpu, hash),
        };
        span.and_then(
            #[inline(always)]
            |span| {
                if self.has_long_blocks() {
                    self.prefetch_span(&span);
                }
                self.plain_row(span, key)
            },
        )
    }

    #[inline(never)]
    fn span_by_trie(&self, cpu: AnyCpu, hash: KeyHash) -> Quick<Range<u64>> {
        on_cpu!(cpu, |cpu| self.span_by_trie_on(cpu, hash))
    }

    #[inline(always)]
    fn span_by_trie_on(&self, cpu: impl Cpu, hash: KeyHash) -> Quick<Range<u64>> {
        let found = self.directory.index.find_quickly(
            cpu,
            hash,
            #[inline(always)]
            |rough| self.prefetch_pages(rough),
            #[inline(always)]
            |guess| self.prefetch_lines(guess),
        );
        found.map(
            #[inline(always)]
            |rank| self.directory.offsets.span(cpu, rank),
        )
    }

    /// Too rough to hit the row, but it walks the page tables while the tag line loads.
    #[inline(always)]
    fn prefetch_page_of(&self, hash: KeyHash) {
        prefetch(&self.data, scale(hash.0, self.data.len() as u64));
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
        match self.tag_lines() {
            Some(lines) => lines.prefetch(hash),
            None => drop(self.directory.index.prefetch(hash)),
        }
    }

    /// The middle step, where a tag line can take it alone. If it returns `false`, [`Shard::rank`]
    /// and [`Shard::locate`] take its place.
    #[inline(always)]
    pub fn locate_by_tag(&self, hash: KeyHash, probe: &mut Probe) -> bool {
        let Some(lines) = self.tag_lines() else { return false };
        match lines.find(hash) {
            Quick::Found(found) if lines.have_spans() => {
                self.prefetch_span(&found.span);
                *probe = Probe { blocks: found.rank..found.rank + 1, span: found.span };
            }
            Quick::Absent => probe.blocks = 0..0,
            _ => return false,
        }
        true
    }

    #[inline(always)]
    fn blocks_by_tag(&self, hash: KeyHash) -> Option<Range<u64>> {
        let Quick::Found(found) = self.tag_lines()?.find(hash) else { return None };
        (found.rank < self.directory.index.blocks()).then_some(found.rank..found.rank + 1)
    }

    /// Reads the index.
    #[inline(always)]
    pub fn rank(&self, cpu: impl Cpu, hash: KeyHash) -> Probe {
        let blocks = match self.blocks_by_tag(hash) {
            Some(blocks) => blocks,
            None => self.directory.index.find(cpu, hash, drop),
        };
        self.directory.offsets.prefetch(blocks.start);
        Probe { blocks, span: 0..0 }
    }

    /// Reads the offsets.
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
        let Some(bytes) = bytes else { return Quick::Unsure };
        let (stored, value) = match framing.split_at_key(bytes, key.len()) {
            Some(parts) => parts,
            None => match framing.split(0, bytes) {
                Some(entry) => (entry.key, entry.payload),
                None => return Quick::Unsure,
            },
        };
        if equal(stored, key) {
            Quick::Found(PlainRow { key: stored, value, null_bytes: framing.null_bytes })
        } else {
            Quick::Absent
        }
    }
}
