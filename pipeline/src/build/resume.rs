//! Lets a rerun pass over the shards that an earlier run of the same build has delivered.
//!
//! A shard's bytes follow from the input, the options and the plan, and not from hosts or workers.
//! So those name the job, and each shard leaves a receipt under that name. A rerun still decodes
//! the input, since any split may hold rows of a shard that is missing.

use keyship_artifacts::log::PatchInfo;
use keyship_artifacts::manifest::Plan;
use keyship_artifacts::routing::Routing;
use keyship_artifacts::{Digest, Result};
use keyship_input::Input;

use super::agreement;
use super::plan::BuildSetup;
use super::shards::WrittenShard;
use crate::cluster::JobFacts;
use crate::dataflow::Worker;
use crate::options::BuildOptions;
use crate::publish::{Publisher, Receipt};

/// The digest of all but the plan that decides a build's shards and patches. `None` for a build
/// that neither resumes nor leaves receipts.
pub(super) fn circumstances(
    options: &BuildOptions,
    input: &Input,
    setup: &BuildSetup,
    publisher: &Publisher,
) -> Option<Digest> {
    // A repair trusts nothing that is stored, and a build of one shard is done when that is.
    if options.run.repair || setup.plan.shard_count == 1 {
        return None;
    }
    let facts = agreement::option_facts(JobFacts::default(), options)
        .with("the release", env!("CARGO_PKG_VERSION"))
        .with("the input", input.fingerprint()?)
        .base(publisher.base());
    let links = setup.links.iter();
    Some(links.fold(facts, |facts, link| facts.with("a link", link.manifest.digest())).digest())
}

/// What is left to do of a build.
pub(super) struct Remainder {
    /// The name of its receipts, if it has any.
    job: Option<Digest>,
    /// The numbers of the shards to write, in order.
    pub(super) shards: Vec<u32>,
    /// If shards have arrived, the routing that they were written with.
    pub(super) routing: Option<Routing>,
    /// The receipts of those shards. Only the first worker of all has them.
    arrived: Vec<Receipt>,
}

impl Remainder {
    /// Every worker calls this. The first one's `circumstances` count, since hosts that read
    /// copies of the input have other fingerprints of it.
    pub(super) fn find(
        worker: &mut Worker<'_>,
        circumstances: Option<Digest>,
        plan: &Plan,
        publisher: &Publisher,
    ) -> Result<Self> {
        let mut arrived = Vec::new();
        let (job, routing, numbers): (_, _, Vec<u32>) = worker.all_reduce((), |_| {
            let job = circumstances.and_then(|digest| serde_json::to_vec(&(digest, plan)).ok());
            let job = job.map(|json| Digest::of(&json));
            arrived = job.map_or(Ok(Vec::new()), |job| publisher.resume(job))?;
            arrived.sort_by_key(|receipt| receipt.number);
            let routing = arrived.first().map(|receipt| receipt.routing.clone());
            arrived.retain(|receipt| {
                receipt.number < plan.shard_count && Some(&receipt.routing) == routing.as_ref()
            });
            Ok((job, routing, arrived.iter().map(|receipt| receipt.number).collect()))
        })?;
        if worker.leads_host() && !numbers.is_empty() {
            worker.host.monitor.note(format!(
                "resuming: {} of {} shards arrived in an earlier run",
                numbers.len(),
                plan.shard_count
            ));
        }
        let shards = (0..plan.shard_count).filter(|number| numbers.binary_search(number).is_err());
        Ok(Self { job, shards: shards.collect(), routing, arrived })
    }

    /// The rows that were dropped from the shards that this worker has receipts of.
    pub(super) fn duplicates(&self) -> u64 {
        self.arrived.iter().fold(0, |sum, receipt| sum.saturating_add(receipt.duplicates))
    }

    /// Those shards, as if this worker had just written them.
    pub(super) fn arrived(&self) -> impl Iterator<Item = (WrittenShard, Option<PatchInfo>)> {
        self.arrived.iter().map(|Receipt { number, info, patch, .. }| {
            (WrittenShard { number: *number, info: info.clone() }, *patch)
        })
    }

    /// Leaves the receipt of a shard that was handed to `publisher`.
    pub(super) fn record(
        &self,
        publisher: &Publisher,
        plan: &Plan,
        (shard, patch): &(WrittenShard, Option<PatchInfo>),
        duplicates: u64,
    ) -> Result<()> {
        let Some(job) = self.job else { return Ok(()) };
        let (number, routing, info) = (shard.number, plan.routing.clone(), shard.info.clone());
        publisher.put_receipt(Receipt { job, number, routing, info, duplicates, patch: *patch })
    }

    /// Removes the receipts, once the commit has left no rerun a use for them.
    pub(super) fn clear(&self, publisher: &Publisher, plan: &Plan) {
        self.job.inspect(|&job| publisher.clear_receipts(job, plan.shard_count));
    }
}
