//! The Rust types that a column can be read as.

use keyship_artifacts::schema::DataType;
use keyship_artifacts::value::{Decimal, Items, Value};

/// A type that [`Row::get`](crate::Row::get) can give.
///
/// | column | read as |
/// |---|---|
/// | text | `&str`, `String`, `&[u8]` |
/// | binary | `&[u8]`, `Vec<u8>` |
/// | an integer | any integer type that holds the value |
/// | date, time, timestamp, duration | the same, as the count of days or of the column's units |
/// | float | `f64`; `f32` unless it is a `float64` |
/// | bool, decimal | `bool`, [`Decimal`] |
/// | list | `Vec<T>` |
/// | any | [`Value`] |
///
/// A null needs `Option<T>` or `Value`.
pub trait FromCell<'a>: sealed::Decode<'a> {}

impl<'a, T: sealed::Decode<'a>> FromCell<'a> for T {}

pub(crate) mod sealed {
    use super::DataType;

    pub trait Decode<'a>: Sized {
        /// `None` if the cell is not one of these.
        fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self>;

        #[inline(always)]
        fn decode_nullable(data_type: &'a DataType, cell: Option<&'a [u8]>) -> Option<Self> {
            Self::decode(data_type, cell?)
        }

        /// All items of a list at once, if they are stored as this very type.
        fn copy_packed(_item_type: &DataType, _cells: &[u8]) -> Option<Vec<Self>> {
            None
        }

        /// What lets `Vec<u8>` stand for binary as well as for a list.
        fn from_byte(_: u8) -> Option<Self> {
            None
        }
    }
}

use sealed::Decode;

#[inline(always)]
fn integer(data_type: &DataType, cell: &[u8]) -> Option<i128> {
    // The two commonest types come first, and without a jump table.
    match (data_type, cell.try_into()) {
        (DataType::UInt64, Ok(cell)) => Some(u64::from_le_bytes(cell).into()),
        (DataType::Int64, Ok(cell)) => Some(i64::from_le_bytes(cell).into()),
        _ => other_integer(data_type, cell).map(i128::from),
    }
}

fn other_integer(data_type: &DataType, cell: &[u8]) -> Option<i64> {
    match Value::decode(data_type, Some(cell)).ok()? {
        Value::UInt(number) => number.try_into().ok(),
        Value::Date(days) => Some(days.into()),
        Value::Int(number) | Value::Time(number, _) | Value::Duration(number, _) => Some(number),
        Value::Timestamp(count, ..) => Some(count),
        _ => None,
    }
}

macro_rules! integers {
    ($($type:ty $({ $extra:item })?),+) => {$(
        impl Decode<'_> for $type {
            #[inline(always)]
            fn decode(data_type: &DataType, cell: &[u8]) -> Option<Self> {
                integer(data_type, cell)?.try_into().ok()
            }
            $($extra)?
        }
    )+};
}

macro_rules! copy_packed {
    ($stored:ident) => {
        fn copy_packed(item_type: &DataType, cells: &[u8]) -> Option<Vec<Self>> {
            let numbers = || cells.as_chunks().0.iter().copied().map(Self::from_le_bytes).collect();
            (*item_type == DataType::$stored).then(numbers)
        }
    };
}

integers!(i8, i16, i128, isize, u16, u32, u64, u128, usize);
integers!(i32 { copy_packed!(Int32); }, i64 { copy_packed!(Int64); });
integers!(u8 { fn from_byte(byte: u8) -> Option<Self> { Some(byte) } });

macro_rules! from_value {
    ($($type:ty $({ $extra:item })?: $($pattern:pat => $result:expr),+;)+) => {$(
        impl<'a> Decode<'a> for $type {
            #[inline]
            fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
                match Value::decode(data_type, Some(cell)).ok()? {
                    $($pattern => Some($result),)+
                    _ => None,
                }
            }
            $($extra)?
        }
    )+};
}

from_value! {
    bool: Value::Bool(truth) => truth;
    f32 { copy_packed!(Float32); }: Value::Float32(number) => number;
    f64 { copy_packed!(Float64); }: Value::Float64(number) => number, Value::Float32(number) => number.into();
    Decimal: Value::Decimal(decimal) => decimal;
    String: Value::Text(text) => text.to_owned();
}

impl<'a> Decode<'a> for &'a str {
    #[inline]
    fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        std::str::from_utf8(cell).ok().filter(|_| matches!(data_type, DataType::Text))
    }
}

impl<'a> Decode<'a> for &'a [u8] {
    #[inline]
    fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        matches!(data_type, DataType::Text | DataType::Binary | DataType::FixedBinary(_))
            .then_some(cell)
    }
}

impl<'a> Decode<'a> for Value<'a> {
    fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        Self::decode_nullable(data_type, Some(cell))
    }

    fn decode_nullable(data_type: &'a DataType, cell: Option<&'a [u8]>) -> Option<Self> {
        Value::decode(data_type, cell).ok()
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Option<T> {
    #[inline(always)]
    fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        T::decode(data_type, cell).map(Some)
    }

    #[inline(always)]
    fn decode_nullable(data_type: &'a DataType, cell: Option<&'a [u8]>) -> Option<Self> {
        cell.map_or(Some(None), |cell| Self::decode(data_type, cell))
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Vec<T> {
    fn decode(data_type: &'a DataType, cell: &'a [u8]) -> Option<Self> {
        let DataType::List(item_type) = data_type else {
            T::from_byte(0)?;
            return <&[u8]>::decode(data_type, cell)?.iter().copied().map(T::from_byte).collect();
        };
        let mut items = Items::new(item_type, cell)?;
        if let Some(all) = items.packed_cells().and_then(|cells| T::copy_packed(item_type, cells)) {
            return Some(all);
        }
        let cells = std::iter::from_fn(|| items.next_cell());
        cells.map(|item| T::decode_nullable(item_type, item.ok()?)).collect()
    }
}
