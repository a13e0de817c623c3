//! Writes one shard, reads some of its keys back, and hands it to the publisher.

use std::sync::Arc;

use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::patch::Cursor;
use keyship_artifacts::shard::{
    Directory, KeptEntry, RowSink, RowSummary, SortedRow, SortedRows, TableCodec, VisitRows,
    write_shard,
};
use keyship_artifacts::text::describe_key;
use keyship_artifacts::{Error, KeyHash, Result};
use keyship_store::folder::{Access, FolderSink, MappedShard};
use serde::{Deserialize, Serialize};

use crate::dataflow::HostContext;
use crate::publish::{Publisher, StagedShard};

/// Rows are sampled at ever wider steps, so a shard of any size gives a few dozen.
const SAMPLE_GROWTH: u64 = 3;
const LARGEST_SAMPLED_ROW: usize = 64 << 10;
/// How often a shard that is being written looks whether the job has failed.
const ROWS_BETWEEN_CHECKS: u64 = 1 << 14;

/// A shard that is on its way to the store.
#[derive(Serialize, Deserialize)]
pub(crate) struct WrittenShard {
    pub(crate) number: u32,
    pub(crate) info: ShardInfo,
}

pub(crate) fn write(
    host: &HostContext,
    publisher: &Publisher,
    codec: &Arc<TableCodec>,
    number: u32,
    rows: &mut impl SortedRows,
) -> Result<WrittenShard> {
    write_and_map(host, publisher, codec, number, rows).map(|(written, _)| written)
}

/// As [`write()`], and also returns a map of the shard, which stays valid after its upload.
pub(crate) fn write_and_map(
    host: &HostContext,
    publisher: &Publisher,
    codec: &Arc<TableCodec>,
    number: u32,
    rows: &mut impl SortedRows,
) -> Result<(WrittenShard, MappedShard)> {
    host.check()?;
    let dir = publisher.stage()?;
    let mut sampled = SampledRows { rows, host, sample: Vec::new() };
    // Files on their way to a bucket need never reach the disk.
    let mut files = FolderSink::new(dir.path(), publisher.store().local_dir().is_some());
    let info = write_shard(codec, number, &mut sampled, &mut files)?;
    drop(files);
    let shard = MappedShard::open(Arc::clone(codec), number, &info, dir.path(), Access::Paged)?;
    sampled.sample.iter().try_for_each(|(key, value)| read_back(&shard, key, value))?;
    publisher.put_shard(StagedShard { dir, info: info.clone() })?;
    Ok((WrittenShard { number, info }, shard))
}

/// A shard's rows, of which some are copied on their way to the writer, to be read back later.
struct SampledRows<'a, R> {
    rows: &'a mut R,
    host: &'a HostContext,
    /// Keys, each with its first value.
    sample: Vec<(Vec<u8>, Vec<u8>)>,
}

impl<R: SortedRows> SortedRows for SampledRows<'_, R> {
    fn for_each(&mut self, visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        self.pour(&mut VisitRows(visit))
    }

    fn pour(&mut self, sink: &mut impl RowSink) -> Result<()> {
        let Self { rows, host, sample } = self;
        sample.clear();
        rows.pour(&mut Sampler { sink, host, sample, seen: 0, next_sample: 0, next_stop: 0 })
    }

    fn summary(&self) -> Option<RowSummary> {
        self.rows.summary()
    }
}

/// One pass over [`SampledRows`]. It stops now and then, to copy a row or to see if the job has failed.
struct Sampler<'a, S> {
    sink: &'a mut S,
    host: &'a HostContext,
    sample: &'a mut Vec<(Vec<u8>, Vec<u8>)>,
    seen: u64,
    next_sample: u64,
    next_stop: u64,
}

impl<S> Sampler<'_, S> {
    #[cold]
    fn stop_at(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.host.check()?;
        if self.seen >= self.next_sample
            && !row.repeats_key
            && row.key.len() + row.value.len() <= LARGEST_SAMPLED_ROW
        {
            self.sample.push((row.key.to_vec(), row.value.to_vec()));
            self.next_sample = self.seen + 1 + self.seen / SAMPLE_GROWTH;
        }
        self.next_stop = self.next_sample.min(self.seen + ROWS_BETWEEN_CHECKS);
        Ok(true)
    }
}

impl<S: RowSink> RowSink for Sampler<'_, S> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        if self.seen >= self.next_stop {
            self.stop_at(row)?;
        }
        self.seen += 1;
        self.sink.row(row)
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        self.sink.keeps_entries_of(shard)
    }

    #[inline(always)]
    fn entry(&mut self, kept: KeptEntry<'_>) -> Result<()> {
        if self.seen >= self.next_stop {
            let mut plain = Cursor::new(kept.directory, std::iter::once(Ok(kept.entry)))?;
            plain.visit_rows(1, |row| self.stop_at(row))?;
        }
        self.seen += 1;
        self.sink.entry(kept)
    }
}

/// Looks `key` up as a reader would.
fn read_back(mapped: &MappedShard, key: &[u8], value: &[u8]) -> Result<()> {
    let (directory, hash) = (mapped.shard.directory(), KeyHash::of(key));
    let (codec, number) = (directory.codec(), directory.header().number);
    let entry = mapped.shard.get(hash, key)?;
    let mut found = Vec::new();
    if let Some(entry) = entry
        && let Some(Some(stored)) = directory.values(&entry).next()
    {
        directory.row(&entry, None, stored)?.push_value(&codec.shape.value, &mut found);
    }
    mapped.release();
    if entry.is_some()
        && found == value
        && codec.plan.routing.shard(key, hash, codec.plan.shard_count) == number
    {
        return Ok(());
    }
    Err(Error::retry(format_args!(
        "shard {number}: the key {} did not read back as it was written, so nothing was published; the disk or keyship is at fault",
        describe_key(codec, key)
    )))
}
