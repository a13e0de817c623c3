//! The rows with the lowest hashes: a random sample that depends on the rows alone, and not on
//! their order, their files, or the workers that read them. So it is also much the same in the next
//! version.

use keyship_artifacts::manifest::Plan;
use keyship_artifacts::value::{push_item, pushed_items};
use keyship_artifacts::{KeyHash, varint};
use keyship_input::Block;

/// Twice as much would save 1.5% of Debian's paths.
const SAMPLE_BYTES: usize = 28 << 20;
/// What a row is counted as beyond its cells, for its place in memory.
const ROW_OVERHEAD: usize = 40;
/// The start of a longer cell stands for all of it.
const LONGEST_CELL: usize = 64 << 10;

/// A hash, and an item for each sampled column.
pub(super) type SampledRow = (u64, Box<[u8]>);

pub(super) struct RowSample {
    most_bytes: usize,
    rows: Vec<SampledRow>,
    bytes: usize,
    /// No row with a higher hash can be in the sample.
    highest: u64,
}

impl Default for RowSample {
    fn default() -> Self {
        Self { most_bytes: SAMPLE_BYTES, rows: Vec::new(), bytes: 0, highest: u64::MAX }
    }
}

/// The `columns` of those rows of `block` whose hash is at most `highest`.
pub(super) fn candidates(
    block: &Block,
    plan: &Plan,
    columns: &[usize],
    highest: u64,
) -> Vec<SampledRow> {
    // The rows of a list can all have one key.
    let hashed = || plan.key.iter().chain(columns.iter().filter(|_| plan.list));
    let (mut rows, mut items) = (Vec::new(), Vec::new());
    for row in 0..block.rows() {
        let hash = hashed().fold(0_u64, |hash, &column| {
            let cell = KeyHash::of(block.cell(row, column).unwrap_or_default());
            (hash.rotate_left(32) ^ cell.0).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        if hash <= highest {
            items.clear();
            for cell in columns.iter().map(|&column| block.cell(row, column)) {
                push_item(&mut items, cell.map(|cell| &cell[..cell.len().min(LONGEST_CELL)]));
            }
            rows.push((hash, items[..].into()));
        }
    }
    rows
}

impl RowSample {
    pub(super) fn highest(&self) -> u64 {
        self.highest
    }

    pub(super) fn add(&mut self, row: SampledRow) {
        if row.0 <= self.highest {
            self.bytes += row.1.len() + ROW_OVERHEAD;
            self.rows.push(row);
            if self.bytes > self.most_bytes + self.most_bytes / 4 {
                self.trim();
            }
        }
    }

    /// Keeps each row that has less than `most_bytes` before it. Whatever is added later, a row
    /// that goes now would have gone then.
    fn trim(&mut self) {
        self.rows.sort_unstable();
        self.bytes = 0;
        let last = self.rows.iter().position(|(_, items)| {
            self.bytes += items.len() + ROW_OVERHEAD;
            self.bytes >= self.most_bytes
        });
        if let Some(last) = last {
            self.rows.truncate(last + 1);
            self.highest = self.rows[last].0;
        }
    }

    pub(super) fn push_to(mut self, out: &mut Vec<u8>) {
        self.trim();
        for (hash, items) in self.rows {
            out.extend(hash.to_le_bytes());
            varint::push_field(out, &items);
        }
    }

    /// Adds what another host's [`RowSample::push_to`] wrote.
    pub(super) fn merge(&mut self, mut bytes: &[u8]) -> Option<()> {
        while let Some((hash, mut rest)) = bytes.split_first_chunk() {
            self.add((u64::from_le_bytes(*hash), varint::take_field(&mut rest)?.into()));
            bytes = rest;
        }
        bytes.is_empty().then_some(())
    }

    /// For each of `columns` sampled columns, its cells that are not null: those to learn from, and
    /// those that are held out. A row is held out in every version or in none.
    pub(super) fn cells(&mut self, columns: usize) -> Vec<[Vec<&[u8]>; 2]> {
        self.trim();
        let mut cells = vec![[Vec::new(), Vec::new()]; columns];
        let is_every_row = self.highest == u64::MAX;
        for (hash, items) in &self.rows {
            let is_held_out = !is_every_row && hash % 8 == 0;
            for (item, cells) in pushed_items(items).zip(&mut cells) {
                cells[usize::from(is_held_out)].extend(item);
            }
        }
        cells
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_is_the_same_in_any_order_and_from_any_number_of_hosts() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut rows: Vec<SampledRow> = (0..3000)
            .map(|_| (rng.u64(..2000), vec![rng.u8(..); rng.usize(..100)].into()))
            .collect();
        let new = || RowSample { most_bytes: 20_000, ..RowSample::default() };
        let samples = [1, 2, 30].map(|hosts| {
            rng.shuffle(&mut rows);
            let mut merged = new();
            for share in rows.chunks(rows.len() / hosts) {
                let (mut own, mut sent) = (new(), Vec::new());
                share.iter().for_each(|row| own.add(row.clone()));
                own.push_to(&mut sent);
                merged.merge(&sent).unwrap();
            }
            merged.trim();
            merged.rows
        });
        rows.sort();
        assert!((200..250).contains(&samples[0].len()));
        assert!(samples.iter().all(|sample| sample[..] == rows[..samples[0].len()]));
    }
}
