//! Parquet: the footer at open, then one row group a split, wanted columns only.

mod chunks;
mod footer;
mod int96;
mod leaves;
mod memory;
mod reader;
mod thrift;

use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow_schema::Fields;
use keyship_artifacts::Result;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use parquet::basic::Type as Physical;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use super::arrow::{ArrowColumns, SchemaExtras};
use super::guard::Guard;
use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileSchema, ReadRequest, Split, describe_row,
};
use crate::file_bytes::FileBytes;
use chunks::PageHeaders;
use reader::ParquetReader;

const GUARD: Guard = Guard("Parquet");
/// No real row group has more rows; the bound keeps origins from overflowing.
const MOST_GROUP_ROWS: u64 = 1 << 40;
/// About what a column's name and types take, beside the decoder's own copy of the footer.
const COLUMN_BYTES: usize = 512;

pub(crate) struct ParquetFile {
    file: FileBytes,
    columns: ArrowColumns,
    metadata: Arc<ParquetMetaData>,
    /// The columns as the decoder is asked for them.
    pub(crate) fields: Fields,
    /// The rows of each row group.
    groups: Vec<Range<u64>>,
    page_headers: Arc<Mutex<PageHeaders>>,
}

impl ParquetFile {
    pub(crate) fn open(file: FileBytes) -> Result<Self> {
        let name = &*file.name;
        let footer::Footer { metadata, schema, leaves, too_wide } = footer::read(&file)?;
        let (mut groups, mut end) = (Vec::new(), 0_u64);
        for group in metadata.row_groups() {
            let rows = u64::try_from(group.num_rows()).ok().filter(|&rows| rows <= MOST_GROUP_ROWS);
            let rows =
                rows.filter(|_| end < MOST_GROUP_ROWS && group.num_columns() == leaves.len());
            let start = end;
            end += rows.ok_or_else(|| GUARD.damaged(name, "a row group has an impossible size"))?;
            groups.push(start..end);
        }
        let (count, created_by) =
            (leaves.len(), metadata.file_metadata().created_by().unwrap_or_default());
        let extras = SchemaExtras { leaves, created_by, too_wide, rows: Some(end) };
        let columns = ArrowColumns::new(file.name.clone(), &schema, extras);
        if columns.spans.last().map_or(0, |span| span.end) != count {
            return Err(GUARD.damaged(name, "its schema has columns that no reader can place"));
        }
        let (fields, metadata) = (columns.asked.clone(), metadata.into());
        Ok(Self { file, fields, columns, metadata, groups, page_headers: Arc::default() })
    }

    /// The chunks of a field's leaves in one row group. The index of pandas has none.
    fn chunks(&self, group: usize, field: usize) -> &[ColumnChunkMetaData] {
        let leaves = self.columns.spans.get(field).cloned().unwrap_or_default();
        &self.metadata.row_group(group).columns()[leaves]
    }

    /// The leaf columns that `sources` need, in the file's order.
    fn leaves_of(&self, sources: &[CellSource]) -> Vec<usize> {
        let fields = self.columns.stored_fields(sources);
        fields.into_iter().flat_map(|field| self.columns.spans[field].clone()).collect()
    }
}

impl Decoder for ParquetFile {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::Typed(&self.columns.columns)
    }

    fn extent(&self) -> Extent {
        Extent::Rows(self.groups.last().map_or(0, |group| group.end))
    }

    fn splits(&self, sources: &[CellSource]) -> Vec<Split> {
        let (fields, is_remote) = (self.columns.stored_fields(sources), self.file.is_remote());
        let groups = self.groups.iter().enumerate().filter(|(_, rows)| !rows.is_empty());
        let split = |(index, rows): (usize, &Range<u64>)| {
            // In a bucket, passing over a page takes a request, which is no quicker than reading it.
            let is_divisible = !is_remote;
            let mut split = Split { index, range: rows.clone(), is_divisible, ..Split::default() };
            for &field in &fields {
                let chunks = self.chunks(index, field).iter();
                let held = chunks.clone().map(|chunk| memory::by_footer(chunk, is_remote));
                let held = held.fold(0, u64::saturating_add);
                split.memory = split.memory.saturating_add(held);
                split.column_memory = split.column_memory.max(held);
                split.bytes = chunks.map(decoded_bytes).fold(split.bytes, u64::saturating_add);
            }
            let most = (rows.end - rows.start).saturating_mul(MAX_ROW_BYTES as u64);
            Split { bytes: split.bytes.min(most), ..split }
        };
        groups.map(split).collect()
    }

    fn column_memory(&self, split: &Split, sources: &[CellSource]) -> Result<Vec<u64>> {
        let (mut cursor, rows) = (self.file.open(0)?, &self.groups[split.index]);
        let of_source = |source: &CellSource| match source {
            CellSource::Field(field) => {
                self.chunks(split.index, *field).iter().try_fold(0_u64, |sum, chunk| {
                    let held = memory::by_pages(chunk, rows.end - rows.start, &mut cursor)?;
                    Ok(sum.saturating_add(held))
                })
            }
            CellSource::Constant(_) => Ok(0),
        };
        sources.iter().map(of_source).collect()
    }

    fn footer_memory(&self) -> u64 {
        (self.metadata.memory_size() + COLUMN_BYTES * self.fields.len()) as u64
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
