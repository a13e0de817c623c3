//! Turns Python's keys into a form that can be looked up without the GIL.

use std::ops::Range;

use keyship_reader::{Column, DataType, Decimal, Value};
use pyo3::buffer::{Element, PyUntypedBuffer};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyInt, PyList, PyString, PyTuple};

/// The Python values that a key column takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Integer,
    /// Text or binary. As in Rust, either takes both `str` and `bytes`.
    Bytes,
    Bool,
    Decimal {
        scale: i8,
    },
    /// A date, time, timestamp or duration.
    Temporal,
}

/// A column that rows are found by.
pub(crate) struct KeyColumn {
    pub(crate) column: Column,
    pub(crate) kind: Kind,
    /// From `keyship._keys`, for all but the usual keys.
    convert: Py<PyAny>,
}

/// One column of one key.
#[derive(Clone)]
pub(crate) enum Part {
    /// A null, or a value that the column cannot hold.
    Missing,
    Int(i64),
    UInt(u64),
    /// A range of [`Keys::bytes`].
    Bytes(Range<usize>),
    Other(Box<Value<'static>>),
}

/// Many keys, each of one part for each of `columns`.
pub(crate) struct Keys<'c> {
    pub(crate) columns: &'c [KeyColumn],
    pub(crate) parts: Vec<Part>,
    pub(crate) bytes: Vec<u8>,
    /// An array of `int64`, the usual batch, is kept as it is. There are then no parts.
    pub(crate) ids: Vec<i64>,
}

