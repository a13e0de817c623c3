//! Rows into a [`HotCache`], and rows out of it.
//!
//! A key's cached value is its plain value record, or in a list table each of those behind its length.

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::{Error, KeyHash, varint};

use super::HotCache;
use super::omh::Sink;
use crate::row::{Row, Rows, Schema};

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

impl HotCache {
    /// The cached row of `key`, in a table that is not a list.
    #[inline(always)]
    pub(crate) fn probe_row<'t>(
        &self,
        schema: &'t Schema,
        hash: KeyHash,
        key: &[u8],
    ) -> Option<Row<'t>> {
        let mut out = BehindKey { key: stored_key(schema, key), buffer: RowBuffer::default() };
        self.probe(hash.0, key, &mut out).then(|| row(schema, out.buffer, out.key.len()))
    }

    /// Tells of the row that a failed [`HotCache::probe_row`] went on to find.
    pub(crate) fn offer_row(&self, hash: KeyHash, key: &[u8], row: &Row) {
        if let Some(count) = self.count_miss(hash.0) {
            self.keep_row(hash, key, row, count);
        }
    }

    pub(crate) fn keep_row(&self, hash: KeyHash, key: &[u8], row: &Row, count: u8) {
        let (nulls, body) = row.data.value();
        // A shard without nulls leaves their bits out.
        let mut value = RowBuffer::from(nulls);
        (nulls.len()..null_bytes(row.schema)).for_each(|_| value.extend_from_slice(&[0]));
        value.extend_from_slice(body);
        self.keep(hash.0, key, &value, count);
    }
}

#[inline(always)]
fn null_bytes(schema: &Schema) -> usize {
    schema.codec.shape.value.null_bytes
}

/// What a row of the table itself has for a key.
#[inline(always)]
fn stored_key<'k>(schema: &Schema, key: &'k [u8]) -> &'k [u8] {
    if schema.codec.plan.keyless.is_some() { &[] } else { key }
}

#[inline(always)]
fn row(schema: &Schema, buffer: RowBuffer, key_bytes: usize) -> Row<'_> {
    Row { schema, data: RowData::owned(buffer, key_bytes, null_bytes(schema)) }
}

pub(crate) fn encode(rows: Rows) -> Vec<u8> {
    let mut value = Vec::new();
    for Row { schema, data } in rows {
        if schema.codec.plan.list {
            varint::push(&mut value, (null_bytes(schema) + data.value().1.len()) as u64);
        }
        data.push_value(&schema.codec.shape.value, &mut value);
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
    if !schema.codec.plan.list {
        return vec![with_key(value)];
    }
    std::iter::from_fn(|| varint::take_field(&mut value)).map(with_key).collect()
}

#[cold]
pub(crate) fn no_cache() -> Error {
    Error::call("the table has no cache to preload; open it with `hot_keys`")
}
