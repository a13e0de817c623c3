//! JSON Lines, and JSON arrays of objects. Numbers are read from their digits, never by way of a
//! float, and the columns come from every row, not from the first few.

mod cell;
mod connect;
mod debezium;
mod not_finite;
mod reader;
mod records;
mod shape;
mod syntax;

use std::ops::Range;
use std::sync::Arc;

use keyship_artifacts::{Error, Result};

pub(super) use cell::push_embedded;

use super::text::{Charset, Lines, describe_line, mark_length};
use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileColumn, FileSchema, ReadRequest, Split,
};
use crate::division::Division;
use crate::file_bytes::FileBytes;
use crate::options::{DebeziumColumns, Settings};
use crate::parallel;
use crate::spool::Spool;
use reader::{JsonReader, Rows};
use shape::Members;

pub(crate) struct JsonFile {
    /// Unpacked, and with a mark after each row.
    file: FileBytes,
    lines: Lines,
    charset: Charset,
    /// If the rows are Debezium's events: what to make of them, and the names of the table's key.
    debezium: Option<(DebeziumColumns, Vec<String>)>,
}

/// The first byte that is not white space.
pub(super) fn first_mark(head: &[u8]) -> Option<u8> {
    head[mark_length(head)..].trim_ascii_start().first().copied()
}

/// Whether a file starts with an object, or an array of them, and not with text in brackets.
pub(super) fn looks_like_json(head: &[u8]) -> bool {
    let mut marks = head[mark_length(head)..].iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!(
        [marks.next(), marks.next()],
        [Some(b'{'), Some(b'"' | b'}')] | [Some(b'['), Some(b'{' | b']')]
    )
}

impl JsonFile {
    /// A file that does not have one row a line is replaced by a copy whose rows are marked.
    pub(super) fn open(
        file: FileBytes,
        head: &[u8],
        first_mark: u8,
        settings: &Settings,
        key: &[&str],
        spool: &mut Spool<'_>,
    ) -> Result<Self> {
        let (start, charset) = (mark_length(head) as u64, Charset::new(head, settings));
        let text = head[start as usize..].trim_ascii_start();
        let line_end = memchr::memchr(b'\n', text);
        let first_line = String::from_utf8_lossy(&text[..line_end.unwrap_or(text.len())]);
        let first_line = not_finite::disguise(&first_line).map_or(first_line, Into::into);
        let is_lines = match serde_json::from_str::<serde::de::IgnoredAny>(&first_line) {
            _ if !matches!(first_mark, b'[' | b'{') => true,
            _ if first_mark == b'[' => false,
            Ok(_) => true,
            Err(error) => error.is_eof() && line_end.is_none(),
        };
        let key = || key.iter().map(|&name| name.into()).collect();
        let debezium = settings.debezium.clone().map(|columns| (columns, key()));
        if is_lines {
            return Ok(Self {
                lines: Lines::unquoted(b'\n', start..file.len),
                file,
                charset,
                debezium,
            });
        }
        let file = records::mark_rows(&file, start, first_mark == b'[', spool)?;
        Ok(Self {
            lines: Lines::unquoted(records::SEPARATOR, 0..file.len),
            file,
            charset,
            debezium,
        })
    }
}

impl Decoder for JsonFile {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::InRows
    }

    fn extent(&self) -> Extent {
        Extent::Bytes(self.file.len)
    }

    fn splits(&self, _sources: &[CellSource]) -> Vec<Split> {
        self.lines.splits(1, 1)
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        Ok(Box::new(JsonReader::new(self, split.range.clone(), request)?))
    }

    fn describe(&self, at: u64) -> String {
        describe_line(&self.file, b'\n', at)
    }

    fn late_notes(&self) -> Vec<&'static str> {
        self.charset.note().into_iter().collect()
    }
}

/// The splits of all JSON files, by their positions.
pub(crate) struct RowsToSurvey<'a> {
    pub(crate) division: &'a Division,
    /// The host that reads each.
    pub(crate) readers: &'a [usize],
    pub(crate) open: &'a (dyn Fn(usize) -> Result<JsonSplit<'a>> + Sync),
    /// The name of a split's file.
    pub(crate) name: &'a dyn Fn(usize) -> Arc<str>,
}

/// A file, some of its bytes, and its first origin.
type JsonSplit<'a> = (&'a JsonFile, Range<u64>, u64);

/// Returns the columns of all `rows`, or `None` if there is no row. Only a column that
/// `needs_type` gets one. Every host calls this.
///
/// With `enough`, only those names matter, and the first split will do if it has them all.
pub(crate) fn survey(
    rows: &RowsToSurvey<'_>,
    needs_type: &(dyn Fn(&str) -> bool + Sync),
    enough: Option<&[&str]>,
    describe: &dyn Fn(u64) -> String,
) -> Result<Option<Vec<FileColumn>>> {
    let &RowsToSurvey { division, readers, open, name } = rows;
    let read = |at: usize| {
        let (json, range, first_origin) = open(at)?;
        let (mut members, mut has_rows) = (Members::default(), false);
        let mut rows =
            Rows::new(json, range, ReadRequest { first_origin, ..ReadRequest::default() })?;
        let mut see = |row: &str, origin| {
            has_rows = true;
            members.see_row(row, origin, needs_type)
        };
        while rows.next(&mut see)? {}
        Ok((members, has_rows))
    };
    // Splits are merged one by one, since the order of fields may depend on how they are grouped.
    let columns_of = |readers: &[usize]| {
        let (mut all, mut any_rows) = (Members::default(), false);
        division.in_order(parallel::threads(false), readers, read, |at, (members, has_rows)| {
            any_rows |= has_rows;
            all.merge(members);
            all.check_count().map_err(|cause| Error::input(cause).at(name(at)))
        })?;
        Ok::<_, Error>(any_rows.then(|| all.columns(describe)))
    };
    if let Some(names) = enough.filter(|_| readers.len() > 1) {
        let columns = columns_of(&readers[..1])?.unwrap_or_default();
        if names.iter().all(|name| columns.iter().any(|column| column.name == *name)) {
            return Ok(Some(columns));
        }
    }
    columns_of(readers)
}
