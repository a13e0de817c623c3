//! Finds a file's line break, delimiter, quoting and header line from its first bytes.
//!
//! The key's name is the evidence: the right delimiter is the one under which a line near the top
//! holds it. Without a header, it is the one that gives every row the same number of fields.

use std::borrow::Cow;
use std::cmp::Reverse;

use super::encoding::mark_length;
use super::escape::{self, CONTROL_A};
use super::scan::{Dialect, Field, Scanner, Stop, is_blank};
use crate::decoder::folded;
use crate::options::{Escape, Format, Settings};

const DELIMITERS: [(u8, &str); 5] =
    [(b'\t', "tabs"), (CONTROL_A, "\\001"), (b',', "commas"), (b';', "semicolons"), (b'|', "bars")];
/// How many lines may stand above the header.
const TITLE_LINES: usize = 40;
/// How many rows a delimiter is judged by.
const JUDGED_ROWS: usize = 200;

/// A place in the head, and what is wrong there.
type Fault = (usize, String);

pub(super) struct Layout {
    pub(super) dialect: Dialect,
    /// The header's fields, or the first row's if there is no header.
    pub(super) first: Vec<Vec<u8>>,
    /// Where the header starts, or the first row if there is none.
    pub(super) first_at: usize,
    /// Where the rows start.
    pub(super) start: usize,
    /// How many fields the judged rows have, without empty ones at the end.
    pub(super) filled: usize,
    pub(super) notes: Vec<String>,
    has_key: bool,
    title_lines: usize,
    /// The share of the judged rows that have the right number of fields, in percent.
    regular: usize,
}

/// `None` if `head` holds no whole row. `whole` says that it is all of the file.
pub(super) fn detect(
    head: &[u8],
    whole: bool,
    format: Option<Format>,
    settings: &Settings,
    key: &[&str],
) -> Result<Option<Layout>, Fault> {
    let newline = line_break(head);
    let mut text = Cow::from(head);
    if whole && head.last() != Some(&newline) {
        text.to_mut().push(newline);
    }
    let text = &text[..memchr::memrchr(newline, &text).map_or(0, |end| end + 1)];
    let mut start = mark_length(text);
    let line_after = |at| memchr::memchr(newline, &text[at..]).map(|end| at + end + 1);
    let mut delimiter = settings.delimiter;
    if let Some(end) = line_after(start)
        && let Some(declared) = excel_delimiter(&text[start..end])
    {
        delimiter = delimiter.or(Some(declared));
        start = if settings.skip_lines.unwrap_or(0) == 0 { end } else { start };
    }
    for _ in 0..settings.skip_lines.unwrap_or(0) {
        let Some(next) = line_after(start) else { return Ok(None) };
        start = next;
    }
    let usual = if format == Some(Format::Csv) { b',' } else { b'\t' };
    let usual = delimiter.unwrap_or(usual);
    let others = DELIMITERS.iter().map(|(other, _)| *other).filter(|&other| {
        let free = delimiter.is_none() && settings.columns.len() != 1;
        free && other != usual && settings.quote != Some(Some(other)) && text.contains(&other)
    });
    let head = Head { text, whole, start, newline, format, settings, key };
    let first = head.read_with(usual);
    let mut layouts: Vec<_> = others.filter_map(|other| head.read_with(other).ok()?).collect();
    layouts.retain(|layout| layout.first.len() > 1);
    match first {
        // A TSV that has tabs is not read by its commas, however well they fit `--columns`.
        Ok(Some(layout))
            if format == Some(Format::Tsv) && layout.first.len() > 1 && layout.has_key =>
        {
            layouts = vec![layout];
        }
        Ok(Some(layout)) => layouts.insert(0, layout),
        Ok(None) => return Ok(None),
        Err(fault) if layouts.is_empty() => return Err(fault),
        Err(_) => {}
    }
    let mut layout = head.choose(layouts, usual)?;
    let found = layout.dialect.delimiter;
    if delimiter.is_none() && (found != usual || format.is_none()) && layout.first.len() > 1 {
        let found = delimiter_name(found);
        layout.notes.push(format!("fields are separated by {found}; --delimiter says otherwise"));
    }
    if layout.title_lines > 0 {
        let line = memchr::memchr_iter(newline, &text[..start]).count() + layout.title_lines + 1;
        layout.notes.push(format!("the header is on line {line}; what is above it is skipped"));
    }
    Ok(Some(layout))
}

fn delimiter_name(delimiter: u8) -> &'static str {
    DELIMITERS.iter().find(|(known, _)| *known == delimiter).map_or("", |(_, name)| name)
}

