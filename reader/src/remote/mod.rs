//! Looks keys up in a store with one ranged GET each, holding only indexes and offsets.
//!
//! [`shards`] loads those for each shard on its first use, and [`read`] turns lookups into requests.

#[cfg(feature = "arrow")]
mod arrow;
mod overlay;
mod read;
mod scan;
mod shards;

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::SystemTime;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::Totals;
use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::schema::Column;
use keyship_artifacts::{Error, KeyHash, Result, Version};
use keyship_store::{Published, Settings, Store, on_runtime};

pub(crate) use self::read::Wanted;
pub use self::scan::RemoteScan;
pub(crate) use self::shards::RemoteShards;
use crate::hot::{self, HotCache, HotStats};
use crate::key::Key;
use crate::row::links::{self, RowReader};
use crate::row::{ColumnHandle, ColumnRef, Row, Rows, many_rows_a_key};

/// One version of a table that stays in its store. Needs the feature `remote`.
///
/// A shard's index and offsets are fetched on its first use. After that a lookup is one ranged
/// GET, checked against the shard's checksums. A table built with `--index sparse` takes least
/// memory. An overlay is fetched and held whole. It is cheap to clone, and its futures run on any
/// executor.
///
/// ```
/// # let url = "examples/airports";
/// # keyship_store::block_on(async {
/// // `url` is such as "s3://bucket/tables/airports".
/// let airports = keyship_reader::Remote::open(url).await?;
/// let row = airports.get("FRA").await?.expect("it is in the table");
/// assert_eq!(row.get::<&str>("city")?, "Frankfurt");
///
/// for found in airports.get_many(["NRT", "SYD"]).await {
///     assert!(found?.is_some());
/// }
/// # Ok::<(), keyship_reader::Error>(())
/// # })?;
/// # Ok::<(), keyship_reader::Error>(())
/// ```
#[derive(Clone)]
pub struct Remote(Arc<Opened>);

struct Opened {
    table: RemoteShards,
    entry: LogEntry,
    totals: Totals,
    hot: Option<HotCache>,
    options: RemoteOptions,
}

/// How to open a [`Remote`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RemoteOptions {
    version: Option<Version>,
    hot_bytes: usize,
    settings: Option<Settings>,
}

impl RemoteOptions {
    /// Opens this version, not the newest.
    pub fn version(mut self, version: u64) -> Self {
        self.version = Some(Version(version));
        self
    }

    /// Keeps the rows that are asked for most in a cache of at most `bytes`. A hit costs no
    /// request. Zero means no cache.
    pub fn hot_keys(mut self, bytes: usize) -> Self {
        self.hot_bytes = bytes;
        self
    }

    /// Reaches the store with `settings`, such as `("AWS_REGION", "eu-west-1")`, in place of all
    /// the environment's variables.
    pub fn settings(
        mut self,
        settings: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) -> Self {
        self.settings = Some(Settings::of(settings));
        self
    }

    /// Opens the table at `url`, which may also be a directory.
    ///
    /// # Errors
    ///
    /// As [`Remote::open`], and if the table does not have the [`RemoteOptions::version`].
    pub async fn open(&self, url: impl AsRef<str>) -> Result<Remote> {
        self.open_in(&Store::connect(url.as_ref(), self.settings.as_ref())?).await
    }

    async fn open_in(&self, store: &Store) -> Result<Remote> {
        let Published { entry, manifest } = on_runtime(store.published(self.version)).await?;
        let totals = manifest.totals();
        let table = RemoteShards::open(store, manifest).await?;
        let hot = (self.hot_bytes > 0).then(|| {
            let (keys, typical) = table.keys_and_typical_bytes();
            let budget = self.hot_bytes.min(HotCache::useful_budget(keys, typical));
            HotCache::for_costly_misses(budget, typical)
        });
        Ok(Remote(Arc::new(Opened { table, entry, totals, hot, options: self.clone() })))
    }
}

impl Remote {
    /// Opens the newest version of the table at `url`, with credentials from the environment.
    ///
    /// # Errors
    ///
    /// As [`Table::open`](crate::Table::open), and [`Retry`](crate::ErrorKind::Retry) if the store
    /// cannot be reached.
    pub async fn open(url: impl AsRef<str>) -> Result<Self> {
        Self::options().open(url).await
    }

    /// Other ways to open a table.
    pub fn options() -> RemoteOptions {
        RemoteOptions::default()
    }

