//! Typed views of cells.
//!
//! Equal values have equal bytes, so rows are compared and hashed without decoding.

mod decimal;
mod nested;

pub use decimal::Decimal;
pub(crate) use nested::take_item;
pub use nested::{Fields, Items, Pairs, push_item, push_list, pushed_items};

use crate::schema::{DataType, TimeUnit};
use crate::{Error, ErrorKind, Result};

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_floats_widen_exactly() {
        let widened = [0x3c00, 0xc000, 0x0001, 0x7bff, 0x7c00].map(widen_half);
        assert_eq!(widened, [1.0, -2.0, 2f32.powi(-24), 65504.0, f32::INFINITY]);
        assert!(widen_half(0x7e00).is_nan());
    }
}
