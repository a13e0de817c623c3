//! Works out what a shard's changes come to, key by key, with differential dataflow.
//!
//! ```text
//! sorted changes ─ an epoch of stamps ─ reduce ─► one bit a change: whether it stands
//! ```
//!
//! Differential costs hundreds of bytes a record. So it sees only numbers, never keys or rows,
//! and takes them in *epochs*, each a dataflow whose memory is freed when it ends.

use std::cell::RefCell;
use std::rc::Rc;

use differential_dataflow::input::Input;
use keyship_artifacts::shard::{SortedRow, SortedRows};
use keyship_artifacts::{KeyHash, Result};
use keyship_store::folder::MappedShard;
use timely::communication::Allocator;

use super::change::ChangeStamp;
use crate::sort::{Sorted, SortedRecord};

/// What the dataflow takes for each change, at most.
const BYTES_A_CHANGE: usize = 600;
/// Larger epochs leave the processor's cache, and are slower.
pub(super) const LARGEST_EPOCH_BYTES: usize = 16 << 20;
/// A lookup maps the pages around it too, and they count as the process's memory until released.
const RESIDENT_LOOKUPS: u64 = 64;

/// What becomes of a key: one delete, or one for each of its new rows.
#[derive(Clone, Copy)]
pub(super) struct NetChange<'a> {
    pub(super) hash: KeyHash,
    pub(super) key: &'a [u8],
    /// `None` for a delete.
    pub(super) value: Option<&'a [u8]>,
    /// Whether the one before has the same key, as only in a list.
    pub(super) repeats_key: bool,
}

/// What becomes of some keys of one shard, in its order.
pub(super) trait SortedChanges: Sized {
    /// Visits them until `visit` returns `false`, and tells whether it never did.
    fn for_each(&self, visit: impl FnMut(NetChange<'_>) -> Result<bool>) -> Result<bool>;

    /// Whether `old` has just the rows that they ask for. It looks no further than a difference.
    fn are_all_in(&self, old: &MappedShard) -> Result<bool> {
        let directory = old.shard.directory();
        let (mut unmatched, mut found, mut lookups) = (None, Vec::new(), 0_u64);
        let same = self.for_each(|NetChange { hash, key, value, repeats_key }| {
            if !repeats_key {
                if has_more(&mut unmatched) {
                    return Ok(false);
                }
                lookups += 1;
                if lookups.is_multiple_of(RESIDENT_LOOKUPS) {
                    old.release();
                }
                let entry = old.shard.get(hash, key)?;
                unmatched = entry.map(|entry| (entry, directory.values(&entry)));
            }
            let next = unmatched.as_mut().and_then(|(entry, values)| Some((entry, values.next()?)));
            let Some((entry, stored)) = next else { return Ok(value.is_none()) };
            let row =
                directory.row(entry, Some(key), stored.ok_or_else(|| directory.malformed())?)?;
            found.clear();
            row.push_value(&directory.codec().shape.value, &mut found);
            Ok(value == Some(&found))
        })?;
        Ok(same && !has_more(&mut unmatched))
    }
}

/// The rows of a shard that had none before these changes.
pub(super) struct NewRows<C>(pub(super) C);

impl<C: SortedChanges> SortedRows for NewRows<C> {
    fn for_each(&mut self, mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        let visit = |NetChange { hash, key, value, repeats_key }: NetChange<'_>| {
            value.map_or(Ok(true), |value| visit(SortedRow { hash, key, value, repeats_key }))
        };
        self.0.for_each(visit).map(drop)
    }
}

/// The net changes to one shard.
pub(super) struct NetChanges<'a> {
    sorted: Sorted<'a>,
    /// One bit for each of the sorted changes, set unless a later change undoes it.
    standing: Vec<u64>,
}

/// A change as the dataflow sees it: the number of its key, its stamp, and its own number.
type NumberedChange = (usize, (ChangeStamp, usize));

/// The changes that decide each key, in order, and whether each stands.
///
/// That is a key's latest change. In a list it is the upserts since the last delete, and that
/// delete, which stands only if no upsert follows it.
fn reduce(epoch: Vec<NumberedChange>, list: bool) -> Vec<(NumberedChange, bool)> {
    let allocator = Allocator::Thread(Default::default());
    let mut timely = timely::worker::Worker::new(Default::default(), allocator, None);
    let deciding = Rc::new(RefCell::new(Vec::new()));
    let found = Rc::clone(&deciding);
    timely.dataflow::<(), _, _>(|scope| {
        let (_, changes) = scope.new_collection_from(epoch);
        // A key's values come sorted, and the stamp leads, so the last is the latest.
        let net = changes.reduce(move |_, changes, net| {
            for &(&change @ (stamp, _), _) in changes.iter().rev() {
                net.push(((change, net.is_empty() || !stamp.is_delete), 1_isize));
                if stamp.is_delete || !list {
                    break;
                }
            }
        });
        net.inspect(move |&((key, (change, stands)), ..)| {
            found.borrow_mut().push(((key, change), stands))
        });
    });
    while timely.has_dataflows() {
        timely.step();
    }
    let mut deciding = deciding.take();
    deciding.sort_unstable();
    deciding
}

