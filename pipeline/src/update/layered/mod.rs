//! `--layered`: merges a batch into the overlay, and leaves the shards under it as they are.
//!
//! ```text
//! net changes ─ compare ─ edits ─ route ═► sort ─ merge ─ write
//!    ledger, or ┘ point reads       old overlay ┘ └ patch
//! ```

mod edits;
mod fold;
mod ledger;

use std::collections::{BTreeSet, HashSet};

use keyship_artifacts::Result;
use keyship_artifacts::log::PatchInfo;
use keyship_artifacts::manifest::{Manifest, Overlay, Plan, ShardCounts, ShardInfo};

pub(super) use fold::Fold;
pub(super) use ledger::Ledger;

use super::memory::MemoryShares;
use super::merge::ShardMerger;
use super::net::{NetChanges, NewRows, SortedChanges};
use crate::build::shards::{self, WrittenShard};
use crate::build::version;
use crate::dataflow::{Outbox, Worker, route};
use crate::sort::Sorter;
use crate::version_reader::VersionReader;
use edits::{Edit, Editor, TableEdits};
use ledger::Movement;

/// Makes the overlay of the version after `version`.
pub(super) struct Layering<'a> {
    pub(super) version: &'a VersionReader,
    pub(super) ledger: &'a Ledger,
    pub(super) merger: ShardMerger<'a>,
    pub(super) memory: MemoryShares,
    /// The shards that have taken their changes, which therefore leave the overlay.
    pub(super) folded: &'a BTreeSet<u32>,
}

