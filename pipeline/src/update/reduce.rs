//! Reduces the changes that reach a worker to one a key, with differential dataflow.
//!
//! ```text
//! exchange ═► an epoch's changes ─ arrange ─ reduce ─► sorter
//! ```
//!
//! The exchange has brought all of a key's changes to one worker, so each worker's dataflow is
//! its own. It costs hundreds of bytes a record, so it sees only keys and stamps, and each epoch
//! has a dataflow whose memory goes with it. [`super::net`] settles between epochs.

use std::cell::RefCell;
use std::rc::Rc;

use differential_dataflow::input::Input;
use keyship_artifacts::Result;
use timely::communication::Allocator;

use super::change::Stamp;
use crate::batch::{Batch, Head, Record};
use crate::sort::Sorter;

/// What the dataflow takes for a change beside its key, and how many copies of the key it makes.
const BYTES_A_CHANGE: usize = 600;
const KEY_COPIES: usize = 3;
/// Larger epochs leave the processor's cache, and are slower.
const LARGEST_EPOCH: usize = 16 << 20;

/// A change's batch in the epoch, and its row in the batch.
type Place = (u32, u32);

pub(super) struct Reducer {
    timely: timely::worker::Worker,
    list: bool,
    epoch: Vec<Batch>,
    epoch_bytes: usize,
    budget: usize,
    survivors: Batch,
    sorter: Sorter,
}

impl Reducer {
    /// The part of a worker's `budget` that goes to an epoch.
    pub(super) fn share(budget: usize) -> usize {
        (budget / 2).min(LARGEST_EPOCH)
    }

    pub(super) fn new(list: bool, budget: usize, sorter: Sorter) -> Self {
        let allocator = Allocator::Thread(Default::default());
        let timely = timely::worker::Worker::new(Default::default(), allocator, None);
        let (epoch, survivors) = (Vec::new(), Batch::default());
        Self { timely, list, epoch, epoch_bytes: 0, budget, survivors, sorter }
    }

    pub(super) fn add(&mut self, batch: &Batch) -> Result<()> {
        let key_bytes: usize = records(batch).map(|(_, record)| record.key.len()).sum();
        let bytes =
            batch.records.len() + key_bytes * KEY_COPIES + batch.heads.len() * BYTES_A_CHANGE;
        if self.epoch_bytes + bytes > self.budget {
            self.end_epoch()?;
        }
        self.epoch.push(batch.clone());
        self.epoch_bytes += bytes;
        Ok(())
    }

    /// The changes that no later one of their epoch undid.
    pub(super) fn finish(mut self) -> Result<Sorter> {
        self.end_epoch()?;
        self.sorter.seal()?;
        Ok(self.sorter)
    }

    fn end_epoch(&mut self) -> Result<()> {
        let mut places = self.reduce();
        places.sort_unstable();
        for places in places.chunk_by(|a, b| a.0 == b.0) {
            let (batch, survivors) = (&self.epoch[places[0].0 as usize], &mut self.survivors);
            survivors.heads.clear();
            survivors.records.clear();
            for &(_, row) in places {
                let head = Head::from_bytes(batch.heads[row as usize]);
                let (bytes, start) =
                    (&batch.records[head.start as usize..], survivors.records.len());
                survivors.heads.push(Head { start: start as u32, ..head }.to_bytes());
                survivors.records.extend_from_slice(&bytes[..Record::size(bytes).unwrap_or(0)]);
            }
            self.sorter.add(survivors)?;
        }
        self.epoch.clear();
        self.epoch_bytes = 0;
        Ok(())
    }

    /// The places of each key's last change; in a list, of its last delete and the upserts since.
    fn reduce(&mut self) -> Vec<Place> {
        let (places, list) = (Rc::new(RefCell::new(Vec::new())), self.list);
        let found = Rc::clone(&places);
        let mut input = self.timely.dataflow::<(), _, _>(|scope| {
            let (input, changes) =
                scope.new_collection::<((u64, Vec<u8>), (Stamp, Place)), isize>();
            // A key's values come sorted, and the stamp leads, so the greatest is the latest.
            let net = changes.reduce(move |_, changes, net| {
                for ((stamp, place), _) in changes.iter().rev() {
                    net.push((*place, 1_isize));
                    if stamp.is_delete || !list {
                        break;
                    }
                }
            });
            net.inspect(move |((_, place), _, _)| found.borrow_mut().push(*place));
            input
        });
        for (nth, batch) in (0..).zip(&self.epoch) {
            for (row, (head, record)) in (0..).zip(records(batch)) {
                let key = (head.hash.0, record.key.to_vec());
                input.insert((key, (Stamp::split(record).0, (nth, row))));
            }
        }
        input.close();
        while self.timely.has_dataflows() {
            self.timely.step();
        }
        places.take()
    }
}

fn records(batch: &Batch) -> impl Iterator<Item = (Head, Record<'_>)> {
    let heads = batch.heads.iter().map(|&head| Head::from_bytes(head));
    heads.map(|head| (head, Record::read(&batch.records[head.start as usize..])))
}
