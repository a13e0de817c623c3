//! Sorts slots by hash. Hashes are spread evenly, so two counting passes on their leading bits
//! leave nearly every slot in its place; crowded ones fall back to a comparison sort.

use keyship_artifacts::KeyHash;

pub(super) const SLOT_BYTES: usize = 16;

/// A row's hash, and where its record starts.
pub(super) type Slot = [u8; SLOT_BYTES];

/// The first pass leaves buckets of about this many slots, which fit the nearest cache.
const BUCKET_SLOTS: usize = 1024;
/// More places to write to at once than this, and the first pass misses the cache.
const MOST_FIRST_BITS: u32 = 12;
const LARGEST_COUNTED_BUCKET: usize = 1 << 16;
/// Past this many slots with the same leading bits, insertion would be quadratic.
const LARGEST_CROWD: u32 = 24;

#[inline(always)]
pub(super) fn slot(hash: KeyHash, start: usize) -> Slot {
    (u128::from(hash.0) | (start as u128) << 64).to_le_bytes()
}

#[inline(always)]
pub(super) fn hash(slot: &Slot) -> KeyHash {
    KeyHash(u128::from_le_bytes(*slot) as u64)
}

#[inline(always)]
pub(super) fn start(slot: &Slot) -> usize {
    (u128::from_le_bytes(*slot) >> 64) as usize
}

/// Puts the slots of `chunks` into `sorted`, which has room for exactly those.
pub(super) fn sort_into<'a>(chunks: impl Iterator<Item = &'a [Slot]> + Clone, sorted: &mut [Slot]) {
    let bits = (sorted.len() / BUCKET_SLOTS).max(2).ilog2().min(MOST_FIRST_BITS);
    let bucket_of = |slot: &Slot| (hash(slot).0 >> (64 - bits)) as usize;
    let mut ends = vec![0; 1 << bits];
    chunks.clone().flatten().for_each(|slot| ends[bucket_of(slot)] += 1);
    let mut before = 0;
    ends.iter_mut().for_each(|count| before += std::mem::replace(count, before));
    chunks.flatten().for_each(|slot| {
        let next = &mut ends[bucket_of(slot)];
        sorted[*next] = *slot;
        *next += 1;
    });

    let (mut start, mut copy, mut counts) = (0, Vec::new(), Vec::new());
    for end in ends {
        sort_bucket(&mut sorted[start..end], bits, &mut copy, &mut counts);
        start = end;
    }
}

/// Sorts slots whose hashes share their first `shared_bits`.
fn sort_bucket(bucket: &mut [Slot], shared_bits: u32, copy: &mut Vec<Slot>, counts: &mut Vec<u32>) {
    if !(32..=LARGEST_COUNTED_BUCKET).contains(&bucket.len()) {
        return bucket.sort_unstable_by_key(hash);
    }
    let bits = bucket.len().ilog2() + 2;
    let place_of = |slot: &Slot| (hash(slot).0 << shared_bits >> (64 - bits)) as usize;
    counts.clear();
    counts.resize(1 << bits, 0);
    bucket.iter().for_each(|slot| counts[place_of(slot)] += 1);
    if counts.iter().fold(0, |most, &count| count.max(most)) > LARGEST_CROWD {
        return bucket.sort_unstable_by_key(hash);
    }
    let mut before = 0;
    counts.iter_mut().for_each(|count| before += std::mem::replace(count, before));
    copy.clear();
    copy.extend_from_slice(bucket);
    for slot in copy {
        let next = &mut counts[place_of(slot)];
        bucket[*next as usize] = *slot;
        *next += 1;
    }
    for next in 1..bucket.len() {
        let mut at = next;
        while at > 0 && hash(&bucket[at - 1]) > hash(&bucket[at]) {
            bucket.swap(at - 1, at);
            at -= 1;
        }
    }
}
