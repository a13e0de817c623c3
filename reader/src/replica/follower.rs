//! Decides which version to serve, and what to do when it cannot be had.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Error, ErrorKind, Result, Version};

use super::loader::Loader;
use super::serving::Serving;
use super::uplink::Stored;
use crate::Table;

/// How long a start waits for the store's first answer, when it has a local copy to fall back on.
const START_PATIENCE: Duration = Duration::from_secs(5);
/// How far a start with no local copy looks back for a version that the validator takes.
const VERSIONS_TO_FALL_BACK: u64 = 3;
/// The most polls that pass before a version that the store has damaged is fetched again.
const MOST_POLLS_SKIPPED: u32 = 32;

/// How hard an update tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// Leaves a version that has just failed alone.
    Poll,
    Refresh,
    /// Also reads every local file again.
    Repair,
}

/// A version that is ready to be served.
type Loaded = (LogEntry, Table);

/// A version that was fetched in vain. Fetching it at every poll would only load the store.
struct Failure {
    entry: LogEntry,
    error: Error,
    polls_to_skip: u32,
    polls_skipped: u32,
}

pub(super) struct Follower {
    pub(super) loader: Loader,
    pub(super) pin: Option<Version>,
    serving: Arc<Serving>,
    /// At most one for the version that is served, and one for another.
    failures: Vec<Failure>,
    /// Whether the folder may hold files that no manifest names.
    is_littered: bool,
}

impl Follower {
    pub(super) fn new(loader: Loader, serving: Arc<Serving>, pin: Option<Version>) -> Self {
        Self { loader, pin, serving, failures: Vec::new(), is_littered: true }
    }

    /// Serves the store's version, or else the best that the folder has.
    pub(super) fn load_first(&mut self) -> Result<()> {
        let Loader { cache, uplink, source, .. } = self.loader.clone();
        let mut local: Vec<_> = cache.entries().collect();
        let is_ours = cache.source().is_none_or(|marked| marked == source);
        local.retain(|entry| is_ours && self.pin.is_none_or(|pin| pin == entry.version));
        let patience = if local.is_empty() { Duration::MAX } else { START_PATIENCE };
        let Err(error) = self.sync_within(Effort::Poll, patience) else { return Ok(()) };
        let refused = self.failures.last().map(|failure| failure.entry.clone());
        let refused = refused.filter(|_| error.kind() == ErrorKind::Review);
        for entry in local.into_iter().filter(|entry| Some(entry) != refused.as_ref()) {
            match self.loader.load_local(&entry) {
                Ok(table) => {
                    self.serve(entry, &table);
                    return Ok(());
                }
                Err(error) => {
                    tracing::warn!(version = entry.version.0, %error, "the local copy cannot be served")
                }
            }
        }
        // Replicas that are running still serve the version before, and so should this one.
        let newest = refused.filter(|_| self.pin.is_none()).map_or(0, |entry| entry.version.0);
        for version in (1..newest).rev().take(VERSIONS_TO_FALL_BACK as usize) {
            if let Ok(Some(wanted)) = uplink.wait(uplink.entry(Version(version)))?
                && let Ok(table) = self.loader.load(&wanted, false, false, &Default::default())
            {
                self.serve(wanted.0, &table);
                return Ok(());
            }
        }
        self.tidy();
        Err(error)
    }

    /// Looks at the store and at the served files. Returns the table that is served from now on,
    /// if that is another.
    pub(super) fn sync(&mut self, effort: Effort) -> Result<Option<Table>> {
        self.sync_within(effort, Duration::MAX)
    }

    fn sync_within(&mut self, effort: Effort, patience: Duration) -> Result<Option<Table>> {
        // First, so that damaged rows are not served while the store is slow to answer.
        let changed = self.serving.inspect(Table::has_changed_files).unwrap_or(Ok(false));
        let followed = self.wanted(patience).and_then(|wanted| self.move_to(wanted, effort));
        let mended = match (&followed, changed) {
            (Ok(Some(_)), _) | (_, Ok(false)) => Ok(None),
            (_, changed) => self.mend(changed.err(), effort),
        };
        self.report(mended.as_ref().err().or(followed.as_ref().err()));
        let next = [&followed, &mended].into_iter().flatten().flatten().next().cloned();
        let table = next.map(|(entry, table)| {
            self.serve(entry, &table);
            table
        });
        mended.and(followed).map(|_| table)
    }

    fn report(&self, error: Option<&Error>) {
        let Loader { uplink, config, source, .. } = &self.loader;
        let error = error.filter(|_| !uplink.is_stopped());
        uplink.health().failures += u64::from(error.is_some());
        let before = std::mem::replace(&mut uplink.health().last_error, error.cloned());
        // A sidecar's caller gets the error itself.
        if let Some(error) = error.filter(|&error| Some(error) != before.as_ref())
            && !config.is_sidecar
        {
            tracing::warn!(table = source, %error, "cannot follow the table");
        }
    }

