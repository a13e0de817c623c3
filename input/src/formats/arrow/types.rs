//! From the Arrow type that a file declares to keyship's type, and to the layout to decode into.
//!
//! Arrow has several layouts for one type. Parquet's decoder is asked for one of each: views for
//! text and bytes, which share a dictionary's values instead of repeating them, and plain lists.
//!
//! Some types are declared only by a logical type, an extension or the writer's notes. Those are
//! read as what they mean or refused, unless the wanted type asks for the bare number or bytes.

use std::sync::Arc;

use arrow_schema::{DataType as Arrow, Field, FieldRef, IntervalUnit, TimeUnit as ArrowUnit};
use keyship_artifacts::schema::{Column, DataType, MAX_NESTING, TimeUnit};
use keyship_artifacts::text::escaped;
use serde_json::Value as Json;

use super::readings::Reading;
use super::writer_notes::{WriterNotes, spark_field};

const UNITS: [(ArrowUnit, TimeUnit); 4] = [
    (ArrowUnit::Second, TimeUnit::Second),
    (ArrowUnit::Millisecond, TimeUnit::Millisecond),
    (ArrowUnit::Microsecond, TimeUnit::Microsecond),
    (ArrowUnit::Nanosecond, TimeUnit::Nanosecond),
];

/// What a leaf column is, where its Arrow type does not say.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leaf {
    Plain,
    Interval,
    Uuid,
    Enum,
    /// A part of a `VARIANT`.
    Variant,
    /// It has a logical type that we lack.
    Unknown,
    /// With the cause and a way out.
    Unreadable(&'static str),
    /// A timestamp with more range and precision than any 64-bit unit has. Unless the writer
    /// declared a unit, it is read in microseconds, which is what Spark had.
    Int96 {
        unit_is_declared: bool,
    },
}

const VARIANT: &str = "it is a VARIANT, which has no one type; cast it to JSON text";

/// What is known about a field beside its Arrow type.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) field: &'a Field,
    /// Its type in Spark's schema, or null.
    pub(super) spark: &'a Json,
    /// Its NumPy type in the notes of pandas, or nothing.
    pub(super) pandas: &'a str,
    /// The type that it is read as, once that is known.
    pub(super) wanted: Option<&'a DataType>,
}

/// Visits fields in the order of their leaves.
pub(super) struct TypeWalk<'a> {
    leaves: &'a [Leaf],
    notes: &'a WriterNotes,
    /// The next leaf.
    pub(super) leaf: usize,
    /// The unit of each INT96 leaf that was visited.
    pub(super) int96: Vec<(usize, TimeUnit)>,
    /// One for each leaf that was visited.
    pub(super) readings: Vec<Reading>,
}

/// An error gives the cause and a way out.
type Typed<T> = (T, Result<DataType, String>);

impl<'a> TypeWalk<'a> {
    pub(super) fn new(leaves: &'a [Leaf], leaf: usize, notes: &'a WriterNotes) -> Self {
        Self { leaves, notes, leaf, int96: Vec::new(), readings: Vec::new() }
    }

    /// The field to ask the decoder for, and its type or why it has none.
    pub(super) fn field(&mut self, field: &FieldRef, context: Context<'_>) -> Typed<FieldRef> {
        let (asked, data_type) = self.data_type(field.data_type(), context);
        let is_variant = context.spark == "variant"
            || matches!(
                field.extension_type_name(),
                Some("arrow.parquet.variant" | "parquet.variant")
            )
            || field.metadata().get("variant").is_some_and(|flag| flag == "true");
        let data_type = data_type.and_then(|data_type| match data_type.nesting() {
            _ if is_variant && context.wanted != Some(&data_type) => Err(VARIANT.into()),
            ..=MAX_NESTING => Ok(data_type),
            _ => Err(format!("it nests deeper than the limit of {MAX_NESTING}; flatten it")),
        });
        (Arc::new(field.as_ref().clone().with_data_type(asked)), data_type)
    }

    fn part(
        &mut self,
        field: &FieldRef,
        spark: &Json,
        wanted: Option<&DataType>,
    ) -> Typed<FieldRef> {
        self.field(field, Context { field, spark, pandas: "", wanted })
    }