    /// The newest version, if that is another by now. It comes with the shards loaded that are
    /// loaded here, and with its own rows for the keys that are hot here.
    ///
    /// Nothing keeps `keyship gc` from a replaced version, so call this more often than its grace
    /// period. With [`RemoteOptions::version`] there is never another.
    ///
    /// # Errors
    ///
    /// As [`Remote::open`].
    pub async fn reopen(&self) -> Result<Option<Remote>> {
        let Opened { table, entry, options, .. } = &*self.0;
        if options.version.is_some() {
            return Ok(None);
        }
        let store = &table.store;
        let newest = on_runtime(async {
            store.entry(store.latest().await?.ok_or_else(|| store.no_table())?).await
        });
        let newest = newest.await?;
        // A stale mirror does not lead back.
        if newest == *entry || (newest.table_id == entry.table_id && newest.version < entry.version)
        {
            return Ok(None);
        }
        let next = options.open_in(store).await?;
        next.0.table.load_like(table).await?;
        // A key that cannot be read stays out, and its lookup reports why.
        next.preload_records(self.0.hot.iter().flat_map(HotCache::keys).collect()).await.ok();
        Ok(Some(next))
    }

    /// The row of `key`. In a table built with `--on-duplicate list`, use [`Remote::get_all`].
    ///
    /// # Errors
    ///
    /// As [`Table::get`](crate::Table::get), and [`Retry`](crate::ErrorKind::Retry) if the store
    /// cannot be reached.
    pub async fn get(&self, key: impl Key) -> Result<Option<Row<'_>>> {
        self.get_many([key]).await.pop().unwrap_or(Ok(None))
    }

    /// What [`Remote::get`] gives for each key, in order. The requests run side by side, and rows
    /// that lie near each other share one.
    pub fn get_many<K: IntoIterator<Item: Key>>(
        &self,
        keys: K,
    ) -> impl Future<Output = Vec<Result<Option<Row<'_>>>>> + Send + use<'_, K> {
        let mut records = self.0.table.records(keys);
        if self.0.table.schema.codec.plan.list {
            records.fill(Err(many_rows_a_key()));
        }
        async {
            let found = self.look_up(records).await;
            found.into_iter().map(|rows| Ok(rows?.pop())).collect()
        }
    }

    /// The rows of `key`, in the order of the input. A table that is not a list has one at most.
    ///
    /// # Errors
    ///
    /// As [`Remote::get`], except that it works on every table.
    pub async fn get_all(&self, key: impl Key) -> Result<Rows<'_>> {
        let found = self.look_up(self.0.table.records([key])).await.pop();
        found.unwrap_or(Ok(Vec::new())).map(Rows::collected)
    }

    /// What [`Remote::get_all`] gives for each key, in order, fetched as [`Remote::get_many`] does.
    pub fn get_all_many<K: IntoIterator<Item: Key>>(
        &self,
        keys: K,
    ) -> impl Future<Output = Vec<Result<Rows<'_>>>> + Send + use<'_, K> {
        let records = self.0.table.records(keys);
        async {
            let found = self.look_up(records).await;
            found.into_iter().map(|rows| rows.map(Rows::collected)).collect()
        }
    }

    /// The rows that have `value` in a column that the table was built `--also-by`. It takes one
    /// request for the index, one for the first row, and then those of the other rows.
    ///
    /// # Errors
    ///
    /// As [`Remote::get_all`], and if the column has no index.
    pub async fn get_by(&self, column: impl ColumnRef, value: impl Key) -> Result<Rows<'_>> {
        links::get_by(&self.0.table, column, value).await
    }

    /// What [`Row::follow`] gives in a local table, for a `row` that came from this one.
    ///
    /// # Errors
    ///
    /// As [`Remote::get_all`], and if the column is no link or the row is from elsewhere.
    pub async fn follow(&self, row: &Row<'_>, column: impl ColumnRef) -> Result<Rows<'_>> {
        let position = row.schema.resolve(&column)?;
        let linked = self.0.table.owner_of(row)?.linked(position)?;
        let found = linked.rows_at(&row.linked_places(position)?).await?;
        Ok(Rows::collected(found.into_iter().flatten().collect()))
    }

    /// What [`Row::with_link_keys`] gives in a local table, for `rows` that came from one call to
    /// this one. The keys of all are fetched together.
    ///
    /// # Errors
    ///
    /// As [`Remote::follow`].
    pub async fn with_link_keys<'r>(&self, rows: Vec<Row<'r>>) -> Result<Vec<Row<'r>>> {
        match rows.first().filter(|row| !row.schema.links.is_empty()) {
            Some(first) => self.0.table.owner_of(first)?.with_link_keys(&rows).await,
            None => Ok(rows),
        }
    }

    /// The rows of one shard, counted from 0, a few megabytes at a time. A shard past the last
    /// has none.
    pub fn scan_shard(&self, shard: u32) -> RemoteScan<'_> {
        RemoteScan::new(&self.0.table, shard)
    }

    /// Loads every shard's index and offsets now, so that no lookup has to.
    ///
    /// # Errors
    ///
    /// If a file is damaged or gone, or the store cannot be reached.
    pub async fn warm(&self) -> Result<()> {
        self.0.table.load_all().await
    }

    /// Fetches the rows of `keys` into the cache of hot keys, as
    /// [`Table::preload`](crate::Table::preload) does.
    ///
    /// # Errors
    ///
    /// As [`Remote::get_all`], and if it was opened without [`RemoteOptions::hot_keys`].
    pub async fn preload(&self, keys: impl IntoIterator<Item: Key>) -> Result<()> {
        if self.0.hot.is_none() {
            return Err(hot::no_cache());
        }
        let records = self
            .0
            .table
            .records(keys)
            .into_iter()
            .filter_map(Result::transpose)
            .collect::<Result<_>>()?;
        self.preload_records(records).await
    }

    /// How the cache of hot keys is doing. `None` if there is none.
    pub fn hot_stats(&self) -> Option<HotStats> {
        self.0.hot.as_ref().map(HotCache::stats)
    }

    /// Finds a column once, to read it from many rows.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) if the table has no such column.
    pub fn column(&self, name: &str) -> Result<ColumnHandle> {
        self.0.table.schema.handle(name)
    }

    /// All columns, those of the key included.
    pub fn columns(&self) -> &[Column] {
        &self.0.table.schema.columns
    }

    /// The columns of the key, in the order in which a tuple gives them.
    pub fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.0.table.schema.codec.plan.key_columns()
    }

    /// The columns that the table was built `--also-by`.
    pub fn indexed_columns(&self) -> impl Iterator<Item = &Column> {
        self.0.table.indexes.iter().map(|index| &self.columns()[index.0])
    }

    /// The columns that are a `--link` to another table.
    pub fn linked_columns(&self) -> impl Iterator<Item = &Column> {
        self.0.table.schema.linked_columns()
    }

    /// Whether a key can have many rows, as with `--on-duplicate list`.
    pub fn is_list(&self) -> bool {
        self.0.table.schema.codec.plan.list
    }

    /// Whether the table was built with `--keyless`, and so does not store its keys.
    pub fn is_keyless(&self) -> bool {
        self.0.table.schema.is_keyless()
    }

    /// The name of this version's rows, as commands print it. Equal digests mean equal rows.
    pub fn digest(&self) -> String {
        self.0.entry.manifest.to_string()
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
        self.0.entry.version.0
    }

    /// When this version was published.
    pub fn created(&self) -> SystemTime {
        self.0.entry.created()
    }

    /// The number of rows.
    pub fn row_count(&self) -> u64 {
        self.0.totals.rows
    }

    /// The number of shards.
    pub fn shard_count(&self) -> u32 {
        self.0.table.schema.codec.plan.shard_count
    }

    /// The shard that has `key` if any has, found with no request. `None` if the key's type has
    /// no such value.
    ///
    /// # Errors
    ///
    /// [`FixCall`](crate::ErrorKind::FixCall) for a key of another kind.
    pub fn shard_of(&self, key: impl Key) -> Result<Option<u32>> {
        Ok(self.0.table.record(&key)?.map(|key| self.0.table.shard_of(Wanted::Key(&key))))
    }

    /// The rows of each key record, from the cache or else from the store.
    async fn look_up(&self, records: Vec<Result<Option<Vec<u8>>>>) -> Vec<Result<Vec<Row<'_>>>> {
        let (Opened { table, hot, .. }, mut missed) = (&*self.0, Vec::new());
        let mut answers = Vec::with_capacity(records.len());
        for (nth, record) in records.iter().enumerate() {
            let mut rows = Vec::new();
            if let Ok(Some(key)) = record {
                let mut value = RowBuffer::default();
                match hot.as_ref().is_some_and(|hot| hot.get(KeyHash::of(key).0, key, &mut value)) {
                    true => rows = hot::decode(&table.schema, key, &value),
                    false => missed.push((nth, &key[..])),
                }
            }
            answers.push(record.as_ref().map(|_| rows).map_err(Error::clone));
        }
        let wants: Vec<_> = missed.iter().map(|&(_, key)| Wanted::Key(key)).collect();
        for ((nth, key), found) in missed.into_iter().zip(table.read(&wants).await) {
            if let (Some(hot), Ok(rows @ [_, ..])) = (hot, found.as_deref()) {
                hot.offer(KeyHash::of(key).0, key, &hot::encode(Rows::collected(rows.to_vec())));
            }
            answers[nth] = found;
        }
        answers
    }

    /// Caches what can be read of `keys`, in order, and returns the first error.
    async fn preload_records(&self, keys: Vec<Vec<u8>>) -> Result<()> {
        let (Some(hot), mut outcome) = (&self.0.hot, Ok(())) else { return Ok(()) };
        let wants: Vec<_> = keys.iter().map(|key| Wanted::Key(key)).collect();
        for (key, found) in keys.iter().zip(self.0.table.read(&wants).await) {
            match found {
                Ok(rows) if rows.is_empty() => {}
                Ok(rows) => {
                    hot.preload(KeyHash::of(key).0, key, &hot::encode(Rows::collected(rows)))
                }
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut remote = f.debug_struct("Remote");
        remote.field("store", &self.0.table.store).field("version", &self.version());
        remote.finish_non_exhaustive()
    }
}