    /// The entry of the version that should be served.
    fn wanted(&self, patience: Duration) -> Result<Stored<LogEntry>> {
        // Read before the store, since another process may be ahead of us by the time it answers.
        let Loader { cache, uplink, source, .. } = &self.loader;
        let (local, served) = (cache.newest(), self.serving.entry());
        let look = async {
            let latest = uplink.latest().await?;
            let version = self.pin.unwrap_or(latest);
            match &served {
                // A pin holds even if the table is made anew.
                Some(entry) if self.pin == Some(entry.version) => {
                    Ok((entry.clone(), entry.encode().into()))
                }
                _ => uplink.entry(version).await?.ok_or_else(|| {
                    Error::call(format_args!(
                        "{}: there is no version {version}; the newest is {latest}",
                        uplink.store
                    ))
                }),
            }
        };
        let wanted = uplink.wait_at_most(patience, look)?;
        let (entry, root) = (&wanted.0, cache.root.display());
        let Some(local) = local.as_ref().or(served.as_ref()) else {
            return Ok(wanted);
        };
        if local.table_id != entry.table_id {
            return match cache.source().filter(|other| other != source) {
                Some(other) => Err(Error::call(format_args!(
                    "{root}: this folder follows another table, {other}; give each table a folder of its own"
                ))),
                None => Ok(wanted),
            };
        }
        if local.version > entry.version && self.pin.is_none() {
            return Err(Error::retry(format_args!(
                "{}: its newest version is {}, but {root} has {} already; wait for a stale mirror to catch up, or pin the version to go back",
                uplink.store, entry.version, local.version
            )));
        }
        Ok(wanted)
    }

    fn move_to(&mut self, wanted: Stored<LogEntry>, effort: Effort) -> Result<Option<Loaded>> {
        let is_served = self.serving.entry().as_ref() == Some(&wanted.0);
        if is_served && effort != Effort::Repair && self.loader.is_in_place(&wanted.0) {
            return Ok(None);
        }
        self.load_unless_just_failed(wanted, effort).map(Some)
    }

    /// Opens the served version again after its files have changed, and fetches any that are damaged.
    fn mend(&mut self, damage: Option<Error>, effort: Effort) -> Result<Option<Loaded>> {
        let Some(entry) = self.serving.entry() else { return Ok(None) };
        let Some(damage) = damage else {
            return self.loader.load_local(&entry).map(|table| Some((entry, table)));
        };
        // Another process has moved the folder on, and loading this version would move it back.
        if self.loader.cache.entry(entry.version).as_ref() != Some(&entry) {
            return Err(damage);
        }
        let bytes = entry.encode().into();
        match self.load_unless_just_failed((entry, bytes), effort) {
            Ok(loaded) => {
                tracing::warn!(%damage, "a served file was changed, and has been fetched again");
                Ok(Some(loaded))
            }
            Err(error) => Err(Error::new(
                damage.kind(),
                format_args!("{damage}; fetching it again failed: {error}"),
            )),
        }
    }

    fn load_unless_just_failed(
        &mut self,
        wanted: Stored<LogEntry>,
        effort: Effort,
    ) -> Result<Loaded> {
        let (served, mut skipped) = (self.serving.entry(), 0);
        if let Some(earlier) = self.failures.iter_mut().find(|failure| failure.entry == wanted.0) {
            if effort == Effort::Poll && earlier.polls_skipped < earlier.polls_to_skip {
                earlier.polls_skipped += 1;
                return Err(earlier.error.clone());
            }
            skipped = earlier.polls_to_skip;
        }
        let is_served = |entry: &LogEntry| served.as_ref() == Some(entry);
        self.failures.retain(|failure| is_served(&failure.entry) != is_served(&wanted.0));
        self.is_littered = true;
        let started = Instant::now();
        let is_repair = effort == Effort::Repair;
        let kept = if is_repair { None } else { self.serving.inspect(Table::kept_shards) };
        let loaded =
            self.loader.load(&wanted, self.pin.is_some(), is_repair, &kept.unwrap_or_default());
        let error = match loaded {
            Ok(table) => {
                tracing::debug!(elapsed = ?started.elapsed(), "fetched, verified and warmed");
                return Ok((wanted.0, table));
            }
            Err(error) => error,
        };
        let polls_to_skip = match error.kind() {
            ErrorKind::Review | ErrorKind::Upgrade => u32::MAX,
            ErrorKind::FetchAgain => skipped.saturating_mul(2).clamp(1, MOST_POLLS_SKIPPED),
            _ => 0,
        };
        let (entry, polls_skipped) = (wanted.0, 0);
        self.failures.push(Failure { entry, error: error.clone(), polls_to_skip, polls_skipped });
        Err(error)
    }

    fn serve(&self, entry: LogEntry, table: &Table) {
        let source = &self.loader.source;
        if self.serving.entry().is_some_and(|before| before.table_id != entry.table_id) {
            tracing::warn!(table = source, "the table was made anew; following the new one");
        }
        tracing::info!(table = source, version = entry.version.0, "serving a new version");
        self.serving.swap_in(entry, table);
    }

    /// Frees and deletes the versions that nobody needs, and returns whether to try again later.
    pub(super) fn tidy(&mut self) -> bool {
        let is_in_use = self.serving.free_unused();
        if !self.loader.is_claimed() {
            return is_in_use;
        }
        let served = self.serving.entry().map(|entry| entry.manifest);
        let tidied = match self.loader.cache.try_lock() {
            Ok(Some(writer)) => writer.tidy(served, std::mem::take(&mut self.is_littered)),
            Ok(None) => Ok(true),
            // It is read-only, so nothing was added to it either.
            Err(_) => Ok(false),
        };
        let tidied =
            tidied.inspect_err(|error| tracing::warn!(%error, "cannot delete an old version"));
        tidied.unwrap_or(false) || is_in_use
    }
}