    fn data_type(&mut self, declared: &Arrow, context: Context<'_>) -> Typed<Arrow> {
        let Context { spark, wanted, .. } = context;
        match declared {
            Arrow::Dictionary(_, values) => self.data_type(values, context),
            Arrow::RunEndEncoded(_, values) => self.data_type(values.data_type(), context),
            Arrow::List(item)
            | Arrow::LargeList(item)
            | Arrow::ListView(item)
            | Arrow::LargeListView(item)
            | Arrow::FixedSizeList(item, _) => {
                let wanted =
                    if let Some(DataType::List(item)) = wanted { Some(&**item) } else { None };
                let (item, item_type) = self.part(item, &spark["elementType"], wanted);
                (Arrow::List(item), item_type.map(|item| DataType::List(item.into())))
            }
            Arrow::Struct(fields) => {
                let wanted =
                    if let Some(DataType::Struct(wanted)) = wanted { &wanted[..] } else { &[] };
                let part = |(nth, field): (usize, &FieldRef)| {
                    let mut candidates = wanted.get(nth).into_iter().chain(wanted);
                    let wanted = candidates.find(|column| column.name == *field.name());
                    self.part(
                        field,
                        spark_field(spark, nth, field.name()),
                        wanted.map(|column| &column.data_type),
                    )
                };
                let (asked, types): (Vec<_>, Vec<_>) = fields.iter().enumerate().map(part).unzip();
                let columns =
                    fields.iter().zip(types).map(|(field, t)| Ok(Column::new(field.name(), t?)));
                (
                    Arrow::Struct(asked.into()),
                    columns.collect::<Result<_, String>>().map(DataType::Struct),
                )
            }
            Arrow::Map(entries, sorted) => {
                let Arrow::Struct(pair) = entries.data_type() else { return unsupported(declared) };
                let [key, value] = &pair[..] else { return unsupported(declared) };
                let wanted = if let Some(DataType::Map(key, value)) = wanted {
                    Some((&**key, &**value))
                } else {
                    None
                };
                let (key, key_type) = self.part(key, &spark["keyType"], wanted.unzip().0);
                let (value, value_type) = self.part(value, &spark["valueType"], wanted.unzip().1);
                let entries =
                    entries.as_ref().clone().with_data_type(Arrow::Struct([key, value].into()));
                let data_type =
                    key_type.and_then(|key| Ok(DataType::Map(key.into(), value_type?.into())));
                (Arrow::Map(entries.into(), *sorted), data_type)
            }
            _ => {
                let leaf = self.leaves.get(self.leaf).copied().unwrap_or(Leaf::Plain);
                self.leaf += 1;
                let (asked, stored) = self.stored_type(declared, leaf, wanted);
                let meant = stored.and_then(|stored| self.meaning(declared, stored, leaf, context));
                self.readings
                    .push(meant.as_ref().map_or(Reading::AsStored, |(_, reading)| *reading));
                (asked, meant.map(|(data_type, _)| data_type))
            }
        }
    }

    /// What the values of a leaf mean, given the type that they are `stored` as.
    fn meaning(
        &self,
        declared: &Arrow,
        stored: DataType,
        leaf: Leaf,
        Context { field, spark, pandas, wanted }: Context<'_>,
    ) -> Result<(DataType, Reading), String> {
        use DataType as T;
        let is_integer =
            |data_type: &T| matches!(data_type, T::Int8 | T::Int16 | T::Int32 | T::Int64);
        let wants_it_bare = wanted
            .is_some_and(|wanted| *wanted == stored || is_integer(wanted) && is_integer(&stored));
        let (spark, extension) =
            (spark.as_str().unwrap_or_default(), field.extension_type_name().unwrap_or_default());
        let period = || match extension {
            "pandas.period" => {
                let metadata: Json =
                    serde_json::from_str(field.extension_type_metadata().unwrap_or_default())
                        .unwrap_or_default();
                Some(metadata["freq"].as_str().unwrap_or("?").to_owned())
            }
            _ => Some(pandas.strip_prefix("period[")?.trim_end_matches(']').to_owned()),
        };
        let bare = |cause: &str| Err(format!("{cause}, read the bare {stored} with --type"));
        Ok(match (&stored, leaf) {
            (_, Leaf::Unreadable(cause)) => return Err(cause.into()),
            (T::FixedBinary(16), _)
                if wanted == Some(&T::Text)
                    && (leaf == Leaf::Uuid || extension == "arrow.uuid") =>
            {
                (T::Text, Reading::UuidAsText)
            }
            (T::Date | T::Timestamp { .. } | T::Interval, _) if leaf != Leaf::Variant => {
                let reading = self.reading_of_time(declared, &stored, leaf, spark);
                (stored, reading)
            }
            _ if wants_it_bare => (stored, Reading::AsStored),
            (_, Leaf::Variant) => return Err(VARIANT.into()),
            (_, Leaf::Unknown) => return bare("its logical type is not supported; cast it"),
            (T::Binary, Leaf::Enum) => (T::Text, Reading::AsStored),
            (T::Int8, _) if extension == "arrow.bool8" => (T::Bool, Reading::Flag),
            (T::Int32, _) if spark.starts_with("interval ") => {
                return bare(
                    "it is Spark's interval of years and months, stored as a count of months; cast it",
                );
            }
            (T::Int64, _) if spark.starts_with("interval ") => {
                (T::Duration(TimeUnit::Microsecond), Reading::AsStored)
            }
            (T::Time(unit), _) if pandas.starts_with("timedelta") => {
                (T::Duration(*unit), Reading::AsStored)
            }
            (T::Int64, _) => match period().as_deref() {
                None => (stored, Reading::AsStored),
                Some("D") => (T::Date, Reading::Days),
                Some(other) => {
                    let other = escaped(other);
                    return bare(&format!(
                        "it is a pandas period[{other}], stored as a count of periods; convert it with to_timestamp()"
                    ));
                }
            },
            _ => (stored, Reading::AsStored),
        })
    }

