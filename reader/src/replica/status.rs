//! What a replica tells of itself.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use keyship_artifacts::Error;

use super::uplink::Uplink;
use crate::Table;

/// What a [`Replica`](crate::Replica) serves, and how following goes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The version that is served.
    pub version: u64,
    /// How long ago it was published.
    pub age: Duration,
    /// The newest version that the store had at the last look. `None` if it was never reached.
    pub newest_seen: Option<u64>,
    /// When the store last answered such a look.
    pub last_contact: Option<SystemTime>,
    /// Why the last attempt to follow failed. `None` once one has worked.
    pub last_error: Option<Error>,
    /// How many attempts to follow have failed in this process.
    pub failures: u64,
    /// All that was fetched since the start: log entries, manifests, patches and shards.
    pub bytes_downloaded: u64,
}

impl ReplicaStatus {
    pub(super) fn new(table: &Table, uplink: &Uplink) -> Self {
        let health = uplink.health();
        Self {
            version: table.version(),
            age: table.created().elapsed().unwrap_or_default(),
            newest_seen: health.newest_seen.map(|version| version.0),
            last_contact: health.last_contact,
            last_error: health.last_error.clone(),
            failures: health.failures,
            bytes_downloaded: uplink.downloader.downloaded.load(Relaxed),
        }
    }
}
