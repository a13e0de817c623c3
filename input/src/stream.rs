//! Keeps the rows of an Arrow stream, which passes only once, so that they can be read by split.
//!
//! Batches are held as they came while they fit an allowance of memory, so a data frame is not
//! copied. The others become the wanted cells at once, and wait in the spool:
//!
//! ```text
//! a spilled piece   the cells, row by row | a u32 for each cell: its length, or all ones for null
//! ```

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_data::ArrayData;
use arrow_schema::{ArrowError, SchemaRef};
use keyship_artifacts::text::{escaped, quoted};
use keyship_artifacts::{Error, Result};

use crate::block::Block;
use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileSchema, ReadRequest, Split, describe_row,
    fields_of,
};
use crate::file_bytes::FileBytes;
use crate::formats::arrow::{ArrowColumns, ArrowRows, SchemaExtras, Utf8};
use crate::spool::Spool;

/// How often a wait for the next batch looks whether the job is to end.
const CHECK_EVERY: Duration = Duration::from_millis(50);
/// About what an array takes beside its buffers.
const ARRAY_OVERHEAD: u64 = 512;
/// There are this many splits, unless they would then be longer than `LONGEST_SPLIT` rows.
const LEAST_SPLITS: u64 = 64;
const LONGEST_SPLIT: u64 = 1 << 16;
const NULL_LENGTH: u32 = u32::MAX;

/// Arrow batches from any producer.
pub type BatchStream = Box<dyn RecordBatchReader + Send>;

/// What reading a stream may use, and what ends it.
pub struct StreamLimits<'a> {
    /// The folder for what does not fit in memory.
    pub scratch: &'a Path,
    /// The bytes of batches that may be held.
    pub memory: u64,
    /// Called many times a second, even while the producer keeps us waiting.
    pub check: &'a dyn Fn() -> Result<()>,
}

pub(crate) struct StreamRows {
    pub(crate) name: Arc<str>,
    schema: SchemaRef,
    columns: ArrowColumns,
    /// Each with the rows that it has, which are never none.
    pieces: Vec<(Range<u64>, Piece)>,
}

enum Piece {
    /// Only the wanted fields.
    Held(RecordBatch),
    Spilled(FileBytes),
}

impl StreamRows {
    /// With no rows yet.
    pub(crate) fn new(name: Arc<str>, schema: SchemaRef) -> Self {
        let columns = ArrowColumns::new(name.clone(), &schema, SchemaExtras::default());
        Self { name, schema, columns, pieces: Vec::new() }
    }

    /// Takes all of `stream`. From here on it must be read with the columns of `request`.
    pub(crate) fn drain(
        &mut self,
        stream: BatchStream,
        request: ReadRequest<'_>,
        limits: &StreamLimits<'_>,
    ) -> Result<()> {
        let (name, fields) = (self.name.clone(), self.columns.stored_fields(request.sources));
        let mut converter = self.converter(&name, request)?;
        let (mut spool, mut block) = (Spool::new(limits.scratch), Block::default());
        block.cells.reset(converter.width());
        let (mut held, mut is_spilling, mut next_row) = (HeldBuffers::default(), false, 0);
        for_each_batch(&name, stream, limits, |batch| {
            let batch = self.wanted_fields(&batch, &fields)?;
            let rows = next_row..next_row + batch.num_rows() as u64;
            next_row = rows.end;
            if rows.is_empty() {
                return Ok(());
            }
            is_spilling = is_spilling || !held.admit(&batch, limits.memory);
            if !is_spilling {
                self.pieces.push((rows, Piece::Held(batch)));
                return Ok(());
            }
            load(&name, &mut converter, &batch, rows.start)?;
            while converter.has_more() {
                converter.fill(&mut block.cells)?;
                if block.cells.is_full() {
                    (limits.check)()?;
                    self.spill(&mut block, converter.width(), &mut spool)?;
                }
            }
            converter.unload();
            Ok(())
        })?;
        if block.rows() > 0 {
            self.spill(&mut block, converter.width(), &mut spool)?;
        }
        self.columns.check_range_index(request.sources, next_row)
    }

