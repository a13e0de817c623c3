//! Finds the keys whose rows differ between two versions, holding one key's rows at a time.
//!
//! Versions with the same shards and routing are walked side by side. Any others are first sorted
//! together on disk. The keys of their overlays are looked up one by one.

mod overlays;
mod side;

use std::cmp::Ordering;
use std::fmt;
use std::path::Path;

use keyship_artifacts::{Result, Version};
use serde::{Serialize, Serializer, ser};
use serde_json::value::RawValue;

use crate::batch::Batch;
use crate::publish::Location;
use crate::sort::{SortedRecord, Sorter};
use side::ComparedVersion;

/// Sorts a few gigabytes in one pass of merging.
const SORT_BYTES: usize = 24 << 20;
const BATCH_BYTES: usize = 256 << 10;
/// This bit of a record's order marks a row of the second version.
const AFTER: u64 = 1 << 63;

/// A key whose rows differ. It prints and serialises as a line of `keyship diff`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference<'a> {
    /// The JSON that `keyship get` prints for the key in the first version: `null` if it is absent.
    pub before: &'a str,
    /// The same in the second version.
    pub after: &'a str,
}

impl fmt::Display for Difference<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, r#"{{"before":{},"after":{}}}"#, self.before, self.after)
    }
}

impl Serialize for Difference<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.to_string()).map_err(ser::Error::custom)?.serialize(serializer)
    }
}

/// How many keys differ, as `keyship diff --json` prints it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DiffReport {
    /// Keys that only the second version has.
    pub added: u64,
    /// Keys that only the first version has.
    pub removed: u64,
    /// Keys that both have, with other rows.
    pub changed: u64,
}

/// Hands `found` each key that differs between the versions `from` and `to`, in no useful order.
///
/// ```no_run
/// let table = keyship::publish::Location::open("tables/users")?;
/// let report = keyship::diff(&table, 41, 42, |difference| Ok(println!("{difference}")))?;
/// println!("{} keys were removed", report.removed);
/// # Ok::<(), keyship::Error>(())
/// ```
///
/// # Errors
/// The first error of `found`. `FixCall` if either version is unknown or keyless; `FetchAgain` if
/// one is damaged or was collected; `Upgrade` if a newer release wrote one; `Retry` if the store
/// or the temporary folder fails.
pub fn diff(
    table: &Location,
    from: u64,
    to: u64,
    found: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<DiffReport> {
    let scratch = &crate::scratch::default_dir();
    let open = |version| ComparedVersion::open(&table.0, Version(version), scratch);
    let (before, after) = (open(from)?, open(to)?);
    let (old, new) = (&before.version.manifest, &after.version.manifest);
    let is_aligned =
        (&old.plan.routing, old.plan.shard_count) == (&new.plan.routing, new.plan.shard_count);
    let same_records = (&old.plan.columns, &old.plan.key, &old.links)
        == (&new.plan.columns, &new.plan.key, &new.links);
    let shard_count = old.plan.shard_count;
    let (sides, key, report) = ([before, after], Vec::new(), DiffReport::default());
    let mut comparison = Comparison { sides, same_records, key, report, found };
    if is_aligned {
        (0..shard_count).try_for_each(|number| comparison.walk(number))?;
    } else {
        comparison.sort_and_walk(scratch)?;
    }
    comparison.compare_overlays()?;
    Ok(comparison.report)
}

/// The two versions, and the key that is being compared.
struct Comparison<'a, F> {
    sides: [ComparedVersion<'a>; 2],
    /// Whether rows are equal exactly if their records are.
    same_records: bool,
    key: Vec<u8>,
    report: DiffReport,
    found: F,
}

impl<F: FnMut(Difference<'_>) -> Result<()>> Comparison<'_, F> {
    /// Compares shard `number` of both versions.
    fn walk(&mut self, number: u32) -> Result<()> {
        let ids =
            self.sides.each_ref().map(|side| side.version.manifest.shards[number as usize].id());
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
            let cursors =
                [(&mut old, order != Ordering::Greater), (&mut new, order != Ordering::Less)];
            for (side, (cursor, _)) in
                self.sides.iter_mut().zip(cursors).filter(|(_, (_, has_key))| *has_key)
            {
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
            for number in 0..side.version.manifest.plan.shard_count {
                let shard = side.shard(number)?;
                let mut cursor = shard.cursor()?;
                while cursor.entry().is_some() {
                    cursor.visit_rows(usize::MAX, |row| {
                        if batch.records.len() > BATCH_BYTES {
                            sorter.add(&std::mem::take(&mut batch))?;
                        }
                        batch.push(row.hash, order, row.key, row.value);
                        order += 1;
                        Ok(true)
                    })?;
                    cursor.advance()?;
                }
            }
        }
        sorter.add(&batch)?;
        sorter.seal()?;
        sorter.sorted(0)?.for_each(|SortedRecord { record, repeats, .. }| {
            if repeats.is_none() {
                self.end_key()?;
                record.key.clone_into(&mut self.key);
            }
            self.sides[usize::from(record.order >= AFTER)].hold(record.value);
            Ok(true)
        })?;
        self.end_key()
    }

    /// Reports a key of the shards, unless an overlay decides it.
    fn end_key(&mut self) -> Result<()> {
        for side in &self.sides {
            if side.version.overlaid_values(&self.key)?.is_some() {
                self.sides.iter_mut().for_each(|side| side.held.clear());
                break;
            }
        }
        self.report_key()
    }

    /// Reports the key if the rows that are held for it differ, and lets them go.
    fn report_key(&mut self) -> Result<()> {
        let [before, after] = &mut self.sides;
        let is_same = match self.same_records {
            true => before.held == after.held,
            false => before.by_name(&self.key)? == after.by_name(&self.key)?,
        };
        if !is_same {
            match (before.held.is_empty(), after.held.is_empty()) {
                (true, _) => self.report.added += 1,
                (_, true) => self.report.removed += 1,
                _ => self.report.changed += 1,
            }
            let (before, after) =
                (&before.held_as_json(&self.key)?, &after.held_as_json(&self.key)?);
            (self.found)(Difference { before, after })?;
        }
        before.held.clear();
        after.held.clear();
        Ok(())
    }
}
