//! All that one writer does to a table: read the base version, ship shards, commit.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use keyship_artifacts::log::{LogEntry, PatchInfo, Reason};
use keyship_artifacts::manifest::{Manifest, ShardInfo};
use keyship_artifacts::routing::Evidence;
use keyship_artifacts::{Digest, Error, ErrorKind, Result, Version, paths};
use keyship_store::{Published, Store, block_on};
use tempfile::{TempDir, TempPath};

use super::claim::names_of;
use super::commit::{self, LogHead, MOST_RACES};
use super::gates;
use super::lease::Lease;
use super::location::check_writable;
use super::lost::{is_damage, write_off_damage};
use super::new_folder::NewFolder;
use super::receipts::{self, Receipt};
use super::ship::{ShipQueue, Shipper, StagedShard, Uploads};
use crate::source_version;

/// How long removing a finished build's receipts may take. If the store is down, gc takes them.
const CLEARING_TIME: Duration = Duration::from_secs(3);

/// How to publish.
#[derive(Clone, Debug, Default)]
pub struct PublishOptions {
    /// Passes the gates, and lets a build replace a version that was published while it ran.
    pub force: bool,
    /// Verifies every file that would be reused, and replaces those that are damaged.
    pub repair: bool,
    /// Spares the requests that race the store's create-if-absent, if this job has done that.
    pub skip_race_check: bool,
    /// Where the shards of a table in a bucket are written before their upload.
    pub scratch: PathBuf,
}

/// What to commit.
#[derive(Clone, Debug)]
pub struct NewVersion {
    /// The rows.
    pub manifest: Manifest,
    /// A build or an update.
    pub reason: Reason,
    /// What was measured when the routing was learned.
    pub routing: Option<Evidence>,
    /// The patches that were put.
    pub patches: Vec<PatchInfo>,
    /// The highest sequence applied; with `None`, that of the version before.
    pub sequence: Option<i128>,
    /// The change files that were applied, or the source's version.
    pub applied: Vec<String>,
}

/// How a commit ended.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Outcome {
    /// Ours is the new version.
    Published(LogEntry),
    /// This version, the newest, has the same rows already.
    Unchanged(LogEntry),
    /// This version replaced the base while we worked, and nothing of ours was published.
    LostRace(LogEntry),
}

/// Publishes at most one version. Dropping it cleans up, whatever happened.
pub struct Publisher {
    // Dropped in this order: the jobs end, then staging and lease go, then an unused folder.
    queue: ShipQueue,
    shipper: Arc<Shipper>,
    new_folder: Option<NewFolder>,
    head: Option<LogHead>,
    /// What the gates compare with: the base, or what a repair found before a damaged entry.
    last_sound: Option<Published>,
    force: bool,
    repair: bool,
}

impl Publisher {
    /// Reads the newest version at `location` and takes a lease, which also protects that version.
    pub fn begin(location: &str, options: PublishOptions) -> Result<Self> {
        Self::begin_in(Store::open(location)?, options)
    }

    /// [`Publisher::begin`] for a store that is open already.
    pub fn begin_in(store: Store, options: PublishOptions) -> Result<Self> {
        let PublishOptions { force, repair, skip_race_check, scratch } = options;
        block_on(async {
            let head = LogHead::read(&store, repair).await?;
            check_writable(&store).await?;
            check_not_held(&store, head.as_ref())?;
            let new_folder = NewFolder::if_absent(&store);
            let lease = Lease::begin(&store).await?;
            if !skip_race_check {
                lease.claim.check_racing_creates().await?;
            }
            let (head, last_sound) = protect_newest(&lease, head, repair).await?;
            let shipper = Arc::new(Shipper::new(lease, repair, scratch));
            Ok(Self {
                queue: ShipQueue::start()?,
                shipper,
                new_folder,
                head,
                last_sound,
                force,
                repair,
            })
        })
    }

    /// The table.
    pub fn store(&self) -> &Store {
        &self.shipper.lease.store
    }

    /// The version that was the newest at the start. `None` for a new table, and for one whose
    /// newest version a repair could not read.
    pub fn base(&self) -> Option<&Published> {
        let newest = self.head.as_ref()?.version;
        self.last_sound.as_ref().filter(|sound| sound.entry.version == newest)
    }

    /// The gates that need no shard, and so can be asked before any work is done.
    pub fn check_schema(&self, outline: &Manifest) -> Result<()> {
        if self.force {
            Ok(())
        } else {
            gates::check_schema(self.store(), self.last_sound.as_ref(), outline)
        }
    }

    /// An empty folder for the files of one shard.
    pub fn stage(&self) -> Result<TempDir> {
        self.shipper.stage()
    }

