//! Finds the keys whose rows differ between two versions, holding one key's rows at a time.
//!
//! Versions with the same shards and routing are walked side by side. Any others are first sorted
//! together on disk.

mod side;

use std::cmp::Ordering;
use std::path::Path;

use keyship_artifacts::{Result, Version};
use keyship_store::Store;

use crate::batch::{Batch, Head, Record};
use crate::sort::{Sorter, Turn};
use side::Side;

/// Sorts a few gigabytes in one pass of merging.
const SORT_BYTES: usize = 24 << 20;
const BATCH_BYTES: usize = 256 << 10;
/// In a record's order: it is of the later version.
const AFTER: u64 = 1 << 63;

/// Hands `found` the JSON object `{before, after}` of each key that differs.
pub(crate) fn diff(
    store: &Store,
    versions: [Version; 2],
    scratch: &Path,
    found: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (before, after) =
        (Side::open(store, versions[0], scratch)?, Side::open(store, versions[1], scratch)?);
    let (old, new) = (&before.manifest, &after.manifest);
    let is_aligned =
        (&old.plan.routing, old.plan.shard_count) == (&new.plan.routing, new.plan.shard_count);
    let same_records = (&old.plan.columns, &old.plan.key, &old.links)
        == (&new.plan.columns, &new.plan.key, &new.links);
    let shard_count = old.plan.shard_count;
    let mut pair = Pair { sides: [before, after], same_records, key: Vec::new(), found };
    if is_aligned {
        (0..shard_count).try_for_each(|number| pair.walk(number))
    } else {
        pair.sort_and_walk(scratch)
    }
}

/// The two versions, and the key that is being compared.
struct Pair<'a, F> {
    sides: [Side<'a>; 2],
    /// Whether rows are equal exactly if their records are.
    same_records: bool,
    key: Vec<u8>,
    found: F,
}

impl<F: FnMut(&[u8]) -> Result<()>> Pair<'_, F> {
    /// Compares shard `number` of both versions.
    fn walk(&mut self, number: u32) -> Result<()> {
        let ids = self.sides.each_ref().map(|side| side.manifest.shards[number as usize].id());
        if self.same_records && ids[0] == ids[1] {
            return Ok(());
        }
        let shards = [self.sides[0].shard(number)?, self.sides[1].shard(number)?];
        let (mut old, mut new) = (shards[0].cursor()?, shards[1].cursor()?);
        loop {
            if self.same_records {
                old.pass_equal(&mut new)?;
            }
            let Some(order) = old.compare(new.key()?)? else { return Ok(()) };
            let turns =
                [(&mut old, order != Ordering::Greater), (&mut new, order != Ordering::Less)];
            for (side, (cursor, _)) in self.sides.iter_mut().zip(turns).filter(|turn| turn.1.1) {
                cursor.visit_rows(usize::MAX, |row| {
                    row.key.clone_into(&mut self.key);
                    side.hold(row.value);
                    Ok(true)
                })?;
                cursor.advance()?;
            }
            self.end_key()?;
        }
    }

    fn sort_and_walk(&mut self, scratch: &Path) -> Result<()> {
        let (mut sorter, mut batch) = (Sorter::new(SORT_BYTES, scratch, 1, 1), Batch::default());
        for (side, mut order) in self.sides.iter().zip([0, AFTER]) {
            for number in 0..side.manifest.plan.shard_count {
                let shard = side.shard(number)?;
                let mut cursor = shard.cursor()?;
                while cursor.entry().is_some() {
                    cursor.visit_rows(usize::MAX, |row| {
                        if batch.records.len() > BATCH_BYTES {
                            sorter.add(&std::mem::take(&mut batch))?;
                        }
                        let start = batch.records.len() as u32;
                        batch.heads.push(Head { hash: row.hash, shard: 0, start }.to_bytes());
                        let header = Record::header(order, row.key.len(), row.value.len());
                        for part in [&header, row.key, row.value] {
                            batch.records.extend_from_slice(part);
                        }
                        order += 1;
                        Ok(true)
                    })?;
                    cursor.advance()?;
                }
            }
        }
        sorter.add(&batch)?;
        sorter.seal()?;
        sorter.sorted(0)?.for_each(|Turn { record, repeats, .. }| {
            if repeats.is_none() {
                self.end_key()?;
                record.key.clone_into(&mut self.key);
            }
            self.sides[usize::from(record.order >= AFTER)].hold(record.value);
            Ok(true)
        })?;
        self.end_key()
    }

    /// Reports the key if the rows that are held for it differ, and lets them go.
    fn end_key(&mut self) -> Result<()> {
        let [before, after] = &mut self.sides;
        let is_same = match self.same_records {
            true => before.held == after.held,
            false => before.by_name(&self.key)? == after.by_name(&self.key)?,
        };
        if !is_same {
            let mut line = b"{\"before\":".to_vec();
            before.print(&self.key, &mut line)?;
            line.extend_from_slice(b",\"after\":");
            after.print(&self.key, &mut line)?;
            line.push(b'}');
            (self.found)(&line)?;
        }
        before.held.clear();
        after.held.clear();
        Ok(())
    }
}
