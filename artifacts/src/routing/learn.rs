//! Chooses the words that route a key, from a sample, and judges whether shards are even.
//!
//! Half of the sample picks words greedily; the other half bounds their Rényi-2 entropy from
//! below. All of it is integer arithmetic, so every host learns the same routing.

use super::{Evidence, MULTIPLIER, Routing};
use crate::hash::{KeyHash, fold};

const WORD_BYTES: usize = 8;
/// Shards within 5% of their mean on average need `shards / 0.05²` equally likely values.
const VALUES_PER_SHARD: u128 = 400;
/// Past this many words, each waiting for the last, hashing the whole key is about as fast.
const MAX_WORDS: usize = 8;
/// Of a very long key, only this many words at each end are considered.
const WORDS_AT_EACH_END: usize = 32;
/// Enough keys to tell a good word from a bad one. Only the choice rests on them, not the proof.
const KEYS_PER_CHOICE: usize = 4096;
/// A sampled key costs a few times what a built one does, so one in this many is sampled.
const ROWS_PER_SAMPLED_KEY: u64 = 256;
/// Up to this many rows, even the largest sample is over in a moment.
const FEW_ROWS: u64 = 8192;

/// How many of about `rows` rows are worth sampling for [`learn`].
pub fn sample_size(shard_count: u32, rows: u64) -> usize {
    if shard_count <= 1 {
        return 0;
    }
    // At 2,048 keys a shard, chance moves a shard's share by about 2%, so a real 10% shows.
    let ample = (u64::from(shard_count.min(64)) * 2048).max(8192);
    // An eighth more than the proof takes, which is twice the root of 40 times what is needed.
    let least = (40 * VALUES_PER_SHARD as u64 * u64::from(shard_count)).isqrt() * 9 / 4;
    let affordable = if rows <= FEW_ROWS { ample } else { rows / ROWS_PER_SAMPLED_KEY };
    affordable.max(least).min(ample) as usize
}

/// Whether keys of `bytes` always get the full hash, so that a large sample is wasted on them.
pub fn is_too_short(bytes: usize, rows: u64) -> bool {
    word_limit(bytes) == 0 && rows > FEW_ROWS
}

/// Words that cover most of a key save nothing.
fn word_limit(key_bytes: usize) -> usize {
    (key_bytes * 3 / 4 / WORD_BYTES).min(MAX_WORDS)
}

/// The cheapest routing that `sample` proves even over `shard_count` shards, or the full hash.
/// Repeats in the sample, and its order, make no difference.
pub fn learn(sample: &[&[u8]], shard_count: u32) -> (Routing, Evidence) {
    let keys = distinct_in_hash_order(sample);
    let needed = VALUES_PER_SHARD * u128::from(shard_count.max(1));
    let mut evidence = Evidence {
        sampled_keys: u32::try_from(keys.len()).unwrap_or(u32::MAX),
        entropy_centibits: 0,
        needed_centibits: log2_centibits(needed),
    };
    if shard_count <= 1 || keys.is_empty() {
        return (Routing::default(), evidence);
    }

    // Hash order is random order, so both halves look like the whole.
    let (training, held_out) = keys.split_at(keys.len() / 2);
    let mut lengths: Vec<usize> = keys.iter().map(|(_, key)| key.len()).collect();
    let typical_length = *lengths.select_nth_unstable(keys.len() / 2).1;
    let mut candidates = words_within(*lengths.select_nth_unstable(keys.len() / 10).1);

    let mut routing = Routing::default();
    let mut colliding: Vec<Prefix> = training.iter().map(|&(_, key)| Prefix::new(key)).collect();
    while routing.words.len() < word_limit(typical_length) {
        let Some(word) = take_best_word(&mut candidates, &colliding) else { break };
        routing.words.push(word);
        routing.words.sort_unstable();
        let proven = proven_values(&routing, held_out);
        evidence.entropy_centibits = log2_centibits(proven);
        if proven >= needed && spreads_evenly(&routing, &keys, shard_count) {
            return (routing, evidence);
        }
        colliding = still_colliding(&colliding, word);
    }
    (Routing::default(), evidence)
}

