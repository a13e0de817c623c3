//! Parquet: the footer at open, then one row group a split, wanted columns only.

mod chunks;
mod footer;
mod guard;
mod int96;
mod reader;
mod thrift;

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::Fields;
use keyship_artifacts::Result;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::Type as Physical;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

pub use guard::panic_is_expected;

use super::arrow::{Leaf, TypeWalk};
use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileColumn, FileSchema, ReadRequest, Split,
    describe_row, fields_of,
};
use crate::file_bytes::FileBytes;
use guard::{damaged, guarded};
use reader::ParquetReader;

/// No real row group has more rows; the bound keeps origins from overflowing.
const MOST_GROUP_ROWS: u64 = 1 << 40;

pub(crate) struct ParquetFile {
    file: FileBytes,
    columns: Vec<FileColumn>,
    metadata: Arc<ParquetMetaData>,
    /// The columns as the decoder is asked for them.
    pub(crate) fields: Fields,
    /// For each column, its leaves among `leaves`.
    spans: Vec<Range<usize>>,
    leaves: Vec<Leaf>,
    /// The rows of each row group.
    groups: Vec<Range<u64>>,
}

impl ParquetFile {
    pub(crate) fn open(file: FileBytes) -> Result<Self> {
        let name = &*file.name;
        let (metadata, leaves) = footer::read(&file)?;
        let metadata = Arc::new(metadata);
        let arrow =
            guarded(name, || ArrowReaderMetadata::try_new(metadata.clone(), Default::default()))?;
        let (mut columns, mut fields, mut spans) = (Vec::new(), Vec::new(), Vec::new());
        let mut walk = TypeWalk::new(&leaves, None);
        for field in arrow.schema().fields() {
            let first = walk.leaf;
            let (asked, column) = walk.column(name, field);
            columns.push(column);
            fields.push(asked);
            spans.push(first..walk.leaf);
        }
        if walk.leaf != leaves.len() {
            return Err(damaged(name, "its schema has columns that no reader can place"));
        }
        let (mut groups, mut end) = (Vec::new(), 0_u64);
        for group in metadata.row_groups() {
            let rows = u64::try_from(group.num_rows()).ok().filter(|&rows| rows <= MOST_GROUP_ROWS);
            let rows =
                rows.filter(|_| end < MOST_GROUP_ROWS && group.num_columns() == leaves.len());
            let start = end;
            end += rows.ok_or_else(|| damaged(name, "a row group has an impossible size"))?;
            groups.push(start..end);
        }
        Ok(Self { file, columns, metadata, fields: fields.into(), spans, leaves, groups })
    }

    /// The leaf columns that `sources` need, in the file's order.
    fn leaves_of(&self, sources: &[CellSource]) -> Vec<usize> {
        fields_of(sources).into_iter().flat_map(|field| self.spans[field].clone()).collect()
    }
}

impl Decoder for ParquetFile {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::Typed(&self.columns)
    }

    fn extent(&self) -> Extent {
        Extent::Rows(self.groups.last().map_or(0, |group| group.end))
    }

    fn splits(&self, sources: &[CellSource]) -> Vec<Split> {
        let leaves = self.leaves_of(sources);
        let groups = self.groups.iter().enumerate().filter(|(_, rows)| !rows.is_empty());
        let split = |(index, rows): (usize, &Range<u64>)| {
            let chunks = leaves.iter().map(|&leaf| self.metadata.row_group(index).column(leaf));
            let bytes = chunks.map(decoded_bytes).fold(0, u64::saturating_add);
            let most = (rows.end - rows.start).saturating_mul(MAX_ROW_BYTES as u64);
            Split { index, range: rows.clone(), bytes: bytes.min(most) }
        };
        groups.map(split).collect()
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        Ok(Box::new(ParquetReader::new(self, split, request)?))
    }

    fn describe(&self, at: u64) -> String {
        describe_row(&self.file.name, at)
    }
}

/// About how large a chunk's values are once dictionaries and bit packing are undone.
fn decoded_bytes(chunk: &ColumnChunkMetaData) -> u64 {
    let count = |number: i64| u64::try_from(number).unwrap_or(0);
    let values = |width: i64| count(chunk.num_values()).saturating_mul(count(width));
    match chunk.column_type() {
        Physical::BOOLEAN => values(1),
        Physical::INT32 | Physical::FLOAT => values(4),
        Physical::INT64 | Physical::INT96 | Physical::DOUBLE => values(8),
        Physical::FIXED_LEN_BYTE_ARRAY => values(chunk.column_descr().type_length().into()),
        // Older writers do not say, and a dictionary hides it: assume a short word at least.
        Physical::BYTE_ARRAY => match chunk.unencoded_byte_array_data_bytes() {
            Some(bytes) => count(bytes).saturating_add(values(1)),
            None => count(chunk.uncompressed_size()).max(values(8)),
        },
    }
}
