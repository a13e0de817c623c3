//! A full build, from files to a published version.
//!
//! ```text
//! split ─ decode ─ encode ─ route ═► sort ─ dedupe ─ write ─ read back ─► gates ─ commit
//! ```

pub(crate) mod agreement;
pub(crate) mod budget;
mod codebook;
mod dedupe;
pub(crate) mod encode;
mod handover;
mod indexes;
pub(crate) mod links;
mod plan;
mod report;
mod resume;
mod sample;
pub(crate) mod shards;
mod skew;
pub(crate) mod version;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::RecordBatchReader;
use keyship_artifacts::log::{PatchInfo, Reason};
use keyship_artifacts::manifest::Plan;
use keyship_artifacts::routing::Routing;
use keyship_artifacts::shard::TableCodec;
use keyship_artifacts::{Digest, ErrorKind, Result};
use keyship_input::{BatchStream, Input, Wanted};

pub use report::Report;

use crate::Monitor;
use crate::dataflow::{HostContext, Worker, shuffle_shards};
use crate::options::{BuildOptions, OnDuplicate, RunOptions};
use crate::patches::{self, BuildPatcher};
use crate::publish::{NewVersion, Outcome, PublishOptions, Publisher};
use crate::sort::Sorter;
use crate::source_version::SourceVersion;
use dedupe::Deduped;
use encode::{Encoder, Splits};
use plan::BuildSetup;
use resume::Remainder;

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
///
/// # Errors
/// `FixCall` for a bad option, path or credential; `FixInput` for a row that cannot be stored;
/// `Review` if a gate or a hold refuses; `FetchAgain` if the newest version is damaged and
/// `repair` is not set; `Upgrade` if a newer release wrote the table; `Retry` if the store, the disk
/// or a host fails, another writer publishes first, or the job is cancelled.
pub fn build(options: &BuildOptions, monitor: &Monitor) -> Result<Report> {
    let location = plan::check_options(options, false)?;
    run(options, location, None, &HostContext::new(&options.run, &options.input, monitor)?)
}

/// As [`build`], from Arrow batches in place of `options.input`, on one host.
///
/// The same rows give the same table as their Parquet file does. Batches are held in a quarter of
/// the job's memory, and those that do not fit wait in its temporary folder. `reader` is called on
/// a thread of its own, which a cancelled job does not wait for.
///
/// ```no_run
/// # fn batches() -> Box<dyn arrow_array::RecordBatchReader + Send> { unreachable!() }
/// let mut options = keyship::options::BuildOptions::default();
/// options.key = vec!["id".into()];
/// options.to = Some("tables/users".into());
/// keyship::build_from(batches(), &options, &keyship::Monitor::default())?;
/// # Ok::<(), keyship::Error>(())
/// ```
///
/// # Errors
/// Those of [`build`]. An error from `reader` is `FixInput`, and nothing is published.
pub fn build_from(
    reader: impl RecordBatchReader + Send + 'static,
    options: &BuildOptions,
    monitor: &Monitor,
) -> Result<Report> {
    let location = plan::check_options(options, true)?;
    let host = HostContext::for_stream(&options.run, &options.input, monitor)?;
    run(options, location, Some(Box::new(reader)), &host)
}

fn run(
    options: &BuildOptions,
    location: &str,
    stream: Option<BatchStream>,
    host: &HostContext,
) -> Result<Report> {
    let monitor = &host.monitor;
    let mut job =
        BuildJob::prepare(options, location, stream, host).map_err(|error| host.fail(error))?;
    let ended = host.run(|worker| job.work(worker), || job.publisher.cancel());
    // The shards of the hosts that are left are most of what a lost host would cost.
    if host.host_count > 1 && ended.as_ref().is_err_and(|error| error.kind() == ErrorKind::Retry) {
        job.publisher.keep_for_rerun();
    }
    let committed = ended?;
    job.input.late_notes().iter().for_each(|note| monitor.note(note));
    let mut report = Report::new(committed, monitor);
    report.duplicates = job.duplicates.load(Relaxed);
    Ok(report)
}

/// How a build or an update publishes. Only the host that commits need check the store.
pub(crate) fn publish_options(run: &RunOptions, host: &HostContext) -> PublishOptions {
    let (skip_race_check, scratch) = (host.index > 0, host.resources.scratch.clone());
    PublishOptions { force: run.force, repair: run.repair, skip_race_check, scratch }
}

/// What the workers of one host share.
struct BuildJob {
    input: Input,
    splits: Splits,
    setup: BuildSetup,
    on_duplicate: OnDuplicate,
    some_columns: bool,
    publisher: Publisher,
    patcher: Option<BuildPatcher>,
    duplicates: AtomicU64,
    /// What a rerun must have in common with this one to resume it.
    circumstances: Option<Digest>,
}

impl BuildJob {
    fn prepare(
        options: &BuildOptions,
        location: &str,
        stream: Option<BatchStream>,
        host: &HostContext,
    ) -> Result<Self> {
        agreement::on_options(host, options)?;
        let named =
            |names: &Vec<String>| names.iter().filter(|name| !name.is_empty()).cloned().collect();
        let wanted = Wanted {
            key: options.key.clone(),
            values: options.values.as_ref().map(named),
            ..Wanted::default()
        };
        let input = match stream {
            Some(stream) => host.open_stream(stream, &options.reading, &wanted)?,
            None => host.open_files(&options.input, &options.reading, &wanted)?,
        };
        input.notes().iter().for_each(|note| host.monitor.note(note));
        let publisher = Publisher::begin(location, publish_options(&options.run, host))?;
        agreement::on_base(host, &publisher)?;
        let setup = BuildSetup::new(options, &input, &publisher, host)?;
        agreement::on_setup(host, &setup, &input)?;
        publisher.check_schema(&setup.outline())?;
        let (splits, on_duplicate) =
            (Splits::new(&input, host), options.on_duplicate.unwrap_or_default());
        let (patcher, duplicates) =
            ((!options.run.no_patches).then(BuildPatcher::default), AtomicU64::new(0));
        Ok(Self {
            circumstances: resume::circumstances(options, &input, &setup, &publisher),
            input,
            splits,
            setup,
            on_duplicate,
            some_columns: options.values.is_some(),
            publisher,
            patcher,
            duplicates,
        })
    }

