//! Turns lookups into as few ranged requests as pays, and their answers into checked rows.

use std::ops::Range;

use futures::{StreamExt, stream};
use keyship_artifacts::cpu::Portable;
use keyship_artifacts::shard::{Directory, Entry};
use keyship_artifacts::{KeyHash, Result};

use super::shards::RemoteShards;
use crate::row::links::{FirstRows, RowReader};
use crate::row::{Row, Rows, Schema};

/// Rows this close share a request: a store sends that much in far less than a round trip.
const LARGEST_GAP: u64 = 64 << 10;
/// No request is merged beyond this. With [`REQUESTS_IN_FLIGHT`], the memory that a batch takes.
pub(super) const LARGEST_REQUEST: u64 = 2 << 20;
const REQUESTS_IN_FLIGHT: usize = 32;
/// The index leads an absent key to some other key's entry. So of one longer than this, the start
/// is fetched first: a second round trip costs less than the rest would.
const LONG_ENTRY: u64 = 64 << 10;

/// How an entry is asked for.
#[derive(Clone, Copy)]
pub(crate) enum Wanted<'k> {
    /// By its key record.
    Key(&'k [u8]),
    /// By the place that a link or an index stores.
    Place(u64),
}

/// A lookup whose bytes are known.
struct Lookup {
    /// Its position among the wants.
    nth: usize,
    shard: u32,
    blocks: Range<u64>,
    pages: Range<u64>,
}

/// What the start of an entry shows.
enum Start<'t> {
    /// Nothing: the entry is short, or its start does not settle anything.
    Unread,
    OfAnotherKey,
    FirstRow(Row<'t>),
}

/// Neighbouring lookups of one shard.
struct Request {
    shard: u32,
    bytes: Range<u64>,
    lookups: Vec<Lookup>,
}

impl RemoteShards {
    pub(super) fn shard_of(&self, want: Wanted<'_>) -> u32 {
        let plan = &self.schema.codec.plan;
        match want {
            Wanted::Key(key) => plan.routing.shard_of(key, plan.shard_count),
            Wanted::Place(place) => plan.split_place(place).0,
        }
    }

