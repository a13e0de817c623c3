//! `--compress`: chooses symbols, a dictionary or nothing for each column.
//!
//! Symbols are learned from a sample. A dictionary needs every value, so where the sample shows
//! repeats, the input is read once more to collect them. The last version's codebook is kept
//! while it is nearly as good as a new one, so that unchanged rows keep their bytes.

use std::collections::{BTreeSet, HashSet};

use keyship_artifacts::compress::{Codebook, ColumnCode, Dictionary, Symbols, bytes_for};
use keyship_artifacts::manifest::{Plan, ShardFile, ShardInfo};
use keyship_artifacts::schema::DataType;
use keyship_artifacts::{Error, FileInfo, Result, varint};

use super::encode::Splits;
use super::plan::Design;
use super::sample;
use crate::dataflow::{Crew, Worker};
use crate::input::Input;
use crate::publish::{Publisher, StagedShard};
use crate::stored::load_scheme;

/// What all dictionaries together may hold, since every reader keeps them in memory.
const DICTIONARY_BYTES: usize = 24 << 20;
/// What a value is counted as beyond its bytes, for its place in a set.
const VALUE_OVERHEAD: usize = 48;
/// A coding must bring a column down to this part of its size to be worth decoding.
const WORTHWHILE: f64 = 0.9;

/// What a sample says about one column.
pub(crate) struct Trial {
    /// The bytes of the sampled cells.
    pub(crate) plain: usize,
    /// Their bytes under the best symbols, where those pay.
    pub(crate) symbols: Option<(usize, Symbols)>,
    /// Whether cells repeat enough for a dictionary to be tried.
    pub(crate) repeats: bool,
}

impl Trial {
    pub(crate) fn new(data_type: &DataType, cells: &[&[u8]]) -> Self {
        let plain = cells.iter().map(|cell| cell.len()).sum();
        // Integers are narrowed instead, and a code for a byte or two saves nothing.
        let is_coded =
            data_type.signedness().is_none() && data_type.width().is_none_or(|width| width > 2);
        let distinct = cells.iter().collect::<HashSet<_>>().len();
        let repeats = is_coded && (distinct as f64) < WORTHWHILE * cells.len() as f64;
        let symbols = (data_type.width().is_none() && plain > 0).then(|| train(cells)).flatten();
        let symbols = symbols.map(|symbols| (coded_bytes(&symbols, cells), symbols));
        Self {
            plain,
            symbols: symbols.filter(|&(coded, _)| (coded as f64) < WORTHWHILE * plain as f64),
            repeats,
        }
    }

    /// The bytes of the sampled cells without a dictionary.
    pub(crate) fn best_bytes(&self) -> usize {
        self.symbols.as_ref().map_or(self.plain, |&(coded, _)| coded)
    }
}

fn train(cells: &[&[u8]]) -> Option<Symbols> {
    let trained =
        fsst::Compressor::train(&cells.iter().copied().filter(|cell| !cell.is_empty()).collect());
    let words: Vec<_> =
        trained.symbol_table().iter().map(|symbol| symbol.to_u64().to_le_bytes()).collect();
    let symbols = words.iter().zip(trained.symbol_lengths()).take(trained.n_symbols());
    Symbols::new(symbols.map(|(word, &length)| &word[..length.into()]))
}

fn coded_bytes(symbols: &Symbols, cells: &[&[u8]]) -> usize {
    let mut codes = Vec::new();
    cells.iter().for_each(|cell| symbols.encode(cell, &mut codes));
    codes.len()
}

/// A codebook, or all that one needs but its dictionaries.
pub(super) enum Draft {
    Inherited(Vec<u8>),
    /// A trial for each column; `None` for one that is not stored as the input has it.
    Fresh(Vec<Option<Trial>>, Splits),
}

impl Draft {
    pub(super) fn new(
        input: &Input,
        plan: &Plan,
        publisher: &Publisher,
        crew: &Crew,
    ) -> Result<Self> {
        let sample = sample::cells(input)?;
        let sample: Vec<_> = sample.iter().map(sample::Strings::to_vec).collect();
        let trial = |(column, cells): (usize, &Vec<&[u8]>)| {
            let is_dropped = plan.keyless.is_some() && plan.key.contains(&column);
            let data_type = &plan.columns[column].data_type;
            let is_linked = *data_type != input.columns()[column].data_type;
            (!is_dropped && !is_linked).then(|| Trial::new(data_type, cells))
        };
        let trials: Vec<_> = sample.iter().enumerate().map(trial).collect();

        let base = publisher.base().map(|base| &base.manifest.plan);
        // A codebook that is damaged is not inherited, so that a rebuild mends the table.
        if let Some(base) = base.filter(|base| {
            (&base.columns, &base.key, base.keyless) == (&plan.columns, &plan.key, plan.keyless)
        }) && let Ok(scheme) = load_scheme(publisher.store(), base, &crew.resources.scratch)
            && let Some(codebook) =
                scheme.codebook().filter(|codebook| still_fits(codebook, &trials, &sample))
        {
            return Ok(Self::Inherited(codebook.encode()));
        }
        Ok(Self::Fresh(trials, Splits::new(input, crew)))
    }
}

