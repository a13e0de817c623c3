//! `keyship.Column`.

use pyo3::prelude::*;
use pyo3::types::{PyList, PyString};

use super::{Table, view};
use crate::snapshot::Snapshot;
use crate::stream::KeyPages;

/// A read-only mapping from a table's keys to the values of one column; see `Table.column`.
///
/// It is the quickest way to one value. In a list table, each key has a list of them.
#[pyclass(module = "keyship", frozen, mapping, weakref)]
pub(crate) struct Column {
    pub(crate) table: Py<Table>,
    pub(crate) position: usize,
}

impl Column {
    #[inline(always)]
    fn snapshot(&self) -> &Snapshot {
        &self.table.get().snapshot
    }
}

#[pymethods]
impl Column {
    fn __getitem__<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        self.snapshot().item(key, Some(self.position))
    }

    /// The value for `key`, or `default` if the table has no such key. A null is None.
    #[pyo3(signature = (key, default = None))]
    fn get<'py>(
        &self,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(self.snapshot().get(key, Some(self.position))?.or(default))
    }

    /// The value for each key, in order, with None for an absent key. Much quicker than a loop.
    fn get_many<'py>(&self, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
        self.snapshot().get_many(keys, Some(self.position))
    }

    /// The column's name.
    #[getter]
    fn name(&self) -> &Py<PyString> {
        &self.snapshot().shape.fields[self.position].name
    }

    /// A view of the table's keys, in no useful order.
    fn keys<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        view(this, "Keys")
    }

    /// A view of the values, in the order of `keys()`.
    fn values<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        view(this, "Values")
    }

    /// A view of the pairs of key and value, in the order of `keys()`.
    fn items<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        view(this, "Items")
    }

    fn __contains__(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        self.snapshot().contains(key)
    }

    fn __len__(&self) -> usize {
        self.snapshot().len()
    }

    fn __iter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        view(this, "iterate")
    }

    fn _key_pages(&self) -> PyResult<KeyPages> {
        KeyPages::new(self.snapshot())
    }

    fn __eq__<'py>(
        this: &Bound<'py, Self>,
        other: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        this.py().import("keyship._views")?.call_method1("equal", (this, other))
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, (&Py<PyString>,))> {
        Ok((self.table.bind(py).getattr("column")?, (self.name(),)))
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        let (name, table) = (self.name().bind(py).repr()?, self.table.get().summary(py)?);
        let data_type = &self.snapshot().shape.fields[self.position].data_type;
        Ok(format!("<keyship.Column {name}: {data_type}, of {table}>"))
    }
}
