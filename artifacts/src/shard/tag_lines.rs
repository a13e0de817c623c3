//! Tag lines: a shard's trie and offsets, unfolded by a consumer so that one cache line finds a row.
//!
//! Rows are in hash order, so a hash picks its line directly. Each key of the line has a one-byte
//! tag, and the line's selector picks a tag function under which they all differ, as with the
//! exclusive fingerprints of the one-memory-access hash table. One comparison then finds the only
//! row that can be the key's, or shows that there is none.
//!
//! ```text
//! narrow   | 28 tags, or 0 for no key | selector, 8 bits | partial, 1 bit | first rank, 23 bits |
//! wide     | the same 32 bytes | 28 row sizes, less the shard's least | first byte, 32 bits |
//! file     lines | "KEYSHIPT" | u64 size of a line | u128 shard id | u128 xxh3 of all before
//! ```
//!
//! The first rank and the first byte are signed distances from where the mean puts them, so a shard
//! of any size fits. A line is *partial* if it leaves keys out: those after the 28th or from a long
//! row on, or all if no selector parts them. They take the trie, so crowding a line costs no more.
//!
//! Lines are narrow where rows have one size, which a rank then gives, and where rows are often
//! too long for a byte, which leaves them to the offsets. They are never published, and a release
//! that lays them out otherwise gives the file another name.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;

use super::{BLOCKS_AT_ONCE, Shard};
use crate::cpu::{matching_bytes, prefetch, sum_of_first};
use crate::hash::scale;
use crate::manifest::{IndexCoding, Plan, ShardInfo};
use crate::{Digest, KeyHash, Quick, Result};

const SLOTS: usize = 28;
const HALF: usize = 32;
const PARTIAL: u32 = 1 << 8;
const RANK_SHIFT: u32 = 9;
/// Beyond this, hardly any selector gives every key a tag of its own.
const MOST_KEYS_TO_PART: usize = 48;
/// Rows lie in hash order, so a shard's first few are a fair sample.
const SAMPLED_ROWS: u64 = 4096;
/// A long row sends half its line to the trie. With more than this, the offsets cost less.
const LONG_ROWS_ONE_IN: usize = 128;
const MAGIC: &[u8; 8] = b"KEYSHIPT";
const TRAILER_BYTES: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Width {
    Narrow = 32,
    Wide = 64,
}

impl Width {
    /// The most with which 98 lines in 100 have a slot for each key, within 1.8 and 3.5 bytes a key.
    #[inline(always)]
    fn mean_keys(self) -> u64 {
        if self == Self::Wide { 19 } else { 18 }
    }

    fn lines(self, keys: u64) -> u64 {
        keys.div_ceil(self.mean_keys())
    }
}

/// The half of a line that holds its tags, and the one that holds its sizes if it is wide.
type Line<'a> = (&'a [u8; HALF], &'a [u8; HALF]);

#[inline(always)]
fn last_word(half: &[u8; HALF]) -> u32 {
    u32::from_le_bytes(half.as_chunks().0[SLOTS / 4])
}

/// What a line is read with.
#[derive(Clone, Copy)]
struct Geometry {
    width: Width,
    lines: u64,
    /// The size of the smallest row.
    least: u64,
    /// The mean size of a line's rows together.
    mean_bytes: u64,
    has_spans: bool,
}

impl Geometry {
    fn new(shard: &Shard, width: Width) -> Self {
        let (header, lines) =
            (shard.directory.header(), width.lines(shard.directory.header().keys));
        Self {
            width,
            lines,
            least: header.spacing.least,
            mean_bytes: header.data_bytes() / lines.max(1),
            has_spans: width == Width::Wide || shard.directory.offsets.one_size().is_some(),
        }
    }

