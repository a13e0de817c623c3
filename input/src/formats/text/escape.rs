//! Backslash escapes: undoing them, and seeing that a file has them when no flag says so.
//!
//! They are never undone on a guess. One part of an export may show them while the next has only
//! `a\tb`, which is also a path, and the two parts would then be read in two ways.

use super::scan::{Dialect, Field, Scanner};
use crate::options::{Escape, Settings};

/// How Postgres, MySQL and Hive write a null.
pub(super) const NULL: &[u8] = b"\\N";
/// Hive's delimiter.
pub(super) const CONTROL_A: u8 = 1;

/// Whether the byte that follows `before` is escaped.
#[inline]
pub(super) fn escapes_next(before: &[u8]) -> bool {
    before.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

/// The text between a field's quotation marks, as Spark means it.
pub(super) fn undo_in_quotes(mut raw: &[u8], quote: u8) -> Vec<u8> {
    let mut text = Vec::with_capacity(raw.len());
    while let Some(&byte) = raw.split_off_first() {
        let next = raw.first().copied();
        let is_pair = (next == Some(quote) && (byte == quote || byte == b'\\'))
            || (next == Some(b'\\') && byte == b'\\');
        text.push(if is_pair { raw.split_off_first().copied().unwrap_or(byte) } else { byte });
    }
    text
}

/// A field of `COPY`'s text form.
pub(super) fn undo_postgres(mut raw: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(raw.len());
    while let Some(at) = memchr::memchr(b'\\', raw) {
        text.extend_from_slice(&raw[..at]);
        let rest = &raw[at + 1..];
        let (byte, length) = match rest {
            [] => (b'\\', 0),
            [b'b', ..] => (8, 1),
            [b't', ..] => (b'\t', 1),
            [b'n', ..] => (b'\n', 1),
            [b'v', ..] => (11, 1),
            [b'f', ..] => (12, 1),
            [b'r', ..] => (b'\r', 1),
            [b'0', b'0'..=b'7', b'0'..=b'7', ..] | [b'1'..=b'7', ..] => leading_byte(rest, 8, 3),
            // MySQL's zero byte, which a digit of the data may follow.
            [b'0', ..] => (0, 1),
            [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (byte, digits) = leading_byte(&rest[1..], 16, 2);
                (byte, digits + 1)
            }
            [other, ..] => (*other, 1),
        };
        text.push(byte);
        raw = &rest[length..];
    }
    text.extend_from_slice(raw);
    text
}

/// The byte that up to `most` digits spell, and how many digits there are.
fn leading_byte(text: &[u8], radix: u32, most: usize) -> (u8, usize) {
    let digits = text.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
    let (value, count) =
        digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1));
    (value as u8, count)
}

/// What the backslashes of a file's first rows look like.
#[derive(Default)]
struct Signs {
    null: bool,
    /// `\t`, `\n` and their kin.
    control: bool,
    /// One of those where no path would have it, as in `Hello.\n\nBye`.
    control_in_prose: bool,
    doubled: bool,
    /// A backslash that no dump would write, or a Windows path.
    literal: bool,
}

