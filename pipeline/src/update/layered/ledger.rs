//! The ledger of an overlay: a differential dataflow that a follower keeps from batch to batch.
//!
//! ```text
//! (key, in the base, now) ─┬─ arrange ─────────────► what a key is, with no read of the store
//!                          └─ explode ─ consolidate ► how each shard's counts moved
//! ```
//!
//! A change retracts its key's record and asserts the new one. The dataflow sees digests and
//! counts, since it costs hundreds of bytes a record; the rows stay in the overlay's mapped files.
//! It is exact for the keys that it knows, and may forget them all: a key that it does not know is
//! read from the store, and entered as it was before it is changed.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::mpsc;

use differential_dataflow::input::{Input, InputSession};
use differential_dataflow::operators::arrange::TraceAgent;
use differential_dataflow::trace::cursor::cursor_list;
use differential_dataflow::trace::implementations::ValSpine;
use differential_dataflow::trace::{Cursor, TraceReader};
use keyship_artifacts::hash::signature;
use keyship_artifacts::{Error, KeyHash, Result};
use serde::{Deserialize, Serialize};
use timely::communication::Allocator;
use timely::dataflow::operators::probe;
use timely::progress::frontier::AntichainRef;

use crate::version_reader::records_in;

/// What the dataflow takes for each record, at most.
pub(super) const BYTES_A_RECORD: usize = 600;

/// 128 bits that stand for some bytes.
type Fingerprint = (u64, u64);

fn fingerprint(bytes: &[u8]) -> Fingerprint {
    (KeyHash::of(bytes).0, signature(bytes, 64))
}

/// A key, and the shard of the base that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct KeyId(u32, Fingerprint);

impl KeyId {
    pub(super) fn new(shard: u32, key: &[u8]) -> Self {
        Self(shard, fingerprint(key))
    }
}

/// Stands for all the rows of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct RowsDigest {
    count: isize,
    fingerprint: Fingerprint,
}

impl RowsDigest {
    pub(super) fn of(values: &[u8]) -> Self {
        Self { count: records_in(values).count() as isize, fingerprint: fingerprint(values) }
    }
}

/// A key's rows. The overlay has the key exactly if the two differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct KeyState {
    pub(super) in_base: RowsDigest,
    pub(super) now: RowsDigest,
}

impl KeyState {
    pub(super) fn is_overlaid(&self) -> bool {
        self.in_base != self.now
    }
}

/// A key, its state before a change, and its rows after it.
pub(super) type Transition = (KeyId, KeyState, RowsDigest);

/// A shard of the base, and how its rows, its keys and its changed keys have moved.
pub(super) type Movement = (u32, (isize, isize, isize));

/// The dataflow's thread, which ends when this is dropped. Workers last for one batch only.
pub(in crate::update) struct Ledger(mpsc::Sender<Request>);

type Request = Box<dyn FnOnce(&mut Dataflow) + Send>;

impl Ledger {
    /// An empty ledger that takes about `bytes` at most.
    pub(in crate::update) fn new(bytes: usize) -> Result<Self> {
        let (requests, received) = mpsc::channel::<Request>();
        let serve = move || {
            let mut dataflow = Dataflow::new(bytes / BYTES_A_RECORD);
            received.into_iter().for_each(|request| request(&mut dataflow));
        };
        let thread = std::thread::Builder::new().name("keyship-ledger".into()).spawn(serve);
        thread.map(|_| Self(requests)).map_err(|error| Error::io("starting a thread", &error))
    }

