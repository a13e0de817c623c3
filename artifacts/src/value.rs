//! Typed views of cells, and the byte form of nested values.
//!
//! ```text
//! item    varint(length + 1) bytes     or one 0 for null
//! list    0x00 cell cell ...           items of one non-zero width, none null
//!         0x01 item item ...           otherwise
//! struct  item item ...                one for each field
//! map     item item ...                key, value, key, value
//! ```
//!
//! Equal values have equal bytes, so rows are compared and hashed without decoding.

use std::fmt;

use crate::schema::{Column, DataType, TimeUnit};
use crate::{Error, ErrorKind, Result, varint};

const PACKED_LIST: u8 = 0;
const ITEMISED_LIST: u8 = 1;

/// Appends one field of a struct, or one key or value of a map.
pub fn push_item(out: &mut Vec<u8>, item: Option<&[u8]>) {
    varint::push(out, item.map_or(0, |cell| cell.len() as u64 + 1));
    out.extend_from_slice(item.unwrap_or_default());
}

/// Appends the cell of a list whose items are of `item_type`.
pub fn push_list<'a>(
    out: &mut Vec<u8>,
    item_type: &DataType,
    items: impl Iterator<Item = Option<&'a [u8]>> + Clone,
) {
    if item_type.width().is_some_and(|width| width > 0) && items.clone().all(|item| item.is_some())
    {
        out.push(PACKED_LIST);
        items.flatten().for_each(|cell| out.extend_from_slice(cell));
    } else {
        out.push(ITEMISED_LIST);
        items.for_each(|item| push_item(out, item));
    }
}

/// Takes what [`push_item`] wrote off the front of `bytes`.
#[inline]
pub(crate) fn take_item<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match varint::take(bytes)?.checked_sub(1) {
        None => Some(None),
        Some(length) => bytes.split_off(..usize::try_from(length).ok()?).map(Some),
    }
}