    /// What every worker does.
    fn work(&self, worker: &mut Worker<'_>) -> Result<version::Committed> {
        let (mut plan, codebook) =
            codebook::finalize(worker, &self.setup, &self.input, &self.publisher)?;
        let mut evidence = self.setup.evidence;
        let remainder = Remainder::find(worker, self.circumstances, &plan, &self.publisher)?;
        if let Some(routing) = remainder.routing.clone().filter(|used| *used != plan.routing) {
            (plan.routing, evidence) = (routing, None);
        }
        let mut sorter = self.read(worker, &plan, &remainder)?;
        let is_on_trial = !plan.routing.words.is_empty() && remainder.routing.is_none();
        if is_on_trial && skew::is_skewed(worker, &plan, &mut sorter)? {
            if worker.leads_host() {
                worker.host.monitor.note(
                    "the learned routing left the shards uneven; starting again with the full hash",
                );
                self.splits.rewind();
            }
            worker.barrier()?;
            drop(sorter);
            (plan.routing, evidence) = (Routing::default(), None);
            sorter = self.read(worker, &plan, &remainder)?;
        }
        let codec = Arc::new(TableCodec::new(plan, &codebook, &"the codebook")?);
        let (written, patches) = self.write(worker, &codec, sorter, &remainder)?;
        let BuildSetup { links, also_by, .. } = &self.setup;
        let manifest = version::assemble(worker, &self.publisher, &codec, written, links, also_by)?;
        self.add_up_duplicates(worker)?;
        let version = NewVersion {
            manifest,
            reason: Reason::Build,
            routing: evidence,
            patches: patches::gather(worker, patches)?,
            sequence: None,
            applied: self.source_version().iter().map(SourceVersion::to_record).collect(),
        };
        let committed =
            version::commit(worker, &self.publisher, version, || self.input.check_unchanged())?;
        if worker.index() == 0 {
            remainder.clear(&self.publisher, &codec.plan);
        }
        if let Outcome::LostRace(winner) = &committed.outcome {
            return Err(self.publisher.lost_race(winner));
        }
        Ok(committed)
    }

    /// If the input is a Delta table. The duplicates must have been added up.
    fn source_version(&self) -> Option<SourceVersion> {
        let chooses = matches!(self.on_duplicate, OnDuplicate::First | OnDuplicate::Last);
        Some(SourceVersion {
            delta: self.input.delta_version()?.clone(),
            some_columns: self.some_columns,
            drops_duplicates: chooses || self.duplicates.load(Relaxed) > 0,
        })
    }

    /// Turns this host's count into that of all hosts, once every shard is written.
    fn add_up_duplicates(&self, worker: &mut Worker<'_>) -> Result<()> {
        let own = if worker.leads_host() { self.duplicates.load(Relaxed) } else { 0 };
        let total = worker.all_reduce(own, |all| Ok(all.into_iter().sum()))?;
        self.duplicates.store(total, Relaxed);
        Ok(())
    }

    fn read(&self, worker: &mut Worker<'_>, plan: &Plan, remainder: &Remainder) -> Result<Sorter> {
        let monitor = &worker.host.monitor;
        monitor.enter("read", if worker.leads_host() { self.splits.bytes() } else { 0 });
        let mut encoder = Encoder::new(&self.input, plan, &self.setup.links);
        // The first row of a key in sorted order is the one that is kept.
        let flip = dedupe::order_flip(self.on_duplicate);
        shuffle_shards(worker, plan, &remainder.shards, |outbox| {
            if remainder.shards.is_empty() {
                return Ok(());
            }
            self.splits
                .for_each_block(&self.input, monitor, |block| encoder.send(block, flip, outbox))
        })
    }

    fn write(
        &self,
        worker: &Worker<'_>,
        codec: &Arc<TableCodec>,
        mut sorter: Sorter,
        remainder: &Remainder,
    ) -> Result<(Vec<shards::WrittenShard>, Vec<Option<PatchInfo>>)> {
        let monitor = &worker.host.monitor;
        let own = || worker.own_shards(remainder.shards.len() as u32);
        monitor.enter("write", own().map(|slot| sorter.bytes(slot)).sum());
        let write = |slot| {
            let number = remainder.shards[slot as usize];
            let (rows, bytes) = (sorter.rows(slot), sorter.bytes(slot));
            let sorted = sorter.sorted(slot)?;
            let mut deduped =
                Deduped { sorted, policy: self.on_duplicate, codec, input: &self.input };
            let (written, shard) =
                shards::write_and_map(worker.host, &self.publisher, codec, number, &mut deduped)?;
            let patch = self.patcher.as_ref().map_or(Ok(None), |patcher| {
                patcher.patch(worker.host, &self.publisher, &shard, &written.info)
            })?;
            let (duplicates, done) = (rows - written.info.rows, (written, patch));
            self.duplicates.fetch_add(duplicates, Relaxed);
            sorter.release(slot);
            remainder.record(&self.publisher, &codec.plan, &done, duplicates)?;
            monitor.advance(bytes);
            Ok(done)
        };
        self.duplicates.fetch_add(remainder.duplicates(), Relaxed);
        own().map(write).chain(remainder.arrived().map(Ok)).collect()
    }
}
