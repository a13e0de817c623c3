//! Reads many keys from whatever holds them, and from Arrow without making a Python object of each.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef, downcast_dictionary_array};
use arrow_schema::{DataType as Arrow, TimeUnit as ArrowUnit};
use keyship_reader::{DataType, Decimal, TimeUnit, Value};
use pyo3::exceptions::PyException;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::capsule;
use crate::errors::{FixInputError, wrong_type};
use crate::keys::{KeyColumn, Keys, Kind, Part};

const MILLISECONDS_A_DAY: i64 = 86_400_000;

impl<'c> Keys<'c> {
    /// The keys in a list, a NumPy array, an Arrow array or stream, or any other iterable.
    pub(crate) fn of_many(columns: &'c [KeyColumn], given: &Bound<'_, PyAny>) -> PyResult<Self> {
        let (py, mut keys) = (given.py(), Self::new(columns));
        if let Ok(list) = given.cast_exact::<PyList>() {
            return keys.push_list(list).map(|()| keys);
        }
        // Not a subclass, which may have a mask that its buffer does not show.
        let is_numpy = given.get_type().name()? == "ndarray";
        if is_numpy && keys.push_integers(given) {
            return Ok(keys);
        }
        if !is_numpy && let Some(arrays) = arrow_arrays(given)? {
            arrays.iter().try_for_each(|array| keys.push_array(array))?;
            return Ok(keys);
        }
        let list = py.import("keyship._keys")?.call_method1("listed", (given,))?;
        keys.push_list(list.cast()?).map(|()| keys)
    }

    /// Adds a key for each item: a struct of the key's columns, or the value of its only one.
    pub(crate) fn push_array(&mut self, array: &dyn Array) -> PyResult<()> {
        let columns = self.columns;
        let Some(rows) = array.as_struct_opt() else {
            return match columns {
                [only] => self.parts_of(only, array).map(|parts| self.parts.extend(parts)),
                _ if array.logical_null_count() == array.len() => {
                    self.parts.extend(vec![Part::Missing; array.len() * columns.len()]);
                    Ok(())
                }
                _ => Err(other_columns(columns, array)),
            };
        };
        let by_name = columns.iter().map(|key| rows.column_by_name(&key.column.name));
        let has_a_name = by_name.clone().any(|found| found.is_some());
        let arrays: Vec<_> = match by_name.collect() {
            Some(arrays) => arrays,
            None if !has_a_name && rows.num_columns() == columns.len() => {
                rows.columns().iter().collect()
            }
            None => return Err(other_columns(columns, array)),
        };
        let mut by_column = Vec::new();
        for (column, array) in columns.iter().zip(arrays) {
            by_column.push(self.parts_of(column, array)?.into_iter());
        }
        for nth in 0..rows.len() {
            let parts = by_column.iter_mut().filter_map(Iterator::next);
            self.parts
                .extend(parts.map(|part| if rows.is_null(nth) { Part::Missing } else { part }));
        }
        Ok(())
    }

    fn parts_of(&mut self, key: &KeyColumn, array: &dyn Array) -> PyResult<Vec<Part>> {
        macro_rules! each {
            ($array:expr, |$item:ident| $part:expr) => {
                $array.iter().map(|item| item.map_or(Part::Missing, |$item| $part)).collect()
            };
        }
        macro_rules! numbers {
            ($type:ty, |$item:ident| $part:expr) => {
                each!(array.as_primitive::<$type>(), |$item| $part)
            };
        }
        let other = |value| Part::Other(Box::new(value));
        let decimal = |unscaled, scale: &i8| other(Value::Decimal(Decimal::new(unscaled, *scale)));
        let is_numeric = matches!(key.kind, Kind::Integer | Kind::Decimal { .. });
        Ok(match (array.data_type(), &key.column.data_type) {
            _ if array.logical_null_count() == array.len() => vec![Part::Missing; array.len()],
            (Arrow::Dictionary(..), _) => downcast_dictionary_array!(
                array => {
                    let values = self.parts_of(key, array.values())?;
                    let value = |at: Option<usize>| values.get(at?).cloned();
                    array.keys_iter().map(|at| value(at).unwrap_or(Part::Missing)).collect()
                }
                _ => return Err(other_kind(key, array)),
            ),
            (Arrow::Int8, _) if is_numeric => numbers!(Int8Type, |n| Part::Int(n.into())),
            (Arrow::Int16, _) if is_numeric => numbers!(Int16Type, |n| Part::Int(n.into())),
            (Arrow::Int32, _) if is_numeric => numbers!(Int32Type, |n| Part::Int(n.into())),
            (Arrow::Int64, _) if is_numeric => numbers!(Int64Type, |n| Part::Int(n)),
            (Arrow::UInt8, _) if is_numeric => numbers!(UInt8Type, |n| Part::UInt(n.into())),
            (Arrow::UInt16, _) if is_numeric => numbers!(UInt16Type, |n| Part::UInt(n.into())),
            (Arrow::UInt32, _) if is_numeric => numbers!(UInt32Type, |n| Part::UInt(n.into())),
            (Arrow::UInt64, _) if is_numeric => numbers!(UInt64Type, |n| Part::UInt(n)),
            (Arrow::Boolean, DataType::Bool) => {
                each!(array.as_boolean(), |truth| other(Value::Bool(truth)))
            }
            (Arrow::Decimal32(_, scale), DataType::Decimal { .. }) => {
                numbers!(Decimal32Type, |n| decimal(n.into(), scale))
            }
            (Arrow::Decimal64(_, scale), DataType::Decimal { .. }) => {
                numbers!(Decimal64Type, |n| decimal(n.into(), scale))
            }
            (Arrow::Decimal128(_, scale), DataType::Decimal { .. }) => {
                numbers!(Decimal128Type, |n| decimal(n, scale))
            }
            (Arrow::Decimal256(_, scale), DataType::Decimal { .. }) => {
                let wide = |bytes| other(Value::Decimal(Decimal::from_le_bytes(bytes, *scale)));
                numbers!(Decimal256Type, |n| wide(n.to_le_bytes()))
            }
            (Arrow::Date32, DataType::Date) => {
                numbers!(Date32Type, |days| other(Value::Date(days)))
            }
            (Arrow::Date64, DataType::Date) => {
                numbers!(Date64Type, |count| whole_days(count, MILLISECONDS_A_DAY))
            }
            // pandas holds a date as its midnight.
            (Arrow::Timestamp(unit, None), DataType::Date) => {
                counts(array, |count| whole_days(count, our_unit(unit).per_second() * 86_400))
            }
            (Arrow::Timestamp(unit, given), DataType::Timestamp { zone, .. })
                if given.is_some() == zone.is_some() =>
            {
                counts(array, |count| other(Value::Timestamp(count, our_unit(unit), None)))
            }
            (Arrow::Time32(unit) | Arrow::Time64(unit), DataType::Time(_)) => {
                counts(array, |count| other(Value::Time(count, our_unit(unit))))
            }
            (Arrow::Duration(unit), DataType::Duration(_)) => {
                counts(array, |count| other(Value::Duration(count, our_unit(unit))))
            }
            _ if key.kind != Kind::Bytes => return Err(other_kind(key, array)),
            (Arrow::Utf8, _) => each!(array.as_string::<i32>(), |text| self.keep(text.as_bytes())),
            (Arrow::LargeUtf8, _) => {
                each!(array.as_string::<i64>(), |text| self.keep(text.as_bytes()))
            }
            (Arrow::Utf8View, _) => {
                each!(array.as_string_view(), |text| self.keep(text.as_bytes()))
            }
            (Arrow::Binary, _) => each!(array.as_binary::<i32>(), |bytes| self.keep(bytes)),
            (Arrow::LargeBinary, _) => each!(array.as_binary::<i64>(), |bytes| self.keep(bytes)),
            (Arrow::BinaryView, _) => each!(array.as_binary_view(), |bytes| self.keep(bytes)),
            (Arrow::FixedSizeBinary(_), _) => {
                each!(array.as_fixed_size_binary(), |bytes| self.keep(bytes))
            }
            _ => return Err(other_kind(key, array)),
        })
    }
}

