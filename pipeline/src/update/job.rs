//! One attempt to apply changes to the newest version.

use keyship_artifacts::log::{PatchInfo, Reason};
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Error, Result};
use keyship_store::Published;
use keyship_store::folder::Access;

use super::layered::{Fold, Layering, Ledger};
use super::memory::MemoryShares;
use super::merge::ShardMerger;
use super::net::NetChanges;
use super::read::{ChangeFiles, ChangeSender};
use crate::build::budget;
use crate::build::encode::{Encoder, Splits};
use crate::build::links::Link;
use crate::build::shards::WrittenShard;
use crate::build::version::{self, Committed};
use crate::dataflow::{HostContext, Worker, route};
use crate::options::UpdateOptions;
use crate::patches;
use crate::publish::{NewVersion, Outcome, Publisher};
use crate::sort::Sorter;
use crate::stored::StoredShard;
use crate::version_reader::VersionReader;

/// Each try at a fold writes the whole table, and a busy layered follower overtakes them all.
const MOST_LOST_FOLDS: usize = 3;

/// What an attempt is given.
pub(super) struct UpdateAttempt<'a> {
    pub(super) options: &'a UpdateOptions,
    pub(super) publisher: &'a Publisher,
    pub(super) base: &'a Published,
    /// `None` to fold the overlay and no more.
    pub(super) files: Option<&'a ChangeFiles>,
    /// The files, as the log records them.
    pub(super) applied: &'a [String],
    /// The lowest sequence that is not late.
    pub(super) floor: Option<i128>,
    /// A follower records its files even if they change nothing, and folds a little at a time.
    pub(super) is_follower: bool,
}

/// What one attempt leaves to the next.
#[derive(Default)]
pub(super) struct Carryover {
    /// Of the version that it published, which a follower's next batch starts from.
    loaded: Option<Loaded>,
    /// How often in a row a fold that could not be put off was overtaken by another writer.
    lost_folds: usize,
}

/// What a job has loaded of a version.
struct Loaded {
    version: VersionReader,
    links: Vec<Link>,
    /// With the number of workers, which decides the shards whose keys this host's ledger has.
    ledger: Option<(Ledger, usize)>,
}

impl UpdateAttempt<'_> {
    pub(super) fn run(self, host: &HostContext, carryover: &mut Carryover) -> Result<Committed> {
        if let Some(files) = self.files {
            budget::divide_for_update(host, &files.input, &self.base.manifest)?;
        }
        let mut memory = MemoryShares::new(host, self.options.layered);
        if let Some(files) = self.files.filter(|_| self.options.layered) {
            let carried = self.base.manifest.overlay.as_ref().map_or(0, |overlay| overlay.bytes());
            memory = memory.fitted_to(files.input.bytes().saturating_add(carried / 2));
        }
        // Taken, since a job that fails leaves the ledger ahead of the table.
        let loaded = self.load(host, memory, carryover.loaded.take())?;
        let job = UpdateJob {
            splits: self.files.map(|files| Splits::new(&files.input, host)),
            merger: ShardMerger {
                publisher: self.publisher,
                writes_patches: !self.options.run.no_patches,
            },
            given: self,
            loaded,
            memory,
        };
        let committed = host.run(|worker| job.work(worker), || job.given.publisher.cancel())?;
        if !matches!(committed.outcome, Outcome::LostRace(_)) {
            let Loaded { version, links, ledger } = job.loaded;
            let ledger = ledger.filter(|_| committed.manifest.overlay.is_some());
            let version = version.moved_to(committed.manifest.clone());
            *carryover =
                Carryover { loaded: Some(Loaded { version, links, ledger }), lost_folds: 0 };
        } else if job.given.base.manifest.overlay.is_some() && !job.given.options.layered {
            carryover.lost_folds += 1;
            if carryover.lost_folds == MOST_LOST_FOLDS {
                return Err(Error::retry(format_args!(
                    "{}: not published: layered updates keep publishing before the overlay is folded; pause them, and run again",
                    job.given.publisher.store()
                )));
            }
        }
        if let Some(files) = job.given.files {
            files.input.late_notes().iter().for_each(|note| host.monitor.note(note));
        }
        Ok(committed)
    }

    fn load(
        &self,
        host: &HostContext,
        memory: MemoryShares,
        kept: Option<Loaded>,
    ) -> Result<Loaded> {
        let (store, scratch) = (self.publisher.store(), &host.resources.scratch);
        let (table, workers) = (&self.base.manifest, host.resources.workers);
        let mut loaded = match kept.filter(|kept| kept.version.manifest == *table) {
            Some(kept) => kept,
            None => {
                let columns = table.visible_columns();
                let links = table.links.iter().filter(|_| self.files.is_some()).map(|link| {
                    let (linked, column) = (link.manifest.clone(), link.column);
                    Link::to(store.clone(), linked, column, &columns[column], scratch)
                });
                let version = VersionReader::new(store, table.clone(), scratch);
                Loaded { version, links: links.collect::<Result<_>>()?, ledger: None }
            }
        };
        loaded.ledger.take_if(|(_, had)| *had != workers);
        if self.options.layered && loaded.ledger.is_none() {
            loaded.ledger = Some((Ledger::new(memory.ledger * workers)?, workers));
        }
        Ok(loaded)
    }
}

/// What the workers of one host share.
struct UpdateJob<'a> {
    given: UpdateAttempt<'a>,
    loaded: Loaded,
    splits: Option<Splits>,
    merger: ShardMerger<'a>,
    memory: MemoryShares,
}

