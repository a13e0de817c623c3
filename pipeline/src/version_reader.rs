//! Reads chosen keys of one version, from its overlay and from the shards under it.
//!
//! The overlay is small, so its shards are mapped whole. The base is mapped if it is on this
//! machine, and otherwise read with ranged requests: none of its shards is downloaded.
//!
//! A key's rows come as its *values*: each value record behind its length, and nothing for no row.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use keyship_artifacts::hash::scale;
use keyship_artifacts::manifest::{Manifest, Plan, ShardInfo};
use keyship_artifacts::shard::{Entry, Overlaid, OverlayShard, Shard, TableCodec};
use keyship_artifacts::{Digest, KeyHash, Result, varint};
use keyship_reader::internal::RangedReader;
use keyship_store::folder::{Access, MappedShard};
use keyship_store::{Store, block_on};

use crate::stored::{StoredShard, load_codec};

/// A lookup maps the pages around it too, and they count as the process's memory until released.
/// That is after this many lookups, once they have also passed this much of the shard.
const RESIDENT_LOOKUPS: usize = 64;
const RESIDENT_BYTES: u64 = 4 << 20;

/// What is loaded once, by whichever thread asks first.
type Loaded<T> = Mutex<HashMap<Digest, Arc<OnceLock<Result<Arc<T>>>>>>;

pub(crate) struct VersionReader {
    pub(crate) manifest: Manifest,
    store: Store,
    scratch: PathBuf,
    /// By the fingerprint of the plan.
    codecs: Loaded<TableCodec>,
    /// By id.
    shards: Loaded<StoredShard>,
    /// With the base's shards that it reads, which may be those of an earlier version.
    ranged: Mutex<Option<(Vec<ShardInfo>, Arc<RangedReader>)>>,
}

/// The shards of an overlay's rows and tombstones that have one number.
pub(crate) struct StoredOverlayShard(pub(crate) [Arc<StoredShard>; 2]);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn load_once<T>(
    all: &Loaded<T>,
    name: Digest,
    load: impl FnOnce() -> Result<Arc<T>>,
) -> Result<Arc<T>> {
    let slot = locked(all).entry(name).or_default().clone();
    slot.get_or_init(load).clone()
}

impl VersionReader {
    pub(crate) fn new(store: &Store, manifest: Manifest, scratch: &Path) -> Self {
        let (codecs, shards, ranged) = Default::default();
        Self { manifest, store: store.clone(), scratch: scratch.to_owned(), codecs, shards, ranged }
    }

    /// A reader of another version of the table, which keeps what is loaded of the same shards.
    pub(crate) fn moved_to(self, manifest: Manifest) -> Self {
        let needed: HashSet<_> = manifest.parts().into_iter().map(ShardInfo::id).collect();
        locked(&self.shards).retain(|id, _| needed.contains(id));
        if manifest.plan != self.manifest.plan {
            locked(&self.codecs).clear();
        }
        Self { manifest, ..self }
    }

    /// The codec of the table's plan, or of one of its overlay's.
    pub(crate) fn codec(&self, plan: &Plan) -> Result<Arc<TableCodec>> {
        load_once(&self.codecs, plan.fingerprint(), || load_codec(&self.store, plan, &self.scratch))
    }

    fn shard(&self, table: &Manifest, number: u32, access: Access) -> Result<Arc<StoredShard>> {
        let info = &table.shards[number as usize];
        load_once(&self.shards, info.id(), || {
            let codec = self.codec(&table.plan)?;
            StoredShard::open(&self.store, &codec, number, info, access, &self.scratch)
                .map(Arc::new)
        })
    }

    /// Keeps a shard that was just written, so that the next version need not download it.
    pub(crate) fn keep(&self, id: Digest, shard: MappedShard) {
        if self.store.local_dir().is_none() {
            load_once(&self.shards, id, || Ok(Arc::new(shard.into()))).ok();
        }
    }

    /// The number of the overlay's shards: 0 if there is no overlay.
    pub(crate) fn overlay_shard_count(&self) -> u32 {
        self.manifest.overlay.as_ref().map_or(0, |overlay| overlay.rows.plan.shard_count)
    }