    fn best_for(shard: &Shard) -> Self {
        let (directory, narrow) = (&shard.directory, Self::new(shard, Width::Narrow));
        let sample =
            (0..directory.header().keys.min(SAMPLED_ROWS)).map(|rank| directory.block_span(rank));
        let count = sample.size_hint().0;
        let is_long = |span: &Range<u64>| narrow.extra_bytes(span).is_none();
        if narrow.has_spans || sample.filter(is_long).count() > count / LONG_ROWS_ONE_IN {
            return narrow;
        }
        Self::new(shard, Width::Wide)
    }

    fn bytes(&self) -> usize {
        self.lines as usize * self.width as usize
    }

    /// The trailer follows the last line, so that even a narrow one has a second half to borrow.
    #[inline(always)]
    fn line<'a>(&self, file: &'a [u8], number: u64) -> Option<Line<'a>> {
        let start = (number * self.width as u64) as usize & usize::MAX >> 1;
        let halves = file.get(start..start + 2 * HALF)?.as_chunks().0;
        Some((&halves[0], &halves[1]))
    }

    /// The entry in `slot` of the line `number`.
    #[inline(always)]
    fn candidate(&self, (tags, sizes): Line<'_>, number: u64, slot: usize) -> Candidate {
        let Self { width, least, mean_bytes, .. } = *self;
        let rank = (number * width.mean_keys() + slot as u64)
            .wrapping_add_signed((last_word(tags) as i32 >> RANK_SHIFT).into());
        let (start, size) = match width {
            Width::Narrow => (rank.wrapping_mul(least), least),
            Width::Wide => {
                let first =
                    (number * mean_bytes).wrapping_add_signed((last_word(sizes) as i32).into());
                let before =
                    least.wrapping_mul(slot as u64).wrapping_add(sum_of_first(sizes, slot).into());
                (first.wrapping_add(before), least.wrapping_add(sizes[slot].into()))
            }
        };
        // No shard has 2^63 keys, and a caller may add one.
        Candidate { rank: rank & u64::MAX >> 1, span: start..start.wrapping_add(size) }
    }

    #[inline(always)]
    fn extra_bytes(&self, row: &Range<u64>) -> Option<u8> {
        row.end.wrapping_sub(row.start).wrapping_sub(self.least).try_into().ok()
    }
}

/// The tag lines of one shard.
#[derive(Clone)]
pub struct TagLines {
    bytes: Bytes,
    geometry: Geometry,
}

/// The only entry that can be a key's.
pub(super) struct Candidate {
    pub(super) rank: u64,
    /// Its bytes, if the lines [have spans](TagLines::have_spans).
    pub(super) span: Range<u64>,
}

/// The line number takes a hash's high bits, and this its low ones.
#[inline(always)]
fn tag(hash: u32, selector: u8) -> u8 {
    let mixed = (hash as u16).wrapping_add(((hash >> 16) as u16).wrapping_mul(selector.into()));
    ((mixed >> 8) as u8).max(1)
}

impl TagLines {
    /// Whether shards of `plan` can have lines. A keyless one has no keys to hash, and a sparse
    /// one is not meant for memory.
    pub fn suit(plan: &Plan) -> bool {
        plan.keyless.is_none() && plan.index != IndexCoding::Sparse
    }

    /// The size of the lines of a shard of a plan that they suit. Long rows make them smaller.
    pub fn most_bytes(info: &ShardInfo) -> u64 {
        let width = if info.offsets.is_some() { Width::Wide } else { Width::Narrow };
        width.lines(info.keys).saturating_mul(width as u64)
    }

    /// The room that [`TagLines::write`] needs for `shard`.
    pub fn file_bytes(shard: &Shard) -> usize {
        Geometry::best_for(shard).bytes() + TRAILER_BYTES
    }

    /// Makes the file of the shard `id` in `out`, which is zeros, in one pass that checks every page.
    pub fn write(shard: &Shard, id: Digest, out: &mut [u8]) -> Result<()> {
        let geometry = Geometry::best_for(shard);
        shard.check_all()?;
        let (lines, trailer) = out.split_at_mut(geometry.bytes());
        unfold(shard, geometry, lines)?;
        trailer[..HALF].copy_from_slice(&label(geometry.width, id));
        let (labelled, checksum) = out.split_at_mut(geometry.bytes() + HALF);
        checksum.copy_from_slice(&xxh3_128(labelled).to_le_bytes());
        Ok(())
    }

