//! Marks where rows end in JSON that does not have one a line: an array, or indented objects.
//!
//! The copy keeps every line break, so that a message can still name the line.

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};

use crate::file_bytes::FileBytes;
use crate::formats::text::too_long;
use crate::spool::Spool;

/// ASCII's record separator, which valid JSON never holds.
pub(super) const SEPARATOR: u8 = 0x1e;

#[derive(Default)]
struct Marker {
    is_array: bool,
    array_ended: bool,
    depth: usize,
    in_string: bool,
    escaping: bool,
    /// Whether the last byte may have ended a `null`.
    follows_word: bool,
    row_bytes: usize,
    lines: u64,
    /// The value of `lines` where the latest row began.
    row_line: u64,
}

/// A copy of `source` from `start` on, with a [`SEPARATOR`] after each row.
pub(super) fn mark_rows(
    source: &FileBytes,
    start: u64,
    is_array: bool,
    spool: &mut Spool<'_>,
) -> Result<FileBytes> {
    let mut marker = Marker { is_array, ..Marker::default() };
    let fault = |line: u64, cause| Error::input(cause).at(format!("{}:{}", source.name, line + 1));
    spool.write(&source.name, |write| {
        let (mut marked, mut result) = (Vec::new(), Ok(()));
        source.visit(start..source.len, |piece| {
            marked.clear();
            let copied = piece.iter().try_for_each(|&byte| marker.push(byte, &mut marked));
            result =
                copied.map_err(|cause| fault(marker.row_line, cause)).and_then(|()| write(&marked));
            result.is_ok()
        })?;
        result?;
        // A row that never ends is left to its reader, which knows more about the cause.
        if is_array && marker.depth == 1 {
            let cause = "invalid JSON: the array never ends; the file may be truncated";
            return Err(fault(marker.row_line, cause.into()));
        }
        Ok(())
    })
}

/// Where each object of `line` ends, if it holds several with nothing but space between them.
/// Files without a last line break become that when they are joined.
#[cold]
pub(super) fn joined_objects(line: &[u8]) -> Option<Vec<usize>> {
    let (mut marker, mut marked, mut ends) = (Marker::default(), Vec::new(), Vec::new());
    for (at, &byte) in line.iter().enumerate() {
        marked.clear();
        marker.push(byte, &mut marked).ok()?;
        ends.extend((marked.len() > 1).then_some(at + 1));
    }
    // What follows the last object stays with it, for the parser to complain about.
    *ends.last_mut()? = line.len();
    (ends.len() > 1).then_some(ends)
}

impl Marker {
    #[inline]
    fn push(&mut self, byte: u8, out: &mut Vec<u8>) -> Result<(), String> {
        let rows_depth = usize::from(self.is_array);
        self.lines += u64::from(byte == b'\n');
        self.row_bytes += 1;
        if self.row_bytes > MAX_ROW_BYTES {
            return Err(too_long());
        }
        if self.in_string {
            self.in_string = self.escaping || byte != b'"';
            self.escaping = !self.escaping && byte == b'\\';
            out.push(byte);
            return Ok(());
        }
        if self.depth <= rows_depth && !byte.is_ascii_whitespace() {
            self.row_line = self.lines;
            if self.array_ended {
                return Err("more follows the array; a file holds one array of objects, or one \
                    object a line"
                    .into());
            }
        }
        // A tombstone between indented events is a row of its own.
        let mut ends_row = self.depth == 0 && self.follows_word && byte.is_ascii_whitespace();
        self.follows_word = byte == b'l';
        match byte {
            b'[' if self.is_array && self.depth == 0 => self.depth = 1,
            b']' if self.is_array && self.depth == 1 => (self.depth, self.array_ended) = (0, true),
            b',' if self.is_array && self.depth == 1 => ends_row = true,
            _ => {
                out.push(byte);
                match byte {
                    b'"' => self.in_string = true,
                    b'{' | b'[' => self.depth += 1,
                    b'}' | b']' if self.depth > rows_depth => {
                        self.depth -= 1;
                        ends_row = self.depth == 0;
                    }
                    _ => {}
                }
            }
        }
        if ends_row {
            out.push(SEPARATOR);
            self.row_bytes = 0;
        }
        Ok(())
    }
}
