//! One worker, and the steps in which all workers agree on something.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use keyship_artifacts::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::HostContext;
use super::shuffle::BATCH_BYTES;
use crate::batch::Batch;

/// The longest that a waiting worker takes to notice that the job has failed.
const PARK: Duration = Duration::from_millis(20);

/// A thread that takes part in the job's dataflows.
pub(crate) struct Worker<'a> {
    pub(crate) timely: timely::worker::Worker,
    pub(crate) host: &'a HostContext,
    commit_barrier: &'a CommitBarrier,
}

/// Where the workers of one host of a cluster gather for the job's last step.
#[derive(Default)]
pub(super) struct CommitBarrier {
    state: Mutex<BarrierState>,
    changed: Condvar,
}

#[derive(Default)]
struct BarrierState {
    arrived: usize,
    outcome: Option<Vec<u8>>,
}

impl CommitBarrier {
    fn change(&self, change: impl FnOnce(&mut BarrierState)) {
        change(&mut self.state.lock().unwrap_or_else(PoisonError::into_inner));
        self.changed.notify_all();
    }

    fn wait_for<T>(
        &self,
        host: &HostContext,
        ready: impl Fn(&BarrierState) -> Option<T>,
    ) -> Result<T> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            if let Some(result) = ready(&state) {
                return Ok(result);
            }
            host.check()?;
            state =
                self.changed.wait_timeout(state, PARK).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

fn garbled(cause: serde_json::Error) -> Error {
    Error::retry(format_args!("a message between workers is garbled: {cause}"))
}

impl<'a> Worker<'a> {
    pub(super) fn new(
        allocator: timely::communication::Allocator,
        host: &'a HostContext,
        commit_barrier: &'a CommitBarrier,
    ) -> Self {
        // Without a clock, timely never parks a worker that waits, and it spins instead.
        let clock = Some(Instant::now());
        let timely = timely::worker::Worker::new(Default::default(), allocator, clock);
        Self { timely, host, commit_barrier }
    }

    pub(super) fn run<T>(&mut self, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = job(self).map_err(|error| self.host.fail(error))?;
        self.drain().ok();
        Ok(result)
    }

    /// Steps until its dataflows have ended, since the other workers wait for its progress messages.
    fn drain(&mut self) -> Result<()> {
        while self.timely.has_dataflows() {
            self.step()?;
        }
        Ok(())
    }

    /// Its number among the workers of all hosts.
    pub(crate) fn index(&self) -> usize {
        self.timely.index()
    }

    /// The number of workers on all hosts.
    pub(crate) fn peers(&self) -> usize {
        self.timely.peers()
    }

    /// Whether it does what is done once on each host.
    pub(crate) fn leads_host(&self) -> bool {
        self.index().is_multiple_of(self.host.resources.workers)
    }

    /// The numbers of the shards that it writes, of `count`.
    pub(crate) fn own_shards(&self, count: u32) -> impl Iterator<Item = u32> + use<> {
        (self.index() as u32..count).step_by(self.peers())
    }

    /// Lets the dataflows work, or waits a moment for them to have work.
    pub(crate) fn step(&mut self) -> Result<()> {
        self.host.check()?;
        self.timely.step_or_park(Some(PARK));
        Ok(())
    }

    /// Every worker hands in its bytes, and the first worker of all calls `merge` on each, in any
    /// order. They take turns, so that it holds only a few at a time however many there are.
    pub(crate) fn gather_in_turns(
        &mut self,
        mine: Vec<u8>,
        mut merge: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let turn = self.index() as u64;
        let mut exchange = self.exchange(|batch| merge(&batch.records));
        exchange.skip_rounds(turn)?;
        exchange.send(&mut Batch { to: 0, heads: Vec::new(), records: mine });
        exchange.finish()
    }

    /// The first worker of all calls `combine`, and every worker gets the result.
    pub(crate) fn broadcast(
        &mut self,
        combine: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let result = if self.index() == 0 { Some(combine()?) } else { None };
        let peers = self.peers();
        let copies = result.iter().flat_map(|result| (0..peers).map(|to| (to, result.clone())));
        Ok(self.deliver(copies)?.pop().unwrap_or_default())
    }

    /// Every worker hands in a value. The first worker of all calls `combine` on them, in worker
    /// order, and every worker gets the result.
    pub(crate) fn all_reduce<T: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned>(
        &mut self,
        mine: T,
        combine: impl FnOnce(Vec<T>) -> Result<V>,
    ) -> Result<V> {
        let mine = serde_json::to_vec(&mine).map_err(garbled)?;
        let all = self.deliver(std::iter::once((0, mine)))?;
        let result = self.broadcast(|| {
            let all = all.iter().map(|bytes| serde_json::from_slice(bytes).map_err(garbled));
            serde_json::to_vec(&combine(all.collect::<Result<_>>()?)?).map_err(garbled)
        })?;
        serde_json::from_slice(&result).map_err(garbled)
    }

    /// The step that cannot be undone, after which workers do not meet again. The first worker of
    /// all calls `commit` once every worker is here, and every worker gets its result, even if
    /// the job is cancelled or another host is lost meanwhile.
    pub(crate) fn commit_once<V: Serialize + DeserializeOwned>(
        &mut self,
        commit: impl FnOnce() -> Result<V>,
    ) -> Result<V> {
        let (host, commit_barrier) = (self.host, self.commit_barrier);
        let Some(cluster) = &host.cluster else {
            return self.all_reduce((), |_| {
                host.check()?;
                host.pass_point_of_no_return();
                commit()
            });
        };
        // A dataflow needs every host, so all are over before a lost host stops counting.
        self.drain()?;
        commit_barrier.change(|state| state.arrived += 1);
        if self.leads_host() {
            commit_barrier
                .wait_for(host, |state| (state.arrived == host.resources.workers).then_some(()))?;
            let outcome = serde_json::to_vec(&cluster.commit_once(commit)?).map_err(garbled)?;
            commit_barrier.change(|state| state.outcome = Some(outcome));
        }
        serde_json::from_slice(&commit_barrier.wait_for(host, |state| state.outcome.clone())?)
            .map_err(garbled)
    }

    /// Waits until every worker is here.
    pub(crate) fn barrier(&mut self) -> Result<()> {
        self.all_reduce((), |_| Ok(()))
    }

    /// Sends each message to its worker, and returns those for this one, by sender.
    fn deliver(
        &mut self,
        messages: impl Iterator<Item = (usize, Vec<u8>)>,
    ) -> Result<Vec<Vec<u8>>> {
        let from = (self.index() as u64).to_be_bytes();
        let mut received = Vec::new();
        let mut exchange = self.exchange(|batch| {
            received.push(std::mem::take(&mut batch.records));
            Ok(())
        });
        let mut in_round = 0;
        for (to, message) in messages {
            exchange.send(&mut Batch {
                to,
                heads: Vec::new(),
                records: [&from[..], &message].concat(),
            });
            // A round for each small message would cost a round trip for every few workers.
            in_round += message.len();
            if in_round >= BATCH_BYTES {
                in_round = 0;
                exchange.end_round()?;
            }
        }
        exchange.finish()?;
        received.sort_unstable();
        Ok(received.into_iter().map(|mut message| message.split_off(from.len())).collect())
    }
}
