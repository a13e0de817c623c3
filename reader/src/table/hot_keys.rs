//! The cache of hot keys in front of a [`Table`].

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::{KeyHash, Result};

use super::shards::Shards;
use super::{Scan, Table};
use crate::hot::{HotCache, HotStats, UNSTORED_KEY_BYTES, decode, encode, no_cache};
use crate::key::Key;
use crate::row::{Found, Row, Rows};

/// Rows lie in hash order, so a shard's first few are a fair sample, and on few pages.
const SAMPLED_ROWS: usize = 256;

impl Table {
    /// Puts the rows of `keys` in the cache of hot keys, so that their first lookups hit. Give the
    /// hottest first: what does not fit is left out, as are absent keys. Later traffic may evict them.
    ///
    /// # Errors
    ///
    /// As [`Table::get`], and if the table was opened without [`hot_keys`](crate::Options::hot_keys).
    pub fn preload(&self, keys: impl IntoIterator<Item: Key>) -> Result<()> {
        let Some(hot) = self.hot() else {
            return Err(no_cache());
        };
        let shards = self.shards();
        for key in keys {
            shards.key.with(&key, |key| hot.preload(shards, key).map(Some))?;
        }
        Ok(())
    }

    /// How the cache of hot keys is doing, over all clones of this table. `None` if there is none.
    pub fn hot_stats(&self) -> Option<HotStats> {
        self.hot().map(|hot| hot.0.stats())
    }

    /// Caches this version's rows for the keys that are hot in `previous`.
    pub(crate) fn inherit_hot_keys(&self, previous: &Table) {
        let (Some(hot), Some(previous)) = (self.hot(), previous.hot()) else { return };
        for key in previous.0.keys() {
            // A key that cannot be read stays out, and its lookup reports why.
            let _ = hot.preload(self.shards(), &key);
        }
    }
}

pub(super) struct HotRows(pub(super) HotCache);

impl HotRows {
    pub(super) fn new(budget: usize, shards: &Shards) -> Self {
        let keys = shards.infos.iter().fold(0, |sum, shard| shard.keys.saturating_add(sum));
        let typical = typical_entry_bytes(shards);
        Self(HotCache::new(budget.min(HotCache::useful_budget(keys, typical)), typical))
    }

    /// [`Shards::get`], through the cache.
    #[inline]
    pub(super) fn get<'t>(&self, shards: &'t Shards, key: &[u8]) -> Result<Option<Row<'t>>> {
        if self.0.skips_lookup() { shards.get(key) } else { self.get_awake(shards, key) }
    }

    #[inline(never)]
    fn get_awake<'t>(&self, shards: &'t Shards, key: &[u8]) -> Result<Option<Row<'t>>> {
        let hash = KeyHash::of(key);
        if let Some(row) = self.0.probe_row(&shards.schema, hash, key) {
            return Ok(Some(row));
        }
        let found = shards.get(key);
        if let Ok(Some(row)) = &found {
            self.0.offer_row(hash, key, row);
        }
        found
    }

    /// The rows of `key`, through the cache.
    #[inline(never)]
    pub(super) fn get_all<'t>(&self, shards: &'t Shards, key: &[u8]) -> Result<Rows<'t>> {
        if self.0.skips_lookup() {
            return Rows::of_entry(&shards.schema, shards.find(key)?);
        }
        let (schema, hash, mut value) = (&shards.schema, KeyHash::of(key), RowBuffer::default());
        if self.0.probe(hash.0, key, &mut value) {
            return Ok(Rows::collected(decode(schema, key, &value)));
        }
        let rows = Rows::of_entry(&shards.schema, shards.find(key)?)?;
        if rows.len() > 0
            && let Some(count) = self.0.count_miss(hash.0)
        {
            self.0.keep(hash.0, key, &encode(rows.clone()), count);
        }
        Ok(rows)
    }

    /// Tells of the entry that a failed probe went on to find, which is decoded only if it is kept.
    #[inline(never)]
    pub(super) fn offer_entry(&self, shards: &Shards, hash: KeyHash, key: &[u8], found: Found) {
        if let Some(count) = self.0.count_miss(hash.0)
            && let Ok(row) = shards.row(found, Some(key), found.1.payload)
        {
            self.0.keep_row(hash, key, &row, count);
        }
    }

    pub(super) fn preload(&self, shards: &Shards, key: &[u8]) -> Result<()> {
        if let Some(found) = shards.find(key)? {
            self.0.preload(
                KeyHash::of(key).0,
                key,
                &encode(Rows::of_entry(&shards.schema, Some(found))?),
            );
        }
        Ok(())
    }
}

/// From the first shard that can be read. If none can, lookups will say why.
fn typical_entry_bytes(shards: &Shards) -> usize {
    let schema = &shards.schema;
    let sample = (0..).zip(&shards.infos).find_map(|(number, info)| {
        let (mut count, mut key_bytes, mut value_bytes) = (0, 0, 0);
        for row in Scan::new(shards, number..number + 1).take(SAMPLED_ROWS).flatten() {
            count += 1;
            key_bytes += row.data.key().len();
            value_bytes += schema.codec.shape.value.null_bytes
                + row.as_bytes().len()
                + usize::from(schema.codec.plan.list);
        }
        let key_bytes = key_bytes.checked_div(count)?;
        let key_bytes =
            if schema.codec.plan.keyless.is_some() { UNSTORED_KEY_BYTES } else { key_bytes };
        let rows_per_key = info.rows as f64 / info.keys.max(1) as f64;
        Some(key_bytes.saturating_add((value_bytes as f64 / count as f64 * rows_per_key) as usize))
    });
    sample.unwrap_or(0)
}
