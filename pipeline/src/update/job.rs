//! One attempt to apply changes to the newest version.

use std::sync::Arc;

use keyship_artifacts::Result;
use keyship_artifacts::log::{PatchInfo, Reason};
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::shard::Scheme;
use keyship_reader::internal::Access;
use keyship_store::Published;

use super::merge::Merged;
use super::net::NetChanges;
use super::read::{ChangeFiles, Stamper};
use super::reduce::Reducer;
use crate::build::encode::{Encoder, Splits};
use crate::build::links::Link;
use crate::build::shards::{self, Written};
use crate::build::version::{self, Committed};
use crate::dataflow::{Crew, Worker, route};
use crate::options::UpdateOptions;
use crate::patches::{self, Draft};
use crate::publish::{NewVersion, Publisher};
use crate::sort::Sorter;
use crate::stored::{StoredShard, load_scheme};

/// What an attempt is given.
pub(super) struct Attempt<'a> {
    pub(super) options: &'a UpdateOptions,
    pub(super) publisher: &'a Publisher,
    pub(super) base: &'a Published,
    pub(super) files: &'a ChangeFiles,
    /// The files, as the log records them.
    pub(super) applied: &'a [String],
    /// Whether they are recorded even if they change nothing.
    pub(super) always_records: bool,
}

impl Attempt<'_> {
    pub(super) fn run(self, crew: &Crew) -> Result<Committed> {
        let (store, scratch) = (self.publisher.store(), &crew.resources.scratch);
        let (table, columns) = (&self.base.manifest, self.files.input.columns());
        let links = table.links.iter().map(|link| {
            Link::to(
                store.clone(),
                link.manifest.clone(),
                link.column,
                &columns[link.column],
                scratch,
            )
        });
        let job = Job {
            scheme: load_scheme(store, &table.plan, scratch)?,
            links: links.collect::<Result<_>>()?,
            splits: Splits::new(&self.files.input, crew),
            given: self,
        };
        crew.run(|worker| job.work(worker), || job.given.publisher.cancel())
    }
}

/// What the workers of one host share.
struct Job<'a> {
    given: Attempt<'a>,
    scheme: Arc<Scheme>,
    links: Vec<Link>,
    splits: Splits,
}

impl Job<'_> {
    /// What every worker does.
    fn work(&self, worker: &mut Worker<'_>) -> Result<Committed> {
        let Attempt { publisher, base, files, applied, always_records, .. } = self.given;
        let (sorter, highest) = self.read(worker)?;
        let (written, patches) = self.merge(worker, sorter)?;
        let differs = |shard: &Written| shard.info != base.manifest.shards[shard.number as usize];
        let (changes_rows, sequence) =
            worker.decide((written.iter().any(differs), highest), |all| {
                let highest = all.iter().map(|own| own.1).fold(base.entry.sequence, Option::max);
                Ok((all.iter().any(|own| own.0), highest))
            })?;
        let records = always_records || changes_rows || sequence != base.entry.sequence;
        let version = NewVersion {
            manifest: if changes_rows {
                self.assemble(worker, written)?
            } else {
                base.manifest.clone()
            },
            reason: Reason::Update,
            routing: base.entry.routing,
            patches: patches::gather(worker, patches)?,
            sequence,
            applied: if records { applied.to_vec() } else { Vec::new() },
        };
        version::commit(worker, publisher, version, || files.input.check_unchanged())
    }

    /// The changes to this worker's shards, and the highest sequence that it read.
    fn read(&self, worker: &mut Worker<'_>) -> Result<(Sorter, Option<i128>)> {
        let Attempt { options, base, files, .. } = self.given;
        let (crew, plan) = (worker.crew, &self.scheme.plan);
        let (monitor, resources) = (&crew.monitor, &crew.resources);
        monitor.enter("read", if worker.leads_host() { self.splits.bytes() } else { 0 });
        let epoch_bytes = Reducer::share(resources.sorter_bytes());
        let sorter_bytes = resources.sorter_bytes() - epoch_bytes;
        let sorter =
            Sorter::new(sorter_bytes, &resources.scratch, plan.shard_count, worker.peers());
        let mut reducer = Reducer::new(plan.list, epoch_bytes, sorter);
        let mut stamper = Stamper {
            files,
            encoder: Encoder::new(&files.input, plan, &self.links),
            monitor,
            floor: base.entry.sequence.filter(|_| !options.allow_late),
            highest: None,
        };
        route(
            worker,
            plan,
            |outbox| {
                self.splits
                    .for_each_block(&files.input, monitor, |block| stamper.send(block, outbox))
            },
            |batch| reducer.add(batch),
        )?;
        Ok((reducer.finish()?, stamper.highest))
    }

    fn merge(
        &self,
        worker: &Worker<'_>,
        mut sorter: Sorter,
    ) -> Result<(Vec<Written>, Vec<Option<PatchInfo>>)> {
        let (monitor, shards) = (&worker.crew.monitor, &self.given.base.manifest.shards);
        let own = || worker.own_shards(self.scheme.plan.shard_count);
        let bytes = |number: u32| shards[number as usize].bytes();
        monitor.enter("merge", own().map(bytes).sum());
        let merge = |number| {
            let merged = self.merge_shard(worker.crew, number, &mut sorter)?;
            monitor.advance(bytes(number));
            let reused = || (Written { number, info: shards[number as usize].clone() }, None);
            Ok(merged.unwrap_or_else(reused))
        };
        own().map(merge).collect()
    }

    /// Writes shard `number` anew, unless its changes leave it as it is.
    fn merge_shard(
        &self,
        crew: &Crew,
        number: u32,
        sorter: &mut Sorter,
    ) -> Result<Option<(Written, Option<PatchInfo>)>> {
        if sorter.rows(number) == 0 {
            return Ok(None);
        }
        crew.check()?;
        let Attempt { options, publisher, base, .. } = self.given;
        let (scheme, scratch) = (&self.scheme, &crew.resources.scratch);
        let before = &base.manifest.shards[number as usize];
        let most_bytes = before.bytes() + sorter.bytes(number);
        let old = StoredShard::open(
            publisher.store(),
            scheme,
            number,
            before,
            Access::Sequential,
            scratch,
        )?;
        let changes = NetChanges { sorted: sorter.sorted(number)?, list: scheme.plan.list };
        if changes.are_all_in(&old)? {
            return Ok(None);
        }
        let new_draft: &dyn Fn() -> Draft = &|| Draft::new(before, most_bytes, scratch);
        let new_draft = Some(new_draft).filter(|_| !options.run.no_patches);
        let mut merged = Merged { old: &old, changes, new_draft, draft: None };
        let written = shards::write(crew, publisher, scheme, number, &mut merged)?;
        let put = |draft: Draft| draft.put(crew, publisher, before, &written.info);
        let patch = merged.draft.map_or(Ok(None), put)?;
        Ok(Some((written, patch)))
    }

    fn assemble(&self, worker: &mut Worker<'_>, written: Vec<Written>) -> Result<Manifest> {
        let Attempt { publisher, base, .. } = self.given;
        let also_by: Vec<usize> = base.manifest.indexes.iter().map(|index| index.column).collect();
        // The linked shards are in the table already.
        let manifest = version::assemble(worker, publisher, &self.scheme, written, &[], &also_by)?;
        Ok(Manifest { links: base.manifest.links.clone(), ..manifest })
    }
}
