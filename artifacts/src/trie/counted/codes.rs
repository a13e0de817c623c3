//! The code for a node's left count, and the tables that decode one node or many at a time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::LazyLock;

use super::bits::{MAX_FIELD_BITS, unzigzag, zigzag};
use crate::bits::{BitWriter, low_bits};

/// The largest node with a Huffman code: the paper's `hmax`.
const HUFFMAN_KEYS: usize = 64;
/// No symbol is taken to be rarer than one in `2^RAREST_BITS`, so that codes fit 16 bits.
const RAREST_BITS: u32 = 12;
/// The bits that index a table. Longer codes, about one in a hundred, are searched for.
const SPLIT_BITS: u32 = 8;
const STRIDE_BITS: u32 = 9;
/// The largest subtree that is skipped by [`Stride`]s: what its 32 bits have room for.
pub(super) const STRIDE_KEYS: u64 = 24;

pub(super) static CODES: LazyLock<Codes> = LazyLock::new(Codes::new);

/// A Huffman code, in the order in which its bits are stored.
#[derive(Clone, Copy, Default)]
struct Code {
    bits: u16,
    length: u8,
}

/// A decoded node. A length of zero says that the code is longer than the table's index.
#[derive(Clone, Copy, Default)]
struct Split {
    left: u8,
    length: u8,
}

/// Every node of a dense subtree that a few bits hold, decoded at once.
///
/// The subtrees still to be skipped are a stack in one word, the next lowest, each of `n` keys as
/// `n − 1` zeros and a one. Leaves are left out. A stride replaces the top by what remains of it.
///
/// ```text
/// | 31..9: ends of the remaining subtrees but the last | 8..5: bits read | 4..0: keys done |
/// ```
#[derive(Clone, Copy, Default)]
pub(super) struct Stride(u32);

impl Stride {
    /// Zero if the first code is longer than the table's index.
    #[inline(always)]
    pub(super) fn bits_read(self) -> u32 {
        self.0 >> 5 & 15
    }

    #[inline(always)]
    pub(super) fn apply(self, stack: u32) -> u32 {
        stack >> (self.0 & 31) | self.0 >> 9
    }
}

/// The stack of [`Stride`] with its top, of `keys` keys, replaced by its children.
#[inline]
pub(super) fn split_top(stack: u32, keys: u32, left: u32) -> u32 {
    [keys - left, left]
        .into_iter()
        .filter(|&child| child > 1)
        .fold(stack >> keys, |stack, child| (stack << 1 | 1) << (child - 1))
}

pub(super) struct Codes {
    /// By keys, then by left count.
    codes: Box<[[Code; HUFFMAN_KEYS]; HUFFMAN_KEYS + 1]>,
    /// By keys, then by the next bits.
    splits: Box<[[Split; 1 << SPLIT_BITS]; HUFFMAN_KEYS + 1]>,
    /// By keys less one, then by the next bits.
    strides: Box<[[Stride; 1 << STRIDE_BITS]; 32]>,
}

impl Codes {
    fn new() -> Self {
        let mut tables = Self { codes: blank_rows(), splits: blank_rows(), strides: blank_rows() };
        for keys in 2..=HUFFMAN_KEYS {
            for (left, code) in canonical_codes(&code_lengths(keys)).into_iter().enumerate() {
                tables.codes[keys][left] = code;
                if u32::from(code.length) <= SPLIT_BITS {
                    let splits = tables.splits[keys].iter_mut().skip(code.bits.into());
                    for split in splits.step_by(1 << code.length) {
                        *split = Split { left: left as u8, length: code.length };
                    }
                }
            }
        }
        for keys in 2..=STRIDE_KEYS as u32 {
            for window in 0..1 << STRIDE_BITS {
                tables.strides[keys as usize - 1][window] = tables.work_out_stride(keys, window);
            }
        }
        tables
    }

    fn work_out_stride(&self, keys: u32, window: usize) -> Stride {
        let (mut stack, mut read) = (1u32 << (keys - 1), 0);
        while stack != 0 {
            let top = stack.trailing_zeros() + 1;
            match self.read(top.into(), window as u64 >> read) {
                Some((left, length)) if read + length <= STRIDE_BITS => {
                    stack = split_top(stack, top, left as u32);
                    read += length;
                }
                _ => break,
            }
        }
        // The last end is the old top's, which the shift moves into place.
        let ends = stack.checked_ilog2().map_or(0, |last| stack ^ 1 << last);
        let keys_done = keys - (u32::BITS - stack.leading_zeros());
        Stride(ends << 9 | read << 5 | keys_done)
    }

    /// The stride for the top of `stack`, which is not empty, over the bits in `window`.
    #[inline(always)]
    pub(super) fn stride(&self, stack: u32, window: u64) -> Stride {
        self.strides[stack.trailing_zeros() as usize % 32][low_bits(window, STRIDE_BITS) as usize]
    }

