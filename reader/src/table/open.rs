//! Opening a version, warming it, and moving on to the next.

use std::path::Path;
use std::sync::Arc;

use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Error, Result, Version};
use keyship_store::folder::{self, Access, LockedVersion, MappedShard};
use keyship_store::history::{HistoryEntry, history_in};

use super::{Handle, HotRows, KeptShards, Shards, Snapshot, Table};

/// How to open a [`Table`].
///
/// ```
/// let table = keyship_reader::Table::options().hot_keys(64 << 20).open("examples/airports")?;
/// table.preload(["FRA"])?;
/// table.get("FRA")?;
/// assert_eq!(table.hot_stats().map(|stats| stats.hits), Some(1));
/// # Ok::<(), keyship_reader::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) version: Option<Version>,
    pub(crate) access: Access,
    pub(crate) hot_bytes: usize,
    pub(crate) tag_lines: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { version: None, access: Access::Resident, hot_bytes: 0, tag_lines: true }
    }
}

impl Options {
    /// Opens this version, not the newest.
    pub fn version(mut self, version: u64) -> Self {
        self.version = Some(Version(version));
        self
    }

    /// Whether rows are loaded and mapped in pieces of 2 MiB, as they are by default. Turn it off
    /// for a table that does not fit in memory, so that a lookup reads only its own page.
    /// A table with a sparse index is always read that way.
    pub fn huge_pages(mut self, wanted: bool) -> Self {
        self.access = if wanted { Access::Resident } else { Access::Paged };
        self
    }

    /// Keeps the rows that are asked for most in a cache of at most `bytes`. It pays when traffic
    /// is skewed and the table does not fit in memory; see `docs/hot-keys.md`. Zero means no cache.
    pub fn hot_keys(mut self, bytes: usize) -> Self {
        self.hot_bytes = bytes;
        self
    }

    /// Whether the index is unfolded into *tag lines*, as it is by default. They take 3.4 bytes a
    /// key, or 1.8 where rows have one size, halve the time of a miss and speed batches up.
    /// [`Table::warm`] makes them, unless a replica or `keyship sync` has left them in the folder.
    /// Keyless and sparse tables have none, nor has one opened without [`Options::huge_pages`].
    pub fn tag_lines(mut self, wanted: bool) -> Self {
        self.tag_lines = wanted;
        self
    }

    /// Opens the table in the folder `path`.
    ///
    /// # Errors
    ///
    /// As [`Table::open`], and if the folder does not have the [`Options::version`].
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Table> {
        self.open_after(path.as_ref(), None)
    }

    fn open_after(&self, path: &Path, previous: Option<&Table>) -> Result<Table> {
        let (held, manifest) = folder::hold(path, self.version)?;
        // A link may lead to another folder by now, whose files are other files.
        let previous =
            previous.filter(|it| path.canonicalize().is_ok_and(|root| root == it.shards().root));
        self.open_held(path, held, manifest, &previous.map(Table::kept_shards).unwrap_or_default())
    }

    pub(crate) fn open_held(
        &self,
        path: &Path,
        held: LockedVersion,
        manifest: Manifest,
        kept: &KeptShards,
    ) -> Result<Table> {
        let failed = |error| Error::io(path.display(), &error);
        // Shards are mapped later, when the working directory or a link may lead elsewhere.
        let root = path.canonicalize().map_err(failed)?;
        let origin = (std::path::absolute(path).map_err(failed)?, self.clone());
        let (is_list, totals, held) = (manifest.plan.list, manifest.totals(), Arc::new(held));
        let mut shards = Shards::open(&root, manifest, self.access, &held)?;
        shards.subset = held.subset.clone();
        shards.allow_tag_lines(self.tag_lines);
        shards.take_over(kept);
        let hot = (self.hot_bytes > 0).then(|| Box::new(HotRows::new(self.hot_bytes, &shards)));
        let has_short_path = shards.has_plain_rows && hot.is_none();
        Ok(Table(Handle::new(Snapshot {
            shards,
            is_list,
            has_short_path,
            hot,
            held,
            totals,
            origin,
        })))
    }
}

impl Table {
    /// Opens the newest version of the table in the folder `path`.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if no table is there,
    /// [`FetchAgain`](crate::ErrorKind::FetchAgain) if its log or manifest is damaged, and
    /// [`Upgrade`](crate::ErrorKind::Upgrade) if it is in a newer format.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::options().open(path)
    }

    /// Other ways to open a table.
    pub fn options() -> Options {
        Options::default()
    }

    /// What opening the folder again would give, if that is another version by now. This is how
    /// to follow a folder that `keyship sync --watch` keeps fresh. Hot keys are carried over,
    /// and so are the maps and tag lines of the shards that did not change.
    ///
    /// It also gives this version anew if its files were replaced or written to, as when
    /// `keyship sync` has mended one.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// # let mut table = table;
    /// if let Some(next) = table.reopen()? {
    ///     next.warm()?;
    ///     table = next;
    /// }
    /// # assert_eq!(table.version(), 1);
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`Table::open`], and [`FetchAgain`](crate::ErrorKind::FetchAgain) if there is no other
    /// version and a file of this one was changed and is damaged.
    pub fn reopen(&self) -> Result<Option<Table>> {
        let (path, options) = &self.0.origin;
        let newest = || folder::read_entry(path, folder::newest(path)?);
        let is_current =
            options.version.is_some() || newest().is_ok_and(|entry| entry == self.0.held.entry);
        if is_current && !self.has_changed_files()? {
            return Ok(None);
        }
        let table = options.open_after(path, Some(self))?;
        table.shards().inherit_tag_lines(self.shards());
        table.inherit_hot_keys(self);
        Ok(Some(table))
    }

    /// Maps, loads and checks every shard now, so that no lookup has to, and makes its
    /// [tag lines](Options::tag_lines), with which batches and misses are quicker. Calling it
    /// again checks the files that have been touched since.
    ///
    /// # Errors
    ///
    /// [`FetchAgain`](crate::ErrorKind::FetchAgain) if a file is damaged or gone. A shard that was
    /// changed under its map then gives no more rows; mend it, and [`reopen`](Table::reopen).
    pub fn warm(&self) -> Result<()> {
        // Every shard is checked, even after one has failed.
        let checks = self.shards().all_mapped().into_iter().map(MappedShard::check_touched_files);
        Vec::from_iter(checks).into_iter().collect::<Result<()>>()?;
        self.shards().visit(&|shard| shard.check_all())?;
        self.shards().unfold_in_memory()
    }

    /// The newest `limit` versions that the folder has by now, newest first. A replica's folder
    /// has only the versions that are in use.
    ///
    /// ```
    /// let history = keyship_reader::Table::open("examples/airports")?.history(10)?;
    /// assert_eq!((history[0].version, history[0].reason), (1, Some("build")));
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the folder cannot be read, or has lost its newest log entry. Other damage shows in an
    /// entry's [`state`](HistoryEntry::state).
    pub fn history(&self, limit: usize) -> Result<Vec<HistoryEntry>> {
        history_in(&self.shards().root, limit)
    }

    /// The shards that the next version in the same folder can take over.
    pub(crate) fn kept_shards(&self) -> KeptShards {
        let mut kept = KeptShards::default();
        self.shards().keep(&mut kept);
        kept
    }

    /// [`MappedShard::has_changed_files`], over every shard that has been used.
    pub(crate) fn has_changed_files(&self) -> Result<bool> {
        let answers = self.shards().all_mapped().into_iter().map(MappedShard::has_changed_files);
        Vec::from_iter(answers).into_iter().try_fold(false, |any, changed| Ok(changed? || any))
    }
}