/// Whether the largest shard is over 1.1 times the mean, by more than chance explains.
pub fn is_skewed(keys_per_shard: &[u64]) -> bool {
    let total: u128 = keys_per_shard.iter().map(|&keys| u128::from(keys)).sum();
    let largest = u128::from(keys_per_shard.iter().copied().max().unwrap_or(0));
    // A false alarm restarts a build, so it is held to about one in a million (e⁻¹⁴).
    largest * keys_per_shard.len() as u128 * 10 > total * 11 && beyond_chance(keys_per_shard, 14)
}

/// Whether a fair hash gives so large a shard with probability under `e^-surprise`, by
/// Bernstein's inequality and a union over the shards.
fn beyond_chance(keys_per_shard: &[u64], surprise: u32) -> bool {
    let Some(&largest) = keys_per_shard.iter().max() else { return false };
    let total: u128 = keys_per_shard.iter().map(|&keys| u128::from(keys)).sum();
    let mean = total.div_ceil(keys_per_shard.len() as u128);
    let excess = u128::from(largest) - mean;
    let exponent = u128::from(surprise + (keys_per_shard.len().ilog2() * 7).div_ceil(10));
    excess * excess > 2 * exponent * (mean + excess / 3)
}

fn distinct_in_hash_order<'a>(sample: &[&'a [u8]]) -> Vec<(KeyHash, &'a [u8])> {
    let mut keys: Vec<_> = sample.iter().map(|&key| (KeyHash::of(key), key)).collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The starts of the words worth trying in a key of `length` bytes.
fn words_within(length: usize) -> Vec<u32> {
    let Some(last) = length.checked_sub(WORD_BYTES) else { return Vec::new() };
    let reach = WORDS_AT_EACH_END * WORD_BYTES;
    (0..last)
        .step_by(WORD_BYTES)
        .filter(|&start| start < reach || last - start < reach)
        .chain([last])
        .filter_map(|start| u32::try_from(start).ok())
        .collect()
}

/// A training key, with the hash of its length and of the words chosen so far.
#[derive(Clone, Copy)]
struct Prefix<'a> {
    key: &'a [u8],
    state: u64,
}

impl<'a> Prefix<'a> {
    fn new(key: &'a [u8]) -> Self {
        Self { key, state: (key.len() as u64).wrapping_mul(MULTIPLIER) }
    }

    /// `None` if the key is too short: it then takes the full hash, and collides with nothing.
    fn with_word(&self, start: u32) -> Option<Self> {
        let word = u64::from_le_bytes(*self.key.get(start as usize..)?.first_chunk()?);
        Some(Self { key: self.key, state: fold(self.state ^ word, MULTIPLIER) })
    }
}

fn take_best_word(candidates: &mut Vec<u32>, colliding: &[Prefix]) -> Option<u32> {
    let keys = &colliding[..colliding.len().min(KEYS_PER_CHOICE)];
    // Ties go to the first: the earlier a word, the more keys have it.
    let mut best: Option<(u128, usize)> = None;
    for (at, &word) in candidates.iter().enumerate() {
        let states = keys.iter().filter_map(|key| Some(key.with_word(word)?.state));
        let found = (Collisions::among(states).pairs, at);
        best = Some(best.map_or(found, |best| best.min(found)));
        if found.0 == 0 {
            break;
        }
    }
    Some(candidates.remove(best?.1))
}

/// The keys that `word` leaves indistinguishable from another, in their order.
fn still_colliding<'a>(keys: &[Prefix<'a>], word: u32) -> Vec<Prefix<'a>> {
    let mut keys: Vec<Prefix> = keys.iter().filter_map(|key| key.with_word(word)).collect();
    let mut states: Vec<u64> = keys.iter().map(|key| key.state).collect();
    states.sort_unstable();
    let shared: Vec<u64> =
        states.chunk_by(u64::eq).filter(|group| group.len() > 1).map(|group| group[0]).collect();
    keys.retain(|key| shared.binary_search(&key.state).is_ok());
    keys
}

struct Collisions {
    pairs: u128,
    largest_group: usize,
}

impl Collisions {
    fn among(states: impl Iterator<Item = u64>) -> Self {
        let mut states: Vec<u64> = states.collect();
        states.sort_unstable();
        let groups = states.chunk_by(u64::eq).map(<[u64]>::len);
        Self {
            pairs: groups.clone().map(pairs_among).sum(),
            largest_group: groups.max().unwrap_or(0),
        }
    }

