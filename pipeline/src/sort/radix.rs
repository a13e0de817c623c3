//! Sorts slots by hash. Hashes are spread evenly, so one counting pass on their leading bits
//! leaves nearly every slot in its place; crowded ones fall back to a comparison sort.

use keyship_artifacts::KeyHash;

pub(super) const SLOT_BYTES: usize = 16;

/// A row's hash, and where its record starts.
pub(super) type Slot = [u8; SLOT_BYTES];

/// Past this, the copy and the counts would be a large part of the budget.
const MOST_COUNTED_SLOTS: usize = 1 << 18;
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

/// Slots, and the room to sort them in.
#[derive(Default)]
pub(super) struct Sorter {
    pub(super) slots: Vec<Slot>,
    unsorted: Vec<Slot>,
    counts: Vec<u32>,
}

impl Sorter {
    /// Sorts the slots, whose hashes share their first `shared_bits`.
    pub(super) fn sort(&mut self, shared_bits: u32) {
        let Self { slots, unsorted, counts } = self;
        if !(32..=MOST_COUNTED_SLOTS).contains(&slots.len()) {
            return slots.sort_unstable_by_key(hash);
        }
        let bits = slots.len().ilog2() + 2;
        let place_of = |slot: &Slot| (hash(slot).0 << shared_bits >> (64 - bits)) as usize;
        counts.clear();
        counts.resize(1 << bits, 0);
        slots.iter().for_each(|slot| counts[place_of(slot)] += 1);
        if counts.iter().fold(0, |most, &count| count.max(most)) > LARGEST_CROWD {
            return slots.sort_unstable_by_key(hash);
        }
        let mut before = 0;
        counts.iter_mut().for_each(|count| before += std::mem::replace(count, before));
        unsorted.clone_from(slots);
        for slot in unsorted {
            let next = &mut counts[place_of(slot)];
            slots[*next as usize] = *slot;
            *next += 1;
        }
        for next in 1..slots.len() {
            let mut at = next;
            while at > 0 && hash(&slots[at - 1]) > hash(&slots[at]) {
                slots.swap(at - 1, at);
                at -= 1;
            }
        }
    }
}