    /// A folder for a patch that is being written.
    pub(crate) fn scratch(&self) -> std::io::Result<&Path> {
        self.shipper.scratch()
    }

    /// Queues a shard. Blocks while the queue is full, and fails if an earlier job did.
    pub fn put_shard(&self, shard: StagedShard) -> Result<()> {
        if !self.shipper.is_new(&shard.info) {
            return Ok(());
        }
        let shipper = self.shipper.clone();
        self.queue.push(move || block_on(shipper.ship_shard(shard)))
    }

    /// Queues a copy of another table's shard, made of hard links where that is possible.
    pub fn copy_shard(&self, from: &Store, shard: &ShardInfo) -> Result<()> {
        if !self.shipper.is_new(shard) {
            return Ok(());
        }
        let (shipper, from, shard) = (self.shipper.clone(), from.clone(), shard.clone());
        self.queue.push(move || block_on(shipper.copy_shard(&from, &shard)))
    }

    /// Queues the patch that makes the shard `to` from the shard `from`.
    pub fn put_patch(&self, from: Digest, to: Digest, file: TempPath) -> Result<()> {
        let shipper = self.shipper.clone();
        self.queue.push(move || block_on(shipper.ship_patch(paths::patch(from, to), &file)))
    }

    /// Queues a receipt. One that cannot be stored is left out.
    pub(crate) fn put_receipt(&self, receipt: Receipt) -> Result<()> {
        let shipper = self.shipper.clone();
        self.queue.push(move || block_on(shipper.ship_receipt(&receipt)))
    }

    /// The receipts of the shards that earlier runs of `job` have delivered, which count as put.
    pub(crate) fn resume(&self, job: Digest) -> Result<Vec<Receipt>> {
        block_on(self.shipper.resume(job))
    }

    /// Removes the receipts of `job`, whichever host or run has put them.
    pub(crate) fn clear_receipts(&self, job: Digest, shard_count: u32) {
        let paths: Vec<_> = (0..shard_count).map(|number| receipts::path(job, number)).collect();
        let removing = receipts::remove(self.store(), &paths);
        block_on(async { tokio::time::timeout(CLEARING_TIME, removing).await }).ok();
    }

    /// Has a first build into a folder leave its shards there for a rerun, if it has written any.
    pub(crate) fn keep_for_rerun(&mut self) {
        self.new_folder.iter_mut().for_each(|folder| folder.awaits_rerun = true);
    }

    /// Waits until all that was queued is safely stored, and returns the totals so far.
    pub fn flush(&self) -> Result<Uploads> {
        self.queue.drain()?;
        self.shipper.sync()?;
        Ok(self.shipper.uploads())
    }

    /// From any thread: ends the uploads, and makes the calls that wait for them fail. A commit
    /// fails too, unless its log entry is on its way already.
    pub fn cancel(&self) {
        self.shipper.cancel();
    }

    /// Flushes, runs the gates, checks that every file is in the store, and commits.
    pub fn commit(&self, new: NewVersion) -> Result<Outcome> {
        self.flush()?;
        let outcome = self.commit_shipped(&new)?;
        // Only a full build's rows owe nothing to the versions whose entries are lost.
        if let Outcome::Published(newest) | Outcome::Unchanged(newest) = &outcome
            && self.repair
            && new.reason == Reason::Build
        {
            block_on(write_off_damage(self.store(), newest.version))?;
        }
        Ok(outcome)
    }

    fn commit_shipped(&self, new: &NewVersion) -> Result<Outcome> {
        let digest = new.manifest.digest();
        let is_same = |entry: &LogEntry| {
            let source = source_version::record_in(&entry.applied);
            entry.manifest == digest && new.applied.iter().all(|applied| Some(applied) == source)
        };
        let before = self.last_sound.as_ref();
        if !self.force && before.is_none_or(|before| before.entry.manifest != digest) {
            gates::check(self.store(), before, &new.manifest)?;
        }
        block_on(async {
            for _ in 0..MOST_RACES {
                let head = self.shipper.cancellable(self.prepare(new)).await?;
                let newest = head.as_ref().and_then(LogHead::own_entry);
                if let Some(entry) = newest.filter(|entry| is_same(entry)) {
                    return Ok(Outcome::Unchanged(entry.clone()));
                }
                if head != self.head {
                    let winner = newest.ok_or_else(|| self.table_vanished())?;
                    if !(self.force && new.reason == Reason::Build) {
                        return Ok(Outcome::LostRace(winner.clone()));
                    }
                    check_not_held(self.store(), head.as_ref())?;
                }
                self.shipper.cancellable(commit::put_manifest(self.store(), &new.manifest)).await?;
                let entry = self.entry_for(new, head.as_ref())?;
                if commit::append(&self.shipper.lease, &entry).await? {
                    return Ok(Outcome::Published(entry));
                }
            }
            Err(commit::kept_losing(self.store()))
        })
    }

