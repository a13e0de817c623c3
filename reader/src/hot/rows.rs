//! The cache in front of a [`Table`](crate::Table): rows into it, and rows out of it.
//!
//! A key's cached value is its plain value record, or in a list table each of those behind its length.

use keyship_artifacts::row::{RowBuffer, RowData};
use keyship_artifacts::{KeyHash, Result, varint};

use super::HotCache;
use super::omh::Sink;
use crate::row::Row;
use crate::rows::{Rows, Scan};
use crate::schema::Schema;
use crate::shards::{Found, Shards};

/// Rows lie in hash order, so a shard's first few are a fair sample, and on few pages.
const SAMPLED_ROWS: usize = 256;
/// A guess, for a table that does not store its keys.
pub(crate) const UNSTORED_KEY_BYTES: usize = 32;

impl Sink for RowBuffer {
    #[inline(always)]
    fn room(&mut self, bytes: usize) -> &mut [u8] {
        self.clear();
        self.reserve_tail(bytes)
    }

    #[inline(always)]
    fn keep(&mut self, bytes: usize) {
        self.advance(bytes);
    }
}

/// Gathers a key and its value, as a row has them. A miss copies nothing.
struct BehindKey<'a> {
    key: &'a [u8],
    buffer: RowBuffer,
}

impl Sink for BehindKey<'_> {
    #[inline(always)]
    fn room(&mut self, bytes: usize) -> &mut [u8] {
        let (key, value) =
            self.buffer.reserve_tail(self.key.len() + bytes).split_at_mut(self.key.len());
        key.copy_from_slice(self.key);
        value
    }

    #[inline(always)]
    fn keep(&mut self, bytes: usize) {
        self.buffer.advance(self.key.len() + bytes);
    }
}

pub(crate) struct HotRows(pub(crate) HotCache);

impl HotRows {
    pub(crate) fn new(budget: usize, shards: &Shards) -> Self {
        let keys = shards.infos.iter().fold(0, |sum, shard| shard.keys.saturating_add(sum));
        let typical = typical_entry_bytes(shards);
        Self(HotCache::new(budget.min(HotCache::useful_budget(keys, typical)), typical))
    }

    /// [`Shards::get`], through the cache.
    #[inline]
    pub(crate) fn get<'t>(&self, shards: &'t Shards, key: &[u8]) -> Result<Option<Row<'t>>> {
        if self.0.skips_lookup() { shards.get(key) } else { self.get_awake(shards, key) }
    }

    #[inline(never)]
    fn get_awake<'t>(&self, shards: &'t Shards, key: &[u8]) -> Result<Option<Row<'t>>> {
        let hash = KeyHash::of(key);
        if let Some(row) = self.probe(&shards.schema, hash, key) {
            return Ok(Some(row));
        }
        let found = shards.get(key);
        if let Ok(Some(row)) = &found {
            self.offer(hash, key, row);
        }
        found
    }

    /// The rows of `key`, through the cache.
    #[inline(never)]
    pub(crate) fn get_all<'t>(&self, shards: &'t Shards, key: &[u8]) -> Result<Rows<'t>> {
        if self.0.skips_lookup() {
            return Rows::of_entry(shards, shards.find(key)?);
        }
        let (schema, hash, mut value) = (&shards.schema, KeyHash::of(key), RowBuffer::default());
        if self.0.probe(hash.0, key, &mut value) {
            return Ok(Rows::collected(decode(schema, key, &value)));
        }
        let rows = Rows::of_entry(shards, shards.find(key)?)?;
        if rows.len() > 0
            && let Some(count) = self.0.count_miss(hash.0)
        {
            self.0.keep(hash.0, key, &encode(rows.clone()), count);
        }
        Ok(rows)
    }

    /// The cached row of `key`, in a table that is not a list.
    #[inline(always)]
    pub(crate) fn probe<'t>(
        &self,
        schema: &'t Schema,
        hash: KeyHash,
        key: &[u8],
    ) -> Option<Row<'t>> {
        let mut out = BehindKey { key: stored_key(schema, key), buffer: RowBuffer::default() };
        self.0.probe(hash.0, key, &mut out).then(|| row(schema, out.buffer, out.key.len()))
    }

    /// Tells of the row that a failed [`HotRows::probe`] went on to find.
    pub(crate) fn offer(&self, hash: KeyHash, key: &[u8], row: &Row) {
        if let Some(count) = self.0.count_miss(hash.0) {
            self.keep(hash, key, row, count);
        }
    }

    /// The same for an entry, which is decoded only if it is kept.
    #[inline(never)]
    pub(crate) fn offer_entry(&self, shards: &Shards, hash: KeyHash, key: &[u8], found: Found) {
        if let Some(count) = self.0.count_miss(hash.0)
            && let Ok(row) = shards.row(found, Some(key), found.1.payload)
        {
            self.keep(hash, key, &row, count);
        }
    }

    fn keep(&self, hash: KeyHash, key: &[u8], row: &Row, count: u8) {
        let (nulls, body) = row.data.value();
        // A shard without nulls leaves their bits out.
        let mut value = RowBuffer::from(nulls);
        (nulls.len()..null_bytes(row.schema)).for_each(|_| value.extend_from_slice(&[0]));
        value.extend_from_slice(body);
        self.0.keep(hash.0, key, &value, count);
    }

    pub(crate) fn preload(&self, shards: &Shards, key: &[u8]) -> Result<()> {
        if let Some(found) = shards.find(key)? {
            self.0.preload(KeyHash::of(key).0, key, &encode(Rows::of_entry(shards, Some(found))?));
        }
        Ok(())
    }
}

