//! What the command line needs beyond lookups: every row, and the keys behind links. No part of
//! the public promise.

use std::ops::Range;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use keyship_artifacts::Result;
use keyship_artifacts::shard::{Directory, Scheme};

use super::Remote;
use super::read::{LARGEST_REQUEST, Want, checked};
use crate::Row;

const WINDOWS_IN_FLIGHT: usize = 4;

#[doc(hidden)]
impl Remote {
    pub fn scheme(&self) -> &Scheme {
        &self.0.table.schema.scheme
    }

    /// The rows of shard `number`, a few megabytes at a time.
    pub fn scan_shard(&self, number: u32) -> impl Stream<Item = Result<Vec<Row<'_>>>> {
        let table = &self.0.table;
        let rows_of = move |directory| {
            let fetch = move |blocks: Range<u64>| async move {
                let pages = Directory::pages_around(directory, directory.span(blocks.clone()))?;
                Ok((blocks, pages.start, table.data(number, pages).await?))
            };
            stream::iter(windows(directory)).map(fetch).buffered(WINDOWS_IN_FLIGHT).map(
                move |fetched| {
                    let (blocks, start, pages) = fetched?;
                    let (read, mut rows) = (checked(directory, start, &pages)?, Vec::new());
                    for block in blocks {
                        for entry in
                            directory.entries_of(block, read(directory.span(block..block + 1))?)
                        {
                            table.push_rows(directory, &entry?, &mut rows)?;
                        }
                    }
                    Ok(rows)
                },
            )
        };
        stream::once(table.directory(number)).map_ok(rows_of).try_flatten()
    }

    /// The key record at each of `places` in the table that the column at `position` links to.
    pub async fn linked_keys(&self, position: usize, places: &[u64]) -> Result<Vec<Vec<u8>>> {
        let wants: Vec<_> = places.iter().copied().map(Want::Place).collect();
        let found = self.0.table.linked(position)?.read(&wants).await;
        found
            .into_iter()
            .map(|rows| Ok(rows?.first().map_or(Vec::new(), |row| row.data.key().to_vec())))
            .collect()
    }
}

/// Runs of blocks that cover a shard, each about as much as one request should take.
fn windows(directory: &Directory) -> impl Iterator<Item = Range<u64>> + use<> {
    /// Rows can take no bytes at all in the store, but they do in memory.
    const MOST_KEYS: u64 = 1 << 16;
    let header = directory.header();
    let blocks = header.keys.div_ceil(header.block_keys);
    let block_bytes = header.data.map_or(0, |data| data.bytes) / blocks.max(1);
    let step = (LARGEST_REQUEST / block_bytes.max(1)).clamp(1, MOST_KEYS / header.block_keys);
    (0..blocks).step_by(step as usize).map(move |first| first..blocks.min(first + step))
}
