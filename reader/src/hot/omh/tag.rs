//! An entry of the fingerprint table.
//!
//! ```text
//! | 15: occupied | 14..6: fingerprint | 5..0: which fingerprint, as a rotation of the hash |
//! ```
//!
//! The eight rotations in use bring every bit of the hash into the fingerprint, so two hashes that
//! differ at all differ under one of them.

pub(super) const EMPTY: u16 = 0;

const OCCUPIED: u16 = 1 << 15;
const ROTATION: u16 = 63;

/// The rotation is taken modulo 64, so a whole tag can stand for its own.
#[inline(always)]
fn fingerprint(hash: u64, rotation: u16) -> u16 {
    hash.rotate_right(rotation.into()) as u16 | OCCUPIED
}

fn with_rotation(hash: u64, rotation: u16) -> u16 {
    fingerprint(hash, rotation) & !ROTATION | rotation
}

pub(super) fn first(hash: u64) -> u16 {
    with_rotation(hash, 0)
}

#[inline(always)]
pub(super) fn matches(tag: u16, hash: u64) -> bool {
    fingerprint(hash, tag) ^ tag <= ROTATION
}

/// A tag that matches `hash` and none of `others`.
pub(super) fn exclusive(hash: u64, others: impl Iterator<Item = u64> + Clone) -> Option<u16> {
    (0..=ROTATION)
        .step_by(8)
        .map(|rotation| with_rotation(hash, rotation))
        .find(|&tag| !others.clone().any(|other| matches(tag, other)))
}
