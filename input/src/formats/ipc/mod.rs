//! Arrow's IPC files, which Feather files are, and its streams: a few whole batches a split.

mod buffers;
mod compression;
mod messages;

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use arrow_array::ArrayRef;
use arrow_buffer::Buffer;
use arrow_ipc::reader::{read_dictionary, read_record_batch};
use arrow_schema::SchemaRef;
use keyship_artifacts::{Error, Result};

use super::arrow::{ArrowColumns, ArrowRows, SchemaExtras, Utf8};
use super::guard::Guard;
use crate::block::Block;
use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileSchema, ReadRequest, Split, describe_row,
};
use crate::file_bytes::{Cursor, FileBytes};
use buffers::{Buffers, HIGH_RATIO};
use messages::{Batch, Contents, Message};

const GUARD: Guard = Guard("Arrow");
const FILE_MAGIC: &[u8] = b"ARROW1";
/// What a message starts with.
const MARKER: [u8; 4] = [0xff; 4];
/// Batches that start in the same stretch of this many bytes share a split.
const SPLIT_BYTES: u64 = 8 << 20;
/// A batch of up to this size comes in one read, with the columns that are not wanted.
const READ_WHOLE_BYTES: u64 = 1 << 20;

pub(super) fn is_arrow(head: &[u8]) -> bool {
    head.strip_prefix(FILE_MAGIC).is_some_and(|rest| rest.starts_with(&[0]))
        || head.starts_with(&MARKER)
}

pub(super) struct IpcFile {
    file: FileBytes,
    schema: SchemaRef,
    columns: ArrowColumns,
    contents: Contents,
}

impl IpcFile {
    pub(super) fn open(file: FileBytes) -> Result<Self> {
        let (schema, too_wide, contents) = messages::read(&file)?;
        let extras = SchemaExtras { too_wide, rows: Some(contents.rows()), ..Default::default() };
        let columns = ArrowColumns::new(file.name.clone(), &schema, extras);
        Ok(Self { file, schema: schema.into(), columns, contents })
    }
}

impl Decoder for IpcFile {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::Typed(&self.columns.columns)
    }

    fn extent(&self) -> Extent {
        Extent::Rows(self.contents.rows())
    }

    fn splits(&self, sources: &[CellSource]) -> Vec<Split> {
        let (wanted, all) = (self.columns.stored_fields(sources).len(), self.schema.fields().len());
        let width = |field: usize| self.schema.field(field).data_type().primitive_width();
        let fixed: usize = self.columns.stored_fields(sources).into_iter().filter_map(width).sum();
        let held = |batch: &Batch| {
            let (stored, rows) = (batch.message.body_bytes(), batch.rows.end - batch.rows.start);
            let unpacked = stored.saturating_mul(HIGH_RATIO).max(rows.saturating_mul(fixed as u64));
            if batch.is_packed { stored.saturating_add(unpacked) } else { stored }
        };
        let stretch = |batch: &Batch| batch.message.body.start / SPLIT_BYTES;
        let split = |(index, batches): (usize, &[Batch])| {
            let bytes: u64 = batches.iter().map(|batch| batch.message.body_bytes()).sum();
            let range = batches[0].rows.start..batches[batches.len() - 1].rows.end;
            let bytes = bytes.div_ceil(all.max(1) as u64) * wanted as u64;
            let memory = batches.iter().map(held).max().unwrap_or(0);
            Split { index, range, bytes, memory, column_memory: memory, is_divisible: false }
        };
        self.contents
            .batches
            .chunk_by(|a, b| stretch(a) == stretch(b))
            .enumerate()
            .map(split)
            .collect()
    }

    fn column_memory(&self, split: &Split, sources: &[CellSource]) -> Result<Vec<u64>> {
        let (batches, mut cursor) = (&self.contents.batches, self.file.open(0)?);
        let first = batches.partition_point(|batch| batch.rows.end <= split.range.start);
        let own = batches[first..].iter().take_while(|batch| batch.rows.start < split.range.end);
        let largest = own.map(|batch| &batch.message).max_by_key(|message| message.body_bytes());
        let Some(message) = largest else { return Ok(Vec::new()) };
        let header = cursor.bytes(message.header.clone())?;
        let Some(buffers) = Buffers::of(&header, message, self.schema.fields()) else {
            return Ok(Vec::new());
        };
        let of_source = |source: &CellSource| match source {
            CellSource::Field(field) => buffers.memory(*field, &mut cursor),
            CellSource::Constant(_) => Ok(0),
        };
        sources.iter().map(of_source).collect()
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        let most = request.sample.map_or(u64::MAX, |rows| split.range.start + rows as u64);
        let unread = split.range.start..split.range.end.min(most);
        let decoded = self.columns.decoded(&request)?;
        Ok(Box::new(IpcReader {
            ipc: self,
            cursor: self.file.open(0)?,
            fields: self.columns.stored_fields(request.sources),
            dictionaries: HashMap::new(),
            dictionaries_passed: 0,
            rows: ArrowRows::new(&self.file.name, request, decoded, unread.clone())?,
            unread,
        }))
    }

    fn describe(&self, at: u64) -> String {
        describe_row(&self.file.name, at)
    }
}

