//! The version of a Delta table that a keyship table's rows came from.
//!
//! It is one string among a log entry's `applied`: `source ` and then JSON. With no tab in it, it
//! is never taken for a file of changes. It belongs to the rows, so a build sets it, an update
//! carries it on, and a rollback takes that of the version which it returns to.

use keyship_artifacts::log::LogEntry;
use keyship_input::DeltaVersion;
use serde::{Deserialize, Serialize};

const PREFIX: &str = "source {";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SourceVersion {
    pub(crate) delta: DeltaVersion,
    /// Whether `--values` left columns out, which the feed then leaves out too.
    pub(crate) some_columns: bool,
    /// Whether the build chose one of a key's rows. A feed cannot tell which would be next.
    pub(crate) drops_duplicates: bool,
}

impl SourceVersion {
    pub(crate) fn of(entry: &LogEntry) -> Option<Self> {
        serde_json::from_str(&record_in(&entry.applied)?[PREFIX.len() - 1..]).ok()
    }

    /// After the changes up to `delta`. With none, the record stays as it is.
    pub(crate) fn moved_to(self, delta: &DeltaVersion) -> Self {
        if delta.version == self.delta.version {
            self
        } else {
            Self { delta: delta.clone(), ..self }
        }
    }

    pub(crate) fn to_record(&self) -> String {
        format!("source {}", serde_json::to_string(self).unwrap_or_default())
    }
}

/// The record among `applied`, as it is stored.
pub(crate) fn record_in(applied: &[String]) -> Option<&String> {
    applied.iter().find(|applied| applied.starts_with(PREFIX))
}

/// What a new entry with the rows of `entry` has as its `applied`.
pub(crate) fn carried_from(entry: &LogEntry) -> Vec<String> {
    record_in(&entry.applied).cloned().into_iter().collect()
}
