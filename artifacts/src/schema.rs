//! Column types. Each has one canonical byte form, its *cell*, described on the variant.
//!
//! Numbers are little-endian. [`crate::value`] reads cells and builds the nested ones.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How deep lists, structs and maps may nest. It bounds every recursion over a value.
pub const MAX_NESTING: usize = 32;

/// The unit of a time, timestamp or duration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TimeUnit {
    /// Seconds.
    #[serde(rename = "s")]
    Second,
    /// Milliseconds.
    #[serde(rename = "ms")]
    Millisecond,
    /// Microseconds.
    #[serde(rename = "us")]
    Microsecond,
    /// Nanoseconds.
    #[serde(rename = "ns")]
    Nanosecond,
}

impl TimeUnit {
    /// How many of the unit make a second.
    pub fn per_second(self) -> i64 {
        match self {
            Self::Second => 1,
            Self::Millisecond => 1_000,
            Self::Microsecond => 1_000_000,
            Self::Nanosecond => 1_000_000_000,
        }
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Second => "s",
            Self::Millisecond => "ms",
            Self::Microsecond => "us",
            Self::Nanosecond => "ns",
        })
    }
}

/// The type of a column. Any value may also be null.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DataType {
    /// Always null; no bytes.
    Null,
    /// One byte, 0 or 1.
    Bool,
    /// An `i8`.
    Int8,
    /// An `i16`.
    Int16,
    /// An `i32`.
    Int32,
    /// An `i64`.
    Int64,
    /// A `u8`.
    UInt8,
    /// A `u16`.
    UInt16,
    /// A `u32`.
    UInt32,
    /// A `u64`.
    UInt64,
    /// An IEEE 754 half-precision float.
    Float16,
    /// An `f32`.
    Float32,
    /// An `f64`.
    Float64,
    /// A signed integer times 10^-`scale`: 4, 8, 16 or 32 bytes for up to 9, 18, 38 or 76 digits.
    Decimal {
        /// The most digits that a value has.
        precision: u8,
        /// How many of them follow the point.
        scale: i8,
    },
    /// Days since 1970-01-01, as an `i32`.
    Date,
    /// Units since midnight, as an `i64`.
    Time(TimeUnit),
    /// Units since 1970-01-01T00:00:00, as an `i64`; in UTC if there is a zone.
    Timestamp {
        /// What the number counts.
        unit: TimeUnit,
        /// The zone that the writer named, if any.
        zone: Option<String>,
    },
    /// A count of units, as an `i64`.
    Duration(TimeUnit),
    /// Months (`i32`), days (`i32`) and nanoseconds (`i64`).
    Interval,
    /// UTF-8.
    Text,
    /// Any bytes.
    Binary,
    /// Exactly this many bytes.
    FixedBinary(u32),
    /// Any number of items of one type.
    List(Box<DataType>),
    /// Named fields.
    Struct(Vec<Column>),
    /// Pairs of a key and a value, in stored order.
    Map(Box<DataType>, Box<DataType>),
}

#[doc(hidden)]
impl DataType {
    /// The size of every cell, for a type whose cells have one size.
    pub fn width(&self) -> Option<usize> {
        Some(match self {
            Self::Null => 0,
            Self::Bool | Self::Int8 | Self::UInt8 => 1,
            Self::Int16 | Self::UInt16 | Self::Float16 => 2,
            Self::Int32 | Self::UInt32 | Self::Float32 | Self::Date => 4,
            Self::Int64 | Self::UInt64 | Self::Float64 => 8,
            Self::Time(_) | Self::Timestamp { .. } | Self::Duration(_) => 8,
            Self::Interval => 16,
            Self::Decimal { precision, .. } => match precision {
                0..=9 => 4,
                10..=18 => 8,
                19..=38 => 16,
                _ => 32,
            },
            Self::FixedBinary(width) => *width as usize,
            Self::Text | Self::Binary | Self::List(_) | Self::Struct(_) | Self::Map(..) => {
                return None;
            }
        })
    }

    /// For a type whose cell is one integer, whether that integer is signed.
    pub fn signedness(&self) -> Option<bool> {
        match self {
            Self::UInt8 | Self::UInt16 | Self::UInt32 | Self::UInt64 => Some(false),
            Self::Int8 | Self::Int16 | Self::Int32 | Self::Int64 | Self::Decimal { .. } => {
                Some(true)
            }
            Self::Date | Self::Time(_) | Self::Timestamp { .. } | Self::Duration(_) => Some(true),
            _ => None,
        }
    }

    /// Floats have values that are equal but differ in bytes, so they cannot be keys; nor can
    /// nested values.
    pub fn can_be_key(&self) -> bool {
        self.signedness().is_some()
            || matches!(self, Self::Bool | Self::Text | Self::Binary | Self::FixedBinary(_))
    }

    /// How many lists, structs and maps enclose the innermost value.
    pub fn nesting(&self) -> usize {
        match self {
            Self::List(item) => 1 + item.nesting(),
            Self::Struct(fields) => {
                1 + fields.iter().map(|f| f.data_type.nesting()).max().unwrap_or(0)
            }
            Self::Map(key, value) => 1 + key.nesting().max(value.nesting()),
            _ => 0,
        }
    }
}

/// The name that `--type` takes and `info` prints.
impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal { precision, scale } => write!(f, "decimal({precision},{scale})"),
            Self::Time(TimeUnit::Microsecond) => f.write_str("time"),
            Self::Time(unit) => write!(f, "time({unit})"),
            Self::Timestamp { unit: TimeUnit::Microsecond, zone: None } => f.write_str("timestamp"),
            Self::Timestamp { unit, zone: None } => write!(f, "timestamp({unit})"),
            Self::Timestamp { unit, zone: Some(zone) } => write!(f, "timestamp({unit},{zone})"),
            Self::Duration(unit) => write!(f, "duration({unit})"),
            Self::FixedBinary(width) => write!(f, "binary({width})"),
            Self::List(item) => write!(f, "list<{item}>"),
            Self::Map(key, value) => write!(f, "map<{key},{value}>"),
            Self::Struct(fields) => {
                f.write_str("struct<")?;
                for (at, field) in fields.iter().enumerate() {
                    let comma = if at == 0 { "" } else { "," };
                    write!(f, "{comma}{}:{}", field.name, field.data_type)?;
                }
                f.write_str(">")
            }
            plain => f.write_str(&format!("{plain:?}").to_lowercase()),
        }
    }
}

/// A column of a table, or a field of a struct.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Column {
    /// Its name, exactly as the input spells it.
    pub name: String,
    /// Its type.
    #[serde(rename = "type")]
    pub data_type: DataType,
}

impl Column {
    /// A column of this name and type.
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self { name: name.into(), data_type }
    }
}
