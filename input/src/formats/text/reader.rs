//! Reads one split of CSV or TSV into blocks.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::quoted;
use keyship_artifacts::{Error, Result};

use super::scan::{Field, Scanner, Stop, is_blank};
use super::totals::{self, ColumnSum};
use super::{TextFile, Window, escape};
use crate::block::{Block, Cells};
use crate::decoder::{BlockReader, CellSource, ReadRequest, in_column};
use crate::options::Escape;
use crate::spelling::Spelling;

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
        let is_watched = self.text.escape_watch.is_on() && memchr::memchr(b'\\', bytes).is_some();
        let is_filled = |byte: &u8| *byte > b' ' && *byte != dialect.delimiter;
        let filled = &bytes[..bytes.iter().rposition(is_filled).unwrap_or(0)];
        let last_line = memchr::memrchr(dialect.newline, filled).map_or(0, |end| end + 1);
        let header = self.text.header_line.as_ref();
        let mut fields = std::mem::take(&mut self.fields);
        let mut scanner = Scanner::new(bytes, 0, dialect);
        let mut stopped = Stop::End;
        while scanner.at <= last_start && cells.rows() < most_rows && !cells.is_full() {
            let start = scanner.at;
            if let Some(length) =
                header.and_then(|header| header.length_at(&bytes[start..], dialect.newline))
            {
                self.text.repeats_header.store(true, Relaxed);
                scanner = Scanner::new(bytes, start + length, dialect);
                continue;
            }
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
                    let cause = self.ragged(&fields, &bytes[start..scanner.at]);
                    (start, cause + escape::hint(bytes, start, dialect))
                }
                Ok(())
                    if start == last_line
                        && self.is_totals(&fields, bytes, start..scanner.at)? =>
                {
                    continue;
                }
                Ok(()) if is_watched && let Some(cause) = self.unread_escape(&fields, bytes) => {
                    (start, cause)
                }
                Ok(()) => match self.push_row(&fields, bytes, is_utf8, cells)? {
                    Ok(()) => {
                        cells.end_row(base + start as u64);
                        continue;
                    }
                    Err(cause) => (start, cause),
                },
                Err(Stop::End) => break,
                Err(stop @ (Stop::Unclosed(_) | Stop::Continued))
                    if !self.window.reaches_the_end(buffer) =>
                {
                    stopped = stop;
                    break;
                }
                Err(stop) => {
                    let (at, cause) = stop.explain(start);
                    (at, cause + escape::hint(bytes, start, dialect))
                }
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

    /// The complaint about a wanted cell that plainly holds an escape, which no flag has named.
    fn unread_escape(&self, fields: &[Field], bytes: &[u8]) -> Option<String> {
        self.request.sources.iter().zip(self.request.columns).find_map(|(source, column)| {
            let CellSource::Field(field) = *source else { return None };
            let cause =
                self.text.escape_watch.objection(fields[field], bytes, self.request.nulls)?;
            let cell = quoted(&String::from_utf8_lossy(fields[field].raw(bytes)));
            Some(in_column(column, format_args!("{cell} {cause}")))
        })
    }

    /// Whether the `row` of `bytes` is the file's last, and holds the totals of the others.
    #[cold]
    fn is_totals(&self, fields: &[Field], bytes: &[u8], row: Range<usize>) -> Result<bool> {
        let (text, at) = (self.text, self.window.at + row.start as u64);
        let label = fields.iter().map(|field| field.raw(bytes)).find(|cell| !cell.is_empty());
        let may_be =
            fields.len() > 1 && at > text.lines.body.start && self.request.sample.is_none();
        if !may_be || !label.is_some_and(totals::is_label) {
            return Ok(false);
        }
        let (end, mut is_last) = (self.window.at + row.end as u64, true);
        text.file.visit(end.min(text.file.len)..text.file.len, |rest| {
            is_last = rest.iter().all(|&byte| byte <= b' ' || byte == text.lines.dialect.delimiter);
            is_last
        })?;
        if !is_last {
            return Ok(false);
        }
        if let Some(known) = text.ends_in_totals.get() {
            return Ok(*known);
        }
        let has_digits = |field: &usize| fields[*field].raw(bytes).iter().any(u8::is_ascii_digit);
        let numbers: Vec<usize> = (0..text.names.len()).filter(has_digits).collect();
        let (sums, rows) = sum_columns(text, &numbers, at - 1, self.request)?;
        let is_sum = |(sum, field): (ColumnSum, usize)| sum.is(fields[field].raw(bytes));
        let is_totals = rows > 1 && sums.into_iter().zip(numbers).any(is_sum);
        Ok(*text.ends_in_totals.get_or_init(|| is_totals))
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
        let is_dump = self.text.lines.dialect.escape == Escape::Postgres;
        if is_dump && field.raw(bytes) == escape::NULL {
            cells.push_null();
            return Ok(Ok(()));
        }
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
        // As in `COPY`, an escape keeps a value from being taken for null.
        let is_bare = !field.quoted && !field.escaped;
        if is_null || (is_bare && self.request.nulls.iter().any(|null| *null == text)) {
            cells.push_null();
            return Ok(Ok(()));
        }
        let rounds_to_half = self.request.spelling.rounds_to_half;
        let spelling = Spelling { rounds_to_half, ..self.text.spelling };
        Ok(cells.push_with(|out| match column.data_type.nesting() {
            0 => match spelling.parse(&column.data_type, &text, out) {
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

/// The sums of `fields` over the rows that start up to `end`, and how many rows those are.
fn sum_columns(
    text: &TextFile,
    fields: &[usize],
    end: u64,
    request: ReadRequest<'_>,
) -> Result<(Vec<ColumnSum>, usize)> {
    let columns: Vec<_> =
        fields.iter().map(|&at| Column::new(&text.names[at], DataType::Text)).collect();
    let sources: Vec<_> = fields.iter().copied().map(CellSource::Field).collect();
    let request = ReadRequest { columns: &columns, sources: &sources, ..request };
    let mut reader = TextReader::new(text, text.lines.body.start..end, request)?;
    let (mut sums, mut rows, mut block) =
        (vec![ColumnSum::ZERO; fields.len()], 0, Block::default());
    while !fields.is_empty() && reader.next(&mut block)? {
        rows += block.rows();
        for (column, sum) in sums.iter_mut().enumerate() {
            (0..block.rows())
                .filter_map(|row| block.cell(row, column))
                .for_each(|cell| sum.add(cell));
        }
    }
    Ok((sums, rows))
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
