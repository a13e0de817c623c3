//! Reads a table's log: which versions there are, and what each holds.
//!
//! The log is listed where the store allows it. Elsewhere it is probed forward from `latest`,
//! which is only a hint: it may be behind, ahead, damaged or missing.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt};
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest};
use keyship_artifacts::{Digest, Error, ErrorKind, Result, Version, paths};
use object_store::ObjectStoreExt;

use crate::Store;

/// The names in one page of a listing, on every store that we know.
const LISTING_PAGE: usize = 1000;

/// A version whose manifest is still there.
#[derive(Clone, Debug, PartialEq)]
pub struct Published {
    /// When and why it was published.
    pub entry: LogEntry,
    /// Its rows.
    pub manifest: Manifest,
}

impl Store {
    /// Every version in the log, oldest first, collected ones too. Empty if there is no table.
    pub async fn versions(&self) -> Result<Vec<Version>> {
        let listed = if self.is_web() { None } else { Some(self.list_log(0, usize::MAX).await) };
        match listed {
            Some(listed) if !self.may_probe(&listed) => listed,
            denied => {
                let latest = self.probe_or(denied.and_then(Result::err)).await?;
                self.versions_up_to(latest).await
            }
        }
    }

    /// The newest version, or `None` if there is no table. Asking again costs one request.
    ///
    /// In a local folder, where looking is free, a lost newest entry is an error, as it is to `Table`.
    pub async fn latest(&self) -> Result<Option<Version>> {
        match self.local_dir() {
            Some(_) => self.checked_latest().await,
            None => self.end_of_log().await,
        }
    }

    /// The newest version, unless the hint shows that a newer one has lost its entry.
    pub async fn checked_latest(&self) -> Result<Option<Version>> {
        // Read first: the hint is written after its entry. Only a replica's ever moves back.
        let hint = Version(self.hint().await?);
        let end = self.end_of_log().await?;
        if end.is_some_and(|end| end < hint) && self.hint().await? == hint.0 {
            let cause = format!("it is missing, though {} names it", self.place(paths::LATEST));
            return Err(Error::damaged(self.place(&paths::log_entry(hint)), cause));
        }
        Ok(end)
    }

    /// The highest version in the log, whatever the hint says.
    pub async fn end_of_log(&self) -> Result<Option<Version>> {
        let listed = if self.is_web() { None } else { Some(self.list_latest().await) };
        let latest = match listed {
            Some(listed) if !self.may_probe(&listed) => listed?,
            denied => self.probe_or(denied.and_then(Result::err)).await?,
        };
        self.0.newest_seen.store(latest.map_or(0, |version| version.0), Relaxed);
        Ok(latest)
    }

    /// The log entry of `version`.
    pub async fn entry(&self, version: Version) -> Result<LogEntry> {
        if let Some(entry) = self.entry_if_present(version).await? {
            return Ok(entry);
        }
        let latest = self.latest().await?.ok_or_else(|| self.no_table())?;
        // gc keeps every entry, so only a replica's log has gaps.
        if (Version(1)..latest).contains(&version)
            && matches!(self.size(paths::REPLICA_MARKER).await, Ok(None))
        {
            return Err(self.missing(&paths::log_entry(version)));
        }
        Err(Error::call(format!(
            "{self}: there is no version {version}; the newest is {latest}, and `keyship versions` \
             lists them all"
        )))
    }

    /// The log entry of `version`, or `None` if there is none.
    pub async fn entry_if_present(&self, version: Version) -> Result<Option<LogEntry>> {
        let path = paths::log_entry(version);
        let bytes = self.read_if_present(&path, MAX_MANIFEST_BYTES).await?;
        bytes.map(|bytes| LogEntry::decode(&bytes, version, &self.place(&path))).transpose()
    }

    /// The manifest named `digest`, or `None` if it was collected.
    pub async fn manifest_if_present(&self, digest: Digest) -> Result<Option<Manifest>> {
        let path = paths::manifest(digest);
        let bytes = self.read_if_present(&path, MAX_MANIFEST_BYTES).await?;
        bytes.map(|bytes| Manifest::decode(&bytes, digest, &self.place(&path))).transpose()
    }

    /// The entry and manifest of `version`, or of the newest.
    pub async fn published(&self, version: Option<Version>) -> Result<Published> {
        let newest = async || self.latest().await?.ok_or_else(|| self.no_table());
        let mut wanted = match version {
            Some(version) => version,
            None => newest().await?,
        };
        loop {
            let entry = self.entry(wanted).await?;
            if let Some(manifest) = self.manifest_if_present(entry.manifest).await? {
                return Ok(Published { entry, manifest });
            }
            match newest().await? {
                newest if newest <= wanted => {
                    return Err(self.missing(&paths::manifest(entry.manifest)));
                }
                // It was replaced and collected while we looked.
                newest if version.is_none() => wanted = newest,
                _ => return Err(self.collected(wanted)),
            }
        }
    }

    /// The error for a place that has no log.
    pub fn no_table(&self) -> Error {
        Error::call(format!(
            "{self}: no table here; check the location, or make one with `keyship build`"
        ))
    }

