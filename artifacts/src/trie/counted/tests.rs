//! The index against a sorted vector.

use fastrand::Rng;

use super::write::encode_in_buckets;
use super::*;
use crate::hash::KeyHash;

fn sorted(hashes: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut hashes: Vec<u64> = hashes.into_iter().collect();
    hashes.sort_unstable();
    hashes
}

fn random(count: usize, seed: u64) -> Vec<u64> {
    let mut rng = Rng::with_seed(seed);
    sorted((0..count).map(|_| rng.u64(..)))
}

fn encoded(hashes: &[u64], block_keys: u64) -> Vec<u8> {
    let (mut bytes, keys) = (Vec::new(), hashes.len() as u64);
    encode(&mut hashes.iter().copied(), keys, block_keys, &mut |part| bytes.extend(part));
    bytes
}

/// Every hash gives exactly its blocks, and an absent one at most one block.
fn assert_finds_all(hashes: &[u64], block_keys: u64) {
    let (bytes, keys) = (encoded(hashes, block_keys), hashes.len() as u64);
    let trie = Trie::parse(&bytes, keys, block_keys).unwrap();
    let mut rank = 0;
    for equal in hashes.chunk_by(u64::eq) {
        let end = rank + equal.len() as u64;
        let expected = rank / block_keys..end.div_ceil(block_keys);
        assert_eq!(trie.find(&bytes, equal[0]), expected, "{keys} keys, {block_keys} a block");
        rank = end;
    }
    let neighbours = hashes.iter().take(100).map(|hash| hash ^ 1);
    for absent in random(100, 99).into_iter().chain(neighbours).chain([0, u64::MAX]) {
        if hashes.binary_search(&absent).is_err() {
            let found = trie.find(&bytes, absent);
            assert!(found.end - found.start <= 1 && found.end <= keys.div_ceil(block_keys));
        }
    }
}

fn assert_finds_all_dense_and_sparse(hashes: &[u64]) {
    for block_keys in [1, 2, 8, 64, 1 << 20] {
        assert_finds_all(hashes, block_keys);
    }
}

#[test]
fn every_key_is_found_at_sizes_around_each_boundary() {
    let around = [144, 288, 40 * 8, 40 * 64, 31 * 144, 32 * 144, 64 * 144, 32 * 40 * 8];
    for count in (1..=70).chain(around.into_iter().flat_map(|at| [at - 1, at, at + 1])) {
        assert_finds_all_dense_and_sparse(&random(count, count as u64));
    }
}

#[test]
fn an_index_of_no_keys_or_of_other_keys_is_refused() {
    assert!(Trie::parse(&encoded(&[], 1), 0, 1).is_none());
    let bytes = encoded(&random(500, 1), 1);
    assert!(Trie::parse(&bytes, 500, 1).is_some());
    for (keys, block_keys) in [(499, 1), (501, 1), (u64::MAX, 1), (500, 0), (500, 3)] {
        assert!(Trie::parse(&bytes, keys, block_keys).is_none());
    }
    assert!((0..bytes.len()).all(|cut| Trie::parse(&bytes[..cut], 500, 1).is_none()));
}

#[test]
fn keys_with_equal_hashes_are_all_in_the_range() {
    let distinct = random(5_000, 2);
    let repeats = distinct.iter().step_by(700).flat_map(|&hash| vec![hash; 1 + hash as usize % 20]);
    assert_finds_all_dense_and_sparse(&sorted(distinct.iter().copied().chain(repeats)));
    assert_finds_all_dense_and_sparse(&[7, 7]);
    assert_finds_all_dense_and_sparse(&vec![u64::MAX; 70_000]);
}

#[test]
fn hashes_that_part_only_in_their_last_bits_are_told_apart() {
    for count in [2, 3, 13, 24, 25, 64, 65, 128, 500] {
        assert_finds_all_dense_and_sparse(&sorted(0..count));
        assert_finds_all_dense_and_sparse(&sorted((0..count).map(|at| u64::MAX - at)));
        // Lookups to the right have to skip the deep subtree.
        assert_finds_all_dense_and_sparse(&sorted((0..count).chain(random(40, count))));
    }
    assert_finds_all_dense_and_sparse(&sorted((0..64).map(|bit| 1 << bit)));
    assert_finds_all_dense_and_sparse(&sorted((0..64).map(|bit| !(1 << bit))));
}

#[test]
fn lopsided_tries_use_the_rare_codes_correctly() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..200 {
        let mut hashes =
            sorted((0..rng.usize(2..400)).map(|_| rng.u64(..) & rng.u64(..) & rng.u64(..)));
        hashes.dedup();
        assert_finds_all(&hashes, 1 << rng.u32(..3));
    }
}

#[test]
fn a_crowded_bucket_overflows_nothing_and_is_streamed() {
    let hashes = sorted((0..300_000).map(|at| (1 << 62) + at * 3).chain(random(20_000, 4)));
    assert_finds_all(&hashes, 1);
    assert_finds_all(&hashes, 16);
    let mut largest_part = 0;
    let keys = hashes.len() as u64;
    encode(&mut hashes.into_iter(), keys, 1, &mut |part| {
        largest_part = largest_part.max(part.len())
    });
    assert!(largest_part < 100_000, "{largest_part}");
}

