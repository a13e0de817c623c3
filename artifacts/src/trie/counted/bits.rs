//! Fields of bits, lowest first.

/// The widest field that one [`peek`] is sure to hold.
pub(super) const MAX_FIELD_BITS: u32 = 56;

/// The bits from `position` on, of which [`MAX_FIELD_BITS`] are valid. `None` within eight bytes
/// of the end, which is what ends every decoding loop on damaged input.
#[inline(always)]
pub(super) fn peek(bytes: &[u8], position: u64) -> Option<u64> {
    let at = usize::try_from(position / 8).ok()?;
    let word = bytes.get(at..at.checked_add(8)?)?.first_chunk()?;
    Some(u64::from_le_bytes(*word) >> (position % 8))
}

#[inline(always)]
pub(super) fn low_bits(word: u64, width: u32) -> u64 {
    word & ((1 << width) - 1)
}

#[inline(always)]
pub(super) fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

#[inline(always)]
pub(super) fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}

/// Gathers fields, and hands them on as whole bytes.
#[derive(Default)]
pub(super) struct BitWriter {
    bytes: Vec<u8>,
    /// The last `position % 8` bits, which do not fill a byte yet.
    partial: u64,
    position: u64,
}

/// A place to come back to, until the next [`BitWriter::drain_if_large`].
pub(super) struct Mark {
    bytes: usize,
    partial: u64,
    position: u64,
}

impl BitWriter {
    /// How many bits were written.
    pub(super) fn position(&self) -> u64 {
        self.position
    }

    /// Appends `value`, which fits in `width` bits, at most [`MAX_FIELD_BITS`].
    #[inline]
    pub(super) fn push(&mut self, value: u64, width: u32) {
        let held = (self.position % 8) as u32;
        let word = self.partial | value << held;
        let whole_bytes = (held + width) / 8;
        // Writing all eight and cutting back is faster than a copy of varying length.
        let length = self.bytes.len() + whole_bytes as usize;
        self.bytes.extend_from_slice(&word.to_le_bytes());
        self.bytes.truncate(length);
        self.partial = word >> (whole_bytes * 8);
        self.position += u64::from(width);
    }

    pub(super) fn push_word(&mut self, word: u64) {
        self.push(low_bits(word, 32), 32);
        self.push(word >> 32, 32);
    }

    pub(super) fn pad_to_byte(&mut self) {
        self.push(0, (self.position.wrapping_neg() % 8) as u32);
    }

    pub(super) fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), partial: self.partial, position: self.position }
    }

    pub(super) fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        (self.partial, self.position) = (mark.partial, mark.position);
    }

    pub(super) fn drain_if_large(&mut self, out: &mut dyn FnMut(&[u8])) {
        if self.bytes.len() >= 64 << 10 {
            out(&self.bytes);
            self.bytes.clear();
        }
    }

    pub(super) fn finish(mut self, out: &mut dyn FnMut(&[u8])) {
        self.pad_to_byte();
        out(&self.bytes);
    }
}
