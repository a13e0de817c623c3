//! Cuts lines into fields. This is the grammar that `boundary` mirrors.
//!
//! A quotation mark opens a field only as its first byte; elsewhere it is an ordinary character.
//! Inside, a doubled mark stands for one, and the closing mark must end the field. With
//! `--escape`, a mark that an odd number of backslashes precedes is data.

use std::borrow::Cow;

use keyship_artifacts::manifest::MAX_COLUMNS;

use super::escape::{self, escapes_next};
use super::marks;
use crate::options::Escape;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dialect {
    pub(crate) delimiter: u8,
    pub(crate) quote: Option<u8>,
    /// The byte that ends a row. Carriage returns in front of it are dropped.
    pub(crate) newline: u8,
    pub(crate) escape: Escape,
}

/// The place of a field's text, without enclosing quotation marks.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) quoted: bool,
    /// Whether the text holds doubled quotation marks or escapes.
    pub(super) escaped: bool,
}

impl Field {
    pub(super) fn trim(&mut self, bytes: &[u8]) {
        if !self.quoted {
            let rest = self.raw(bytes).trim_ascii_start();
            self.start = self.end - rest.len() as u32;
            self.end = self.start + rest.trim_ascii_end().len() as u32;
        }
    }

    #[inline]
    pub(super) fn raw(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.start as usize..self.end as usize]
    }

    #[inline]
    pub(super) fn text(self, bytes: &[u8], dialect: Dialect) -> Cow<'_, [u8]> {
        if !self.escaped {
            return self.raw(bytes).into();
        }
        match (dialect.escape, dialect.quote) {
            (Escape::Postgres, _) => return escape::undo_postgres(self.raw(bytes)).into(),
            (Escape::Backslash, Some(quote)) => {
                return escape::undo_in_quotes(self.raw(bytes), quote).into();
            }
            _ => {}
        }
        let mut second = true;
        let kept = self.raw(bytes).iter().filter(|&&byte| {
            second ^= Some(byte) == dialect.quote;
            second
        });
        kept.copied().collect()
    }
}

/// Whether a row holds nothing: only delimiters, or only spaces where several fields belong.
#[inline]
pub(super) fn is_blank(fields: &[Field], bytes: &[u8], width: usize) -> bool {
    match fields {
        [only] if width > 1 => {
            // 0x1a is the end-of-file mark of DOS.
            !only.quoted && only.raw(bytes).iter().all(|byte| matches!(byte, b' ' | b'\t' | 0x1a))
        }
        _ => fields.iter().all(|field| field.start == field.end && !field.quoted),
    }
}

/// Why there is no row. A position is that of the opening quotation mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    End,
    Unclosed(usize),
    /// The last line break is escaped.
    Continued,
    TextAfterQuote(usize),
    TooManyFields,
}

impl Stop {
    /// Where the fault is, in the row at `start`, and what it is.
    pub(super) fn explain(self, start: usize) -> (usize, String) {
        let way_out = "close it and double the marks inside, or pass --quote none if quotation \
            marks are ordinary characters in this file";
        match self {
            Self::End => (start, super::too_long()),
            Self::Unclosed(at) => {
                (at, format!("unclosed quote: the field that opens here never ends; {way_out}"))
            }
            Self::Continued => {
                (start, "the row ends in a backslash; the file may be truncated".into())
            }
            Self::TextAfterQuote(at) => (
                at,
                format!(
                    "unclosed quote: the field that opens here goes on past its next quotation \
                     mark; {way_out}"
                ),
            ),
            Self::TooManyFields => (
                start,
                format!(
                    "the row has more than the limit of {MAX_COLUMNS} columns; check --delimiter"
                ),
            ),
        }
    }
}

pub(super) struct Scanner<'a> {
    bytes: &'a [u8],
    dialect: Dialect,
    marks: [u8; 3],
    /// Where the next row starts.
    pub(super) at: usize,
    /// The marks not yet taken among the 64 bytes from `base`.
    pending: u64,
    base: usize,
}

impl<'a> Scanner<'a> {
    /// `bytes` ends with a line break, and a row starts at `at`.
    pub(super) fn new(bytes: &'a [u8], at: usize, dialect: Dialect) -> Self {
        let marks = [dialect.delimiter, dialect.newline, dialect.quote.unwrap_or(dialect.newline)];
        let mut scanner = Self { bytes, dialect, marks, at, pending: 0, base: at };
        scanner.load();
        scanner
    }

