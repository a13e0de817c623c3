//! Reads one row group of Parquet into blocks.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::Schema;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::file::metadata::RowGroupMetaData;

use super::arrays::{Unfit, Values};
use super::chunks::Chunks;
use super::convert::{convert, push_uuid};
use super::guard::{damaged, guarded};
use super::types::{Leaf, Walk};
use super::{ParquetFile, int96};
use crate::cells::{escaped, quoted};
use crate::input::block::{Block, Cells};
use crate::input::file::{Feed, File, Split};
use crate::input::reading::{Reading, in_column};

/// About how much is decoded at a time.
const BATCH_BYTES: u64 = 1 << 20;
const MOST_BATCH_ROWS: u64 = 8192;

/// How one wanted column is made.
enum Plan<'a> {
    Constant(Option<&'a [u8]>),
    /// The decoded column at this position has the wanted type.
    Exact(usize),
    /// It has this other type.
    Converted(usize, DataType),
    UuidAsText(usize),
}

pub(in crate::input) struct ParquetReader<'a> {
    file: &'a File,
    reading: Reading<'a>,
    plans: Vec<Plan<'a>>,
    /// The type of each decoded column.
    decoded: Vec<DataType>,
    chunks: Chunks,
    batches: ParquetRecordBatchReader,
    batch: Vec<Values>,
    /// The rows of `batch` that are not yet read.
    unread: Range<usize>,
    /// The rows of the file that are not yet read.
    rows: Range<u64>,
    scratch: Vec<u8>,
}

impl<'a> ParquetReader<'a> {
    pub(in crate::input) fn new(
        file: &'a File,
        parquet: &'a ParquetFile,
        split: &Split,
        reading: Reading<'a>,
    ) -> Result<Self> {
        let (name, group) = (&*file.source.name, parquet.metadata.row_group(split.index));
        let leaves = parquet.leaves_of(reading.feeds);
        let ranges = guarded(name, || chunk_ranges(group, &leaves, file.source.len))?;
        refuse_bombs(name, group, &leaves)?;
        // Some writers understate a column's size, so small pages are never doubted.
        let sizes = leaves.iter().map(|&leaf| group.column(leaf).uncompressed_size());
        let largest_page = sizes.fold(MAX_ROW_BYTES as i64, i64::max);
        let chunks =
            Chunks::new(file.source.open(0)?, ranges, largest_page, reading.sample.is_some());

        // The decoder yields columns in the file's order, whatever order they are wanted in.
        let field_of =
            |feed: &Feed| if let Feed::Field(field) = feed { Some(*field) } else { None };
        let mut order: Vec<usize> = reading.feeds.iter().filter_map(field_of).collect();
        order.sort_unstable();
        let (mut fields, mut plans) = (parquet.fields.to_vec(), Vec::new());
        let mut decoded = vec![DataType::Null; order.len()];
        for (feed, column) in reading.feeds.iter().zip(reading.columns) {
            let field = match feed {
                Feed::Field(field) => *field,
                Feed::Constant(cell) => {
                    plans.push(Plan::Constant(cell.as_deref()));
                    continue;
                }
            };
            let unit = if let DataType::Timestamp { unit, .. } = column.data_type {
                Some(unit)
            } else {
                None
            };
            let mut walk = Walk::new(&parquet.leaves, unit);
            walk.leaf = parquet.spans[field].start;
            let (asked, stored) = walk.field(&fields[field]);
            let stored = stored.map_err(|cause| Error::input(in_column(column, cause)).at(name))?;
            if reading.sample.is_none() {
                check_int96(name, column, &walk, &chunks, group).map_err(|e| chunks.explain(e))?;
            }
            let at = order.partition_point(|&other| other < field);
            let is_uuid = parquet.leaves[parquet.spans[field].clone()] == [Leaf::Uuid];
            plans.push(match (&stored, &column.data_type) {
                (stored, wanted) if stored == wanted => Plan::Exact(at),
                (DataType::FixedBinary(16), DataType::Text) if is_uuid => Plan::UuidAsText(at),
                _ => Plan::Converted(at, stored.clone()),
            });
            (fields[field], decoded[at]) = (asked, stored);
        }

        let whole = &parquet.groups[split.index];
        let most = reading.sample.map_or(u64::MAX, |rows| split.range.start + rows as u64);
        let rows = split.range.start..split.range.end.min(most);
        let row_bytes = (split.bytes / (whole.end - whole.start)).max(1);
        let batches = guarded(name, || {
            let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
            let metadata = ArrowReaderMetadata::try_new(parquet.metadata.clone(), options)?;
            let projection = ProjectionMask::leaves(metadata.parquet_schema(), leaves);
            let builder =
                ParquetRecordBatchReaderBuilder::new_with_metadata(chunks.clone(), metadata)
                    .with_row_groups(vec![split.index])
                    .with_projection(projection)
                    .with_batch_size((BATCH_BYTES / row_bytes).clamp(1, MOST_BATCH_ROWS) as usize);
            if rows == *whole {
                return builder.build();
            }
            let builder = builder.with_offset((rows.start - whole.start) as usize);
            builder.with_limit((rows.end - rows.start) as usize).build()
        });
        let batches = batches.map_err(|error| chunks.explain(error))?;
        let (batch, unread, scratch) = (Vec::new(), 0..0, Vec::new());
        Ok(Self { file, reading, plans, decoded, chunks, batches, batch, unread, rows, scratch })
    }

