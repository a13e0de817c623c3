//! Reading fields of bits in a way that fails at the end, and signed numbers as fields.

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
pub(super) fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

#[inline(always)]
pub(super) fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}