impl<'a> NetChanges<'a> {
    pub(super) fn new(sorted: Sorted<'a>, list: bool, epoch_bytes: usize) -> Result<Self> {
        let (mut standing, mut epoch) = (Vec::new(), Vec::new());
        let end_epoch = |epoch: &mut Vec<NumberedChange>, standing: &mut Vec<u64>| {
            let deciding = reduce(std::mem::take(epoch), list);
            // The last key may go on, so its earliest and latest deciding changes enter the next
            // epoch too. Those between them are upserts of a list, which stay as they are judged
            // now, since a key's deletes are sorted before its upserts.
            if let Some(changes) = deciding.chunk_by(|a, b| a.0.0 == b.0.0).next_back() {
                epoch.extend([changes[0].0, changes[changes.len() - 1].0]);
                epoch.dedup();
            }
            for ((_, (_, number)), stands) in deciding {
                standing[number / 64] |= u64::from(stands) << (number % 64);
            }
        };
        let (mut key, mut number) = (0, 0);
        sorted.for_each(|SortedRecord { record, repeats, .. }| {
            standing.resize(number / 64 + 1, 0);
            if ChangeStamp::is_carried(record) {
                // Any change to its key sorts before it, and replaces it.
                let stands = repeats.is_none_or(ChangeStamp::is_carried);
                standing[number / 64] |= u64::from(stands) << (number % 64);
                number += 1;
                return Ok(true);
            }
            if epoch.len() * BYTES_A_CHANGE >= epoch_bytes {
                end_epoch(&mut epoch, &mut standing);
                for (_, (_, carried)) in &epoch {
                    standing[carried / 64] &= !(1 << (carried % 64));
                }
            }
            key += usize::from(repeats.is_none());
            epoch.push((key, (ChangeStamp::split(record).0, number)));
            number += 1;
            Ok(true)
        })?;
        end_epoch(&mut epoch, &mut standing);
        Ok(Self { sorted, standing })
    }
}

impl SortedChanges for NetChanges<'_> {
    fn for_each(&self, mut visit: impl FnMut(NetChange<'_>) -> Result<bool>) -> Result<bool> {
        let (mut number, mut repeats_key, mut goes_on) = (0, false, true);
        self.sorted.for_each(|SortedRecord { hash, record, repeats }| {
            repeats_key &= repeats.is_some();
            if self.standing[number / 64] >> (number % 64) & 1 == 1 {
                let (stamp, value) = ChangeStamp::split(record);
                let value = Some(value).filter(|_| !stamp.is_delete);
                goes_on = visit(NetChange { hash, key: record.key, value, repeats_key })?;
                repeats_key = true;
            }
            number += 1;
            Ok(goes_on)
        })?;
        Ok(goes_on)
    }
}

fn has_more<T>(unmatched: &mut Option<(T, impl Iterator)>) -> bool {
    unmatched.as_mut().is_some_and(|(_, values)| values.next().is_some())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::batch::Batch;
    use crate::sort::Sorter;

    #[test]
    fn the_net_changes_are_the_same_wherever_an_epoch_ends() {
        let mut rng = fastrand::Rng::with_seed(3);
        for list in [false, true].repeat(8) {
            let (mut batch, mut changes) = (Batch::default(), Vec::new());
            for origin in 0..40 {
                let (key, sequence, is_delete) = (rng.u8(..4), rng.i128(..) % 9, rng.u8(..4) == 0);
                let stamp = ChangeStamp { sequence, origin, is_delete };
                let value = [&stamp.prefix()[..], &[origin as u8]].concat();
                batch.push(KeyHash(key.into()), stamp.order(), &[key], &value);
                changes.push((key, stamp));
            }
            // The model applies each key's changes one by one, from the earliest.
            changes.sort();
            let mut expected = Vec::new();
            for changes in changes.chunk_by(|a, b| a.0 == b.0) {
                let mut rows = Vec::new();
                for (_, stamp) in changes {
                    rows.retain(|_| list && !stamp.is_delete);
                    rows.extend((!stamp.is_delete).then_some(Some(stamp.origin as u8)));
                }
                rows.sort();
                rows.resize(rows.len().max(1), None);
                expected.extend((0..).zip(rows).map(|(nth, row)| (changes[0].0, row, nth > 0)));
            }
            let mut sorter = Sorter::new(1 << 20, &std::env::temp_dir(), 1, 1);
            sorter.add(&batch).unwrap();
            for epoch in [1, 3, 7, 40] {
                let sorted = sorter.sorted(0).unwrap();
                let net = NetChanges::new(sorted, list, epoch * BYTES_A_CHANGE).unwrap();
                let mut found = Vec::new();
                let collect = |NetChange { key, value, repeats_key, .. }: NetChange<'_>| {
                    found.push((key[0], value.map(|value| value[0]), repeats_key));
                    Ok(true)
                };
                net.for_each(collect).unwrap();
                assert_eq!(found, expected, "epochs of {epoch}, list: {list}");
            }
        }
    }
}
