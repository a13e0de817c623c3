//! A full build, from files to a published version.
//!
//! ```text
//! split ─ decode ─ encode ─ route ═► sort ─ dedupe ─ write ─ read back ─► gates ─ commit
//! ```

pub(crate) mod agreement;
pub(crate) mod codebook;
mod dedupe;
pub(crate) mod encode;
mod indexes;
pub(crate) mod links;
mod plan;
mod report;
pub(crate) mod sample;
pub(crate) mod shards;
mod skew;
pub(crate) mod version;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keyship_artifacts::Result;
use keyship_artifacts::log::{PatchInfo, Reason};
use keyship_artifacts::manifest::Plan;
use keyship_artifacts::routing::Routing;
use keyship_artifacts::shard::Scheme;

pub use report::Report;

use crate::Monitor;
use crate::dataflow::{Crew, Worker, shuffle};
use crate::input::{Input, Wanted};
use crate::options::{BuildOptions, OnDuplicate};
use crate::patches::{self, Comparer};
use crate::publish::{NewVersion, Outcome, PublishOptions, Publisher};
use crate::sort::Sorter;
use dedupe::Deduped;
use encode::{Encoder, Splits};
use plan::Design;

/// Builds a version of a table from files, and publishes it.
///
/// ```no_run
/// let mut options = keyship::options::BuildOptions::default();
/// options.input = vec!["users.parquet".into()];
/// options.key = vec!["id".into()];
/// options.to = Some("tables/users".into());
/// let report = keyship::build(&options, &keyship::Monitor::default())?;
/// println!("version {} has {} rows", report.table.version, report.table.rows);
/// # Ok::<(), keyship::Error>(())
/// ```
pub fn build(options: &BuildOptions, monitor: &Monitor) -> Result<Report> {
    let location = plan::check_options(options)?;
    let crew = Crew::new(&options.run, &options.input, monitor)?;
    let job = Job::prepare(options, location, &crew).map_err(|error| crew.fail(error))?;
    let committed = crew.run(|worker| job.work(worker), || job.publisher.cancel())?;
    job.input.late_notes().iter().for_each(|note| monitor.note(note));
    let mut report = Report::new(committed, monitor);
    report.duplicates = job.duplicates.load(Relaxed);
    Ok(report)
}

/// What the workers of one host share.
struct Job {
    input: Input,
    splits: Splits,
    design: Design,
    on_duplicate: OnDuplicate,
    publisher: Publisher,
    comparer: Option<Comparer>,
    duplicates: AtomicU64,
}

impl Job {
    fn prepare(options: &BuildOptions, location: &str, crew: &Crew) -> Result<Self> {
        agreement::on_options(crew, options)?;
        let scratch = &crew.resources.scratch;
        let named =
            |names: &Vec<String>| names.iter().filter(|name| !name.is_empty()).cloned().collect();
        let wanted = Wanted {
            key: options.key.clone(),
            values: options.values.as_ref().map(named),
            ..Wanted::default()
        };
        let input = Input::open(&options.input, &options.reading, &wanted, scratch)?;
        agreement::on_input(crew, input.listing())?;
        input.notes().iter().for_each(|note| crew.monitor.note(note));
        let (force, repair) = (options.run.force, options.run.repair);
        let publisher =
            Publisher::begin(location, PublishOptions { force, repair, scratch: scratch.clone() })?;
        agreement::on_base(crew, &publisher)?;
        let design = Design::new(options, &input, &publisher, crew)?;
        agreement::on_design(crew, &design, &input)?;
        publisher.check_schema(&design.plan)?;
        let (splits, on_duplicate) =
            (Splits::new(&input, crew), options.on_duplicate.unwrap_or_default());
        let (comparer, duplicates) =
            ((!options.run.no_patches).then(Comparer::default), AtomicU64::new(0));
        Ok(Self { input, splits, design, on_duplicate, publisher, comparer, duplicates })
    }

    /// What every worker does.
    fn work(&self, worker: &mut Worker<'_>) -> Result<version::Committed> {
        let (mut plan, codebook) =
            codebook::settle(worker, &self.design, &self.input, &self.publisher)?;
        let mut evidence = self.design.evidence;
        let mut sorter = self.read(worker, &plan)?;
        if !plan.routing.words.is_empty() && skew::is_skewed(worker, &plan, &mut sorter)? {
            if worker.leads_host() {
                worker.crew.monitor.note(
                    "the learned routing left the shards uneven; starting again with the full hash",
                );
                self.splits.rewind();
            }
            worker.meet()?;
            drop(sorter);
            (plan.routing, evidence) = (Routing::default(), None);
            sorter = self.read(worker, &plan)?;
        }
        let scheme = Arc::new(Scheme::new(plan, &codebook, &"the codebook")?);
        let (written, patches) = self.write(worker, &scheme, sorter)?;
        let Design { links, also_by, .. } = &self.design;
        let manifest =
            version::assemble(worker, &self.publisher, &scheme, written, links, also_by)?;
        self.add_up_duplicates(worker)?;
        let version = NewVersion {
            manifest,
            reason: Reason::Build,
            routing: evidence,
            patches: patches::gather(worker, patches)?,
            sequence: None,
            applied: Vec::new(),
        };
        let committed =
            version::commit(worker, &self.publisher, version, || self.input.check_unchanged())?;
        if let Outcome::LostRace(winner) = &committed.outcome {
            return Err(self.publisher.lost_race(winner));
        }
        Ok(committed)
    }

    /// Turns this host's count into that of all hosts, once every shard is written.
    fn add_up_duplicates(&self, worker: &mut Worker<'_>) -> Result<()> {
        let own = if worker.leads_host() { self.duplicates.load(Relaxed) } else { 0 };
        let total = worker.decide(own, |all| Ok(all.into_iter().sum()))?;
        self.duplicates.store(total, Relaxed);
        Ok(())
    }

    fn read(&self, worker: &mut Worker<'_>, plan: &Plan) -> Result<Sorter> {
        let monitor = &worker.crew.monitor;
        monitor.enter("read", if worker.leads_host() { self.splits.bytes() } else { 0 });
        let mut encoder = Encoder::new(&self.input, plan, &self.design.links);
        // The first row of a key in sorted order is the one that is kept.
        let flip = dedupe::order_flip(self.on_duplicate);
        shuffle(worker, plan, |outbox| {
            self.splits
                .for_each_block(&self.input, monitor, |block| encoder.send(block, flip, outbox))
        })
    }

    fn write(
        &self,
        worker: &Worker<'_>,
        scheme: &Arc<Scheme>,
        mut sorter: Sorter,
    ) -> Result<(Vec<shards::Written>, Vec<Option<PatchInfo>>)> {
        let monitor = &worker.crew.monitor;
        let own = || worker.own_shards(scheme.plan.shard_count);
        monitor.enter("write", own().map(|number| sorter.bytes(number)).sum());
        let write = |number| {
            let (rows, bytes) = (sorter.rows(number), sorter.bytes(number));
            let sorted = sorter.sorted(number)?;
            let mut deduped =
                Deduped { sorted, policy: self.on_duplicate, scheme, input: &self.input };
            let (written, shard) =
                shards::write_and_map(worker.crew, &self.publisher, scheme, number, &mut deduped)?;
            let patch = self.comparer.as_ref().map_or(Ok(None), |comparer| {
                comparer.patch(worker.crew, &self.publisher, &shard, &written.info)
            })?;
            self.duplicates.fetch_add(rows - written.info.rows, Relaxed);
            sorter.release(number);
            monitor.advance(bytes);
            Ok((written, patch))
        };
        own().map(write).collect()
    }
}
