//! The calls that look after a published table. Each returns its report as JSON text.

use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use keyship::publish::{self, GcOptions, RollbackOptions};
use keyship::{Error, ErrorKind, Result};
use pyo3::prelude::*;
use serde::Serialize;

use crate::errors::{fix_call, raise};
use crate::{log, wait};

pub(crate) fn to_json(report: &impl Serialize) -> Result<String> {
    serde_json::to_string(report).map_err(|error| Error::new(ErrorKind::FixCall, error))
}

#[pyclass(module = "keyship._native", frozen)]
pub(crate) struct Location(publish::Location);

impl Location {
    fn report<R: Serialize>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&publish::Location) -> Result<R> + Send + 'static,
    ) -> PyResult<String> {
        let table = self.0.clone();
        wait::on_thread(py, move || to_json(&call(&table)?))
    }
}

#[pymethods]
impl Location {
    #[new]
    fn new(py: Python<'_>, table: &str, settings: Option<Vec<(String, String)>>) -> PyResult<Self> {
        log::start(py)?;
        let open = || match settings {
            Some(settings) => publish::Location::open_with(table, settings),
            None => publish::Location::open(table),
        };
        py.detach(open).map(Self).map_err(raise)
    }

    fn info(&self, py: Python<'_>, version: Option<u64>) -> PyResult<String> {
        self.report(py, move |table| keyship::describe(table, version))
    }

    fn versions(&self, py: Python<'_>, all: bool) -> PyResult<String> {
        self.report(py, if all { publish::versions } else { publish::uncollected_versions })
    }

    /// An error lists each damaged file on a line of its own.
    fn verify(&self, py: Python<'_>) -> PyResult<String> {
        self.report(py, |table| {
            let mut damage = String::new();
            let report = keyship::verify(table, |fault| damage += &format!("\n{fault}"));
            report.map_err(|error| Error::new(error.kind(), format_args!("{error}{damage}")))
        })
    }

    fn rollback(&self, py: Python<'_>, version: Option<u64>, hold: bool) -> PyResult<String> {
        let mut options = RollbackOptions::default();
        (options.version, options.hold) = (version, hold);
        self.report(py, move |table| publish::rollback(table, &options))
    }

    fn release(&self, py: Python<'_>) -> PyResult<String> {
        self.report(py, publish::release)
    }

    fn gc(
        &self,
        py: Python<'_>,
        keep: Option<u64>,
        grace: Option<f64>,
        dry_run: bool,
    ) -> PyResult<String> {
        let mut options = GcOptions::default();
        let grace = grace.map(|grace| Duration::try_from_secs_f64(grace).unwrap_or(Duration::MAX));
        options.keep = keep.unwrap_or(options.keep);
        options.grace = grace.unwrap_or(options.grace);
        options.dry_run = dry_run;
        self.report(py, move |table| publish::gc(table, &options))
    }

    fn diff(&self, before: u64, after: u64) -> PyResult<Differences> {
        const LINES_AHEAD: usize = 1024;
        let (table, (sender, lines)) = (self.0.clone(), mpsc::sync_channel(LINES_AHEAD));
        wait::spawn(move || {
            let unwanted = |_| Error::new(ErrorKind::FixCall, "nobody reads the differences");
            let outcome = keyship::diff(&table, before, after, |difference| {
                sender.send(Ok(Some(difference.to_string()))).map_err(unwanted)
            });
            sender.send(outcome.map(|_| None)).ok();
        })?;
        Ok(Differences(Mutex::new(lines)))
    }
}

/// The lines that `keyship diff` prints. The lock is never taken: it only makes the class `Sync`.
#[pyclass(module = "keyship._native")]
pub(crate) struct Differences(Mutex<Receiver<Result<Option<String>>>>);

#[pymethods]
impl Differences {
    /// The next line, or None at the end.
    fn next_line(&mut self, py: Python<'_>) -> PyResult<Option<String>> {
        let lines = self.0.get_mut().map_err(fix_call)?;
        let line = match lines.try_recv() {
            Ok(line) => line,
            Err(_) => wait::receive(py, lines)?.ok_or_else(wait::thread_failed)?,
        };
        line.map_err(raise)
    }
}
