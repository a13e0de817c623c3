//! CSV and TSV, and the reading of lines by byte range that JSON shares.

mod boundary;
mod dialect;
mod encoding;
mod escape;
mod fuzz;
mod header;
mod marks;
mod reader;
mod scan;
mod totals;
mod window;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};

pub(super) use boundary::Lines;
pub(super) use encoding::{Charset, foreign_encoding, mark_length};
pub use fuzz::check_text_splitting;
pub(super) use window::Window;

use crate::decoder::{BlockReader, CellSource, Decoder, Extent, FileSchema, ReadRequest, Split};
use crate::file_bytes::FileBytes;
use crate::options::{Format, Settings};
use crate::spelling::Spelling;
use escape::EscapeWatch;
use header::HeaderLine;
use reader::TextReader;

/// Lines are counted this far into a file, which takes a few seconds; then bytes name the place.
const COUNTED_ON_DISK: u64 = 4 << 30;
const COUNTED_IN_STORE: u64 = 1 << 30;

pub(super) struct TextFile {
    /// Unpacked, and in UTF-8 or Windows-1252.
    file: FileBytes,
    lines: Lines,
    names: Vec<String>,
    /// Names that the header has more than once.
    repeated: Vec<String>,
    charset: Charset,
    spelling: Spelling,
    /// How many fields a row has. Those past `names` are a trailing delimiter's, and are empty.
    width: usize,
    trim: bool,
    escape_watch: EscapeWatch,
    header_line: Option<HeaderLine>,
    repeats_header: AtomicBool,
    /// If the last row has the label of a totals row, whether it is one.
    ends_in_totals: OnceLock<bool>,
}

impl TextFile {
    /// `None` if the file has no line but blank ones. `key` names columns of its header.
    pub(super) fn open(
        source: &FileBytes,
        mut head: Bytes,
        format: Option<Format>,
        settings: &Settings,
        key: &[&str],
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let charset = Charset::new(&head, settings);
        let layout = loop {
            let whole = head.len() as u64 == source.len;
            match dialect::detect(&head, whole, format, settings, key) {
                Ok(Some(layout)) => break layout,
                Ok(None) if whole => return Ok(None),
                Ok(None) if head.len() > MAX_ROW_BYTES => {
                    return Err(Error::input(too_long()).at(format!("{}:1", source.name)));
                }
                Ok(None) => {
                    let longer = (4 * head.len()).min(MAX_ROW_BYTES + 1);
                    drop(head);
                    head = source.head(longer)?;
                }
                Err((at, cause)) => {
                    return Err(Error::input(cause).at(describe_line(source, b'\n', at as u64)));
                }
            }
        };
        notes.extend_from_slice(&layout.notes);
        let header = header::name_columns(&layout, settings, notes, |name| {
            let name = charset.decode(source, name)?;
            name.map(String::from).map_err(|cause| Error::input(cause).at(&source.name))
        })?;
        let point_may_group = layout.dialect.delimiter == b';';
        let rows = head.get(layout.start..).unwrap_or_default();
        // The head may end inside an escape.
        let is_whole = head.len() as u64 == source.len;
        let whole_lines = memchr::memrchr(layout.dialect.newline, rows).filter(|_| !is_whole);
        let rows = &rows[..whole_lines.unwrap_or(rows.len())];
        Ok(Some(Self {
            escape_watch: EscapeWatch::new(&source.name, rows, layout.dialect, settings, notes),
            header_line: HeaderLine::new(&layout, &head),
            repeats_header: AtomicBool::new(false),
            ends_in_totals: OnceLock::new(),
            file: source.clone(),
            lines: Lines::new(layout.dialect, layout.start as u64..source.len, boundary::SPLIT),
            names: header.names,
            repeated: header.repeated,
            charset,
            spelling: Spelling { point_may_group, ..settings.spelling },
            width: header.width,
            trim: settings.trim,
        }))
    }
}

impl Decoder for TextFile {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::Header { names: &self.names, repeated: &self.repeated, spelling: self.spelling }
    }

    fn extent(&self) -> Extent {
        Extent::Bytes(self.file.len)
    }

    fn splits(&self, sources: &[CellSource]) -> Vec<Split> {
        self.lines.splits(sources.len().max(1), self.names.len())
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        Ok(Box::new(TextReader::new(self, split.range.clone(), request)?))
    }

    fn describe(&self, at: u64) -> String {
        describe_line(&self.file, self.lines.dialect.newline, at)
    }

    fn late_notes(&self) -> Vec<&'static str> {
        let header = self.repeats_header.load(Relaxed).then_some(
            "lines that repeat the header are skipped; --skip-lines 1 --columns keeps them",
        );
        let totals = self.ends_in_totals.get().map(|is_totals| match is_totals {
            true => "the last row holds the totals of the others, and is skipped",
            false => "the last row is named like a totals row, but is no sum, so it is kept",
        });
        [self.charset.note(), header, totals].into_iter().flatten().collect()
    }
}

pub(super) fn too_long() -> String {
    format!(
        "the row is longer than the limit of {} MiB; check the file's format and line breaks",
        MAX_ROW_BYTES >> 20
    )
}

fn is_countable(source: &FileBytes, at: u64) -> bool {
    at <= if source.is_remote() { COUNTED_IN_STORE } else { COUNTED_ON_DISK }
}

/// `file:line` for the byte `at`.
pub(super) fn describe_line(source: &FileBytes, newline: u8, at: u64) -> String {
    let mut line = 1;
    let count = |piece: &[u8]| {
        line += memchr::memchr_iter(newline, piece).count();
        true
    };
    if is_countable(source, at) && source.visit(0..at.min(source.len), count).is_ok() {
        format!("{}:{line}", source.name)
    } else {
        format!("{}: byte {at}", source.name)
    }
}
