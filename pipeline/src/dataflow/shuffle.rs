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
/// A round ends after this many rows were passed over, so that a worker that has little to send
/// still receives, and hears of a failure.
const MOST_PASSED_OVER: u32 = 1 << 16;

/// Where the rows of one shard go.
#[derive(Clone, Copy)]
struct Destination {
    worker: u32,
    /// The shard's position among those that are written, by which the sorter knows it.
    slot: u32,
}

/// Where a worker puts the rows that it has read.
pub(crate) struct Outbox<'a> {
    plan: &'a Plan,
    /// By shard, and `None` for one that is not written. Looking that up is quicker than dividing.
    destinations: Vec<Option<Destination>>,
    passed_over: u32,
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
        let Some(Destination { worker, slot }) = self.destinations[shard as usize] else {
            self.passed_over += 1;
            if self.passed_over == MOST_PASSED_OVER {
                self.flush()?;
            }
            return Ok(true);
        };
        let Batch { heads, records, .. } = &mut self.batches[worker as usize];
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
        heads.push(RecordHead { hash, shard: slot, start: start as u32 }.to_bytes());
        if records.len() + size_of_val(&heads[..]) >= self.batch_bytes {
            self.flush()?;
        }
        Ok(true)
    }

    /// Ends the round. A worker with no rows to send calls this too, or the others wait for it.
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.passed_over = 0;
        (self.send)(&mut self.batches)
    }
}

/// Every worker sends the rows that `produce` gives, and gets back those of its own shards.
pub(crate) fn shuffle(
    worker: &mut Worker<'_>,
    plan: &Plan,
    produce: impl FnOnce(&mut Outbox<'_>) -> Result<()>,
) -> Result<Sorter> {
    shuffle_shards(worker, plan, &Vec::from_iter(0..plan.shard_count), produce)
}

/// As [`shuffle`], but only the rows of `shards` are sent. Workers own them, and sorters know
/// them, by their positions in that list, so any few shards are spread evenly.
pub(crate) fn shuffle_shards(
    worker: &mut Worker<'_>,
    plan: &Plan,
    shards: &[u32],
    produce: impl FnOnce(&mut Outbox<'_>) -> Result<()>,
) -> Result<Sorter> {
    let (peers, resources) = (worker.peers(), &worker.host.resources);
    let budget = resources.sorter_bytes();
    let mut sorter = Sorter::new(budget, &resources.scratch, shards.len() as u32, peers)
        .with_null_bytes(RowShape::new(plan).value.null_bytes);
    route_shards(worker, plan, shards, produce, |batch| sorter.add(batch))?;
    sorter.seal()?;
    Ok(sorter)
}

/// As [`shuffle`], but `receive` takes the rows of the worker's own shards as they arrive.
pub(crate) fn route(
    worker: &mut Worker<'_>,
    plan: &Plan,
    produce: impl FnOnce(&mut Outbox<'_>) -> Result<()>,
    receive: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    route_shards(worker, plan, &Vec::from_iter(0..plan.shard_count), produce, receive)
}

fn route_shards(
    worker: &mut Worker<'_>,
    plan: &Plan,
    shards: &[u32],
    produce: impl FnOnce(&mut Outbox<'_>) -> Result<()>,
    mut receive: impl FnMut(&Batch) -> Result<()>,
) -> Result<()> {
    let peers = worker.peers();
    let mut destinations = vec![None; plan.shard_count as usize];
    for (slot, &shard) in (0..).zip(shards) {
        destinations[shard as usize] = Some(Destination { worker: slot % peers as u32, slot });
    }
    // What is in flight from a worker, and what is in flight to one even if all rows go there,
    // stays under a sixteenth of its budget.
    let in_flight = worker.host.least_sorter_bytes / 16;
    let batch_bytes = in_flight / ROUNDS_IN_FLIGHT as usize / peers;
    let mut exchange = worker.exchange(|batch| receive(batch));
    let mut outbox = Outbox {
        plan,
        destinations,
        passed_over: 0,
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