    /// The rows of each of `wants`. A failure spoils only the answers that depend on it.
    pub(crate) async fn read(&self, wants: &[Wanted<'_>]) -> Vec<Result<Vec<Row<'_>>>> {
        let Some(overlay) = &self.overlay else { return self.read_base(wants).await };
        let overlaid = stream::iter(0..wants.len()).map(|nth| async move {
            match wants[nth] {
                Wanted::Key(key) => overlay.rows_of(self, key).await.transpose(),
                Wanted::Place(_) => None,
            }
        });
        let overlaid: Vec<_> = overlaid.buffered(REQUESTS_IN_FLIGHT).collect().await;
        let undecided = wants.iter().zip(&overlaid).filter(|(_, answer)| answer.is_none());
        let undecided: Vec<_> = undecided.map(|(&want, _)| want).collect();
        let mut from_base = self.read_base(&undecided).await.into_iter();
        overlaid.into_iter().filter_map(|answer| answer.or_else(|| from_base.next())).collect()
    }

    /// The same, whatever an overlay says.
    async fn read_base(&self, wants: &[Wanted<'_>]) -> Vec<Result<Vec<Row<'_>>>> {
        let mut shards: Vec<_> = wants.iter().map(|&want| self.shard_of(want)).collect();
        shards.sort_unstable();
        shards.dedup();
        let directories = self.directories(shards.clone()).await;
        let directory = |shard| directories[shards.partition_point(|&other| other < shard)].clone();

        let (mut answers, mut lookups) = (Vec::with_capacity(wants.len()), Vec::new());
        for (nth, &want) in wants.iter().enumerate() {
            let located = directory(self.shard_of(want))
                .and_then(|directory| self.locate(directory, nth, want));
            answers.push(located.map(|lookup| lookups.extend(lookup)).map(|()| Vec::new()));
        }
        let mut screened = stream::iter(lookups)
            .map(|lookup| async {
                let start = match (directory(lookup.shard), wants[lookup.nth]) {
                    (Ok(directory), Wanted::Key(key)) => self.screen(directory, &lookup, key).await,
                    _ => Ok(Start::Unread),
                };
                (start, lookup)
            })
            .buffer_unordered(REQUESTS_IN_FLIGHT);
        let mut lookups = Vec::new();
        while let Some((start, lookup)) = screened.next().await {
            match start {
                Ok(Start::OfAnotherKey) => {}
                Ok(_) => lookups.push(lookup),
                Err(error) => answers[lookup.nth] = Err(error),
            }
        }
        let mut replies = stream::iter(merge(lookups))
            .map(|request| async {
                (self.data(request.shard, request.bytes.clone()).await, request)
            })
            .buffer_unordered(REQUESTS_IN_FLIGHT);
        while let Some((reply, request)) = replies.next().await {
            for lookup in &request.lookups {
                answers[lookup.nth] = reply.clone().and_then(|bytes| {
                    let within = |at: u64| (at - request.bytes.start) as usize;
                    let pages = &bytes[within(lookup.pages.start)..within(lookup.pages.end)];
                    self.answer(directory(request.shard)?, wants[lookup.nth], lookup, pages)
                });
            }
        }
        answers
    }

    /// Reads the start of the entry that `lookup` leads to, if that entry is long.
    async fn screen(
        &self,
        directory: &Directory,
        lookup: &Lookup,
        key: &[u8],
    ) -> Result<Start<'_>> {
        if lookup.pages.end - lookup.pages.start <= LONG_ENTRY {
            return Ok(Start::Unread);
        }
        let span = directory.span(lookup.blocks.clone());
        // Packing at most doubles a key, and the rest is room for lengths and an index's first place.
        let head = span.start..span.end.min(span.start + 2 * key.len() as u64 + 1024);
        let pages = directory.pages_around(head.clone())?;
        let bytes = self.data(lookup.shard, pages.clone()).await?;
        let head = checked(directory, pages.start, &bytes)?(head)?;
        let Some(entry) = directory.entry_from_head(lookup.blocks.clone(), head) else {
            return Ok(Start::Unread);
        };
        if !directory.has_key(&entry, key)? {
            return Ok(Start::OfAnotherKey);
        }
        // Only in a list does a value say where it ends.
        let first = directory.values(&entry).next().flatten();
        let Some(value) = first.filter(|_| self.schema.codec.plan.list) else {
            return Ok(Start::Unread);
        };
        let data = directory.row(&entry, None, value)?.into_owned();
        Ok(Start::FirstRow(Row { schema: &self.schema, data }))
    }

    /// `None` if the index alone shows that the key is absent.
    fn locate(
        &self,
        directory: &Directory,
        nth: usize,
        want: Wanted<'_>,
    ) -> Result<Option<Lookup>> {
        let blocks = match want {
            Wanted::Key(key) => directory.blocks(Portable, KeyHash::of(key)),
            Wanted::Place(place) => {
                let block = directory.block_of(self.schema.codec.plan.split_place(place).1)?;
                block..block + 1
            }
        };
        if blocks.is_empty() {
            return Ok(None);
        }
        let pages = directory.pages_around(directory.span(blocks.clone()))?;
        Ok(Some(Lookup { nth, shard: self.shard_of(want), blocks, pages }))
    }

    fn answer(
        &self,
        directory: &Directory,
        want: Wanted<'_>,
        lookup: &Lookup,
        pages: &[u8],
    ) -> Result<Vec<Row<'_>>> {
        let read = checked(directory, lookup.pages.start, pages)?;
        let entry = match want {
            Wanted::Key(key) => directory.search(lookup.blocks.clone(), key, read)?,
            Wanted::Place(place) => {
                Some(directory.entry_at(self.schema.codec.plan.split_place(place).1, read)?)
            }
        };
        let mut rows = Vec::new();
        entry.map_or(Ok(()), |entry| self.push_rows(directory, &entry, &mut rows))?;
        Ok(rows)
    }

    pub(super) fn push_rows<'t>(
        &'t self,
        directory: &Directory,
        entry: &Entry<'_>,
        rows: &mut Vec<Row<'t>>,
    ) -> Result<()> {
        for value in directory.values(entry) {
            let data = directory.row(entry, None, value.ok_or_else(|| directory.malformed())?)?;
            rows.push(Row { schema: &self.schema, data: data.into_owned() });
        }
        Ok(())
    }
}

impl RowReader for RemoteShards {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn indexes(&self) -> &[(usize, Self)] {
        &self.indexes
    }

