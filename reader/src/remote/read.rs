//! Turns lookups into as few ranged requests as pays, and their answers into checked rows.

use std::ops::Range;

use futures::{StreamExt, stream};
use keyship_artifacts::cpu::Portable;
use keyship_artifacts::shard::{Directory, Entry};
use keyship_artifacts::{KeyHash, Result};

use super::part::Part;
use crate::Row;

/// Rows this close share a request: a store sends that much in far less than a round trip.
const LARGEST_GAP: u64 = 64 << 10;
/// No request is merged beyond this. With [`REQUESTS_IN_FLIGHT`], the memory that a batch takes.
pub(super) const LARGEST_REQUEST: u64 = 2 << 20;
const REQUESTS_IN_FLIGHT: usize = 32;

/// How an entry is asked for.
#[derive(Clone, Copy)]
pub(super) enum Want<'k> {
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

/// Neighbouring lookups of one shard.
struct Request {
    shard: u32,
    bytes: Range<u64>,
    lookups: Vec<Lookup>,
}

impl Part {
    pub(super) fn shard_of(&self, want: Want<'_>) -> u32 {
        let plan = &self.schema.scheme.plan;
        match want {
            Want::Key(key) => plan.routing.shard(key, KeyHash::of(key), plan.shard_count),
            Want::Place(place) => plan.split_place(place).0,
        }
    }

    /// The rows of all `wants`, in order.
    pub(super) async fn rows(&self, wants: &[Want<'_>]) -> Result<Vec<Row<'_>>> {
        let found = self.read(wants).await.into_iter().collect::<Result<Vec<_>>>()?;
        Ok(found.into_iter().flatten().collect())
    }

    /// The rows of each of `wants`. A failure spoils only the answers that depend on it.
    pub(super) async fn read(&self, wants: &[Want<'_>]) -> Vec<Result<Vec<Row<'_>>>> {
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

    /// `None` if the index alone shows that the key is absent.
    fn locate(&self, directory: &Directory, nth: usize, want: Want<'_>) -> Result<Option<Lookup>> {
        let blocks = match want {
            Want::Key(key) => directory.blocks(Portable, KeyHash::of(key)),
            Want::Place(place) => {
                let block = directory.block_of(self.schema.scheme.plan.split_place(place).1)?;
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
        want: Want<'_>,
        lookup: &Lookup,
        pages: &[u8],
    ) -> Result<Vec<Row<'_>>> {
        let read = checked(directory, lookup.pages.start, pages)?;
        let entry = match want {
            Want::Key(key) => directory.search(lookup.blocks.clone(), key, read)?,
            Want::Place(place) => {
                Some(directory.entry_at(self.schema.scheme.plan.split_place(place).1, read)?)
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
