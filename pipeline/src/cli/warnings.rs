//! Shows the library's `tracing` warnings, such as a store that does not answer, on standard error.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use super::output::say;

/// Every retry warns, so a warning is not repeated for this long.
const QUIET_TIME: Duration = Duration::from_secs(60);

pub(super) fn show() {
    tracing::subscriber::set_global_default(Warnings::default()).ok();
}

/// The recent warnings, and when each was shown.
#[derive(Default)]
struct Warnings(Mutex<HashMap<String, Instant>>);

impl Subscriber for Warnings {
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
        let mut recent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        recent.retain(|_, shown| shown.elapsed() < QUIET_TIME);
        recent.entry(text).or_insert_with_key(|text| {
            say(format_args!("warning: {text}"));
            Instant::now()
        });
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
