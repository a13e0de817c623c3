//! What turning a version's rows into Python objects needs. It is found once, so that a lookup
//! makes no name and compares none.

use keyship_reader::{Column, ColumnHandle, DataType, Row, Value};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString, PyTuple};

use crate::errors::{raise, wrong_type};
use crate::keys::{KeyColumn, Keys};
use crate::source::{Source, on_either};
use crate::values::Maker;

pub(crate) struct Shape {
    pub(crate) fields: Vec<Field>,
    pub(crate) key: Vec<KeyColumn>,
    /// Where in `fields` each of `key` is.
    pub(crate) key_positions: Vec<usize>,
    /// The columns that `get_by` takes.
    pub(crate) indexes: Vec<KeyColumn>,
    pub(crate) is_list: bool,
    pub(crate) is_keyless: bool,
    pub(crate) has_links: bool,
    /// From names to positions.
    positions: Py<PyDict>,
}

/// A column, ready to be read.
pub(crate) struct Field {
    pub(crate) name: Py<PyString>,
    pub(crate) handle: ColumnHandle,
    pub(crate) data_type: DataType,
    maker: Maker,
}

impl Field {
    #[inline(always)]
    pub(crate) fn read<'py>(&self, py: Python<'py>, row: &Row<'_>) -> PyResult<Bound<'py, PyAny>> {
        self.maker.make(py, row.get::<Value<'_>>(&self.handle).map_err(raise)?)
    }
}

impl Shape {
    pub(crate) fn new(py: Python<'_>, source: &Source) -> PyResult<Self> {
        let key_column = |column: &Column| KeyColumn::new(py, column);
        on_either!(source, |table| {
            let (mut fields, positions) = (Vec::new(), PyDict::new(py));
            for Column { name, data_type, .. } in table.columns() {
                let handle = table.column(name).map_err(raise)?;
                let (name, maker) = (PyString::intern(py, name), Maker::new(py, data_type)?);
                positions.set_item(&name, fields.len())?;
                let data_type = data_type.clone();
                fields.push(Field { name: name.unbind(), handle, data_type, maker });
            }
            let position = |key: &Column| Ok(table.column(&key.name).map_err(raise)?.position());
            Ok(Self {
                fields,
                key: table.key_columns().map(key_column).collect::<PyResult<_>>()?,
                key_positions: table.key_columns().map(position).collect::<PyResult<_>>()?,
                indexes: table.indexed_columns().map(key_column).collect::<PyResult<_>>()?,
                is_list: table.is_list(),
                is_keyless: table.is_keyless(),
                has_links: table.linked_columns().next().is_some(),
                positions: positions.unbind(),
            })
        })
    }

    /// The position of the column `name`, or an error with the nearest name.
    pub(crate) fn position(&self, name: &Bound<'_, PyAny>) -> PyResult<usize> {
        let (py, positions) = (name.py(), self.positions.bind(name.py()));
        if name.is_instance_of::<PyString>()
            && let Some(position) = positions.get_item(name)?
        {
            return position.extract();
        }
        let names = py.import("keyship._names")?;
        Err(PyErr::from_value(names.call_method1("unknown_column", (name, positions.keys()))?))
    }

    /// The fields that a `columns=` argument names: one name, or several.
    pub(crate) fn chosen(&self, names: &Bound<'_, PyAny>) -> PyResult<Vec<&Field>> {
        if names.is_instance_of::<PyString>() {
            return Ok(vec![&self.fields[self.position(names)?]]);
        }
        let names = names.try_iter().map_err(|_| wrong_type("columns must be a list of names"))?;
        names.map(|name| Ok(&self.fields[self.position(&name?)?])).collect()
    }

    pub(crate) fn value_fields(&self) -> Vec<&Field> {
        let is_value = |field: &&Field| !self.key_positions.contains(&field.handle.position());
        self.fields.iter().filter(is_value).collect()
    }

    /// All that a row has when it was not found by its key.
    pub(crate) fn stored_fields(&self) -> Vec<&Field> {
        if self.is_keyless { self.value_fields() } else { self.fields.iter().collect() }
    }

    /// The column at `only`, or else a dict of them all.
    #[inline(always)]
    pub(crate) fn read<'py>(
        &self,
        py: Python<'py>,
        row: &Row<'_>,
        only: Option<usize>,
    ) -> PyResult<Bound<'py, PyAny>> {
        match only {
            Some(position) => self.fields[position].read(py, row),
            None => read_dict(py, row, &self.fields),
        }
    }

    /// The Python form of one of `keys`. Times must be in the form that an Arrow array gives them.
    pub(crate) fn key_object<'py>(
        &self,
        py: Python<'py>,
        keys: &Keys<'_>,
        nth: usize,
    ) -> PyResult<Bound<'py, PyAny>> {
        let part = |(&position, value): (&usize, Option<Value<'_>>)| {
            let field = &self.fields[position];
            match value {
                Some(Value::Binary(text)) if field.data_type == DataType::Text => {
                    String::from_utf8_lossy(text).into_bound_py_any(py)
                }
                value => field.maker.make(py, value.unwrap_or(Value::Null)),
            }
        };
        let mut parts = self.key_positions.iter().zip(keys.values(nth)).map(part);
        match self.key.len() {
            1 => parts.next().unwrap_or_else(|| Ok(py.None().into_bound(py))),
            _ => Ok(PyTuple::new(py, parts.collect::<PyResult<Vec<_>>>()?)?.into_any()),
        }
    }
}

pub(crate) fn read_dict<'py, 'f>(
    py: Python<'py>,
    row: &Row<'_>,
    fields: impl IntoIterator<Item = &'f Field>,
) -> PyResult<Bound<'py, PyAny>> {
    let dict = PyDict::new(py);
    for field in fields {
        dict.set_item(field.name.bind(py), field.read(py, row)?)?;
    }
    Ok(dict.into_any())
}

/// Rows of a linked table, whose columns are known only from its rows.
pub(crate) fn read_linked<'py>(py: Python<'py>, rows: &[Row<'_>]) -> PyResult<Bound<'py, PyList>> {
    let (list, columns) = (PyList::empty(py), rows.first().map_or(&[][..], Row::columns));
    let makers = columns.iter().map(|column| Maker::new(py, &column.data_type));
    let makers = makers.collect::<PyResult<Vec<_>>>()?;
    for row in rows {
        let dict = PyDict::new(py);
        for (Column { name, .. }, maker) in columns.iter().zip(&makers) {
            dict.set_item(name, maker.make(py, row.get(name).map_err(raise)?)?)?;
        }
        list.append(dict)?;
    }
    Ok(list)
}