    /// The file that these were read from.
    pub fn file(&self) -> &[u8] {
        &self.bytes
    }

    #[inline(always)]
    pub(super) fn have_spans(&self) -> bool {
        self.geometry.has_spans
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        prefetch(&self.bytes, scale(hash.0, self.geometry.lines) * self.geometry.width as u64);
    }

    /// Made-up lines can give any rank and any span.
    #[inline(always)]
    pub(super) fn find(&self, hash: KeyHash) -> Quick<Candidate> {
        let number = scale(hash.0, self.geometry.lines);
        let Some(line @ (tags, _)) = self.geometry.line(&self.bytes, number) else {
            return Quick::Unsure;
        };
        let control = last_word(tags);
        let matches = matching_bytes(tags, tag(hash.0 as u32, control as u8)) & ((1 << SLOTS) - 1);
        if matches == 0 {
            return if control & PARTIAL == 0 { Quick::Absent } else { Quick::Unsure };
        }
        Quick::Found(self.geometry.candidate(line, number, matches.trailing_zeros() as usize))
    }
}

impl Shard {
    /// Its tag lines, if it has been given any.
    #[inline(always)]
    pub fn tag_lines(&self) -> Option<&TagLines> {
        self.tag_lines.get()
    }

    /// Has lookups use the lines in `file` from now on, if it is whole and is that of the shard
    /// `id`, which is this one. Returns whether it is.
    pub fn use_tag_lines(&self, id: Digest, file: Bytes) -> bool {
        let fits = |geometry: &Geometry| {
            let Some((labelled, checksum)) = file.split_last_chunk() else { return false };
            labelled.get(geometry.bytes()..) == Some(&label(geometry.width, id))
                && xxh3_128(labelled).to_le_bytes() == *checksum
        };
        let widths = [Width::Narrow, Width::Wide].map(|width| Geometry::new(self, width));
        let geometry =
            widths.into_iter().filter(|_| TagLines::suit(&self.directory.codec().plan)).find(fits);
        geometry.map(|geometry| self.tag_lines.set(TagLines { bytes: file, geometry })).is_some()
    }
}

fn label(width: Width, id: Digest) -> [u8; HALF] {
    let mut label = [0; HALF];
    label[..8].copy_from_slice(MAGIC);
    label[8] = width as u8;
    label[16..].copy_from_slice(&id.0.to_le_bytes());
    label
}

/// Fills `lines` from a shard whose pages have all been checked.
fn unfold(shard: &Shard, geometry: Geometry, lines: &mut [u8]) -> Result<()> {
    let (directory, keys) = (&shard.directory, shard.directory.header().keys);
    let (mut line, mut unpacked) = (LineWriter::new(geometry), Default::default());
    let (mut start, mut ends, mut hashes) = (0, [0; BLOCKS_AT_ONCE], [0; BLOCKS_AT_ONCE]);
    for first in (0..keys).step_by(BLOCKS_AT_ONCE) {
        let ends = &mut ends[..(keys - first).min(BLOCKS_AT_ONCE as u64) as usize];
        directory.block_ends(first, ends);
        // Hashing has a loop of its own, so that no branch on a hash stalls the next one.
        let mut from = start;
        for (hash, &end) in hashes.iter_mut().zip(&*ends) {
            let bytes = shard.data.get(from as usize..end as usize);
            let entry = bytes.and_then(|bytes| directory.framing.split(0, bytes));
            let key = entry.ok_or_else(|| directory.malformed())?.key;
            (*hash, from) = (directory.hash_of(key, &mut unpacked)?.0, end);
        }
        for (rank, (&hash, &end)) in (first..).zip(hashes.iter().zip(&*ends)) {
            let number = scale(hash, geometry.lines);
            if number != line.number {
                if number < line.number {
                    return Err(directory.malformed());
                }
                line.finish(lines);
                line.begin(number, rank, start);
            }
            line.push(hash as u32, &(start..end));
            start = end;
        }
    }
    line.finish(lines);
    Ok(())
}

