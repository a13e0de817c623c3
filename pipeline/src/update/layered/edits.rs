//! Turns net changes into edits of the overlay, which has a key only while it differs from the base.
//!
//! ```text
//! order   the row's number among those of its key
//! value   what the edit is | to set a key, a value record
//! ```

use keyship_artifacts::{Result, varint};

use super::ledger::{BYTES_A_RECORD, KeyId, KeyState, Ledger, Movement, RowsDigest};
use crate::dataflow::Outbox;
use crate::sort::{Sorted, SortedRecord};
use crate::update::net::{NetChange, SortedChanges};
use crate::version_reader::{VersionReader, records_in};

/// Enough keys that their requests to a bucket overlap, and few enough to stay in the cache.
const MOST_WAITING_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub(super) enum Edit {
    Set,
    Delete,
    /// The base decides the key again.
    Withdraw,
}

impl Edit {
    pub(super) fn send(self, key: &[u8], values: &[u8], outbox: &mut Outbox<'_>) -> Result<()> {
        let records = records_in(values).chain(values.is_empty().then_some(&[][..]));
        for (nth, record) in (0..).zip(records) {
            outbox.push(key, nth, |out| {
                out.push(self as u8);
                out.extend_from_slice(record);
            })?;
        }
        Ok(())
    }
}

/// What sorted edits do to the overlay's table that has the keys which are `kept`.
pub(super) struct TableEdits<'a> {
    pub(super) sorted: Sorted<'a>,
    pub(super) kept: Edit,
}

impl SortedChanges for TableEdits<'_> {
    fn for_each(&self, mut visit: impl FnMut(NetChange<'_>) -> Result<bool>) -> Result<bool> {
        let mut goes_on = true;
        self.sorted.for_each(|SortedRecord { hash, record, repeats }| {
            let value = record.value.strip_prefix(&[self.kept as u8]);
            let repeats_key = repeats.is_some();
            if value.is_some() || !repeats_key {
                goes_on = visit(NetChange { hash, key: record.key, value, repeats_key })?;
            }
            Ok(goes_on)
        })?;
        Ok(goes_on)
    }
}

/// Compares one worker's net changes with what the version has, some thousands of keys at a time.
pub(super) struct Editor<'a> {
    version: &'a VersionReader,
    ledger: &'a Ledger,
    /// Each with its key record and its new values.
    waiting: Vec<(KeyId, Vec<u8>, Vec<u8>)>,
    waiting_bytes: usize,
    most_bytes: usize,
    pub(super) movements: Vec<Movement>,
    pub(super) has_edits: bool,
}

impl<'a> Editor<'a> {
    pub(super) fn new(version: &'a VersionReader, ledger: &'a Ledger, bytes: usize) -> Self {
        Self {
            version,
            ledger,
            waiting: Vec::new(),
            waiting_bytes: 0,
            most_bytes: bytes.min(MOST_WAITING_BYTES),
            movements: Vec::new(),
            has_edits: false,
        }
    }

    /// Takes the next change to `shard` of the base.
    pub(super) fn add(
        &mut self,
        shard: u32,
        NetChange { key, value, repeats_key, .. }: NetChange<'_>,
        outbox: &mut Outbox<'_>,
    ) -> Result<()> {
        if !repeats_key {
            if self.waiting_bytes > self.most_bytes {
                self.flush(outbox)?;
            }
            self.waiting.push((KeyId::new(shard, key), key.to_vec(), Vec::new()));
            self.waiting_bytes += key.len() + BYTES_A_RECORD;
        }
        if let (Some(value), Some((.., values))) = (value, self.waiting.last_mut()) {
            varint::push_field(values, value);
            self.waiting_bytes += value.len();
        }
        Ok(())
    }

    /// Sends the edits for the keys that wait.
    pub(super) fn flush(&mut self, outbox: &mut Outbox<'_>) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let mut transitions = Vec::new();
        for ((id, key, values), before) in self.waiting.iter().zip(self.states()?) {
            let now = RowsDigest::of(values);
            match values[..] {
                _ if now == before.now => continue,
                _ if now == before.in_base => Edit::Withdraw.send(key, &[], outbox)?,
                [] => Edit::Delete.send(key, &[], outbox)?,
                _ => Edit::Set.send(key, values, outbox)?,
            }
            transitions.push((*id, before, now));
        }
        self.has_edits |= !transitions.is_empty();
        self.movements.extend(self.ledger.record(transitions)?);
        self.waiting.clear();
        self.waiting_bytes = 0;
        Ok(())
    }

    /// The state of each key that waits: from the ledger, or else from the store.
    fn states(&self) -> Result<Vec<KeyState>> {
        let known = self.ledger.recall(self.waiting.iter().map(|&(id, ..)| id).collect())?;
        let unknown = self.waiting.iter().zip(&known).filter(|(_, state)| state.is_none());
        let unknown: Vec<&[u8]> = unknown.map(|((_, key, _), _)| &key[..]).collect();
        let read = |(key, in_base): (&&[u8], Vec<u8>)| {
            let (in_base, overlaid) =
                (RowsDigest::of(&in_base), self.version.overlaid_values(key)?);
            Ok(KeyState {
                in_base,
                now: overlaid.map_or(in_base, |values| RowsDigest::of(&values)),
            })
        };
        let mut read = unknown.iter().zip(self.version.base_values(&unknown)?).map(read);
        known.into_iter().filter_map(|state| state.map(Ok).or_else(|| read.next())).collect()
    }
}
