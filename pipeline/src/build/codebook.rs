//! `--compress`: chooses symbols, a dictionary or nothing for each column.
//!
//! Symbols are learned from a sample. A dictionary needs every value, so where the sample shows
//! repeats, the input is read once more to collect them. The last version's codebook is kept
//! while it is nearly as good as a new one, so that unchanged rows keep their bytes.

use std::collections::{BTreeSet, HashSet};

use keyship_artifacts::compress::{Codebook, ColumnCode, Dictionary, bytes_for};
use keyship_artifacts::manifest::{Plan, ShardFile, ShardInfo};
use keyship_artifacts::{Error, FileInfo, Result, varint};
use keyship_input::Input;

use super::encode::Splits;
use super::plan::BuildSetup;
use super::sample;
use crate::compression_trial::{ByteStrings, CompressionTrial, WORTHWHILE, coded_bytes};
use crate::dataflow::{HostContext, Worker};
use crate::publish::{Publisher, StagedShard};
use crate::stored::load_codec;

/// What all dictionaries together may hold, since every reader keeps them in memory.
const DICTIONARY_BYTES: usize = 24 << 20;
/// What a value is counted as beyond its bytes, for its place in a set.
const VALUE_OVERHEAD: usize = 48;

/// The last version's codebook, or the trials that a new one is made from once the input is surveyed.
pub(super) enum CodebookDraft {
    Inherited(Vec<u8>),
    /// A trial for each column; `None` for one that is not stored as the input has it.
    Fresh(Vec<Option<CompressionTrial>>, Splits),
}

impl CodebookDraft {
    pub(super) fn new(
        input: &Input,
        plan: &Plan,
        publisher: &Publisher,
        host: &HostContext,
    ) -> Result<Self> {
        let sample = sample::cells(input)?;
        let sample: Vec<_> = sample.iter().map(ByteStrings::to_vec).collect();
        let trial = |(column, cells): (usize, &Vec<&[u8]>)| {
            let is_dropped = plan.keyless.is_some() && plan.key.contains(&column);
            let data_type = &plan.columns[column].data_type;
            let is_linked = *data_type != input.columns()[column].data_type;
            (!is_dropped && !is_linked).then(|| CompressionTrial::new(data_type, cells))
        };
        let trials: Vec<_> = sample.iter().enumerate().map(trial).collect();

        let base = publisher.base().map(|base| &base.manifest.plan);
        // A codebook that is damaged is not inherited, so that a rebuild mends the table.
        if let Some(base) = base.filter(|base| {
            (&base.columns, &base.key, base.keyless) == (&plan.columns, &plan.key, plan.keyless)
        }) && let Ok(codec) = load_codec(publisher.store(), base, &host.resources.scratch)
            && let Some(codebook) =
                codec.codebook().filter(|codebook| still_fits(codebook, &trials, &sample))
        {
            return Ok(Self::Inherited(codebook.encode()));
        }
        Ok(Self::Fresh(trials, Splits::new(input, host)))
    }
}

/// Whether `codebook` does nearly as well on the sample as a new one might.
fn still_fits(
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
    // A byte a row is not worth shipping the whole table again.
    let rows = sample.iter().map(Vec::len).max().unwrap_or(0);
    WORTHWHILE * old as f64 <= (new + rows) as f64
}

/// Completes and stores the codebook, and returns the plan that names it, and its bytes. Every
/// worker calls this.
pub(super) fn finalize(
    worker: &mut Worker<'_>,
    setup: &BuildSetup,
    input: &Input,
    publisher: &Publisher,
) -> Result<(Plan, Vec<u8>)> {
    let mut plan = setup.plan.clone();
    let bytes = match &setup.codebook {
        None => return Ok((plan, Vec::new())),
        Some(CodebookDraft::Inherited(bytes)) => bytes.clone(),
        Some(CodebookDraft::Fresh(trials, splits)) => complete(worker, input, trials, splits)?,
    };
    let info = ShardInfo {
        rows: 0,
        keys: 0,
        meta: FileInfo::of(&bytes),
        index: None,
        offsets: None,
        data: None,
    };
    if worker.index() == 0 {
        let dir = publisher.stage()?;
        let path = dir.path().join(ShardFile::Meta.name());
        std::fs::write(&path, &bytes).map_err(|error| Error::io(path.display(), &error))?;
        publisher.put_shard(StagedShard { dir, info: info.clone() })?;
    }
    plan.codebook = Some(info);
    Ok((plan, bytes))
}

