use super::*;
use crate::Quick;
use crate::cpu::{AnyCpu, Portable};

fn encoded(hashes: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(hashes.iter().copied(), hashes.len() as u64, &mut |piece| bytes.extend(piece));
    bytes
}

/// Every hash finds exactly its own ranks, on every processor. Returns bits a key.
fn check(mut hashes: Vec<u64>) -> f64 {
    hashes.sort_unstable();
    let bytes = encoded(&hashes);
    let trie = Trie::parse(&bytes, hashes.len() as u64).unwrap();
    let mut rank = 0;
    for equal in hashes.chunk_by(|a, b| a == b) {
        let expected = rank..rank + equal.len() as u64;
        let absent = equal[0].rotate_left(17);
        let candidates = trie.find(Portable, &bytes, absent, drop);
        assert!(candidates.clone().is_none_or(|ranks| ranks.end <= hashes.len() as u64));
        for cpu in AnyCpu::all() {
            assert_eq!(trie.find(cpu, &bytes, equal[0], drop), Some(expected.clone()));
            assert_eq!(trie.find(cpu, &bytes, absent, drop), candidates);
        }
        rank = expected.end;
    }
    bytes.len() as f64 * 8.0 / hashes.len() as f64
}

fn random(count: usize) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(count as u64);
    (0..count).map(|_| rng.u64(..)).collect()
}

#[test]
fn every_key_finds_its_rank_around_block_and_group_boundaries() {
    for count in [1, 2, 3, 159, 160, 161, 320, 40_959, 40_960, 40_961] {
        check(random(count));
    }
    check(vec![0, 1, u64::MAX - 1, u64::MAX]);
}

#[test]
fn a_million_keys_take_under_three_bits_each() {
    let bits = check(random(1_000_000));
    assert!((2.9..2.97).contains(&bits), "{bits}");
}

#[test]
fn equal_hashes_are_all_candidates() {
    let mut hashes = random(3000);
    hashes.extend_from_within(..100);
    hashes.extend_from_within(..10);
    hashes.extend(hashes[..20].iter().map(|hash| hash ^ 1).collect::<Vec<_>>());
    check(hashes);
}

#[test]
fn a_crowded_slot_overflows_no_step() {
    for crowd in [300, 1500, 200_000] {
        let mut hashes = random(100_000);
        hashes.extend(random(crowd).iter().map(|hash| 1 << 63 | hash >> 30));
        check(hashes);
    }
}

#[test]
fn three_keys_are_these_bytes() {
    let slot = |slot: u64, path: u64| slot << 57 | path << 54;
    let bytes = encoded(&[slot(1, 0b000), slot(1, 0b001), slot(9, 0)]);
    let occupied = [0b10, 0b10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    // From the right: starts 1 0 1, their closing 1, and depth 2 as 0 0 1.
    let starts_and_depths = [0b100_1101];
    let steps = [2048_u32 | 2048 << 12, (2048 + 3 - 160) | (2048 + 17 - 56) << 12];
    let steps = steps.map(|step| step.to_le_bytes()[..3].to_vec()).concat();
    assert_eq!(bytes, [&occupied[..], &starts_and_depths, &steps].concat());
}

#[test]
fn made_up_bytes_never_panic() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let sparse = rng.u8(..);
        let bytes: Vec<u8> = (0..rng.usize(..300)).map(|_| rng.u8(..) & sparse).collect();
        if let Some(trie) = Trie::parse(&bytes, rng.u64(1..2000)) {
            (0..20).for_each(|_| _ = trie.find(Portable, &bytes, rng.u64(..), drop));
        }
    }
}

#[test]
fn the_short_path_agrees_with_the_general_one_on_absent_hashes_too() {
    let mut hashes = random(50_000);
    hashes.sort_unstable();
    let bytes = encoded(&hashes);
    let trie = Trie::parse(&bytes, 50_000).unwrap();
    let mut unsure = 0;
    for hash in random(200_000).into_iter().chain(hashes) {
        let general = trie.find_any(&bytes, hash);
        match trie.locate(hash).unwrap().find(Portable, &bytes, drop) {
            Quick::Found(rank) => assert_eq!(general, Some(rank..rank + 1), "{hash:x}"),
            Quick::Absent => assert_eq!(general, None, "{hash:x}"),
            Quick::Unsure => unsure += 1,
        }
    }
    assert!(unsure < 2500, "{unsure}");
}

#[test]
fn both_guesses_are_near_the_rank() {
    let mut hashes = random(100_000);
    hashes.sort_unstable();
    let bytes = encoded(&hashes);
    let trie = Trie::parse(&bytes, 100_000).unwrap();
    for (rank, hash) in (0_u64..).zip(hashes) {
        assert!(trie.locate(hash).unwrap().prefetch(&bytes).abs_diff(rank) < 500);
        trie.find(Portable, &bytes, hash, |guess| assert!(guess.abs_diff(rank) < 40));
    }
}
