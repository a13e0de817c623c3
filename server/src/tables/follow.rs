//! The thread that brings one table's versions in. Nothing else changes what is served.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use keyship_reader::{Error, ErrorKind, Options, ReplicaBuilder, Result, Table};

use super::Followed;
use super::served::Served;
use crate::options::{Origin, TableOptions, ValueChoice};

/// The longest wait between attempts while nothing is served.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// A repair reads every file, so damage that stays does not start one more often than this.
const REPAIR_PAUSE: Duration = Duration::from_secs(30);
/// The longest wait between looks at a replica, which mends a changed file without telling.
const REPLICA_PAUSE: Duration = Duration::from_secs(1);
/// How often versions that were replaced are looked at, to be freed.
const TIDY_PAUSE: Duration = Duration::from_millis(50);

/// Why the thread is woken.
pub(super) enum Nudge {
    Swapped,
    Damage(Error),
}

pub(super) struct Follower {
    table: Arc<Followed>,
    nudged: Receiver<Nudge>,
    interval: Duration,
    value: ValueChoice,
    /// Kept until nobody else has them, so that no connection's thread pays for unmapping.
    retired: Vec<Arc<Served>>,
    last_repair: Option<Instant>,
    say: fn(&str),
}

impl Follower {
    pub(super) fn start(
        table: Arc<Followed>,
        TableOptions { origin, interval, value, .. }: TableOptions,
        nudged: Receiver<Nudge>,
        say: fn(&str),
    ) -> io::Result<()> {
        let mut follower =
            Self { table, nudged, interval, value, retired: Vec::new(), last_repair: None, say };
        let follow = move || match origin {
            Origin::Folder(path, options) => follower.follow_folder(&path, &options),
            Origin::Replica(builder) => follower.follow_replica(&builder),
        };
        std::thread::Builder::new().name("keyship-follow".into()).spawn(follow).map(drop)
    }

    fn follow_folder(&mut self, path: &Path, options: &Options) {
        let value = self.value.clone();
        let prepare = |table: Table| {
            check_value(&value, &table).map_err(|why| {
                let (path, version) = (path.display(), table.version());
                Error::new(ErrorKind::Review, format_args!("{path}: version {version}: {why}"))
            })?;
            if table.is_resident() { table.warm().map(|()| table) } else { Ok(table) }
        };
        let Some(mut current) = self.first(|| options.open(path).and_then(prepare)) else { return };
        self.serve(current.clone());
        loop {
            // A folder is mended by whoever writes it; opening it again picks the new files up.
            let next = match self.wait(self.interval) {
                true => options.open(path).map(Some),
                false => current.reopen(),
            };
            match next.and_then(|next| next.map(prepare).transpose()) {
                Ok(next) => {
                    self.table.own_health().last_error = None;
                    if let Some(next) = next {
                        current = next;
                        self.serve(current.clone());
                    }
                }
                Err(error) => self.fail(error),
            }
        }
    }

    fn follow_replica(&mut self, builder: &dyn Fn() -> ReplicaBuilder) {
        let start = || {
            let (value, nudges) = (self.value.clone(), self.table.nudges.clone());
            builder()
                .poll_interval(self.interval)
                .validate(move |table| Ok(check_value(&value, table)?))
                // If the channel is full, this thread is about to wake anyway.
                .on_swap(move |_| drop(nudges.try_send(Nudge::Swapped)))
                .start()
        };
        let Some(replica) = self.first(start) else { return };
        self.table.replica.get_or_init(|| replica.clone());
        loop {
            self.serve(replica.snapshot());
            if self.wait(self.interval.min(REPLICA_PAUSE)) {
                // A repair's own failure is in the replica's status.
                replica.repair().ok();
            }
        }
    }

    /// Tries `attempt` until it works. `None` if it never can.
    fn first<T>(&self, attempt: impl Fn() -> Result<T>) -> Option<T> {
        loop {
            match attempt() {
                Ok(started) => {
                    self.table.own_health().last_error = None;
                    return Some(started);
                }
                // Only `check_value` refuses a version.
                Err(error) if error.kind() == ErrorKind::Review => {
                    self.table.fatal.get_or_init(|| Error::new(ErrorKind::FixCall, error));
                    return None;
                }
                // Each attempt may fetch or read the whole table, so these are not hurried.
                Err(error)
                    if matches!(error.kind(), ErrorKind::FetchAgain | ErrorKind::Upgrade) =>
                {
                    self.fail(error);
                    std::thread::sleep(self.interval);
                }
                Err(error) => {
                    self.fail(error);
                    std::thread::sleep(self.interval.min(FIRST_RETRY));
                }
            }
        }
    }

    fn fail(&self, error: Error) {
        let mut health = self.table.own_health();
        health.failures += 1;
        if health.last_error.replace(error.clone()).as_ref() != Some(&error) {
            drop(health);
            tracing::warn!(%error, "table {} cannot be followed yet, and is tried again", self.table.name);
        }
    }

    /// Waits for a nudge or for `time`, and returns whether to repair the table.
    fn wait(&mut self, time: Duration) -> bool {
        let since = Instant::now();
        loop {
            self.retired.retain(|old| Arc::strong_count(old) > 1);
            let Some(left) = time.checked_sub(since.elapsed()) else { return false };
            let pause = if self.retired.is_empty() { left } else { left.min(TIDY_PAUSE) };
            match self.nudged.recv_timeout(pause) {
                Ok(Nudge::Damage(error))
                    if self.last_repair.is_none_or(|last| last.elapsed() > REPAIR_PAUSE) =>
                {
                    tracing::warn!(%error, "a lookup in table {} failed", self.table.name);
                    self.last_repair = Some(Instant::now());
                    return true;
                }
                // A swap's nudge may have found the channel full, so a replica looks after any.
                Ok(_) if self.table.replica.get().is_some() => return false,
                _ => {}
            }
        }
    }

    /// Serves `table` from now on, unless it is served already.
    fn serve(&mut self, table: Table) {
        let (name, before) = (&self.table.name, self.table.current.load_full());
        let old = before.as_ref().map(|before| &before.table);
        if old.is_some_and(|old| are_clones(old, &table)) {
            return;
        }
        // Version numbers start again when a table is made anew.
        let identity = |table: &Table| (table.version(), table.created());
        let is_swap = old.is_some_and(|old| identity(old) != identity(&table));
        let note = format!("serving {name} at version {}", table.version());
        match Served::new(name, table, &self.value, before.as_deref()) {
            Ok(served) => self.table.current.store(Some(Arc::new(served))),
            Err(error) => return self.fail(error),
        }
        self.table.own_health().swaps += u64::from(is_swap);
        self.retired.extend(before);
        (self.say)(&note);
    }
}

/// A version that was opened again, from mended files, has a list of columns of its own.
fn are_clones(one: &Table, other: &Table) -> bool {
    std::ptr::eq(one.columns(), other.columns())
}

fn check_value(value: &ValueChoice, table: &Table) -> Result<(), String> {
    match value {
        ValueChoice::Required(name) => {
            table.column(name).map(drop).map_err(|error| format!("--value {name}: {error}"))
        }
        _ => Ok(()),
    }
}
