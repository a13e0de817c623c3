//! Reads one split of CSV or TSV into blocks.

use std::ops::Range;

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::{Error, Result};

use super::scan::{Field, Scanner, Stop, is_blank};
use super::{TextFile, Window};
use crate::block::{Block, Cells};
use crate::decoder::{BlockReader, CellSource, ReadRequest, in_column};

pub(super) struct TextReader<'a> {
    text: &'a TextFile,
    request: ReadRequest<'a>,
    window: Window,
    /// Whether the first row was found by `boundary`, and so is right only if earlier rows are.
    starts_midway: bool,
    /// For each column, the field that is its cell as it stands, if there is one.
    verbatim: Vec<Option<usize>>,
    fields: Vec<Field>,
}

impl<'a> TextReader<'a> {
    pub(super) fn new(
        text: &'a TextFile,
        range: Range<u64>,
        request: ReadRequest<'a>,
    ) -> Result<Self> {
        let starts_midway =
            range.start > text.lines.body.start && text.lines.dialect.quote.is_some();
        let sampling = request.sample.is_some();
        let Some(window) = Window::open(&text.file, &text.lines, range.clone(), sampling)? else {
            let fault = (!sampling).then(|| first_fault(text, request, range.start));
            return Err(fault.flatten().unwrap_or_else(|| {
                let (name, at) = (&text.file.name, range.start);
                Error::input(format!("{name}: unclosed quote before byte {at}; check --quote"))
            }));
        };
        let verbatim =
            request.sources.iter().zip(request.columns).map(|(source, column)| match source {
                CellSource::Field(field)
                    if column.data_type == DataType::Text && request.nulls.is_empty() =>
                {
                    Some(*field)
                }
                _ => None,
            });
        let (verbatim, fields) = (verbatim.collect(), Vec::new());
        Ok(Self { text, request, window, starts_midway, verbatim, fields })
    }

    /// Takes the rows of this split from the first `lines` bytes of `buffer`.
    fn fill(&mut self, buffer: &[u8], lines: usize, cells: &mut Cells) -> Result<()> {
        let (bytes, dialect) = (&buffer[..lines], self.text.lines.dialect);
        let is_utf8 = simdutf8::basic::from_utf8(bytes).is_ok();
        let has_stray_feeds = dialect.newline == b'\r' && bytes.contains(&b'\n');
        let is_stray = |field: &Field| !field.quoted && field.raw(bytes).contains(&b'\n');
        let (last_start, base) =
            (self.window.last_start(), self.request.first_origin + self.window.at);
        let most_rows = self.request.sample.unwrap_or(usize::MAX);
        let (width, named) = (self.text.width, self.text.names.len());
        let mut fields = std::mem::take(&mut self.fields);
        let mut scanner = Scanner::new(bytes, 0, dialect);
        let mut stopped = Stop::End;
        while scanner.at <= last_start && cells.rows() < most_rows && !cells.is_full() {
            let start = scanner.at;
            let row = scanner.row(&mut fields);
            if self.text.trim {
                fields.iter_mut().for_each(|field| field.trim(bytes));
            }
            let fault = match row {
                Ok(()) if is_blank(&fields, bytes, width) => continue,
                Ok(()) if has_stray_feeds && fields.iter().any(is_stray) => {
                    (start, "lines end in both CR and LF; convert the file to one of them".into())
                }
                Ok(()) if (fields.len() != width || named != width) && !self.fits(&fields) => {
                    (start, self.ragged(&fields, &bytes[start..scanner.at]))
                }
                Ok(()) => match self.push_row(&fields, bytes, is_utf8, cells)? {
                    Ok(()) => {
                        cells.end_row(base + start as u64);
                        continue;
                    }
                    Err(cause) => (start, cause),
                },
                Err(Stop::End) => break,
                Err(stop @ Stop::Unclosed(_)) if !self.window.reaches_the_end(buffer) => {
                    stopped = stop;
                    break;
                }
                Err(stop) => stop.explain(start),
            };
            if self.request.sample.is_none() {
                return Err(self.window.error(fault.0, fault.1));
            }
            cells.drop_row();
            let line = memchr::memchr(dialect.newline, &bytes[start..])
                .map_or(lines, |end| start + end + 1);
            scanner = Scanner::new(bytes, line, dialect);
        }
        self.fields = fields;
        self.request.sample = self.request.sample.map(|rows| rows - cells.rows());
        if self.window.advance(scanner.at) {
            return Ok(());
        }
        let (at, mut cause) = stopped.explain(0);
        if stopped != Stop::End {
            cause += &format!(" (a row is at most {} MiB)", MAX_ROW_BYTES >> 20);
        }
        Err(self.window.error(at, cause))
    }