    /// Appends the code of `left`, which is under `keys`.
    #[inline]
    pub(super) fn write(&self, keys: usize, left: usize, out: &mut BitWriter) {
        if keys <= HUFFMAN_KEYS {
            let code = self.codes[keys][left];
            return out.push(code.bits.into(), code.length.into());
        }
        let order = keys.ilog2() / 2;
        let value = zigzag(left as i64 - (keys / 2) as i64) + (1 << order);
        let width = value.ilog2();
        out.push(1 << (width - order), width - order + 1);
        out.push(low_bits(value, width), width);
    }

    /// The left count, under `keys`, at the start of `window`, and the length of its code.
    #[inline(always)]
    pub(super) fn read(&self, keys: u64, window: u64) -> Option<(u64, u32)> {
        if keys > HUFFMAN_KEYS as u64 {
            return read_gamma(keys, window);
        }
        let split = self.splits[keys as usize][low_bits(window, SPLIT_BITS) as usize];
        if split.length == 0 {
            return self.search(keys as usize, window);
        }
        Some((split.left.into(), split.length.into()))
    }

    #[cold]
    fn search(&self, keys: usize, window: u64) -> Option<(u64, u32)> {
        let (left, code) = (0..)
            .zip(&self.codes[keys][..keys])
            .find(|(_, code)| low_bits(window, code.length.into()) == u64::from(code.bits))?;
        Some((left, code.length.into()))
    }
}

#[inline(always)]
fn read_gamma(keys: u64, window: u64) -> Option<(u64, u32)> {
    let (order, zeros) = (keys.ilog2() / 2, window.trailing_zeros());
    let width = zeros + order;
    let length = zeros + 1 + width;
    if length > MAX_FIELD_BITS {
        return None;
    }
    let value = (1 << width | low_bits(window >> (zeros + 1), width)) - (1 << order);
    let left = (keys / 2).wrapping_add_signed(unzigzag(value));
    (left < keys).then_some((left, length))
}

/// Built on the heap, since a caller's stack may be small.
fn blank_rows<T: Copy + Default, const WIDTH: usize, const ROWS: usize>() -> Box<[[T; WIDTH]; ROWS]>
{
    match vec![[T::default(); WIDTH]; ROWS].try_into() {
        Ok(rows) => rows,
        Err(_) => unreachable!("the vector has ROWS rows"),
    }
}

/// The length of each left count's Huffman code in a node of `keys` keys.
fn code_lengths(keys: usize) -> Vec<u8> {
    let mut trees = BinaryHeap::new();
    let mut ways = 1u128;
    for left in 0..keys {
        let weight = if left == 0 { 2 } else { ways };
        trees.push(Reverse((weight.max(1 << keys >> RAREST_BITS), left)));
        ways = ways * (keys - left) as u128 / (left + 1) as u128;
    }
    let mut parents = vec![0; 2 * keys - 2];
    let mut joined = keys;
    while let (Some(Reverse(first)), Some(Reverse(second))) = (trees.pop(), trees.pop()) {
        (parents[first.1], parents[second.1]) = (joined, joined);
        trees.push(Reverse((first.0 + second.0, joined)));
        joined += 1;
    }
    let mut depths = vec![0; joined];
    for (tree, &parent) in parents.iter().enumerate().rev() {
        depths[tree] = depths[parent] + 1;
    }
    depths.truncate(keys);
    depths
}

fn canonical_codes(lengths: &[u8]) -> Vec<Code> {
    let mut symbols: Vec<usize> = (0..lengths.len()).collect();
    symbols.sort_by_key(|&symbol| lengths[symbol]);
    let mut codes = vec![Code::default(); lengths.len()];
    // The next code, with its first bit at the top of the word.
    let mut next = 0u16;
    for symbol in symbols {
        codes[symbol] = Code { bits: next.reverse_bits(), length: lengths[symbol] };
        next = next.wrapping_add(1 << (16 - lengths[symbol]));
    }
    codes
}

#[cfg(test)]
mod tests {
    use super::super::bits::peek;
    use super::*;

    #[test]
    fn every_left_count_reads_back() {
        for keys in (2..=300).chain([4_160]) {
            for left in 0..keys {
                let (mut writer, mut bytes) = (BitWriter::default(), Vec::new());
                CODES.write(keys, left, &mut writer);
                let length = writer.position() as u32;
                writer.push(u64::MAX, 64);
                writer.finish(&mut |part| bytes.extend(part));
                let read = CODES.read(keys as u64, peek(&bytes, 0).unwrap());
                assert_eq!(read, Some((left as u64, length)), "{left} of {keys}");
            }
        }
    }

    #[test]
    fn huffman_codes_leave_no_bit_string_unused() {
        assert_eq!(code_lengths(4), [2, 2, 2, 2]);
        assert_eq!(code_lengths(5), [3, 3, 2, 2, 2]);
        for keys in 2..=HUFFMAN_KEYS {
            let space: u32 = code_lengths(keys).iter().map(|length| 1 << (16 - length)).sum();
            assert_eq!(space, 1 << 16);
        }
    }
}
