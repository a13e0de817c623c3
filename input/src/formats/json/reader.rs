//! Reads one split of JSON into blocks.

use std::collections::HashMap;
use std::ops::Range;

use keyship_artifacts::{Error, Result};

use super::cell::push_cell;
use super::{JsonFile, not_finite, syntax};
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
}

impl<'a> Rows<'a> {
    pub(super) fn new(
        json: &'a JsonFile,
        first_origin: u64,
        range: Range<u64>,
        sampling: bool,
    ) -> Result<Self> {
        let window = Window::open(&json.file, &json.lines, range, sampling)?;
        let window = window.ok_or_else(|| Error::input("cannot be split").at(&json.file.name))?;
        Ok(Self { json, first_origin, window, sampling, buffer: Vec::new(), unread: 0..0 })
    }

    /// Passes the next row and its origin to `take`, or returns false after the last.
    pub(super) fn next(
        &mut self,
        mut take: impl FnMut(&str, u64) -> Result<(), String>,
    ) -> Result<bool> {
        let (start, row) = loop {
            if self.unread.is_empty() && !self.load()?
                || self.unread.start > self.window.last_start()
            {
                return Ok(false);
            }
            let lines = &self.buffer[self.unread.clone()];
            let length = memchr::memchr(self.json.lines.dialect.newline, lines).unwrap_or(0);
            // Files that were joined with `cat` have a byte-order mark each.
            let row = lines[mark_length(lines)..length].trim_ascii_start();
            let start = self.unread.start + length - row.len();
            self.unread.start += length + 1;
            if !row.is_empty() {
                break (start, row);
            }
        };
        let origin = self.first_origin + self.window.at + start as u64;
        let taken = self.json.charset.decode(&self.json.file, row)?.and_then(|row| {
            let again = |cause| not_finite::disguise(&row).ok_or(cause);
            take(&row, origin).or_else(|cause| take(&again(cause)?, origin))
        });
        match taken {
            Err(cause) if !self.sampling => Err(self.window.error(start, cause)),
            _ => Ok(true),
        }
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
        let rows = Rows::new(json, request.first_origin, range, request.sample.is_some())?;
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
        request.sample = request.sample.map(|rows| rows - cells.rows());
        Ok(cells.rows() > 0)
    }
}
