//! Elias-Fano over a whole shard: the smallest coding, for rows so short that it matters.
//!
//! ```text
//! marks   for every 256th excess, the position of its bit in `high`, as a u64
//! low     the low bits of each excess, then zeros up to a whole byte
//! high    for excess i with the value e, bit i + (e >> low_bits)
//! ```

use std::io;

use super::{Coding, Excess};
use crate::bits::{BitWriter, WINDOW_BITS, bits_at, low_bits, select_from, word_at, zeros_from};
use crate::cpu::{Cpu, prefetch};

/// A quarter of a bit a block, and about a cache line of `high` between marks.
const MARK_EVERY: u64 = 256;

fn high_start(count: u64, low_width: u32) -> u64 {
    count.div_ceil(MARK_EVERY) * 8 + (count * u64::from(low_width)).div_ceil(8)
}

/// The best parameters, with their size.
pub(super) fn best(blocks: u64, total: u64) -> (u64, Coding) {
    let low_width = (total / blocks).max(1).ilog2().min(WINDOW_BITS);
    let bytes = high_start(blocks + 1, low_width) + (blocks + 1 + (total >> low_width)).div_ceil(8);
    (bytes, Coding::Select { low_bits: low_width as u8 })
}

pub(super) fn encode(
    excess: &mut Excess<'_>,
    low_width: u32,
    out: &mut dyn FnMut(&[u8]),
) -> io::Result<()> {
    let mut write = |push: &mut dyn FnMut(&mut BitWriter, u64, u64)| {
        excess(&mut |excess| {
            let mut writer = BitWriter::default();
            for (nth, excess) in (0..).zip(excess) {
                push(&mut writer, nth, excess);
                writer.drain_if_large(out);
            }
            writer.finish(out);
        })
    };
    write(&mut |writer, nth, excess| {
        if nth % MARK_EVERY == 0 {
            writer.push(nth + (excess >> low_width), 64);
        }
    })?;
    write(&mut |writer, _, excess| writer.push(low_bits(excess, low_width), low_width))?;
    let mut previous = 0;
    write(&mut |writer, _, excess| {
        writer.push_unary((excess >> low_width) - previous);
        previous = excess >> low_width;
    })
}

pub(super) struct Select {
    low_width: u32,
    low_start: u64,
    high_start: u64,
}

impl Select {
    pub(super) fn new(low_width: u32, blocks: u64, file_bytes: usize) -> Option<Self> {
        let high_start = high_start(blocks + 1, low_width);
        let low_start = (blocks + 1).div_ceil(MARK_EVERY) * 8;
        (low_width <= WINDOW_BITS && high_start <= file_bytes as u64).then_some(Self {
            low_width,
            low_start,
            high_start,
        })
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, bytes: &[u8], block: u64) {
        let mark = word_at(bytes, block / MARK_EVERY * 8);
        let high = self.high_start + mark / 8;
        prefetch(bytes, high);
        prefetch(bytes, high + 64);
        prefetch(bytes, self.low_start + block.wrapping_mul(self.low_width.into()) / 8);
    }

    /// The excess at the start and at the end of `block`.
    #[inline(always)]
    pub(super) fn pair(&self, cpu: impl Cpu, bytes: &[u8], block: u64) -> Option<(u64, u64)> {
        let high = bytes.get(self.high_start as usize..)?;
        let mark = low_bits(word_at(bytes, block / MARK_EVERY * 8), 62);
        let start = select_from(cpu, high, mark, (block % MARK_EVERY) as u32)?;
        let end = start + 1 + zeros_from(high, start + 1)?;
        let excess = |nth: u64, position: u64| {
            let low = bits_at(bytes, self.low_start * 8 + nth * u64::from(self.low_width));
            position.wrapping_sub(nth) << self.low_width | low_bits(low, self.low_width)
        };
        Some((excess(block, start), excess(block + 1, end)))
    }
}
