//! CSV and TSV, and the reading of lines by byte range that JSON shares.

mod boundary;
mod dialect;
mod encoding;
mod fuzz;
mod header;
mod infer;
mod marks;
mod reader;
mod scan;
mod window;

use bytes::Bytes;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};

pub(super) use boundary::Lines;
pub(super) use encoding::{Charset, foreign_encoding, mark_length};
pub use fuzz::check_text_splitting;
pub(super) use infer::{Candidates, infer};
pub(super) use reader::TextReader;
pub(super) use window::Window;

use super::options::{Format, Settings};
use super::source::Source;
use crate::cells::Spelling;

/// Lines are counted this far into a file, which takes a few seconds; then bytes name the place.
const COUNTED_ON_DISK: u64 = 4 << 30;
const COUNTED_IN_STORE: u64 = 1 << 30;

pub(super) struct TextFile {
    pub(super) lines: Lines,
    pub(super) names: Vec<String>,
    /// Names that the header has more than once.
    pub(super) repeated: Vec<String>,
    pub(super) charset: Charset,
    pub(super) spelling: Spelling,
    /// How many fields a row has. Those past `names` are a trailing delimiter's, and are empty.
    width: usize,
    trim: bool,
}

impl TextFile {
    /// `None` if the file has no line but blank ones. `key` names columns of its header.
    pub(super) fn open(
        source: &Source,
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
                    return Err(Error::input(cause).at(place(source, b'\n', at as u64)));
                }
            }
        };
        notes.extend_from_slice(&layout.notes);
        let header = header::name_columns(&layout, settings, notes, |name| {
            let name = charset.decode(source, name)?;
            name.map(String::from).map_err(|cause| Error::input(cause).at(&source.name))
        })?;
        let point_may_group = layout.dialect.delimiter == b';';
        Ok(Some(Self {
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

pub(super) fn too_long() -> String {
    format!(
        "the row is longer than the limit of {} MiB; check the file's format and line breaks",
        MAX_ROW_BYTES >> 20
    )
}

fn is_countable(source: &Source, at: u64) -> bool {
    at <= if source.is_remote() { COUNTED_IN_STORE } else { COUNTED_ON_DISK }
}

/// `file:line` for the byte `at`.
pub(super) fn place(source: &Source, newline: u8, at: u64) -> String {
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
