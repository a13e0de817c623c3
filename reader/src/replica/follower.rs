//! Decides which version to serve, and brings it from the store to an open, approved `Table`.
//!
//! A version enters the folder's log only after it was verified and approved, and every way to a
//! `Table` leads through [`Follower::approve`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{IndexCoding, Manifest};
use keyship_artifacts::{Error, ErrorKind, Result, Version, paths};
use keyship_store::Store;
use keyship_store::folder::{self, Subset};
use keyship_store::local::failed_at;

use super::builder::Config;
use super::cache::{Cache, Writer};
use super::fetch::Fetch;
use super::uplink::{Stored, Uplink};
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

/// A version that was fetched in vain. Fetching it at every poll would only load the store.
struct Failure {
    entry: LogEntry,
    error: Error,
    polls_to_skip: u32,
    polls_skipped: u32,
}

pub(super) struct Follower {
    pub(super) config: Config,
    uplink: Arc<Uplink>,
    cache: Cache,
    /// The store as the marker names it.
    source: String,
    served: Option<(LogEntry, Table)>,
    failure: Option<Failure>,
    /// Whether the folder may hold files that no manifest names.
    is_littered: bool,
}

impl Follower {
    pub(super) fn new(store: Store, cache_dir: &Path, config: Config) -> Result<Self> {
        if keyship_store::is_url(&cache_dir.to_string_lossy()) {
            let shown = keyship_store::display_location(&cache_dir.to_string_lossy());
            return Err(Error::call(format_args!(
                "{shown}: a replica is kept in a local folder; name the table first and the folder second"
            )));
        }
        keyship_store::check_path(&cache_dir.to_string_lossy())?;
        let absolute = |path: &Path| std::path::absolute(path).map_err(failed_at(path));
        let source = match store.local_dir() {
            Some(dir) => absolute(dir)?.display().to_string(),
            None => store.to_string(),
        };
        Ok(Self {
            source: source.trim_end_matches('/').into(),
            uplink: Arc::new(Uplink::new(store, config.bytes_per_second)),
            cache: Cache { root: absolute(cache_dir)? },
            config,
            served: None,
            failure: None,
            is_littered: true,
        })
    }

    pub(super) fn uplink(&self) -> Arc<Uplink> {
        self.uplink.clone()
    }

    /// The version to start with: the store's, or else the best that the folder has.
    pub(super) fn first(&mut self) -> Result<Table> {
        let mut local: Vec<_> = self.cache.entries().collect();
        let is_ours = self.cache.source().is_none_or(|source| source == self.source);
        local.retain(|entry| is_ours && self.config.pin.is_none_or(|pin| pin == entry.version));
        let patience = if local.is_empty() { Duration::MAX } else { START_PATIENCE };
        let error = match self.sync_within(Effort::Refresh, patience) {
            Ok(table) => return Ok(table.expect("nothing was served before")),
            Err(error) => error,
        };
        let refused = self.failure.as_ref().map(|failure| failure.entry.clone());
        let refused = refused.filter(|_| error.kind() == ErrorKind::Review);
        for entry in local.into_iter().filter(|entry| Some(entry) != refused.as_ref()) {
            match self.open(&entry, false).and_then(|table| self.approve(table)) {
                Ok(table) => return Ok(self.serve(entry, table)),
                Err(error) => {
                    tracing::warn!(version = entry.version.0, %error, "the local copy cannot be served")
                }
            }
        }
        // Replicas that are running still serve the version before, and so should this one.
        let newest =
            refused.filter(|_| self.config.pin.is_none()).map_or(0, |entry| entry.version.0);
        for version in (1..newest).rev().take(VERSIONS_TO_FALL_BACK as usize) {
            if let Ok(Some(wanted)) = self.uplink.wait(self.uplink.entry(Version(version)))?
                && let Ok(table) = self.obtain(&wanted, Effort::Refresh)
            {
                return Ok(self.serve(wanted.0, table));
            }
        }
        self.tidy();
        Err(error)
    }

    /// Looks at the store, and returns the table to serve from now on, if that is another.
    pub(super) fn sync(&mut self, effort: Effort) -> Result<Option<Table>> {
        self.sync_within(effort, Duration::MAX)
    }

    fn sync_within(&mut self, effort: Effort, patience: Duration) -> Result<Option<Table>> {
        let synced = self.wanted(patience).and_then(|wanted| self.move_to(wanted, effort));
        let error = synced.as_ref().err().filter(|_| !self.uplink.is_stopped());
        let before = std::mem::replace(&mut self.uplink.health().last_error, error.cloned());
        // A sidecar's caller gets the error itself.
        if let Some(error) = error.filter(|&error| Some(error) != before.as_ref())
            && !self.config.is_sidecar
        {
            tracing::warn!(table = self.source, %error, "cannot follow the table");
        }
        synced
    }

