//! Reads a table's log: which versions there are, and what each holds.
//!
//! The log is listed where the store allows it. Elsewhere it is probed forward from the hint in
//! `latest`. [`newest`] has the rule that compares the two.

use std::sync::atomic::Ordering::Relaxed;

use futures::TryStreamExt;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest};
use keyship_artifacts::{Digest, Error, ErrorKind, Result, Version, paths};

use crate::store::Store;
use crate::{folder, newest};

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
        let listed = if self.is_web() { None } else { Some(self.list_log(None).await) };
        match listed {
            Some(listed) if !self.may_probe(&listed) => listed,
            refused => {
                let end = async { self.probe(self.hint().await?).await };
                self.versions_up_to(or_refusal(end.await, refused.and_then(Result::err))?).await
            }
        }
    }

    /// The newest version, `None` if there is no table, or an error if the newest entry is lost.
    /// In a bucket it costs two requests, however long the log is.
    pub async fn latest(&self) -> Result<Option<Version>> {
        newest::find(|| self.hint(), |hint| self.end_from(hint), |path| self.place(path)).await
    }

    /// The highest version that has an entry, even if a higher one has lost its own.
    pub async fn end_of_log(&self) -> Result<Option<Version>> {
        if let Some(dir) = self.local_dir() {
            return folder::end_of_log(dir, None);
        }
        let has_looked = self.0.newest_seen.load(Relaxed) > 0 && !self.is_web();
        self.end_from(if has_looked { None } else { self.hint().await? }).await
    }

    /// The highest number that was ever given to a version, whether or not its entry is lost.
    pub async fn highest_number(&self) -> Result<Option<Version>> {
        let hint = self.hint().await?;
        let end = match self.local_dir() {
            Some(_) => self.end_of_log().await?,
            None => self.end_from(hint).await?,
        };
        Ok(end.max(hint))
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

    /// The highest entry, looked for from the hint or from the last look, whichever is higher.
    async fn end_from(&self, hint: Option<Version>) -> Result<Option<Version>> {
        let seen = Some(Version(self.0.newest_seen.load(Relaxed))).filter(|seen| seen.0 > 0);
        let start = hint.max(seen);
        let listed = if self.is_web() { None } else { Some(self.list_end(start).await) };
        let end = match listed {
            Some(listed) if !self.may_probe(&listed) => listed?,
            refused => or_refusal(self.probe(start).await, refused.and_then(Result::err))?,
        };
        self.0.newest_seen.store(end.map_or(0, |version| version.0), Relaxed);
        Ok(end)
    }

    async fn list_end(&self, start: Option<Version>) -> Result<Option<Version>> {
        if let Some(dir) = self.local_dir() {
            return folder::end_of_log(dir, start);
        }
        match self.list_log(start).await?.pop() {
            // The table was made anew, or has lost an entry.
            None if start.is_some() => Ok(self.list_log(None).await?.pop()),
            end => Ok(end),
        }
    }

    /// The versions in order. A bucket leaves out those before `start`.
    async fn list_log(&self, start: Option<Version>) -> Result<Vec<Version>> {
        if let Some(dir) = self.local_dir() {
            return folder::versions(dir);
        }
        let log = self.object_path(paths::LOG);
        let listing = match start.map(|start| paths::log_entry(Version(start.0 - 1))) {
            Some(before) => self.objects().list_with_offset(Some(&log), &self.object_path(&before)),
            None => self.objects().list(Some(&log)),
        };
        let versions = listing.try_filter_map(|file| {
            let name = self.table_path(&file.location).strip_prefix("log/");
            std::future::ready(Ok(name.and_then(paths::version_of)))
        });
        let mut versions: Vec<_> =
            versions.try_collect().await.map_err(|error| self.error(paths::LOG, error))?;
        versions.sort_unstable();
        Ok(versions)
    }

    /// A policy may let a reader get files but not list them.
    fn may_probe<T>(&self, listed: &Result<T>) -> bool {
        self.local_dir().is_none() && listed.as_ref().is_err_and(|e| e.kind() == ErrorKind::FixCall)
    }

    /// The last of the entries that follow `start`, or if that has none, the first version.
    async fn probe(&self, start: Option<Version>) -> Result<Option<Version>> {
        for Version(start) in start.into_iter().chain([Version(1)]) {
            if self.has_entry(start).await? {
                return Ok(Some(Version(self.last_of_run(start, u64::checked_add).await?)));
            }
        }
        Ok(None)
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

    /// The far end of the entries that follow `found` in one direction. The step doubles until it
    /// misses, and then halves.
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
        Ok(self.read_if_present(&path, MAX_MANIFEST_BYTES).await?.is_some())
    }

    /// The version that `latest` names, unless it is missing or holds no number.
    async fn hint(&self) -> Result<Option<Version>> {
        if let Some(dir) = self.local_dir() {
            return Ok(folder::hint(dir));
        }
        match self.read_if_present(paths::LATEST, newest::MAX_HINT_BYTES).await {
            Err(too_long) if too_long.kind() == ErrorKind::FetchAgain => Ok(None),
            bytes => Ok(bytes?.and_then(|bytes| newest::parse_hint(&bytes))),
        }
    }
}

/// If probing finds nothing either, the refusal of the listing is the better explanation.
fn or_refusal(probed: Result<Option<Version>>, refusal: Option<Error>) -> Result<Option<Version>> {
    match (probed, refusal) {
        (Ok(None), Some(refusal)) => Err(refusal),
        (probed, _) => probed,
    }
}
