//! Elias-Fano inside cache lines, so that a block's start and end cost one miss.
//!
//! ```text
//! line    high   128 bits: for block i's end e, counted from the base, bit i + (e >> low_bits)
//!         base    48 bits: the excess at the start of the line's first block
//!         low    336 bits: the low bits of each end
//! ```
//!
//! A line whose ends do not fit has no high bit set, and its base numbers a *wide* record after
//! the last line: the `per_line + 1` excesses as u64.

use std::hint::select_unpredictable;
use std::io;

use super::{Coding, Excess};
use crate::bits::{BitWriter, WINDOW_BITS, low_bits, word_at};
use crate::cpu::{Cpu, prefetch};

const LINE_BYTES: u64 = 64;
const HIGH_BITS: u64 = 128;
const BASE_BITS: u32 = 48;
const LOW_AREA_BITS: u64 = 336;
const LOW_AREA_START: u64 = HIGH_BITS + BASE_BITS as u64;
/// How many excesses choose the parameters. Hash order makes the first ones a random sample.
pub(super) const SAMPLE: usize = 1 << 14;

fn fits(span: u64, count: u64, low_width: u32) -> bool {
    count + (span >> low_width) <= HIGH_BITS
}

/// The parameters that are smallest on `sample`, with the size that they promise.
pub(super) fn best(sample: &[u64], blocks: u64, total: u64) -> Option<(u64, Coding)> {
    if total >> BASE_BITS != 0 {
        return None;
    }
    let mean_width = (sample.last()? / sample.len() as u64).max(1).ilog2();
    let candidates = (mean_width.saturating_sub(1)..=mean_width + 2).flat_map(|low_width| {
        let most = (LOW_AREA_BITS / u64::from(low_width.max(1))).min(HIGH_BITS);
        (most.div_ceil(3)..=most).map(move |per_line| (per_line, low_width))
    });
    let sized = candidates.map(|(per_line, low_width)| {
        let starts = (0..sample.len() - 1).step_by(per_line as usize);
        let sampled = starts.len() as u64;
        let span = |at: usize| sample[(at + per_line as usize).min(sample.len() - 1)] - sample[at];
        let wide = starts.filter(|&at| !fits(span(at), per_line, low_width)).count() as u64;
        let lines = blocks.div_ceil(per_line);
        let bytes = lines * LINE_BYTES + lines * wide * (per_line + 1) * 8 / sampled;
        (bytes, Coding::Lines { per_line: per_line as u8, low_bits: low_width as u8 })
    });
    sized.min_by_key(|&(bytes, _)| bytes)
}

pub(super) fn encode(
    excess: &mut Excess<'_>,
    per_line: usize,
    low_width: u32,
    out: &mut dyn FnMut(&[u8]),
) -> io::Result<()> {
    let is_narrow =
        |line: &[u64]| fits(line[line.len() - 1] - line[0], line.len() as u64 - 1, low_width);
    let (mut writer, mut wide) = (BitWriter::default(), 0);
    for_each_line(excess, per_line, |line| {
        let ends = || line[1..].iter().map(|end| end - line[0]);
        let high = |all: u128, (nth, end): (u64, u64)| all | 1 << (nth + (end >> low_width));
        let narrow = is_narrow(line);
        let high = if narrow { (0..).zip(ends()).fold(0, high) } else { 0 };
        writer.push(high as u64, 64);
        writer.push((high >> 64) as u64, 64);
        writer.push(if narrow { line[0] } else { wide }, BASE_BITS);
        if narrow {
            ends().for_each(|end| writer.push(low_bits(end, low_width), low_width));
        }
        wide += u64::from(!narrow);
        writer.align();
        writer.bytes.resize(LINE_BYTES as usize, 0);
        writer.drain(out);
    })?;
    if wide == 0 {
        return Ok(());
    }
    for_each_line(excess, per_line, |line| {
        if !is_narrow(line) {
            (0..=per_line).for_each(|nth| out(&line.get(nth).unwrap_or(&0).to_le_bytes()));
        }
    })
}

/// Visits each line's base followed by its ends.
fn for_each_line(
    excess: &mut Excess<'_>,
    per_line: usize,
    mut visit: impl FnMut(&[u64]),
) -> io::Result<()> {
    excess(&mut |excess| {
        let mut line = Vec::from_iter(excess.next());
        loop {
            line.extend((&mut *excess).take(per_line));
            if line.len() < 2 {
                return;
            }
            visit(&line);
            line.drain(..line.len() - 1);
        }
    })
}

pub(super) struct Lines {
    per_line: u64,
    /// 2^64 / `per_line`, rounded up: exact for the block numbers that a shard can have.
    reciprocal: u128,
    low_width: u32,
    wide_start: u64,
}

impl Lines {
    pub(super) fn new(per_line: u64, low_width: u32, blocks: u64) -> Option<Self> {
        let valid = (1..=HIGH_BITS).contains(&per_line)
            && low_width <= WINDOW_BITS
            && per_line * u64::from(low_width) <= LOW_AREA_BITS;
        valid.then(|| Self {
            per_line,
            reciprocal: (1_u128 << 64).div_ceil(per_line.into()),
            low_width,
            wide_start: blocks.div_ceil(per_line) * LINE_BYTES,
        })
    }

    #[inline(always)]
    fn line_of(&self, block: u64) -> u64 {
        (u128::from(block).wrapping_mul(self.reciprocal) >> 64) as u64
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, bytes: &[u8], block: u64) {
        prefetch(bytes, self.line_of(block).wrapping_mul(LINE_BYTES));
    }

    /// The excess at the start and at the end of `block`.
    #[inline(always)]
    pub(super) fn pair(&self, cpu: impl Cpu, bytes: &[u8], block: u64) -> Option<(u64, u64)> {
        let number = self.line_of(block);
        let nth = block - number * self.per_line;
        let line = bytes.as_chunks::<{ LINE_BYTES as usize }>().0.get(number as usize)?;
        let high = [word_at(line, 0), word_at(line, 8)];
        let base = low_bits(word_at(line, 16), BASE_BITS);
        if high == [0, 0] {
            let at = self.wide_start + (base * (self.per_line + 1) + nth) * 8;
            return Some((word_at(bytes, at), word_at(bytes, at + 8)));
        }
        let start = self.end_of(cpu, line, high, nth.saturating_sub(1));
        let start = select_unpredictable(nth == 0, 0, start);
        Some((base.wrapping_add(start), base.wrapping_add(self.end_of(cpu, line, high, nth))))
    }

    /// The end of the line's `nth` block, counted from the base.
    #[inline(always)]
    fn end_of(&self, cpu: impl Cpu, line: &[u8], high: [u64; 2], nth: u64) -> u64 {
        let in_first = u64::from(high[0].count_ones());
        let pick = |first: u64, second: u64| select_unpredictable(nth < in_first, first, second);
        let within = cpu.select(pick(high[0], high[1]), (nth - pick(0, in_first)) as u32 % 64);
        let position = pick(0, 64) + u64::from(within);
        // The load is moved back where it would leave the line.
        let bit = LOW_AREA_START + nth * u64::from(self.low_width);
        let byte = (bit / 8).min(LINE_BYTES - 8);
        let low = word_at(line, byte).wrapping_shr((bit - byte * 8) as u32);
        position.wrapping_sub(nth) << self.low_width | low_bits(low, self.low_width)
    }
}
