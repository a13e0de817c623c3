//! What a build or an update says when it ends.

use serde::{Deserialize, Serialize};

use super::version::Committed;
use crate::cluster::Cluster;
use crate::dataflow::HostContext;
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    hosts: Vec<HostReport>,
}

/// One host's part in a cluster's job.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct HostReport {
    address: String,
    workers: usize,
    /// To the other hosts' workers: rows, and timely's own messages.
    bytes_sent: u64,
    pub(super) uploads: Uploads,
}

impl HostReport {
    pub(super) fn new(host: &HostContext, cluster: &Cluster, uploads: Uploads) -> Self {
        let address = cluster.host_list().addresses[host.index].clone();
        Self { address, workers: host.resources.workers, bytes_sent: cluster.bytes_sent(), uploads }
    }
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
            hosts: committed.hosts,
        }
    }
}