#[inline(always)]
fn null_bytes(schema: &Schema) -> usize {
    schema.scheme.shape.value.null_bytes
}

/// What a row of the table itself has for a key.
#[inline(always)]
fn stored_key<'k>(schema: &Schema, key: &'k [u8]) -> &'k [u8] {
    if schema.scheme.plan.keyless.is_some() { &[] } else { key }
}

#[inline(always)]
fn row(schema: &Schema, buffer: RowBuffer, key_bytes: usize) -> Row<'_> {
    Row { schema, data: RowData::owned(buffer, key_bytes, null_bytes(schema)) }
}

pub(crate) fn encode(rows: Rows) -> Vec<u8> {
    let mut value = Vec::new();
    for Row { schema, data } in rows {
        if schema.scheme.plan.list {
            varint::push(&mut value, (null_bytes(schema) + data.value().1.len()) as u64);
        }
        data.push_value(&schema.scheme.shape.value, &mut value);
    }
    value
}

pub(crate) fn decode<'t>(schema: &'t Schema, key: &[u8], mut value: &[u8]) -> Vec<Row<'t>> {
    let key = stored_key(schema, key);
    let with_key = |record: &[u8]| {
        let mut buffer = RowBuffer::from(key);
        buffer.extend_from_slice(record);
        row(schema, buffer, key.len())
    };
    if !schema.scheme.plan.list {
        return vec![with_key(value)];
    }
    std::iter::from_fn(|| varint::take_field(&mut value)).map(with_key).collect()
}

/// From the first shard that can be read. If none can, lookups will say why.
fn typical_entry_bytes(shards: &Shards) -> usize {
    let schema = &shards.schema;
    let sample = (0..).zip(&shards.infos).find_map(|(number, info)| {
        let (mut count, mut key_bytes, mut value_bytes) = (0, 0, 0);
        for row in Scan::new(shards, number..number + 1).take(SAMPLED_ROWS).flatten() {
            count += 1;
            key_bytes += row.data.key().len();
            value_bytes +=
                null_bytes(schema) + row.as_bytes().len() + usize::from(schema.scheme.plan.list);
        }
        let key_bytes = key_bytes.checked_div(count)?;
        let key_bytes =
            if schema.scheme.plan.keyless.is_some() { UNSTORED_KEY_BYTES } else { key_bytes };
        let rows_per_key = info.rows as f64 / info.keys.max(1) as f64;
        Some(key_bytes.saturating_add((value_bytes as f64 / count as f64 * rows_per_key) as usize))
    });
    sample.unwrap_or(0)
}