/// Evaluates `$body` with `$iterator` over a range of the keys. The reader's `Key` is a static
/// type, so there is one copy of the body for each form of key.
macro_rules! with_keys {
    ($keys:expr, $range:expr, |$iterator:ident| $body:expr) => {{
        let (keys, range): (&$crate::keys::Keys<'_>, std::ops::Range<usize>) = ($keys, $range);
        match keys.columns {
            _ if !keys.ids.is_empty() => {
                let $iterator = keys.ids[range].iter().copied().map(Some);
                $body
            }
            [only] if only.kind == $crate::keys::Kind::Integer => {
                let $iterator = keys.integers(range);
                $body
            }
            [only] if only.kind == $crate::keys::Kind::Bytes => {
                let $iterator = keys.texts(range);
                $body
            }
            _ => {
                let $iterator = keys.tuples(range);
                $body
            }
        }
    }};
}
pub(crate) use with_keys;

impl KeyColumn {
    pub(crate) fn new(py: Python<'_>, column: &Column) -> PyResult<Self> {
        let (kind, name, detail) = match &column.data_type {
            DataType::Text => (Kind::Bytes, "text", 0),
            DataType::Binary | DataType::FixedBinary(_) => (Kind::Bytes, "binary", 0),
            DataType::Bool => (Kind::Bool, "bool", 0),
            &DataType::Decimal { scale, .. } => (Kind::Decimal { scale }, "decimal", scale.into()),
            DataType::Date => (Kind::Temporal, "date", 0),
            DataType::Time(unit) => (Kind::Temporal, "time", unit.per_second()),
            DataType::Duration(unit) => (Kind::Temporal, "duration", unit.per_second()),
            DataType::Timestamp { unit, zone } => {
                let name = if zone.is_some() { "aware timestamp" } else { "naive timestamp" };
                (Kind::Temporal, name, unit.per_second())
            }
            _ => (Kind::Integer, "integer", 0),
        };
        let arguments = (&column.name, column.data_type.to_string(), name, detail);
        let convert = py.import("keyship._keys")?.call_method1("converter", arguments)?.unbind();
        Ok(Self { column: column.clone(), kind, convert })
    }
}

/// The bytes of a plain `str` or `bytes`.
#[inline(always)]
pub(crate) fn plain_bytes<'a>(key: &'a Bound<'_, PyAny>) -> Option<&'a [u8]> {
    if key.is_exact_instance_of::<PyString>() {
        return key.cast_exact::<PyString>().ok()?.to_str().ok().map(str::as_bytes);
    }
    key.cast_exact::<PyBytes>().ok().map(|bytes| bytes.as_bytes())
}

/// The value of an `int`, or of a NumPy integer, that fits 64 bits.
#[inline(always)]
pub(crate) fn plain_integer(key: &Bound<'_, PyAny>) -> Option<i128> {
    if !key.is_exact_instance_of::<PyInt>() && !is_numpy_integer(key) {
        return None;
    }

    key.extract::<i64>().map(i128::from).or_else(|_| key.extract::<u64>().map(i128::from)).ok()
}

/// Others that have `__index__` are not keys by that alone: `True`, or a masked element.
fn is_numpy_integer(key: &Bound<'_, PyAny>) -> bool {
    use pyo3::sync::PyOnceLock;
    static INTEGER: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let py = key.py();
    let integer = INTEGER.get(py).or_else(|| {
        let numpy = py.import("sys").ok()?.getattr("modules").ok()?.get_item("numpy").ok()?;
        INTEGER.set(py, numpy.getattr("integer").ok()?.unbind()).ok();
        INTEGER.get(py)
    });
    integer.is_some_and(|integer| key.is_instance(integer.bind(py)).unwrap_or(false))
}

impl Part {
    fn of_integer(number: i128) -> Self {
        let unsigned = |_| u64::try_from(number).map_or(Self::Missing, Self::UInt);
        i64::try_from(number).map_or_else(unsigned, Self::Int)
    }
}

impl<'c> Keys<'c> {
    pub(crate) fn new(columns: &'c [KeyColumn]) -> Self {
        Self { columns, parts: Vec::new(), bytes: Vec::new(), ids: Vec::new() }
    }

    pub(crate) fn of_one(columns: &'c [KeyColumn], key: &Bound<'_, PyAny>) -> PyResult<Self> {
        let mut keys = Self::new(columns);
        keys.push(key).map(|()| keys)
    }

    pub(crate) fn push_list(&mut self, keys: &Bound<'_, PyList>) -> PyResult<()> {
        /// Few enough that Ctrl-C is answered soon, even if each key goes through Python.
        const KEYS_BETWEEN_SIGNALS: usize = 1 << 16;
        self.parts.reserve(keys.len() * self.columns.len());
        for (nth, key) in keys.iter().enumerate() {
            self.push(&key)?;
            if (nth + 1) % KEYS_BETWEEN_SIGNALS == 0 {
                keys.py().check_signals()?;
            }
        }
        Ok(())
    }

    /// Adds the keys of a NumPy array of integers, or returns false if `array` is something else.
    pub(crate) fn push_integers(&mut self, array: &Bound<'_, PyAny>) -> bool {
        if !matches!(self.columns, [only] if only.kind == Kind::Integer) {
            return false;
        }
        let Ok(buffer) = PyUntypedBuffer::get(array) else { return false };
        // A format of one letter is in this machine's byte order.
        let py = array.py();
        buffer.dimensions() == 1
            && buffer.format().count_bytes() == 1
            && (buffer.as_typed().and_then(|ids| ids.to_vec(py)).map(|ids| self.ids = ids).is_ok()
                || self.push_buffer::<u64>(py, &buffer)
                || self.push_buffer::<i32>(py, &buffer)
                || self.push_buffer::<u32>(py, &buffer))
    }

    fn push_buffer<T: Element + Into<i128>>(
        &mut self,
        py: Python<'_>,
        buffer: &PyUntypedBuffer,
    ) -> bool {
        let Ok(numbers) = buffer.as_typed::<T>().and_then(|typed| typed.to_vec(py)) else {
            return false;
        };
        self.parts.extend(numbers.into_iter().map(|number| Part::of_integer(number.into())));
        true
    }

    #[inline(always)]
    fn push(&mut self, key: &Bound<'_, PyAny>) -> PyResult<()> {
        match self.columns {
            [only] => self.push_part(only, key),
            _ => self.push_composite(key),
        }
    }

    fn push_composite(&mut self, key: &Bound<'_, PyAny>) -> PyResult<()> {
        let columns = self.columns;
        let parts = match key.cast_exact::<PyTuple>() {
            Ok(parts) if parts.len() == columns.len() => parts.clone(),
            _ => {
                let names: Vec<_> = columns.iter().map(|key| &key.column.name).collect();
                key.py()
                    .import("keyship._keys")?
                    .call_method1("parts", (key, names))?
                    .cast_into()?
            }
        };
        // By position, so that a sequence that lied about its length cannot shift later keys.
        let mut numbered = columns.iter().enumerate();
        numbered.try_for_each(|(nth, column)| self.push_part(column, &parts.get_item(nth)?))
    }

    #[inline(always)]
    fn push_part(&mut self, column: &KeyColumn, key: &Bound<'_, PyAny>) -> PyResult<()> {
        let plain = match column.kind {
            Kind::Integer => plain_integer(key).map(Part::of_integer),
            Kind::Bytes => plain_bytes(key).map(|bytes| self.keep(bytes)),
            _ => None,
        };
        let part = match plain {
            Some(part) => part,
            None => self.convert(column, key)?,
        };
        self.parts.push(part);
        Ok(())
    }

    fn convert(&mut self, column: &KeyColumn, key: &Bound<'_, PyAny>) -> PyResult<Part> {
        let stored = column.convert.bind(key.py()).call1((key,))?;
        Ok(match column.kind {
            _ if stored.is_none() => Part::Missing,
            Kind::Integer | Kind::Temporal => Part::of_integer(stored.extract()?),
            Kind::Bytes => self.keep(stored.extract()?),
            Kind::Bool => Part::Other(Value::Bool(stored.cast::<PyBool>()?.is_true()).into()),
            Kind::Decimal { scale } => {
                Part::Other(Value::Decimal(Decimal::from_le_bytes(stored.extract()?, scale)).into())
            }
        })
    }

    #[inline(always)]
    pub(crate) fn keep(&mut self, bytes: &[u8]) -> Part {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        Part::Bytes(start..self.bytes.len())
    }

    pub(crate) fn len(&self) -> usize {
        self.ids.len() + self.parts.len() / self.columns.len()
    }

    /// The keys' positions, in runs of at most `size`. No keys are one empty run.
    pub(crate) fn runs(&self, size: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.len();
        (0..count.max(1)).step_by(size).map(move |start| start..count.min(start + size))
    }

    pub(crate) fn integers(
        &self,
        range: Range<usize>,
    ) -> impl Iterator<Item = Option<i128>> + Clone + Send {
        self.parts[range].iter().map(|part| match *part {
            Part::Int(number) => Some(number.into()),
            Part::UInt(number) => Some(number.into()),
            _ => None,
        })
    }

    pub(crate) fn texts(
        &self,
        range: Range<usize>,
    ) -> impl Iterator<Item = Option<&[u8]>> + Clone + Send {
        self.parts[range].iter().map(|part| match part {
            Part::Bytes(range) => self.bytes.get(range.clone()),
            _ => None,
        })
    }

    pub(crate) fn tuples(
        &self,
        range: Range<usize>,
    ) -> impl Iterator<Item = Option<Box<[Value<'_>]>>> + Clone + Send {
        range.map(|nth| self.values(nth).collect())
    }

    /// The parts of one key. Text comes as bytes.
    pub(crate) fn values(&self, nth: usize) -> impl Iterator<Item = Option<Value<'_>>> {
        let width = self.columns.len();
        let id = self.ids.get(nth).map(|&id| Some(Value::Int(id)));
        let parts = self.parts.get(nth * width..(nth + 1) * width).unwrap_or_default();
        id.into_iter().chain(parts.iter().map(|part| match part {
            Part::Missing => None,
            Part::Int(number) => Some(Value::Int(*number)),
            Part::UInt(number) => Some(Value::UInt(*number)),
            Part::Bytes(range) => Some(Value::Binary(&self.bytes[range.clone()])),
            Part::Other(value) => Some(Value::clone(value)),
        }))
    }
}