/// One value of any type, borrowed from its row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// No value.
    Null,
    /// A boolean.
    Bool(bool),
    /// A signed integer of any width.
    Int(i64),
    /// An unsigned integer of any width.
    UInt(u64),
    /// A `float16` or `float32`.
    Float32(f32),
    /// A `float64`.
    Float64(f64),
    /// An exact decimal.
    Decimal(Decimal),
    /// Days since 1970-01-01.
    Date(i32),
    /// Units since midnight.
    Time(i64, TimeUnit),
    /// Units since 1970-01-01T00:00:00, and the column's zone. With a zone, the count is in UTC.
    Timestamp(i64, TimeUnit, Option<&'a str>),
    /// A count of units.
    Duration(i64, TimeUnit),
    /// Months, days and nanoseconds.
    Interval(i32, i32, i64),
    /// Text.
    Text(&'a str),
    /// Bytes.
    Binary(&'a [u8]),
    /// The items of a list.
    List(Items<'a>),
    /// The fields of a struct.
    Struct(Fields<'a>),
    /// The pairs of a map.
    Map(Pairs<'a>),
}

impl<'a> Value<'a> {
    /// Reads `cell`, which is `None` for a null.
    #[doc(hidden)]
    #[inline]
    pub fn decode(data_type: &'a DataType, cell: Option<&'a [u8]>) -> Result<Self> {
        let Some(cell) = cell else { return Ok(Self::Null) };
        Self::try_decode(data_type, cell).ok_or_else(|| malformed(data_type))
    }

    #[inline]
    fn try_decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        macro_rules! number {
            ($type:ty) => {
                <$type>::from_le_bytes(cell.try_into().ok()?)
            };
        }
        Some(match data_type {
            DataType::Null => Self::Null,
            DataType::Bool => Self::Bool(number!(u8) != 0),
            DataType::Int8 => Self::Int(number!(i8).into()),
            DataType::Int16 => Self::Int(number!(i16).into()),
            DataType::Int32 => Self::Int(number!(i32).into()),
            DataType::Int64 => Self::Int(number!(i64)),
            DataType::UInt8 => Self::UInt(number!(u8).into()),
            DataType::UInt16 => Self::UInt(number!(u16).into()),
            DataType::UInt32 => Self::UInt(number!(u32).into()),
            DataType::UInt64 => Self::UInt(number!(u64)),
            DataType::Float16 => Self::Float32(widen_half(number!(u16))),
            DataType::Float32 => Self::Float32(number!(f32)),
            DataType::Float64 => Self::Float64(number!(f64)),
            DataType::Decimal { scale, .. } => {
                let whole = Some(cell.len()) == data_type.width();
                Self::Decimal(whole.then(|| Decimal::of_cell(cell, *scale))?)
            }
            DataType::Date => Self::Date(number!(i32)),
            DataType::Time(unit) => Self::Time(number!(i64), *unit),
            DataType::Timestamp { unit, zone } => {
                Self::Timestamp(number!(i64), *unit, zone.as_deref())
            }
            DataType::Duration(unit) => Self::Duration(number!(i64), *unit),
            DataType::Interval => {
                let all = number!(u128);
                Self::Interval(all as i32, (all >> 32) as i32, (all >> 64) as i64)
            }
            DataType::Text => Self::Text(std::str::from_utf8(cell).ok()?),
            DataType::Binary | DataType::FixedBinary(_) => Self::Binary(cell),
            DataType::List(item_type) => Self::List(Items::new(item_type, cell)?),
            DataType::Struct(fields) => Self::Struct(Fields { fields, rest: cell }),
            DataType::Map(key, value) => Self::Map(Pairs { key, value, rest: cell }),
        })
    }
}

#[cold]
fn malformed(data_type: &DataType) -> Error {
    let message = format!("a stored value is not a {data_type}; rebuild the table");
    Error::new(ErrorKind::FetchAgain, message)
}

/// Every half-precision float is exactly an `f32`.
fn widen_half(half: u16) -> f32 {
    let (exponent, fraction) = (u32::from(half >> 10) & 31, u32::from(half) & 1023);
    let magnitude = match exponent {
        0 => fraction as f32 / (1 << 24) as f32,
        31 => f32::from_bits(0xff << 23 | fraction << 13),
        _ => f32::from_bits((exponent + 112) << 23 | fraction << 13),
    };
    if half >> 15 == 1 { -magnitude } else { magnitude }
}

/// An exact decimal. `Display` writes every digit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal {
    /// The digits as an integer, in two's complement.
    cell: [u8; 32],
    scale: i8,
}

impl Decimal {
    /// `unscaled` times 10^-`scale`: `Decimal::new(1250, 2)` is 12.50.
    pub fn new(unscaled: i128, scale: i8) -> Self {
        Self::of_cell(&unscaled.to_le_bytes(), scale)
    }

    fn of_cell(short: &[u8], scale: i8) -> Self {
        let mut cell = [if short.last().is_some_and(|&top| top >= 0x80) { 0xff } else { 0 }; 32];
        cell[..short.len()].copy_from_slice(short);
        Self { cell, scale }
    }

    /// The cell of this very number in a column of `width` bytes and `scale`, if it has one.
    #[doc(hidden)]
    pub fn to_cell(mut self, width: usize, scale: i8) -> Option<Vec<u8>> {
        if self.scale != scale {
            let (unscaled, places) = (self.unscaled()?, self.scale.abs_diff(scale));
            let factor = 10_i128.checked_pow(if unscaled == 0 { 0 } else { places.into() })?;
            let exact = (unscaled % factor == 0).then_some(unscaled / factor);
            let rescaled = if scale > self.scale { unscaled.checked_mul(factor) } else { exact };
            self = Self::new(rescaled?, scale);
        }
        let cell = self.cell.get(..width)?;
        (Self::of_cell(cell, scale) == self).then(|| cell.to_vec())
    }

    /// The digits as an integer, if they fit in an `i128`.
    pub fn unscaled(&self) -> Option<i128> {
        let value = i128::from_le_bytes(*self.cell.first_chunk()?);
        (Self::new(value, self.scale) == *self).then_some(value)
    }

    /// How many of the digits follow the point.
    pub fn scale(&self) -> i8 {
        self.scale
    }

    fn is_negative(&self) -> bool {
        self.cell[31] >= 0x80
    }

    /// The digits of the magnitude, lowest first; none for zero.
    fn digits(&self) -> Vec<u8> {
        let mut magnitude = self.cell.to_vec();
        if self.is_negative() {
            let mut carry = true;
            for byte in &mut magnitude {
                (*byte, carry) = (!*byte).overflowing_add(u8::from(carry));
            }
        }
        let mut digits = Vec::new();
        while magnitude.iter().any(|&byte| byte != 0) {
            let mut remainder = 0;
            for byte in magnitude.iter_mut().rev() {
                let part = remainder << 8 | u16::from(*byte);
                (*byte, remainder) = ((part / 10) as u8, part % 10);
            }
            digits.push(remainder as u8);
        }
        digits
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = self.digits();
        let fraction = self.scale.max(0) as usize;
        let zeros = if digits.is_empty() { 0 } else { self.scale.min(0).unsigned_abs().into() };
        digits.resize(digits.len().max(fraction + 1), 0);
        f.write_str(if self.is_negative() { "-" } else { "" })?;
        for (place, digit) in digits.iter().enumerate().rev() {
            write!(f, "{digit}{}", if place == fraction && place > 0 { "." } else { "" })?;
        }
        f.write_str(&"0".repeat(zeros))
    }
}

/// Decodes the next item. A malformed one empties `rest`, so that iteration ends.
fn next_value<'a>(data_type: &'a DataType, rest: &mut &'a [u8]) -> Result<Value<'a>> {
    let item = take_item(rest).ok_or_else(|| {
        *rest = &[];
        malformed(data_type)
    })?;
    Value::decode(data_type, item)
}

/// The items of a list, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct Items<'a> {
    item_type: &'a DataType,
    packed_width: Option<usize>,
    rest: &'a [u8],
}

#[doc(hidden)]
impl<'a> Items<'a> {
    pub fn new(item_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        let (&form, rest) = cell.split_first()?;
        let packed_width = match form {
            PACKED_LIST => Some(item_type.width().filter(|&w| w > 0 && rest.len() % w == 0)?),
            ITEMISED_LIST => None,
            _ => return None,
        };
        Some(Self { item_type, packed_width, rest })
    }

    pub fn item_type(&self) -> &'a DataType {
        self.item_type
    }

    /// The next item, undecoded.
    pub fn next_cell(&mut self) -> Option<Result<Option<&'a [u8]>>> {
        if self.rest.is_empty() {
            return None;
        }
        let cell = match self.packed_width {
            Some(width) => self.rest.split_off(..width).map(Some),
            None => take_item(&mut self.rest),
        };
        if cell.is_none() {
            self.rest = &[];
        }
        Some(cell.ok_or_else(|| malformed(self.item_type)))
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Result<Value<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_cell()?.and_then(|cell| Value::decode(self.item_type, cell)))
    }
}