    fn ask<T: Send + 'static>(
        &self,
        request: impl FnOnce(&mut Dataflow) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = mpsc::channel();
        self.0.send(Box::new(move |dataflow| drop(reply.send(request(dataflow))))).ok();
        let crashed =
            "the overlay's ledger crashed, which is a fault in keyship; the table is as it was";
        answer.recv().map_err(|_| Error::retry(crashed))
    }

    /// The state of each of `keys` that it knows.
    pub(super) fn recall(&self, keys: Vec<KeyId>) -> Result<Vec<Option<KeyState>>> {
        self.ask(move |dataflow| dataflow.recall(&keys))
    }

    /// Enters changes to distinct keys, and tells what they do to the counts.
    pub(super) fn record(&self, transitions: Vec<Transition>) -> Result<Vec<Movement>> {
        self.ask(move |dataflow| dataflow.record(&transitions))
    }

    /// Drops the keys of `shards`, which were folded into the base.
    pub(super) fn forget(&self, shards: BTreeSet<u32>) -> Result<()> {
        self.ask(move |dataflow| dataflow.forget(&shards))
    }
}

struct Dataflow {
    input: InputSession<u64, (KeyId, KeyState), isize>,
    trace: TraceAgent<ValSpine<KeyId, KeyState, u64, isize>>,
    movements: Rc<RefCell<Vec<Movement>>>,
    probe: probe::Handle<u64>,
    worker: timely::worker::Worker,
    /// The records that the arrangement may hold.
    capacity: usize,
}

impl Dataflow {
    fn new(capacity: usize) -> Self {
        let allocator = Allocator::Thread(Default::default());
        let mut worker = timely::worker::Worker::new(Default::default(), allocator, None);
        let (movements, probe) = (Rc::new(RefCell::new(Vec::new())), probe::Handle::new());
        let moved = Rc::clone(&movements);
        let (input, trace) = worker.dataflow::<u64, _, _>(|scope| {
            let (input, overlay) = scope.new_collection::<(KeyId, KeyState), isize>();
            let arranged = overlay.arrange_by_key();
            let trace = arranged.trace.clone();
            arranged
                .as_collection(|&KeyId(shard, _), &state| (shard, state))
                .explode(|(shard, KeyState { in_base, now })| {
                    let keys = now.count.signum() - in_base.count.signum();
                    Some((shard, (now.count - in_base.count, keys, 1_isize)))
                })
                .consolidate()
                .inspect(move |&(shard, _, counts)| moved.borrow_mut().push((shard, counts)))
                .probe_with(&probe);
            (input, trace)
        });
        Self { input, trace, movements, probe, worker, capacity }
    }

    /// Closes the current time, and returns what moved in it.
    fn settle(&mut self) -> Vec<Movement> {
        let next = [self.input.time() + 1];
        self.input.advance_to(next[0]);
        self.input.flush();
        self.worker.step_while(|| self.probe.less_than(&next[0]));
        // No earlier time is asked about, so a retraction and its record cancel as batches merge.
        self.trace.set_logical_compaction(AntichainRef::new(&next));
        self.trace.set_physical_compaction(AntichainRef::new(&next));
        self.movements.take()
    }

    fn recall(&mut self, keys: &[KeyId]) -> Vec<Option<KeyState>> {
        let batches = self.trace.batches_through(AntichainRef::new(&[])).unwrap_or_default();
        let ((mut cursor, batches), mut states) = (cursor_list(batches), vec![None; keys.len()]);
        let mut in_order: Vec<_> = keys.iter().zip(&mut states).collect();
        in_order.sort_unstable();
        for (key, state) in in_order {
            cursor.seek_key(&batches, key);
            if cursor.get_key(&batches) == Some(key) {
                *state = current(&mut cursor, &batches);
            }
        }
        states
    }

    fn record(&mut self, transitions: &[Transition]) -> Vec<Movement> {
        if self.records() + 3 * transitions.len() > self.capacity {
            *self = Self::new(self.capacity);
        }
        let known = self.recall(&Vec::from_iter(transitions.iter().map(|&(key, ..)| key)));
        for (&(key, before, _), known) in transitions.iter().zip(known) {
            if known.is_none() && before.is_overlaid() {
                self.input.insert((key, before));
            }
        }
        // The manifest counts those already.
        self.settle();
        for &(key, before, now) in transitions {
            for (state, change) in [(before, -1), (KeyState { now, ..before }, 1)] {
                if state.is_overlaid() {
                    self.input.update((key, state), change);
                }
            }
        }
        self.settle()
    }

