//! The hash that orders and indexes a shard.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// xxh3-64 of a whole canonical key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// The hash of `key`.
    #[inline(always)]
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }
}

/// What a keyless shard stores for `key`: the low `bits` of a hash that is independent of
/// [`KeyHash`], since an absent key that reaches a row already shares that one's leading bits.
#[inline]
pub fn signature(key: &[u8], bits: u8) -> u64 {
    xxh3_64_with_seed(key, 1) & u64::MAX.unbounded_shr(64 - u32::from(bits))
}

/// Maps `hash` onto `0..range`, keeping order.
#[inline(always)]
pub fn scale(hash: u64, range: u64) -> u64 {
    ((u128::from(hash) * u128::from(range)) >> 64) as u64
}

/// The two halves of a full product, combined.
#[inline(always)]
pub fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}