/// The arrays of `given`, or `None` if it is better read a key at a time.
fn arrow_arrays(given: &Bound<'_, PyAny>) -> PyResult<Option<Vec<ArrayRef>>> {
    let py = given.py();
    if let Some(export) = given.getattr_opt(intern!(py, "__arrow_c_array__"))? {
        return capsule::import_array(&export.call0()?).map(|array| Some(vec![array]));
    }
    let Some(export) = given.getattr_opt(intern!(py, "__arrow_c_stream__"))? else {
        return Ok(None);
    };
    // pandas exports through pyarrow, which may be missing, and which turns tuples into lists.
    let is_of_objects =
        given.getattr_opt("dtype")?.is_some_and(|dtype| dtype.to_string() == "object");
    if is_of_objects {
        return Ok(None);
    }
    let stream = match export.call0() {
        Ok(capsule) => capsule::ImportedStream::new(&capsule)?,
        Err(error) if error.is_instance_of::<PyException>(py) && given.hasattr("iloc")? => {
            return Ok(None);
        }
        Err(error) => return Err(error),
    };
    let arrays = py.detach(|| stream.collect::<Result<_, _>>());
    arrays.map(Some).map_err(|error| FixInputError::new_err(format!("reading the keys: {error}")))
}

/// The parts of an array of times of any unit, which are all stored as integers.
fn counts(array: &dyn Array, part: impl Fn(i64) -> Part) -> Vec<Part> {
    let data = array.to_data();
    let count = |nth: usize| match array.data_type() {
        Arrow::Time32(_) => data.buffer::<i32>(0)[nth].into(),
        _ => data.buffer::<i64>(0)[nth],
    };
    let each = |nth| if array.is_null(nth) { Part::Missing } else { part(count(nth)) };
    (0..array.len()).map(each).collect()
}

fn whole_days(count: i64, per_day: i64) -> Part {
    let days = i32::try_from(count / per_day).ok().filter(|_| count % per_day == 0);
    days.map_or(Part::Missing, |days| Part::Other(Value::Date(days).into()))
}

fn our_unit(unit: &ArrowUnit) -> TimeUnit {
    match unit {
        ArrowUnit::Second => TimeUnit::Second,
        ArrowUnit::Millisecond => TimeUnit::Millisecond,
        ArrowUnit::Microsecond => TimeUnit::Microsecond,
        ArrowUnit::Nanosecond => TimeUnit::Nanosecond,
    }
}

fn other_kind(KeyColumn { column, .. }: &KeyColumn, array: &dyn Array) -> PyErr {
    wrong_type(format_args!(
        "column {:?} is {}, but the keys are an Arrow array of {}; cast them",
        column.name,
        column.data_type,
        array.data_type()
    ))
}

fn other_columns(columns: &[KeyColumn], array: &dyn Array) -> PyErr {
    let names: Vec<_> = columns.iter().map(|key| &key.column.name).collect();
    wrong_type(format_args!(
        "the table's key is {names:?}, but the keys are {}; give a frame with those columns",
        array.data_type()
    ))
}
