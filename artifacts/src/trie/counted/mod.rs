//! The entropy-coded trie of Lim, Andersen and Kaminsky (2013), dense or stopping at blocks: the
//! `compact` and `sparse` indexes. It maps a hash to the rank, or the block, of its key.
//!
//! # The file
//!
//! ```text
//! | buckets: bits | corrections: bits | anchors: 16 bytes each | trailer: 8 bytes |
//! ```
//!
//! Integers are little-endian. Bit `i` of a part is bit `i % 8` of its byte `i / 8`, a field of
//! several bits has its lowest first, and a part is padded with zeros to a whole byte. `/` rounds
//! down. *Zigzag* maps 0, −1, 1, −2, … to 0, 1, 2, 3, …. The reader is told `keys` and
//! `block_keys`, which is 1 for `compact`; rank `r` is in block `r / block_keys`.
//!
//! The index counts **entries**. In the dense form an entry is a key. In the sparse form it is a
//! *boundary*: the last hash of one block and the first hash of the next, of which there are
//! `(keys − 1) / block_keys`. A boundary is in the bucket of its second hash.
//!
//! The **trailer** is `bucket_entries: u32`, `slope: u16`, `rank_width: u8`, `bit_width: u8`. There
//! are `B = max(1, ceil(entries / bucket_entries))` buckets. Of the 128-bit product `hash × B`, the
//! high half is the hash's bucket and the low half is its *path*.
//!
//! # The directory
//!
//! For each `b` in `0..=B` it gives `rank(b)`, the entries in earlier buckets, and `bit(b)`, the
//! bits that those take. There are `B / 32 + 2` **anchors**, each `rank: u64, bit: u64`, and `B + 1`
//! **corrections**, each a zigzag `dr` of `rank_width` bits and then a zigzag `db` of `bit_width`
//! bits. Neither width is over 56. With `lo` and `hi` the anchors `b / 32` and `b / 32 + 1`:
//!
//! ```text
//! rank(b) = lo.rank + (hi.rank − lo.rank) × (b % 32) / 32 + dr
//! bit(b)  = lo.bit  + (hi.bit  − lo.bit)  × (b % 32) / 32 + dr × slope / 16 + db
//! ```
//!
//! The paper stores 16-bit offsets from the anchor. Corrections to a straight line take about
//! half of that, which pays for smaller buckets, and they widen instead of overflowing.
//!
//! Bucket `b` has `n = rank(b + 1) − rank(b)` entries. It is **plain** if it takes exactly 64 bits
//! for each of their hashes: it then holds those, in ascending order. Any other is a **trie** over
//! paths, highest bit first, with its nodes in pre-order. A bucket is written plain if it has over
//! `4 × bucket_entries + 64` entries, if a trie cannot hold it, or if that would be no shorter.
//!
//! # A dense bucket
//!
//! A key's rank is `rank(b)` plus the keys before it in the bucket. A trie cannot hold equal hashes.
//!
//! A node of one key is a leaf, and takes no bits. A node of `n` keys is the code of `left`, the
//! number of them whose next bit is 0; then its left child; then its right one. If all `n` have the
//! same next bit, `left` is 0 and there is one child, which a lookup enters whatever its own bit is.
//!
//! - For `n ≤ 64`, `left` has a **Huffman code**. Symbol 0 weighs 2, and symbol `s` in `1..n`
//!   weighs `n choose s`; a weight under `2ⁿ / 4096` is raised to that. The two lightest trees
//!   are joined until one is left. Among equal weights the older tree goes first, and symbols are
//!   the oldest, in their order. A symbol's depth is the length of its code. Codes are canonical,
//!   as in DEFLATE: ascending by length and then by symbol, and written highest bit first.
//! - For larger `n` it has an **Elias-gamma code** of order `k = floor(log₂ n) / 2`. With
//!   `v = zigzag(left − n / 2) + 2ᵏ` and `w = floor(log₂ v)`, that is `w − k` zeros, a one, and a
//!   field of the low `w` bits of `v`.
//!
//! # A sparse bucket
//!
//! In a plain bucket, if `p` hashes are less than the one sought and `q` are at most that, its
//! blocks are `rank(b) + (p + 1) / 2` to `rank(b) + q / 2`, inclusive.
//!
//! A trie holds a *separator* for each boundary: 0 if its first hash is in an earlier bucket, or else
//! the path of its second hash, cleared below the highest bit in which the two paths differ. A
//! hash's block is `rank(b)` plus the number of separators that are at most its path.
//!
//! - A node of no separators lies within one block, and takes no bits.
//! - A node of `n ≥ 2` is `zigzag(n / 2 − left)` zeros and a one, where `left` of them have 0 as
//!   their next bit; then its left child; then its right one.
//! - A node of one holds that separator's *tail*: its remaining `t` bits, up to its last one. With
//!   `v = zigzag(t − min(16, log₂ block_keys))`, that is `v / 2` zeros, a one, the bit `v % 2`, and
//!   if `t > 1` the tail without its last one, as a number in a field of `t − 1` bits.
//!
//! A trie cannot hold a boundary of equal hashes, a run of over 48 zeros, or a tail of over 48 bits.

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
