//! Finds the schema, the dictionaries and the batches of an Arrow file or stream.
//!
//! ```text
//! a message   ff ff ff ff | u32 length of the header | header | body
//! a stream    the schema's message | dictionaries and batches | perhaps a header of length 0
//! a file      "ARROW1" | a stream | a footer, with the schema and the places | u32 | "ARROW1"
//! ```

use std::ops::Range;

use arrow_ipc::convert::try_fb_to_schema;
use arrow_schema::Schema;
use flatbuffers::InvalidFlatbuffer;
use keyship_artifacts::{Error, Result};

use super::{FILE_MAGIC, GUARD, MARKER};
use crate::file_bytes::{Cursor, FileBytes};
use crate::formats::arrow::flat_schema;

const LARGEST_HEADER: u64 = 256 << 20;
/// No real file has more rows; the bound keeps origins from overflowing.
const MOST_ROWS: u64 = 1 << 40;
/// A file's footer is followed by its length and the magic number.
const TAIL: u64 = 10;

#[derive(Clone)]
pub(super) struct Message {
    pub(super) header: Range<u64>,
    pub(super) body: Range<u64>,
}

impl Message {
    pub(super) fn body_bytes(&self) -> u64 {
        self.body.end - self.body.start
    }
}

pub(super) struct Dictionary {
    pub(super) message: Message,
    pub(super) id: i64,
    /// Whether it adds to the last one of its id, and does not replace it.
    pub(super) is_delta: bool,
}

pub(super) struct Batch {
    pub(super) message: Message,
    /// Never empty.
    pub(super) rows: Range<u64>,
    /// How many dictionaries come before it.
    pub(super) dictionaries: usize,
    pub(super) is_packed: bool,
}

#[derive(Default)]
pub(super) struct Contents {
    pub(super) dictionaries: Vec<Dictionary>,
    pub(super) batches: Vec<Batch>,
}

/// Also returns the fields that [`flat_schema::mend`] does.
pub(super) fn read(file: &FileBytes) -> Result<(Schema, Vec<usize>, Contents)> {
    let (name, mut cursor, mut contents) = (&*file.name, file.open(0)?, Contents::default());
    if cursor.bytes(0..file.len.min(6))? == FILE_MAGIC {
        let tail = cursor.bytes(file.len.saturating_sub(TAIL)..file.len)?;
        let length = tail.strip_suffix(FILE_MAGIC).and_then(|length| length.try_into().ok());
        let length = length.map(|length| u64::from(u32::from_le_bytes(length)));
        let length = length.filter(|length| length + TAIL <= file.len && *length <= LARGEST_HEADER);
        let length = length.ok_or_else(|| GUARD.damaged(name, "it does not end with a footer"))?;
        let mut footer = cursor.bytes(file.len - TAIL - length..file.len - TAIL)?.to_vec();
        let (schema, too_wide) =
            schema(name, &mut footer, |bytes| Ok(arrow_ipc::root_as_footer(bytes)?.schema()))?;
        let footer = GUARD.run(name, || arrow_ipc::root_as_footer(&footer))?;
        for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
            let header = header_at(&mut cursor, block.offset() as u64)?;
            contents.add(
                &mut cursor,
                header,
                Some(block.offset().saturating_add(block.metaDataLength().into()) as u64),
            )?;
        }
        return Ok((schema, too_wide, contents));
    }
    let header = header_at(&mut cursor, 0)?;
    let mut at = header.end;
    let (schema, too_wide) =
        schema(name, &mut cursor.bytes(header)?.to_vec(), flat_schema::in_message)?;
    while at < file.len {
        let header = header_at(&mut cursor, at)?;
        if header.is_empty() && header.end < file.len {
            return Err(Error::input(format!(
                "{name}: more follows the end of its Arrow stream, at byte {}; give each stream a file of its own",
                header.end
            )));
        }
        at =
            if header.is_empty() { header.end } else { contents.add(&mut cursor, header, None)? };
    }
    Ok((schema, too_wide, contents))
}

fn schema(
    name: &str,
    bytes: &mut [u8],
    root: fn(&[u8]) -> Result<Option<arrow_ipc::Schema<'_>>, InvalidFlatbuffer>,
) -> Result<(Schema, Vec<usize>)> {
    let too_wide = GUARD.run(name, || flat_schema::mend(bytes, root))?;
    let flat = GUARD.run(name, || root(bytes).ok().flatten().ok_or("it has no schema"))?;
    if !flat.endianness().equals_to_target_endianness() {
        return Err(Error::input(format!("{name}: is big-endian Arrow; convert it to Parquet")));
    }
    Ok((GUARD.run(name, || try_fb_to_schema(flat))?, too_wide))
}

/// The place of the header of the message at `at`.
fn header_at(cursor: &mut Cursor, at: u64) -> Result<Range<u64>> {
    let len = cursor.file.len;
    let prefix = cursor.bytes(at.min(len)..at.saturating_add(8).min(len))?;
    let header = match prefix.as_chunks::<4>().0 {
        [MARKER, length] => Some((8, length)),
        // Releases before 0.15 wrote no marker.
        [length, ..] => Some((4, length)),
        [] => None,
    };
    let header = header
        .map(|(start, length)| at + start..at + start + u64::from(u32::from_le_bytes(*length)));
    let header =
        header.filter(|header| header.end <= len && header.end - header.start <= LARGEST_HEADER);
    header.ok_or_else(|| GUARD.damaged(&cursor.file.name, "a message lies past its end"))
}

impl Contents {
    pub(super) fn rows(&self) -> u64 {
        self.batches.last().map_or(0, |batch| batch.rows.end)
    }

    /// Adds the message that has this `header`, and returns its end. A footer gives `body_start`.
    fn add(
        &mut self,
        cursor: &mut Cursor,
        header: Range<u64>,
        body_start: Option<u64>,
    ) -> Result<u64> {
        let bytes = cursor.bytes(header.clone())?;
        let (name, len) = (&*cursor.file.name, cursor.file.len);
        let flat = GUARD.run(name, || arrow_ipc::root_as_message(&bytes))?;
        let start = body_start.unwrap_or(header.end);
        let end = start.checked_add(flat.bodyLength() as u64).filter(|&end| end <= len);
        let end = end.ok_or_else(|| GUARD.damaged(name, "a batch lies past its end"))?;
        let message = Message { header, body: start..end };
        if let Some(dictionary) = flat.header_as_dictionary_batch() {
            let (id, is_delta) = (dictionary.id(), dictionary.isDelta());
            self.dictionaries.push(Dictionary { message, id, is_delta });
            return Ok(end);
        }
        let length = flat.header_as_record_batch().map(|batch| batch.length() as u64);
        let last = length
            .and_then(|length| self.rows().checked_add(length))
            .filter(|&last| last <= MOST_ROWS);
        let rows = self.rows()
            ..last.ok_or_else(|| GUARD.damaged(name, "a message is no batch of rows"))?;
        if !rows.is_empty() {
            let is_packed = flat.header_as_record_batch().and_then(|it| it.compression()).is_some();
            let dictionaries = self.dictionaries.len();
            self.batches.push(Batch { message, rows, dictionaries, is_packed });
        }
        Ok(end)
    }
}
