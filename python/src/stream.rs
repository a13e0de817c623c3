//! Rows as Arrow streams, and a table's keys a page at a time.

use arrow_array::{RecordBatch, RecordBatchIterator, StructArray};
use arrow_schema::{ArrowError, SchemaRef};
use keyship_reader::{Batches, ColumnHandle};
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};

use crate::errors::{fix_call, raise};
use crate::keys::Keys;
use crate::snapshot::Snapshot;
use crate::source::{Source, on_either};
use crate::{capsule, wait};

/// Rows for pyarrow, polars, pandas or DuckDB, through `__arrow_c_stream__`.
///
/// Hand it to `pyarrow.table`, `polars.DataFrame` or `pandas.DataFrame.from_arrow`, or name it in
/// a DuckDB query. It can be read any number of times.
#[pyclass(module = "keyship", frozen)]
pub(crate) struct ArrowStream {
    schema: SchemaRef,
    rows: Rows,
}

enum Rows {
    Taken(Vec<RecordBatch>),
    Scanned(Source, Vec<ColumnHandle>),
}

impl ArrowStream {
    pub(crate) fn of_batches(batches: Vec<RecordBatch>) -> Self {
        // `Source::take` gives one batch even for no keys.
        Self { schema: batches[0].schema(), rows: Rows::Taken(batches) }
    }

    pub(crate) fn of_scan(source: &Source, columns: Vec<ColumnHandle>) -> PyResult<Self> {
        let schema = scan(source, &columns)?.schema();
        Ok(Self { schema, rows: Rows::Scanned(source.clone(), columns) })
    }
}

pub(crate) fn scan(source: &Source, columns: &[ColumnHandle]) -> PyResult<Batches> {
    on_either!(source, |table| table.scan_batches(columns)).map_err(raise)
}

#[pymethods]
impl ArrowStream {
    /// The rows, as a capsule of Arrow's C stream interface. The types are always the table's own.
    #[pyo3(signature = (requested_schema = None))]
    pub(crate) fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let _ = requested_schema;
        let batches: Box<dyn Iterator<Item = _> + Send> = match &self.rows {
            Rows::Taken(batches) => Box::new(batches.clone().into_iter().map(Ok)),
            Rows::Scanned(source, columns) => Box::new(scan(source, columns)?.map(|batch| {
                // The message becomes a C string.
                batch.map_err(|error| {
                    ArrowError::ExternalError(error.to_string().replace('\0', "").into())
                })
            })),
        };
        capsule::export_stream(py, Box::new(RecordBatchIterator::new(batches, self.schema.clone())))
    }

    /// The columns, as a capsule of Arrow's C data interface.
    pub(crate) fn __arrow_c_schema__<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        capsule::export_schema(py, &self.schema)
    }

    fn __len__(&self) -> usize {
        match &self.rows {
            Rows::Taken(batches) => batches.iter().map(RecordBatch::num_rows).sum(),
            Rows::Scanned(source, _) => {
                on_either!(source, |table| table.row_count().min(isize::MAX as u64) as usize)
            }
        }
    }

    fn __repr__(&self) -> String {
        let names: Vec<_> = self.schema.fields().iter().map(|field| field.name()).collect();
        format!(
            "<keyship.ArrowStream of {} rows with columns {names:?}; pass it to pyarrow.table() or polars.DataFrame()>",
            self.__len__()
        )
    }
}

/// An iterator over lists of a table's keys, each key once.
#[pyclass(module = "keyship._native")]
pub(crate) struct KeyPages {
    snapshot: Snapshot,
    /// `None` after an interruption.
    batches: Option<Batches>,
    /// In a list table, a key comes once for each of its rows, which are neighbours.
    last: Option<Py<PyAny>>,
}

impl KeyPages {
    pub(crate) fn new(snapshot: &Snapshot) -> PyResult<Self> {
        let shape = &snapshot.shape;
        if shape.is_keyless {
            return Err(fix_call(
                "the table was built with keyless=, so its keys cannot be listed; read its values with scan()",
            ));
        }
        let handle = |&position: &usize| shape.fields[position].handle.clone();
        let columns: Vec<_> = shape.key_positions.iter().map(handle).collect();
        let batches = Some(scan(&snapshot.source, &columns)?);
        Ok(Self { snapshot: snapshot.clone(), batches, last: None })
    }

    fn next_batch(&mut self, py: Python<'_>) -> PyResult<Option<RecordBatch>> {
        let interrupted = || fix_call("this iteration was interrupted; start another");
        let mut batches = self.batches.take().ok_or_else(interrupted)?;
        let (batch, batches) = wait::on_thread(py, || Ok((batches.next().transpose()?, batches)))?;
        self.batches = Some(batches);
        Ok(batch)
    }
}

#[pymethods]
impl KeyPages {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyList>>> {
        let Some(batch) = self.next_batch(py)? else { return Ok(None) };
        let (shape, page) = (&self.snapshot.shape, PyList::empty(py));
        let mut keys = Keys::new(&shape.key);
        keys.push_array(&StructArray::from(batch))?;
        for nth in 0..keys.len() {
            let key = shape.key_object(py, &keys, nth)?;
            if shape.is_list
                && let Some(last) = self.last.replace(key.clone().unbind())
                && key.eq(last)?
            {
                continue;
            }
            page.append(key)?;
        }
        Ok(Some(page))
    }
}