    fn wanted_fields(&self, batch: &RecordBatch, fields: &[usize]) -> Result<RecordBatch> {
        let differs = |field: &&usize| {
            let declared = self.schema.field(**field).data_type();
            batch
                .columns()
                .get(**field)
                .is_none_or(|array| !array.data_type().equals_datatype(declared))
        };
        if let Some(&field) = fields.iter().find(differs) {
            return Err(Error::input(format!(
                "{}: column {}: a batch does not have the type that the stream declares; cast every batch to the stream's schema",
                self.name,
                quoted(self.schema.field(field).name())
            )));
        }
        batch.project(fields).map_err(|error| stream_failed(&self.name, error))
    }

    fn converter<'a>(&self, name: &'a str, request: ReadRequest<'a>) -> Result<ArrowRows<'a>> {
        ArrowRows::new(name, request, self.columns.decoded(&request)?, 0..0)
    }

    /// Writes the rows of `block` as the next piece, and empties it.
    fn spill(&mut self, block: &mut Block, width: usize, spool: &mut Spool<'_>) -> Result<()> {
        let mut lengths = Vec::with_capacity(4 * block.rows() * width);
        for row in 0..block.rows() {
            for column in 0..width {
                let length = block.cell(row, column).map_or(NULL_LENGTH, |cell| cell.len() as u32);
                lengths.extend(length.to_le_bytes());
            }
        }
        let bytes = spool
            .write(&self.name, |write| write(block.cells.made()).and_then(|()| write(&lengths)))?;
        let first = self.rows();
        self.pieces.push((first..first + block.rows() as u64, Piece::Spilled(bytes)));
        block.cells.reset(width);
        Ok(())
    }

    fn rows(&self) -> u64 {
        self.pieces.last().map_or(0, |(rows, _)| rows.end)
    }
}

impl Decoder for StreamRows {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::Typed(&self.columns.columns)
    }

    fn extent(&self) -> Extent {
        Extent::Rows(self.rows())
    }

    /// They depend on the number of rows alone, and not on how many of those fitted in memory.
    fn splits(&self, sources: &[CellSource]) -> Vec<Split> {
        let width = |field: usize| self.columns.columns[field].data_type.as_ref().ok()?.width();
        let row_bytes: usize =
            fields_of(sources).into_iter().map(|field| width(field).unwrap_or(16)).sum();
        let length = self.rows().div_ceil(LEAST_SPLITS).clamp(1, LONGEST_SPLIT);
        let split = |index: u64| {
            let range = index * length..self.rows().min((index + 1) * length);
            Split {
                index: index as usize,
                bytes: (range.end - range.start) * row_bytes as u64,
                range,
                ..Split::default()
            }
        };
        (0..self.rows().div_ceil(length)).map(split).collect()
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        let converter = self.converter(&self.name, request)?;
        let (unread, first_origin) = (split.range.clone(), request.first_origin);
        Ok(Box::new(PieceReader { stream: self, converter, unread, first_origin }))
    }

    fn describe(&self, at: u64) -> String {
        describe_row(&self.name, at)
    }
}

struct PieceReader<'a> {
    stream: &'a StreamRows,
    converter: ArrowRows<'a>,
    /// The rows of the split that are not yet loaded.
    unread: Range<u64>,
    first_origin: u64,
}

impl BlockReader for PieceReader<'_> {
    fn next(&mut self, block: &mut Block) -> Result<bool> {
        let (pieces, width) = (&self.stream.pieces, self.converter.width());
        block.cells.reset(width);
        while block.rows() == 0 {
            if self.converter.has_more() {
                self.converter.fill(&mut block.cells)?;
                continue;
            }
            if self.unread.is_empty() {
                return Ok(false);
            }
            let (all, piece) =
                &pieces[pieces.partition_point(|(rows, _)| rows.end <= self.unread.start)];
            let rows = self.unread.start..self.unread.end.min(all.end);
            self.unread.start = rows.end;
            match piece {
                Piece::Held(batch) => {
                    let part = batch
                        .slice((rows.start - all.start) as usize, (rows.end - rows.start) as usize);
                    load(&self.stream.name, &mut self.converter, &part, rows.start)?;
                }
                Piece::Spilled(bytes) => {
                    block.text.resize(bytes.len as usize, 0);
                    bytes.open(0)?.read(0, &mut block.text)?;
                    let lengths = block.text.len() - 4 * width * (all.end - all.start) as usize;
                    let mut end = 0;
                    for (row, lengths) in
                        (all.start..rows.end).zip(block.text[lengths..].as_chunks().0.chunks(width))
                    {
                        for &length in lengths {
                            match u32::from_le_bytes(length) {
                                NULL_LENGTH => block.cells.push_null(),
                                length => {
                                    block.cells.push_borrowed(end, end + length);
                                    end += length;
                                }
                            }
                        }
                        match row < rows.start {
                            true => block.cells.drop_row(),
                            false => block.cells.end_row(self.first_origin + row),
                        }
                    }
                }
            }
        }
        Ok(true)
    }
}

