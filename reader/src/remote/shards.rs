//! The shards of one manifest in a store, each with its directory once that has been fetched.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::{BoxFuture, try_join_all};
use futures::{StreamExt, stream};
use keyship_artifacts::manifest::{Attachment, CompressLevel, Manifest, ShardFile, ShardInfo};
use keyship_artifacts::shard::{Directory, TableCodec};
use keyship_artifacts::{Error, FileInfo, Result, paths};
use keyship_store::fork::PerProcess;
use keyship_store::{Store, on_runtime};
use tokio::sync::Mutex;

use super::overlay::RemoteOverlay;
use crate::hot::UNSTORED_KEY_BYTES;
use crate::key::Key;
use crate::row::links::{self, RowReader};
use crate::row::{Row, Schema};

/// The shards whose directories are fetched at once, each with up to three requests.
const LOADS_IN_FLIGHT: usize = 16;

/// A table, or one of the indexes or linked tables that are attached to it.
pub(crate) struct RemoteShards {
    pub(super) store: Store,
    pub(super) schema: Arc<Schema>,
    pub(super) infos: Vec<ShardInfo>,
    pub(super) indexes: Vec<(usize, RemoteShards)>,
    links: Vec<(usize, RemoteShards)>,
    pub(super) overlay: Option<Box<RemoteOverlay>>,
    directories: Box<[OnceLock<Arc<Directory>>]>,
    /// Locked while a directory is fetched. A forked child does not wait for its parent's fetches.
    fetching: PerProcess<Box<[Mutex<()>]>>,
}

pub(super) async fn read_whole(store: &Store, shard: &ShardInfo, file: ShardFile) -> Result<Bytes> {
    let Some(FileInfo { bytes, .. }) = shard.file(file) else { return Ok(Bytes::new()) };
    on_runtime(store.read_file(&paths::shard_file(shard.id(), file), bytes)).await
}

