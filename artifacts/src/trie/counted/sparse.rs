//! One bucket of the sparse index: a trie that stops wherever its keys lie within one block.
//!
//! The paper counts keys in this form too, which measures 1.14 bits a key at 8 keys a block before
//! any directory. A lookup needs only to count the boundaries between blocks, so those are counted.

use super::bits::{peek, unzigzag, zigzag};
use super::write::Entry;
use crate::bits::{BitWriter, low_bits};
use crate::hash::scale;

/// The most zeros in a unary code, and the longest tail. Random hashes come nowhere near.
const LONGEST_RUN: u64 = 48;

/// The hashes on the two sides of the start of a block.
#[derive(Clone, Copy)]
pub(super) struct Boundary {
    before: u64,
    after: u64,
}

impl Entry for Boundary {
    const HASHES: u64 = 2;

    fn hash(self) -> u64 {
        self.after
    }

    fn write_plain(self, out: &mut BitWriter) {
        out.push(self.before, 64);
        out.push(self.after, 64);
    }
}

impl Boundary {
    /// The path with the most trailing zeros that parts the two hashes, unless they are equal.
    fn separator(self, buckets: u64) -> Option<u64> {
        if scale(self.before, buckets) != scale(self.after, buckets) {
            return Some(0);
        }
        let path = self.after.wrapping_mul(buckets);
        let parting_bit = (self.before.wrapping_mul(buckets) ^ path).checked_ilog2()?;
        Some(path >> parting_bit << parting_bit)
    }
}

pub(super) fn boundaries(
    sorted_hashes: impl Iterator<Item = u64>,
    block_keys: u64,
) -> impl Iterator<Item = Boundary> {
    let mut last = None;
    sorted_hashes.zip(0u64..).filter_map(move |(after, rank)| {
        let before = last.replace(after)?;
        (rank & (block_keys - 1) == 0).then_some(Boundary { before, after })
    })
}

/// A leaf spans about a block, so its tail is about as long as it takes to pick one key of those.
#[derive(Clone, Copy)]
pub(super) struct UsualTail(i64);

impl UsualTail {
    pub(super) fn new(block_keys: u64) -> Self {
        Self(block_keys.trailing_zeros().min(16).into())
    }
}

/// Writes the trie of a bucket's boundaries. `None` if one parts equal hashes or a code is too long.
pub(super) fn write(
    boundaries: &[Boundary],
    buckets: u64,
    usual: UsualTail,
    out: &mut BitWriter,
) -> Option<()> {
    let paths: Vec<u64> =
        boundaries.iter().map(|at| at.separator(buckets)).collect::<Option<_>>()?;
    write_subtree(&paths, 0, usual, out)
}

fn write_subtree(paths: &[u64], depth: u32, usual: UsualTail, out: &mut BitWriter) -> Option<()> {
    match paths {
        [] => Some(()),
        [path] => {
            let tail = path.unbounded_shl(depth);
            let length = u64::BITS - tail.trailing_zeros();
            if u64::from(length) > LONGEST_RUN {
                return None;
            }
            let code = zigzag(i64::from(length) - usual.0);
            write_unary(code / 2, out)?;
            out.push(code % 2, 1);
            if length > 1 {
                out.push(tail >> (65 - length), length - 1);
            }
            Some(())
        }
        _ => {
            let next_bit = (1u64 << 63).checked_shr(depth)?;
            let (left, right) = paths.split_at(paths.partition_point(|path| path & next_bit == 0));
            write_unary(zigzag((paths.len() / 2) as i64 - left.len() as i64), out)?;
            write_subtree(left, depth + 1, usual, out)?;
            write_subtree(right, depth + 1, usual, out)
        }
    }
}

fn write_unary(zeros: u64, out: &mut BitWriter) -> Option<()> {
    (zeros <= LONGEST_RUN).then(|| out.push(1 << zeros, zeros as u32 + 1))
}

/// A place in one bucket's trie.
pub(super) struct Walk<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) position: u64,
    pub(super) usual: UsualTail,
}

impl Walk<'_> {
    /// How many of the trie's `count` separators are at most `path`.
    pub(super) fn boundaries_before(&mut self, mut count: u64, mut path: u64) -> Option<u64> {
        let mut before = 0;
        while count > 1 {
            let left = self.left_count(count)?;
            if path >> 63 == 0 {
                count = left;
            } else {
                self.skip(left, u64::BITS)?;
                (before, count) = (before + left, count - left);
            }
            path <<= 1;
        }
        Some(before + u64::from(count == 1 && self.tail()? <= path))
    }

    /// Moves past a subtree, which is damaged if it has more than `levels` levels.
    fn skip(&mut self, mut count: u64, levels: u32) -> Option<()> {
        while count > 1 {
            let left = self.left_count(count)?;
            self.skip(left, levels.checked_sub(1)?)?;
            count -= left;
        }
        if count == 1 {
            self.position += self.tail_length()?.saturating_sub(1);
        }
        Some(())
    }

    #[inline(always)]
    fn left_count(&mut self, count: u64) -> Option<u64> {
        let zeros = u64::from(peek(self.bytes, self.position)?.trailing_zeros());
        self.position += zeros + 1;
        (count / 2).checked_add_signed(-unzigzag(zeros)).filter(|&left| left <= count)
    }

    #[inline(always)]
    fn tail_length(&mut self) -> Option<u64> {
        let window = peek(self.bytes, self.position)?;
        let zeros = window.trailing_zeros();
        self.position += u64::from(zeros) + 2;
        let code = u64::from(zeros) * 2 + (window.unbounded_shr(zeros + 1) & 1);
        u64::try_from(self.usual.0 + unzigzag(code)).ok().filter(|&length| length <= LONGEST_RUN)
    }

    /// What remains of a leaf's separator, at the top of a word.
    fn tail(&mut self) -> Option<u64> {
        let length = self.tail_length()? as u32;
        if length == 0 {
            return Some(0);
        }
        Some((low_bits(peek(self.bytes, self.position)?, length - 1) << 1 | 1) << (64 - length))
    }
}