/// A carriage return ends rows only in a file that mostly has no line feed after it.
fn line_break(head: &[u8]) -> u8 {
    let (mut quoted, mut lead) = (false, 0_isize);
    for at in memchr::memchr3_iter(b'"', b'\r', b'\n', head).take(4096) {
        match (head[at], head.get(at + 1)) {
            (b'"', _) => quoted = !quoted,
            _ if quoted => {}
            (b'\n', _) => lead -= 1,
            (_, Some(b'\n' | b'\r')) => {}
            _ => lead += 1,
        }
    }
    if lead > 0 || (!head.contains(&b'\n') && head.contains(&b'\r')) { b'\r' } else { b'\n' }
}

/// The delimiter that a first line of `sep=;` declares.
fn excel_delimiter(line: &[u8]) -> Option<u8> {
    let (word, rest) = line.strip_prefix(b"\"").unwrap_or(line).split_at_checked(4)?;
    let (&delimiter, rest) = rest.split_first()?;
    let alone = rest.iter().all(|&byte| byte == delimiter || b"\"\r\n".contains(&byte));
    let usable = matches!(delimiter, b'\t' | b' '..=b'~') && delimiter != b'"';
    (word.eq_ignore_ascii_case(b"sep=") && alone && usable).then_some(delimiter)
}

struct Head<'a> {
    text: &'a [u8],
    whole: bool,
    start: usize,
    newline: u8,
    format: Option<Format>,
    settings: &'a Settings,
    key: &'a [&'a str],
}