struct IpcReader<'a> {
    ipc: &'a IpcFile,
    cursor: Cursor,
    fields: Vec<usize>,
    dictionaries: HashMap<i64, ArrayRef>,
    dictionaries_passed: usize,
    /// The rows of the file that are not yet decoded.
    unread: Range<u64>,
    rows: ArrowRows<'a>,
}

impl IpcReader<'_> {
    /// The header and the body of `message`, unpacked. A large batch has only the wanted fields.
    fn fetch(&mut self, message: &Message) -> Result<(Vec<u8>, Buffer)> {
        let (name, whole) = (&*self.ipc.file.name, message.body_bytes());
        let mut header = self.cursor.bytes(message.header.clone())?.to_vec();
        let fields = self.ipc.schema.fields();
        let is_worth_it = whole > READ_WHOLE_BYTES && self.fields.len() < fields.len();
        let part = match is_worth_it.then(|| Buffers::of(&header, message, fields)).flatten() {
            Some(buffers) => buffers.gather(&self.fields, whole, &mut header, &mut self.cursor)?,
            None => None,
        };
        let body = match part {
            Some(part) => part.into(),
            None => self.cursor.bytes(message.body.clone())?,
        };
        let flat = GUARD.run(name, || arrow_ipc::root_as_message(&header))?;
        match compression::unpack(flat, &body) {
            Ok(Some((header, body))) => Ok((header, Buffer::from_vec(body))),
            Ok(None) => Ok((header, body.into())),
            Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => {
                Err(Error::input(format!(
                    "{name}: a batch unpacks to more than the limit against compression bombs; if that is right, write the file without compression"
                )))
            }
            Err(error) => Err(GUARD.damaged(name, error)),
        }
    }

    /// Loads the first `count` dictionaries, but for those that a later one replaces.
    fn load_dictionaries(&mut self, count: usize) -> Result<()> {
        let IpcFile { file, schema, contents, .. } = self.ipc;
        let new = &contents.dictionaries[self.dictionaries_passed..count];
        let whole = new.iter().enumerate().filter(|(_, dictionary)| !dictionary.is_delta);
        let last_whole: HashMap<i64, usize> =
            whole.map(|(at, dictionary)| (dictionary.id, at)).collect();
        for (at, dictionary) in new.iter().enumerate() {
            if last_whole.get(&dictionary.id).is_some_and(|&last| at < last) {
                continue;
            }
            let (header, body) = self.fetch(&dictionary.message)?;
            GUARD.run(&file.name, || {
                let message = arrow_ipc::root_as_message(&header).map_err(|e| e.to_string())?;
                let batch = message.header_as_dictionary_batch().ok_or("a dictionary is gone")?;
                read_dictionary(&body, batch, schema, &mut self.dictionaries, &message.version())
                    .map_err(|e| e.to_string())
            })?;
        }
        self.dictionaries_passed = count;
        Ok(())
    }

    /// Decodes the next batch, or returns false after the last.
    fn decode(&mut self) -> Result<bool> {
        self.rows.unload();
        if self.unread.is_empty() {
            return Ok(false);
        }
        let IpcFile { file, schema, contents: Contents { batches, .. }, .. } = self.ipc;
        let batch = &batches[batches.partition_point(|batch| batch.rows.end <= self.unread.start)];
        let rows = self.unread.start..self.unread.end.min(batch.rows.end);
        self.unread.start = rows.end;
        self.load_dictionaries(batch.dictionaries)?;
        let (header, body) = self.fetch(&batch.message)?;
        GUARD.run(&file.name, || {
            let message = arrow_ipc::root_as_message(&header).map_err(|e| e.to_string())?;
            let flat = message.header_as_record_batch().ok_or("a batch is gone")?;
            let (fields, version) = (Some(&self.fields[..]), message.version());
            let whole = read_record_batch(
                &body,
                flat,
                schema.clone(),
                &self.dictionaries,
                fields,
                &version,
            );
            let (offset, length) = (rows.start - batch.rows.start, rows.end - rows.start);
            let part = whole.map_err(|e| e.to_string())?.slice(offset as usize, length as usize);
            self.rows.load(&part, rows.start, Utf8::Checked).map_err(String::from)
        })?;
        Ok(true)
    }
}

impl BlockReader for IpcReader<'_> {
    fn next(&mut self, block: &mut Block) -> Result<bool> {
        block.cells.reset(self.rows.width());
        while block.rows() == 0 && (self.rows.has_more() || self.decode()?) {
            GUARD
                .run(&self.ipc.file.name, || Ok::<_, Error>(self.rows.fill(&mut block.cells)))??;
        }
        Ok(block.rows() > 0)
    }
}
