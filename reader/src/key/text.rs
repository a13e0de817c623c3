//! Keys from the text that they are printed as.

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::{Error, Result, text};
use serde_json::value::RawValue;

use super::codec::{KeyCodec, push_part};
use super::sealed::{Part, Parts};

/// A key of any type, as `keyship get` takes it. Needs the feature `text`.
///
/// That is the key as it is printed, without quotes: `42`, `FRA`, `2026-01-31`, or binary in
/// base64. A key of several columns is a JSON array, such as `["berlin",1047]`.
///
/// ```
/// use keyship_reader::KeyText;
/// # let table = keyship_reader::Table::open("examples/airports")?;
/// assert!(table.get(KeyText::new("FRA"))?.is_some());
/// # Ok::<(), keyship_reader::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct KeyText<'a> {
    text: &'a [u8],
    raw_binary: bool,
    or_miss: bool,
}

impl<'a> KeyText<'a> {
    /// The key that `text` spells. A number out of its type's range is a miss, and text that is
    /// not of that type at all is an error.
    #[inline]
    pub fn new(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { text: text.as_ref(), raw_binary: false, or_miss: false }
    }

    /// Takes a binary key as its own bytes, not as base64. Inside a JSON array it stays base64.
    #[inline]
    pub fn raw_binary(self) -> Self {
        Self { raw_binary: true, ..self }
    }

    /// Makes text that is no key of the table's type a miss, not an error.
    #[inline]
    pub fn or_miss(self) -> Self {
        Self { or_miss: true, ..self }
    }

    /// The same key as bytes or an integer, if it plainly is one. Those need no buffer.
    #[inline(always)]
    pub(super) fn as_plain_part(self, codec: &KeyCodec) -> Option<Part<'a>> {
        use DataType::*;
        let [only] = &codec.columns[..] else { return None };
        match only.data_type {
            Text => Some(Part::Bytes(self.text)),
            Binary if self.raw_binary => Some(Part::Bytes(self.text)),
            Int8 | Int16 | Int32 | Int64 | UInt8 | UInt16 | UInt32 | UInt64 => {
                plain_integer(self.text).map(Part::Integer)
            }
            _ => None,
        }
    }

    /// The key record. `None` if no row can have it.
    pub(super) fn record(self, codec: &KeyCodec) -> Result<Option<RowBuffer>> {
        if let [only] = &codec.columns[..] {
            return codec.join(|_, record| self.push_cell(only, record));
        }
        let is_scalar =
            |part: &&RawValue| part.get() != "null" && !part.get().starts_with(['[', '{']);
        let parts = serde_json::from_slice::<Vec<&RawValue>>(self.text).ok();
        let parts = parts.filter(|parts| parts.len() == codec.columns.len());
        let Some(parts) = parts.filter(|parts| parts.iter().all(is_scalar)) else {
            return if self.or_miss { Ok(None) } else { Err(self.not_an_array(codec)) };
        };
        codec.join(|nth, record| {
            let unquoted = serde_json::from_str::<String>(parts[nth].get());
            let text = unquoted.as_deref().unwrap_or(parts[nth].get()).as_bytes();
            let part = KeyText { text, raw_binary: false, or_miss: self.or_miss };
            part.push_cell(&codec.columns[nth], record)
        })
    }

    /// Appends the cell that it spells, or returns `false` if `column` has no such value.
    pub(super) fn push_cell(self, column: &Column, out: &mut RowBuffer) -> Result<bool> {
        let is_binary = matches!(column.data_type, DataType::Binary | DataType::FixedBinary(_));
        if column.data_type == DataType::Text || (is_binary && self.raw_binary) {
            return push_part(column, Part::Bytes(self.text), out);
        }
        let mut cell = Vec::new();
        match text::parse(&column.data_type, &String::from_utf8_lossy(self.text), &mut cell) {
            Ok(()) => out.extend_from_slice(&cell),
            Err(error) if self.or_miss || error.is_out_of_range() => return Ok(false),
            Err(error) => {
                return Err(Error::call(format_args!(
                    "column {:?}: {error}; type the key as `keyship scan` prints it",
                    column.name
                )));
            }
        }
        Ok(true)
    }

    #[cold]
    fn not_an_array(self, codec: &KeyCodec) -> Error {
        let text = String::from_utf8_lossy(self.text);
        let names: Vec<_> = codec.columns.iter().map(|column| &column.name).collect();
        Error::call(format_args!(
            "{text:?} is not a key of this table; write a JSON array with a value for each of {names:?}"
        ))
    }
}

impl Parts for KeyText<'_> {
    #[inline(always)]
    fn single(&self) -> Option<Part<'_>> {
        Some(Part::Text(*self))
    }
}

/// Digits that fit a `u64`, with or without a minus. Other spellings take the general parser.
#[inline]
fn plain_integer(text: &[u8]) -> Option<i128> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    let magnitude = digits.iter().try_fold(0_u64, |sum, &digit| {
        sum.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    });
    let magnitude = i128::from(magnitude.filter(|_| !digits.is_empty())?);
    Some(if digits.len() < text.len() { -magnitude } else { magnitude })
}
