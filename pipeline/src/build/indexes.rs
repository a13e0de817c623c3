//! `--also-by`: an index from a column's values to the places of the rows that have them.
//!
//! The index is itself a table: a keyless list whose one value is a place. It stores no copy of
//! the column, since the row at a place says whether it is the one that was asked for.

use std::sync::Arc;

use keyship_artifacts::Result;
use keyship_artifacts::manifest::{IndexCoding, Manifest, Plan};
use keyship_artifacts::routing::Routing;
use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::{SortedRow, SortedRows, TableCodec};
use keyship_store::folder::Access;

use super::{shards, version};
use crate::dataflow::{Outbox, Worker, shuffle};
use crate::publish::Publisher;
use crate::sort::{Sorted, SortedRecord};
use crate::stored::StoredShard;

/// Indexes `column` of `table`, whose shards were handed to `publisher`.
pub(super) fn build(
    worker: &mut Worker<'_>,
    publisher: &Publisher,
    codec: &Arc<TableCodec>,
    table: &Manifest,
    column: usize,
) -> Result<Manifest> {
    let host = worker.host;
    host.monitor.enter("index", 0);
    publisher.flush()?;
    // After a resume, a worker may index a shard that another host has written.
    worker.barrier()?;
    let plan = Plan {
        columns: vec![codec.plan.columns[column].clone(), Column::new("place", table.place_type())],
        key: vec![0],
        list: true,
        shard_count: codec.plan.shard_count,
        routing: Routing::default(),
        index: if codec.plan.index == IndexCoding::Fast {
            IndexCoding::Fast
        } else {
            IndexCoding::Compact
        },
        keyless: Some(0),
        codebook: None,
        compress_level: Default::default(),
    };
    let index = Arc::new(TableCodec::new(plan, &[], &"")?);
    let own: Vec<u32> = worker.own_shards(codec.plan.shard_count).collect();
    let mut sorter = shuffle(worker, &index.plan, |outbox| {
        own.iter().try_for_each(|&number| {
            let (info, scratch) = (&table.shards[number as usize], &host.resources.scratch);
            let shard = StoredShard::open(
                publisher.store(),
                codec,
                number,
                info,
                Access::Sequential,
                scratch,
            )?;
            send_places(&shard, column, &index, outbox)?;
            host.monitor.advance(info.bytes());
            Ok(())
        })
    })?;
    let write = |&number: &u32| {
        shards::write(host, publisher, &index, number, &mut IndexRows(sorter.sorted(number)?))
    };
    let written = own.iter().map(write).collect::<Result<_>>()?;
    version::gather(worker, &index.plan, written)
}

fn send_places(
    stored: &StoredShard,
    column: usize,
    index: &TableCodec,
    outbox: &mut Outbox<'_>,
) -> Result<()> {
    let directory = stored.shard.directory();
    let (codec, place_bytes) =
        (directory.codec(), index.shape.value.fields[0].width().unwrap_or(8));
    for entry in stored.stream() {
        let entry = entry?;
        let place = codec.plan.place(directory.header().number, entry.rank);
        for value in directory.values(&entry) {
            let row = directory.row(&entry, None, value.ok_or_else(|| directory.malformed())?)?;
            if let Some(cell) =
                row.cell(&codec.shape.fields[column]).ok_or_else(|| directory.malformed())?
            {
                let bytes = place.to_le_bytes();
                outbox.push(cell, place, |out| {
                    _ = index.shape.value.encode(out, |_| Some(&bytes[..place_bytes]))
                })?;
            }
        }
    }
    Ok(())
}

/// The rows of an index. Several rows of one list may have the same value and the same place, and
/// that pair is stored once.
struct IndexRows<'a>(Sorted<'a>);

impl SortedRows for IndexRows<'_> {
    fn for_each(&mut self, mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        let mut previous = 0;
        self.0.for_each(|SortedRecord { hash, record, repeats }| {
            let repeats_key = repeats.is_some();
            if std::mem::replace(&mut previous, record.order) == record.order && repeats_key {
                return Ok(true);
            }
            visit(SortedRow { hash, key: record.key, value: record.value, repeats_key })
        })
    }
}