/// Gathers the keys of one line. A line with none stays zeros, which is right as it is.
struct LineWriter {
    geometry: Geometry,
    number: u64,
    first_rank: u64,
    first_byte: u64,
    keys: usize,
    /// How many of the first keys can have a slot.
    fitting: usize,
    hashes: [u32; MOST_KEYS_TO_PART],
    sizes: [u8; MOST_KEYS_TO_PART],
    /// For each tag, the last try in which a key had it.
    taken: [u64; 256],
    tries: u64,
}

impl LineWriter {
    fn new(geometry: Geometry) -> Self {
        let (hashes, sizes, taken) = ([0; MOST_KEYS_TO_PART], [0; MOST_KEYS_TO_PART], [0; 256]);
        let (number, first_rank, first_byte, keys, fitting) = (0, 0, 0, 0, SLOTS);
        Self {
            geometry,
            number,
            first_rank,
            first_byte,
            keys,
            fitting,
            hashes,
            sizes,
            taken,
            tries: 0,
        }
    }

    fn begin(&mut self, number: u64, rank: u64, byte: u64) {
        (self.number, self.first_rank, self.first_byte) = (number, rank, byte);
        (self.keys, self.fitting) = (0, SLOTS);
    }

    #[inline(always)]
    fn push(&mut self, hash: u32, row: &Range<u64>) {
        if self.keys < MOST_KEYS_TO_PART {
            self.hashes[self.keys] = hash;
            match self.geometry.extra_bytes(row) {
                Some(extra) => self.sizes[self.keys] = extra,
                None if self.geometry.width == Width::Narrow => {}
                None => self.fitting = self.fitting.min(self.keys),
            }
        }
        self.keys += 1;
    }

    /// One under which all keys differ, even those that get no slot: a tag that matches must rule
    /// them out too.
    fn selector(&mut self) -> Option<u8> {
        let hashes = self.hashes.get(..self.keys)?;
        (0..=u8::MAX).find(|&selector| {
            self.tries += 1;
            let mut repeats = false;
            for &hash in hashes {
                let taken = &mut self.taken[usize::from(tag(hash, selector))];
                repeats |= std::mem::replace(taken, self.tries) == self.tries;
            }
            !repeats
        })
    }

    fn finish(&mut self, lines: &mut [u8]) {
        if self.keys == 0 {
            return;
        }
        let Geometry { width, mean_bytes, .. } = self.geometry;
        let distance = |actual: u64, mean: u64| actual.wrapping_sub(self.number * mean) as i64;
        let rank = i32::try_from(distance(self.first_rank, width.mean_keys()) << RANK_SHIFT);
        let byte = match width {
            Width::Narrow => Ok(0),
            Width::Wide => i32::try_from(distance(self.first_byte, mean_bytes)),
        };
        let (selector, rank, byte, slots) = match (self.selector(), rank, byte) {
            (Some(selector), Ok(rank), Ok(byte)) => {
                (selector, rank, byte, self.keys.min(self.fitting))
            }
            _ => (0, 0, 0, 0),
        };
        let line = &mut lines[self.number as usize * width as usize..][..width as usize];
        for (slot, &hash) in line.iter_mut().zip(&self.hashes[..slots]) {
            *slot = tag(hash, selector);
        }
        let control =
            rank as u32 | u32::from(selector) | if slots < self.keys { PARTIAL } else { 0 };
        line[SLOTS..HALF].copy_from_slice(&control.to_le_bytes());
        if width == Width::Wide {
            line[HALF..][..slots].copy_from_slice(&self.sizes[..slots]);
            line[HALF + SLOTS..].copy_from_slice(&byte.to_le_bytes());
        }
    }
}
