//! `--compress`: chooses symbols, a dictionary or nothing for each column.
//!
//! Symbols are learned from a small sample. A dictionary needs every value, so only where the
//! sample shows repeats is the input surveyed.

use keyship_artifacts::compress::{Codebook, ColumnCode};

use super::survey::{ColumnFacts, Findings};
use crate::compression_trial::{CompressionTrial, WORTHWHILE, coded_bytes};

/// Whether `codebook` does nearly as well on the sample as a new one might.
pub(super) fn still_fits(
    codebook: &Codebook,
    trials: &[Option<CompressionTrial>],
    sample: &[Vec<&[u8]>],
) -> bool {
    let (mut old, mut new) = (0, 0);
    for ((code, trial), cells) in codebook.0.iter().zip(trials).zip(sample) {
        let Some(trial) = trial else { continue };
        let (old_bytes, new_bytes) = match code {
            ColumnCode::None => (trial.plain, trial.best_bytes()),
            ColumnCode::Symbols(symbols) => (coded_bytes(symbols, cells), trial.best_bytes()),
            ColumnCode::Pieces(_) => return false,
            ColumnCode::Dictionary(words) => {
                let unknown: usize = cells
                    .iter()
                    .filter(|cell| words.code(cell).is_none())
                    .map(|cell| cell.len())
                    .sum();
                let codes = cells.len() * words.code_width();
                (codes + unknown, codes)
            }
        };
        (old, new) = (old + old_bytes, new + new_bytes);
    }
    let rows = sample.iter().map(Vec::len).max().unwrap_or(0);
    super::is_worth_keeping(old as f64, new as f64, rows as f64)
}

pub(super) fn choose(trials: &[Option<CompressionTrial>], found: &Findings) -> Codebook {
    let symbols = |trial: &Option<CompressionTrial>| {
        let (_, symbols) = trial.as_ref()?.symbols.clone()?;
        Some(ColumnCode::Symbols(symbols.into()))
    };
    let mut codes: Vec<_> =
        trials.iter().map(|it| symbols(it).unwrap_or(ColumnCode::None)).collect();
    for facts in &found.columns {
        if let Some(code) = trials[facts.column].as_ref().and_then(|it| dictionary(facts, it)) {
            codes[facts.column] = code;
        }
    }
    Codebook(codes)
}

/// The dictionary, if it has every value and beats what `trial` reached without one.
fn dictionary(facts: &ColumnFacts, trial: &CompressionTrial) -> Option<ColumnCode> {
    let words = facts.dictionary()?;
    let with = facts.dictionary_bytes() as u64 + facts.cells * words.code_width() as u64;
    let without = facts.cell_bytes as f64 * trial.best_bytes() as f64 / trial.plain.max(1) as f64;
    ((with as f64) < WORTHWHILE * without).then(|| ColumnCode::Dictionary(words.into()))
}
