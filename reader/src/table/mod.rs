//! One version of a table in a local folder, and the ways to look into it.

#[cfg(feature = "arrow")]
mod arrow;
mod batch;
mod handle;
mod hot_keys;
mod open;
mod overlay;
mod scan;
mod shards;
mod tag_lines;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use keyship_artifacts::manifest::Totals;
use keyship_artifacts::schema::Column;
use keyship_artifacts::{Quick, Result};
use keyship_store::folder::{Access, LockedVersion};

pub use batch::GetMany;
use handle::Handle;
use hot_keys::HotRows;
pub use open::Options;
use scan::EntryScan;
pub use scan::Scan;
pub(crate) use shards::KeptShards;
use shards::Shards;

use crate::key::{Key, UsualKey};
use crate::row::{ColumnHandle, ColumnRef, Row, Rows, links, many_rows_a_key};

/// One version of a table. It is cheap to clone, and is shared freely by threads.
///
/// Opening reads two small files; each shard is mapped and verified on its first use. After
/// that, [`Table::get`] takes no lock and allocates nothing, unless a row is compressed or cached,
/// and is long or held beside another. While any clone lives, `keyship gc` and replicas leave the
/// version's files alone.
///
/// Its rows stay the same unless another program writes to those files, which are mapped. So
/// replace a table with `keyship build` or `keyship sync`, and not with `cp`.
#[derive(Clone)]
pub struct Table(pub(crate) Handle<Snapshot>);

pub(crate) struct Snapshot {
    shards: Shards,
    is_list: bool,
    /// Whether rows are plain, and no cache stands before them.
    has_short_path: bool,
    hot: Option<Box<HotRows>>,
    held: Arc<LockedVersion>,
    totals: Totals,
    /// How to open it again.
    origin: (PathBuf, Options),
}

