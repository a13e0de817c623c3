//! Settles between epochs: from each epoch's last change to a key, the last of all.

use keyship_artifacts::{KeyHash, Result};
use keyship_reader::internal::MappedShard;

use super::change::Stamp;
use crate::sort::{Sorted, Turn};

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

/// The net changes to one shard, in its order.
pub(super) struct NetChanges<'a> {
    pub(super) sorted: Sorted<'a>,
    pub(super) list: bool,
}

/// The key whose changes are passing.
#[derive(Default)]
struct Pending {
    hash: KeyHash,
    key: Vec<u8>,
    /// The latest change that was not handed on.
    latest: Option<Stamp>,
    value: Vec<u8>,
    has_rows: bool,
}

impl Pending {
    fn outcome(&self) -> Option<NetChange<'_>> {
        let latest = self.latest.filter(|_| !self.has_rows)?;
        let value = Some(&self.value[..]).filter(|_| !latest.is_delete);
        Some(NetChange { hash: self.hash, key: &self.key, value, repeats_key: false })
    }
}

impl NetChanges<'_> {
    /// Visits them until `visit` returns `false`, and tells whether it never did.
    pub(super) fn for_each(
        &self,
        mut visit: impl FnMut(NetChange<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let (mut pending, mut goes_on) = (Pending::default(), true);
        self.sorted.for_each(|Turn { hash, record, repeats }| {
            if repeats.is_none() {
                goes_on = pending.outcome().map_or(Ok(true), &mut visit)?;
                (pending.hash, pending.latest, pending.has_rows) = (hash, None, false);
                record.key.clone_into(&mut pending.key);
            }
            let (stamp, value) = Stamp::split(record);
            if goes_on && Some(stamp) > pending.latest {
                // A key's deletes come first, so a list's rows need not be held back.
                if self.list && !stamp.is_delete {
                    let repeats_key = std::mem::replace(&mut pending.has_rows, true);
                    let (key, value) = (record.key, Some(value));
                    goes_on = visit(NetChange { hash, key, value, repeats_key })?;
                } else {
                    pending.latest = Some(stamp);
                    value.clone_into(&mut pending.value);
                }
            }
            Ok(goes_on)
        })?;
        Ok(goes_on && pending.outcome().map_or(Ok(true), visit)?)
    }

    /// Whether `old` has just the rows that they ask for. It looks no further than a difference.
    pub(super) fn are_all_in(&self, old: &MappedShard) -> Result<bool> {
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
            row.push_value(&directory.scheme().shape.value, &mut found);
            Ok(value == Some(&found))
        })?;
        Ok(same && !has_more(&mut unmatched))
    }
}

fn has_more<T>(unmatched: &mut Option<(T, impl Iterator)>) -> bool {
    unmatched.as_mut().is_some_and(|(_, values)| values.next().is_some())
}