impl RemoteShards {
    pub(crate) fn open(store: &Store, manifest: Manifest) -> BoxFuture<'_, Result<Self>> {
        let attach = move |tables: Vec<Attachment>| {
            try_join_all(tables.into_iter().map(
                move |Attachment { column, manifest }| async move {
                    Ok::<_, Error>((column, Self::open(store, manifest).await?))
                },
            ))
        };
        Box::pin(async move {
            let (columns, mut codebook, mut place) =
                (manifest.visible_columns(), Bytes::new(), String::new());
            if let Some(stored) = &manifest.plan.codebook {
                codebook = read_whole(store, stored, ShardFile::Meta).await?;
                place = store.place(&paths::shard_file(stored.id(), ShardFile::Meta));
            }
            let codec = Arc::new(TableCodec::new(manifest.plan, &codebook, &place)?);
            let (indexes, links) = (attach(manifest.indexes).await?, attach(manifest.links).await?);
            let overlay = match manifest.overlay {
                Some(overlay) => Some(Box::new(RemoteOverlay::open(store, *overlay).await?)),
                None => None,
            };
            Ok(Self {
                store: store.clone(),
                schema: Schema::new(
                    codec,
                    columns,
                    links.iter().map(|link| (link.0, None)).collect(),
                ),
                directories: manifest.shards.iter().map(|_| OnceLock::new()).collect(),
                fetching: PerProcess::new(),
                infos: manifest.shards,
                indexes,
                links,
                overlay,
            })
        })
    }

    /// The key record of `key`. `None` if no row can have it.
    pub(super) fn record(&self, key: &impl Key) -> Result<Option<Vec<u8>>> {
        self.schema.key.with(key, |record| Ok(Some(record.to_vec())))
    }

    pub(super) fn records(
        &self,
        keys: impl IntoIterator<Item: Key>,
    ) -> Vec<Result<Option<Vec<u8>>>> {
        keys.into_iter().map(|key| self.record(&key)).collect()
    }

    pub(super) async fn fetch_directory(&self, number: u32) -> Result<Directory> {
        let info = &self.infos[number as usize];
        let read = |file| read_whole(&self.store, info, file);
        let (meta, index, offsets) = futures::try_join!(
            read(ShardFile::Meta),
            read(ShardFile::Index),
            read(ShardFile::Offsets)
        )?;
        let fetched = |file, _| match file {
            ShardFile::Meta => Ok(meta.clone()),
            ShardFile::Index => Ok(index.clone()),
            _ => Ok(offsets.clone()),
        };
        let folder = self.store.place(&paths::shard(info.id()));
        Directory::open(self.schema.codec.clone(), number, info, folder, fetched)
    }

    /// Fetches the directory of shard `number`, once however many ask at the same time.
    pub(super) async fn directory(&self, number: u32) -> Result<&Directory> {
        let slot = &self.directories[number as usize];
        if let Some(directory) = slot.get() {
            return Ok(directory);
        }
        let locks =
            self.fetching.get_or_init(|_| self.infos.iter().map(|_| Mutex::new(())).collect());
        let _alone = locks[number as usize].lock().await;
        match slot.get() {
            Some(directory) => Ok(directory),
            None => {
                let loaded = Arc::new(self.fetch_directory(number).await?);
                Ok(slot.get_or_init(|| loaded))
            }
        }
    }

    /// The directories of the shards `numbers`, in order.
    pub(super) async fn directories(&self, numbers: Vec<u32>) -> Vec<Result<&Directory>> {
        stream::iter(numbers)
            .map(|number| self.directory(number))
            .buffered(LOADS_IN_FLIGHT)
            .collect()
            .await
    }

    async fn load(&self, numbers: Vec<u32>) -> Result<()> {
        self.directories(numbers).await.into_iter().try_for_each(|loaded| loaded.map(drop))
    }

    pub(super) fn load_all(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            self.load((0..self.infos.len() as u32).collect()).await?;
            for (_, attached) in self.indexes.iter().chain(&self.links) {
                attached.load_all().await?;
            }
            match &self.overlay {
                Some(overlay) => overlay.load_all().await,
                None => Ok(()),
            }
        })
    }

    /// Loads the shards that `previous` has loaded, and shares those that did not change.
    pub(crate) async fn load_like(&self, previous: &RemoteShards) -> Result<()> {
        let mut changed = Vec::new();
        for (number, (slot, info)) in (0..).zip(self.directories.iter().zip(&self.infos)) {
            let before = number as usize % previous.infos.len();
            match previous.directories[before].get() {
                Some(loaded) if previous.infos[before] == *info => drop(slot.set(loaded.clone())),
                Some(_) => changed.push(number),
                None => {}
            }
        }
        if let Some(overlay) = &self.overlay
            && (previous.overlay.is_some()
                || previous.directories.iter().any(|it| it.get().is_some()))
        {
            overlay.load_like(previous.overlay.as_deref()).await?;
        }
        self.load(changed).await
    }

    /// The unchecked bytes `range` of the data of shard `number`, with one request.
    pub(super) async fn data(&self, number: u32, range: Range<u64>) -> Result<Bytes> {
        let path = paths::shard_file(self.infos[number as usize].id(), ShardFile::Data);
        on_runtime(self.store.read_range(&path, range)).await
    }

    /// This table or the linked one that `row` came from.
    pub(super) fn owner_of(&self, row: &Row<'_>) -> Result<&RemoteShards> {
        self.find_owner(row.schema).ok_or_else(|| {
            Error::call(
                "the row is not from this version of this table; follow it where it came from",
            )
        })
    }

    fn find_owner(&self, schema: &Schema) -> Option<&RemoteShards> {
        let in_links = || self.links.iter().find_map(|(_, linked)| linked.find_owner(schema));
        self.schema.is_of_same_table(schema).then_some(self).or_else(in_links)
    }

    /// `rows`, which are this table's, with the keys that their links stand for.
    pub(super) async fn with_link_keys<'r>(&self, rows: &[Row<'r>]) -> Result<Vec<Row<'r>>> {
        let mut keys = HashMap::new();
        for (position, linked) in &self.links {
            let mut places = Vec::new();
            for row in rows {
                if !self.schema.is_of_same_table(row.schema) {
                    return Err(Error::call("the rows are not alike; give those of one call"));
                }
                places.extend(row.linked_places(*position)?);
            }
            places.sort_unstable();
            places.dedup();
            for (&place, found) in places.iter().zip(linked.rows_at(&places).await?) {
                keys.insert((*position, place), links::key_of(found)?);
            }
        }
        let key_at = |position, place| Ok(keys[&(position, place)].clone());
        rows.iter().map(|row| row.replace_places(key_at)).collect()
    }

    /// The table that the column at `position` links to.
    pub(super) fn linked(&self, position: usize) -> Result<&RemoteShards> {
        let found = self.links.iter().find(|link| link.0 == position);
        found
            .map(|(_, linked)| linked)
            .ok_or_else(|| links::not_a_link(&self.schema.columns[position].name))
    }

    /// The number of keys, and about what one takes with its rows once they are unpacked.
    pub(super) fn keys_and_typical_bytes(&self) -> (u64, usize) {
        let sum =
            |of: fn(&ShardInfo) -> u64| self.infos.iter().map(of).fold(0, u64::saturating_add);
        let (keys, bytes) =
            (sum(|shard| shard.keys), sum(|shard| shard.data.map_or(0, |data| data.bytes)));
        let TableCodec { plan, shape, .. } = &*self.schema.codec;
        // A guess, for sizing a cache before any row was seen.
        let ratio = plan.codebook.as_ref().map_or(1, |_| match plan.compress_level {
            CompressLevel::Fast => 2,
            CompressLevel::Max => 4,
        });
        let unstored =
            plan.keyless.map_or(0, |_| UNSTORED_KEY_BYTES as u64) + shape.value.null_bytes as u64;
        (keys, bytes.div_ceil(keys.max(1)).saturating_mul(ratio).saturating_add(unstored) as usize)
    }
}