    /// The error that names the `winner` of [`Outcome::LostRace`].
    pub fn lost_race(&self, winner: &LogEntry) -> Error {
        commit::lost_race(self.store(), winner)
    }

    /// Protects and checks the files of `new`, then looks at the end of the log.
    async fn prepare(&self, new: &NewVersion) -> Result<Option<LogHead>> {
        let store = self.store();
        let mut names: Vec<_> = new.patches.iter().map(|p| paths::patch(p.from, p.to)).collect();
        names.extend(names_of(&new.manifest));
        self.shipper.lease.protect(&names).await?;
        if let Some(path) = commit::first_missing(store, &new.manifest).await? {
            return Err(Error::call(format!(
                "{}: not published, as this file is missing or cut short; check that every host \
                 writes to the same destination (a bucket or a shared folder), and build again",
                store.place(&path)
            )));
        }
        let head = LogHead::read(store, self.repair).await?;
        let newest = head.as_ref().and_then(LogHead::own_entry);
        if self.repair && newest.is_some_and(|entry| entry.manifest == new.manifest.digest()) {
            commit::put_manifest(store, &new.manifest).await?;
            commit::put_hint(store, head.as_ref().map_or(Version(0), |head| head.version)).await;
        }
        Ok(head)
    }

    fn entry_for(&self, new: &NewVersion, head: Option<&LogHead>) -> Result<LogEntry> {
        let draft = commit::next_entry(head, new.manifest.digest(), new.reason)?;
        // Patches start from the base's shards, which a forced commit may not follow.
        let follows_base = head == self.head.as_ref();
        let mut applied = new.applied.clone();
        if new.reason == Reason::Update && source_version::record_in(&applied).is_none() {
            applied.extend(
                head.and_then(LogHead::own_entry)
                    .into_iter()
                    .flat_map(source_version::carried_from),
            );
        }
        Ok(LogEntry {
            routing: new.routing,
            patches: if follows_base { new.patches.clone() } else { Vec::new() },
            sequence: new.sequence.or(draft.sequence),
            applied,
            ..draft
        })
    }

    fn table_vanished(&self) -> Error {
        let cause = "the table was removed or damaged meanwhile";
        Error::retry(format!("{}: not published: {cause}; run again", self.store()))
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.cancel();
        if let Some(folder) = &mut self.new_folder {
            self.queue.close();
            folder.names = self.shipper.names();
        }
    }
}

fn check_not_held(store: &Store, head: Option<&LogHead>) -> Result<()> {
    match head.and_then(|head| head.entry.as_ref()).filter(|entry| entry.held) {
        Some(LogEntry { version, .. }) => Err(Error::new(
            ErrorKind::Review,
            format!(
                "{store}: not published: the table is held at version {version} after a rollback; \
                 lift the hold with `keyship release {store}`"
            ),
        )),
        None => Ok(()),
    }
}

/// Leases the files of the newest version, which was `head` a moment ago. Returns the end of the log
/// and the last sound version.
async fn protect_newest(
    lease: &Lease,
    mut head: Option<LogHead>,
    repair: bool,
) -> Result<(Option<LogHead>, Option<Published>)> {
    let store = &lease.store;
    for _ in 0..MOST_RACES {
        let last_sound = read_last_sound(store, head.as_ref(), repair).await;
        if let Ok(Some(base)) = &last_sound {
            lease.protect(&names_of(&base.manifest)).await?;
        }
        // gc never takes the newest version, so one that still is was whole when leased.
        let version = head.as_ref().map(|head| head.version);
        if head.is_none() || LogHead::version(store, repair).await? == version {
            return Ok((head, last_sound?));
        }
        head = LogHead::read(store, repair).await?;
        check_not_held(store, head.as_ref())?;
    }
    Err(commit::kept_losing(store))
}

async fn read_last_sound(
    store: &Store,
    head: Option<&LogHead>,
    repair: bool,
) -> Result<Option<Published>> {
    let Some(entry) = head.and_then(|head| head.entry.as_ref()) else { return Ok(None) };
    let missing = || store.missing(&paths::manifest(entry.manifest));
    match store.manifest_if_present(entry.manifest).await.and_then(|m| m.ok_or_else(missing)) {
        Ok(manifest) => Ok(Some(Published { entry: entry.clone(), manifest })),
        Err(error) if repair && is_damage(&error) => Ok(None),
        Err(error) => Err(error),
    }
}
