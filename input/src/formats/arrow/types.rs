//! From the Arrow type that a file declares to keyship's type, and to the layout to decode into.
//!
//! Arrow has several layouts for one type. Parquet's decoder is asked for one of each: views for
//! text and bytes, which share a dictionary's values instead of repeating them, and plain lists.

use std::sync::Arc;

use arrow_schema::{DataType as Arrow, FieldRef, IntervalUnit, TimeUnit as ArrowUnit};
use keyship_artifacts::Error;
use keyship_artifacts::schema::{Column, DataType, MAX_NESTING, TimeUnit};
use keyship_artifacts::text::{escaped, quoted};

use crate::decoder::FileColumn;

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
    /// A timestamp with more range and precision than any 64-bit unit has. Unless the writer
    /// declared a unit, it is read in microseconds, which is what Spark had.
    Int96 {
        unit_is_declared: bool,
    },
}

/// Visits fields in the order of their leaves.
pub(crate) struct TypeWalk<'a> {
    leaves: &'a [Leaf],
    /// The next leaf.
    pub(crate) leaf: usize,
    /// The unit to read INT96 in, if the user chose one.
    chosen_unit: Option<TimeUnit>,
    /// The unit of each INT96 leaf that was visited.
    pub(crate) int96: Vec<(usize, TimeUnit)>,
}

type Typed<T> = (T, Result<DataType, String>);

impl<'a> TypeWalk<'a> {
    pub(crate) fn new(leaves: &'a [Leaf], chosen_unit: Option<TimeUnit>) -> Self {
        Self { leaves, leaf: 0, chosen_unit, int96: Vec::new() }
    }

    /// The field to ask the decoder for, and the column that it is in the file called `file`.
    pub(crate) fn column(&mut self, file: &str, field: &FieldRef) -> (FieldRef, FileColumn) {
        let (asked, data_type) = self.field(field);
        let data_type = data_type.map_err(|cause| {
            let column = quoted(field.name());
            Error::input(format!("{file}: column {column}: {cause}; leave it out with --values"))
        });
        (asked, FileColumn { name: field.name().clone(), data_type, origin: None })
    }

    /// The field to ask the decoder for, and its type or why it has none.
    pub(crate) fn field(&mut self, field: &FieldRef) -> Typed<FieldRef> {
        let (asked, data_type) = self.data_type(field.data_type());
        let data_type = data_type.and_then(|data_type| match data_type.nesting() {
            ..=MAX_NESTING => Ok(data_type),
            _ => Err(format!("it nests deeper than the limit of {MAX_NESTING}")),
        });
        (Arc::new(field.as_ref().clone().with_data_type(asked)), data_type)
    }

    fn data_type(&mut self, declared: &Arrow) -> Typed<Arrow> {
        match declared {
            Arrow::Dictionary(_, values) => self.data_type(values),
            Arrow::RunEndEncoded(_, values) => self.data_type(values.data_type()),
            Arrow::List(item)
            | Arrow::LargeList(item)
            | Arrow::ListView(item)
            | Arrow::LargeListView(item)
            | Arrow::FixedSizeList(item, _) => {
                let (item, item_type) = self.field(item);
                (Arrow::List(item), item_type.map(|item| DataType::List(item.into())))
            }
            Arrow::Struct(fields) => {
                let (asked, columns) = self.fields(fields);
                (asked, columns.map(DataType::Struct))
            }
            Arrow::Map(entries, sorted) => {
                let Arrow::Struct(pair) = entries.data_type() else { return unsupported(declared) };
                let (asked, columns) = self.fields(pair);
                let data_type =
                    columns.and_then(|columns| match <[Column; 2]>::try_from(columns) {
                        Ok([key, value]) => {
                            Ok(DataType::Map(key.data_type.into(), value.data_type.into()))
                        }
                        Err(_) => unsupported(declared).1,
                    });
                (
                    Arrow::Map(Arc::new(entries.as_ref().clone().with_data_type(asked)), *sorted),
                    data_type,
                )
            }
            _ => self.leaf_type(declared),
        }
    }

    fn fields(&mut self, fields: &[FieldRef]) -> (Arrow, Result<Vec<Column>, String>) {
        let (asked, types): (Vec<_>, Vec<_>) = fields.iter().map(|field| self.field(field)).unzip();
        let columns = fields.iter().zip(types).map(|(field, t)| Ok(Column::new(field.name(), t?)));
        (Arrow::Struct(asked.into()), columns.collect())
    }

    fn leaf_type(&mut self, declared: &Arrow) -> Typed<Arrow> {
        let leaf = self.leaves.get(self.leaf).copied().unwrap_or(Leaf::Plain);
        self.leaf += 1;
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
                    let usual = if unit_is_declared { unit } else { TimeUnit::Microsecond };
                    unit = self.chosen_unit.unwrap_or(usual);
                    self.int96.push((self.leaf - 1, unit));
                }
                let asked = UNITS.iter().find(|(_, known)| *known == unit).unwrap_or(&UNITS[3]).0;
                let data_type =
                    DataType::Timestamp { unit, zone: zone.as_deref().map(String::from) };
                return (Arrow::Timestamp(asked, zone.clone()), Ok(data_type));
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
            Arrow::Interval(IntervalUnit::MonthDayNano) => DataType::Interval,
            Arrow::FixedSizeBinary(12) if leaf == Leaf::Interval => DataType::Interval,
            Arrow::FixedSizeBinary(width @ 0..) => DataType::FixedBinary(*width as u32),
            _ => return unsupported(declared),
        };
        (declared.clone(), Ok(data_type))
    }
}

fn unsupported(declared: &Arrow) -> Typed<Arrow> {
    let name = escaped(&declared.to_string());
    (declared.clone(), Err(format!("its type {name} is not supported")))
}
