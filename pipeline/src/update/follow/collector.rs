//! Collects the versions that a follower has published and replaced, beside its work.
//!
//! The version that it started from, and those of other writers, are left to `gc`.

use std::collections::{HashSet, VecDeque};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Digest, Result, Version};
use keyship_store::Store;

use crate::monitor::Monitor;
use crate::options::UpdateOptions;
use crate::publish::collect_versions;

const DEFAULT_GRACE: Duration = Duration::from_secs(10 * 60);
/// Without `--grace`, replaced versions may take this many times the table's size.
const MOST_TABLE_SIZES: u64 = 2;
/// But always this much, so that the readers of a small table get their time.
const LEAST_ROOM: u64 = 256 << 20;
/// A collection lists the table's files, so it waits for a part of the grace to be due.
const COLLECTIONS_IN_A_GRACE: u32 = 8;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

struct OwnVersion {
    version: Version,
    /// The size of the files that it added to the store.
    added: u64,
    replaced: Option<Instant>,
}

pub(super) struct Collector {
    store: Store,
    grace: Duration,
    is_bounded_by_size: bool,
    table_id: Option<Digest>,
    table_bytes: u64,
    /// Oldest first.
    own: VecDeque<OwnVersion>,
    /// Those that are due, but are being collected, were in use, or could not be collected.
    due: Vec<Version>,
    not_before: Instant,
    running: Option<JoinHandle<Result<Vec<Version>>>>,
    has_failed: bool,
}

impl Collector {
    /// `None` if the follower is to keep its versions.
    pub(super) fn new(store: &Store, options: &UpdateOptions) -> Option<Self> {
        Some(Self {
            store: store.clone(),
            grace: options.grace.or(options.layered.then_some(DEFAULT_GRACE))?,
            is_bounded_by_size: options.grace.is_none(),
            table_id: None,
            table_bytes: 0,
            own: VecDeque::new(),
            due: Vec::new(),
            not_before: Instant::now(),
            running: None,
            has_failed: false,
        })
    }

    /// Takes charge of the version of `entry`, which has the rows `new` and follows `old`.
    pub(super) fn adopt(&mut self, entry: &LogEntry, new: &Manifest, old: &Manifest) {
        self.forget_another_table(entry);
        let stored: HashSet<_> = old.parts().iter().map(|shard| shard.id()).collect();
        let shards = new.parts();
        let added = shards.iter().filter(|shard| !stored.contains(&shard.id()));
        let added = added.map(|shard| shard.bytes()).chain(entry.patches.iter().map(|it| it.bytes));
        self.table_bytes = shards.iter().map(|shard| shard.bytes()).sum();
        self.own.push_back(OwnVersion {
            version: entry.version,
            added: added.sum(),
            replaced: None,
        });
    }

    /// Starts a collection if one is due, now that `newest` is the end of the log. It never waits.
    pub(super) fn tend(&mut self, newest: &LogEntry, monitor: &Monitor) {
        self.forget_another_table(newest);
        let now = Instant::now();
        let unmarked = self.own.iter_mut().rev().take_while(|own| own.replaced.is_none());
        unmarked
            .filter(|own| own.version < newest.version)
            .for_each(|own| own.replaced = Some(now));
        if let Some(ended) = self.running.take_if(|thread| thread.is_finished()) {
            self.take_result(ended, monitor);
        }
        if self.running.is_some() {
            return;
        }
        let too_many = if self.is_bounded_by_size { self.over_the_size() } else { 0 };
        if now < self.not_before && (too_many == 0 || self.has_failed) {
            return;
        }
        let is_past_grace =
            |own: &&OwnVersion| own.replaced.is_some_and(|at| now - at >= self.grace);
        let count = self.own.iter().take_while(is_past_grace).count().max(too_many);
        self.due.extend(self.own.drain(..count).map(|own| own.version));
        if let (false, Some(table_id)) = (self.due.is_empty(), self.table_id) {
            let (store, due) = (self.store.clone(), self.due.clone());
            let thread = std::thread::Builder::new().name("collector".into());
            self.running = thread.spawn(move || collect_versions(&store, table_id, &due)).ok();
        }
    }

    /// How many of the oldest versions must go. Once some must, a quarter of the room is freed.
    fn over_the_size(&self) -> usize {
        let room = self.table_bytes.saturating_mul(MOST_TABLE_SIZES).max(LEAST_ROOM);
        let added: Vec<u64> = self.own.iter().map(|own| own.added).collect();
        oldest_to_drop(&added, room)
    }

    fn take_result(&mut self, ended: JoinHandle<Result<Vec<Version>>>, monitor: &Monitor) {
        let result = ended.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let had_failed = std::mem::replace(&mut self.has_failed, result.is_err());
        // A version that a reader holds open is tried again, but not at every look.
        let mut pause = (self.grace / COLLECTIONS_IN_A_GRACE).min(DEFAULT_GRACE);
        match result {
            Ok(in_use) => {
                self.due.retain(|version| in_use.contains(version));
                pause = pause.max(Duration::from_secs(in_use.len().min(1) as u64));
            }
            Err(error) => {
                pause = PAUSE_AFTER_FAILURE;
                if !had_failed {
                    monitor.note(format!("replaced versions are not being collected: {error}"));
                }
            }
        }
        self.not_before = Instant::now() + pause;
    }

    /// The numbers of a table that was made anew in the same place are not ours.
    fn forget_another_table(&mut self, entry: &LogEntry) {
        if self.table_id.replace(entry.table_id) != Some(entry.table_id) {
            self.own.clear();
            self.due.clear();
        }
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.running.take().map(JoinHandle::join);
    }
}

/// How many versions must go, given what each `added`, so that the rest take no more than the first
/// of them and `room`. The newest never goes.
fn oldest_to_drop(added: &[u64], room: u64) -> usize {
    let mut taken: u64 = added.iter().skip(1).sum();
    if taken <= room {
        return 0;
    }
    let frees_too_little = |bytes: &&u64| {
        let is_over = taken > room / 4 * 3;
        taken -= **bytes;
        is_over
    };
    added[1..].iter().take_while(frees_too_little).count()
}

#[cfg(test)]
mod tests {
    use super::oldest_to_drop;

    #[test]
    fn the_oldest_versions_go_until_a_quarter_of_the_room_is_free() {
        assert_eq!(oldest_to_drop(&[], 100), 0);
        assert_eq!(oldest_to_drop(&[900, 50, 50], 100), 0);
        assert_eq!(oldest_to_drop(&[1, 10, 10, 50, 10, 10, 11], 100), 3);
        assert_eq!(oldest_to_drop(&[1, 1, 500], 100), 2);
    }
}
