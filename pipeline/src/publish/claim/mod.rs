//! How writers and gc keep out of each other's way, with no lock that they share.
//!
//! A *claim* is a set of names that a live process has announced: a writer's under `leases/`
//! says "I need these", and a collector's under `gc/` says "I am about to delete these". Each
//! side announces first and then reads the other's claims, so at least one sees the other. A
//! collector that sees a lease spares the name; a writer that sees a collector waits for it.
//!
//! A full disk has no room for a claim's file. A lock on something that exists then stands in.

mod locked;
mod timed;

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::pin::pin;

use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Error, Result, paths};
use keyship_store::Store;
use keyship_store::fork::ProcessFile;

use self::locked::LockedClaim;
pub(super) use self::locked::{lock_all_names, lock_version};
use self::timed::TimedClaim;

/// Who claims.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Claimant {
    Writer,
    Collector,
}

impl Claimant {
    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Writer => "leases",
            Self::Collector => "gc",
        }
    }
}

/// Our own claim, withdrawn when it is dropped.
pub(super) struct Claim {
    store: Store,
    kind: ClaimKind,
}

enum ClaimKind {
    Locked(LockedClaim),
    Timed(TimedClaim),
    /// It names nothing, and lasts while the file is open.
    LockOnly {
        table: PathBuf,
        _lock: ProcessFile,
    },
}

/// One side's claims at one moment.
#[derive(Default)]
pub(super) struct ClaimSurvey {
    /// All that live processes claim.
    pub(super) names: HashSet<String>,
    /// Whether a collector on a full disk claims every name.
    pub(super) has_all_names: bool,
    /// How many of them there are.
    pub(super) live: usize,
    /// The claims of processes that are gone.
    pub(super) dead: Vec<DeadClaim>,
}

pub(super) struct DeadClaim {
    files: Vec<String>,
}

impl Claim {
    /// An empty claim.
    pub(super) async fn begin(store: &Store, claimant: Claimant) -> Result<Self> {
        let kind = match store.local_dir() {
            Some(dir) => ClaimKind::Locked(LockedClaim::begin(dir, claimant)?),
            None => ClaimKind::Timed(TimedClaim::begin(store, claimant).await?),
        };
        Ok(Self { store: store.clone(), kind })
    }

    /// A claim in the local `table` that is only `lock`: see [`lock_all_names`] and [`lock_version`].
    pub(super) fn of_lock(store: &Store, table: &Path, lock: File) -> Self {
        Self {
            store: store.clone(),
            kind: ClaimKind::LockOnly { table: table.into(), _lock: lock.into() },
        }
    }

    /// In a local table, the name of the claim's file.
    pub(super) fn local_name(&self) -> Option<&str> {
        match &self.kind {
            ClaimKind::Locked(claim) => Some(claim.name()),
            _ => None,
        }
    }

    /// Refuses a bucket in which several racing creates of one file can all succeed.
    pub(super) async fn check_racing_creates(&self) -> Result<()> {
        match &self.kind {
            ClaimKind::Timed(claim) => claim.check_racing_creates().await,
            _ => Ok(()),
        }
    }

    /// Adds `names`. A claim that lapsed starts anew, so what it covered must be checked again.
    pub(super) async fn announce(&self, names: &[String]) -> Result<()> {
        match &self.kind {
            ClaimKind::Locked(claim) => claim.announce(names),
            ClaimKind::Timed(claim) => claim.announce(names).await,
            ClaimKind::LockOnly { .. } => Ok(()),
        }
    }

    /// Reads the claims of `claimant`.
    pub(super) async fn survey(&self, claimant: Claimant) -> Result<ClaimSurvey> {
        match &self.kind {
            ClaimKind::Locked(claim) => locked::survey(claim.table(), claimant),
            ClaimKind::Timed(claim) => timed::survey(&self.store, claimant, Some(claim)).await,
            ClaimKind::LockOnly { table, .. } => locked::survey(table, claimant),
        }
    }

    /// Runs `work`, but only for as long as others are sure to respect the claim.
    pub(super) async fn while_live<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            let is_live = match &self.kind {
                ClaimKind::Locked(claim) => claim.is_live(),
                ClaimKind::Timed(claim) => claim.is_live().await,
                ClaimKind::LockOnly { .. } => true,
            };
            if !is_live {
                return Err(Error::retry(format!(
                    "{}: this process lost its lease, as it was paused or cut off from the store \
                     for too long; run it again",
                    self.store
                )));
            }
            let patience = self.store.lease_lifetime() / 10;
            if let Ok(result) = tokio::time::timeout(patience, &mut work).await {
                return result;
            }
        }
    }
}

/// Reads the claims of `claimant` without having one, and so by this machine's clock.
pub(super) async fn survey(store: &Store, claimant: Claimant) -> Result<ClaimSurvey> {
    match store.local_dir() {
        Some(dir) => locked::survey(dir, claimant),
        None => timed::survey(store, claimant, None).await,
    }
}

impl DeadClaim {
    /// Aborts the uploads that its process left open.
    pub(super) async fn abort_uploads(&self, store: &Store) -> Result<()> {
        timed::abort_uploads(store, &self.files).await
    }

    /// Removes the claim, and with it the record of its uploads.
    pub(super) async fn remove(&self, store: &Store) -> Result<()> {
        match store.local_dir() {
            Some(dir) => self.files.iter().try_for_each(|file| locked::remove(&dir.join(file))),
            None => super::objects::delete(store, &self.files).await,
        }
    }
}

/// The names that a version needs. The manifest is last, so whoever sees it claimed sees all.
pub(super) fn names_of(manifest: &Manifest) -> Vec<String> {
    let shards = manifest.parts().into_iter().map(|shard| paths::shard(shard.id()));
    shards.chain([paths::manifest(manifest.digest())]).collect()
}

/// The name under which a writer notes an upload in parts, for gc to abort if the writer dies.
pub(super) fn name_of_upload(path: &str, id: &str) -> String {
    format!("upload {path} {id}")
}

fn upload_of_name(name: &str) -> Option<(&str, &str)> {
    name.strip_prefix("upload ")?.split_once(' ')
}

fn lines_of<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    names.into_iter().flat_map(|name| [name, "\n"]).collect()
}