    #[inline(always)]
    fn load(&mut self) {
        let rest = &self.bytes[self.base..];
        self.pending = match rest.first_chunk() {
            Some(chunk) => marks::find(chunk, self.marks),
            None => {
                let mut padded = [0; 64];
                padded[..rest.len()].copy_from_slice(rest);
                marks::find(&padded, self.marks)
            }
        };
    }

    #[inline(always)]
    fn next_mark(&mut self) -> Option<(usize, u8)> {
        while self.pending == 0 {
            if self.base + 64 >= self.bytes.len() {
                return None;
            }
            self.base += 64;
            self.load();
        }
        let at = self.base + self.pending.trailing_zeros() as usize;
        self.pending &= self.pending - 1;
        Some((at, self.bytes[at]))
    }

    /// Puts the next row in `fields`. After a stop, the scanner is spent.
    #[inline(always)]
    pub(super) fn row(&mut self, fields: &mut Vec<Field>) -> Result<(), Stop> {
        fields.clear();
        if self.dialect.escape == Escape::Postgres {
            return self.postgres_row(fields);
        }
        let mut start = self.at;
        loop {
            let (mut at, mut mark) = self.next_mark().ok_or(Stop::End)?;
            let mut field =
                Field { start: start as u32, end: at as u32, quoted: false, escaped: false };
            if mark == self.dialect.newline {
                while field.end > field.start && self.bytes[field.end as usize - 1] == b'\r' {
                    field.end -= 1;
                }
            } else if mark != self.dialect.delimiter {
                if at != start {
                    continue;
                }
                field = self.quoted_field(start, mark)?;
                (at, mark) = self.next_mark().ok_or(Stop::End)?;
                let after = &self.bytes[field.end as usize + 1..at];
                let ends_row = mark == self.dialect.newline;
                if after.iter().any(|&byte| byte != b'\r' || !ends_row) {
                    return Err(Stop::TextAfterQuote(start));
                }
            }
            if fields.len() == MAX_COLUMNS {
                return Err(Stop::TooManyFields);
            }
            fields.push(field);
            start = at + 1;
            if mark == self.dialect.newline {
                self.at = start;
                return Ok(());
            }
        }
    }

    #[inline(always)]
    fn postgres_row(&mut self, fields: &mut Vec<Field>) -> Result<(), Stop> {
        let (bytes, mut start) = (self.bytes, self.at);
        let no_end = if start < bytes.len() { Stop::Continued } else { Stop::End };
        loop {
            let (at, mark) = self.next_mark().ok_or(no_end)?;
            let (mut text, ends_row) = (&bytes[start..at], mark == self.dialect.newline);
            if escapes_next(text) {
                continue;
            }
            while ends_row
                && let [rest @ .., b'\r'] = text
                && !escapes_next(rest)
            {
                text = rest;
            }
            // `COPY` ends its data with this line.
            if ends_row && fields.is_empty() && text == b"\\." {
                text = &[];
            }
            if fields.len() == MAX_COLUMNS {
                return Err(Stop::TooManyFields);
            }
            let (end, escaped) = ((start + text.len()) as u32, text.contains(&b'\\'));
            fields.push(Field { start: start as u32, end, quoted: false, escaped });
            start = at + 1;
            if ends_row {
                self.at = start;
                return Ok(());
            }
        }
    }

    #[inline(always)]
    fn quoted_field(&mut self, opening: usize, quote: u8) -> Result<Field, Stop> {
        let mut escaped = false;
        loop {
            let (at, mark) = self.next_mark().ok_or(Stop::Unclosed(opening))?;
            if mark != quote {
                continue;
            }
            let has_escapes = self.dialect.escape == Escape::Backslash;
            if has_escapes && escapes_next(&self.bytes[opening..at]) {
                continue;
            }
            if self.bytes.get(at + 1) != Some(&quote) {
                escaped |= has_escapes && self.bytes[opening..at].contains(&b'\\');
                return Ok(Field {
                    start: opening as u32 + 1,
                    end: at as u32,
                    quoted: true,
                    escaped,
                });
            }
            escaped = true;
            self.next_mark();
        }
    }
}
