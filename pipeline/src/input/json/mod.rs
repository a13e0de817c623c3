//! JSON Lines, and JSON arrays of objects. Numbers are read from their digits, never by way of a
//! float, and the columns come from every row, not from the first few.

mod cell;
mod not_finite;
mod reader;
mod records;
mod shape;
mod syntax;

use keyship_artifacts::Result;

pub(super) use cell::push_embedded;
pub(super) use reader::JsonReader;

use super::columns::Offer;
use super::file::{Body, File};
use super::options::Settings;
use super::parallel;
use super::source::Source;
use super::spool::Spool;
use super::text::{Charset, Lines, mark_length};
use reader::Rows;
use shape::Members;

pub(super) struct JsonFile {
    pub(super) lines: Lines,
    pub(super) charset: Charset,
}

/// The first byte that is not white space.
pub(super) fn first_mark(head: &[u8]) -> Option<u8> {
    head[mark_length(head)..].trim_ascii_start().first().copied()
}

/// Whether a file starts with an object, or an array of them, and not with text in brackets.
pub(super) fn looks_like_json(head: &[u8]) -> bool {
    let mut marks = head[mark_length(head)..].iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!(
        [marks.next(), marks.next()],
        [Some(b'{'), Some(b'"' | b'}')] | [Some(b'['), Some(b'{' | b']')]
    )
}

impl JsonFile {
    /// A file that does not have one row a line is replaced by a copy whose rows are marked.
    pub(super) fn open(
        source: &mut Source,
        head: &[u8],
        first_mark: u8,
        settings: &Settings,
        spool: &mut Spool<'_>,
    ) -> Result<Self> {
        let (start, charset) = (mark_length(head) as u64, Charset::new(head, settings));
        let text = head[start as usize..].trim_ascii_start();
        let line_end = memchr::memchr(b'\n', text);
        let first_line = String::from_utf8_lossy(&text[..line_end.unwrap_or(text.len())]);
        let first_line = not_finite::disguise(&first_line).map_or(first_line, Into::into);
        let is_lines = match serde_json::from_str::<serde::de::IgnoredAny>(&first_line) {
            _ if !matches!(first_mark, b'[' | b'{') => true,
            _ if first_mark == b'[' => false,
            Ok(_) => true,
            Err(error) => error.is_eof() && line_end.is_none(),
        };
        if is_lines {
            return Ok(Self { lines: Lines::unquoted(b'\n', start..source.len), charset });
        }
        *source = records::mark_rows(source, start, first_mark == b'[', spool)?;
        Ok(Self { lines: Lines::unquoted(records::SEPARATOR, 0..source.len), charset })
    }
}

/// Reads every JSON file, and returns the columns of all of them. Only a column that `needs_type`
/// gets one. If none has a row, they all become empty files.
///
/// With `enough`, only those names matter, and the first split will do if it has them all.
pub(super) fn survey(
    files: &mut [File],
    needs_type: &(dyn Fn(&str) -> bool + Sync),
    enough: Option<&[&str]>,
) -> Result<Vec<Offer>> {
    let mut splits = Vec::new();
    for file in files.iter() {
        if let Body::Json(json) = &file.body {
            splits.extend((0..json.lines.split_count()).map(|index| (file, json, index)));
        }
    }
    let read = |(): &mut (), at: usize| {
        let (file, json, index) = splits[at];
        let (mut members, mut has_rows) = (Members::default(), false);
        let read = Rows::new(file, json, json.lines.split(index), false).and_then(|mut rows| {
            while rows.next(|row, origin| members.see_row(row, origin, needs_type))? {
                has_rows = true;
            }
            Ok((file, members, has_rows))
        });
        read.map_err(|error| file.explain(error))
    };
    if let Some(names) = enough.filter(|_| splits.len() > 1) {
        let offers = read(&mut (), 0)?.1.offers(&|origin| super::describe(files, origin));
        if names.iter().all(|name| offers.iter().any(|offer| offer.name == *name)) {
            return Ok(offers);
        }
    }
    let (mut all, mut any_rows) = (Members::default(), false);
    parallel::in_order(
        parallel::threads(false),
        splits.len(),
        read,
        |(file, members, has_rows)| {
            any_rows |= has_rows;
            all.merge(members);
            all.check_count()
                .map_err(|cause| keyship_artifacts::Error::input(cause).at(&file.source.name))
        },
    )?;
    for file in files.iter_mut().filter(|file| !any_rows && matches!(file.body, Body::Json(_))) {
        file.body = Body::Empty;
    }
    Ok(all.offers(&|origin| super::describe(files, origin)))
}
