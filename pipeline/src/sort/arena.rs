//! One stretch of memory, the size of the budget, for records and the slots that sort them.
//!
//! ```text
//! records of a batch | chunk of slots | records | chunk | ... | room to sort the largest shard
//! ```
//!
//! It is mapped in huge pages where it can be, since sorted rows are read from all over it.

use keyship_artifacts::cpu::prefetch;
use keyship_artifacts::{Error, KeyHash, Result};
use memmap2::{MmapMut, MmapOptions};

use super::radix::{self, SLOT_BYTES, Slot};
use crate::dataflow::{Batch, Head, Record};

/// How many rows ahead the reading of sorted rows starts to load.
const LOOK_AHEAD: usize = 12;

/// The slots of one shard.
#[derive(Clone, Default)]
struct Chain {
    /// Where its chunks start. All but the last are full.
    chunks: Vec<usize>,
    rows: usize,
}

pub(super) struct Arena {
    /// Mapped on first use.
    memory: Option<MmapMut>,
    budget: usize,
    used: usize,
    chains: Vec<Chain>,
    longest_chain: usize,
    /// A power of two.
    chunk_slots: usize,
    peers: u32,
}

impl Arena {
    pub(super) fn new(budget: usize, own_shards: usize, peers: usize) -> Self {
        let chunk_slots =
            (budget / 16 / SLOT_BYTES / own_shards).clamp(1, 1024).next_power_of_two();
        let chains = vec![Chain::default(); own_shards];
        Self {
            memory: None,
            budget,
            used: 0,
            chains,
            longest_chain: 0,
            chunk_slots,
            peers: peers as u32,
        }
    }

    /// The most that is in use once `batch` is added, and while any shard is sorted.
    fn needed_for(&self, batch: &Batch) -> usize {
        let rows = batch.heads.len();
        let new_slots = rows + rows.min(self.chains.len()) * self.chunk_slots;
        self.used + batch.records.len() + (new_slots + self.longest_chain + rows + 2) * SLOT_BYTES
    }

    pub(super) fn has_room_for(&self, batch: &Batch) -> bool {
        self.used == 0 || self.needed_for(batch) <= self.budget
    }

    /// Adds a batch for which there is room, and counts its rows and bytes into `totals`.
    pub(super) fn add(&mut self, batch: &Batch, totals: &mut [(u64, u64)]) -> Result<()> {
        let needed = self.needed_for(batch);
        let memory = match &mut self.memory {
            Some(memory) if memory.len() >= needed => memory,
            // Only an empty arena gets here; it passes its budget for a row that is larger.
            other => other.insert(map(&mut self.budget, needed)?),
        };
        let base = self.used;
        memory[base..][..batch.records.len()].copy_from_slice(&batch.records);
        self.used = (base + batch.records.len()).next_multiple_of(SLOT_BYTES);
        for &head in &batch.heads {
            let Head { hash, shard, start } = Head::from_bytes(head);
            let own = (shard / self.peers) as usize;
            let chain = &mut self.chains[own];
            let within = chain.rows & (self.chunk_slots - 1);
            if within == 0 {
                chain.chunks.push(self.used);
                self.used += self.chunk_slots * SLOT_BYTES;
            }
            let at = chain.chunks[chain.chunks.len() - 1] + within * SLOT_BYTES;
            memory[at..][..SLOT_BYTES].copy_from_slice(&radix::slot(hash, base + start as usize));
            chain.rows += 1;
            self.longest_chain = self.longest_chain.max(chain.rows);
            let size =
                Record::size(&batch.records[start as usize..]).unwrap_or(Record::HEADER_BYTES);
            totals[own] = (totals[own].0 + 1, totals[own].1 + (size - Record::HEADER_BYTES) as u64);
        }
        Ok(())
    }

    /// The rows of the worker's `own`th shard, in order.
    pub(super) fn sort(&mut self, own: usize) -> SortedSlots<'_> {
        let chain = &self.chains[own];
        let (records, room) =
            self.memory.as_deref_mut().unwrap_or_default().split_at_mut(self.used);
        let slots = &mut room.as_chunks_mut().0[..chain.rows];
        let chunks = chain.chunks.iter().enumerate().map(|(nth, &start)| {
            let rows = self.chunk_slots.min(chain.rows - nth * self.chunk_slots);
            &records[start..].as_chunks().0[..rows]
        });
        radix::sort_into(chunks, slots);
        let ties = slots
            .chunk_by_mut(|a, b| radix::hash(a) == radix::hash(b))
            .filter(|ties| ties.len() > 1);
        for ties in ties {
            ties.sort_unstable_by(|a, b| {
                super::break_tie(&records[radix::start(a)..], &records[radix::start(b)..])
            });
        }
        SortedSlots { records, slots }
    }

    pub(super) fn clear(&mut self) {
        self.chains.fill(Chain::default());
        (self.used, self.longest_chain) = (0, 0);
    }

    /// Gives an empty arena's memory back to the system.
    pub(super) fn free(&mut self) {
        self.memory = None;
    }
}

/// Maps the budget, or `least` if that is more. If the system refuses, the budget shrinks.
fn map(budget: &mut usize, least: usize) -> Result<MmapMut> {
    loop {
        match MmapOptions::new().len(least.max(*budget)).no_reserve_swap().map_anon() {
            Ok(memory) => {
                #[cfg(target_os = "linux")]
                let _ = memory.advise(memmap2::Advice::HugePage);
                return Ok(memory);
            }
            Err(_) if *budget > least => *budget /= 4,
            Err(error) => {
                return Err(Error::retry(format_args!(
                    "no memory to sort in: {error}; lower --memory or --workers"
                )));
            }
        }
    }
}

/// A shard's slots in order, and the records that they point to.
pub(super) struct SortedSlots<'a> {
    records: &'a [u8],
    slots: &'a [Slot],
}

impl<'a> SortedSlots<'a> {
    /// Each row's hash, and bytes that start with its record.
    #[inline(always)]
    pub(super) fn rows(&self) -> impl Iterator<Item = (KeyHash, &'a [u8])> + use<'a> {
        let Self { records, slots } = *self;
        slots.iter().enumerate().map(move |(at, slot)| {
            // The header first, and later, when it has told the size, the rest of a long record.
            if let Some(far) = slots.get(at + 2 * LOOK_AHEAD) {
                prefetch(records, radix::start(far) as u64);
                prefetch(records, radix::start(far) as u64 + 63);
                let near = radix::start(&slots[at + LOOK_AHEAD]);
                let last = Record::size(&records[near..]).unwrap_or(1) - 1;
                prefetch(records, (near + last.min(127)) as u64);
                prefetch(records, (near + last.min(191)) as u64);
            }
            (radix::hash(slot), &records[radix::start(slot)..])
        })
    }
}