    /// The entry of the version that should be served.
    fn wanted(&self, patience: Duration) -> Result<Stored<LogEntry>> {
        // Read before the store, since another process may be ahead of us by the time it answers.
        let (local, uplink) = (self.cache.newest(), &self.uplink);
        let look = async {
            let latest = uplink.latest().await?;
            let version = self.config.pin.unwrap_or(latest);
            match &self.served {
                // A pin holds even if the table is made anew.
                Some((entry, _)) if self.config.pin == Some(entry.version) => {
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
        let silent = |_| {
            Error::retry(format_args!(
                "{}: no answer in {patience:?}; try again later",
                uplink.store
            ))
        };
        let wanted = uplink
            .wait(async { tokio::time::timeout(patience, look).await })?
            .map_err(silent)??;
        let (entry, root) = (&wanted.0, self.cache.root.display());
        let Some(local) = local.as_ref().or(self.served.as_ref().map(|(entry, _)| entry)) else {
            return Ok(wanted);
        };
        if local.table_id != entry.table_id {
            return match self.cache.source().filter(|source| *source != self.source) {
                Some(other) => Err(Error::call(format_args!(
                    "{root}: this folder follows another table, {other}; give each table a folder of its own"
                ))),
                None => Ok(wanted),
            };
        }
        if local.version > entry.version && self.config.pin.is_none() {
            return Err(Error::retry(format_args!(
                "{}: its newest version is {}, but {root} has {} already; wait for a stale mirror to catch up, or pin the version to go back",
                uplink.store, entry.version, local.version
            )));
        }
        Ok(wanted)
    }

    fn move_to(&mut self, wanted: Stored<LogEntry>, effort: Effort) -> Result<Option<Table>> {
        let entry = &wanted.0;
        let is_served = self.served.as_ref().is_some_and(|(served, _)| served == entry);
        if is_served && effort != Effort::Repair && self.is_in_place(entry) {
            return Ok(None);
        }
        let mut earlier = self.failure.take().filter(|failure| failure.entry == *entry);
        if let Some(failure) = &mut earlier
            && effort == Effort::Poll
            && failure.polls_skipped < failure.polls_to_skip
        {
            failure.polls_skipped += 1;
            let error = failure.error.clone();
            self.failure = earlier;
            return Err(error);
        }
        let started = Instant::now();
        match self.obtain(&wanted, effort) {
            Ok(table) => {
                tracing::debug!(elapsed = ?started.elapsed(), "fetched, verified and warmed");
                Ok(Some(self.serve(wanted.0, table)))
            }
            Err(error) => {
                let skipped = earlier.map_or(0, |failure| failure.polls_to_skip);
                let polls_to_skip = match error.kind() {
                    ErrorKind::Review | ErrorKind::Upgrade => u32::MAX,
                    ErrorKind::FetchAgain => skipped.saturating_mul(2).clamp(1, MOST_POLLS_SKIPPED),
                    _ => 0,
                };
                self.failure = Some(Failure {
                    entry: wanted.0,
                    error: error.clone(),
                    polls_to_skip,
                    polls_skipped: 0,
                });
                Err(error)
            }
        }
    }

    fn serve(&mut self, entry: LogEntry, table: Table) -> Table {
        if let Some((before, previous)) = &self.served {
            table.inherit_hot_keys(previous);
            if before.table_id != entry.table_id {
                tracing::warn!(
                    table = self.source,
                    "the table was made anew; following the new one"
                );
            }
        }
        tracing::info!(table = self.source, version = entry.version.0, "serving a new version");
        self.served = Some((entry, table.clone()));
        table
    }

    fn subset(&self, manifest: &Manifest) -> Subset {
        Subset::of(manifest.plan.shard_count, &self.config.shards)
    }

    /// What the folder records for `entry` once it also has our shards.
    fn subset_to_record(&self, entry: &LogEntry, manifest: &Manifest) -> Subset {
        let is_shared = !self.config.is_sidecar
            && self.cache.root.join(paths::manifest(entry.manifest)).exists();
        let others = Subset::read(&self.cache.root, entry.manifest).ok().filter(|_| is_shared);
        let is_held = |number| others.as_ref().is_some_and(|others| others.contains(number));
        Subset::of(manifest.plan.shard_count, |number| {
            is_held(number) || (self.config.shards)(number)
        })
    }

    /// Whether the folder has the version, as far as names and sizes tell.
    fn is_in_place(&self, entry: &LogEntry) -> bool {
        let cache = &self.cache;
        let may_lead = |newest: LogEntry| {
            newest == *entry || (newest.table_id == entry.table_id && !self.config.is_sidecar)
        };
        cache.entry(entry.version).as_ref() == Some(entry)
            && cache.newest().is_some_and(|newest| {
                folder::hint(&cache.root) == Some(newest.version) && may_lead(newest)
            })
            && cache.manifest(entry.manifest).is_some_and(|(manifest, _)| {
                Subset::read(&cache.root, entry.manifest)
                    == Ok(self.subset_to_record(entry, &manifest))
                    && self
                        .subset(&manifest)
                        .parts(&manifest)
                        .iter()
                        .all(|shard| cache.has_sizes(shard))
            })
    }

    fn obtain(&mut self, wanted: &Stored<LogEntry>, effort: Effort) -> Result<Table> {
        let entry = &wanted.0;
        let adopt =
            |this: &Self| this.is_in_place(entry).then(|| this.open(entry, false).ok()).flatten();
        let is_claimed = self.cache.source().is_some_and(|source| source == self.source);
        if is_claimed
            && effort != Effort::Repair
            && let Some(table) = adopt(self)
        {
            return self.approve(table);
        }
        self.is_littered = true;
        let writer = match self.cache.lock(&self.uplink) {
            Ok(writer) => writer,
            // A folder that is baked into an image may be read-only.
            Err(error) => return self.approve(adopt(self).ok_or(error)?),
        };
        if !is_claimed {
            self.claim(&writer, entry)?;
        }
        let (manifest, bytes) = match self.cache.manifest(entry.manifest) {
            Some(local) => local,
            None => {
                self.uplink.wait(self.uplink.manifest(entry.manifest))??.ok_or_else(
                    || match self.config.pin {
                        Some(version) => self.uplink.store.collected(version),
                        None => self.uplink.store.missing(&paths::manifest(entry.manifest)),
                    },
                )?
            }
        };
        Fetch { uplink: &self.uplink, writer: &writer, entry, manifest: &manifest }
            .run(&self.subset(&manifest))?;
        writer.install_manifest(
            entry.manifest,
            &bytes,
            &self.subset_to_record(entry, &manifest),
        )?;
        let table = self.approve(self.open(entry, true)?)?;
        writer.commit(wanted, self.config.is_sidecar && self.config.pin.is_some())?;
        Ok(table)
    }

    /// Marks the folder as a replica, whose old versions may be deleted. A table that is there
    /// already must be a copy of the store's, and not the original.
    fn claim(&self, writer: &Writer<'_>, entry: &LogEntry) -> Result<()> {
        let local = self.cache.entries().next().filter(|_| !self.cache.is_marked());
        let refuse = |cause: &str| {
            writer.unmark()?;
            Err(Error::call(format_args!(
                "{}: {cause}; name an empty folder for the replica",
                self.cache.root.display()
            )))
        };
        if local.as_ref().is_some_and(|local| local.table_id != entry.table_id) {
            return refuse("this folder holds another table");
        }
        writer.mark(&self.source)?;
        // Either our own mark shows through the store, or the two were named the wrong way round.
        let is_original = || self.uplink.wait(self.uplink.store.size(paths::REPLICA_MARKER));
        if local.is_some() && matches!(is_original(), Ok(Ok(Some(_)))) {
            return refuse("this looks like the table itself, and not a copy of it");
        }
        Ok(())
    }

    /// Opens and warms a version that is in the folder, and checks its files unless `is_verified`.
    fn open(&self, entry: &LogEntry, is_verified: bool) -> Result<Table> {
        let (mut held, manifest) =
            folder::hold_entry(&self.cache.root, entry.clone(), "it is missing")?;
        held.subset = self.subset(&manifest);
        let is_resident =
            self.config.resident.unwrap_or(manifest.plan.index != IndexCoding::Sparse);
        if !is_verified && !is_resident {
            held.subset
                .parts(&manifest)
                .iter()
                .try_for_each(|shard| self.uplink.go_on().and(self.cache.verify(shard)))?;
        }
        let options = Table::options().huge_pages(is_resident).hot_keys(self.config.hot_bytes);
        let table = options.open_held(&self.cache.root, held, manifest)?;
        if !self.config.is_sidecar {
            table.shards().visit(&|shard| {
                self.uplink.go_on()?;
                if is_resident { shard.check_all() } else { Ok(()) }
            })?;
        }
        Ok(table)
    }

    fn approve(&self, table: Table) -> Result<Table> {
        let Some(check) = &self.config.validator else { return Ok(table) };
        match catch_unwind(AssertUnwindSafe(|| check(&table)))
            .unwrap_or_else(|_| Err("it panicked".into()))
        {
            Ok(()) => Ok(table),
            Err(why) => Err(Error::new(
                ErrorKind::Review,
                format_args!(
                    "{}: the validator refused version {}: {why}; publish a mended version, or roll back",
                    self.uplink.store,
                    table.version()
                ),
            )),
        }
    }

    /// Deletes the versions that nobody needs, and returns whether to try again later.
    pub(super) fn tidy(&mut self) -> bool {
        if self.cache.source().is_none_or(|source| source != self.source) {
            return false;
        }
        let served = self.served.as_ref().map(|(entry, _)| entry.manifest);
        let tidied = match self.cache.try_lock() {
            Ok(Some(writer)) => writer.tidy(served, std::mem::take(&mut self.is_littered)),
            Ok(None) => Ok(true),
            // It is read-only, so nothing was added to it either.
            Err(_) => Ok(false),
        };
        tidied
            .inspect_err(|error| tracing::warn!(%error, "cannot delete an old version"))
            .unwrap_or(false)
    }
}
