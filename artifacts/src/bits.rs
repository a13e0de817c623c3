//! Strings of bits. Bit `i` is bit `i % 8` of byte `i / 8`, and bits past the end read as zero.

use std::hint::select_unpredictable;

use crate::cpu::Cpu;

/// The most bits that [`bits_at`] is sure to return.
pub(crate) const WINDOW_BITS: u32 = 57;

/// The eight bytes that start at `byte`.
#[inline(always)]
pub(crate) fn word_at(bytes: &[u8], byte: u64) -> u64 {
    u64::from_le_bytes(chunk_at(bytes, byte))
}

/// At least [`WINDOW_BITS`] bits, starting at `bit`.
#[inline(always)]
pub(crate) fn bits_at(bytes: &[u8], bit: u64) -> u64 {
    word_at(bytes, bit / 8) >> (bit % 8)
}

/// The lowest `width` bits of `word`.
#[inline(always)]
pub(crate) fn low_bits(word: u64, width: u32) -> u64 {
    word & !u64::MAX.unbounded_shl(width)
}

/// The `N` bytes from `byte`, if there are that many.
#[inline(always)]
pub(crate) fn whole_chunk<const N: usize>(bytes: &[u8], byte: u64) -> Option<&[u8; N]> {
    bytes.get(usize::try_from(byte).ok()?..)?.first_chunk()
}

#[inline(always)]
pub(crate) fn chunk_at<const N: usize>(bytes: &[u8], byte: u64) -> [u8; N] {
    #[cold]
    fn padded<const N: usize>(bytes: &[u8], byte: u64) -> [u8; N] {
        let rest = usize::try_from(byte).ok().and_then(|byte| bytes.get(byte..)).unwrap_or(&[]);
        std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0))
    }
    match bytes.get(byte as usize..(byte as usize).wrapping_add(N)) {
        Some(chunk) => chunk.try_into().unwrap_or([0; N]),
        None => padded(bytes, byte),
    }
}

/// The position of the set bit that has `n` set bits between `start` and itself.
#[inline(always)]
pub(crate) fn select_from(cpu: impl Cpu, bytes: &[u8], mut start: u64, mut n: u32) -> Option<u64> {
    while start / 8 < bytes.len() as u64 {
        if let Some(position) = select_in_three(cpu, bytes, start, n) {
            return Some(position);
        }
        n -= three_words(bytes, start).iter().map(|word| word.count_ones()).sum::<u32>();
        start = (start / 8 + 24) * 8;
    }
    None
}

/// The same if the bit is in the next three words, as it nearly always is. They are looked at
/// together, without a branch.
#[inline(always)]
pub(crate) fn select_in_three(cpu: impl Cpu, bytes: &[u8], start: u64, n: u32) -> Option<u64> {
    let words = three_words(bytes, start);
    let in_one = words[0].count_ones();
    let in_two = in_one + words[1].count_ones();
    let pick = |first: u64, second: u64, third: u64| {
        let early = select_unpredictable(n < in_one, first, second);
        select_unpredictable(n < in_two, early, third)
    };
    if n >= in_two + words[2].count_ones() {
        return None;
    }
    let before = pick(0, in_one.into(), in_two.into()) as u32;
    let within = cpu.select(pick(words[0], words[1], words[2]), n - before);
    Some(start / 8 * 8 + pick(0, 64, 128) + u64::from(within % 64))
}

/// The words from the byte of the bit `start`, without the bits before it.
#[inline(always)]
fn three_words(bytes: &[u8], start: u64) -> [u64; 3] {
    let word = |nth: u64| word_at(bytes, start / 8 + 8 * nth);
    [word(0) & u64::MAX << (start % 8), word(1), word(2)]
}

/// How many zeros follow `start` before the next set bit.
#[inline(always)]
pub(crate) fn zeros_from(bytes: &[u8], start: u64) -> Option<u64> {
    #[cold]
    fn long(bytes: &[u8], start: u64) -> Option<u64> {
        Some(select_from(crate::cpu::Portable, bytes, start, 0)? - start)
    }
    match bits_at(bytes, start) {
        0 => long(bytes, start),
        window => Some(window.trailing_zeros().into()),
    }
}

/// Appends bits to a growing string.
#[derive(Default)]
pub(crate) struct BitWriter {
    /// The bytes that are complete, and not yet drained.
    pub(crate) bytes: Vec<u8>,
    pending: u64,
    pending_bits: u32,
    /// The bytes that [`BitWriter::drain`] has handed on.
    drained: u64,
}

/// A place to come back to, until the next [`BitWriter::drain`].
pub(crate) struct Mark {
    bytes: usize,
    pending: (u64, u32),
}

impl BitWriter {
    /// Appends the `width` bits of `value`, which has no higher ones.
    #[inline(always)]
    pub(crate) fn push(&mut self, value: u64, width: u32) {
        self.pending |= value << self.pending_bits;
        let filled = self.pending_bits + width;
        if filled >= 64 {
            self.bytes.extend_from_slice(&self.pending.to_le_bytes());
            self.pending = value.unbounded_shr(64 - self.pending_bits);
        }
        self.pending_bits = filled % 64;
    }

    /// Appends `zeros` zeros and a one.
    #[inline(always)]
    pub(crate) fn push_unary(&mut self, mut zeros: u64) {
        while zeros >= 64 {
            self.push(0, 64);
            zeros -= 64;
        }
        self.push(1 << zeros, zeros as u32 + 1);
    }

    /// Appends zeros up to a whole byte.
    pub(crate) fn align(&mut self) {
        let whole = self.pending_bits.div_ceil(8) as usize;
        self.bytes.extend_from_slice(&self.pending.to_le_bytes()[..whole]);
        (self.pending, self.pending_bits) = (0, 0);
    }

    /// How many bits were written.
    pub(crate) fn position(&self) -> u64 {
        (self.drained + self.bytes.len() as u64) * 8 + u64::from(self.pending_bits)
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), pending: (self.pending, self.pending_bits) }
    }

    pub(crate) fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        (self.pending, self.pending_bits) = mark.pending;
    }

    /// Hands on the bytes that are complete.
    pub(crate) fn drain(&mut self, out: &mut dyn FnMut(&[u8])) {
        out(&self.bytes);
        self.drained += self.bytes.len() as u64;
        self.bytes.clear();
    }

    #[inline]
    pub(crate) fn drain_if_large(&mut self, out: &mut dyn FnMut(&[u8])) {
        if self.bytes.len() >= 64 << 10 {
            self.drain(out);
        }
    }

    /// Hands on all the rest, padded to a byte.
    pub(crate) fn finish(mut self, out: &mut dyn FnMut(&[u8])) {
        self.align();
        self.drain(out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::Portable;

    #[test]
    fn unary_codes_are_found_again_from_any_earlier_code() {
        let mut rng = fastrand::Rng::with_seed(2);
        let codes: Vec<u64> = (0..400).map(|_| rng.u64(0..400) >> rng.u32(0..9)).collect();
        let mut writer = BitWriter::default();
        let mut starts = vec![0];
        for &zeros in &codes {
            writer.push_unary(zeros);
            starts.push(starts.last().unwrap() + zeros + 1);
        }
        writer.align();
        for (first, &zeros) in codes.iter().enumerate() {
            assert_eq!(zeros_from(&writer.bytes, starts[first]), Some(zeros));
            let n = rng.usize(0..200);
            let expected = starts.get(first + n + 1).map(|next| next - 1);
            assert_eq!(select_from(Portable, &writer.bytes, starts[first], n as u32), expected);
        }
    }
}