/// Whether `codebook` does nearly as well on the sample as a new one might.
fn still_fits(codebook: &Codebook, trials: &[Option<Trial>], sample: &[Vec<&[u8]>]) -> bool {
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

/// The plan with its codebook, which is also returned and stored. Every worker calls this.
pub(super) fn settle(
    worker: &mut Worker<'_>,
    design: &Design,
    input: &Input,
    publisher: &Publisher,
) -> Result<(Plan, Vec<u8>)> {
    let mut plan = design.plan.clone();
    let bytes = match &design.codebook {
        None => return Ok((plan, Vec::new())),
        Some(Draft::Inherited(bytes)) => bytes.clone(),
        Some(Draft::Fresh(trials, splits)) => complete(worker, input, trials, splits)?,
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

/// A column's distinct values, until they outgrow their room.
#[derive(Default)]
struct Census {
    cells: u64,
    cell_bytes: u64,
    values: HashSet<Box<[u8]>>,
    held: usize,
}

impl Census {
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

    /// Adds what another worker's [`Census::push_to`] wrote.
    fn merge(&mut self, bytes: &mut &[u8], room: usize) -> Option<()> {
        self.cells += varint::take(bytes)?;
        self.cell_bytes += varint::take(bytes)?;
        for _ in 0..varint::take(bytes)? {
            self.add_value(varint::take_field(bytes)?, room);
        }
        Some(())
    }

    /// The dictionary, if it has every value and beats what `trial` reached without one.
    fn dictionary(&self, trial: &Trial, room: usize) -> Option<Dictionary> {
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
    trials: &[Option<Trial>],
    splits: &Splits,
) -> Result<Vec<u8>> {
    let repeats = |&column: &usize| trials[column].as_ref().is_some_and(|trial| trial.repeats);
    let candidates: Vec<usize> = (0..trials.len()).filter(repeats).collect();
    let room = DICTIONARY_BYTES / candidates.len().max(1);
    let new_censuses = || -> Vec<Census> { candidates.iter().map(|_| Census::default()).collect() };
    let (crew, mut censuses, mut mine) = (worker.crew, new_censuses(), Vec::new());
    if !candidates.is_empty() {
        crew.monitor.enter("survey", if worker.leads_host() { splits.bytes() } else { 0 });
        splits.for_each_block(input, &crew.monitor, |block| {
            for (&column, census) in candidates.iter().zip(&mut censuses) {
                let mut previous = None;
                for cell in (0..block.rows()).filter_map(|row| block.cell(row, column)) {
                    (census.cells, census.cell_bytes) =
                        (census.cells + 1, census.cell_bytes + cell.len() as u64);
                    if previous.replace(cell) != Some(cell) {
                        census.add_value(cell, room);
                    }
                }
            }
            crew.check()
        })?;
    }
    censuses.drain(..).for_each(|census| census.push_to(&mut mine));
    let mut censuses = new_censuses();
    worker.hand_in(mine, |mut bytes| {
        let merged = censuses.iter_mut().try_for_each(|census| census.merge(&mut bytes, room));
        merged.ok_or_else(|| Error::retry("a message between workers is garbled"))
    })?;
    worker.announce(|| {
        let code = |(column, trial): (usize, &Option<Trial>)| {
            let Some(trial) = trial else { return ColumnCode::None };
            let census = candidates.binary_search(&column).ok().map(|nth| &censuses[nth]);
            match (census.and_then(|census| census.dictionary(trial, room)), &trial.symbols) {
                (Some(words), _) => ColumnCode::Dictionary(words),
                (None, Some((_, symbols))) => ColumnCode::Symbols(Box::new(symbols.clone())),
                (None, None) => ColumnCode::None,
            }
        };
        Ok(Codebook(trials.iter().enumerate().map(code).collect()).encode())
    })
}
