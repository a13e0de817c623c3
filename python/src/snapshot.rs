//! One version of a table as a mapping: what `Table` and `Column` share.
//!
//! Each call takes `only`, the position of the one column to read, or `None` for a dict of all.

use std::ops::Range;
use std::sync::Arc;

use keyship_reader::{Result, Row};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::errors::raise;
use crate::keys::{Keys, Kind, plain_bytes, plain_integer};
use crate::shape::Shape;
use crate::source::{Source, on_either};

/// Few enough that their rows are still in the processor's cache when they become Python objects.
const KEYS_AT_ONCE: usize = 4096;

type Object<'py> = Bound<'py, PyAny>;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) source: Source,
    pub(crate) shape: Arc<Shape>,
}

impl Snapshot {
    pub(crate) fn new(py: Python<'_>, source: Source) -> PyResult<Self> {
        Ok(Self { shape: Arc::new(Shape::new(py, &source)?), source })
    }

    pub(crate) fn len(&self) -> usize {
        on_either!(&self.source, |table| table.key_count().min(isize::MAX as u64) as usize)
    }

    /// The usual lookup, which allocates nothing and keeps the GIL. `None` for any other.
    #[inline(always)]
    fn get_quickly(&self, key: &Object<'_>) -> Option<Result<Option<Row<'_>>>> {
        let (shape, Source::Local(table)) = (&*self.shape, &self.source) else { return None };
        match &shape.key[..] {
            _ if shape.is_list || shape.is_keyless || shape.has_links => None,
            [only] if only.kind == Kind::Bytes => Some(table.get(plain_bytes(key)?)),
            [only] if only.kind == Kind::Integer => Some(table.get(plain_integer(key)?)),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn get<'py>(
        &self,
        key: &Object<'py>,
        only: Option<usize>,
    ) -> PyResult<Option<Object<'py>>> {
        match self.get_quickly(key) {
            Some(Ok(Some(ref row))) => self.shape.read(key.py(), row, only).map(Some),
            Some(Ok(None)) => Ok(None),
            Some(Err(error)) => Err(raise(error)),
            None => self.get_any(key, only),
        }
    }

    #[inline(never)]
    fn get_any<'py>(
        &self,
        key: &Object<'py>,
        only: Option<usize>,
    ) -> PyResult<Option<Object<'py>>> {
        let (keys, mut answer) = (Keys::of_one(&self.shape.key, key)?, None);
        self.answer(key.py(), &keys, 0..1, only, |found| answer = found)?;
        Ok(answer)
    }

    #[inline(always)]
    pub(crate) fn item<'py>(
        &self,
        key: &Object<'py>,
        only: Option<usize>,
    ) -> PyResult<Object<'py>> {
        self.get(key, only)?.ok_or_else(|| absent(key))
    }

    pub(crate) fn contains(&self, key: &Object<'_>) -> PyResult<bool> {
        if let Some(found) = self.get_quickly(key) {
            return Ok(found.map_err(raise)?.is_some());
        }
        let keys = Keys::of_one(&self.shape.key, key)?;
        Ok(!self.source.find(key.py(), &keys, 0..1)?.rows.is_empty())
    }

    pub(crate) fn get_many<'py>(
        &self,
        keys: &Object<'py>,
        only: Option<usize>,
    ) -> PyResult<Bound<'py, PyList>> {
        let (py, keys) = (keys.py(), Keys::of_many(&self.shape.key, keys)?);
        let mut answers = Vec::with_capacity(keys.len());
        for range in keys.runs(KEYS_AT_ONCE) {
            self.answer(py, &keys, range, only, |found| answers.push(found))?;
            py.check_signals()?;
        }
        PyList::new(py, answers)
    }

    /// Gives `each` the answer for each key of `range`, in order.
    fn answer<'py>(
        &self,
        py: Python<'py>,
        keys: &Keys<'_>,
        range: Range<usize>,
        only: Option<usize>,
        mut each: impl FnMut(Option<Object<'py>>),
    ) -> PyResult<()> {
        let mut found = self.source.find(py, keys, range)?;
        if self.shape.has_links {
            found.rows = self.source.with_link_keys(py, found.rows)?;
        }
        let mut values = found.rows.iter().map(|row| self.shape.read(py, row, only));
        for count in found.counts {
            each(match count {
                0 => None,
                _ if self.shape.is_list => {
                    let list = values.by_ref().take(count).collect::<PyResult<Vec<_>>>()?;
                    Some(PyList::new(py, list)?.into_any())
                }
                _ => values.next().transpose()?,
            });
        }
        Ok(())
    }
}

/// The key goes in a tuple, or a composite one would be taken for several arguments.
#[cold]
pub(crate) fn absent(key: &Object<'_>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}
