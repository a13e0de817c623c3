//! One version of a table, and the ways to look into it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::schema::Column;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, KeyHash, Result, Version};
use keyship_store::folder::{self, Access, Held};

use crate::batch::GetMany;
use crate::handle::Handle;
use crate::hot::HotRows;
use crate::key::Key;
use crate::refusal;
use crate::row::Row;
use crate::rows::{Rows, Scan};
use crate::schema::{ColumnHandle, ColumnRef};
use crate::shards::Shards;
use crate::stored::StoredRow;

/// One version of a table. It never changes, is cheap to clone, and is shared freely by threads.
///
/// Opening reads two small files; each shard is mapped and verified on its first use. After
/// that, [`Table::get`] takes no lock and allocates nothing, unless a long row is compressed or
/// cached. While any clone lives, `keyship gc` and replicas leave the version's files alone.
#[derive(Clone)]
pub struct Table(pub(crate) Handle<Snapshot>);

pub(crate) struct Snapshot {
    shards: Shards,
    is_list: bool,
    hot: Option<Box<HotRows>>,
    held: Held,
    /// How to open it again.
    origin: (PathBuf, Options),
}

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
}

impl Default for Options {
    fn default() -> Self {
        Self { version: None, access: Access::Resident, hot_bytes: 0 }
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

    /// Opens the table in the folder `path`.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Table> {
        let path = path.as_ref();
        let (held, manifest) = folder::hold(path, self.version)?;
        self.open_held(path, held, manifest)
    }

    pub(crate) fn open_held(&self, path: &Path, held: Held, manifest: Manifest) -> Result<Table> {
        let failed = |error| Error::io(path.display(), &error);
        // Shards are mapped later, when the working directory or a link may lead elsewhere.
        let root = path.canonicalize().map_err(failed)?;
        let origin = (std::path::absolute(path).map_err(failed)?, self.clone());
        let is_list = manifest.plan.list;
        let mut shards = Shards::open(&root, manifest, self.access)?;
        shards.subset = held.subset.clone();
        let hot = (self.hot_bytes > 0).then(|| Box::new(HotRows::new(self.hot_bytes, &shards)));
        Ok(Table(Handle::new(Snapshot { shards, is_list, hot, held, origin })))
    }
}

