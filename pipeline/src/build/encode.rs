//! Reads this host's splits of the input, and encodes their rows.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use keyship_artifacts::manifest::{MAX_ROW_BYTES, Plan};
use keyship_artifacts::row::RowShape;
use keyship_artifacts::{Error, Result};
use keyship_input::{Block, Input};

use super::handover::Handover;
use super::links::Link;
use crate::Monitor;
use crate::dataflow::{HostContext, Outbox};

/// A smaller part of a split is not worth a reader of its own.
const LEAST_PART_BYTES: u64 = 8 << 20;

/// This host's share of the splits. Each worker takes the next part when it is free.
pub(crate) struct Splits {
    parts: Vec<SplitPart>,
    bytes: u64,
    taken: AtomicUsize,
    /// How many workers have come to read.
    readers: AtomicUsize,
    /// If a part is too large for the workers to end together.
    handover: Option<Handover>,
}

/// The `nth` of `count` equal parts of a split.
struct SplitPart {
    split: usize,
    nth: u64,
    count: u64,
    bytes: u64,
}

impl Splits {
    /// A split is cut where it is so much of what is left that workers would idle beside it.
    pub(crate) fn new(input: &Input, host: &HostContext) -> Self {
        let share = input.own_splits();
        let bytes =
            share.iter().map(|&split| input.split_bytes(split)).fold(0, u64::saturating_add);
        let workers = host.resources.workers;
        let (mut parts, mut left, mut handover) = (Vec::new(), bytes, None);
        for split in share {
            let size = input.split_bytes(split);
            let wanted = (size as f64 * workers as f64 / left.max(size) as f64).round() as u64;
            let wanted = wanted.min(size / LEAST_PART_BYTES).max(1);
            let count = wanted.min(input.most_parts(split)).min(input.most_readers() as u64);
            if count < wanted {
                handover = Some(Handover::default());
            }
            let bytes = |nth| size / count + u64::from(nth < size % count);
            parts.extend((0..count).map(|nth| SplitPart { split, nth, count, bytes: bytes(nth) }));
            left = left.saturating_sub(size);
        }
        Self { parts, bytes, taken: AtomicUsize::new(0), readers: AtomicUsize::new(0), handover }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Lets the splits be taken again, once no worker is reading.
    pub(crate) fn rewind(&self) {
        self.taken.store(0, Relaxed);
        self.readers.store(0, Relaxed);
    }

    /// Visits this worker's share of the blocks. A block may be empty.
    pub(crate) fn for_each_block(
        &self,
        input: &Input,
        monitor: &Monitor,
        mut visit: impl FnMut(&Block) -> Result<()>,
    ) -> Result<()> {
        let Some(handover) = &self.handover else {
            return self.read(input, monitor, |block| visit(block));
        };
        handover.while_reading(|| {
            self.read(input, monitor, |block| match handover.offer(block) {
                true => visit(&Block::default()),
                false => visit(block),
            })
        })?;
        handover.help(visit)
    }

    /// Reads parts until none is left, unless there is no memory for one more reader.
    fn read(
        &self,
        input: &Input,
        monitor: &Monitor,
        mut visit: impl FnMut(&mut Block) -> Result<()>,
    ) -> Result<()> {
        if self.readers.fetch_add(1, Relaxed) >= input.most_readers() {
            return Ok(());
        }
        let mut block = Block::default();
        while let Some(part) = self.parts.get(self.taken.fetch_add(1, Relaxed)) {
            let (mut reader, mut reported) = (input.read(part.split, part.nth, part.count)?, 0);
            while reader.next(&mut block)? {
                visit(&mut block)?;
                let done = ((part.bytes as f64 * reader.share_done()) as u64).min(part.bytes);
                monitor.advance(done - std::mem::replace(&mut reported, done));
            }
            monitor.advance(part.bytes - reported);
        }
        Ok(())
    }
}

/// Turns the cells of an input, whose columns are the plan's, into records.
pub(crate) struct Encoder<'a> {
    input: &'a Input,
    plan: &'a Plan,
    shape: RowShape,
    links: &'a [Link],
    key: Vec<u8>,
    /// For each link, the current row's stored cell.
    places: Vec<Option<Vec<u8>>>,
}

impl<'a> Encoder<'a> {
    pub(crate) fn new(input: &'a Input, plan: &'a Plan, links: &'a [Link]) -> Self {
        Self {
            input,
            plan,
            shape: RowShape::new(plan),
            links,
            key: Vec::new(),
            places: vec![None; links.len()],
        }
    }

    /// Sends every row of `block`, ordered by its origin xor `flip`.
    pub(crate) fn send(&mut self, block: &Block, flip: u64, outbox: &mut Outbox<'_>) -> Result<()> {
        if block.rows() == 0 {
            return outbox.flush();
        }
        (0..block.rows()).try_for_each(|row| {
            self.send_row(block, row, block.origin(row).0 ^ flip, &[], true, outbox)
        })
    }

    /// Sends one row's key, with `prefix` and then, if it is wanted, the value record.
    #[inline(always)]
    pub(crate) fn send_row(
        &mut self,
        block: &Block,
        row: usize,
        order: u64,
        prefix: &[u8],
        with_value: bool,
        outbox: &mut Outbox<'_>,
    ) -> Result<()> {
        let origin = || self.input.describe(block.origin(row));
        for (link, stored) in self.links.iter().zip(&mut self.places).filter(|_| with_value) {
            link.store(block.cell(row, link.column), stored).map_err(|error| error.at(origin()))?;
        }
        let Some(key) = key_of(&self.shape, block, row, &mut self.key) else {
            return Err(null_key(self.plan, block, row).at(origin()));
        };
        let cell = |column: usize| match self.links.iter().position(|link| link.column == column) {
            Some(link) => self.places[link].as_deref(),
            None => block.cell(row, column),
        };
        let value = |out: &mut Vec<u8>| {
            out.extend_from_slice(prefix);
            if with_value {
                self.shape.value.encode(out, cell);
            }
        };
        if !outbox.push(key, order, value)? {
            return Err(too_large().at(origin()));
        }
        Ok(())
    }
}

/// The key record of a row, unless it has a null. `buffer` holds it if it has several columns.
#[inline(always)]
pub(crate) fn key_of<'a>(
    shape: &RowShape,
    block: &'a Block,
    row: usize,
    buffer: &'a mut Vec<u8>,
) -> Option<&'a [u8]> {
    if let [only] = &shape.key.fields[..] {
        return block.cell(row, only.column);
    }
    buffer.clear();
    shape.key.encode(buffer, |column| block.cell(row, column)).then_some(buffer)
}

#[cold]
fn null_key(plan: &Plan, block: &Block, row: usize) -> Error {
    let column =
        plan.key.iter().find(|&&column| block.cell(row, column).is_none()).unwrap_or(&plan.key[0]);
    let name = &plan.columns[*column].name;
    Error::input(format_args!(
        "column {name:?} is null, and a key cannot be; fill it in or drop the row"
    ))
}

#[cold]
fn too_large() -> Error {
    let limit = MAX_ROW_BYTES >> 20;
    Error::input(format_args!(
        "the row is larger than the limit of {limit} MiB; leave columns out with --values"
    ))
}
