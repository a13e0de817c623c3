//! Turns a caller's key into the table's key record.

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::shard::TableCodec;
use keyship_artifacts::value::{Decimal, Value};
use keyship_artifacts::{Error, Result};

use super::Key;
use super::sealed::{Part, Parts};

/// The usual keys, which need no buffer.
#[derive(Clone, Copy)]
enum Shortcut {
    Bytes,
    Integer(IntegerRange),
    None,
}

/// The record of a key that takes a lookup's shortest path.
pub(crate) enum UsualKey<'k> {
    Bytes(&'k [u8]),
    Word([u8; 8]),
}

/// The numbers that a column of integers, dates or times can hold.
#[derive(Clone, Copy)]
struct IntegerRange {
    width: usize,
    least: i64,
    greatest: u64,
}

impl IntegerRange {
    fn of(data_type: &DataType) -> Option<Self> {
        if matches!(data_type, DataType::Decimal { .. }) {
            return None;
        }
        let (signed, width) = (data_type.signedness()?, data_type.width()?);
        let greatest = u64::MAX >> (64 - 8 * width + usize::from(signed));
        Some(Self { width, least: if signed { !(greatest as i64) } else { 0 }, greatest })
    }

    /// Each side is one comparison, and an unsigned key needs only the second.
    #[inline(always)]
    fn contains(self, number: i128) -> bool {
        number >= self.least.min(0).into() && number <= self.greatest.into()
    }
}

/// The key's columns, ready to encode with.
#[derive(Clone)]
pub(crate) struct KeyCodec {
    shortcut: Shortcut,
    pub(super) columns: Vec<Column>,
    /// In stored order: which of `columns` a field is, and whether it stands behind its length.
    fields: Vec<(usize, bool)>,
}

/// Keys of up to this many columns are encoded without an allocation.
const STACK_PARTS: usize = 8;

impl KeyCodec {
    pub(crate) fn new(codec: &TableCodec) -> Self {
        let columns: Vec<Column> = codec.plan.key_columns().cloned().collect();
        let shortcut = match &columns[..] {
            [only] if matches!(only.data_type, DataType::Text | DataType::Binary) => {
                Shortcut::Bytes
            }
            [only] => IntegerRange::of(&only.data_type).map_or(Shortcut::None, Shortcut::Integer),
            _ => Shortcut::None,
        };
        let fields = codec.shape.key.fields.iter().filter_map(|field| {
            Some((
                codec.plan.key.iter().position(|&column| column == field.column)?,
                field.has_length(),
            ))
        });
        Self { shortcut, columns, fields: fields.collect() }
    }

    /// The record of `key`, if it is bytes that are their own record or an integer of eight bytes.
    #[inline(always)]
    pub(crate) fn usual<'k>(&self, key: &'k (impl Key + ?Sized)) -> Option<UsualKey<'k>> {
        match (key.single()?, &self.shortcut) {
            (Part::Bytes(bytes), Shortcut::Bytes) => Some(UsualKey::Bytes(bytes)),
            (Part::Integer(number), Shortcut::Integer(range @ IntegerRange { width: 8, .. })) => {
                range.contains(number).then(|| UsualKey::Word((number as u64).to_le_bytes()))
            }
            _ => None,
        }
    }

    /// Calls `look_up` with the record of `key`. `None` if no row can have that key.
    #[inline(always)]
    pub(crate) fn with<T>(
        &self,
        key: &(impl Key + ?Sized),
        look_up: impl FnOnce(&[u8]) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (integer, buffer);
        let part = key.single();
        #[cfg(feature = "text")]
        let part = match part {
            Some(Part::Text(text)) => text.as_plain_part(self),
            other => other,
        };
        look_up(match (part, &self.shortcut) {
            (Some(Part::Bytes(bytes)), Shortcut::Bytes) => bytes,
            (Some(Part::Integer(number)), Shortcut::Integer(range)) => {
                if !range.contains(number) {
                    return Ok(None);
                }
                integer = (number as u64).to_le_bytes();
                &integer[..range.width.min(8)]
            }
            _ => {
                let Some(encoded) = self.encode(&key)? else { return Ok(None) };
                buffer = encoded;
                &buffer
            }
        })
    }

    fn encode(&self, key: &dyn Parts) -> Result<Option<RowBuffer>> {
        match key.single() {
            Some(Part::Null) => return Ok(None),
            #[cfg(feature = "text")]
            Some(Part::Text(text)) => return text.record(self),
            _ => {}
        }
        let (mut few, mut more, mut count) = ([Part::Bool(false); STACK_PARTS], Vec::new(), 0);
        key.each(&mut |part| {
            match few.get_mut(count) {
                Some(slot) => *slot = part,
                None => more.push(part),
            }
            count += 1;
        });
        if count != self.columns.len() {
            let names: Vec<_> = self.columns.iter().map(|column| &column.name).collect();
            return Err(Error::call(format_args!(
                "the table's key is {names:?}, but the key to look up has {count} part(s); give one for each column"
            )));
        }
        self.join(|nth, record| {
            let part = few.get(nth).copied().unwrap_or_else(|| more[nth - STACK_PARTS]);
            push_part(&self.columns[nth], part, record)
        })
    }

    /// The record whose cells `push` appends, each by its number among the key's columns.
    /// `None` if `push` says of any that its column has no such value.
    pub(super) fn join(
        &self,
        mut push: impl FnMut(usize, &mut RowBuffer) -> Result<bool>,
    ) -> Result<Option<RowBuffer>> {
        let (mut record, mut possible) = (RowBuffer::default(), true);
        for &(nth, has_length) in &self.fields {
            let start = record.len();
            possible &= push(nth, &mut record)?;
            if has_length {
                record.prefix_length(start);
            }
        }
        Ok(possible.then_some(record))
    }
}

