//! The usual cuckoo table, two choices of a bucket of four, with a count of the buckets it reads.
//! No crate lends that count.

use keyship_artifacts::hash::scale;

const SLOTS: usize = 4;
const LONGEST_WALK: usize = 500;

/// One cache line. The key 0 marks an empty slot.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    keys: [u64; SLOTS],
    values: [u64; SLOTS],
}

pub struct Cuckoo {
    buckets: Vec<Bucket>,
    random: fastrand::Rng,
}

impl Cuckoo {
    pub fn new(slots: usize) -> Self {
        Self {
            buckets: vec![Bucket::default(); slots / SLOTS],
            random: fastrand::Rng::with_seed(1),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.buckets[..])
    }

    #[inline(always)]
    fn choices(&self, key: u64) -> [usize; 2] {
        let hash = super::structure::hash(key);
        [hash, hash.rotate_left(32)].map(|half| scale(half, self.buckets.len() as u64) as usize)
    }

    #[inline(always)]
    pub fn get(&self, key: u64, bucket_reads: &mut usize) -> Option<u64> {
        self.choices(key).into_iter().find_map(|choice| {
            *bucket_reads += 1;
            let bucket = &self.buckets[choice];
            bucket.keys.iter().position(|&stored| stored == key).map(|slot| bucket.values[slot])
        })
    }

    /// After `false`, some key is lost.
    pub fn insert(&mut self, mut key: u64, mut value: u64) -> bool {
        for _ in 0..LONGEST_WALK {
            let choices = self.choices(key);
            let empty = choices.into_iter().find_map(|choice| {
                Some((choice, self.buckets[choice].keys.iter().position(|&stored| stored == 0)?))
            });
            let (choice, slot) = empty
                .unwrap_or_else(|| (choices[self.random.usize(..2)], self.random.usize(..SLOTS)));
            std::mem::swap(&mut key, &mut self.buckets[choice].keys[slot]);
            std::mem::swap(&mut value, &mut self.buckets[choice].values[slot]);
            if empty.is_some() {
                return true;
            }
        }
        false
    }
}