    fn under(routing: &Routing, keys: &[(KeyHash, &[u8])]) -> Self {
        Self::among(keys.iter().filter_map(|(_, key)| routing.partial_hash(key)))
    }
}

fn pairs_among(count: usize) -> u128 {
    count as u128 * count.saturating_sub(1) as u128 / 2
}

/// Two to the power of the paper's lower bound on the entropy, `min(Ĥ₂ − 2, log₂(v² / 40))`.
fn proven_values(routing: &Routing, held_out: &[(KeyHash, &[u8])]) -> u128 {
    let provable = (held_out.len() as u128).pow(2) / 40;
    let estimate =
        pairs_among(held_out.len()).checked_div(4 * Collisions::under(routing, held_out).pairs);
    estimate.map_or(provable, |estimate| estimate.min(provable))
}

/// Entropy bounds the average deviation. This looks for what makes the largest shard: one big
/// group of keys with equal words, or several that land together.
fn spreads_evenly(routing: &Routing, keys: &[(KeyHash, &[u8])], shard_count: u32) -> bool {
    let twentieth_of_a_shard = keys.len() / shard_count as usize / 20;
    if Collisions::under(routing, keys).largest_group > twentieth_of_a_shard.max(2) {
        return false;
    }
    let mut keys_per_shard = vec![0; shard_count as usize];
    for &(hash, key) in keys {
        keys_per_shard[routing.shard(key, hash, shard_count) as usize] += 1;
    }
    // A false alarm costs only one more word.
    !beyond_chance(&keys_per_shard, 3)
}

