//! For each hash function and position, the list of all stored keys that it is a candidate for.
//! Only the writer reads these.

use super::Slot;

/// Ends a list. It is in the stash, whose keys are in none.
const END: Slot = Slot(0);
const HASH_WORDS: usize = 2;

/// A list's head, and a record.
pub(super) fn bytes_per_bucket(functions: usize) -> usize {
    size_of::<u32>() * (1 + HASH_WORDS + functions)
}

pub(super) struct Footprints {
    functions: usize,
    buckets: usize,
    /// By function, then by position.
    heads: Vec<u32>,
    /// By sub-table, then by position: the key's hash, and its successor in each function's list.
    records: Vec<Vec<u32>>,
}

impl Footprints {
    pub(super) fn new(functions: usize, buckets: usize) -> Self {
        let (heads, records) = (vec![END.0; functions * buckets], Vec::with_capacity(functions));
        let mut footprints = Self { functions, buckets, heads, records };
        (0..functions).for_each(|_| footprints.add_sub_table());
        footprints
    }

    pub(super) fn add_sub_table(&mut self) {
        self.records.push(vec![0; self.buckets * (HASH_WORDS + self.functions)]);
    }

    pub(super) fn bytes(&self) -> usize {
        let words = self.heads.len() + self.records.iter().map(Vec::len).sum::<usize>();
        words * size_of::<u32>() + self.records.capacity() * size_of::<Vec<u32>>()
    }

    /// The hash of the key in `slot`.
    pub(super) fn hash(&self, slot: Slot) -> u64 {
        let record = self.record(slot);
        u64::from(record[0]) | u64::from(record[1]) << 32
    }

    /// Records the key in `slot`, at its position under each function.
    pub(super) fn add(&mut self, slot: Slot, hash: u64, position: impl Fn(usize) -> usize) {
        self.record_mut(slot)[..HASH_WORDS].copy_from_slice(&[hash as u32, (hash >> 32) as u32]);
        for function in 0..self.functions {
            let head = &mut self.heads[function * self.buckets + position(function)];
            self.record_mut(slot)[HASH_WORDS + function] = std::mem::replace(head, slot.0);
        }
    }

    pub(super) fn remove(&mut self, slot: Slot, position: impl Fn(usize) -> usize) {
        for function in 0..self.functions {
            let position = position(function);
            let successor = self.record(slot)[HASH_WORDS + function];
            match self.list(function, position).take_while(|&other| other != slot).last() {
                Some(before) => self.record_mut(before)[HASH_WORDS + function] = successor,
                None => self.heads[function * self.buckets + position] = successor,
            }
        }
    }

    /// The hashes of the keys that have the bucket `slot` as a candidate but live elsewhere.
    pub(super) fn on(&self, slot: Slot, function: usize) -> impl Iterator<Item = u64> + Clone {
        let others = self.list(function, slot.position()).filter(move |&other| other != slot);
        others.map(|other| self.hash(other))
    }

    fn list(&self, function: usize, position: usize) -> impl Iterator<Item = Slot> + Clone {
        let link = |word| Some(Slot(word)).filter(|&slot| slot != END);
        let head = link(self.heads[function * self.buckets + position]);
        std::iter::successors(head, move |&slot| link(self.record(slot)[HASH_WORDS + function]))
    }

    fn record(&self, slot: Slot) -> &[u32] {
        &self.records[slot.table() - 1][slot.position() * (HASH_WORDS + self.functions)..]
    }

    fn record_mut(&mut self, slot: Slot) -> &mut [u32] {
        &mut self.records[slot.table() - 1][slot.position() * (HASH_WORDS + self.functions)..]
    }
}
