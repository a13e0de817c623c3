//! What the command line needs beyond lookups: every row, and the keys behind links. No part of
//! the public promise.

use std::ops::Range;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use keyship_artifacts::Result;
use keyship_artifacts::shard::{Directory, Scheme};

use super::Remote;
use super::read::{LARGEST_REQUEST, Want, checked};
use crate::{Key, Row};

const WINDOWS_IN_FLIGHT: usize = 4;

/// A trait, so that these are no methods of `Remote` to those who do not import it.
#[expect(async_fn_in_trait, reason = "its one caller blocks on them")]
#[doc(hidden)]
pub trait StoredRemote {
    fn scheme(&self) -> &Scheme;

    /// The rows of shard `number`, a few megabytes at a time.
    fn scan_shard(&self, number: u32) -> impl Stream<Item = Result<Vec<Row<'_>>>>;

    /// The key record at each of `places` in the table that the column at `position` links to.
    async fn linked_keys(&self, position: usize, places: &[u64]) -> Result<Vec<Vec<u8>>>;

    /// [`Remote::get_all`] for many keys at once.
    async fn get_all_of(&self, keys: impl IntoIterator<Item: Key>) -> Vec<Result<Vec<Row<'_>>>>;
}

impl StoredRemote for Remote {
    fn scheme(&self) -> &Scheme {
        &self.0.table.schema.scheme
    }

    fn scan_shard(&self, number: u32) -> impl Stream<Item = Result<Vec<Row<'_>>>> {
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

    async fn linked_keys(&self, position: usize, places: &[u64]) -> Result<Vec<Vec<u8>>> {
        let wants: Vec<_> = places.iter().copied().map(Want::Place).collect();
        let found = self.0.table.linked(position)?.read(&wants).await;
        found
            .into_iter()
            .map(|rows| Ok(rows?.first().map_or(Vec::new(), |row| row.data.key().to_vec())))
            .collect()
    }

    async fn get_all_of(&self, keys: impl IntoIterator<Item: Key>) -> Vec<Result<Vec<Row<'_>>>> {
        self.look_up(self.0.table.records(keys)).await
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
