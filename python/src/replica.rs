//! The native half of `keyship.Replica`, whose arguments `keyship._replica` has checked.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use keyship_reader::{self as reader, ReplicaBuilder, Result};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::errors::{fix_call, raise};
use crate::shape::Shape;
use crate::snapshot::Snapshot;
use crate::source::Source;
use crate::table::{Table, unix_seconds};
use crate::{callback, log, wait};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Options {
    poll_interval: f64,
    pin: Option<u64>,
    shards: Option<Vec<u64>>,
    rate_limit: u64,
    resident: Option<bool>,
    hot_keys: usize,
    tag_lines: bool,
    settings: Option<Vec<(String, String)>>,
}

// The locks here are taken only under the GIL, and never held while Python code runs.
#[pyclass(module = "keyship._native", frozen)]
pub(crate) struct Replica {
    /// `None` once it is closed.
    replica: Mutex<Option<reader::Replica>>,
    tables: Arc<Tables>,
    /// The process that it is known to follow in.
    process: AtomicU32,
}

/// Makes the Python object of each snapshot. It keeps no table, which would keep its files.
struct Tables {
    origin: Py<PyAny>,
    /// The shape of the version that was asked for last.
    last: Mutex<Option<(Identity, Arc<Shape>)>>,
}

/// A version's number and time, since numbers can start again.
type Identity = (u64, SystemTime);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tables {
    fn wrap(&self, py: Python<'_>, table: reader::Table) -> PyResult<Table> {
        let (version, source) = ((table.version(), table.created()), Source::Local(table));
        let last = lock(&self.last).clone();
        let snapshot = match last {
            Some((known, shape)) if known == version => Snapshot { source, shape },
            _ => {
                let snapshot = Snapshot::new(py, source)?;
                lock(&self.last).replace((version, Arc::clone(&snapshot.shape)));
                snapshot
            }
        };
        Ok(Table { snapshot, origin: self.origin.clone_ref(py) })
    }

    /// Calls a hook of `keyship._replica`, and returns why it refuses `table` if it does.
    fn call(&self, hook: &Py<PyAny>, table: &reader::Table) -> Option<String> {
        let answer = callback::attach(|py| {
            let answer = || {
                let table = Bound::new(py, self.wrap(py, table.clone())?)?;
                let refusal = callback::call(hook, &table)?;
                PyResult::Ok((!refusal.is_none()).then(|| refusal.to_string()))
            };
            answer().unwrap_or_else(|error| Some(error.to_string()))
        });
        answer.unwrap_or_else(|| Some("Python is exiting".into()))
    }
}

impl Options {
    fn apply(self, builder: ReplicaBuilder) -> ReplicaBuilder {
        let interval = Duration::try_from_secs_f64(self.poll_interval).unwrap_or(Duration::MAX);
        let mut builder = builder
            .poll_interval(interval)
            .rate_limit(self.rate_limit)
            .hot_keys(self.hot_keys)
            .tag_lines(self.tag_lines);
        builder = self.pin.into_iter().fold(builder, ReplicaBuilder::pin);
        builder = self.resident.into_iter().fold(builder, ReplicaBuilder::resident);
        builder = self.settings.into_iter().fold(builder, |builder, pairs| builder.settings(pairs));
        match self.shards.map(HashSet::<u64>::from_iter) {
            Some(wanted) => builder.shards(move |shard| wanted.contains(&shard.into())),
            None => builder,
        }
    }
}

impl Replica {
    fn replica(&self, py: Python<'_>) -> PyResult<reader::Replica> {
        let replica = lock(&self.replica).clone();
        let replica = replica.ok_or_else(|| fix_call("the replica is closed; make another"))?;
        // The first call in a forked child may wait for a poll, whose hooks need the GIL.
        if self.process.load(Relaxed) != std::process::id() {
            py.detach(|| drop(replica.snapshot()));
            self.process.store(std::process::id(), Relaxed);
        }
        Ok(replica)
    }

    fn update(
        &self,
        py: Python<'_>,
        update: impl FnOnce(&reader::Replica) -> Result<reader::Table> + Send + 'static,
    ) -> PyResult<Table> {
        let replica = self.replica(py)?;
        // The reader refuses an update from the replica's own hook, which it knows by its thread.
        let table = match callback::is_in_call() {
            true => py.detach(move || update(&replica)).map_err(raise),
            false => wait::on_thread(py, move || update(&replica)),
        };
        self.tables.wrap(py, table?)
    }
}

/// Waits until a version is served, or for Ctrl-C. Call it without the GIL, which hooks need.
fn start(builder: ReplicaBuilder) -> PyResult<reader::Replica> {
    let starting = builder.start_in_background().map_err(raise)?;
    loop {
        if let Some(replica) = starting.wait(wait::TICK).map_err(raise)? {
            return Ok(replica);
        }
        Python::try_attach(|py| py.check_signals()).transpose()?;
    }
}

#[pymethods]
impl Replica {
    #[new]
    fn new(
        py: Python<'_>,
        table: &str,
        cache_dir: &str,
        options: Options,
        validate: Option<Py<PyAny>>,
        on_swap: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        log::start(py)?;
        let reopening = PyDict::new(py);
        reopening.set_item("resident", options.resident != Some(false))?;
        reopening.set_item("hot_keys", options.hot_keys)?;
        reopening.set_item("tag_lines", options.tag_lines)?;
        let origin = (cache_dir, reopening, py.None()).into_pyobject(py)?.into_any().unbind();
        let tables = Arc::new(Tables { origin, last: Mutex::default() });

        let mut builder = options.apply(reader::Replica::builder(table, cache_dir));
        if let Some(hook) = validate {
            let tables = Arc::clone(&tables);
            let check =
                move |table: &_| tables.call(&hook, table).map_or(Ok(()), |why| Err(why.into()));
            builder = builder.validate(check);
        }
        if let Some(hook) = on_swap {
            let tables = Arc::clone(&tables);
            builder = builder.on_swap(move |table| drop(tables.call(&hook, table)));
        }
        let replica = Mutex::new(Some(py.detach(|| start(builder))?));
        Ok(Self { replica, tables, process: std::process::id().into() })
    }

    fn snapshot(&self, py: Python<'_>) -> PyResult<Table> {
        self.tables.wrap(py, self.replica(py)?.snapshot())
    }

    fn refresh(&self, py: Python<'_>) -> PyResult<Table> {
        self.update(py, reader::Replica::refresh)
    }

    fn repair(&self, py: Python<'_>) -> PyResult<Table> {
        self.update(py, reader::Replica::repair)
    }

    fn pin(&self, py: Python<'_>, version: u64) -> PyResult<Table> {
        self.update(py, move |replica| replica.pin(version))
    }

    fn unpin(&self, py: Python<'_>) -> PyResult<Table> {
        self.update(py, reader::Replica::unpin)
    }

    fn status<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (status, dict) = (self.replica(py)?.status(), PyDict::new(py));
        dict.set_item("version", status.version)?;
        dict.set_item("age", status.age.as_secs_f64())?;
        dict.set_item("newest_seen", status.newest_seen)?;
        dict.set_item("last_contact", status.last_contact.map(unix_seconds))?;
        dict.set_item("last_error", status.last_error.map(|error| error.to_string()))?;
        dict.set_item("failures", status.failures)?;
        dict.set_item("bytes_downloaded", status.bytes_downloaded)?;
        Ok(dict)
    }

    /// Never waits, since the polling thread may be waiting for the GIL.
    fn close(&self) {
        let replica = lock(&self.replica).take();
        replica.inspect(reader::Replica::stop);
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.close();
    }
}
