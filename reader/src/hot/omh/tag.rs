//! An entry of the fingerprint table.
//!
//! ```text
//! | 15: occupied | 14..3: fingerprint | 2..0: which of the eight fingerprints |
//! ```
//!
//! The eight are overlapping windows that cover the hash, so two hashes that differ at all differ in
//! one of them.

pub(super) const EMPTY: u16 = 0;

const OCCUPIED: u16 = 1 << 15;
const INDEX: u16 = 7;

#[inline(always)]
fn with_index(hash: u64, index: u16) -> u16 {
    hash.rotate_right(8 * u32::from(index)) as u16 & !INDEX | OCCUPIED | index
}

#[inline(always)]
pub(super) fn first(hash: u64) -> u16 {
    with_index(hash, 0)
}

#[inline(always)]
pub(super) fn matches(tag: u16, hash: u64) -> bool {
    with_index(hash, tag & INDEX) == tag
}

/// A tag that matches `hash` and none of `others`.
pub(super) fn exclusive(hash: u64, others: impl Iterator<Item = u64> + Clone) -> Option<u16> {
    (0..=INDEX)
        .map(|index| with_index(hash, index))
        .find(|&tag| !others.clone().any(|other| matches(tag, other)))
}
