//! Folding: when the overlay's changes are merged into the base, and how they get there.
//!
//! Each layered version rewrites the overlay. Once those bytes add up to the size of what a fold
//! would rewrite, it folds. That never costs over twice what the best choice in hindsight would,
//! and for batches of b rows on n rows it keeps the overlay under √(2nb) rows.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use keyship_artifacts::Result;
use keyship_artifacts::manifest::{Manifest, ShardInfo};

use crate::dataflow::{Outbox, Worker, route};
use crate::sort::Sorter;
use crate::update::change::ChangeStamp;
use crate::version_reader::{VersionReader, records_in};

/// Writing less than this costs no more than any version does, so no fold can save anything.
const LEAST_COST: u64 = 64 << 10;
/// Folding all of a table this small holds a follower up for no longer than a batch does.
const BRIEF_FOLD_BYTES: u64 = 8 << 20;

/// The shards of the base that one version merges their changes into.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::update) enum Fold {
    /// No overlay is left.
    All,
    /// The overlay keeps the changes to the others.
    Only(BTreeSet<u32>),
}

impl Fold {
    /// What a layered update of `table` folds, whose changes take `batch_bytes`.
    ///
    /// A follower folds a shard or so at a time, so that neither it nor a consumer is held up for
    /// longer than one shard takes. An index holds places in every shard, which rules that out.
    pub(in crate::update) fn choose(table: &Manifest, batch_bytes: u64, is_follower: bool) -> Self {
        let (bytes, mut rewritten) =
            table.overlay.as_ref().map_or((0, 0), |overlay| (overlay.bytes(), overlay.rewritten));
        let indexes = table.indexes.iter().flat_map(|index| index.manifest.parts());
        let whole = table.shards.iter().chain(indexes).map(ShardInfo::bytes);
        let whole = whole.fold(0, u64::saturating_add);
        let is_gradual = is_follower && table.indexes.is_empty() && whole > BRIEF_FOLD_BYTES;
        // A gradual fold works off what other writers have left, however much that is.
        let owed = if is_gradual { 0 } else { rewritten };
        if owed.saturating_add(bytes).saturating_add(batch_bytes) >= whole.max(LEAST_COST) {
            return Self::All;
        }
        let mut fullest_first: Vec<_> = (0..).zip(table.counts()).collect();
        fullest_first.sort_by_key(|(_, counts)| Reverse(counts.changed));
        let (mut shards, mut folded_bytes) = (BTreeSet::new(), 0_u64);
        for (number, counts) in fullest_first.into_iter().filter(|_| is_gradual) {
            let cost = cost_of(&table.shards[number as usize]);
            // The last test keeps one version's folds near the size of the overlay that it rewrites
            // anyway, so a large debt is paid off over many versions.
            if counts.changed == 0 || cost > rewritten || folded_bytes > bytes.saturating_mul(2) {
                break;
            }
            (rewritten, folded_bytes) = (rewritten - cost, folded_bytes + cost);
            shards.insert(number);
        }
        Self::Only(shards)
    }

    pub(in crate::update) fn has(&self, shard: u32) -> bool {
        match self {
            Self::All => true,
            Self::Only(shards) => shards.contains(&shard),
        }
    }

    /// Adds the overlay's changes to the folded shards to `sorter`, where newer ones replace them.
    pub(in crate::update) fn carry(
        &self,
        worker: &mut Worker<'_>,
        version: &VersionReader,
        sorter: &mut Sorter,
    ) -> Result<()> {
        if version.manifest.overlay.is_none() || *self == Self::Only(BTreeSet::new()) {
            return Ok(());
        }
        let own = worker.own_shards(version.overlay_shard_count());
        let send = |outbox: &mut Outbox<'_>| {
            self.for_each_overlaid(version, own, |key, values| {
                let prefix = ChangeStamp::default().prefix();
                let rows = (0..).map(Some).zip(records_in(values));
                for (nth, record) in rows.chain(values.is_empty().then_some((None, &[][..]))) {
                    outbox.push(key, ChangeStamp::carried_order(nth), |out| {
                        out.extend_from_slice(&prefix);
                        out.extend_from_slice(record);
                    })?;
                }
                Ok(())
            })
        };
        route(worker, &version.manifest.plan, send, |batch| sorter.add(batch))
    }

    /// Visits the keys in the overlay's shards `numbers` that are folded, each with its values.
    pub(super) fn for_each_overlaid(
        &self,
        version: &VersionReader,
        numbers: impl Iterator<Item = u32>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(overlay) = &version.manifest.overlay else { return Ok(()) };
        let is_touched = |&number: &u32| match self {
            Self::All => true,
            Self::Only(shards) => shards.iter().any(|&shard| overlay.shard_over(shard) == number),
        };
        for number in numbers.filter(is_touched) {
            let Some(stored) = version.overlay_shard(number)? else { continue };
            stored.both().for_each(|hash, key, overlaid| {
                match self.has(version.route(hash, key)) {
                    true => visit(key, &stored.values(key, overlaid)?),
                    false => Ok(()),
                }
            })?;
            stored.0.iter().for_each(|shard| shard.release());
        }
        Ok(())
    }
}

/// The rewritten bytes that folding `shard` makes up for.
pub(super) fn cost_of(shard: &ShardInfo) -> u64 {
    shard.bytes().max(LEAST_COST)
}
