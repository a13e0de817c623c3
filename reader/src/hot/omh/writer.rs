//! Insertion and deletion. They keep the invariant that no tag matches a footprint on its bucket.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::super::memory::MutexGuard;
use super::buckets::{Buckets, FreeChunks};
use super::footprints::Footprints;
use super::{Omh, Shape, Sink, Slot, tag};

/// Why an entry was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in super::super) enum Refusal {
    BucketsFull,
    NoFingerprint,
    ChunksFull,
}

/// What only the writer knows.
pub(super) struct Ledger {
    footprints: Footprints,
    free: FreeChunks,
    entries: usize,
}

impl Ledger {
    pub(super) fn new(shape: &Shape) -> Self {
        let footprints = Footprints::new(shape.sub_tables, shape.buckets);
        Self { footprints, free: FreeChunks::default(), entries: 0 }
    }
}

/// The right to change a table, within the memory that it has.
pub(in super::super) struct Writer<'a> {
    table: &'a Omh,
    ledger: MutexGuard<'a, Ledger>,
}

/// For a query whose value is not wanted.
struct Discard;

impl Sink for Discard {
    fn room(&mut self, _: usize) -> &mut [u8] {
        &mut []
    }

    fn keep(&mut self, _: usize) {}
}

impl<'a> Writer<'a> {
    pub(super) fn new(table: &'a Omh, ledger: MutexGuard<'a, Ledger>) -> Self {
        Self { table, ledger }
    }

    pub(in super::super) fn find(&self, hash: u64, key: &[u8]) -> Option<Slot> {
        self.table.query(hash, key, &mut Discard)
    }

    /// Puts a key that is not stored, and not too large, in its first empty candidate.
    pub(in super::super) fn place(
        &mut self,
        hash: u64,
        key: &[u8],
        value: &[u8],
    ) -> Result<Slot, Refusal> {
        let table = self.table;
        let slot = table
            .candidates(hash)
            .find(|&slot| !table.is_occupied(slot))
            .ok_or(Refusal::BucketsFull)?;
        if !self.has_chunks_for(key, value) {
            return Err(Refusal::ChunksFull);
        }
        let position = |function| table.position(function, hash);
        self.ledger.footprints.add(slot, hash, position);
        let Some(tag) = self.retag_rivals(hash).and_then(|()| self.exclusive_tag(slot)) else {
            self.ledger.footprints.remove(slot, position);
            return Err(Refusal::NoFingerprint);
        };
        self.fill(slot, tag, key, value);
        Ok(slot)
    }

    /// Puts a key that is not stored, and not too large, in the stash.
    pub(in super::super) fn stash(
        &mut self,
        hash: u64,
        key: &[u8],
        value: &[u8],
    ) -> Result<Slot, Refusal> {
        let mut slots = (0..self.table.stash_slots()).map(|position| Slot::new(0, position));
        let slot = slots.find(|&slot| !self.table.is_occupied(slot)).ok_or(Refusal::BucketsFull)?;
        if !self.has_chunks_for(key, value) {
            return Err(Refusal::ChunksFull);
        }
        self.table.stashed.fetch_add(1, Relaxed);
        self.fill(slot, tag::first(hash), key, value);
        Ok(slot)
    }

    /// Empties `slot`, which is occupied.
    pub(in super::super) fn remove(&mut self, slot: Slot) {
        let table = self.table;
        table.tag(slot).store(tag::EMPTY, Release);
        self.buckets(slot).clear(slot.position(), &table.chunks, &mut self.ledger.free);
        self.ledger.entries -= 1;
        if slot.table() == 0 {
            table.stashed.fetch_sub(1, Relaxed);
        } else {
            let hash = self.ledger.footprints.hash(slot);
            self.ledger.footprints.remove(slot, |function| table.position(function, hash));
        }
    }

    pub(in super::super) fn key(&self, slot: Slot) -> Option<Vec<u8>> {
        self.table
            .is_occupied(slot)
            .then(|| self.buckets(slot).key(slot.position(), &self.table.chunks))
    }

    /// Whether emptying `slot` would free chunks.
    pub(in super::super) fn is_chained(&self, slot: Slot) -> bool {
        self.buckets(slot).is_chained(slot.position())
    }

    pub(in super::super) fn has_chunks_for(&self, key: &[u8], value: &[u8]) -> bool {
        let Omh { tables, chunks, .. } = self.table;
        tables[0].buckets.chunks_for(chunks, key, value) <= chunks.available(&self.ledger.free)
    }

    pub(super) fn entries(&self) -> usize {
        self.ledger.entries
    }

    pub(super) fn ledger_bytes(&self) -> usize {
        size_of_val(&*self.table.ledger) + self.ledger.footprints.bytes()
    }

    pub(super) fn add_sub_table(&mut self) {
        self.ledger.footprints.add_sub_table();
    }

    /// Finds other tags for the candidates whose tags match the new footprint of `hash`. The new
    /// tags are adequate without that footprint too, so a failure leaves nothing to undo.
    fn retag_rivals(&self, hash: u64) -> Option<()> {
        for rival in self.table.candidates(hash) {
            if tag::matches(self.table.tag(rival).load(Relaxed), hash) {
                self.table.tag(rival).store(self.exclusive_tag(rival)?, Release);
            }
        }
        Some(())
    }

    fn exclusive_tag(&self, slot: Slot) -> Option<u16> {
        let footprints = &self.ledger.footprints;
        let function = self.table.tables[slot.table()].function;
        tag::exclusive(footprints.hash(slot), footprints.on(slot, function))
    }

    fn fill(&mut self, slot: Slot, tag: u16, key: &[u8], value: &[u8]) {
        self.buckets(slot).write(
            slot.position(),
            &self.table.chunks,
            &mut self.ledger.free,
            key,
            value,
        );
        self.table.tag(slot).store(tag, Release);
        self.ledger.entries += 1;
    }

    fn buckets(&self, slot: Slot) -> &'a Buckets {
        &self.table.tables[slot.table()].buckets
    }
}