    fn overlay_rows(&self) -> Option<&Self> {
        self.overlay.as_ref().map(|overlay| &overlay.rows)
    }

    async fn unhidden<'t>(&self, rows: Vec<Row<'t>>) -> Result<Vec<Row<'t>>> {
        match &self.overlay {
            Some(overlay) => overlay.unhidden(rows).await,
            None => Ok(rows),
        }
    }

    async fn rows_of(&self, key: &[u8]) -> Result<Rows<'_>> {
        let found = self.read(&[Wanted::Key(key)]).await.pop();
        found.unwrap_or(Ok(Vec::new())).map(Rows::collected)
    }

    async fn first_rows_of(&self, key: &[u8]) -> Result<FirstRows<'_>> {
        let directory = self.directory(self.shard_of(Wanted::Key(key))).await?;
        let start = match self.locate(directory, 0, Wanted::Key(key))? {
            Some(lookup) => self.screen(directory, &lookup, key).await?,
            None => Start::OfAnotherKey,
        };
        Ok(match start {
            Start::Unread => FirstRows::All(self.rows_of(key).await?),
            Start::OfAnotherKey => FirstRows::All(Rows::collected(Vec::new())),
            Start::FirstRow(row) => FirstRows::OneOfMany(row),
        })
    }

    async fn rows_at(&self, places: &[u64]) -> Result<Vec<Rows<'_>>> {
        let wants: Vec<_> = places.iter().copied().map(Wanted::Place).collect();
        self.read(&wants).await.into_iter().map(|rows| rows.map(Rows::collected)).collect()
    }
}

/// Checks `pages`, which begin at the byte `start` of the data, and then reads spans from them.
pub(super) fn checked<'a>(
    directory: &Directory,
    start: u64,
    pages: &'a [u8],
) -> Result<impl Fn(Range<u64>) -> Result<&'a [u8]>> {
    directory.check_pages(start, pages)?;
    let within = move |at: u64| usize::try_from(at.checked_sub(start)?).ok();
    Ok(move |span: Range<u64>| {
        let bytes =
            within(span.start).zip(within(span.end)).and_then(|(from, to)| pages.get(from..to));
        bytes.ok_or_else(|| directory.malformed())
    })
}

fn merge(mut lookups: Vec<Lookup>) -> Vec<Request> {
    lookups.sort_unstable_by_key(|lookup| (lookup.shard, lookup.pages.start));
    let mut requests: Vec<Request> = Vec::new();
    for lookup in lookups {
        let Range { start, end } = lookup.pages;
        match requests.last_mut() {
            Some(Request { shard, bytes, lookups })
                if *shard == lookup.shard
                    && start.saturating_sub(bytes.end) <= LARGEST_GAP
                    && (end <= bytes.end || end - bytes.start <= LARGEST_REQUEST) =>
            {
                bytes.end = bytes.end.max(end);
                lookups.push(lookup);
            }
            _ => requests.push(Request {
                shard: lookup.shard,
                bytes: start..end,
                lookups: vec![lookup],
            }),
        }
    }
    requests
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_near_ranges_of_one_shard_merge_and_never_past_the_limit() {
        const FAR: u64 = 4096 + LARGEST_GAP + 4096;
        let merged = |ranges: &[(u32, Range<u64>)]| -> Vec<_> {
            let lookup =
                |(shard, pages): (u32, Range<u64>)| Lookup { nth: 0, shard, blocks: 0..1, pages };
            merge(ranges.iter().cloned().map(lookup).collect())
                .into_iter()
                .map(|r| (r.shard, r.bytes))
                .collect()
        };
        assert_eq!(
            merged(&[(0, 8192..12288), (1, 0..4096), (0, 0..4096)]),
            [(0, 0..12288), (1, 0..4096)]
        );
        assert_eq!(merged(&[(0, 0..4096), (0, FAR..FAR + 1)]), [(0, 0..4096), (0, FAR..FAR + 1)]);
        let (full, huge) = (0..LARGEST_REQUEST, 0..3 * LARGEST_REQUEST);
        assert_eq!(merged(&[(0, full.clone()), (0, full.end..full.end + 1)]).len(), 2);
        assert_eq!(merged(&[(0, huge.clone()), (0, huge.clone())]), [(0, huge)]);
    }
}
