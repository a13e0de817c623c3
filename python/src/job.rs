//! A build or an update that runs on a thread of its own, while `keyship._jobs` watches it.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchOptions, RecordBatchReader};
use arrow_schema::{ArrowError, DataType, Schema};
use clap::{ArgAction, Args, Command, FromArgMatches};
use keyship::options::{BuildOptions, CompactOptions, UpdateOptions};
use keyship::{Monitor, Report, Result};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

use crate::errors::{FixInputError, fix_call, raise};
use crate::upkeep::to_json;
use crate::{capsule, log, wait};

type Stream = Box<dyn RecordBatchReader + Send>;
type Work = Box<dyn FnOnce(&Monitor, &dyn Fn(Report) -> Result<()>) -> Result<()> + Send>;

enum Event {
    /// The job wants the next batch, or `None` at the end.
    Hungry(Sender<Option<RecordBatch>>),
    Version(String),
    Ended(Result<()>),
}

#[pyclass(module = "keyship._native")]
pub(crate) struct Job {
    monitor: Monitor,
    /// `None` once it has ended. The lock is never taken: it only makes the class `Sync`.
    running: Option<Mutex<Running>>,
}

struct Running {
    events: Receiver<Event>,
    /// A stream that is read on the caller's thread.
    stream: Option<Stream>,
}

/// The options of `build`, `compact` or `update`, as the command line defines them.
fn definition(command: &str) -> Command {
    let bare = Command::new("keyship").no_binary_name(true).disable_help_flag(true);
    match command {
        "build" => BuildOptions::augment_args(bare),
        "compact" => CompactOptions::augment_args(bare),
        _ => UpdateOptions::augment_args(bare),
    }
}

/// Each flag's name, and whether it is a switch, may be repeated, and splits at commas.
#[pyfunction]
pub(crate) fn flags(command: &str) -> Vec<(String, bool, bool, bool)> {
    let describe = |arg: &clap::Arg| {
        let is_switch = matches!(arg.get_action(), ArgAction::SetTrue);
        let takes_many = matches!(arg.get_action(), ArgAction::Append);
        Some((arg.get_long()?.into(), is_switch, takes_many, arg.get_value_delimiter().is_some()))
    };
    definition(command).get_arguments().filter_map(describe).collect()
}

fn parse<O: FromArgMatches>(command: &str, words: Vec<String>) -> PyResult<O> {
    // Python has split what it should, and a name in a list may have a comma.
    let definition = definition(command).mut_args(|arg| arg.value_delimiter(None));
    let options = definition.try_get_matches_from(words).and_then(|all| O::from_arg_matches(&all));
    options.map_err(|error| {
        let text = error.to_string();
        let lines = text.trim_start_matches("error: ").lines().map(str::trim);
        let lines =
            lines.take_while(|line| !line.starts_with("Usage") && !line.starts_with("For more"));
        fix_call(lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" "))
    })
}

fn work(command: &str, words: Vec<String>, stream: Option<Stream>, follow: bool) -> PyResult<Work> {
    if command == "build" {
        let options = parse(command, words)?;
        return Ok(Box::new(move |monitor, report| match stream {
            Some(stream) => report(keyship::build_from(stream, &options, monitor)?),
            None => report(keyship::build(&options, monitor)?),
        }));
    }
    if command == "compact" {
        let options = parse(command, words)?;
        return Ok(Box::new(move |monitor, report| report(keyship::compact(&options, monitor)?)));
    }
    let options = parse(command, words)?;
    Ok(Box::new(move |monitor, report| match stream {
        Some(stream) => report(keyship::update_from(stream, &options, monitor)?),
        None if follow => keyship::follow(&options, monitor, report),
        None => report(keyship::update(&options, monitor)?),
    }))
}

fn open_stream(capsule: &Bound<'_, PyAny>) -> PyResult<Stream> {
    let stream = capsule::ImportedStream::new(capsule)?;
    let DataType::Struct(fields) = stream.field.data_type() else {
        return Err(FixInputError::new_err("the source is one column; give a frame of rows"));
    };
    let schema = Schema::new(fields.clone()).with_metadata(stream.field.metadata().clone());
    let schema = Arc::new(schema);
    let declared = Arc::clone(&schema);
    let batches = stream.map(move |rows| {
        let rows = rows.map_err(|cause| ArrowError::ExternalError(cause.into()))?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let columns = rows.as_struct().columns().to_vec();
        RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)
    });
    Ok(Box::new(RecordBatchIterator::new(batches, declared)))
}

