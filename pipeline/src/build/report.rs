//! What a build or an update says when it ends.

use serde::Serialize;

use super::version::Committed;
use crate::inspect::Info;
use crate::publish::{Outcome, Uploads};
use crate::{Monitor, StageReport};

/// The version that a job left, and what the job took on this host.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The version.
    #[serde(flatten)]
    pub table: Info,
    /// Whether the job made that version. If not, the table already had these rows.
    pub published: bool,
    /// The rows that were dropped because their key had another.
    pub duplicates: u64,
    /// The whole job's time on the clock.
    pub seconds: f64,
    /// Its stages, in order.
    pub stages: Vec<StageReport>,
    uploads: Uploads,
}

impl Report {
    pub(crate) fn new(committed: Committed, monitor: &Monitor) -> Self {
        let stages = monitor.take_stages();
        Self {
            table: Info::new(committed.entry(), &committed.manifest),
            published: matches!(committed.outcome, Outcome::Published(_)),
            duplicates: 0,
            seconds: stages.iter().map(|stage| stage.seconds).sum(),
            stages,
            uploads: committed.uploads,
        }
    }
}