impl UpdateJob<'_> {
    /// What every worker does.
    fn work(&self, worker: &mut Worker<'_>) -> Result<Committed> {
        let UpdateAttempt { options, publisher, base, files, applied, is_follower, .. } =
            self.given;
        let (table, version) = (&base.manifest, &self.loaded.version);
        let (mut sorter, highest) = self.read(worker)?;
        let bytes: u64 = worker.own_shards(table.plan.shard_count).map(|it| sorter.bytes(it)).sum();
        let (bytes, sequence) = worker.all_reduce((bytes, highest), |all| {
            let highest = all.iter().map(|own| own.1).fold(base.entry.sequence, Option::max);
            Ok((all.iter().map(|own| own.0).sum(), highest))
        })?;
        let fold = match options.layered {
            true => Fold::choose(table, bytes, is_follower),
            false => Fold::All,
        };
        fold.carry(worker, version, &mut sorter)?;
        sorter.seal()?;
        let (written, mut patches) = self.merge(worker, &mut sorter, &fold)?;
        let manifest = match (&fold, &self.loaded.ledger) {
            (Fold::Only(folded), Some((ledger, _))) => {
                let shards = self.assemble(worker, written)?;
                let (merger, memory) = (self.merger, self.memory);
                let layering = Layering { version, ledger, merger, memory, folded };
                let overlay = layering.run(worker, sorter, &shards, &mut patches)?;
                shards.with_overlay(overlay)
            }
            _ => {
                drop(sorter);
                self.assemble(worker, written)?.with_overlay(None)
            }
        };
        let records = is_follower || manifest != *table || sequence != base.entry.sequence;
        let version = NewVersion {
            manifest,
            reason: Reason::Update,
            routing: base.entry.routing,
            patches: patches::gather(worker, patches)?,
            sequence,
            applied: match files.and_then(|files| files.feed.as_ref()) {
                Some(source) => vec![source.to_record()],
                None if records => applied.to_vec(),
                None => Vec::new(),
            },
        };
        let last_check = || files.map_or(Ok(()), |files| files.input.check_unchanged());
        version::commit(worker, publisher, version, last_check)
    }

    /// The changes to this worker's shards, not yet sealed, and the highest sequence that it read.
    fn read(&self, worker: &mut Worker<'_>) -> Result<(Sorter, Option<i128>)> {
        let UpdateAttempt { options, base, files, floor, .. } = self.given;
        let (monitor, plan) = (&worker.host.monitor, &base.manifest.plan);
        let scratch = &worker.host.resources.scratch;
        let mut sorter =
            Sorter::new(self.memory.changes, scratch, plan.shard_count, worker.peers());
        let Some((files, splits)) = files.zip(self.splits.as_ref()) else {
            monitor.enter("read", 0);
            return Ok((sorter, None));
        };
        monitor.enter("read", if worker.leads_host() { splits.bytes() } else { 0 });
        let mut sender = ChangeSender {
            files,
            encoder: Encoder::new(&files.input, plan, &self.loaded.links),
            monitor,
            floor: floor.filter(|_| !options.allow_late),
            highest: None,
        };
        route(
            worker,
            plan,
            |outbox| {
                splits.for_each_block(&files.input, monitor, |block| sender.send(block, outbox))
            },
            |batch| sorter.add(batch),
        )?;
        Ok((sorter, sender.highest))
    }

    /// This worker's shards of the base, of which those in `fold` have taken their changes.
    fn merge(
        &self,
        worker: &Worker<'_>,
        sorter: &mut Sorter,
        fold: &Fold,
    ) -> Result<(Vec<WrittenShard>, Vec<Option<PatchInfo>>)> {
        let (host, table) = (worker.host, &self.given.base.manifest);
        let own = || worker.own_shards(table.plan.shard_count);
        let bytes =
            |number| if fold.has(number) { table.shards[number as usize].bytes() } else { 0 };
        host.monitor.enter("merge", own().map(bytes).sum());
        let merge = |number| {
            let (before, mut merged) = (&table.shards[number as usize], None);
            if fold.has(number) && sorter.rows(number) > 0 {
                host.check()?;
                let (store, scratch) = (self.given.publisher.store(), &host.resources.scratch);
                let (codec, change_bytes) =
                    (self.loaded.version.codec(&table.plan)?, sorter.bytes(number));
                let old =
                    StoredShard::open(store, &codec, number, before, Access::Sequential, scratch)?;
                let changes =
                    NetChanges::new(sorter.sorted(number)?, table.plan.list, self.memory.epoch)?;
                merged = self.merger.merge(host, &old, before, changes, change_bytes)?;
            }
            host.monitor.advance(bytes(number));
            let reused = || (WrittenShard { number, info: before.clone() }, None);
            Ok(merged.map_or_else(reused, |merged| (merged.written, merged.patch)))
        };
        own().map(merge).collect()
    }

    /// The manifest of all workers' shards. Its format and its overlay are still to be set.
    fn assemble(&self, worker: &mut Worker<'_>, written: Vec<WrittenShard>) -> Result<Manifest> {
        let (publisher, table) = (self.given.publisher, &self.given.base.manifest);
        let differs = |shard: &WrittenShard| shard.info != table.shards[shard.number as usize];
        if !worker.all_reduce(written.iter().any(differs), |all| Ok(all.contains(&true)))? {
            return Ok(table.clone());
        }
        let also_by: Vec<usize> = table.indexes.iter().map(|index| index.column).collect();
        let codec = self.loaded.version.codec(&table.plan)?;
        // The linked shards are in the table already.
        let manifest = version::assemble(worker, publisher, &codec, written, &[], &also_by)?;
        Ok(Manifest { links: table.links.clone(), ..manifest })
    }
}