/// A stream that asks the caller's thread for each batch.
fn relay(stream: &Stream, events: Sender<Event>) -> Stream {
    let next = move || {
        let (reply, batch) = mpsc::channel();
        events.send(Event::Hungry(reply)).ok();
        // No answer is not the end of the rows, or half of them would be published.
        let abandoned = |error| ArrowError::ExternalError(Box::new(error));
        batch.recv().map_err(abandoned).transpose()
    };
    Box::new(RecordBatchIterator::new(std::iter::from_fn(next), stream.schema()))
}

/// Only the text of an exception crosses the C interface.
fn stream_failed(error: ArrowError) -> PyErr {
    let cause = match error {
        ArrowError::ExternalError(cause) => cause.to_string(),
        other => other.to_string(),
    };
    if cause.ends_with("KeyboardInterrupt") {
        return PyKeyboardInterrupt::new_err(());
    }
    FixInputError::new_err(format!("nothing was published, since the stream failed: {cause}"))
}

#[pymethods]
impl Job {
    /// Starts `command`. With `read_here`, [`Job::step`] reads the stream on the caller's thread.
    #[new]
    fn new(
        py: Python<'_>,
        command: &str,
        words: Vec<String>,
        stream: Option<&Bound<'_, PyAny>>,
        read_here: bool,
        follow: bool,
    ) -> PyResult<Self> {
        log::start(py)?;
        let (sender, events) = mpsc::channel();
        let (given, kept) = match stream.map(open_stream).transpose()? {
            Some(stream) if read_here => (Some(relay(&stream, sender.clone())), Some(stream)),
            stream => (stream, None),
        };
        let (work, monitor) = (work(command, words, given, follow)?, Monitor::default());
        let watched = monitor.clone();
        wait::spawn(move || {
            let report =
                |report| to_json(&report).map(|json| drop(sender.send(Event::Version(json))));
            sender.send(Event::Ended(work(&watched, &report))).ok();
        })?;
        Ok(Self { monitor, running: Some(Mutex::new(Running { events, stream: kept })) })
    }

    /// Serves the job for a moment. Returns the report of a version as JSON, or raises its error.
    fn step(&mut self, py: Python<'_>) -> PyResult<Option<String>> {
        let Some(running) = &mut self.running else { return Ok(None) };
        let Running { events, stream } = running.get_mut().map_err(fix_call)?;
        let outcome = match py.detach(move || events.recv_timeout(wait::TICK)) {
            Err(RecvTimeoutError::Timeout) => return Ok(None),
            Ok(Event::Version(report)) => return Ok(Some(report)),
            Ok(Event::Hungry(reply)) => {
                let batch = py.detach(|| stream.as_mut()?.next()).transpose();
                reply.send(batch.map_err(stream_failed)?).ok();
                return Ok(None);
            }
            Ok(Event::Ended(outcome)) => outcome.map_err(raise),
            Err(RecvTimeoutError::Disconnected) => Err(wait::thread_failed()),
        };
        self.running = None;
        outcome.map(|()| None)
    }

    fn has_ended(&self) -> bool {
        self.running.is_none()
    }

    /// Cancels the job, waits at most `seconds` for its end, and returns whether that has come.
    fn cancel(&mut self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        self.monitor.cancel();
        let Some(running) = &mut self.running else { return Ok(true) };
        let events = &mut running.get_mut().map_err(fix_call)?.events;
        let deadline = Instant::now() + Duration::try_from_secs_f64(seconds).map_err(fix_call)?;
        let has_ended = py.detach(move || {
            loop {
                match events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                    Ok(Event::Ended(_)) | Err(RecvTimeoutError::Disconnected) => return true,
                    Err(RecvTimeoutError::Timeout) => return false,
                    Ok(_) => {}
                }
            }
        });
        self.running.take_if(|_| has_ended);
        Ok(has_ended)
    }

    /// The stage, the bytes that it has handled, and those that it expects or 0.
    fn progress(&self) -> Option<(&'static str, u64, u64)> {
        self.monitor.progress().map(|progress| (progress.stage, progress.done, progress.total))
    }

    fn take_notes(&self) -> Vec<String> {
        self.monitor.take_notes()
    }
}

/// A job that nobody watches must not publish.
impl Drop for Job {
    fn drop(&mut self) {
        self.monitor.cancel();
    }
}
