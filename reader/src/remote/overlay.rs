//! The overlay of a table in a store. Each of its shards is fetched whole on its first use, so
//! that a lookup still takes one request at most.

use std::sync::OnceLock;

use futures::future::try_join_all;
use keyship_artifacts::manifest::{self, ShardFile};
use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::shard::{Overlaid, OverlayShard, Shard};
use keyship_artifacts::{KeyHash, Result};
use keyship_store::Store;
use keyship_store::fork::PerProcess;
use tokio::sync::Mutex;

use super::read::Wanted;
use super::shards::{RemoteShards, read_whole};
use crate::row::Row;

/// As many as a request of a scan brings at most.
const KEYS_A_STEP: usize = 1 << 16;

pub(super) struct RemoteOverlay {
    pub(super) rows: RemoteShards,
    deleted: RemoteShards,
    /// By number, the shards of both.
    fetched: Box<[OnceLock<[Shard; 2]>]>,
    /// Locked while those are fetched. A forked child does not wait for its parent's fetches.
    fetching: PerProcess<Box<[Mutex<()>]>>,
}

impl RemoteOverlay {
    pub(super) async fn open(store: &Store, overlay: manifest::Overlay) -> Result<Self> {
        let fetched = overlay.rows.shards.iter().map(|_| OnceLock::new()).collect();
        let rows = RemoteShards::open(store, overlay.rows).await?;
        let deleted = RemoteShards::open(store, overlay.deleted).await?;
        Ok(Self { rows, deleted, fetched, fetching: PerProcess::new() })
    }

    /// Fetches shard `number`, once however many ask at the same time.
    async fn shard(&self, number: u32) -> Result<OverlayShard<'_>> {
        let slot = &self.fetched[number as usize];
        let [rows, deleted] = match slot.get() {
            Some(shards) => shards,
            None => {
                let new_locks =
                    |_: Option<&_>| self.fetched.iter().map(|_| Mutex::new(())).collect();
                let _alone = self.fetching.get_or_init(new_locks)[number as usize].lock().await;
                match slot.get() {
                    Some(shards) => shards,
                    None => {
                        let both = futures::try_join!(
                            fetch(&self.rows, number),
                            fetch(&self.deleted, number)
                        )?;
                        slot.get_or_init(|| both.into())
                    }
                }
            }
        };
        Ok(OverlayShard { rows, deleted })
    }

    pub(super) async fn load_all(&self) -> Result<()> {
        try_join_all((0..self.fetched.len() as u32).map(|number| self.shard(number))).await?;
        try_join_all(self.rows.indexes.iter().map(|(_, index)| index.load_all())).await.map(drop)
    }

    /// The rows that it has for `key`, as rows of `table`. With `None`, the base decides.
    pub(super) async fn rows_of<'t>(
        &self,
        table: &'t RemoteShards,
        key: &[u8],
    ) -> Result<Option<Vec<Row<'t>>>> {
        let (shard, mut rows) = (self.shard(self.rows.shard_of(Wanted::Key(key))).await?, vec![]);
        let found = shard.find(KeyHash::of(key), key)?;
        if let Some(Overlaid::Set(entry)) = found {
            table.push_rows(shard.rows.directory(), &entry, &mut rows)?;
        }
        Ok(found.map(|_| rows))
    }

    /// Those of `rows`, which are the base's, that it does not replace or delete.
    pub(super) async fn unhidden<'t>(&self, rows: Vec<Row<'t>>) -> Result<Vec<Row<'t>>> {
        let mut kept = Vec::with_capacity(rows.len());
        for row in rows {
            let key = row.data.key();
            let shard = self.shard(self.rows.shard_of(Wanted::Key(key))).await?;
            if shard.find(KeyHash::of(key), key)?.is_none() {
                kept.push(row);
            }
        }
        Ok(kept)
    }

    /// Some of the rows that it adds to shard `number` of `table`, from `rank` in its own shard
    /// on, and the rank to go on from. `None` past the last.
    pub(super) async fn added_from<'t>(
        &self,
        table: &'t RemoteShards,
        number: u32,
        rank: u64,
    ) -> Result<Option<(Vec<Row<'t>>, u64)>> {
        let shard = self.shard(number / (table.infos.len() / self.fetched.len()) as u32).await?;
        let (directory, mut key) = (shard.rows.directory(), RowBuffer::default());
        let (mut rows, mut next) = (Vec::new(), None);
        for entry in shard.rows.entries_from(rank)?.take(KEYS_A_STEP) {
            let entry = entry?;
            key.clear();
            directory.push_key(entry.key, &mut key)?;
            if table.shard_of(Wanted::Key(&key)) == number {
                table.push_rows(directory, &entry, &mut rows)?;
            }
            next = Some(entry.rank + 1);
        }
        Ok(next.map(|next| (rows, next)))
    }

    /// Fetches as much of it as `previous` had fetched of its own, or all if that had none.
    pub(super) async fn load_like(&self, previous: Option<&Self>) -> Result<()> {
        let was_used = |&number: &u32| {
            previous.is_none_or(|it| it.fetched[number as usize % it.fetched.len()].get().is_some())
        };
        let numbers = (0..self.fetched.len() as u32).filter(was_used);
        try_join_all(numbers.map(|number| self.shard(number))).await.map(drop)
    }
}

async fn fetch(table: &RemoteShards, number: u32) -> Result<Shard> {
    let data = read_whole(&table.store, &table.infos[number as usize], ShardFile::Data);
    let (directory, data) = futures::try_join!(table.fetch_directory(number), data)?;
    let shard = Shard::new(directory, data)?;
    // Damage is not kept, so that the next lookup fetches the shard again.
    shard.check_all().map(|()| shard)
}