    fn forget(&mut self, shards: &BTreeSet<u32>) {
        let batches = self.trace.batches_through(AntichainRef::new(&[])).unwrap_or_default();
        let (mut cursor, batches) = cursor_list(batches);
        for &shard in shards {
            cursor.seek_key(&batches, &KeyId(shard, (0, 0)));
            while let Some(&key) = cursor.get_key(&batches).filter(|key| key.0 == shard) {
                if let Some(state) = current(&mut cursor, &batches) {
                    self.input.remove((key, state));
                }
                cursor.step_key(&batches);
            }
        }
        self.settle();
    }

    /// The records in the arrangement, with the retractions that have not cancelled yet.
    fn records(&mut self) -> usize {
        let batches = self.trace.batches_through(AntichainRef::new(&[])).unwrap_or_default();
        batches.iter().map(|batch| batch.updates).sum()
    }
}

/// The state that stands for the key that `cursor` is at.
fn current<C>(cursor: &mut C, batches: &C::Storage) -> Option<KeyState>
where
    C: for<'a> Cursor<Val<'a> = &'a KeyState, Diff = isize>,
{
    while let Some(&state) = cursor.get_val(batches) {
        let mut count = 0;
        cursor.map_times(batches, |_, change| count += C::owned_diff(change));
        if count > 0 {
            return Some(state);
        }
        cursor.step_val(batches);
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of `count` rows that are all `byte`.
    fn rows(count: usize, byte: u8) -> RowsDigest {
        RowsDigest::of(&[1, byte].repeat(count))
    }

    #[test]
    fn counts_and_states_follow_a_plain_model_within_any_capacity() {
        let mut rng = fastrand::Rng::with_seed(5);
        for capacity in [60, 300, 100_000] {
            let (mut dataflow, mut counts, mut recalled) =
                (Dataflow::new(capacity), [[0; 3]; 3], 0);
            let id = |key: usize| KeyId::new(key as u32 % 3, &key.to_le_bytes());
            let unchanged = |rows| KeyState { in_base: rows, now: rows };
            let mut model: Vec<_> = (0..90).map(|_| unchanged(rows(rng.usize(..3), 0))).collect();
            for batch in 0..150 {
                let keys = rng.choose_multiple(0..model.len(), 20);
                let known = dataflow.recall(&Vec::from_iter(keys.iter().map(|&key| id(key))));
                let mut transitions = Vec::new();
                for (&key, known) in keys.iter().zip(known) {
                    assert!(known.is_none_or(|state| state == model[key]));
                    assert!(capacity < 1000 || known.is_some() == model[key].is_overlaid());
                    recalled += usize::from(known.is_some());
                    transitions.push((id(key), model[key], rows(rng.usize(..3), rng.u8(..2))));
                    model[key].now = transitions[transitions.len() - 1].2;
                }
                for (shard, (rows, keys, changed)) in dataflow.record(&transitions) {
                    let [a, b, c] = counts[shard as usize];
                    counts[shard as usize] = [a + rows, b + keys, c + changed];
                }
                assert!(dataflow.records() <= capacity.min(3000));
                if batch % 40 == 39 {
                    dataflow.forget(&BTreeSet::from([1]));
                    model.iter_mut().skip(1).step_by(3).for_each(|it| *it = unchanged(it.now));
                    counts[1] = [0; 3];
                }
                for (shard, counts) in counts.iter().enumerate() {
                    let sum = |of: fn(&KeyState) -> isize| -> isize {
                        model.iter().skip(shard).step_by(3).map(of).sum()
                    };
                    let rows = sum(|it| it.now.count - it.in_base.count);
                    let keys = sum(|it| it.now.count.signum() - it.in_base.count.signum());
                    assert_eq!(*counts, [rows, keys, sum(|it| it.is_overlaid().into())]);
                }
            }
            assert!(recalled > 0);
        }
    }
}
