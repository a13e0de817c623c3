use std::ops::Range;
use std::sync::Barrier;
use std::thread;

use fastrand::Rng;

use super::hash;
use crate::hot::HotCache;

/// Looks key `number` up as a table would, checks what comes back, and says whether it was a hit.
fn look_up_sized(cache: &HotCache, number: u64, value_bytes: usize) -> bool {
    let key = number.to_le_bytes();
    let value = &hash(&key).to_le_bytes().repeat(value_bytes.div_ceil(8))[..value_bytes];
    let mut out = Vec::new();
    let hit = cache.get(hash(&key), &key, &mut out);
    if hit {
        assert_eq!(out, value);
    } else {
        cache.offer(hash(&key), &key, value);
    }
    hit
}

fn hit_rate(cache: &HotCache, keys: impl Iterator<Item = u64>) -> f64 {
    let hits: Vec<bool> = keys.map(|number| look_up_sized(cache, number, 8)).collect();
    hits.iter().filter(|&&hit| hit).count() as f64 / hits.len() as f64
}

fn passes(keys: Range<u64>, count: usize) -> impl Iterator<Item = u64> {
    std::iter::repeat_n(keys, count).flatten()
}

/// Both kinds, with about 1,200 slots.
fn small_caches() -> [HotCache; 2] {
    [HotCache::new(100_000, 16), HotCache::for_costly_misses(100_000, 16)]
}

fn cached_among(cache: &HotCache, numbers: Range<u64>) -> usize {
    let number = |key: &Vec<u8>| u64::from_le_bytes(key[..].try_into().unwrap());
    cache.keys().iter().filter(|key| numbers.contains(&number(key))).count()
}

#[test]
fn every_byte_is_within_the_budget_and_most_of_it_is_used() {
    for budget in [2_048, 5_000, 100_000, 3 << 20, 1 << 30] {
        for typical in [0, 16, 123, 256, 257, 5_000, usize::MAX] {
            let bytes = HotCache::new(budget, typical).stats().bytes as usize;
            assert!(bytes <= budget, "{bytes} of {budget} at {typical}");
            assert!(budget < 100_000 || typical > 5_000 || bytes > budget / 10 * 9);
        }
    }
}

#[test]
fn a_budget_of_nothing_caches_nothing() {
    let cache = HotCache::new(0, 16);
    cache.preload(1, b"", b"");
    assert_eq!(hit_rate(&cache, passes(0..10, 50)), 0.0);
    assert_eq!((cache.stats().misses, cache.keys().len()), (500, 0));
}

#[test]
fn a_scan_does_not_flush_the_hot_keys() {
    for cache in small_caches() {
        hit_rate(&cache, passes(0..400, 5));
        hit_rate(&cache, 1_000..61_000);
        let kept = cached_among(&cache, 0..400);
        assert!(kept > 380, "{kept}");
        // A resting thread wakes within one pass.
        hit_rate(&cache, 0..400);
        assert!(hit_rate(&cache, 0..400) > 0.95);
    }
}

#[test]
fn uniform_traffic_beside_hot_keys_does_not_displace_them() {
    for cache in small_caches() {
        let mut rng = Rng::with_seed(1);
        let traffic =
            (0..60_000).map(|at| if at % 2 == 0 { rng.u64(..400) } else { rng.u64(400..30_000) });
        hit_rate(&cache, traffic);
        assert!(cached_among(&cache, 0..400) > 390);
    }
}

#[test]
fn new_hot_keys_displace_old_ones() {
    for cache in small_caches() {
        let mut rng = Rng::with_seed(2);
        hit_rate(&cache, (0..30_000).map(|_| rng.u64(..1_500)));
        assert!(cache.stats().load() > 0.9);
        hit_rate(&cache, (0..30_000).map(|_| rng.u64(5_000..5_500)));
        assert!(hit_rate(&cache, 5_000..5_500) > 0.95);
    }
}

#[test]
fn skewed_traffic_is_served_nearly_as_well_as_by_the_best_fixed_set() {
    let cache = HotCache::new(100_000, 16);
    let mut rng = Rng::with_seed(3);
    let mut zipf = std::iter::repeat_with(|| 100_000f64.powf(rng.f64()) as u64);
    hit_rate(&cache, zipf.by_ref().take(60_000));
    let best = (cache.stats().capacity as f64).ln() / 100_000f64.ln();
    let rate = hit_rate(&cache, zipf.take(30_000));
    assert!(rate > best - 0.045, "{rate} against {best}");
}

#[test]
fn only_a_local_cache_is_passed_by_when_it_does_not_pay() {
    let [local, costly] = [HotCache::new(4 << 20, 16), HotCache::for_costly_misses(4 << 20, 16)];
    for cache in [&local, &costly] {
        hit_rate(cache, 0..12_000);
        assert_eq!(cache.stats().misses, 12_000);
    }
    assert!(local.stats().entries < 4_300);
    assert!(costly.stats().entries > 11_900);
}

#[test]
fn large_rows_are_cached_and_evicted_for_hotter_ones() {
    // The rows are far larger than was said, so chunks run out long before buckets.
    for typical in [100, 1_000] {
        let cache = HotCache::for_costly_misses(200_000, typical);
        for hot in [0..300, 1_000..1_005] {
            passes(hot, 30).for_each(|number| _ = look_up_sized(&cache, number, 2_000));
        }
        assert_eq!(cached_among(&cache, 1_000..1_005), 5, "{typical}");
        assert!(!(0..20).any(|_| look_up_sized(&cache, 9_999, 150_000)));
    }
}

#[test]
fn preloaded_keys_hit_at_once_even_in_a_full_cache_or_with_equal_hashes() {
    let [_, cache] = small_caches();
    hit_rate(&cache, 1_000..6_000);
    let hash_of = |number: u64| hash(&(number.min(390)).to_le_bytes());
    for number in 0..400u64 {
        cache.preload(hash_of(number), &number.to_le_bytes(), &number.to_be_bytes());
    }
    for number in 0..400u64 {
        let mut out = Vec::new();
        assert!(cache.get(hash_of(number), &number.to_le_bytes(), &mut out));
        assert_eq!(out, number.to_be_bytes());
    }
    assert!(cache.stats().stashed >= 9);
}

#[test]
fn keys_come_hottest_first() {
    let [cache, _] = small_caches();
    hit_rate(&cache, (0..300).flat_map(|cold| [7, cold]));
    assert_eq!(cache.keys()[0], 7u64.to_le_bytes());
}

#[test]
fn threads_that_evict_each_others_rows_read_only_whole_ones_and_lose_no_count() {
    // More threads than the cache has stripes, and few enough slots that reads meet writes.
    const THREADS: u64 = 6;
    const LOOKUPS: u64 = 40_000;
    let cache = HotCache::for_costly_misses(20_000, 1_000);
    let start = Barrier::new(THREADS as usize);
    thread::scope(|scope| {
        for seed in 0..THREADS {
            let (cache, start) = (&cache, &start);
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                start.wait();
                for at in 0..LOOKUPS {
                    let number = at / 50 + rng.u64(..12);
                    look_up_sized(cache, number, (number % 7 * 250) as usize);
                }
            });
        }
    });
    let stats = cache.stats();
    assert_eq!(stats.hits + stats.misses, THREADS * LOOKUPS);
    assert!(stats.hits > 10_000 && stats.misses > 1_000, "{stats:?}");
    assert_eq!(cache.keys().len() as u64, stats.entries);
}