impl Layering<'_> {
    /// The overlay over `base`, if anything differs from that. `changes` are sorted by its shards.
    pub(super) fn run(
        &self,
        worker: &mut Worker<'_>,
        changes: Sorter,
        base: &Manifest,
        patches: &mut Vec<Option<PatchInfo>>,
    ) -> Result<Option<Overlay>> {
        let old = self.version.manifest.overlay.as_deref();
        let plans = match old {
            Some(old) => old.tables().map(|table| table.plan.clone()),
            None => Overlay::plans(&base.plan),
        };
        let (mut edits, moved) = self.edit(worker, changes, &plans[0])?;
        let counts = worker.all_reduce(moved, |all| Ok(self.counts(base, all)))?;
        let Some(counts) = counts else { return Ok(old.cloned()) };
        if counts.iter().all(|shard| shard.changed == 0) {
            return Ok(None);
        }
        let (rows, deleted) = self.write(worker, &plans, &mut edits, patches)?;
        drop(edits);
        let also_by: Vec<usize> = base.indexes.iter().map(|index| index.column).collect();
        let mut assemble = |plan, written, also_by| {
            let codec = self.version.codec(plan)?;
            version::assemble(worker, self.merger.publisher, &codec, written, &[], also_by)
        };
        let rows = assemble(&plans[0], rows, &also_by)?;
        let mut new =
            Overlay { rows, deleted: assemble(&plans[1], deleted, &[])?, counts, rewritten: 0 };
        new.rewritten = self.rewritten(&new);
        Ok(Some(new))
    }

    /// The edits to this worker's shards of the overlay, and how those that it sent move the
    /// counts, if it sent any.
    fn edit(
        &self,
        worker: &mut Worker<'_>,
        mut changes: Sorter,
        plan: &Plan,
    ) -> Result<(Sorter, Option<Vec<Movement>>)> {
        let (host, table) = (worker.host, &self.version.manifest.plan);
        let own_in_base = worker.own_shards(table.shard_count);
        let own_in_overlay = worker.own_shards(plan.shard_count);
        if worker.leads_host() && !self.folded.is_empty() {
            self.ledger.forget(self.folded.clone())?;
        }
        let mut editor = Editor::new(self.version, self.ledger, self.memory.waiting_keys);
        let send = |outbox: &mut Outbox<'_>| {
            for number in own_in_base.filter(|number| !self.folded.contains(number)) {
                if changes.rows(number) > 0 {
                    host.check()?;
                    let net =
                        NetChanges::new(changes.sorted(number)?, table.list, self.memory.epoch)?;
                    net.for_each(|change| editor.add(number, change, outbox).map(|()| true))?;
                }
            }
            editor.flush(outbox)?;
            let withdraw = |key: &[u8], _: &[u8]| Edit::Withdraw.send(key, &[], outbox);
            Fold::Only(self.folded.clone()).for_each_overlaid(
                self.version,
                own_in_overlay,
                withdraw,
            )
        };
        let scratch = &host.resources.scratch;
        let mut edits = Sorter::new(self.memory.edits, scratch, plan.shard_count, worker.peers());
        route(worker, plan, send, |batch| edits.add(batch))?;
        edits.seal()?;
        Ok((edits, editor.has_edits.then_some(editor.movements)))
    }

    /// What each shard of `base` comes to. `None` if the overlay stays as it is.
    fn counts(
        &self,
        base: &Manifest,
        moved: Vec<Option<Vec<Movement>>>,
    ) -> Option<Vec<ShardCounts>> {
        if self.folded.is_empty() && moved.iter().all(Option::is_none) {
            return None;
        }
        let mut counts = self.version.manifest.counts();
        for &number in self.folded {
            counts[number as usize] = ShardCounts::of(&base.shards[number as usize]);
        }
        for (number, (rows, keys, changed)) in moved.into_iter().flatten().flatten() {
            let shard = &mut counts[number as usize];
            shard.rows = shard.rows.saturating_add_signed(rows as i64);
            shard.keys = shard.keys.saturating_add_signed(keys as i64);
            shard.changed = shard.changed.saturating_add_signed(changed as i64);
        }
        Some(counts)
    }

    /// This worker's shards of the overlay's rows, and those of its tombstones.
    fn write(
        &self,
        worker: &Worker<'_>,
        plans: &[Plan; 2],
        edits: &mut Sorter,
        patches: &mut Vec<Option<PatchInfo>>,
    ) -> Result<(Vec<WrittenShard>, Vec<WrittenShard>)> {
        let (host, mut written) = (worker.host, [Vec::new(), Vec::new()]);
        for number in worker.own_shards(plans[0].shard_count) {
            for (nth, kept) in [Edit::Set, Edit::Delete].into_iter().enumerate() {
                let before = self.version.manifest.overlay.as_ref();
                let before = before.map(|old| &old.tables()[nth].shards[number as usize]);
                let (codec, bytes) = (self.version.codec(&plans[nth])?, edits.bytes(number));
                let unchanged = |info: &ShardInfo| WrittenShard { number, info: info.clone() };
                if let Some(info) = before.filter(|_| edits.rows(number) == 0) {
                    written[nth].push(unchanged(info));
                    continue;
                }
                let changes = TableEdits { sorted: edits.sorted(number)?, kept };
                let (shard, mapped) = match before.zip(self.version.overlay_shard(number)?) {
                    None => shards::write_and_map(
                        host,
                        self.merger.publisher,
                        &codec,
                        number,
                        &mut NewRows(changes),
                    )?,
                    Some((info, old)) => {
                        let Some(merged) =
                            self.merger.merge(host, &old.0[nth], info, changes, bytes)?
                        else {
                            written[nth].push(unchanged(info));
                            continue;
                        };
                        patches.push(merged.patch);
                        (merged.written, merged.mapped)
                    }
                };
                host.monitor.advance(shard.info.bytes());
                self.version.keep(shard.info.id(), mapped);
                written[nth].push(shard);
            }
        }
        Ok(written.into())
    }

    /// [`Overlay::rewritten`] for `new`.
    fn rewritten(&self, new: &Overlay) -> u64 {
        let table = &self.version.manifest;
        let old = table.overlay.iter().flat_map(|old| old.parts());
        let old: HashSet<_> = old.map(ShardInfo::id).collect();
        let written = new.parts().into_iter().filter(|shard| !old.contains(&shard.id()));
        let before = table.overlay.as_ref().map_or(0, |old| old.rewritten);
        let made_up = self.folded.iter().map(|&shard| fold::cost_of(&table.shards[shard as usize]));
        let left = made_up.fold(before, u64::saturating_sub);
        written.map(ShardInfo::bytes).fold(left, u64::saturating_add)
    }
}