impl Table {
    /// The row of `key`. In a table built with `--on-duplicate list`, use [`Table::get_all`].
    ///
    /// ```no_run
    /// # fn read(by_name: keyship_reader::Table, by_id: keyship_reader::Table, by_pair: keyship_reader::Table) -> keyship_reader::Result<()> {
    /// by_name.get("FRA")?;
    /// by_id.get(42)?;
    /// by_pair.get(("FRA", 2026))?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) for a key of another kind, a list table, or a shard
    /// that a replica does not hold. [`FetchAgain`](crate::ErrorKind::FetchAgain) for damage.
    #[inline(always)]
    pub fn get(&self, key: impl Key) -> Result<Option<Row<'_>>> {
        // Only this much is inlined: the fewer instructions, the more lookups overlap.
        let shards = self.shards();
        let found = match shards.key.usual(&key).filter(|_| self.0.has_short_path) {
            Some(UsualKey::Word(key)) => shards.get_plain(&key),
            Some(UsualKey::Bytes(key)) => shards.get_plain(key),
            None => Quick::Unsure,
        };
        match found {
            Quick::Found(row) => Ok(Some(Row { schema: &shards.schema, data: row.into() })),
            Quick::Absent => Ok(None),
            Quick::Unsure => self.get_any(key),
        }
    }

    #[inline(never)]
    fn get_any(&self, key: impl Key) -> Result<Option<Row<'_>>> {
        self.refuse_list()?;
        let shards = self.shards();
        shards.key.with(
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
    ///
    /// # Errors
    ///
    /// As [`Table::get`], except that it works on every table.
    #[inline]
    pub fn get_all(&self, key: impl Key) -> Result<Rows<'_>> {
        let shards = self.shards();
        if let Some(hot) = self.hot() {
            let rows = shards.key.with(&key, |key| hot.get_all(shards, key).map(Some))?;
            return Ok(rows.unwrap_or_else(|| Rows::collected(Vec::new())));
        }
        Rows::of_entry(&shards.schema, shards.key.with(&key, |key| shards.find(key))?)
    }

    /// The rows that have `value` in a column that the table was built `--also-by`.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// assert_eq!(table.get_by("country", "US")?.len(), 3);
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`Table::get_all`], and if the column has no index.
    pub fn get_by(&self, column: impl ColumnRef, value: impl Key) -> Result<Rows<'_>> {
        links::without_waiting(links::get_by(self.shards(), column, value))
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

    /// The rows of each key in the order of [`Table::scan`], without the first `skipped` keys.
    /// Skipping reads nothing, so a count of keys is a cursor into one version.
    ///
    /// ```
    /// # let table = keyship_reader::Table::open("examples/airports")?;
    /// let page: Vec<_> = table.scan_keys(10).take(5).collect::<Result<_, _>>()?;
    /// assert_eq!(page.len(), 5);
    /// assert_eq!(table.scan_keys(table.key_count()).count(), 0);
    /// # Ok::<(), keyship_reader::Error>(())
    /// ```
    pub fn scan_keys(&self, skipped: u64) -> impl Iterator<Item = Result<Rows<'_>>> {
        EntryScan::after(self.shards(), skipped).rows()
    }

    /// Finds a column once, to read it from many rows.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if the table has no such column.
    pub fn column(&self, name: &str) -> Result<ColumnHandle> {
        self.shards().schema.handle(name)
    }

    /// All columns, those of the key included.
    pub fn columns(&self) -> &[Column] {
        &self.shards().schema.columns
    }

    /// The columns of the key, in the order in which a tuple gives them.
    pub fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.shards().schema.codec.plan.key_columns()
    }

    /// The columns that the table was built `--also-by`.
    pub fn indexed_columns(&self) -> impl Iterator<Item = &Column> {
        self.shards().indexes.iter().map(|index| &self.columns()[index.0])
    }

    /// The columns that are a `--link` to another table.
    pub fn linked_columns(&self) -> impl Iterator<Item = &Column> {
        self.shards().schema.linked_columns()
    }

    /// Whether a key can have many rows, as with `--on-duplicate list`.
    pub fn is_list(&self) -> bool {
        self.shards().schema.codec.plan.list
    }

    /// Whether the table was built with `--keyless`, and so does not store its keys.
    pub fn is_keyless(&self) -> bool {
        self.shards().schema.is_keyless()
    }

    /// The name of this version's rows, as commands print it. Equal digests mean equal rows.
    pub fn digest(&self) -> String {
        self.0.held.entry.manifest.to_string()
    }

    /// The number of distinct keys.
    pub fn key_count(&self) -> u64 {
        self.0.totals.keys
    }

    /// The size of this version's files, with its indexes, linked tables and overlay.
    pub fn stored_bytes(&self) -> u64 {
        self.0.totals.bytes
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
        self.0.totals.rows
    }

    /// The number of shards.
    pub fn shard_count(&self) -> u32 {
        self.shards().schema.codec.plan.shard_count
    }

    /// The shard that has `key` if any has, counted from 0. `None` if the key's type has no such value.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) for a key of another kind.
    pub fn shard_of(&self, key: impl Key) -> Result<Option<u32>> {
        let shards = self.shards();
        shards.key.with(&key, |key| Ok(Some(shards.route_alone(key))))
    }

    /// Whether the table is meant to be in memory: it is not sparse, and was not opened without
    /// [`Options::huge_pages`]. If it is not, a lookup may wait for the disk.
    pub fn is_resident(&self) -> bool {
        self.shards().access == Access::Resident
    }

    /// Whether the keys of `shard` can be looked up here. A replica may hold only some shards.
    pub fn holds_shard(&self, shard: u32) -> bool {
        shard < self.shard_count() && self.shards().subset.contains(shard)
    }

    #[inline(always)]
    pub(crate) fn shards(&self) -> &Shards {
        &self.0.shards
    }

    #[inline(always)]
    fn hot(&self) -> Option<&HotRows> {
        self.0.hot.as_deref()
    }

    #[inline(always)]
    fn refuse_list(&self) -> Result<()> {
        if self.0.is_list {
            return Err(many_rows_a_key());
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
