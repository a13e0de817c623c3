//! Writes the index in one pass over the sorted hashes, holding one bucket at a time.

use super::directory::{self, Start};
use super::sparse::UsualTail;
use super::{HASH_BITS, dense, entry_count, sparse};
use crate::bits::BitWriter;
use crate::hash::scale;

/// A lookup skips half a bucket. This is about the smallest that stays under 2.52 bits a key.
const DENSE_BUCKET_ENTRIES: u32 = 144;
/// Skipped in about the time of a dense bucket, and 0.88 bits a key at 8 keys a block.
const SPARSE_BUCKET_ENTRIES: u32 = 40;
/// Keeps the longest Elias-gamma code within one field.
const MAX_BUCKET_ENTRIES: u64 = 1 << 20;

/// Writes to `out` the index of `keys` hashes, at least one, given in ascending order.
/// `block_keys` is 1 for a dense index, or a larger power of two for a sparse one.
pub fn encode(
    sorted_hashes: &mut dyn Iterator<Item = u64>,
    keys: u64,
    block_keys: u64,
    out: &mut dyn FnMut(&[u8]),
) {
    let bucket_entries = if block_keys == 1 { DENSE_BUCKET_ENTRIES } else { SPARSE_BUCKET_ENTRIES };
    encode_in_buckets(sorted_hashes, keys, block_keys, bucket_entries, out);
}

/// The size of a dense index, directory included, with `bucket_keys` keys a bucket on average.
pub fn bits_per_key(sorted_hashes: &[u64], bucket_keys: u64) -> f64 {
    let (keys, mut bytes) = (sorted_hashes.len() as u64, 0);
    let bucket_entries = bucket_keys.clamp(1, MAX_BUCKET_ENTRIES) as u32;
    let mut hashes = sorted_hashes.iter().copied();
    encode_in_buckets(&mut hashes, keys, 1, bucket_entries, &mut |part| bytes += part.len());
    bytes as f64 * 8.0 / keys as f64
}

pub(super) fn encode_in_buckets(
    sorted_hashes: &mut dyn Iterator<Item = u64>,
    keys: u64,
    block_keys: u64,
    bucket_entries: u32,
    out: &mut dyn FnMut(&[u8]),
) {
    let buckets = directory::bucket_count(entry_count(keys, block_keys), bucket_entries);
    let file = File { buckets, bucket_entries, out };
    if block_keys == 1 {
        file.write(sorted_hashes, |hashes, bits| dense::write(hashes, buckets, bits));
    } else {
        let usual = UsualTail::new(block_keys);
        let boundaries = sparse::boundaries(sorted_hashes, block_keys);
        file.write(boundaries, |boundaries, bits| sparse::write(boundaries, buckets, usual, bits));
    }
}

/// What a bucket counts: a key, or a boundary between blocks.
pub(super) trait Entry: Copy {
    /// How many hashes a plain bucket holds for each.
    const HASHES: u64;

    /// The hash that decides its bucket.
    fn hash(self) -> u64;

    fn write_plain(self, out: &mut BitWriter);
}

struct File<'a> {
    buckets: u64,
    bucket_entries: u32,
    out: &'a mut dyn FnMut(&[u8]),
}

impl File<'_> {
    fn write<E: Entry>(
        self,
        entries: impl Iterator<Item = E>,
        write_trie: impl Fn(&[E], &mut BitWriter) -> Option<()>,
    ) {
        let Self { buckets, bucket_entries, out } = self;
        let crowded = 4 * bucket_entries as usize + 64;
        let mut entries = entries.peekable();
        let mut bits = BitWriter::default();
        let (mut starts, mut held, mut rank) = (Vec::new(), Vec::new(), 0);
        for bucket in 0..buckets {
            let (mark, start) = (bits.mark(), bits.position());
            starts.push(Start { rank, bit: start });
            let mut rest = std::iter::from_fn(|| {
                entries.next_if(|next| scale(next.hash(), buckets) == bucket)
            });
            held.clear();
            held.extend(rest.by_ref().take(crowded + 1));
            if held.len() <= crowded
                && write_trie(&held, &mut bits).is_some()
                && bits.position() - start < held.len() as u64 * E::HASHES * HASH_BITS
            {
                rank += held.len() as u64;
            } else {
                bits.rewind(mark);
                for entry in held.iter().copied().chain(rest) {
                    entry.write_plain(&mut bits);
                    bits.drain_if_large(out);
                    rank += 1;
                }
            }
            bits.drain_if_large(out);
        }
        starts.push(Start { rank, bit: bits.position() });
        directory::write(&starts, bucket_entries, &mut bits);
        bits.finish(out);
    }
}