/// A column's distinct values, collected until they take more than the room that is given.
#[derive(Default)]
struct DistinctValues {
    cells: u64,
    cell_bytes: u64,
    values: HashSet<Box<[u8]>>,
    held: usize,
}

impl DistinctValues {
    fn add_value(&mut self, value: &[u8], room: usize) {
        if self.held <= room && !self.values.contains(value) {
            self.held += value.len() + VALUE_OVERHEAD;
            self.values.insert(value.into());
        }
    }

    fn push_to(&self, out: &mut Vec<u8>) {
        for number in [self.cells, self.cell_bytes, self.values.len() as u64] {
            varint::push(out, number);
        }
        self.values.iter().for_each(|value| varint::push_field(out, value));
    }

    /// Adds what another worker's [`DistinctValues::push_to`] wrote.
    fn merge(&mut self, bytes: &mut &[u8], room: usize) -> Option<()> {
        self.cells += varint::take(bytes)?;
        self.cell_bytes += varint::take(bytes)?;
        for _ in 0..varint::take(bytes)? {
            self.add_value(varint::take_field(bytes)?, room);
        }
        Some(())
    }

    /// The dictionary, if it has every value and beats what `trial` reached without one.
    fn dictionary(&self, trial: &CompressionTrial, room: usize) -> Option<Dictionary> {
        let stored: usize = self.values.iter().map(|value| value.len() + 1).sum();
        let with = stored as u64 + self.cells * bytes_for(self.values.len() as u64) as u64;
        let without =
            self.cell_bytes as f64 * trial.best_bytes() as f64 / trial.plain.max(1) as f64;
        let sorted = || self.values.iter().map(|value| &value[..]).collect::<BTreeSet<_>>();
        (self.held <= room && (with as f64) < WORTHWHILE * without)
            .then(|| Dictionary::new(sorted()))?
    }
}

fn complete(
    worker: &mut Worker<'_>,
    input: &Input,
    trials: &[Option<CompressionTrial>],
    splits: &Splits,
) -> Result<Vec<u8>> {
    let repeats = |&column: &usize| trials[column].as_ref().is_some_and(|trial| trial.repeats);
    let candidates: Vec<usize> = (0..trials.len()).filter(repeats).collect();
    let room = DICTIONARY_BYTES / candidates.len().max(1);
    let new_sets = || -> Vec<DistinctValues> {
        candidates.iter().map(|_| DistinctValues::default()).collect()
    };
    let (host, mut value_sets, mut mine) = (worker.host, new_sets(), Vec::new());
    if !candidates.is_empty() {
        host.monitor.enter("survey", if worker.leads_host() { splits.bytes() } else { 0 });
        splits.for_each_block(input, &host.monitor, |block| {
            for (&column, distinct) in candidates.iter().zip(&mut value_sets) {
                let mut previous = None;
                for cell in (0..block.rows()).filter_map(|row| block.cell(row, column)) {
                    (distinct.cells, distinct.cell_bytes) =
                        (distinct.cells + 1, distinct.cell_bytes + cell.len() as u64);
                    if previous.replace(cell) != Some(cell) {
                        distinct.add_value(cell, room);
                    }
                }
            }
            host.check()
        })?;
    }
    value_sets.drain(..).for_each(|distinct| distinct.push_to(&mut mine));
    let mut value_sets = new_sets();
    worker.gather_in_turns(mine, |mut bytes| {
        let merged =
            value_sets.iter_mut().try_for_each(|distinct| distinct.merge(&mut bytes, room));
        merged.ok_or_else(|| Error::retry("a message between workers is garbled"))
    })?;
    worker.broadcast(|| {
        let code = |(column, trial): (usize, &Option<CompressionTrial>)| {
            let Some(trial) = trial else { return ColumnCode::None };
            let distinct = candidates.binary_search(&column).ok().map(|nth| &value_sets[nth]);
            match (distinct.and_then(|distinct| distinct.dictionary(trial, room)), &trial.symbols) {
                (Some(words), _) => ColumnCode::Dictionary(words),
                (None, Some((_, symbols))) => ColumnCode::Symbols(Box::new(symbols.clone())),
                (None, None) => ColumnCode::None,
            }
        };
        Ok(Codebook(trials.iter().enumerate().map(code).collect()).encode())
    })
}
