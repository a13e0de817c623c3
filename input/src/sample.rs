//! Rows from evenly spaced spots across the whole input.
//!
//! Where every file counts its rows, the spots are chosen by row number. The sample then depends
//! on the rows alone, and not on their files, row groups or batches. Text is sampled by bytes.
//! A spot is read by the host that reads its split, and every host gets the whole sample.

use keyship_artifacts::{ErrorKind, Result};

use crate::block::{Block, PackedBlock};
use crate::decoder::{CellSource, Extent, ReadRequest, Split};
use crate::division::{Division, garbled};
use crate::file::InputFile;
use crate::parallel;

/// Each spot in text costs one small read.
const TEXT_SPOTS: u64 = 256;
/// Passing a spot from one thread to another takes longer than reading it.
const TEXT_SPOTS_AT_A_TIME: usize = 16;
const TINY_SPOTS: u64 = 2048;
const TINY_SPLIT: u128 = 16 << 10;
/// Each spot in Parquet costs a page and a dictionary of every column.
const COLUMNAR_SPOTS: u64 = 16;
/// Spots are at least this many rows or bytes apart, since one then holds all that several would.
const LEAST_GAP: u64 = 256;
/// However long the rows are, about this much is read in all.
const SAMPLE_BYTES: usize = 32 << 20;
/// The rows that the size of a row is judged by.
const SIZING_ROWS: usize = 4096;

/// Neighbouring parts of splits, each with the position of the whole split.
type Spot = Vec<(usize, Split)>;

pub(crate) struct Sampler<'a> {
    pub(crate) files: &'a [InputFile],
    pub(crate) splits: &'a [(usize, Split)],
    /// For each split, the host that reads it.
    pub(crate) readers: &'a [usize],
    pub(crate) division: &'a Division,
    pub(crate) request: ReadRequest<'a>,
}

