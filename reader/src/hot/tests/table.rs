use std::collections::HashMap;

use fastrand::Rng;

use super::hash;
use crate::hot::omh::{Omh, Shape, Sink};

#[derive(Default)]
struct Counting {
    value: Vec<u8>,
    bucket_reads: usize,
}

impl Sink for Counting {
    fn room(&mut self, bytes: usize) -> &mut [u8] {
        self.value.room(bytes)
    }

    fn keep(&mut self, bytes: usize) {
        self.value.keep(bytes);
    }

    fn note_bucket_read(&mut self) {
        self.bucket_reads += 1;
    }
}

fn table(sub_tables: usize, buckets: usize, bucket_words: usize, stash: usize) -> Omh {
    Omh::new(Shape { sub_tables, buckets, bucket_words, stash, chunks: 0, chunk_words: 4 }).unwrap()
}

/// Returns the buckets that were read.
fn assert_query(table: &Omh, hash: u64, key: &[u8], expected: Option<&Vec<u8>>) -> usize {
    let mut out = Counting::default();
    let found = table.get(hash, key, &mut out);
    assert_eq!(found.then_some(&out.value), expected, "{key:?}");
    assert!(out.bucket_reads <= 1);
    out.bucket_reads
}

/// Random inserts, replacements and deletes, with every key queried now and then.
fn assert_acts_as_a_map(table: &mut Omh, keys: usize, seed: u64, hash: impl Fn(&[u8]) -> u64) {
    let mut rng = Rng::with_seed(seed);
    // Among them the empty key, and keys that differ only in trailing zeros.
    let keys: Vec<Vec<u8>> = (0..keys)
        .map(|at| [&(at / 8).to_le_bytes()[..(at / 8).min(3)], &vec![0; at % 8 * 5]].concat())
        .collect();
    let mut model = HashMap::new();
    for step in 1..=keys.len() * 4 {
        let key = &keys[rng.usize(..keys.len())];
        if rng.u8(..3) == 0 {
            assert_eq!(table.remove(hash(key), key), model.remove(key).is_some());
        } else {
            let longest = if rng.u8(..8) == 0 { 200 } else { 20 };
            let value: Vec<u8> = (0..rng.usize(..longest)).map(|_| rng.u8(..)).collect();
            table.insert(hash(key), key, &value).unwrap();
            model.insert(key, value);
        }
        assert_query(table, hash(key), key, model.get(key));
        if step % keys.len() == 0 {
            assert_eq!(table.entries(), model.len());
            for key in &keys {
                assert_query(table, hash(key), key, model.get(key));
            }
        }
    }
}

#[test]
fn a_query_reads_at_most_one_bucket_through_deletes_and_extensions() {
    for (seed, (sub_tables, buckets, bucket_words, stash)) in
        (0..).zip([(1, 200, 2, 0), (2, 100, 3, 4), (4, 64, 8, 32), (8, 50, 6, 1)])
    {
        let mut table = table(sub_tables, buckets, bucket_words, stash);
        assert_acts_as_a_map(&mut table, 2_000, seed, hash);
        assert!(table.sub_tables() > sub_tables + 1, "it was never extended");
    }
}

#[test]
fn keys_whose_first_fingerprints_are_equal_get_other_ones() {
    let mut table = table(4, 500, 8, 0);
    assert_acts_as_a_map(&mut table, 1_000, 1, |key| hash(key) << 24);
    assert_eq!(table.stashed(), 0);
}

#[test]
fn keys_with_equal_hashes_go_to_the_stash_and_cause_no_extension() {
    let mut table = table(4, 1_000, 4, 2);
    assert_acts_as_a_map(&mut table, 300, 2, |key| hash(&[hash(key) as u8 % 16]));
    assert!(table.stashed() > 100);
    assert_eq!(table.sub_tables(), 4);
}

#[test]
fn no_insert_fails_in_a_table_far_too_small() {
    for buckets in [0, 1] {
        assert_acts_as_a_map(&mut table(2, buckets, 4, 0), 300, 3, hash);
    }
}

#[test]
fn a_stored_key_takes_exactly_one_read_and_an_absent_one_hardly_any() {
    let mut table = table(8, 4_096, 3, 32);
    let key = |number: u64| number.to_le_bytes().to_vec();
    for key in (0..20_000).map(key) {
        table.insert(hash(&key), &key, &key).unwrap();
    }
    assert_eq!((table.sub_tables(), table.stashed()), (8, 0));
    let stored = (0..20_000).map(key).map(|key| assert_query(&table, hash(&key), &key, Some(&key)));
    assert_eq!(stored.sum::<usize>(), 20_000);
    let absent = (20_000..40_000).map(key).map(|key| assert_query(&table, hash(&key), &key, None));
    assert!(absent.sum::<usize>() < 300);
}

#[test]
fn deletes_give_back_buckets_footprints_and_chunks() {
    let mut table = table(4, 64, 2, 4);
    let mut cycle = |round: u64| {
        let keys = (0..20).map(|at| (round * 20 + at).to_le_bytes());
        keys.clone().for_each(|key| table.insert(hash(&key), &key, &[7; 100]).unwrap());
        assert!(keys.into_iter().all(|key| table.remove(hash(&key), &key)));
        table.bytes()
    };
    let first = cycle(0);
    assert_eq!((1..500).map(cycle).max(), Some(first));
}

#[test]
fn the_largest_entry_is_stored_and_a_larger_one_is_refused() {
    let mut table = table(2, 4, 4, 1);
    let (key, value) = (vec![1; 4_095], vec![2; (1 << 20) - 1]);
    table.insert(1, &key, &value).unwrap();
    assert!(table.insert(1, &key, &vec![0; 1 << 20]).is_err());
    assert!(table.insert(2, &[0; 4_096], b"").is_err());
    assert_query(&table, 1, &key, Some(&value));
}