fn load(
    name: &str,
    converter: &mut ArrowRows<'_>,
    batch: &RecordBatch,
    first_row: u64,
) -> Result<()> {
    converter.load(batch, first_row, Utf8::Unchecked).map_err(|cause| Error::input(cause).at(name))
}

/// The memory that held batches keep alive. Slices of one buffer count it once.
#[derive(Default)]
struct HeldBuffers {
    /// The size of each allocation, by its address.
    sizes: HashMap<usize, u64>,
    bytes: u64,
}

impl HeldBuffers {
    /// Counts `batch` in, unless that would pass `most`.
    fn admit(&mut self, batch: &RecordBatch, most: u64) -> bool {
        let added: u64 = batch.columns().iter().map(|array| self.add(&array.to_data())).sum();
        let fits = self.bytes + added <= most;
        self.bytes += if fits { added } else { 0 };
        fits
    }

    fn add(&mut self, array: &ArrayData) -> u64 {
        let mut added = ARRAY_OVERHEAD;
        for buffer in array.buffers().iter().chain(array.nulls().map(|nulls| nulls.buffer())) {
            let size = buffer.capacity().max(buffer.len()) as u64;
            let known = self.sizes.entry(buffer.data_ptr().addr().get()).or_default();
            added += size.saturating_sub(*known);
            *known = size.max(*known);
        }
        added + array.child_data().iter().map(|child| self.add(child)).sum::<u64>()
    }
}

/// The producer runs on a thread that nobody waits for, so that one which hangs cannot keep the
/// job from ending. That thread drops the stream when its current call returns.
///
/// It makes the next batch while one is taken, unless two such would be a strain on the memory.
fn for_each_batch(
    name: &str,
    stream: BatchStream,
    limits: &StreamLimits<'_>,
    mut take: impl FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let (sender, batches) = mpsc::sync_channel(0);
    let (ask_for_next, asked) = mpsc::channel::<()>();
    let produce = move || {
        for batch in stream {
            let has_failed = batch.is_err();
            if sender.send(Some(batch)).is_err() || has_failed || asked.recv().is_err() {
                return;
            }
        }
        sender.send(None).ok();
    };
    std::thread::Builder::new().spawn(produce).map_err(|error| Error::io(name, &error))?;
    loop {
        (limits.check)()?;
        match batches.recv_timeout(CHECK_EVERY) {
            Ok(Some(batch)) => {
                let batch = batch.map_err(|error| stream_failed(name, error))?;
                let is_small = batch.get_array_memory_size() as u64 <= limits.memory;
                is_small.then(|| ask_for_next.send(()));
                take(batch)?;
                (!is_small).then(|| ask_for_next.send(()));
            }
            Ok(None) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(stream_failed(name, ArrowError::ComputeError("it panicked".into())));
            }
        }
    }
}

/// An error of our own, which a producer in this crate passes through Arrow, stays as it is.
fn stream_failed(name: &str, error: ArrowError) -> Error {
    if let ArrowError::ExternalError(cause) = &error
        && let Some(ours) = cause.downcast_ref::<Error>()
    {
        return ours.clone();
    }
    let cause = escaped(&error.to_string());
    Error::input(format!(
        "{name}: its producer failed: {cause}; nothing was published, so mend that and run again"
    ))
}
