//! `--compress-level max`: tries every coding on each column, and takes the one that leaves the
//! fewest bytes, those of the codebook included.

use std::collections::HashSet;
use std::thread;

use keyship_artifacts::compress::{Codebook, ColumnCode, TextSample, bits_for, integer};
use keyship_artifacts::manifest::Plan;
use keyship_artifacts::schema::DataType;

use super::survey::{ColumnFacts, Findings, narrowed_as};
use crate::compression_trial::{WORTHWHILE, learn_symbols};

/// What a cell costs in lengths and offsets once its column's cells no longer have one size.
const FRAMING_BYTES: f64 = 1.5;
/// Text takes more than this for each cell, so it is not tried where a dictionary takes less.
const LEAST_TEXT_BYTES: f64 = 2.5;
/// More cells than this teach the 255 symbols nothing more.
const SYMBOL_CELLS: usize = 1 << 14;
/// What a codebook adds to the manifest, and at most what a column's coding adds to a shard's header.
const MANIFEST_BYTES: usize = 160;
const CODING_BYTES: usize = 56;

/// Whether a few `cells` suggest that a dictionary of all of them could pay.
pub(super) fn may_get_dictionary(data_type: &DataType, cells: &[&[u8]]) -> bool {
    let distinct = cells.iter().collect::<HashSet<_>>().len();
    let other_bits = match narrowed_as(data_type) {
        Some(signed) => {
            let numbers = cells.iter().map(|cell| integer(cell, signed));
            let range = numbers.clone().max().zip(numbers.min());
            range.map_or(0, |(greatest, least)| bits_for((greatest - least) as u64))
        }
        None => data_type.width().map_or(usize::MAX, |width| width.saturating_mul(8)),
    };
    (distinct as f64) < WORTHWHILE * cells.len() as f64
        && bits_for(distinct as u64) + 2 < other_bits
}

/// All that is known of one column.
struct Column<'a> {
    data_type: &'a DataType,
    rows: f64,
    facts: &'a ColumnFacts,
    /// Empty unless the column is variable or may get a dictionary.
    sample: TextSample<'a>,
}

/// A code for a column, and the bytes that the column then takes.
type Choice = (ColumnCode, f64);

impl Column<'_> {
    /// Its bytes in a table that is not compressed.
    fn plain_bytes(&self) -> f64 {
        self.data_type
            .width()
            .map_or(self.facts.cell_bytes as f64, |width| self.rows * width as f64)
    }

    fn measure(&self, code: ColumnCode) -> Choice {
        let (least, greatest) = self.facts.range;
        let framing = if least == greatest { FRAMING_BYTES * self.rows } else { 0.0 };
        let in_rows = match &code {
            ColumnCode::None if narrowed_as(self.data_type).is_some() && least <= greatest => {
                self.rows * bits_for((greatest - least) as u64) as f64 / 8.0
            }
            ColumnCode::None => self.plain_bytes(),
            ColumnCode::Symbols(symbols) => {
                framing + self.sample.coded_bytes(|cell, out| symbols.encode(cell, out))
            }
            ColumnCode::Pieces(pieces) => {
                framing + self.sample.coded_bytes(|cell, out| pieces.encode(cell, out))
            }
            ColumnCode::Dictionary(words) => {
                let unknown = self.sample.coded_bytes(|cell, out| {
                    out.extend(words.code(cell).map_or(cell, |_| &[]));
                });
                match unknown {
                    // Nothing shows that the values are still those of the dictionary.
                    _ if self.sample.held_out.is_empty() => self.plain_bytes(),
                    0.0 => self.rows * words.code_bits() as f64 / 8.0,
                    _ => self.rows * (words.code_width() as f64 + FRAMING_BYTES) + unknown,
                }
            }
        };
        let bytes = in_rows + code.stored_bytes() as f64;
        (code, bytes)
    }

    fn best(&self) -> Choice {
        let mut choices = Vec::new();
        if let Some(words) = self.facts.dictionary() {
            let in_rows = self.rows * words.code_bits() as f64 / 8.0;
            let bytes = in_rows + self.facts.dictionary_bytes() as f64;
            choices.push((ColumnCode::Dictionary(words.into()), bytes));
        }
        let is_settled = |(_, bytes): &Choice| *bytes < LEAST_TEXT_BYTES * self.facts.cells as f64;
        let training = self.sample.training;
        if self.data_type.width().is_none() && !choices.iter().any(is_settled) {
            let symbols = learn_symbols(&training[..training.len().min(SYMBOL_CELLS)]);
            choices
                .extend(symbols.map(|symbols| self.measure(ColumnCode::Symbols(symbols.into()))));
            choices.push(self.measure(ColumnCode::Pieces(self.sample.learn_pieces().into())));
        }
        let uncoded = self.measure(ColumnCode::None);
        let best = choices.into_iter().min_by(|a, b| a.1.total_cmp(&b.1));
        best.filter(|best| best.1 < WORTHWHILE * uncoded.1).unwrap_or(uncoded)
    }
}

