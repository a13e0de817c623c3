//! Routes rows to the workers that own their shards, and into those workers' sorters.

use keyship_artifacts::manifest::{MAX_ROW_BYTES, Plan};
use keyship_artifacts::row::RowShape;
use keyship_artifacts::{KeyHash, Result};

use super::Worker;
use super::exchange::ROUNDS_IN_FLIGHT;
use crate::batch::{Batch, Record, RecordHead};
use crate::sort::Sorter;

/// Large enough that timely's cost for each message vanishes; small enough to stay in cache.
pub(super) const BATCH_BYTES: usize = 512 << 10;

/// Where a worker puts the rows that it has read.
pub(crate) struct Outbox<'a> {
    plan: &'a Plan,
    /// The worker that owns each shard. Looking that up is quicker than dividing.
    owners: Vec<u32>,
    batches: Vec<Batch>,
    /// A round ends when one batch has this size.
    batch_bytes: usize,
    send: &'a mut dyn FnMut(&mut [Batch]) -> Result<()>,
}

impl Outbox<'_> {
    /// Sends a row whose value record `value` appends. `false` if the row is too large.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        key: &[u8],
        order: u64,
        value: impl FnOnce(&mut Vec<u8>),
    ) -> Result<bool> {
        let hash = KeyHash::of(key);
        let shard = self.plan.routing.shard(key, hash, self.plan.shard_count);
        let Batch { heads, records, .. } = &mut self.batches[self.owners[shard as usize] as usize];
        let start = records.len();
        records.extend_from_slice(&[0; Record::HEADER_BYTES]);
        records.extend_from_slice(key);
        value(records);
        let row_bytes = records.len() - start - Record::HEADER_BYTES;
        if row_bytes > MAX_ROW_BYTES {
            records.truncate(start);
            return Ok(false);
        }
        let header = Record::header(order, key.len(), row_bytes - key.len());
        records[start..][..Record::HEADER_BYTES].copy_from_slice(&header);
        heads.push(RecordHead { hash, shard, start: start as u32 }.to_bytes());
        if records.len() + size_of_val(&heads[..]) >= self.batch_bytes {
            self.flush()?;
        }
        Ok(true)
    }

    /// Ends the round. A worker with no rows to send calls this too, or the others wait for it.
    pub(crate) fn flush(&mut self) -> Result<()> {
        (self.send)(&mut self.batches)
    }
}

/// Every worker sends the rows that `produce` gives, and gets back those of its own shards.
pub(crate) fn shuffle(
    worker: &mut Worker<'_>,
    plan: &Plan,
    produce: impl FnOnce(&mut Outbox<'_>) -> Result<()>,
) -> Result<Sorter> {
    let (peers, resources) = (worker.peers(), &worker.host.resources);
    let budget = resources.sorter_bytes();
    let mut sorter = Sorter::new(budget, &resources.scratch, plan.shard_count, peers)
        .with_null_bytes(RowShape::new(plan).value.null_bytes);
    route(worker, plan, produce, |batch| sorter.add(batch))?;
    sorter.seal()?;
    Ok(sorter)
}

/// As [`shuffle`], but `receive` takes the rows of the worker's own shards as they arrive.
pub(crate) fn route(
    worker: &mut Worker<'_>,
    plan: &Plan,
    produce: impl FnOnce(&mut Outbox<'_>) -> Result<()>,
    mut receive: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    let peers = worker.peers();
    // What is in flight from a worker, and what is in flight to one even if all rows go there,
    // stays under a sixteenth of its budget.
    let in_flight = worker.host.least_sorter_bytes / 16;
    let batch_bytes = in_flight / ROUNDS_IN_FLIGHT as usize / peers;
    let mut exchange = worker.exchange(|batch| receive(batch));
    let mut outbox = Outbox {
        plan,
        owners: (0..plan.shard_count).map(|shard| shard % peers as u32).collect(),
        batches: (0..peers).map(|to| Batch { to, ..Batch::default() }).collect(),
        batch_bytes: batch_bytes.clamp(((32 << 10) / peers).max(1 << 10), BATCH_BYTES),
        send: &mut |batches| {
            batches
                .iter_mut()
                .filter(|batch| !batch.heads.is_empty())
                .for_each(|batch| exchange.send(batch));
            exchange.end_round()
        },
    };
    produce(&mut outbox)?;
    outbox.flush()?;
    exchange.finish()
}
