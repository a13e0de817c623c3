//! Sends the libraries' `tracing` events to Python's `logging`.

use std::fmt::Debug;
use std::sync::{Arc, Once};

use pyo3::prelude::*;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::{callback, wait};

/// Starts forwarding. It is not done on import, since the command shows warnings in its own way.
pub(crate) fn start(py: Python<'_>) -> PyResult<()> {
    static STARTED: Once = Once::new();
    if !STARTED.is_completed() {
        let forward = Forward(Arc::new(py.import("keyship._log")?.getattr("forward")?.unbind()));
        STARTED.call_once(|| drop(tracing::subscriber::set_global_default(forward)));
    }
    Ok(())
}

struct Forward(Arc<Py<PyAny>>);

impl Subscriber for Forward {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Other crates' messages can quote a signed URL.
        metadata.is_event()
            && *metadata.level() <= Level::WARN
            && metadata.target().starts_with("keyship")
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => text.insert_str(0, &format!("{value:?}")),
            "error" => text += &format!(": {value:?}"),
            _ => {}
        });
        // This thread may hold a lock that the holder of the GIL waits for, so another one waits
        // for the GIL. Warnings are rare enough for a thread each.
        let forward = Arc::clone(&self.0);
        let log = move |py: Python<'_>| {
            let Ok(text) = text.into_pyobject(py);
            callback::call(&forward, &text).ok();
        };
        wait::spawn(|| callback::attach(log).unwrap_or(())).ok();
    }

    // No span is enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