    /// The error for a version whose files are gone.
    pub fn collected(&self, version: Version) -> Error {
        let message = format!(
            "{self}: version {version} was collected by gc; `keyship versions` shows those that \
             are left"
        );
        Error::new(ErrorKind::FetchAgain, message)
    }

    async fn list_latest(&self) -> Result<Option<Version>> {
        let mut from = self.0.newest_seen.load(Relaxed);
        if from == 0 && self.local_dir().is_none() {
            let first_page = self.list_log(0, LISTING_PAGE).await?;
            if first_page.len() < LISTING_PAGE {
                return Ok(first_page.last().copied());
            }
            from = self.hint().await?;
        }
        match self.list_log(from, usize::MAX).await?.last() {
            // The table was made anew, or the hint is wrong.
            None if from > 0 => Ok(self.list_log(0, usize::MAX).await?.last().copied()),
            latest => Ok(latest.copied()),
        }
    }

    /// The first `limit` versions from `from` on, in order.
    async fn list_log(&self, from: u64, limit: usize) -> Result<Vec<Version>> {
        let mut versions: Vec<Version> = match self.local_dir() {
            Some(dir) => list_local(&dir.join(paths::LOG)).map_err(|e| Error::io(self, &e))?,
            None => {
                let log = self.object_path(paths::LOG);
                let listing = match from.checked_sub(1).map(Version).map(paths::log_entry) {
                    Some(last) => {
                        self.objects().list_with_offset(Some(&log), &self.object_path(&last))
                    }
                    None => self.objects().list(Some(&log)),
                };
                let versions = listing.try_filter_map(|file| {
                    let name = self.table_path(&file.location).strip_prefix("log/");
                    std::future::ready(Ok(name.and_then(paths::version_of)))
                });
                let versions = versions.take(limit).try_collect().await;
                versions.map_err(|error| self.error(paths::LOG, error))?
            }
        };
        versions.sort_unstable();
        Ok(versions)
    }

    /// A policy may let a reader get files but not list them.
    fn may_probe<T>(&self, listed: &Result<T>) -> bool {
        self.local_dir().is_none() && listed.as_ref().is_err_and(|e| e.kind() == ErrorKind::FixCall)
    }

    /// Probes, and returns the error of a refused listing unless that finds a version.
    async fn probe_or(&self, refusal: Option<Error>) -> Result<Option<Version>> {
        match (self.probe().await, refusal) {
            (Ok(None) | Err(_), Some(refusal)) => Err(refusal),
            (probed, _) => probed,
        }
    }

    async fn probe(&self) -> Result<Option<Version>> {
        for start in [self.hint().await?, 1] {
            if start > 0 && self.has_entry(start).await? {
                return Ok(Some(Version(self.last_of_run(start, u64::checked_add).await?)));
            }
        }
        // A 403 passed for a missing file so far. With nothing readable, it is the cause.
        Ok(self.entry_if_present(Version(1)).await?.map(|entry| entry.version))
    }

    /// The versions up to `latest` without a gap, which in all but a replica start at 1.
    async fn versions_up_to(&self, latest: Option<Version>) -> Result<Vec<Version>> {
        /// Bounds the memory that a server which answers every name can make us use.
        const MOST: u64 = 1 << 24;
        let Some(Version(latest)) = latest else { return Ok(Vec::new()) };
        let first = match self.has_entry(1).await? {
            true => 1,
            false => self.last_of_run(latest, u64::checked_sub).await?,
        };
        Ok((first.max(latest.saturating_sub(MOST))..=latest).map(Version).collect())
    }

    /// The far end of the entries that follow `found` in one direction: doubles, then halves.
    async fn last_of_run(&self, mut found: u64, go: fn(u64, u64) -> Option<u64>) -> Result<u64> {
        let (mut step, mut growing) = (1u64, true);
        while step > 0 {
            match go(found, step) {
                Some(next) if self.has_entry(next).await? => found = next,
                _ => growing = false,
            }
            step = if growing { step.saturating_mul(2) } else { step / 2 };
        }
        Ok(found)
    }

    async fn has_entry(&self, version: u64) -> Result<bool> {
        let path = paths::log_entry(Version(version));
        match self.objects().head(&self.object_path(&path)).await {
            Ok(_) => Ok(true),
            Err(error) if looks_absent(&error) => Ok(false),
            Err(error) => Err(self.error(&path, error)),
        }
    }

    /// The number in `latest`, or 0.
    async fn hint(&self) -> Result<u64> {
        match self.read_if_present(paths::LATEST, 32).await {
            Ok(Some(text)) => Ok(String::from_utf8_lossy(&text).trim().parse().unwrap_or(0)),
            Err(error) if error.kind() == ErrorKind::Retry => Err(error),
            _ => Ok(0),
        }
    }
}

/// To those who may not list it, a bucket answers 403 for a missing file, as does a CDN before it.
fn looks_absent(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotFound { .. })
        || error.to_string().contains("403 Forbidden")
}

fn list_local(log: &Path) -> io::Result<Vec<Version>> {
    let files = match std::fs::read_dir(log) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        files => files?,
    };
    let versions = files.map(|file| Ok(file?.file_name().to_str().and_then(paths::version_of)));
    versions.filter_map(Result::transpose).collect()
}
