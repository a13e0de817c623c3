//! A [`Remote`](crate::Remote)'s lookups, in records: how a writer reads a table in a bucket.

use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Result, varint};
use keyship_store::Store;

use crate::remote::{RemoteShards, Wanted};
use crate::row::Row;

/// Reads the rows of chosen keys with ranged requests.
pub struct RangedReader(RemoteShards);

impl RangedReader {
    /// Reads `manifest`, with all that `previous` has loaded of the same shards.
    pub async fn open(store: &Store, manifest: Manifest, previous: Option<&Self>) -> Result<Self> {
        let table = RemoteShards::open(store, manifest).await?;
        if let Some(previous) = previous {
            table.load_like(&previous.0).await?;
        }
        Ok(Self(table))
    }

    /// For each key record, its value records, each behind its length.
    pub async fn values_of(&self, keys: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        let wants: Vec<_> = keys.iter().map(|key| Wanted::Key(key)).collect();
        let join = |rows: Vec<Row<'_>>| {
            let mut values = Vec::new();
            rows.iter().for_each(|row| varint::push_field(&mut values, &super::records_of(row).1));
            values
        };
        self.0.read(&wants).await.into_iter().map(|rows| rows.map(join)).collect()
    }
}
