//! One of the two versions of a diff: its shards, and its rows of one key as JSON.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::Path;
use std::sync::Arc;

use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::row_data::RowData;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::shard::TableCodec;
use keyship_artifacts::text::write_json;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result, Version, varint};
use keyship_store::folder::Access;
use keyship_store::{Store, block_on};

use crate::stored::{StoredShard, load_codec};
use crate::version_reader::VersionReader;

/// A lookup maps the pages around it too, and they count as the process's memory until released.
const RESIDENT_LOOKUPS: u64 = 256;

pub(super) struct ComparedVersion<'a> {
    pub(super) version: VersionReader,
    /// The value records of the current key, each behind its length.
    pub(super) held: Vec<u8>,
    store: &'a Store,
    scratch: &'a Path,
    codec: Arc<TableCodec>,
    columns: Vec<Column>,
    /// The columns' positions, in the order of their names.
    sorted: Vec<usize>,
    /// For each link, the codec of the other table.
    linked_codecs: Vec<Arc<TableCodec>>,
    /// By link and number, the shards that were needed so far.
    linked_shards: HashMap<(usize, u32), StoredShard>,
    lookups: u64,
}

impl<'a> ComparedVersion<'a> {
    pub(super) fn open(store: &'a Store, version: Version, scratch: &'a Path) -> Result<Self> {
        let manifest = block_on(store.published(Some(version)))?.manifest;
        if manifest.plan.keyless.is_some() {
            return Err(Error::call(format_args!(
                "{store}: version {version} was built with --keyless, so it has no keys to match rows by; compare the inputs, or the digests in `keyship versions`"
            )));
        }
        let columns = manifest.visible_columns();
        let mut sorted: Vec<usize> = (0..columns.len()).collect();
        sorted.sort_by_key(|&column| &columns[column].name);
        let linked =
            manifest.links.iter().map(|link| load_codec(store, &link.manifest.plan, scratch));
        Ok(Self {
            codec: load_codec(store, &manifest.plan, scratch)?,
            linked_codecs: linked.collect::<Result<_>>()?,
            linked_shards: HashMap::new(),
            held: Vec::new(),
            lookups: 0,
            version: VersionReader::new(store, manifest, scratch),
            store,
            scratch,
            columns,
            sorted,
        })
    }

    pub(super) fn shard(&self, number: u32) -> Result<StoredShard> {
        let info = &self.version.manifest.shards[number as usize];
        StoredShard::open(self.store, &self.codec, number, info, Access::Sequential, self.scratch)
    }

    pub(super) fn hold(&mut self, value: &[u8]) {
        varint::push_field(&mut self.held, value);
    }

    /// The held rows as `get` prints them.
    pub(super) fn held_as_json(&mut self, key: &[u8]) -> Result<String> {
        if self.held.is_empty() {
            return Ok("null".into());
        }
        let mut out = Vec::from_iter(self.version.manifest.plan.list.then_some(b'['));
        self.write_rows(key, false, &mut out)?;
        out.extend(self.version.manifest.plan.list.then_some(b']'));
        String::from_utf8(out).map_err(|_| self.malformed())
    }

    /// The held rows in a form that does not depend on the order or the widths of the columns.
    pub(super) fn by_name(&mut self, key: &[u8]) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        self.write_rows(key, true, &mut out).map(|()| out)
    }

    fn write_rows(&mut self, key: &[u8], by_name: bool, out: &mut Vec<u8>) -> Result<()> {
        let (held, codec) = (std::mem::take(&mut self.held), Arc::clone(&self.codec));
        let mut rest = &held[..];
        while let Some(value) = varint::take_field(&mut rest) {
            let row = RowData::borrowed(key, value, codec.shape.value.null_bytes);
            for nth in 0..self.columns.len() {
                let column = if by_name { self.sorted[nth] } else { nth };
                out.push(if nth == 0 { b'{' } else { b',' });
                write_json(out, Value::Text(&self.columns[column].name))?;
                out.push(b':');
                let cell = row.cell(&codec.shape.fields[column]).ok_or_else(|| self.malformed())?;
                let value = Value::decode(&codec.plan.columns[column].data_type, cell)?;
                match self.version.manifest.links.iter().position(|link| link.column == column) {
                    Some(link) => self.write_linked(link, value, out)?,
                    None => write_json(out, value)?,
                }
            }
            out.extend_from_slice(if rest.is_empty() { b"}" } else { b"}," });
        }
        self.held = held;
        Ok(())
    }

    /// Appends the key at a place, or those at a list of places.
    fn write_linked(&mut self, link: usize, places: Value<'_>, out: &mut Vec<u8>) -> Result<()> {
        match places {
            Value::UInt(place) => {
                let (key, data_type) = self.key_at(link, place)?;
                write_json(out, Value::decode(data_type, Some(&key))?)
            }
            Value::List(items) => {
                out.push(b'[');
                for (nth, item) in items.enumerate() {
                    out.extend((nth > 0).then_some(b','));
                    self.write_linked(link, item?, out)?;
                }
                out.push(b']');
                Ok(())
            }
            null => write_json(out, null),
        }
    }

    fn key_at(&mut self, link: usize, place: u64) -> Result<(RowBuffer, &DataType)> {
        self.lookups += 1;
        if self.lookups.is_multiple_of(RESIDENT_LOOKUPS) {
            self.linked_shards.values().for_each(|shard| shard.release());
        }
        let (codec, table) =
            (&self.linked_codecs[link], &self.version.manifest.links[link].manifest);
        let (number, rank) = table.plan.split_place(place);
        let stored = match self.linked_shards.entry((link, number)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let info = &table.shards[number as usize];
                new.insert(StoredShard::open(
                    self.store,
                    codec,
                    number,
                    info,
                    Access::Paged,
                    self.scratch,
                )?)
            }
        };
        let mut key = RowBuffer::default();
        stored.shard.directory().push_key(stored.shard.entry_at(rank)?.key, &mut key)?;
        Ok((key, &table.plan.columns[table.plan.key[0]].data_type))
    }

    fn malformed(&self) -> Error {
        Error::damaged(self.store, "a stored row does not have the table's columns")
    }
}