    /// Whether a row differs from the named columns only by the header's trailing delimiters.
    fn fits(&self, fields: &[Field]) -> bool {
        let unnamed =
            fields.get(self.text.names.len()..).filter(|_| fields.len() <= self.text.width);
        unnamed.is_some_and(|unnamed| unnamed.iter().all(|field| field.start == field.end))
    }

    #[cold]
    fn ragged(&self, fields: &[Field], row: &[u8]) -> String {
        let (dialect, found, expected) =
            (self.text.lines.dialect, fields.len(), self.text.names.len());
        if (expected..=self.text.width).contains(&found) {
            return "the row has a value in a column that has no name; name it in the header"
                .into();
        }
        let way_out = match dialect.quote {
            None if row.contains(&b'"') => "if quotation marks enclose fields, pass --quote '\"'",
            Some(_) if row[..row.len() - 1].contains(&dialect.newline) => {
                "it spans several lines, so look for an unclosed quote"
            }
            Some(_) if found > expected => {
                "quote fields that hold the delimiter, or check --delimiter"
            }
            _ => "fix the row, or check --delimiter",
        };
        let s = if expected == 1 { "" } else { "s" };
        format!("ragged row: expected {expected} field{s}, found {found}; {way_out}")
    }

    /// The inner error says what is wrong with a cell.
    #[inline(always)]
    fn push_row(
        &self,
        fields: &[Field],
        bytes: &[u8],
        is_utf8: bool,
        cells: &mut Cells,
    ) -> Result<Result<(), String>> {
        for (column, verbatim) in self.verbatim.iter().enumerate() {
            match verbatim.map(|field| fields[field]) {
                Some(field) if is_utf8 && !field.escaped => {
                    cells.push_borrowed(field.start, field.end)
                }
                _ => match &self.request.sources[column] {
                    CellSource::Constant(cell) => cells.push_copy(cell.as_deref()),
                    CellSource::Field(field) => {
                        let column = &self.request.columns[column];
                        if let Err(cause) = self.push_cell(column, fields[*field], bytes, cells)? {
                            return Ok(Err(cause));
                        }
                    }
                },
            }
        }
        Ok(Ok(()))
    }

    fn push_cell(
        &self,
        column: &Column,
        field: Field,
        bytes: &[u8],
        cells: &mut Cells,
    ) -> Result<Result<(), String>> {
        let unescaped = field.text(bytes, self.text.lines.dialect);
        let text = match self.text.charset.decode(&self.text.file, &unescaped)? {
            Ok(text) => text,
            Err(cause) => return Ok(Err(in_column(column, cause))),
        };
        let is_null = match column.data_type {
            DataType::Text => false,
            DataType::Binary if field.quoted => false,
            _ => text.trim_ascii().is_empty(),
        };
        if is_null || (!field.quoted && self.request.nulls.iter().any(|null| *null == text)) {
            cells.push_null();
            return Ok(Ok(()));
        }
        Ok(cells.push_with(|out| match column.data_type.nesting() {
            0 => match self.text.spelling.parse(&column.data_type, &text, out) {
                Ok(()) => Ok(true),
                Err(error) => Err(self.request.unparsed(column, &error, Some(&text))),
            },
            _ => crate::formats::json::push_embedded(column, &text, self.request, out),
        }))
    }
}

impl BlockReader for TextReader<'_> {
    fn next(&mut self, block: &mut Block) -> Result<bool> {
        block.cells.reset(self.verbatim.len());
        while block.rows() == 0 && self.request.sample != Some(0) {
            let Some(lines) = self.window.load(&mut block.text)? else { return Ok(false) };
            if let Err(error) = self.fill(&block.text, lines, &mut block.cells) {
                let earlier = (self.starts_midway && self.request.sample.is_none())
                    .then(|| first_fault(self.text, self.request, self.window.at));
                return Err(earlier.flatten().unwrap_or(error));
            }
        }
        Ok(block.rows() > 0)
    }
}

/// The first malformed row that starts before `end`. A reader that starts midway may be out of
/// step because of one, and then its own complaint would mislead.
#[cold]
fn first_fault(text: &TextFile, request: ReadRequest<'_>, end: u64) -> Option<Error> {
    if !super::is_countable(&text.file, end.saturating_mul(4)) {
        return None;
    }
    let request = ReadRequest { columns: &[], sources: &[], ..request };
    let mut block = Block::default();
    let mut reader = TextReader::new(text, text.lines.body.start..end, request).ok()?;
    std::iter::repeat_with(|| reader.next(&mut block)).find(|read| *read != Ok(true))?.err()
}
