//! The entropy-coded trie of Lim, Andersen and Kaminsky (2013), dense or stopping at blocks: the
//! `compact` and `sparse` indexes. It maps a hash to the rank, or the block, of its key.
//!
//! ```text
//! | buckets: bits | corrections: bits | anchors: 16 bytes each | trailer: 8 bytes |
//! ```
//!
//! A hash picks a bucket, which the anchors and corrections locate. The bucket is a trie that says
//! how many *entries* lie to the left: keys in the dense form, and boundaries between blocks in the
//! sparse one. `docs/format.md` has every bit, under "`index.bin`, compact and sparse".

mod bits;
mod codes;
mod dense;
mod directory;
mod read;
mod sparse;
#[cfg(test)]
mod tests;
mod write;

pub use read::Trie;
pub use write::{bits_per_key, encode};

/// What a plain bucket takes for each hash.
const HASH_BITS: u64 = 64;

/// The keys of a dense index, or the boundaries of a sparse one.
fn entry_count(keys: u64, block_keys: u64) -> u64 {
    if block_keys == 1 { keys } else { keys.saturating_sub(1) / block_keys }
}