impl Head<'_> {
    /// The best of `layouts`, among which that of the `usual` delimiter comes first.
    fn choose(&self, mut layouts: Vec<Layout>, usual: u8) -> Result<Layout, Fault> {
        let no_header = self.settings.no_header;
        let is_table =
            |layout: &Layout| layout.first.len() > 1 && (!no_header || layout.regular > 50);
        layouts
            .sort_by_key(|l| Reverse((l.has_key, is_table(l), is_table(l).then_some(l.regular))));
        if let [best, second, ..] = &layouts[..]
            && no_header
            && is_table(second)
            && best.regular == second.regular
        {
            // Tabs are rare in values. Commas are not, least of all where semicolons separate.
            let (best, second) = (best.dialect.delimiter, second.dialect.delimiter);
            let named_so = self.format.is_some() && best == usual;
            let is_plain =
                matches!(best, b'\t' | CONTROL_A) || named_so && matches!(second, b'|' | CONTROL_A);
            if !is_plain {
                let (best, second) = (delimiter_name(best), delimiter_name(second));
                let cause = format!("both {best} and {second} could separate its fields");
                return Err((self.start, format!("{cause}; choose with --delimiter")));
            }
        }
        Ok(layouts.swap_remove(0))
    }

    fn read_with(&self, delimiter: u8) -> Result<Option<Layout>, Fault> {
        let escape = self.settings.escape.unwrap_or(Escape::None);
        let read = |quote| self.read(Dialect { delimiter, quote, newline: self.newline, escape });
        if escape == Escape::Postgres {
            return read(None);
        }
        if let Some(quote) = self.settings.quote {
            return read(quote);
        }
        if !matches!(delimiter, b'\t' | CONTROL_A)
            || self.format == Some(Format::Csv)
            || escape == Escape::Backslash
        {
            return read(Some(b'"'));
        }
        let mut literal = read(None)?;
        if self.text.contains(&b'"')
            && let Ok(Some(mut quoting)) = read(Some(b'"'))
        {
            let literal_fits = literal.as_ref().is_some_and(|l| l.has_key && l.regular == 100);
            match self.quoting_evidence(&quoting, literal_fits) {
                Some(true) => {
                    let note = "quotation marks enclose fields, as a spreadsheet writes them; \
                        --quote none keeps them";
                    quoting.notes.push(note.into());
                    return Ok(Some(quoting));
                }
                Some(false) => literal.iter_mut().for_each(|literal| {
                    let note = "quotation marks are kept as they are; --quote '\"' removes them";
                    literal.notes.push(note.into());
                }),
                None => {}
            }
        }
        Ok(literal)
    }

    /// Whether a spreadsheet plainly wrote this TSV; `None` if none could have, or none quoted.
    fn quoting_evidence(&self, layout: &Layout, literal_fits: bool) -> Option<bool> {
        let (text, width) = (self.text, layout.first.len());
        let mut scanner = Scanner::new(text, layout.start, layout.dialect);
        let (mut fields, mut some, mut all, mut needed) = (Vec::new(), false, true, false);
        loop {
            match scanner.row(&mut fields) {
                Ok(()) if is_blank(&fields, text, width) => continue,
                Ok(()) if fields.len() == width => {}
                Err(Stop::End) => break,
                Err(Stop::Unclosed(_)) if !self.whole => break,
                _ => return None,
            }
            for field in &fields {
                let raw = field.raw(text);
                if !field.quoted && raw.contains(&b'"') {
                    return None;
                }
                some |= field.quoted;
                all &= field.quoted || raw.is_empty();
                let breaks =
                    || memchr::memchr2(layout.dialect.delimiter, self.newline, raw).is_some();
                needed |= field.escaped || (field.quoted && !literal_fits && breaks());
            }
        }
        let header = &text[self.start..layout.start];
        let quoted_header = header.trim_ascii_end().ends_with(b"\"");
        let plain = needed || quoted_header || (some && all && width > 1);
        (plain || some).then_some(plain)
    }

    fn read(&self, dialect: Dialect) -> Result<Option<Layout>, Fault> {
        let text = self.text;
        let mut fields = Vec::new();
        let mut top = Scanner::new(text, self.start, dialect);
        let (mut at, first) = loop {
            let at = top.at;
            match top.row(&mut fields) {
                Ok(()) if is_blank(&fields, text, self.settings.columns.len().max(1)) => {}
                Ok(()) => break (at, Ok(top.at)),
                Err(Stop::End) => return Ok(None),
                Err(Stop::Unclosed(_) | Stop::Continued) if !self.whole => return Ok(None),
                Err(stop) => {
                    let (place, cause) = stop.explain(at);
                    break (at, Err((place, cause + escape::hint(text, at, dialect))));
                }
            }
        };
        let mut has_key =
            self.settings.no_header || first.is_ok() && self.has_key(&fields, dialect);
        let mut title_lines = 0;
        let searches =
            !self.settings.no_header && self.settings.skip_lines.is_none() && !self.key.is_empty();
        // A title may be the key's name alone, so one field is not yet taken for the header.
        let end = match (searches && (!has_key || fields.len() == 1))
            .then(|| self.header_below(at, if first.is_ok() { &fields } else { &[] }, dialect))
        {
            Some(Some((start, end, header)))
                if !has_key || self.has_key(&header, dialect) && header.len() > 1 =>
            {
                title_lines = memchr::memchr_iter(self.newline, &text[self.start..start]).count();
                has_key = self.has_key(&header, dialect);
                (at, fields) = (start, header);
                end
            }
            _ => first?,
        };
        let first: Vec<_> = fields.iter().map(|f| f.text(text, dialect).into_owned()).collect();
        let width = if self.settings.columns.is_empty() {
            first.len()
        } else {
            self.settings.columns.len()
        };
        let start = if self.settings.no_header { at } else { end };
        let (mut rows, mut regular, mut filled) = (0, 0, 0);
        let mut scanner = Scanner::new(text, start, dialect);
        while rows < JUDGED_ROWS && scanner.row(&mut fields).is_ok() {
            if !is_blank(&fields, text, width) {
                rows += 1;
                regular += usize::from(fields.len() == width);
                filled =
                    filled.max(fields.iter().rposition(|f| f.start < f.end).map_or(0, |at| at + 1));
            }
        }
        let regular = (100 * regular).checked_div(rows).unwrap_or(100);
        let notes = Vec::new();
        Ok(Some(Layout {
            dialect,
            first,
            first_at: at,
            start,
            filled,
            notes,
            has_key,
            title_lines,
            regular,
        }))
    }

    fn has_key(&self, fields: &[Field], dialect: Dialect) -> bool {
        self.key.iter().all(|key| {
            fields.iter().any(|field| {
                let name = field.text(self.text, dialect);
                match std::str::from_utf8(&name) {
                    Ok(name) => folded(name) == folded(key),
                    Err(_) => folded(&encoding_rs::WINDOWS_1252.decode(&name).0) == folded(key),
                }
            })
        })
    }

    /// The start, end and fields of a header below the `title` at `at`. If no line holds the key,
    /// it is the widest line, so that the error can name the columns that there are.
    fn header_below(
        &self,
        at: usize,
        title: &[Field],
        dialect: Dialect,
    ) -> Option<(usize, usize, Vec<Field>)> {
        let text = self.text;
        let filled = |fields: &[Field]| fields.iter().filter(|f| f.start < f.end).count();
        let (mut widest, mut most, mut after_gap) = (None, filled(title).max(1), false);
        for end in memchr::memchr_iter(self.newline, &text[at..]).take(TITLE_LINES) {
            let start = at + end + 1;
            let (mut scanner, mut fields) = (Scanner::new(text, start, dialect), Vec::new());
            if scanner.row(&mut fields).is_err() {
                continue;
            }
            // Otherwise the first line is the header, and this is a row that holds the key's name.
            let differs =
                after_gap || fields.len() != title.len() || filled(&fields) > filled(title);
            after_gap |= filled(&fields) == 0;
            if differs && self.has_key(&fields, dialect) {
                return Some((start, scanner.at, fields));
            }
            if filled(title) <= 1 && filled(&fields) > most {
                most = filled(&fields);
                widest = Some((start, scanner.at, fields));
            }
        }
        widest
    }
}
