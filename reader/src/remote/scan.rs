//! A pass over a shard in a store, in ranged requests of a few megabytes.

use std::fmt;
use std::ops::Range;

use futures::future::try_join_all;
use keyship_artifacts::Result;
use keyship_artifacts::shard::Directory;

use super::read::{LARGEST_REQUEST, checked};
use super::shards::RemoteShards;
use crate::row::Row;
use crate::row::links::RowReader;

const REQUESTS_AT_ONCE: usize = 4;
/// Rows can take no bytes at all in the store, but they do in memory.
const MOST_KEYS_A_REQUEST: u64 = 1 << 16;

/// The rows of one shard of a [`Remote`](super::Remote), in no useful order.
#[must_use = "no row is fetched until `next_rows` is awaited"]
pub struct RemoteScan<'t> {
    table: &'t RemoteShards,
    shard: u32,
    next_block: u64,
}

impl<'t> RemoteScan<'t> {
    pub(super) fn new(table: &'t RemoteShards, shard: u32) -> Self {
        Self { table, shard, next_block: 0 }
    }

    /// Fetches the next few megabytes of rows. `None` once there are no more.
    ///
    /// # Errors
    ///
    /// If a file is damaged or gone, or the store cannot be reached. The next call tries the same
    /// rows again.
    pub async fn next_rows(&mut self) -> Result<Option<Vec<Row<'t>>>> {
        self.table.scan_from(self.shard, &mut self.next_block).await
    }
}

impl fmt::Debug for RemoteScan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteScan").field("shard", &self.shard).finish_non_exhaustive()
    }
}

impl RemoteShards {
    /// Some rows of `shard` from `next_block` on, which is then moved past them. Beyond the
    /// shard's last block, it counts the overlay's entries.
    pub(super) async fn scan_from(
        &self,
        shard: u32,
        next_block: &mut u64,
    ) -> Result<Option<Vec<Row<'_>>>> {
        if shard as usize >= self.infos.len() {
            return Ok(None);
        }
        let directory = self.directory(shard).await?;
        let blocks = directory.header().keys.div_ceil(directory.header().block_keys);
        loop {
            let requests = requests(directory, *next_block);
            let (rows, next) = match (requests.last().map(|blocks| blocks.end), &self.overlay) {
                (Some(end), _) => {
                    let rows = requests.into_iter().map(|blocks| self.rows_in(directory, blocks));
                    let rows = try_join_all(rows).await?.into_iter().flatten().collect();
                    (self.unhidden(rows).await?, end)
                }
                (None, Some(overlay)) => {
                    match overlay.added_from(self, shard, *next_block - blocks).await? {
                        Some((rows, rank)) => (rows, blocks + rank),
                        None => return Ok(None),
                    }
                }
                (None, None) => return Ok(None),
            };
            *next_block = next;
            if !rows.is_empty() {
                return Ok(Some(rows));
            }
        }
    }

    async fn rows_in(&self, directory: &Directory, blocks: Range<u64>) -> Result<Vec<Row<'_>>> {
        let pages = directory.pages_around(directory.span(blocks.clone()))?;
        let bytes = self.data(directory.header().number, pages.clone()).await?;
        let (read, mut rows) = (checked(directory, pages.start, &bytes)?, Vec::new());
        for block in blocks {
            for entry in directory.entries_of(block, read(directory.span(block..block + 1))?) {
                self.push_rows(directory, &entry?, &mut rows)?;
            }
        }
        Ok(rows)
    }
}

/// The next runs of blocks from `first` on, each about as much as one request should take.
fn requests(directory: &Directory, first: u64) -> Vec<Range<u64>> {
    let header = directory.header();
    let blocks = header.keys.div_ceil(header.block_keys);
    let block_bytes = header.data.map_or(0, |data| data.bytes) / blocks.max(1);
    let most_blocks = MOST_KEYS_A_REQUEST / header.block_keys;
    let step = (LARGEST_REQUEST / block_bytes.max(1)).clamp(1, most_blocks);
    let starts = (first..blocks).step_by(step as usize).take(REQUESTS_AT_ONCE);
    starts.map(|start| start..blocks.min(start + step)).collect()
}