impl Signs {
    fn see(&mut self, field: &[u8]) {
        if field == NULL {
            self.null = true;
            return;
        }
        // After a drive, in a network share or in JSON, a single backslash is the value's own.
        let has_its_own = matches!(
            field,
            [_, b':', b'\\', ..]
                | [b'.', b'\\', ..]
                | [b'.', b'.', b'\\', ..]
                | [b'\\', b'\\', b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z', ..]
                | [b'{' | b'[', b'"' | b'{', ..]
        );
        let mut rest = field;
        while let Some(at) = memchr::memchr(b'\\', rest) {
            match &rest[at + 1..] {
                [b'\\', ..] => self.doubled = true,
                [b'b' | b't' | b'n' | b'v' | b'f' | b'r', after @ ..] if !has_its_own => {
                    self.control = true;
                    self.control_in_prose |= field.contains(&b' ')
                        || after
                            .first()
                            .is_none_or(|next| *next == b'\\' || next.is_ascii_uppercase());
                }
                _ => self.literal = true,
            }
            rest = rest.get(at + 2..).unwrap_or_default();
        }
    }
}

/// Which cells are refused because they hold escapes, in a file that is read without `--escape`.
#[derive(Clone, Copy, Default)]
pub(super) struct EscapeWatch {
    /// `\N`.
    nulls: bool,
    /// Any with a backslash, since the first rows are plainly a dump's.
    backslashes: bool,
    /// `"a \"b\""`, where quotation marks were taken for ordinary characters.
    unread_quotes: bool,
    /// `"a\\b"`, in a file that has the name of a part of Spark's.
    doubled_in_quotes: bool,
}

impl EscapeWatch {
    /// `rows` are the first rows of the file called `name`.
    pub(super) fn new(
        name: &str,
        rows: &[u8],
        dialect: Dialect,
        settings: &Settings,
        notes: &mut Vec<String>,
    ) -> Self {
        if settings.escape.is_some() {
            return Self::default();
        }
        let mut signs = Signs::default();
        if memchr::memchr(b'\\', rows).is_some() {
            let ended = [rows, &[dialect.newline]].concat();
            let (mut scanner, mut fields) = (Scanner::new(&ended, 0, dialect), Vec::new());
            while scanner.row(&mut fields).is_ok() {
                for field in &fields {
                    // A dump has no quoted fields.
                    signs.literal |= field.quoted;
                    signs.see(field.raw(&ended));
                }
            }
        }
        let is_dump_like = !signs.literal && matches!(dialect.delimiter, b'\t' | CONTROL_A);
        let unknown_null = signs.null && settings.nulls.iter().all(|null| null.as_bytes() != NULL);
        let backslashes = !signs.literal
            && (unknown_null && (is_dump_like || signs.control || signs.doubled)
                || signs.control && signs.doubled && (is_dump_like || signs.null)
                || is_dump_like && signs.control_in_prose && (settings.no_header || signs.null));
        if is_dump_like && signs.control && !backslashes {
            notes.push(
                "backslashes are kept as they are; --escape postgres reads \\t and \\n".into(),
            );
        }
        let name = name.rsplit('/').next().unwrap_or(name);
        Self {
            nulls: is_dump_like,
            backslashes,
            unread_quotes: dialect.quote.is_none() && settings.quote.is_none(),
            doubled_in_quotes: name.starts_with("part-") && name.contains("-c000"),
        }
    }

    pub(super) fn is_on(self) -> bool {
        self.nulls || self.backslashes || self.unread_quotes || self.doubled_in_quotes
    }

    /// Why `field` cannot be stored as it stands, unless it can.
    pub(super) fn objection(
        self,
        field: Field,
        bytes: &[u8],
        nulls: &[String],
    ) -> Option<&'static str> {
        let raw = field.raw(bytes);
        memchr::memchr(b'\\', raw)?;
        let enclosed = raw.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        let is_sparks = match (field.quoted, enclosed) {
            (true, _) => self.doubled_in_quotes && !field.escaped && has_only_pairs(raw),
            (false, Some(inside)) => {
                self.unread_quotes && inside.contains(&b'"') && has_only_pairs(inside)
            }
            (false, None) => false,
        };
        if is_sparks {
            Some(
                "has backslash escapes, as Spark writes them; pass --escape backslash to read \
                 them, or --escape none to keep the backslashes",
            )
        } else if field.quoted || nulls.iter().any(|null| null.as_bytes() == raw) {
            None
        } else if raw == NULL && (self.nulls || self.backslashes) {
            Some(
                "is how a dump writes null; pass --escape postgres for one of Postgres or MySQL, \
                 --null '\\N' if other backslashes are ordinary characters, as in Hive, or \
                 --escape none to keep it as text",
            )
        } else {
            self.backslashes.then_some(
                "has backslash escapes, as in a dump of Postgres or MySQL; pass --escape postgres \
                 to read them, or --escape none to keep the backslashes",
            )
        }
    }
}

/// Whether every backslash and quotation mark belongs to a `\\` or a `\"`.
fn has_only_pairs(mut text: &[u8]) -> bool {
    while let Some(at) = memchr::memchr2(b'\\', b'"', text) {
        let [b'\\', b'\\' | b'"', rest @ ..] = &text[at..] else { return false };
        text = rest;
    }
    true
}

/// What to add to the complaint about the malformed row at `start`, if an escape may be the cause.
#[cold]
pub(super) fn hint(bytes: &[u8], start: usize, dialect: Dialect) -> &'static str {
    if dialect.escape != Escape::None {
        return "";
    }
    // From the end of the line before, which may have been meant to go on.
    let end =
        memchr::memchr(dialect.newline, &bytes[start..]).map_or(bytes.len(), |at| start + at + 1);
    let has = |bytes: &[u8], next: u8| memchr::memmem::find(bytes, &[b'\\', next]).is_some();
    let line = &bytes[start.saturating_sub(2)..end];
    // A field of several lines may have its first escape on a later one.
    let quoted =
        if line.contains(&b'"') { &bytes[start..bytes.len().min(end + 4096)] } else { line };
    if has(quoted, dialect.quote.unwrap_or(b'"')) {
        "; if \\\" stands for a quotation mark, as Spark writes it, pass --escape backslash"
    } else if has(line, dialect.delimiter) || has(line, dialect.newline) {
        "; if a backslash makes the next character data, as in a dump, pass --escape postgres"
    } else {
        ""
    }
}
