//! Turns a caller's key into the table's key record.

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::value::{Decimal, Value};
use keyship_artifacts::{Error, Result};

use sealed::{Part, Parts};

/// Something to look up: text, bytes, an integer, a `bool`, a [`Decimal`] or a [`Value`]; and for
/// a key of several columns, a tuple of those or a slice of `Value`s, in the order of `--key`.
///
/// It is converted to the column's type, so `42_u32` and `42_i64` find the same row, and a number
/// out of the type's range is a miss. On a date, time, timestamp or duration, an integer counts
/// the column's units. A key of another kind, such as an integer on a text column, is an error.
pub trait Key: Parts {}

impl<K: Parts + ?Sized> Key for K {}

mod sealed {
    /// One column of a key.
    #[derive(Clone, Copy, Debug)]
    pub enum Part<'a> {
        Bytes(&'a [u8]),
        Integer(i128),
        Bool(bool),
        Decimal(&'a super::Decimal),
        Value(&'a super::Value<'a>),
        /// Not one column, but the whole key.
        Record(&'a [u8]),
    }

    pub trait Parts {
        /// The only part, if the key is not a tuple or a slice.
        #[inline(always)]
        fn single(&self) -> Option<Part<'_>> {
            None
        }

        fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
            self.single().into_iter().for_each(visit);
        }
    }
}

/// A key that is already in its stored form.
#[derive(Clone, Debug)]
pub struct KeyRecord<B>(pub B);

impl<B: AsRef<[u8]>> Parts for KeyRecord<B> {
    fn single(&self) -> Option<Part<'_>> {
        Some(Part::Record(self.0.as_ref()))
    }
}

macro_rules! single_part {
    ($($type:ty),+ => |$key:ident| $part:expr) => {$(
        impl Parts for $type {
            #[inline(always)]
            fn single(&self) -> Option<Part<'_>> {
                let $key = self;
                Some($part)
            }
        }
    )+};
}

single_part!(str, String => |key| Part::Bytes(key.as_bytes()));
single_part!([u8], Vec<u8> => |key| Part::Bytes(key));
single_part!(i128 => |key| Part::Integer(*key));
single_part!(i8, i16, i32, i64, u8, u16, u32, u64 => |key| Part::Integer((*key).into()));
single_part!(isize, usize => |key| Part::Integer(*key as i128));
single_part!(bool => |key| Part::Bool(*key));
single_part!(Decimal => |key| Part::Decimal(key));
single_part!(Value<'_> => |key| Part::Value(key));

impl<const N: usize> Parts for [u8; N] {
    #[inline(always)]
    fn single(&self) -> Option<Part<'_>> {
        Some(Part::Bytes(self))
    }
}

impl Parts for [Value<'_>] {
    fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
        self.iter().map(Part::Value).for_each(visit);
    }
}

macro_rules! through_pointer {
    ($($type:ty $(where $bound:path)?),+) => {$(
        impl<K: Parts + ?Sized $(+ $bound)?> Parts for $type {
            #[inline(always)]
            fn single(&self) -> Option<Part<'_>> {
                K::single(self)
            }

            fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
                K::each(self, visit);
            }
        }
    )+};
}

through_pointer!(&K, Box<K>, std::sync::Arc<K>, std::borrow::Cow<'_, K> where ToOwned);

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[allow(non_snake_case)]
        impl<$first: Parts, $($rest: Parts),*> Parts for ($first, $($rest),*) {
            fn each<'a>(&'a self, visit: &mut dyn FnMut(Part<'a>)) {
                let ($first, $($rest),*) = self;
                $first.each(visit);
                $($rest.each(visit);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H);

/// The usual keys, which need no buffer.
#[derive(Clone, Copy)]
enum Shortcut {
    Bytes,
    Integer { width: usize, least: i128, greatest: i128 },
    None,
}

/// The key's columns, ready to encode with.
pub(crate) struct KeyCodec {
    shortcut: Shortcut,
    columns: Vec<Column>,
    /// In stored order: which of `columns` a field is, and whether it stands behind its length.
    fields: Vec<(usize, bool)>,
}

/// Keys of up to this many columns are encoded without an allocation.
const STACK_PARTS: usize = 8;

impl KeyCodec {
    pub(crate) fn new(scheme: &Scheme) -> Self {
        let columns: Vec<Column> = scheme.plan.key_columns().cloned().collect();
        let shortcut = match &columns[..] {
            [only] if matches!(only.data_type, DataType::Text | DataType::Binary) => {
                Shortcut::Bytes
            }
            [only] => integer_range(&only.data_type).unwrap_or(Shortcut::None),
            _ => Shortcut::None,
        };
        let fields = scheme.shape.key.fields.iter().filter_map(|field| {
            Some((
                scheme.plan.key.iter().position(|&column| column == field.column)?,
                field.has_length(),
            ))
        });
        Self { shortcut, columns, fields: fields.collect() }
    }

    /// Calls `look_up` with the record of `key`. `None` if no row can have that key.
    #[inline(always)]
    pub(crate) fn with<T>(
        &self,
        key: &(impl Key + ?Sized),
        look_up: impl FnOnce(&[u8]) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let (integer, buffer);
        look_up(match (key.single(), self.shortcut) {
            (Some(Part::Bytes(bytes)), Shortcut::Bytes) | (Some(Part::Record(bytes)), _) => bytes,
            (Some(Part::Integer(number)), Shortcut::Integer { width, least, greatest }) => {
                if !(least..=greatest).contains(&number) {
                    return Ok(None);
                }
                integer = (number as u64).to_le_bytes();
                &integer[..width]
            }
            _ => {
                let Some(encoded) = self.encode(&key)? else { return Ok(None) };
                buffer = encoded;
                &buffer
            }
        })
    }

    fn encode(&self, key: &dyn Parts) -> Result<Option<RowBuffer>> {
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
        let (mut record, mut possible) = (RowBuffer::default(), true);
        for &(nth, has_length) in &self.fields {
            let part = few.get(nth).copied().unwrap_or_else(|| more[nth - STACK_PARTS]);
            let (start, column) = (record.len(), &self.columns[nth]);
            possible &= push_cell(&column.data_type, part, &mut record)
                .ok_or_else(|| other_kind(column, part))?;
            if has_length {
                record.prefix_length(start);
            }
        }
        Ok(possible.then_some(record))
    }
}

fn integer_range(data_type: &DataType) -> Option<Shortcut> {
    if matches!(data_type, DataType::Decimal { .. }) {
        return None;
    }
    let (signed, width) = (data_type.signedness()?, data_type.width()?);
    let values = 1_i128 << (8 * width);
    let least = if signed { -values / 2 } else { 0 };
    Some(Shortcut::Integer { width, least, greatest: least + values - 1 })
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
            let Shortcut::Integer { width, least, greatest } = integer_range(data_type)? else {
                return None;
            };
            (least..=greatest).contains(&number) && push(&number.to_le_bytes()[..width])
        }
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
        Part::Bytes(_) | Part::Record(_) => "text or bytes".into(),
        Part::Integer(number) => format!("the integer {number}"),
        Part::Bool(_) => "a bool".into(),
        Part::Decimal(decimal) => format!("the decimal {decimal}"),
        Part::Value(value) => format!("{value:?}"),
    };
    Error::call(format_args!(
        "column {:?} is {}, but the key to look up is {given}; convert the key, or build the table with --type",
        column.name, column.data_type
    ))
}
