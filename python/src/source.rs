//! A local table and a remote one behind the same calls.

use std::ops::Range;

use arrow_array::RecordBatch;
use keyship_reader::{ColumnHandle, Key, Remote, Result, Row, Table};
use pyo3::prelude::*;

use crate::errors::raise;
use crate::keys::{Keys, with_keys};
use crate::wait;

/// Releasing the GIL and taking it back costs more than looking up fewer keys than this.
const FEW_KEYS: usize = 64;

#[derive(Clone)]
pub(crate) enum Source {
    Local(Table),
    Remote(Remote),
}

/// Evaluates `$body` on the table, for the calls that both kinds have.
macro_rules! on_either {
    ($source:expr, |$table:ident| $body:expr) => {
        match $source {
            $crate::source::Source::Local($table) => $body,
            $crate::source::Source::Remote($table) => $body,
        }
    };
}
pub(crate) use on_either;

/// The rows of many keys.
#[derive(Default)]
pub(crate) struct Found<'t> {
    pub(crate) rows: Vec<Row<'t>>,
    /// How many of them each key has.
    pub(crate) counts: Vec<usize>,
}

impl<'t> Found<'t> {
    fn push(&mut self, key: impl Key, rows: impl IntoIterator<Item = Row<'t>>) -> Result<()> {
        let before = self.rows.len();
        for row in rows {
            self.rows.push(row.with_key(&key)?);
        }
        self.counts.push(self.rows.len() - before);
        Ok(())
    }
}

impl Source {
    pub(crate) fn find(
        &self,
        py: Python<'_>,
        keys: &Keys<'_>,
        range: Range<usize>,
    ) -> PyResult<Found<'_>> {
        let count = range.len();
        with_keys!(keys, range, |keys| match self {
            Self::Local(table) => detach_for(py, count, || find_local(table, keys)),
            Self::Remote(remote) => find_remote(py, remote, keys.collect()),
        })
    }

    pub(crate) fn take(
        &self,
        py: Python<'_>,
        keys: &Keys<'_>,
        columns: &[&ColumnHandle],
    ) -> PyResult<Vec<RecordBatch>> {
        /// Between batches Ctrl-C is answered.
        const KEYS_A_BATCH: usize = 1 << 16;
        let mut batches = Vec::new();
        for range in keys.runs(KEYS_A_BATCH) {
            let count = range.len();
            batches.push(with_keys!(keys, range, |keys| match self {
                Self::Local(table) => detach_for(py, count, || table.take(keys, columns)),
                Self::Remote(remote) => {
                    wait::on_future(py, remote.take(keys.collect::<Vec<_>>(), columns))
                }
            })?);
            py.check_signals()?;
        }
        Ok(batches)
    }

    /// The rows that have the one key of `value` in an indexed `column`.
    pub(crate) fn get_by(
        &self,
        py: Python<'_>,
        column: &ColumnHandle,
        value: &Keys<'_>,
    ) -> PyResult<Vec<Row<'_>>> {
        let rows = with_keys!(value, 0..1, |values| {
            let value = { values }.next().flatten();
            match self {
                Self::Local(table) => py.detach(|| table.get_by(column, value)).map_err(raise),
                Self::Remote(remote) => wait::on_future(py, remote.get_by(column, value)),
            }
        });
        Ok(rows?.collect())
    }

    /// The rows of the other table that `column` of `row` names.
    pub(crate) fn follow<'t>(
        &'t self,
        py: Python<'_>,
        row: &Row<'t>,
        column: &ColumnHandle,
    ) -> PyResult<Vec<Row<'t>>> {
        let rows = match self {
            Self::Local(_) => row.follow(column).map_err(raise),
            Self::Remote(remote) => wait::on_future(py, remote.follow(row, column)),
        };
        Ok(rows?.collect())
    }

    /// Makes the linked columns of `rows` readable, as the keys that they had in the input.
    pub(crate) fn with_link_keys<'t>(
        &'t self,
        py: Python<'_>,
        rows: Vec<Row<'t>>,
    ) -> PyResult<Vec<Row<'t>>> {
        match self {
            Self::Local(_) => {
                rows.into_iter().map(Row::with_link_keys).collect::<Result<_>>().map_err(raise)
            }
            Self::Remote(remote) => wait::on_future(py, remote.with_link_keys(rows)),
        }
    }
}

/// Runs `work` on `count` keys, without the GIL if that is worth while.
fn detach_for<T: Send>(
    py: Python<'_>,
    count: usize,
    work: impl FnOnce() -> Result<T> + Send,
) -> PyResult<T> {
    if count < FEW_KEYS { work() } else { py.detach(work) }.map_err(raise)
}

fn find_local(table: &Table, keys: impl Iterator<Item: Key> + Clone) -> Result<Found<'_>> {
    let mut found = Found::default();
    if table.is_list() {
        for key in keys {
            found.push(&key, table.get_all(&key)?)?;
        }
        return Ok(found);
    }
    found.rows.reserve(keys.size_hint().0);
    for (key, row) in keys.clone().zip(table.get_many(keys)) {
        found.push(key, row?)?;
    }
    Ok(found)
}

fn find_remote<'t>(
    py: Python<'_>,
    remote: &'t Remote,
    keys: Vec<impl Key + Sync>,
) -> PyResult<Found<'t>> {
    let answers = remote.get_all_many(&keys);
    let mut found = Found::default();
    for (key, rows) in keys.iter().zip(wait::on_future(py, async { Ok(answers.await) })?) {
        rows.and_then(|rows| found.push(key, rows)).map_err(raise)?;
    }
    Ok(found)
}