    /// Shard `number` of the overlay, if there is one.
    pub(crate) fn overlay_shard(&self, number: u32) -> Result<Option<StoredOverlayShard>> {
        let Some(overlay) = &self.manifest.overlay else { return Ok(None) };
        let [rows, deleted] = overlay.tables().map(|it| self.shard(it, number, Access::Sequential));
        Ok(Some(StoredOverlayShard([rows?, deleted?])))
    }

    /// The shard of the base that `key` belongs to.
    pub(crate) fn route(&self, hash: KeyHash, key: &[u8]) -> u32 {
        let plan = &self.manifest.plan;
        plan.routing.shard(key, hash, plan.shard_count)
    }

    /// The values that the overlay has for `key`. With `None`, the base decides.
    pub(crate) fn overlaid_values(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (Some(overlay), hash) = (&self.manifest.overlay, KeyHash::of(key)) else {
            return Ok(None);
        };
        let stored = self.overlay_shard(overlay.shard_over(self.route(hash, key)))?;
        let Some(stored) = stored else { return Ok(None) };
        let found = stored.both().find(hash, key)?;
        found.map(|overlaid| stored.values(key, overlaid)).transpose()
    }

    /// The values that the base has for each of `keys`, whatever the overlay says.
    pub(crate) fn base_values(&self, keys: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        if self.store.local_dir().is_none() && !keys.is_empty() {
            return block_on(self.ranged()?.values_of(keys));
        }
        // In the order in which they are stored, so that neighbours share their pages.
        let place = |(nth, key): (usize, &&[u8])| {
            let hash = KeyHash::of(key);
            (self.route(hash, key), hash, nth)
        };
        let mut places: Vec<_> = keys.iter().enumerate().map(place).collect();
        places.sort_unstable();
        let mut all = vec![Vec::new(); keys.len()];
        for places in places.chunk_by(|a, b| a.0 == b.0) {
            let stored = self.shard(&self.manifest, places[0].0, Access::Paged)?;
            let bytes = self.manifest.shards[places[0].0 as usize].bytes();
            places.iter().for_each(|&(_, hash, _)| stored.request(hash));
            let mut released = (0, 0);
            for (count, &(_, hash, nth)) in places.iter().enumerate() {
                let position = scale(hash.0, bytes);
                if count >= released.0 + RESIDENT_LOOKUPS && position >= released.1 + RESIDENT_BYTES
                {
                    stored.release();
                    released = (count, position);
                }
                if let Some(entry) = stored.shard.get(hash, keys[nth])? {
                    all[nth] = values_of(&stored.shard, keys[nth], &entry)?;
                }
            }
            stored.release();
        }
        Ok(all)
    }

    fn ranged(&self) -> Result<Arc<RangedReader>> {
        let (mut ranged, table) = (locked(&self.ranged), &self.manifest);
        if let Some((_, reader)) = ranged.as_ref().filter(|(shards, _)| *shards == table.shards) {
            return Ok(reader.clone());
        }
        let base = Manifest::new(table.plan.clone(), table.shards.clone());
        let previous = ranged.as_ref().map(|(_, reader)| &**reader);
        let reader = Arc::new(block_on(RangedReader::open(&self.store, base, previous))?);
        *ranged = Some((table.shards.clone(), reader.clone()));
        Ok(reader)
    }
}

impl StoredOverlayShard {
    pub(crate) fn both(&self) -> OverlayShard<'_> {
        OverlayShard { rows: &self.0[0].shard, deleted: &self.0[1].shard }
    }

    /// The values for what it has for `key`.
    pub(crate) fn values(&self, key: &[u8], overlaid: Overlaid<'_>) -> Result<Vec<u8>> {
        match overlaid {
            Overlaid::Set(entry) => values_of(self.both().rows, key, &entry),
            Overlaid::Deleted => Ok(Vec::new()),
        }
    }
}

fn values_of(shard: &Shard, key: &[u8], entry: &Entry<'_>) -> Result<Vec<u8>> {
    let (directory, mut values, mut record) = (shard.directory(), Vec::new(), Vec::new());
    for stored in directory.values(entry) {
        let row = directory.row(entry, Some(key), stored.ok_or_else(|| directory.malformed())?)?;
        record.clear();
        row.push_value(&directory.codec().shape.value, &mut record);
        varint::push_field(&mut values, &record);
    }
    Ok(values)
}

/// The value records among `values`.
pub(crate) fn records_in(mut values: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || varint::take_field(&mut values))
}