impl Sampler<'_> {
    pub(crate) fn sample(
        &self,
        rows: usize,
        columns: &[usize],
        visit: &mut dyn FnMut(&Block),
    ) -> Result<()> {
        let spots = match self.rows() {
            Some(total) => self.spots_by_rows(total, rows as u64),
            None => self.spots_by_bytes(),
        };
        let (rows, bytes) = (rows.div_ceil(spots.len().max(1)), SAMPLE_BYTES / spots.len().max(1));
        let mut wanted = vec![false; self.request.columns.len()];
        columns.iter().for_each(|&column| wanted[column] = true);
        let is_columnar = self.files.iter().any(|file| matches!(file.extent(), Extent::Rows(1..)));
        let reader = |spot: &Spot| spot.first().map_or(0, |(split, _)| self.readers[*split]);
        let by_host = spots.chunk_by(|a, b| reader(a) == reader(b));
        let together = if is_columnar { 1 } else { TEXT_SPOTS_AT_A_TIME };
        let jobs = Vec::from_iter(by_host.flat_map(|spots| spots.chunks(together)));
        let read = |at: usize| {
            let mut blocks = Vec::new();
            let mut keep = |block: &Block| blocks.push(PackedBlock::of(block, &wanted));
            for spot in jobs[at] {
                match self.read(spot, columns, rows, bytes, &mut keep) {
                    Err(error) if error.kind() != ErrorKind::FixInput => return Err(error),
                    _ => {}
                }
            }
            Ok(blocks)
        };
        let threads = parallel::threads(self.files.iter().any(InputFile::is_remote));
        // A Parquet reader is too large to have many of.
        let at_once = self.request.room.map_or(2, |room| room.readers.min(2));
        let threads = threads.min(if is_columnar { at_once } else { threads });
        let readers = Vec::from_iter(jobs.iter().map(|spots| reader(&spots[0])));
        let mut block = Block::default();
        self.division.in_order(threads, &readers, read, |_, blocks| {
            blocks.into_iter().try_for_each(|packed| {
                packed
                    .unpack(&wanted, &mut block)
                    .ok_or_else(|| garbled("a sample is cut short"))?;
                visit(&block);
                Ok(())
            })
        })
    }

    /// About how many bytes the cells have, if every file counts its rows. As in a Parquet
    /// footer, a narrow number counts as four bytes, and a string as one more than its length.
    pub(crate) fn estimate_bytes(&self) -> Result<Option<u64>> {
        let Some(total) = self.rows() else { return Ok(None) };
        let widths = self.request.columns.iter().map(|column| column.data_type.width());
        let fixed: usize = widths.clone().map(|width| width.map_or(1, |width| width.max(4))).sum();
        let varying: Vec<usize> =
            (0..).zip(widths).filter(|(_, width)| width.is_none()).map(|(at, _)| at).collect();
        let (mut rows, mut bytes) = (0, 0);
        if !varying.is_empty() {
            self.sample(SIZING_ROWS, &varying, &mut |block| {
                rows += block.rows();
                bytes +=
                    (0..block.rows()).map(|row| row_bytes(block, row, &varying)).sum::<usize>();
            })?;
        }
        let sampled = u128::from(total) * bytes as u128 / rows.max(1) as u128;
        Ok(Some(
            total
                .saturating_mul(fixed as u64)
                .saturating_add(sampled.try_into().unwrap_or(u64::MAX)),
        ))
    }

    /// The number of rows, if every file counts them.
    pub(crate) fn rows(&self) -> Option<u64> {
        self.files.iter().try_fold(0_u64, |sum, file| match file.extent() {
            Extent::Rows(rows) => Some(sum.saturating_add(rows)),
            Extent::Bytes(_) => None,
        })
    }

    /// Passes up to `rows` rows of `spot` to `keep`, and stops once they hold `bytes`.
    fn read(
        &self,
        spot: &Spot,
        columns: &[usize],
        rows: usize,
        mut bytes: usize,
        keep: &mut dyn FnMut(&Block),
    ) -> Result<()> {
        for (whole, split) in spot {
            let file = &self.files[self.splits[*whole].0];
            let mut sources = file.sources.clone();
            // A spot costs a seek in each column of a file. A stream is kept in all its columns.
            if file.original.is_some() && matches!(file.extent(), Extent::Rows(_)) {
                sources.fill(CellSource::Constant(None));
                columns.iter().for_each(|&column| sources[column] = file.sources[column].clone());
            }
            let request = ReadRequest { sample: Some(rows), sources: &sources, ..self.request };
            let mut reader = file.read(split, request)?;
            let mut block = Block::default();
            while reader.next(&mut block)? {
                if block.rows() == 0 {
                    continue;
                }
                if let Extent::Bytes(_) = file.extent() {
                    bytes = bytes.saturating_sub(block.text.len() + block.cells.made_bytes());
                } else {
                    // Counted by the row, since where a block ends depends on the writer.
                    let last = (0..block.rows()).find(|&row| {
                        bytes = bytes.saturating_sub(row_bytes(&block, row, columns));
                        bytes == 0
                    });
                    block.cells.truncate(last.map_or(block.rows(), |last| last + 1));
                }
                keep(&std::mem::take(&mut block));
                if bytes == 0 {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Spots that share `rows` of the `total` rows. An origin is here a row's number.
    fn spots_by_rows(&self, total: u64, rows: u64) -> Vec<Spot> {
        let count = COLUMNAR_SPOTS.min(total.div_ceil(LEAST_GAP));
        let cut = |at: u64| (u128::from(total) * u128::from(at) / u128::from(count)) as u64;
        let spot = |at| {
            let (start, end) =
                (cut(at), cut(at + 1).min(cut(at).saturating_add(rows.div_ceil(count))));
            let parts = self.splits.iter().enumerate().filter_map(|(whole, (file, split))| {
                let in_file = |origin: u64| origin.saturating_sub(self.files[*file].first_origin);
                let range =
                    split.range.start.max(in_file(start))..split.range.end.min(in_file(end));
                (!range.is_empty()).then_some((whole, Split { range, ..*split }))
            });
            parts.collect()
        };
        (0..count).map(spot).collect()
    }

    /// Parts of splits that do not overlap, spread by bytes.
    fn spots_by_bytes(&self) -> Vec<Spot> {
        let weight = |split: &Split| u128::from(split.bytes.max(1));
        let total: u128 = self.splits.iter().map(|(_, split)| weight(split)).sum();
        let (mut spots, mut before) = (Vec::new(), 0);
        for (whole, (file, split)) in self.splits.iter().enumerate() {
            let in_all = match self.files[*file].extent() {
                Extent::Rows(_) => COLUMNAR_SPOTS,
                // A tiny file has too few rows to stand for many others.
                _ if total < TINY_SPLIT * self.splits.len() as u128 => TINY_SPOTS,
                _ => TEXT_SPOTS,
            };
            let up_to = |bytes: u128| (bytes * u128::from(in_all)).div_ceil(total) as u64;
            let length = split.range.end - split.range.start;
            let count =
                (up_to(before + weight(split)) - up_to(before)).min(length.div_ceil(LEAST_GAP));
            before += weight(split);
            let cut = |at: u64| split.range.start + length * at / count;
            let spot = |at| vec![(whole, Split { range: cut(at)..cut(at + 1), ..*split })];
            spots.extend((0..count).map(spot));
        }
        spots
    }
}

fn row_bytes(block: &Block, row: usize, columns: &[usize]) -> usize {
    columns.iter().filter_map(|&column| block.cell(row, column)).map(<[u8]>::len).sum()
}