    fn reading_of_time(
        &self,
        declared: &Arrow,
        stored: &DataType,
        leaf: Leaf,
        spark: &str,
    ) -> Reading {
        let notes = self.notes;
        match (declared, stored) {
            (Arrow::Date64, _) => Reading::DaysInMillis,
            (Arrow::Interval(IntervalUnit::YearMonth), _) => Reading::Months,
            (Arrow::Interval(IntervalUnit::DayTime), _) => Reading::DaysAndMillis,
            (_, DataType::Date) if notes.julian_dates => {
                Reading::Julian { per_day: 1, is_zone_known: true }
            }
            (_, DataType::Date) => Reading::Finite,
            (_, DataType::Timestamp { unit, zone }) => {
                // INT96 has no zone, and a stream that was read from it has lost all other signs.
                let is_int96 =
                    matches!(leaf, Leaf::Int96 { .. }) || zone.is_none() && spark == "timestamp";
                let is_julian = if is_int96 {
                    notes.julian_int96
                } else {
                    notes.julian_timestamps && zone.is_some()
                };
                if is_julian {
                    let per_day = unit.per_second() * 86_400;
                    Reading::Julian { per_day, is_zone_known: notes.is_in_utc }
                } else if *unit != TimeUnit::Nanosecond || notes.is_duckdb {
                    Reading::Finite
                } else {
                    Reading::AsStored
                }
            }
            _ => Reading::AsStored,
        }
    }

    fn stored_type(
        &mut self,
        declared: &Arrow,
        leaf: Leaf,
        wanted: Option<&DataType>,
    ) -> Typed<Arrow> {
        let ours = |unit: &ArrowUnit| UNITS.iter().find(|(a, _)| a == unit).unwrap_or(&UNITS[3]).1;
        let data_type = match declared {
            Arrow::Utf8 | Arrow::LargeUtf8 | Arrow::Utf8View => {
                return (Arrow::Utf8View, Ok(DataType::Text));
            }
            Arrow::Binary | Arrow::LargeBinary | Arrow::BinaryView => {
                return (Arrow::BinaryView, Ok(DataType::Binary));
            }
            Arrow::Timestamp(unit, zone) => {
                let mut unit = ours(unit);
                if let Leaf::Int96 { unit_is_declared } = leaf {
                    unit = match wanted {
                        Some(DataType::Timestamp { unit, .. }) => *unit,
                        _ if unit_is_declared => unit,
                        _ => TimeUnit::Microsecond,
                    };
                    self.int96.push((self.leaf - 1, unit));
                }
                let asked = UNITS.iter().find(|(_, known)| *known == unit).unwrap_or(&UNITS[3]).0;
                let data_type =
                    DataType::Timestamp { unit, zone: zone.as_deref().map(String::from) };
                return (Arrow::Timestamp(asked, zone.clone()), Ok(data_type));
            }
            Arrow::Decimal32(precision, _)
            | Arrow::Decimal64(precision, _)
            | Arrow::Decimal128(precision, _)
            | Arrow::Decimal256(precision, _)
                if !(1..=76).contains(precision) =>
            {
                return unsupported(declared);
            }
            Arrow::Null => DataType::Null,
            Arrow::Boolean => DataType::Bool,
            Arrow::Int8 => DataType::Int8,
            Arrow::Int16 => DataType::Int16,
            Arrow::Int32 => DataType::Int32,
            Arrow::Int64 => DataType::Int64,
            Arrow::UInt8 => DataType::UInt8,
            Arrow::UInt16 => DataType::UInt16,
            Arrow::UInt32 => DataType::UInt32,
            Arrow::UInt64 => DataType::UInt64,
            Arrow::Float16 => DataType::Float16,
            Arrow::Float32 => DataType::Float32,
            Arrow::Float64 => DataType::Float64,
            &(Arrow::Decimal32(precision, scale)
            | Arrow::Decimal64(precision, scale)
            | Arrow::Decimal128(precision, scale)
            | Arrow::Decimal256(precision, scale)) => DataType::Decimal { precision, scale },
            Arrow::Date32 | Arrow::Date64 => DataType::Date,
            Arrow::Time32(unit) | Arrow::Time64(unit) => DataType::Time(ours(unit)),
            Arrow::Duration(unit) => DataType::Duration(ours(unit)),
            Arrow::Interval(_) => DataType::Interval,
            Arrow::FixedSizeBinary(12) if leaf == Leaf::Interval => DataType::Interval,
            Arrow::FixedSizeBinary(width @ 0..) => DataType::FixedBinary(*width as u32),
            _ => return unsupported(declared),
        };
        (declared.clone(), Ok(data_type))
    }
}

fn unsupported(declared: &Arrow) -> Typed<Arrow> {
    let name = escaped(&declared.to_string());
    (declared.clone(), Err(format!("its type {name} is not supported; cast it")))
}