/// `100 · log₂(value)`, rounded down, by repeated squaring. Zero for zero.
fn log2_centibits(value: u128) -> u32 {
    let Some(whole) = value.checked_ilog2() else { return 0 };
    // In [1, 2), with 62 bits behind the point.
    let mut mantissa = value << (127 - whole) >> 65;
    let mut fraction = 0;
    for _ in 0..20 {
        mantissa = (mantissa * mantissa) >> 62;
        let bit = (mantissa >> 63) as u32;
        fraction = fraction << 1 | bit;
        mantissa >>= bit;
    }
    whole * 100 + ((fraction * 100) >> 20)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn keys(count: usize, mut key: impl FnMut(&mut Rng, usize) -> String) -> Vec<String> {
        let mut rng = Rng::with_seed(7);
        (0..count).map(|at| key(&mut rng, at)).collect()
    }

    fn learn_from(keys: &[String], shard_count: u32) -> (Routing, Evidence) {
        learn(&keys.iter().map(String::as_bytes).collect::<Vec<_>>(), shard_count)
    }

    fn shard_sizes(routing: &Routing, keys: &[String], shard_count: u32) -> Vec<u64> {
        let mut sizes = vec![0; shard_count as usize];
        for key in keys.iter().map(String::as_bytes) {
            let shard = routing.shard(key, KeyHash::of(key), shard_count);
            assert_eq!(routing.shard_of(key, shard_count), shard);
            sizes[shard as usize] += 1;
        }
        sizes
    }

    fn url(rng: &mut Rng, _: usize) -> String {
        format!("https://example.org/doc/{:08x}/a/page/that/is/always/the/same", rng.u32(..))
    }

    #[test]
    fn the_one_random_word_is_found_and_spreads_unseen_keys() {
        let all = keys(200_000, url);
        let (routing, evidence) = learn_from(&all[..sample_size(16, u64::MAX)], 16);
        assert_eq!(routing.words, [24]);
        // log2(16 * 400), and log2(16384² / 40).
        assert_eq!((evidence.needed_centibits, evidence.entropy_centibits), (1264, 2267));
        assert!(!is_skewed(&shard_sizes(&routing, &all, 16)));
    }

    #[test]
    fn words_are_added_until_there_is_enough_entropy() {
        let sample = keys(32_768, |rng, _| {
            let mut field = || format!("{:08}--------", rng.u32(..400));
            [field(), field(), field(), field()].concat()
        });
        // One word holds 8.6 bits, and two hold 17.3.
        let (routing, evidence) = learn_from(&sample, 16);
        assert_eq!(routing.words.len(), 2);
        assert!(routing.words.iter().all(|start| start % 16 == 0));
        assert!((1510..1550).contains(&evidence.entropy_centibits), "{evidence:?}");
    }

    #[test]
    fn one_large_group_is_split_although_the_entropy_suffices() {
        // One key in a thousand shares its first word: a quarter of a shard, but only 2⁻²⁰ of
        // the pairs.
        let sample = keys(sample_size(256, u64::MAX), |rng, at| {
            let first = if at % 1000 == 0 { 0 } else { rng.u32(..) };
            format!("{first:08x}{:08}{:-<32}", at / 1000, "")
        });
        assert_eq!(learn_from(&sample, 256).0.words, [0, 8]);
    }

    #[test]
    fn a_word_behind_a_very_long_prefix_is_found() {
        let sample = keys(2_000, |rng, _| format!("{:x<3001}{:08x}", "", rng.u32(..)));
        assert_eq!(learn_from(&sample, 4).0.words.len(), 1);
    }

    #[test]
    fn a_few_short_keys_do_not_stop_learning_but_many_do() {
        let with_short = |every| {
            keys(10_000, |rng, at| if at % every == 0 { at.to_string() } else { url(rng, at) })
        };
        assert_eq!(learn_from(&with_short(20), 4).0.words, [24]);
        assert_eq!(learn_from(&with_short(5), 4).0.kind(), "full");
    }

    #[test]
    fn the_full_hash_is_kept_when_words_would_cover_most_of_the_key() {
        assert_eq!(learn_from(&keys(10_000, |_, at| format!("{at:08}")), 4).0.kind(), "full");
        let thinly_spread =
            keys(20_000, |rng, _| (0..4).map(|_| format!("{:08}", rng.u32(..10))).collect());
        assert_eq!(learn_from(&thinly_spread, 16).0.kind(), "full");
    }

    #[test]
    fn a_sample_too_small_to_prove_enough_keeps_the_full_hash() {
        // Sixteen shards need 506 held-out keys.
        for count in [0, 1, 2, 1_000] {
            let (routing, evidence) = learn_from(&keys(count, url), 16);
            assert_eq!(routing.kind(), "full");
            assert!(evidence.entropy_centibits < evidence.needed_centibits);
        }
        assert_eq!(learn_from(&keys(1_020, url), 16).0.kind(), "learned");
    }

    #[test]
    fn the_smallest_sample_is_a_small_part_of_the_rows_and_still_proves_enough() {
        for shard_count in [2, 16, 64, 1024] {
            let size = sample_size(shard_count, 1_000_000);
            assert!(size < 13_000, "{size}");
            let least = keys(sample_size(shard_count, FEW_ROWS + 1), url);
            assert_eq!(learn_from(&least, shard_count).0.words[0], 24);
        }
    }

    #[test]
    fn repeats_and_order_change_nothing() {
        let sample = keys(5_000, url);
        let mut shuffled = [&sample[..], &sample[..500], &sample[..500]].concat();
        Rng::with_seed(1).shuffle(&mut shuffled);
        assert_eq!(learn_from(&shuffled, 8), learn_from(&sample, 8));
    }

    #[test]
    fn skew_is_both_over_a_tenth_and_beyond_chance() {
        assert!(is_skewed(&[1_150_000, 950_000, 950_000, 950_000]));
        assert!(is_skewed(&[u64::MAX, 0, 0]));
        assert!(is_skewed(&[300, 0, 0, 0]));
        assert!(!is_skewed(&[1_090_000, 970_000, 970_000, 970_000]));
        for small in [&[][..], &[0, 0], &[5], &[3, 0, 0, 0], &[130, 90, 90, 90]] {
            assert!(!is_skewed(small), "{small:?}");
        }
        for count in [10, 1_000, 50_000] {
            assert!(!is_skewed(&shard_sizes(&Routing::default(), &keys(count, url), 256)));
        }
    }

    #[test]
    fn the_integer_logarithm_agrees_with_the_real_one() {
        for value in [1, 2, 3, 400, 6_400, 123_456_789, 1 << 100] {
            assert_eq!(log2_centibits(value), ((value as f64).log2() * 100.0) as u32);
        }
    }
}
