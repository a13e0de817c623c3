//! Turns stored values into Python's, as pyarrow would give them.

use keyship_reader::{Column, DataType, Value};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyString};

use crate::errors::{FixCallError, UpgradeError, raise};

/// What making the values of one type needs, found once for each column.
pub(crate) enum Maker {
    /// A number, text or bytes.
    Plain,
    /// A class of Python's, or a function of `keyship._values`.
    Call(Py<PyAny>),
    List(Box<Maker>),
    Struct(Vec<(Py<PyString>, Maker)>),
    Map(Box<[Maker; 2]>),
}

impl Maker {
    pub(crate) fn new(py: Python<'_>, data_type: &DataType) -> PyResult<Self> {
        let values = || py.import("keyship._values");
        let function = match data_type {
            DataType::Decimal { .. } => py.import("decimal")?.getattr("Decimal"),
            DataType::Date => values()?.call_method0("dates"),
            DataType::Time(unit) => values()?.call_method1("times", (unit.per_second(),)),
            DataType::Duration(unit) => values()?.call_method1("durations", (unit.per_second(),)),
            DataType::Timestamp { unit, zone } => {
                values()?.call_method1("timestamps", (unit.per_second(), zone))
            }
            DataType::Interval => values()?.getattr("Interval"),
            DataType::List(item) => return Ok(Self::List(Self::new(py, item)?.into())),
            DataType::Map(key, value) => {
                return Ok(Self::Map([Self::new(py, key)?, Self::new(py, value)?].into()));
            }
            DataType::Struct(fields) => {
                let named = |field: &Column| {
                    Ok((
                        PyString::intern(py, &field.name).unbind(),
                        Self::new(py, &field.data_type)?,
                    ))
                };
                return fields.iter().map(named).collect::<PyResult<_>>().map(Self::Struct);
            }
            _ => return Ok(Self::Plain),
        };
        Ok(Self::Call(function?.unbind()))
    }

    #[inline(always)]
    pub(crate) fn make<'py>(
        &self,
        py: Python<'py>,
        value: Value<'_>,
    ) -> PyResult<Bound<'py, PyAny>> {
        match value {
            Value::Null => Ok(py.None().into_bound(py)),
            Value::Bool(truth) => truth.into_bound_py_any(py),
            Value::Int(number) => number.into_bound_py_any(py),
            Value::UInt(number) => number.into_bound_py_any(py),
            Value::Float32(number) => number.into_bound_py_any(py),
            Value::Float64(number) => number.into_bound_py_any(py),
            Value::Text(text) => Ok(PyString::new(py, text).into_any()),
            Value::Binary(bytes) => Ok(PyBytes::new(py, bytes).into_any()),
            other => self.make_other(py, other),
        }
    }

    fn make_other<'py>(&self, py: Python<'py>, value: Value<'_>) -> PyResult<Bound<'py, PyAny>> {
        match (self, value) {
            (Self::Call(class), Value::Decimal(decimal)) => {
                class.bind(py).call1((decimal.to_string(),))
            }
            (Self::Call(class), Value::Interval(months, days, nanoseconds)) => {
                class.bind(py).call1((months, days, nanoseconds))
            }
            (Self::Call(function), Value::Date(days)) => make_time(function.bind(py), days.into()),
            (
                Self::Call(function),
                Value::Time(count, _) | Value::Duration(count, _) | Value::Timestamp(count, ..),
            ) => make_time(function.bind(py), count),
            (Self::List(maker), Value::List(items)) => {
                let list = PyList::empty(py);
                for item in items {
                    list.append(maker.make(py, item.map_err(raise)?)?)?;
                }
                Ok(list.into_any())
            }
            (Self::Struct(makers), Value::Struct(fields)) => {
                let dict = PyDict::new(py);
                for ((name, maker), field) in makers.iter().zip(fields) {
                    dict.set_item(name, maker.make(py, field.map_err(raise)?.1)?)?;
                }
                Ok(dict.into_any())
            }
            (Self::Map(makers), Value::Map(pairs)) => {
                let list = PyList::empty(py);
                for pair in pairs {
                    let (key, value) = pair.map_err(raise)?;
                    list.append((makers[0].make(py, key)?, makers[1].make(py, value)?))?;
                }
                Ok(list.into_any())
            }
            (_, value) => Err(UpgradeError::new_err(format!(
                "this release has no Python form of {value:?}; upgrade keyship"
            ))),
        }
    }
}

/// Arrow's dates and times reach further than Python's.
fn make_time<'py>(function: &Bound<'py, PyAny>, count: i64) -> PyResult<Bound<'py, PyAny>> {
    function.call1((count,)).map_err(|error| {
        let py = function.py();
        if !error.is_instance_of::<PyOverflowError>(py) && !error.is_instance_of::<PyValueError>(py)
        {
            return error;
        }
        FixCallError::new_err(format!(
            "the stored date or time {count} has no Python form ({}); read its column with take()",
            error.value(py)
        ))
    })
}
