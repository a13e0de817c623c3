//! Reads edits from any bytes, holding one key and one row at a time.

use std::io::{self, BufRead, Read};

use super::{AMEND, COPY, INSERT, damaged};
use crate::manifest::MAX_ROW_BYTES;
use crate::{Error, Result};

/// One step of a patch. Rows follow the last two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edit {
    Copy(u64),
    Skip(u64),
    Insert,
    Amend { kept_rows: u64 },
}

/// The edits of one patch.
pub struct EditReader<R> {
    input: R,
    file: String,
    /// The key of the last [`Edit::Insert`].
    pub(super) key: Vec<u8>,
    /// The last row.
    pub(super) value: Vec<u8>,
}

impl<R: BufRead> EditReader<R> {
    /// Errors name `file`.
    pub fn new(input: R, file: String) -> Self {
        Self { input, file, key: Vec::new(), value: Vec::new() }
    }

    /// Reads to the end without applying anything.
    pub fn check(mut self) -> Result<()> {
        while let Some(edit) = self.next_edit()? {
            while matches!(edit, Edit::Insert | Edit::Amend { .. }) && self.next_row()? {}
        }
        Ok(())
    }

    /// `None` at the end, which must be the input's too: only there is its checksum known.
    pub(super) fn next_edit(&mut self) -> Result<Option<Edit>> {
        let tag = self.number()?;
        Ok(Some(match (tag & 3, tag >> 2) {
            (COPY, 0) => {
                return match self.input.fill_buf().map(<[u8]>::is_empty) {
                    Ok(true) => Ok(None),
                    Ok(false) => Err(self.damaged("it goes on after its end")),
                    Err(error) => Err(self.unreadable(&error)),
                };
            }
            (COPY, count) => Edit::Copy(count),
            (INSERT, length) => {
                read_record(&mut self.input, length, &mut self.key)
                    .map_err(|error| self.unreadable(&error))?;
                Edit::Insert
            }
            (AMEND, kept_rows) => Edit::Amend { kept_rows },
            (_, 0) => return Err(self.damaged("it skips nothing")),
            (_, count) => Edit::Skip(count),
        }))
    }

    /// Reads the entry's next row into `value`, if it has one.
    pub(super) fn next_row(&mut self) -> Result<bool> {
        let Some(length) = self.number()?.checked_sub(1) else { return Ok(false) };
        read_record(&mut self.input, length, &mut self.value)
            .map_err(|error| self.unreadable(&error))?;
        Ok(true)
    }

    fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let mut byte = [0];
            self.input.read_exact(&mut byte).map_err(|error| self.unreadable(&error))?;
            number |= u64::from(byte[0] & 0x7f) << shift;
            if byte[0] < 0x80 {
                return Ok(number);
            }
        }
        Err(self.damaged("a number in it is too long"))
    }

    pub(super) fn damaged(&self, cause: &str) -> Error {
        damaged(&self.file, cause)
    }

    #[cold]
    fn unreadable(&self, error: &io::Error) -> Error {
        match error.kind() {
            _ if error.raw_os_error().is_some() => Error::io(&self.file, error),
            io::ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
            _ => damaged(&self.file, error),
        }
    }
}

fn read_record(input: &mut impl Read, length: u64, record: &mut Vec<u8>) -> io::Result<()> {
    if length > MAX_ROW_BYTES as u64 {
        return Err(io::Error::other("a row in it is too large"));
    }
    record.resize(length as usize, 0);
    input.read_exact(record)
}
