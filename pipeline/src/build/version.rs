//! Gathers every worker's shards into a manifest, and commits it once.

use std::sync::Arc;

use keyship_artifacts::Result;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{Attachment, Manifest, Plan};
use keyship_artifacts::shard::TableCodec;

use super::indexes;
use super::links::Link;
use super::report::HostReport;
use super::shards::WrittenShard;
use crate::dataflow::Worker;
use crate::publish::{NewVersion, Outcome, Publisher, Uploads};

/// The manifest of all workers' `written` shards.
pub(super) fn gather(
    worker: &mut Worker<'_>,
    plan: &Plan,
    written: Vec<WrittenShard>,
) -> Result<Manifest> {
    let shards = worker.all_reduce(written, |all| {
        let mut all: Vec<WrittenShard> = all.into_iter().flatten().collect();
        all.sort_by_key(|shard| shard.number);
        Ok(all.into_iter().map(|shard| shard.info).collect())
    })?;
    Ok(Manifest::new(plan.clone(), shards))
}

/// The whole manifest, with the linked tables and a fresh index for each column of `also_by`.
pub(crate) fn assemble(
    worker: &mut Worker<'_>,
    publisher: &Publisher,
    codec: &Arc<TableCodec>,
    written: Vec<WrittenShard>,
    links: &[Link],
    also_by: &[usize],
) -> Result<Manifest> {
    let mut manifest = gather(worker, &codec.plan, written)?;
    for link in links {
        link.copy_shards(worker, publisher)?;
        manifest.links.push(link.attachment());
    }
    for &column in also_by {
        let index = indexes::build(worker, publisher, codec, &manifest, column)?;
        manifest.indexes.push(Attachment { column, manifest: index });
    }
    // This gives it a format that holds the linked tables too.
    Ok(manifest.with_overlay(None))
}

/// How a commit ended.
pub(crate) struct Committed {
    pub(crate) outcome: Outcome,
    pub(crate) manifest: Manifest,
    /// What all hosts uploaded.
    pub(crate) uploads: Uploads,
    /// Each host's part, if there are several.
    pub(super) hosts: Vec<HostReport>,
}

/// Waits for every host's uploads, and has the first worker commit. Each host calls `last_check`
/// just before.
pub(crate) fn commit(
    worker: &mut Worker<'_>,
    publisher: &Publisher,
    version: NewVersion,
    last_check: impl FnOnce() -> Result<()>,
) -> Result<Committed> {
    worker.barrier()?;
    let (monitor, mut uploads) = (&worker.host.monitor, Uploads::default());
    if worker.leads_host() {
        monitor.enter("publish", 0);
        uploads = publisher.flush()?;
        monitor.advance(uploads.bytes_uploaded);
        last_check()?;
    }
    let mut hosts: Vec<HostReport> = Vec::new();
    if let Some(cluster) = &worker.host.cluster {
        let own = worker.leads_host().then(|| HostReport::new(worker.host, cluster, uploads));
        hosts = worker.all_reduce(own, |all| Ok(all.into_iter().flatten().collect()))?;
        uploads = Uploads::default();
        hosts.iter().for_each(|host| uploads += host.uploads);
    }
    let manifest = version.manifest.clone();
    let outcome = worker.commit_once(|| publisher.commit(version))?;
    Ok(Committed { outcome, manifest, uploads, hosts })
}

impl Committed {
    /// The table's newest entry after the commit.
    pub(crate) fn entry(&self) -> &LogEntry {
        let (Outcome::Published(entry) | Outcome::Unchanged(entry) | Outcome::LostRace(entry)) =
            &self.outcome;
        entry
    }
}
