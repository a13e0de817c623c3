//! Reads a row group of Parquet, or some of its rows, into blocks.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::Schema;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::{Column, DataType, TimeUnit};
use keyship_artifacts::text::{escaped, quoted};
use keyship_artifacts::{Error, Result};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::file::metadata::RowGroupMetaData;

use super::chunks::Chunks;
use super::int96::{self, Misfit};
use super::{GUARD, ParquetFile};
use crate::block::Block;
use crate::decoder::{BlockReader, ReadRequest, Split};
use crate::formats::arrow::{ArrowRows, Unfit, Utf8};

/// About how much is decoded at a time.
const BATCH_BYTES: u64 = 1 << 20;
const MOST_BATCH_ROWS: u64 = 8192;

pub(super) struct ParquetReader<'a> {
    name: &'a str,
    chunks: Chunks,
    batches: ParquetRecordBatchReader,
    /// The rows of the file that are not yet decoded.
    undecoded: Range<u64>,
    rows: ArrowRows<'a>,
}

impl<'a> ParquetReader<'a> {
    pub(super) fn new(
        parquet: &'a ParquetFile,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Self> {
        let (name, group) = (&*parquet.file.name, parquet.metadata.row_group(split.index));
        let decoded = parquet.columns.decoded(&request)?;
        let leaves = parquet.leaves_of(request.sources);
        let ranges = GUARD.run(name, || chunk_ranges(group, &leaves, parquet.file.len))?;
        refuse_bombs(name, group, &leaves)?;
        // Some writers understate a column's size, so small pages are never doubted.
        let sizes = leaves.iter().map(|&leaf| group.column(leaf).uncompressed_size());
        let largest_page = sizes.fold(MAX_ROW_BYTES as i64, i64::max);
        let headers = request.sample.map(|_| &parquet.page_headers);
        let chunks = Chunks::new(parquet.file.open(0)?, ranges, largest_page, headers);

        let whole = &parquet.groups[split.index];
        let mut fields = parquet.fields.to_vec();
        for decoded in &decoded {
            let Some(asked) = &decoded.asked else { continue };
            if request.sample.is_none() && split.range.start == whole.start {
                check_int96(name, asked.name(), &decoded.int96, &chunks, group)
                    .map_err(|e| chunks.explain(e))?;
            }
            fields[decoded.field] = asked.clone();
        }

        let most = request.sample.map_or(u64::MAX, |rows| split.range.start + rows as u64);
        let rows = split.range.start..split.range.end.min(most);
        let row_bytes = (split.bytes / (whole.end - whole.start)).max(1);
        let batches = GUARD.run(name, || {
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
        let reader = ArrowRows::new(name, request, decoded, rows.clone())?;
        Ok(Self { name, chunks, batches, undecoded: rows, rows: reader })
    }

    /// Decodes the next batch, or returns false after the last.
    fn decode(&mut self) -> Result<bool> {
        self.rows.unload();
        let rows = GUARD.run(self.name, || {
            let Some(batch) = self.batches.next() else { return Ok(0) };
            let batch = batch.map_err(|error| error.to_string())?;
            self.rows.load(&batch, self.undecoded.start, Utf8::Checked)?;
            Ok::<_, String>(batch.num_rows() as u64)
        });
        let rows = rows.map_err(|error| self.chunks.explain(error))?;
        let left = self.undecoded.end - self.undecoded.start;
        if rows > left || (rows == 0 && left > 0) {
            let cause = "a row group does not have the rows that the footer counts";
            return Err(GUARD.damaged(self.name, cause));
        }
        self.undecoded.start += rows;
        Ok(rows > 0)
    }
}

impl BlockReader for ParquetReader<'_> {
    fn next(&mut self, block: &mut Block) -> Result<bool> {
        block.cells.reset(self.rows.width());
        while block.rows() == 0 && (self.rows.has_more() || self.decode()?) {
            GUARD.run(self.name, || Ok::<_, Error>(self.rows.fill(&mut block.cells)))??;
        }
        Ok(block.rows() > 0)
    }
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
            Err(Error::input(Unfit::TooLong.explain(&column)).at(name))
        }
        None => Ok(()),
    }
}

fn check_int96(
    name: &str,
    column: &str,
    leaves: &[(usize, TimeUnit)],
    chunks: &Chunks,
    group: &RowGroupMetaData,
) -> Result<()> {
    for &(leaf, unit) in leaves {
        let Some(misfit) = GUARD.run(name, || int96::misfit(chunks, group, leaf, unit))? else {
            continue;
        };
        let pass = |other| format!("pass --type '{}={other}'", escaped(column));
        let (cause, way_out) = match misfit {
            Misfit::Digits => ("has more digits than", pass("timestamp(ns)")),
            Misfit::Range => ("is out of range for", pass("timestamp")),
            Misfit::Both => (
                "has more digits than",
                "others are out of range for nanoseconds, so round them when you export, or leave the column out with --values".into(),
            ),
        };
        let column = quoted(column);
        return Err(Error::input(format!(
            "{name}: column {column}: an INT96 timestamp {cause} a timestamp({unit}); {way_out}"
        )));
    }
    Ok(())
}
