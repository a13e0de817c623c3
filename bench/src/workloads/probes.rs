//! The keys that are looked up, each with the answer that it must get.

use xxhash_rust::xxh3::xxh3_64;

use super::{Record, Workload, mix};

/// The answer for a key that is not there.
pub const ABSENT: u64 = 0xab5e_27ab_5e27_ab5e;

/// What a lookup makes of a value. It depends on every byte.
#[inline(always)]
pub fn fingerprint(value: &[u8]) -> u64 {
    value.try_into().map_or_else(|_| xxh3_64(value), u64::from_le_bytes)
}

#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub key: &'a [u8],
    /// The [`fingerprint`] of its value, or [`ABSENT`].
    pub answer: u64,
    /// Its place among the probes.
    pub position: usize,
}

/// A ring of probes, laid out in the order of use so that fetching one costs next to nothing.
pub struct Probes {
    keys: Vec<u8>,
    /// The start and end of a key, and its answer.
    entries: Vec<(u32, u32, u64)>,
    /// The number of each probe's row.
    pub rows: Vec<usize>,
}

impl Probes {
    /// `count` keys of `workload`, drawn uniformly.
    pub fn hits(workload: &Workload, count: usize) -> Self {
        Self::of(workload, (0..count).map(|draw| mix(draw as u64, 7) as usize % workload.rows))
    }

    /// `count` keys that look like those of `workload` and are not in it.
    pub fn misses(workload: &Workload, count: usize) -> Self {
        let rows = workload.rows;
        Self::of(workload, (0..count).map(|draw| rows + mix(draw as u64, 8) as usize % rows))
    }

    /// The keys of the numbered `rows`, whose count must be a power of two.
    pub fn of(workload: &Workload, rows: impl IntoIterator<Item = usize>) -> Self {
        let rows: Vec<_> = rows.into_iter().collect();
        assert!(rows.len().is_power_of_two());
        let (mut keys, mut entries, mut record) = (Vec::new(), Vec::new(), Record::default());
        for &number in &rows {
            workload.row(number, &mut record);
            let answer = if number < workload.rows { fingerprint(&record.value) } else { ABSENT };
            let start = keys.len() as u32;
            keys.extend_from_slice(&record.key);
            entries.push((start, keys.len().try_into().expect("under 4 GiB of keys"), answer));
        }
        Self { keys, entries, rows }
    }

    /// The same keys, where `changed` gives the answers that differ, by the number of the row.
    pub fn with_answers(mut self, mut changed: impl FnMut(usize) -> Option<u64>) -> Self {
        for (&number, (.., answer)) in self.rows.iter().zip(&mut self.entries) {
            *answer = changed(number).unwrap_or(*answer);
        }
        self
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// The probe at `position`, which wraps around.
    #[inline(always)]
    pub fn at(&self, position: usize) -> Probe<'_> {
        let position = position & (self.entries.len() - 1);
        let (start, end, answer) = self.entries[position];
        Probe { key: &self.keys[start as usize..end as usize], answer, position }
    }
}