impl Table {
    /// Opens the newest version of the table in the folder `path`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::options().open(path)
    }

    /// Other ways to open a table.
    pub fn options() -> Options {
        Options::default()
    }

    /// What opening the folder again would give, if that is another version by now. This is how
    /// to follow a folder that `keyship sync --watch` keeps fresh. Hot keys are carried over.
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
    pub fn reopen(&self) -> Result<Option<Table>> {
        let (path, options) = &self.0.origin;
        let newest = || folder::read_entry(path, folder::newest(path)?);
        if options.version.is_some() || newest().is_ok_and(|entry| entry == self.0.held.entry) {
            return Ok(None);
        }
        let table = options.open(path)?;
        table.inherit_hot_keys(self);
        Ok(Some(table))
    }

    /// The row of `key`. In a table built with `--on-duplicate list`, use [`Table::get_all`].
    ///
    /// ```no_run
    /// # fn read(by_name: keyship_reader::Table, by_id: keyship_reader::Table, by_pair: keyship_reader::Table) -> keyship_reader::Result<()> {
    /// by_name.get("FRA")?;
    /// by_id.get(42)?;
    /// by_pair.get(("FRA", 2026))?;
    /// # Ok(()) }
    /// ```
    #[inline]
    pub fn get(&self, key: impl Key) -> Result<Option<Row<'_>>> {
        self.refuse_list()?;
        let shards = self.shards();
        shards.schema.key.with(
            &key,
            #[inline(always)]
            |key| match self.hot() {
                None => shards.get(key),
                Some(hot) => hot.get(shards, key),
            },
        )
    }

    /// What [`Table::get`] gives for each key, in order, and several times as fast.
    pub fn get_many<K: IntoIterator<Item: Key>>(&self, keys: K) -> GetMany<'_, K::IntoIter> {
        GetMany::new(self, keys.into_iter())
    }

    /// The rows of `key`, in the order of the input. A table that is not a list has one at most.
    #[inline]
    pub fn get_all(&self, key: impl Key) -> Result<Rows<'_>> {
        let shards = self.shards();
        if let Some(hot) = self.hot() {
            let rows = shards.schema.key.with(&key, |key| hot.get_all(shards, key).map(Some))?;
            return Ok(rows.unwrap_or_else(|| Rows::collected(Vec::new())));
        }
        Rows::of_entry(shards, shards.schema.key.with(&key, |key| shards.find(key))?)
    }

    /// The rows that have `value` in a column that the table was built `--also-by`.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// assert_eq!(table.get_by("country", "US")?.len(), 3);
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    pub fn get_by(&self, column: impl ColumnRef, value: impl Key) -> Result<Rows<'_>> {
        let shards = self.shards();
        let position = shards.schema.resolve(&column)?;
        let Some((_, index)) = shards.indexes.iter().find(|index| index.0 == position) else {
            return Err(refusal::no_index(&self.columns()[position].name));
        };
        let field = &shards.schema.scheme.shape.fields[position];
        let rows = index.schema.key.with(&value, |cell| {
            let mut rows = Vec::new();
            for candidate in Rows::of_entry(index, index.find(cell)?)? {
                let Value::UInt(place) = candidate.stored(index.schema.columns.len() - 1)? else {
                    continue;
                };
                // The index stores no values, so the rows themselves decide.
                let found = Rows::of_entry(shards, Some(shards.at(place)?))?;
                let before = rows.len();
                rows.extend(found.filter(|row| row.data.cell(field) == Some(Some(cell))));
                if rows.len() == before {
                    break;
                }
            }
            Ok(Some(rows))
        })?;
        Ok(Rows::collected(rows.unwrap_or_default()))
    }

    /// Every row, in no useful order. A shard that a replica does not hold is an error.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let mut highest = 0;
    /// for row in table.scan() {
    ///     highest = highest.max(row?.get("elevation_m")?);
    /// }
    /// assert_eq!(highest, 2548);
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    pub fn scan(&self) -> Scan<'_> {
        Scan::new(self.shards(), 0..self.shard_count())
    }

    /// The rows of one shard, counted from 0. A shard past the last has none.
    pub fn scan_shard(&self, shard: u32) -> Scan<'_> {
        Scan::new(self.shards(), shard..self.shard_count().min(shard.saturating_add(1)))
    }

    /// Finds a column once, to read it from many rows.
    pub fn column(&self, name: &str) -> Result<ColumnHandle> {
        self.shards().schema.handle(name)
    }

    /// All columns, those of the key included.
    pub fn columns(&self) -> &[Column] {
        &self.shards().schema.columns
    }

    /// The columns of the key, in the order in which a tuple gives them.
    pub fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.shards().schema.scheme.plan.key_columns()
    }

    /// The number of this version, counted from 1.
    pub fn version(&self) -> u64 {
        self.0.held.entry.version.0
    }

    /// When this version was published.
    pub fn created(&self) -> SystemTime {
        self.0.held.entry.created()
    }

    /// The number of rows.
    pub fn row_count(&self) -> u64 {
        self.shards().infos.iter().fold(0, |sum, shard| sum.saturating_add(shard.rows))
    }

    /// The number of shards.
    pub fn shard_count(&self) -> u32 {
        self.shards().schema.scheme.plan.shard_count
    }

    /// The shard that has `key` if any has, counted from 0. `None` if the key's type has no such value.
    pub fn shard_of(&self, key: impl Key) -> Result<Option<u32>> {
        let shards = self.shards();
        shards.schema.key.with(&key, |key| Ok(Some(shards.route(key, KeyHash::of(key)))))
    }

    /// Whether the keys of `shard` can be looked up here. A replica may hold only some shards.
    pub fn holds_shard(&self, shard: u32) -> bool {
        shard < self.shard_count() && self.shards().subset.contains(shard)
    }

    /// Maps, loads and checks every shard now, so that no lookup has to.
    pub fn warm(&self) -> Result<()> {
        self.shards().visit(&|shard| shard.check_all())
    }

    #[inline(always)]
    pub(crate) fn shards(&self) -> &Shards {
        &self.0.shards
    }

    #[inline(always)]
    pub(crate) fn hot(&self) -> Option<&HotRows> {
        self.0.hot.as_deref()
    }

    #[inline(always)]
    pub(crate) fn refuse_list(&self) -> Result<()> {
        if self.0.is_list {
            return Err(refusal::get_in_a_list());
        }
        Ok(())
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = f.debug_struct("Table");
        table.field("version", &self.version()).field("rows", &self.row_count());
        table.finish_non_exhaustive()
    }
}
