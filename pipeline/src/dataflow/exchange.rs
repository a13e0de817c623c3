//! The dataflow that moves batches between workers, with backpressure.
//!
//! ```text
//! input ══ to its worker ══► inbox ─► probe
//! ```
//!
//! Timely would queue without bound. So each round of sends has its own timestamp, and a worker
//! waits while the probe is more than a few rounds behind it.

use std::cell::RefCell;
use std::rc::Rc;

use keyship_artifacts::Result;
use timely::communication::Push;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::channels::pact::DistributorPact;
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{Message, Stamp};
use timely::dataflow::operators::{Operator, Probe};
use timely::dataflow::{InputHandle, ProbeHandle};

use super::Worker;
use crate::batch::Batch;

/// Enough that workers seldom wait for each other.
pub(super) const ROUNDS_IN_FLIGHT: u64 = 6;

/// Hands each batch whole to the worker that it names.
struct ToItsWorker;

impl Distributor<Batch> for ToItsWorker {
    fn partition<T: Clone, P: Push<Message<T, Batch>>>(
        &mut self,
        batch: &mut Batch,
        stamp: &Stamp<T>,
        workers: &mut [P],
    ) {
        let to = batch.to;
        Message::push_at(batch, stamp.clone(), &mut workers[to]);
    }

    fn flush<T: Clone, P: Push<Message<T, Batch>>>(&mut self, _: &Stamp<T>, _: &mut [P]) {}
}

/// An open exchange. `receive` is called on each batch for this worker.
pub(crate) struct Exchange<'w, 'a, R> {
    worker: &'w mut Worker<'a>,
    input: Option<InputHandle<u64, CapacityContainerBuilder<Batch>>>,
    probe: ProbeHandle<u64>,
    inbox: Rc<RefCell<Vec<Batch>>>,
    receive: R,
    /// Received batches, to be filled again: fresh memory costs a page fault every 4 KiB.
    spare: Vec<Batch>,
}

impl<'a> Worker<'a> {
    /// Opens an exchange, as every worker must.
    pub(crate) fn exchange<R: FnMut(&mut Batch) -> Result<()>>(
        &mut self,
        receive: R,
    ) -> Exchange<'_, 'a, R> {
        let (mut input, probe) = (InputHandle::new(), ProbeHandle::new());
        let inbox = Rc::new(RefCell::new(Vec::new()));
        let arrivals = Rc::clone(&inbox);
        self.timely.dataflow(|scope| {
            let pact = DistributorPact(|_| ToItsWorker);
            let received = input
                .to_stream(scope)
                .unary::<CapacityContainerBuilder<Vec<()>>, _, _, _>(pact, "inbox", |_, _| {
                    move |batches, _| {
                        batches
                            .for_each(|_, batch| arrivals.borrow_mut().push(std::mem::take(batch)))
                    }
                });
            received.probe_with(&probe);
        });
        Exchange { worker: self, input: Some(input), probe, inbox, receive, spare: Vec::new() }
    }
}

impl<R: FnMut(&mut Batch) -> Result<()>> Exchange<'_, '_, R> {
    /// Sends `batch`, and leaves an empty one for the same worker in its place.
    pub(crate) fn send(&mut self, batch: &mut Batch) {
        let mut empty = self.spare.pop().unwrap_or_default();
        empty.to = batch.to;
        let mut full = std::mem::replace(batch, empty);
        self.input.iter_mut().for_each(|input| input.send_batch(&mut full));
    }

    /// Takes what has arrived, and waits if this worker is too far ahead of the slowest.
    pub(crate) fn end_round(&mut self) -> Result<()> {
        self.skip_rounds(1)
    }

    /// Ends this many rounds at once.
    pub(super) fn skip_rounds(&mut self, rounds: u64) -> Result<()> {
        let Some(input) = &mut self.input else { return Ok(()) };
        let round = input.time() + rounds;
        input.advance_to(round);
        self.wait_while(|probe| probe.less_than(&round.saturating_sub(ROUNDS_IN_FLIGHT)))
    }

    /// Receives until every worker has finished.
    pub(crate) fn finish(mut self) -> Result<()> {
        self.input = None;
        self.wait_while(|probe| !probe.done())
    }

    fn wait_while(&mut self, is_behind: impl Fn(&ProbeHandle<u64>) -> bool) -> Result<()> {
        self.worker.host.check()?;
        self.worker.timely.step();
        loop {
            for mut batch in self.inbox.take() {
                (self.receive)(&mut batch)?;
                let is_ordinary = batch.records.capacity() <= 4 * super::shuffle::BATCH_BYTES;
                if is_ordinary && self.spare.len() < ROUNDS_IN_FLIGHT as usize {
                    batch.heads.clear();
                    batch.records.clear();
                    self.spare.push(batch);
                }
            }
            if !is_behind(&self.probe) {
                return Ok(());
            }
            self.worker.step()?;
        }
    }
}
