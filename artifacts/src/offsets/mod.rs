//! `offsets.bin`: from a block's number to its bytes in `data.bin`.
//!
//! Indeed's affine trick goes first: with `least` the smallest size and `step` the greatest
//! common divisor of what sizes have beyond it,
//!
//! ```text
//! offset(i) = least * i + step * excess(i)
//! ```
//!
//! Only the ascending `excess` is stored, in whichever [`Coding`] suits its measured size.

mod lines;
mod select;

use std::io;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::bits::{low_bits, word_at};
use crate::cpu::{Cpu, prefetch};
use crate::tape::Tape;

/// `Select` costs a lookup two more cache misses, so it must halve the offsets or save this
/// part of the shard.
const SELECT_MUST_SAVE_ONE_IN: u64 = 50;

/// How the excess is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Coding {
    /// Not at all: every entry has the size `least`.
    None,
    /// One number for each block and one for the end.
    Array {
        /// The bytes of each.
        width: u8,
    },
    /// Elias-Fano, cut so that a block's start and end are in one cache line.
    Lines {
        /// The blocks in a line.
        per_line: u8,
        /// The bits of each excess that are stored as they are.
        low_bits: u8,
    },
    /// Elias-Fano over the whole shard, with a directory for select.
    Select {
        /// The bits of each excess that are stored as they are.
        low_bits: u8,
    },
}

/// What `meta.bin` records about the offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OffsetsHeader {
    /// The size of the smallest block.
    pub least: u64,
    /// The unit of the excess.
    pub step: u64,
    /// How the excess is stored.
    pub coding: Coding,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The sizes of blocks of `block_keys` entries.
fn block_sizes(mut sizes: impl Iterator<Item = u64>, block_keys: u64) -> impl Iterator<Item = u64> {
    std::iter::from_fn(move || {
        let first = sizes.next()?;
        Some(sizes.by_ref().take(block_keys as usize - 1).fold(first, |sum, size| sum + size))
    })
}

/// Chooses a coding for entries of these `sizes`, and writes it.
pub(crate) fn encode(
    sizes: &mut Tape,
    block_keys: u64,
    out: &mut dyn FnMut(&[u8]),
) -> io::Result<OffsetsHeader> {
    let one_size = sizes.replay(|sizes| {
        let first = sizes.next().unwrap_or(0);
        sizes.all(|size| size == first).then_some(first)
    })?;
    if let Some(size) = one_size {
        return Ok(OffsetsHeader { least: size * block_keys, step: 0, coding: Coding::None });
    }

    let (mut blocks, mut bytes, mut least, mut step, mut previous) = (0, 0, u64::MAX, 0, None);
    sizes.replay(|sizes| {
        for size in block_sizes(sizes, block_keys) {
            (blocks, bytes, least) = (blocks + 1, bytes + size, least.min(size));
            if step != 1 {
                step = gcd(size.abs_diff(previous.replace(size).unwrap_or(size)), step);
            }
        }
    })?;
    let step = step.max(1);
    let total = (bytes - least * blocks) / step;
    // Calls `read` with the excess of the first block's start, which is 0, and of each block's end.
    let mut replay = |read: &mut dyn FnMut(&mut dyn Iterator<Item = u64>)| {
        sizes.replay(|sizes| {
            let ends = block_sizes(sizes, block_keys).scan(0, |excess, size| {
                *excess += if step == 1 { size - least } else { (size - least) / step };
                Some(*excess)
            });
            read(&mut std::iter::once(0).chain(ends));
        })
    };

    let mut sample = Vec::new();
    replay(&mut |excess| sample.extend(excess.take(lines::SAMPLE)))?;
    let coding = choose(&sample, blocks, total, bytes);
    match coding {
        Coding::None => {}
        Coding::Array { width } => replay(&mut |excess| {
            excess.for_each(|excess| out(&excess.to_le_bytes()[..width.into()]));
        })?,
        Coding::Lines { per_line, low_bits } => {
            lines::encode(&mut replay, per_line.into(), low_bits.into(), out)?;
        }
        Coding::Select { low_bits } => select::encode(&mut replay, low_bits.into(), out)?,
    }
    Ok(OffsetsHeader { least, step, coding })
}