/// The codebook: `inherited` while that is nearly as good as a new one. `None` if the table is no
/// larger without compression.
pub(super) fn choose(
    plan: &Plan,
    sampled: &[usize],
    mut found: Findings,
    inherited: Option<&Codebook>,
    threads: usize,
) -> Option<Codebook> {
    let (rows, cells) = (found.rows as f64, found.sample.cells(sampled.len()));
    let column = |facts| {
        let &ColumnFacts { column, cell_bytes: column_bytes, .. } = facts;
        let (training, held_out) = match sampled.binary_search(&column).map(|nth| &cells[nth]) {
            Ok([all, none]) if none.is_empty() => (&all[..], &all[..]),
            Ok([training, held_out]) => (&training[..], &held_out[..]),
            Err(_) => Default::default(),
        };
        let sample = TextSample { training, held_out, column_bytes };
        Column { data_type: &plan.columns[column].data_type, rows, facts, sample }
    };
    let columns: Vec<Column<'_>> = found.columns.iter().map(column).collect();
    let best = best_of_each(&columns, threads);

    let (mut codes, mut bytes) = (vec![ColumnCode::None; plan.columns.len()], 0.0);
    for (column, choice) in columns.iter().zip(best) {
        codes[column.facts.column] = choice.0;
        bytes += choice.1;
    }
    if let Some(Codebook(old)) = inherited {
        let old_bytes = columns.iter().map(|it| it.measure(old[it.facts.column].clone()).1).sum();
        if super::is_worth_keeping(old_bytes, bytes, rows) {
            (codes, bytes) = (old.clone(), old_bytes);
        }
    }
    let headers = MANIFEST_BYTES + CODING_BYTES * plan.columns.len() * plan.shard_count as usize;
    // The bits of the key, and those of the value, are padded to a whole byte.
    let padding = |in_key: bool| {
        let is_here = |column: &&Column<'_>| plan.key.contains(&column.facts.column) == in_key;
        let bits = columns.iter().filter(is_here).map(|it| {
            match (&codes[it.facts.column], it.facts.range) {
                (ColumnCode::Dictionary(words), _) => words.code_bits(),
                (ColumnCode::None, (least, greatest)) if narrowed_as(it.data_type).is_some() => {
                    bits_for(greatest.saturating_sub(least).max(0) as u64)
                }
                _ => 0,
            }
        });
        rows * (bits.sum::<usize>().wrapping_neg() % 8) as f64 / 8.0
    };
    let plain: f64 = columns.iter().map(Column::plain_bytes).sum();
    (bytes + padding(true) + padding(false) + (headers as f64) < plain).then_some(Codebook(codes))
}

/// Learning takes a second or so for a large column, and every other worker waits for it.
fn best_of_each(columns: &[Column<'_>], threads: usize) -> Vec<Choice> {
    thread::scope(|scope| {
        let share = |first| columns.iter().skip(first).step_by(threads).map(Column::best).collect();
        let running: Vec<_> = (0..threads).map(|first| scope.spawn(move || share(first))).collect();
        let mut shares: Vec<std::vec::IntoIter<Choice>> = (running.into_iter())
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .map(Vec::into_iter)
            .collect();
        (0..columns.len()).filter_map(|nth| shares[nth % threads].next()).collect()
    })
}