/// The fields of a struct with their names, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct Fields<'a> {
    fields: &'a [Column],
    rest: &'a [u8],
}

impl<'a> Iterator for Fields<'a> {
    type Item = Result<(&'a str, Value<'a>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let field = self.fields.split_off_first()?;
        Some(next_value(&field.data_type, &mut self.rest).map(|value| (field.name.as_str(), value)))
    }
}

/// The keys and values of a map, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct Pairs<'a> {
    key: &'a DataType,
    value: &'a DataType,
    rest: &'a [u8],
}

impl<'a> Pairs<'a> {
    /// The type of the map's keys.
    pub fn key_type(&self) -> &'a DataType {
        self.key
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<(Value<'a>, Value<'a>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let key = next_value(self.key, &mut self.rest);
        Some(key.and_then(|key| Ok((key, next_value(self.value, &mut self.rest)?))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_print_every_digit() {
        for (unscaled, scale, text) in [
            (12345_i128, 2, "123.45"),
            (-5, 3, "-0.005"),
            (0, 2, "0.00"),
            (7, -2, "700"),
            (0, -2, "0"),
            (i128::MIN, 0, "-170141183460469231731687303715884105728"),
        ] {
            let decimal = Decimal::new(unscaled, scale);
            assert_eq!(decimal.to_string(), text);
            assert_eq!(decimal.unscaled(), Some(unscaled));
        }
    }

    #[test]
    fn half_floats_widen_exactly() {
        let widened = [0x3c00, 0xc000, 0x0001, 0x7bff, 0x7c00].map(widen_half);
        assert_eq!(widened, [1.0, -2.0, 2f32.powi(-24), 65504.0, f32::INFINITY]);
        assert!(widen_half(0x7e00).is_nan());
    }

    #[test]
    fn a_list_is_packed_unless_it_holds_a_null() {
        let list_type = DataType::List(Box::new(DataType::UInt8));
        for (items, bytes, second) in [
            ([Some(&[7_u8][..]), Some(&[9])], &[0_u8, 7, 9][..], Value::UInt(9)),
            ([Some(&[7]), None], &[1, 2, 7, 0], Value::Null),
        ] {
            let mut cell = Vec::new();
            push_list(&mut cell, &DataType::UInt8, items.into_iter());
            assert_eq!(cell, bytes);
            let Ok(Value::List(read)) = Value::decode(&list_type, Some(&cell)) else { panic!() };
            assert_eq!(read.collect::<Result<Vec<_>>>(), Ok(vec![Value::UInt(7), second]));
        }
    }
}