#[test]
fn a_million_keys_take_what_the_paper_says() {
    let hashes = random(1_000_000, 5);
    let bits = |block_keys| encoded(&hashes, block_keys).len() as f64 * 8.0 / 1e6;
    let (dense, sparse, sparser) = (bits(1), bits(8), bits(64));
    assert!(dense <= 2.51 && sparse < 0.9 && sparser < 0.2, "{dense}, {sparse}, {sparser}");
    assert_eq!(bits_per_key(&hashes, 144), dense);
    assert!(bits_per_key(&hashes, 512) < dense);
}

#[test]
fn the_likely_byte_is_within_a_cache_line_of_the_bucket() {
    let hashes = random(100_000, 6);
    let bytes = encoded(&hashes, 1);
    let trie = Trie::parse(&bytes, 100_000, 1).unwrap();
    let directory = directory::Directory::parse(&bytes, 100_000).unwrap();
    for &hash in hashes.iter().step_by(50) {
        let start = directory.start(&bytes, crate::hash::scale(hash, directory.buckets)).unwrap();
        assert!(trie.likely_byte(&bytes, hash).abs_diff(start.bit as usize / 8) < 64);
    }
}

#[test]
fn damaged_bytes_never_panic_or_give_a_range_past_the_end() {
    let mut rng = Rng::with_seed(7);
    let hashes = sorted(random(6_000, 8).into_iter().chain([5, 5]));
    let (keys, mut parsed) = (hashes.len() as u64, 0);
    for block_keys in [1, 8] {
        let whole = encoded(&hashes, block_keys);
        for _ in 0..3_000 {
            let mut bytes = whole.clone();
            // Half of the damage goes to the directory, which is a small part of the file.
            let earliest = if rng.bool() { 0 } else { bytes.len() - 120 };
            let from = rng.usize(earliest..bytes.len());
            let length = 1 << rng.u32(..11);
            let fill = rng.choice([Some(0), Some(255), None]).unwrap();
            for byte in bytes[from..].iter_mut().take(length) {
                *byte = fill.unwrap_or_else(|| rng.u8(..));
            }
            let Some(trie) = Trie::parse(&bytes, keys, block_keys) else { continue };
            parsed += 1;
            for _ in 0..50 {
                let hash = rng.u64(..);
                let found = trie.find(&bytes, hash);
                assert!(found.start <= found.end && found.end <= keys.div_ceil(block_keys));
                assert!(trie.likely_byte(&bytes, hash) < bytes.len());
                assert!(trie.find(&bytes[..from], hash).end <= keys.div_ceil(block_keys));
            }
        }
    }
    assert!(parsed > 2_000, "{parsed}");
}

#[test]
#[rustfmt::skip]
fn five_keys_in_two_buckets_take_exactly_these_bytes() {
    // Bucket 0 has the paths 000, 001 and 100. Bucket 1 has 010 and 110.
    let hashes = [0b0000, 0b0001, 0b0100, 0b1010, 0b1110].map(|top: u64| top << 60);
    let mut bytes = Vec::<u8>::new();
    encode_in_buckets(&mut hashes.into_iter(), 5, 1, 3, &mut |part| bytes.extend(part));
    assert_eq!(bytes, [
        // From the lowest bit: 2 of 3 go left (0), both go one way (0), 1 of 2 goes left (1).
        // Then bucket 1: 1 of 2 goes left (1).
        0b1100,
        // Rank corrections 0, +1, 0 as two bits each. Bit corrections are 0, +1, 0 too.
        0b1010_0000, 0b0000,
        0, 0, 0, 0, 0, 0, 0, 0,    0, 0, 0, 0, 0, 0, 0, 0, // anchor: rank 0, bit 0
        80, 0, 0, 0, 0, 0, 0, 0,  64, 0, 0, 0, 0, 0, 0, 0, // anchor: 16 times rank 5 and bit 4
        3, 0, 0, 0,                                        // bucket_entries
        12, 0,                                             // slope: 4 bits × 16 / 5 keys
        2, 2,                                              // rank_width, bit_width
    ]);
}

#[test]
#[rustfmt::skip]
fn three_blocks_of_two_keys_take_exactly_these_bytes() {
    // The separators are 011 and 11.
    let hashes = [0b000, 0b010, 0b011, 0b101, 0b111].map(|top: u64| top << 61);
    assert_eq!(encoded(&hashes, 2), [
        // From the lowest bit: 1 of 2 goes left (1); a tail of two bits (01, 0) that starts with
        // a one (1); a tail of one bit (1, 0). There are no corrections.
        0b011_0101,
        0, 0, 0, 0, 0, 0, 0, 0,    0, 0, 0, 0, 0, 0, 0, 0, // anchor: rank 0, bit 0
        64, 0, 0, 0, 0, 0, 0, 0, 224, 0, 0, 0, 0, 0, 0, 0, // anchor: 32 times rank 2 and bit 7
        40, 0, 0, 0,                                       // bucket_entries
        56, 0,                                             // slope: 7 bits × 16 / 2 boundaries
        0, 0,                                              // rank_width, bit_width
    ]);
}

#[test]
fn the_codes_of_large_nodes_never_change() {
    let hashes = sorted((0..20_000u32).map(|key| KeyHash::of(&key.to_le_bytes()).0));
    let digests = [1, 8].map(|block_keys| KeyHash::of(&encoded(&hashes, block_keys)).0);
    assert_eq!(digests, [1_865_326_260_566_431_759, 17_154_046_843_368_864_341]);
}
