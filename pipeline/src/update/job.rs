//! One attempt to apply changes to the newest version.

use std::sync::Arc;

use keyship_artifacts::Result;
use keyship_artifacts::log::{PatchInfo, Reason};
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::shard::TableCodec;
use keyship_store::Published;
use keyship_store::folder::Access;

use super::merge::MergedRows;
use super::net::{LARGEST_EPOCH_BYTES, NetChanges};
use super::read::{ChangeFiles, ChangeSender};
use crate::build::budget;
use crate::build::encode::{Encoder, Splits};
use crate::build::links::Link;
use crate::build::shards::{self, WrittenShard};
use crate::build::version::{self, Committed};
use crate::dataflow::{HostContext, Worker, route};
use crate::options::UpdateOptions;
use crate::patches::{self, PatchWriter};
use crate::publish::{NewVersion, Publisher};
use crate::sort::Sorter;
use crate::stored::{StoredShard, load_codec};

/// What an attempt is given.
pub(super) struct UpdateAttempt<'a> {
    pub(super) options: &'a UpdateOptions,
    pub(super) publisher: &'a Publisher,
    pub(super) base: &'a Published,
    pub(super) files: &'a ChangeFiles,
    /// The files, as the log records them.
    pub(super) applied: &'a [String],
    /// The lowest sequence that is not late.
    pub(super) floor: Option<i128>,
    /// Whether the files are recorded even if they change nothing.
    pub(super) always_records: bool,
}

impl UpdateAttempt<'_> {
    pub(super) fn run(self, host: &HostContext) -> Result<Committed> {
        let (store, scratch) = (self.publisher.store(), &host.resources.scratch);
        let (table, columns) = (&self.base.manifest, self.files.input.columns());
        budget::divide_for_update(host, &self.files.input, table)?;
        let links = table.links.iter().map(|link| {
            Link::to(
                store.clone(),
                link.manifest.clone(),
                link.column,
                &columns[link.column],
                scratch,
            )
        });
        let job = UpdateJob {
            codec: load_codec(store, &table.plan, scratch)?,
            links: links.collect::<Result<_>>()?,
            splits: Splits::new(&self.files.input, host),
            given: self,
        };
        host.run(|worker| job.work(worker), || job.given.publisher.cancel())
    }
}

/// What the workers of one host share.
struct UpdateJob<'a> {
    given: UpdateAttempt<'a>,
    codec: Arc<TableCodec>,
    links: Vec<Link>,
    splits: Splits,
}

impl UpdateJob<'_> {
    /// What every worker does.
    fn work(&self, worker: &mut Worker<'_>) -> Result<Committed> {
        let UpdateAttempt { publisher, base, files, applied, always_records, .. } = self.given;
        let (sorter, highest) = self.read(worker)?;
        let (written, patches) = self.merge(worker, sorter)?;
        let differs =
            |shard: &WrittenShard| shard.info != base.manifest.shards[shard.number as usize];
        let (changes_rows, sequence) =
            worker.all_reduce((written.iter().any(differs), highest), |all| {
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
            applied: match &files.feed {
                Some(source) => vec![source.to_record()],
                None if records => applied.to_vec(),
                None => Vec::new(),
            },
        };
        version::commit(worker, publisher, version, || files.input.check_unchanged())
    }

    /// The changes to this worker's shards, and the highest sequence that it read.
    fn read(&self, worker: &mut Worker<'_>) -> Result<(Sorter, Option<i128>)> {
        let UpdateAttempt { options, files, floor, .. } = self.given;
        let (host, plan) = (worker.host, &self.codec.plan);
        let (monitor, resources) = (&host.monitor, &host.resources);
        monitor.enter("read", if worker.leads_host() { self.splits.bytes() } else { 0 });
        let sorter_bytes = resources.sorter_bytes() - epoch_bytes(host);
        let mut sorter =
            Sorter::new(sorter_bytes, &resources.scratch, plan.shard_count, worker.peers());
        let mut sender = ChangeSender {
            files,
            encoder: Encoder::new(&files.input, plan, &self.links),
            monitor,
            floor: floor.filter(|_| !options.allow_late),
            highest: None,
        };
        route(
            worker,
            plan,
            |outbox| {
                self.splits
                    .for_each_block(&files.input, monitor, |block| sender.send(block, outbox))
            },
            |batch| sorter.add(batch),
        )?;
        sorter.seal()?;
        Ok((sorter, sender.highest))
    }

    fn merge(
        &self,
        worker: &Worker<'_>,
        mut sorter: Sorter,
    ) -> Result<(Vec<WrittenShard>, Vec<Option<PatchInfo>>)> {
        let (monitor, shards) = (&worker.host.monitor, &self.given.base.manifest.shards);
        let own = || worker.own_shards(self.codec.plan.shard_count);
        let bytes = |number: u32| shards[number as usize].bytes();
        monitor.enter("merge", own().map(bytes).sum());
        let merge = |number| {
            let merged = self.merge_shard(worker.host, number, &mut sorter)?;
            monitor.advance(bytes(number));
            let reused = || (WrittenShard { number, info: shards[number as usize].clone() }, None);
            Ok(merged.unwrap_or_else(reused))
        };
        own().map(merge).collect()
    }

    /// Writes shard `number` anew, unless its changes leave it as it is.
    fn merge_shard(
        &self,
        host: &HostContext,
        number: u32,
        sorter: &mut Sorter,
    ) -> Result<Option<(WrittenShard, Option<PatchInfo>)>> {
        if sorter.rows(number) == 0 {
            return Ok(None);
        }
        host.check()?;
        let UpdateAttempt { options, publisher, base, .. } = self.given;
        let (codec, scratch) = (&self.codec, &host.resources.scratch);
        let before = &base.manifest.shards[number as usize];
        let most_bytes = before.bytes() + sorter.bytes(number);
        let old = StoredShard::open(
            publisher.store(),
            codec,
            number,
            before,
            Access::Sequential,
            scratch,
        )?;
        let changes = NetChanges::new(sorter.sorted(number)?, codec.plan.list, epoch_bytes(host))?;
        if changes.are_all_in(&old)? {
            return Ok(None);
        }
        let new_patch: &dyn Fn() -> PatchWriter = &|| PatchWriter::new(before, most_bytes, scratch);
        let new_patch = Some(new_patch).filter(|_| !options.run.no_patches);
        let mut merged = MergedRows { old: &old, changes, new_patch, patch: None };
        let written = shards::write(host, publisher, codec, number, &mut merged)?;
        let put = |patch: PatchWriter| patch.put(host, publisher, before, &written.info);
        let patch = merged.patch.map_or(Ok(None), put)?;
        Ok(Some((written, patch)))
    }

    fn assemble(&self, worker: &mut Worker<'_>, written: Vec<WrittenShard>) -> Result<Manifest> {
        let UpdateAttempt { publisher, base, .. } = self.given;
        let also_by: Vec<usize> = base.manifest.indexes.iter().map(|index| index.column).collect();
        // The linked shards are in the table already.
        let manifest = version::assemble(worker, publisher, &self.codec, written, &[], &also_by)?;
        Ok(Manifest { links: base.manifest.links.clone(), ..manifest })
    }
}

/// The part of a worker's memory that goes to working out net changes.
fn epoch_bytes(host: &HostContext) -> usize {
    (host.resources.sorter_bytes() / 2).min(LARGEST_EPOCH_BYTES)
}
