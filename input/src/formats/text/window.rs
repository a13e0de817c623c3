//! Reads a split's lines, a buffer at a time. The buffer grows only for a row that needs it.

use std::ops::Range;

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};

use super::boundary::Lines;
use crate::file_bytes::{Cursor, FileBytes};

/// Small enough to stay in the processor's cache between the read and the scan.
const USUAL_BYTES: usize = 256 << 10;
/// How far past its end a split's last row is expected to reach.
const MARGIN: u64 = 32 << 10;
/// A sample reads in small steps, and passes over rows that would make it costly.
const SAMPLE_BYTES: Range<usize> = 16 << 10..1 << 20;

pub(crate) struct Window {
    cursor: Cursor,
    newline: u8,
    /// Where the next row starts.
    pub(crate) at: u64,
    /// Rows that start after this belong to the next split.
    last: u64,
    size: usize,
    sizes: Range<usize>,
}

impl Window {
    /// `None` means that the file has a fault before `range`.
    pub(crate) fn open(
        source: &FileBytes,
        lines: &Lines,
        range: Range<u64>,
        sampling: bool,
    ) -> Result<Option<Self>> {
        let (ahead, sizes) = match sampling {
            true => (range.end.min(range.start + 2 * MARGIN), SAMPLE_BYTES),
            false => (range.end, USUAL_BYTES..MAX_ROW_BYTES),
        };
        let mut cursor = source.open(ahead + MARGIN)?;
        let searched = range.start..if sampling { ahead } else { range.end };
        let Some(mut at) = lines.first_row(&mut cursor, searched.clone(), !sampling)? else {
            return Ok(None);
        };
        if at > searched.end {
            at = range.end + 1;
        }
        let newline = lines.dialect.newline;
        Ok(Some(Self { cursor, newline, at, last: range.end, size: sizes.start, sizes }))
    }

    /// Reads from the next row on into `buffer`, and returns the length of its whole lines.
    /// Returns `None` after the last row.
    pub(crate) fn load(&mut self, buffer: &mut Vec<u8>) -> Result<Option<usize>> {
        if self.at > self.last || self.at >= self.cursor.file.len {
            return Ok(None);
        }
        let mut length = (self.cursor.file.len - self.at).min(self.size as u64);
        if self.size == self.sizes.start {
            length = length.min(self.last - self.at + MARGIN);
        }
        buffer.truncate(length as usize);
        buffer.shrink_to(2 * self.size.max(USUAL_BYTES));
        buffer.reserve_exact(length as usize + 1 - buffer.len());
        buffer.resize(length as usize, 0);
        self.cursor.read(self.at, buffer)?;
        if self.reaches_the_end(buffer) && buffer.last() != Some(&self.newline) {
            // An editor may have added a line feed to a file whose lines end otherwise.
            buffer.pop_if(|last| *last == b'\n');
            buffer.push(self.newline);
        }
        Ok(Some(memchr::memrchr(self.newline, buffer).map_or(0, |end| end + 1)))
    }

    pub(super) fn reaches_the_end(&self, buffer: &[u8]) -> bool {
        self.at + buffer.len() as u64 >= self.cursor.file.len
    }

    /// The last place in the buffer at which a row of this split can start.
    pub(crate) fn last_start(&self) -> usize {
        usize::try_from(self.last - self.at).unwrap_or(usize::MAX)
    }

    /// Moves past `length` bytes of rows. If there were none, the next load is larger, unless the
    /// row is too long, for which it returns false.
    pub(crate) fn advance(&mut self, length: usize) -> bool {
        self.at += length as u64;
        let too_long = length == 0 && self.size == self.sizes.end;
        self.size = match length {
            0 => (2 * self.size).min(self.sizes.end),
            // Keeps the size through a run of long rows.
            _ => (self.size / 4 * 3).max(self.sizes.start),
        };
        !too_long
    }

    /// An error at `offset` in the buffer.
    pub(crate) fn error(&self, offset: usize, cause: impl std::fmt::Display) -> Error {
        let newline = if self.newline == b'\r' { b'\r' } else { b'\n' };
        Error::input(cause).at(super::describe_line(
            &self.cursor.file,
            newline,
            self.at + offset as u64,
        ))
    }
}