/// Reads the excess from its start, as often as a coding needs.
type Excess<'a> = dyn FnMut(&mut dyn FnMut(&mut dyn Iterator<Item = u64>)) -> io::Result<()> + 'a;

fn choose(sample: &[u64], blocks: u64, total: u64, data_bytes: u64) -> Coding {
    let width = (u64::BITS - total.leading_zeros()).div_ceil(8).max(1);
    let array = ((blocks + 1) * u64::from(width), Coding::Array { width: width as u8 });
    let quick =
        lines::best(sample, blocks, total).filter(|lines| lines.0 < array.0).unwrap_or(array);
    let select = select::best(blocks, total);
    let saved = quick.0.saturating_sub(select.0);
    if saved > select.0.min(data_bytes / SELECT_MUST_SAVE_ONE_IN) { select.1 } else { quick.1 }
}

enum Reader {
    Array { width: u64 },
    Lines(lines::Lines),
    Select(select::Select),
}

/// The offsets of a shard, in any coding.
pub(crate) struct Offsets {
    least: u64,
    step: u64,
    /// Apart from `reader`, since a fourth variant of that makes each use an indirect jump.
    has_one_size: bool,
    reader: Reader,
    bytes: Bytes,
}

impl Offsets {
    pub(crate) fn parse(header: OffsetsHeader, bytes: Bytes, blocks: u64) -> Option<Self> {
        let OffsetsHeader { least, step, coding } = header;
        let reader = match coding {
            Coding::None => Reader::Array { width: 0 },
            Coding::Array { width } => {
                Reader::Array { width: Some(width.into()).filter(|w| (1..=8).contains(w))? }
            }
            Coding::Lines { per_line, low_bits } => {
                Reader::Lines(lines::Lines::new(per_line.into(), low_bits.into(), blocks)?)
            }
            Coding::Select { low_bits } => {
                Reader::Select(select::Select::new(low_bits.into(), blocks, bytes.len())?)
            }
        };
        Some(Self { least, step, has_one_size: coding == Coding::None, reader, bytes })
    }

    /// The size of every block, if offsets are not stored.
    #[inline(always)]
    pub(crate) fn one_size(&self) -> Option<u64> {
        self.has_one_size.then_some(self.least)
    }

    /// Starts to load what [`Offsets::span`] will read for `block`.
    #[inline(always)]
    pub(crate) fn prefetch(&self, block: u64) {
        if self.has_one_size {
            return;
        }
        match &self.reader {
            Reader::Array { width } => prefetch(&self.bytes, block.wrapping_mul(*width)),
            Reader::Lines(lines) => lines.prefetch(&self.bytes, block),
            Reader::Select(select) => select.prefetch(&self.bytes, block),
        }
    }

    /// The bytes of `block`, which exists. Made-up offsets give a range that is not in the data,
    /// and the last block of entries of one size may end past it.
    #[inline(always)]
    pub(crate) fn span(&self, cpu: impl Cpu, block: u64) -> Range<u64> {
        if self.has_one_size {
            return self.least.wrapping_mul(block)..self.least.wrapping_mul(block + 1);
        }
        let excess = match &self.reader {
            Reader::Array { width } => {
                let at = |nth: u64| low_bits(word_at(&self.bytes, nth * width), *width as u32 * 8);
                Some((at(block), at(block + 1)))
            }
            Reader::Lines(lines) => lines.pair(cpu, &self.bytes, block),
            Reader::Select(select) => select.pair(cpu, &self.bytes, block),
        };
        let Some((start, end)) = excess else { return u64::MAX..u64::MAX };
        let offset = |nth: u64, excess: u64| {
            self.least.wrapping_mul(nth).wrapping_add(self.step.wrapping_mul(excess))
        };
        offset(block, start)..offset(block + 1, end)
    }
}

#[cfg(test)]
mod tests;
