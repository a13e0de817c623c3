//! Which shard a key is in: entropy-learned hashing (Hentschel, Sirin and Idreos, 2022).
//!
//! Long keys hold far more randomness than choosing a shard needs, so a few of their 8-byte
//! words are hashed in place of the whole.

mod learn;

use serde::{Deserialize, Serialize};

use crate::hash::{KeyHash, fold, scale};
pub use learn::{is_skewed, is_too_short, learn, sample_size};

/// How keys are spread over shards.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Routing {
    /// Where the learned words start, in ascending order. With none, the whole key decides.
    pub words: Vec<u32>,
}

/// What the sample showed about learned routing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    /// The distinct keys in the sample.
    pub sampled_keys: u32,
    /// A lower bound on the Rényi-2 entropy of the best words, in hundredths of a bit.
    pub entropy_centibits: u32,
    /// What the shard count needs, in hundredths of a bit.
    pub needed_centibits: u32,
}

// The first hexadecimal digits of pi and of the golden ratio: constants with no pattern.
const SEED: u64 = 0x243f_6a88_85a3_08d3;
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

impl Routing {
    /// The name that `info` prints.
    pub fn kind(&self) -> &'static str {
        if self.words.is_empty() { "full" } else { "learned" }
    }

    /// The shard of `key`, whose full hash is `hash`.
    #[inline(always)]
    pub fn shard(&self, key: &[u8], hash: KeyHash, shard_count: u32) -> u32 {
        spread(self.partial_hash(key).unwrap_or(hash.0), shard_count)
    }

    /// The same for a caller that has no other use for the full hash, which learned words spare.
    #[inline(always)]
    pub fn shard_of(&self, key: &[u8], shard_count: u32) -> u32 {
        spread(self.partial_hash(key).unwrap_or_else(|| KeyHash::of(key).0), shard_count)
    }

    /// The hash of the length and the learned words, if there are any and `key` has them all.
    #[inline(always)]
    fn partial_hash(&self, key: &[u8]) -> Option<u64> {
        if self.words.is_empty() {
            return None;
        }
        let mut state = (key.len() as u64).wrapping_mul(MULTIPLIER);
        for &start in &self.words {
            let word = key.get(start as usize..)?.first_chunk()?;
            state = fold(state ^ u64::from_le_bytes(*word), MULTIPLIER);
        }
        Some(state)
    }
}

/// The remix makes the shard independent of the hash's high bits, which pick the slot.
#[inline(always)]
fn spread(hash: u64, shard_count: u32) -> u32 {
    scale(fold(hash ^ SEED, MULTIPLIER), shard_count.into()) as u32
}
