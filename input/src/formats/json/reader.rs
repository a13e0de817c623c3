//! Reads one split of JSON into blocks.

use std::collections::HashMap;
use std::ops::Range;

use keyship_artifacts::{Error, Result};

use super::cell::push_cell;
use super::debezium::Events;
use super::{JsonFile, not_finite, records, syntax};
use crate::block::{Block, Cells};
use crate::decoder::{BlockReader, CellSource, ReadRequest};
use crate::formats::text::{Window, mark_length, too_long};

/// The rows of a split, as text.
pub(super) struct Rows<'a> {
    json: &'a JsonFile,
    first_origin: u64,
    window: Window,
    sampling: bool,
    buffer: Vec<u8>,
    /// The whole lines of the buffer that are not yet read.
    unread: Range<usize>,
    /// The objects that are left of a line that has several, the next one last.
    joined: Vec<Range<usize>>,
    events: Option<Events<'a>>,
}

impl<'a> Rows<'a> {
    pub(super) fn new(
        json: &'a JsonFile,
        range: Range<u64>,
        request: ReadRequest<'a>,
    ) -> Result<Self> {
        let sampling = request.sample.is_some();
        let window = Window::open(&json.file, &json.lines, range, sampling)?;
        Ok(Self {
            json,
            first_origin: request.first_origin,
            window: window.ok_or_else(|| Error::input("cannot be split").at(&json.file.name))?,
            sampling,
            buffer: Vec::new(),
            unread: 0..0,
            joined: Vec::new(),
            events: json
                .debezium
                .as_ref()
                .map(|(columns, key)| Events::new(columns, key, request.columns)),
        })
    }

    /// Passes the rows of the next object, each with its origin, to `take`, or returns false after
    /// the last. Only a change event has other than one row.
    pub(super) fn next(
        &mut self,
        mut take: impl FnMut(&str, u64) -> Result<(), String>,
    ) -> Result<bool> {
        loop {
            let Some(line) = self.next_line()? else { return Ok(false) };
            // Files that were joined with `cat` have a byte-order mark each.
            let row = self.buffer[line.clone()].trim_ascii_start();
            let row = row[mark_length(row)..].trim_ascii_start();
            if row.is_empty() {
                continue;
            }
            let start = line.end - row.len();
            let origin = self.first_origin + self.window.at + start as u64;
            let mut take = |row: &str| match &mut self.events {
                Some(events) => {
                    (origin..).zip(events.rows(row)?).try_for_each(|(at, row)| take(&row, at))
                }
                None => take(row, origin),
            };
            let taken = self.json.charset.decode(&self.json.file, row)?.and_then(|row| {
                let again = |cause| not_finite::disguise(&row).ok_or(cause);
                take(&row).or_else(|cause| take(&again(cause)?))
            });
            let Err(cause) = taken else { return Ok(true) };
            match records::joined_objects(row) {
                Some(ends) => {
                    let starts = std::iter::once(&0).chain(&ends);
                    let objects: Vec<_> =
                        starts.zip(&ends).map(|(from, to)| start + from..start + to).collect();
                    self.joined.extend(objects.into_iter().rev());
                }
                None if self.sampling => return Ok(true),
                None => return Err(self.window.error(start, cause)),
            }
        }
    }

    /// Where in the buffer the next line is, or the next object of a line that has several.
    #[inline]
    fn next_line(&mut self) -> Result<Option<Range<usize>>> {
        if let Some(object) = self.joined.pop() {
            return Ok(Some(object));
        }
        if self.unread.is_empty() && !self.load()? || self.unread.start > self.window.last_start() {
            return Ok(None);
        }
        let (start, lines) = (self.unread.start, &self.buffer[self.unread.clone()]);
        let length = memchr::memchr(self.json.lines.dialect.newline, lines).unwrap_or(0);
        self.unread.start += length + 1;
        Ok(Some(start..start + length))
    }

    fn load(&mut self) -> Result<bool> {
        if self.unread.end > 0 {
            self.window.advance(std::mem::take(&mut self.unread).end);
        }
        while let Some(lines) = self.window.load(&mut self.buffer)? {
            self.unread = 0..lines;
            if lines > 0 {
                return Ok(true);
            }
            if !self.window.advance(0) {
                return Err(self.window.error(0, too_long()));
            }
        }
        Ok(false)
    }
}

pub(super) struct JsonReader<'a> {
    rows: Rows<'a>,
    request: ReadRequest<'a>,
    positions: HashMap<&'a str, usize>,
    /// The name and the column of each member of the last row. The next is likely the same.
    last_row: Vec<(String, Option<usize>)>,
    /// Where in the row each column's value is.
    values: Vec<Range<usize>>,
}

impl<'a> JsonReader<'a> {
    pub(super) fn new(
        json: &'a JsonFile,
        range: Range<u64>,
        request: ReadRequest<'a>,
    ) -> Result<Self> {
        let rows = Rows::new(json, range, request)?;
        let positions = request.columns.iter().map(|column| &*column.name).zip(0..).collect();
        let values = vec![0..0; request.columns.len()];
        Ok(Self { rows, request, positions, last_row: Vec::new(), values })
    }
}

impl BlockReader for JsonReader<'_> {
    fn next(&mut self, block: &mut Block) -> Result<bool> {
        let Self { rows, request, positions, last_row, values } = self;
        let cells = &mut block.cells;
        cells.reset(values.len());
        let mut push_row = |cells: &mut Cells, row: &str, origin: u64| {
            cells.drop_row();
            values.fill(0..0);
            let mut member = 0;
            syntax::members(row, |name, value| {
                if last_row.get(member).is_none_or(|(last, _)| *last != name) {
                    last_row.resize(last_row.len().max(member + 1), Default::default());
                    let (last, column) = &mut last_row[member];
                    last.replace_range(.., &name);
                    *column = positions.get(&*name).copied();
                }
                let column = last_row[member].1;
                member = (member + 1).min(keyship_artifacts::manifest::MAX_COLUMNS);
                let Some(column) = column else { return Ok(()) };
                let start = value.as_ptr().addr() - row.as_ptr().addr();
                match std::mem::replace(&mut values[column], start..start + value.len()).is_empty()
                {
                    true => Ok(()),
                    false => Err(syntax::repeated(&name) + "; remove one"),
                }
            })?;
            for ((column, source), value) in
                request.columns.iter().zip(request.sources).zip(&*values)
            {
                match source {
                    CellSource::Constant(cell) => cells.push_copy(cell.as_deref()),
                    CellSource::Field(_) if value.is_empty() => cells.push_null(),
                    CellSource::Field(_) => {
                        cells.push_with(|out| {
                            push_cell(column, &row[value.clone()], request, out)
                        })?;
                    }
                }
            }
            cells.end_row(origin);
            Ok(())
        };
        while !cells.is_full()
            && request.sample.is_none_or(|rows| cells.rows() < rows)
            && rows.next(|row, origin| push_row(cells, row, origin))?
        {
            cells.drop_row();
        }
        request.sample = request.sample.map(|rows| rows.saturating_sub(cells.rows()));
        Ok(cells.rows() > 0)
    }
}