/// Appends the cell of `part`, or returns `false` if `column` has no such value.
pub(super) fn push_part(column: &Column, part: Part<'_>, out: &mut RowBuffer) -> Result<bool> {
    match part {
        #[cfg(feature = "text")]
        Part::Text(text) => text.push_cell(column, out),
        _ => push_cell(&column.data_type, part, out).ok_or_else(|| other_kind(column, part)),
    }
}

/// Appends the cell of `part`: `false` if the type has no such value, `None` if it is of another kind.
fn push_cell(data_type: &DataType, part: Part<'_>, out: &mut RowBuffer) -> Option<bool> {
    let mut push = |cell: &[u8]| {
        out.extend_from_slice(cell);
        data_type.width().is_none_or(|width| width == cell.len())
    };
    Some(match (part, data_type) {
        (Part::Bytes(bytes), DataType::Text | DataType::Binary | DataType::FixedBinary(_)) => {
            push(bytes)
        }
        (Part::Bool(truth), DataType::Bool) => push(&[truth.into()]),
        (Part::Decimal(decimal), DataType::Decimal { scale, .. }) => {
            decimal.to_cell(data_type.width()?, *scale).is_some_and(|cell| push(&cell))
        }
        (Part::Integer(number), DataType::Decimal { .. }) => {
            push_cell(data_type, Part::Decimal(&Decimal::new(number, 0)), out)?
        }
        (Part::Integer(number), _) => {
            let range = IntegerRange::of(data_type)?;
            range.contains(number) && push(&number.to_le_bytes()[..range.width])
        }
        (Part::Null, _) => false,
        (Part::Value(value), _) => match part_of(value, data_type)? {
            Some(part) => push_cell(data_type, part, out)?,
            None => false,
        },
        _ => return None,
    })
}

/// `Some(None)` if `value` lies between two values of the type.
fn part_of<'a>(value: &'a Value<'a>, data_type: &DataType) -> Option<Option<Part<'a>>> {
    Some(Some(match (value, data_type) {
        (Value::Bool(truth), _) => Part::Bool(*truth),
        (Value::Int(number), _) => Part::Integer((*number).into()),
        (Value::UInt(number), _) => Part::Integer((*number).into()),
        (Value::Decimal(decimal), _) => Part::Decimal(decimal),
        (Value::Text(text), _) => Part::Bytes(text.as_bytes()),
        (Value::Binary(bytes), _) => Part::Bytes(bytes),
        (Value::Date(days), DataType::Date) => Part::Integer((*days).into()),
        (Value::Time(count, from), DataType::Time(unit))
        | (Value::Duration(count, from), DataType::Duration(unit))
        | (Value::Timestamp(count, from, _), DataType::Timestamp { unit, .. }) => {
            let scaled = i128::from(*count) * i128::from(unit.per_second());
            let from = i128::from(from.per_second());
            return Some((scaled % from == 0).then_some(Part::Integer(scaled / from)));
        }
        _ => return None,
    }))
}

#[cold]
fn other_kind(column: &Column, part: Part<'_>) -> Error {
    let given = match part {
        Part::Integer(number) => format!("the integer {number}"),
        Part::Bool(_) => "a bool".into(),
        Part::Decimal(decimal) => format!("the decimal {decimal}"),
        Part::Value(value) => format!("{value:?}"),
        _ => "text or bytes".into(),
    };
    Error::call(format_args!(
        "column {:?} is {}, but the key to look up is {given}; convert the key, or build the table with --type",
        column.name, column.data_type
    ))
}