    pub(in crate::input) fn next(&mut self, block: &mut Block) -> Result<bool> {
        let (file, cells) = (self.file, &mut block.cells);
        cells.reset(self.plans.len());
        while cells.rows() == 0 && (!self.unread.is_empty() || self.decode()?) {
            guarded(&file.source.name, || Ok::<_, Error>(self.fill(cells)))??;
        }
        Ok(cells.rows() > 0)
    }

    /// Decodes the next batch, or returns false after the last.
    fn decode(&mut self) -> Result<bool> {
        let name = &*self.file.source.name;
        self.batch.clear();
        let rows = guarded(name, || {
            let Some(batch) = self.batches.next() else { return Ok(0) };
            let batch = batch.map_err(|error| error.to_string())?;
            let columns = batch.columns().iter().zip(&self.decoded);
            let columns = columns.map(|(array, data_type)| Values::new(array, data_type));
            self.batch = columns.collect::<Option<_>>().ok_or("a column has another type")?;
            Ok::<_, String>(batch.num_rows())
        });
        let rows = rows.map_err(|error| self.chunks.explain(error))?;
        let left = self.rows.end - self.rows.start;
        if rows as u64 > left || (rows == 0 && left > 0) {
            return Err(damaged(name, "a row group does not have the rows that the footer counts"));
        }
        self.unread = 0..rows;
        Ok(rows > 0)
    }

    fn fill(&mut self, cells: &mut Cells) -> Result<()> {
        while !cells.is_full()
            && let Some(row) = self.unread.next()
        {
            let in_file = self.rows.start;
            self.rows.start += 1;
            match self.push_row(row, cells) {
                Ok(()) => cells.end_row(self.file.base + in_file),
                Err(_) if self.reading.sample.is_some() => cells.drop_row(),
                Err(cause) => return Err(Error::input(cause).at(self.file.describe(in_file))),
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn push_row(&mut self, row: usize, cells: &mut Cells) -> Result<(), String> {
        for (plan, column) in self.plans.iter().zip(self.reading.columns) {
            let unfit = |unfit| explain(column, unfit);
            match *plan {
                Plan::Constant(cell) => cells.push_copy(cell),
                Plan::Exact(at) => {
                    cells.push_with(|out| self.batch[at].push(row, out)).map_err(unfit)?
                }
                Plan::Converted(at, _) | Plan::UuidAsText(at) => {
                    self.scratch.clear();
                    let present = self.batch[at].push(row, &mut self.scratch).map_err(unfit)?;
                    let cell = present.then_some(&self.scratch[..]);
                    cells.push_with(|out| match plan {
                        Plan::Converted(_, stored) => Value::decode(stored, cell)
                            .map_err(|error| error.to_string())
                            .and_then(|value| {
                                convert(value, &column.data_type, &self.reading.spelling, out)
                            })
                            .map_err(|cause| self.reading.misfit(column, cause)),
                        _ => Ok(cell.map(|bytes| push_uuid(bytes, out)).is_some()),
                    })?;
                }
            }
            if cells.made_bytes() > 2 * MAX_ROW_BYTES {
                return Err(unfit(Unfit::TooLong));
            }
        }
        Ok(())
    }
}

#[cold]
fn explain(column: &Column, unfit: Unfit) -> String {
    let limit = MAX_ROW_BYTES >> 20;
    let cause = match unfit {
        Unfit::TooLong => format!("the row is longer than the limit of {limit} MiB"),
        Unfit::OutOfRange => "the value does not fit the type that the file declares".into(),
    };
    in_column(column, format_args!("{cause}; fix it, or leave the column out with --values"))
}

fn chunk_ranges(
    group: &RowGroupMetaData,
    leaves: &[usize],
    len: u64,
) -> Result<Vec<Range<u64>>, &'static str> {
    let ranges = leaves.iter().map(|&leaf| {
        let (start, length) = group.column(leaf).byte_range();
        let end = start.checked_add(length).filter(|&end| end <= len);
        Ok(start..end.ok_or("a column lies past the end of the file")?)
    });
    ranges.collect()
}

/// Refuses, before it is unpacked, a chunk whose average row is already past the limit.
fn refuse_bombs(name: &str, group: &RowGroupMetaData, leaves: &[usize]) -> Result<()> {
    let mut chunks = leaves.iter().map(|&leaf| group.column(leaf));
    match chunks
        .find(|chunk| super::decoded_bytes(chunk) / group.num_rows() as u64 > MAX_ROW_BYTES as u64)
    {
        Some(chunk) => {
            let column = Column::new(
                chunk.column_path().parts().first().map_or("", |part| part),
                DataType::Null,
            );
            Err(Error::input(explain(&column, Unfit::TooLong)).at(name))
        }
        None => Ok(()),
    }
}

fn check_int96(
    name: &str,
    column: &Column,
    walk: &Walk<'_>,
    chunks: &Chunks,
    group: &RowGroupMetaData,
) -> Result<()> {
    for &(leaf, unit) in &walk.int96 {
        if let Some((cause, other)) = guarded(name, || int96::misfit(chunks, group, leaf, unit))? {
            return Err(Error::input(format!(
                "{name}: column {}: an INT96 timestamp {cause} a timestamp({unit}); pass --type \
                 '{}={other}'",
                quoted(&column.name),
                escaped(&column.name)
            )));
        }
    }
    Ok(())
}
