//! One more pass over the input, for what no small sample can tell: every value of a column that
//! may get a dictionary, and for `--compress-level max` the size and range of each column and a
//! large sample.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Mutex, PoisonError};

use keyship_artifacts::compress::{Dictionary, integer};
use keyship_artifacts::manifest::Plan;
use keyship_artifacts::schema::DataType;
use keyship_artifacts::{Error, Result, varint};
use keyship_input::{Block, Input};

use super::row_sample::{self, RowSample};
use crate::build::encode::Splits;
use crate::dataflow::Worker;

/// What all dictionaries together may hold, since every reader keeps them in memory.
const DICTIONARY_BYTES: usize = 24 << 20;
/// What a value is counted as beyond its bytes, for its place in a set.
const VALUE_OVERHEAD: usize = 48;

/// What is to be found out, which the workers of a host share.
pub(super) struct Survey {
    splits: Splits,
    /// The columns that are looked at, each with whether its values are collected.
    columns: Vec<(usize, bool)>,
    pub(super) sampled: Vec<usize>,
    sample: Mutex<RowSample>,
}

/// What the first worker of all has found.
pub(super) struct Findings {
    pub(super) rows: u64,
    pub(super) columns: Vec<ColumnFacts>,
    pub(super) sample: RowSample,
}

pub(super) struct ColumnFacts {
    pub(super) column: usize,
    pub(super) cells: u64,
    pub(super) cell_bytes: u64,
    /// The least and the greatest integer; in other columns, length.
    pub(super) range: (i128, i128),
    /// The distinct values, until they take more than `room`.
    values: Option<HashSet<Box<[u8]>>>,
    room: usize,
}

/// Whether cells of this type are signed, if a shard stores them as distances from its least.
pub(super) fn narrowed_as(data_type: &DataType) -> Option<bool> {
    let signed = if *data_type == DataType::Bool { Some(false) } else { data_type.signedness() };
    signed.filter(|_| data_type.width() <= Some(8))
}

impl Survey {
    pub(super) fn new(splits: Splits, columns: Vec<(usize, bool)>, sampled: Vec<usize>) -> Self {
        Self { splits, columns, sampled, sample: Mutex::default() }
    }

    /// Every worker calls this. Only the first of all gets what they have found.
    pub(super) fn run(
        &self,
        worker: &mut Worker<'_>,
        input: &Input,
        plan: &Plan,
    ) -> Result<Findings> {
        let (host, mut columns, mut rows) = (worker.host, self.no_facts(), 0);
        let sample = || self.sample.lock().unwrap_or_else(PoisonError::into_inner);
        if !columns.is_empty() {
            host.monitor.enter("survey", if worker.leads_host() { self.splits.bytes() } else { 0 });
            self.splits.for_each_block(input, &host.monitor, |block| {
                rows += block.rows() as u64;
                columns.iter_mut().for_each(|facts| facts.observe(block, plan));
                if !self.sampled.is_empty() {
                    let highest = sample().highest();
                    let rows = row_sample::candidates(block, plan, &self.sampled, highest);
                    let mut sample = sample();
                    rows.into_iter().for_each(|row| sample.add(row));
                }
                host.check()
            })?;
        }
        worker.barrier()?;

        let mut mine = Vec::new();
        varint::push(&mut mine, rows);
        columns.into_iter().for_each(|facts| facts.push_to(&mut mine));
        let mut all = Findings { rows: 0, columns: self.no_facts(), sample: RowSample::default() };
        if worker.index() == 0 {
            all.sample = std::mem::take(&mut sample());
        } else if worker.leads_host() {
            std::mem::take(&mut *sample()).push_to(&mut mine);
        }
        worker.gather_in_turns(mine, |bytes| {
            all.merge(bytes).ok_or_else(|| Error::retry("a message between workers is garbled"))
        })?;
        Ok(all)
    }

    fn no_facts(&self) -> Vec<ColumnFacts> {
        let room = DICTIONARY_BYTES / self.columns.iter().filter(|it| it.1).count().max(1);
        let facts = |&(column, is_collected): &(usize, bool)| ColumnFacts {
            column,
            cells: 0,
            cell_bytes: 0,
            range: (i128::MAX, i128::MIN),
            values: is_collected.then(HashSet::new),
            room,
        };
        self.columns.iter().map(facts).collect()
    }
}

impl Findings {
    fn merge(&mut self, mut bytes: &[u8]) -> Option<()> {
        self.rows += varint::take(&mut bytes)?;
        self.columns.iter_mut().try_for_each(|facts| facts.merge(&mut bytes))?;
        self.sample.merge(bytes)
    }
}

impl ColumnFacts {
    fn observe(&mut self, block: &Block, plan: &Plan) {
        let (column, mut previous) = (self.column, None);
        let signed = narrowed_as(&plan.columns[column].data_type);
        for cell in (0..block.rows()).filter_map(|row| block.cell(row, column)) {
            (self.cells, self.cell_bytes) = (self.cells + 1, self.cell_bytes + cell.len() as u64);
            let number = signed.map_or(cell.len() as i128, |signed| integer(cell, signed));
            self.range = (self.range.0.min(number), self.range.1.max(number));
            if self.values.is_some() && previous.replace(cell) != Some(cell) {
                self.add_value(cell);
            }
        }
    }

    fn add_value(&mut self, value: &[u8]) {
        let Some(values) = self.values.as_mut().filter(|values| !values.contains(value)) else {
            return;
        };
        values.insert(value.into());
        match self.room.checked_sub(value.len() + VALUE_OVERHEAD) {
            Some(room) => self.room = room,
            None => self.values = None,
        }
    }

    fn push_to(self, out: &mut Vec<u8>) {
        let count = self.values.as_ref().map_or(0, |values| values.len() as u64 + 1);
        [self.cells, self.cell_bytes, count].into_iter().for_each(|it| varint::push(out, it));
        out.extend([self.range.0, self.range.1].map(i128::to_le_bytes).as_flattened());
        self.values.iter().flatten().for_each(|value| varint::push_field(out, value));
    }

    /// Adds what another worker's [`ColumnFacts::push_to`] wrote.
    fn merge(&mut self, bytes: &mut &[u8]) -> Option<()> {
        self.cells += varint::take(bytes)?;
        self.cell_bytes += varint::take(bytes)?;
        let count = varint::take(bytes)?;
        let mut number = || Some(i128::from_le_bytes(bytes.split_off(..16)?.try_into().ok()?));
        self.range = (self.range.0.min(number()?), self.range.1.max(number()?));
        if count == 0 {
            self.values = None;
        }
        for _ in 1..count {
            self.add_value(varint::take_field(bytes)?);
        }
        Some(())
    }

    /// The dictionary of every value, if they were collected and are not too many.
    pub(super) fn dictionary(&self) -> Option<Dictionary> {
        Dictionary::new(self.values.as_ref()?.iter().map(|it| &it[..]).collect::<BTreeSet<_>>())
    }

    /// About what that takes of the codebook.
    pub(super) fn dictionary_bytes(&self) -> usize {
        self.values.iter().flatten().map(|value| value.len() + 1).sum()
    }
}
