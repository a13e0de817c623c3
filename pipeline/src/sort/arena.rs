//! Rows in memory, dealt as they arrive into *piles* by shard and by the leading bits of the hash.
//!
//! A pile is about the size of a core's cache. It is read in order once, to be sorted, and its
//! rows are then visited without leaving the cache. One heap of all rows would miss on each.
//!
//! ```text
//! memory   slab | slab | ...     free     ... | large row | large row
//! slab     chunks, of the piles of one shard
//! chunk    rows, each a u64 hash and a record
//! ```

use std::ops::Range;

use keyship_artifacts::cpu::prefetch;
use keyship_artifacts::{KeyHash, Result};

use super::memory::{HUGE_PAGE_BYTES, Memory};
use super::radix::{self, SLOT_BYTES};
use super::{HASH_BYTES, break_tie};
use crate::batch::{Record, RecordHead};

const PILE_BYTES: usize = 512 << 10;
/// With more places to write to at once than this, dealing itself misses the cache.
const MOST_PILES: usize = 512;
/// Past this, sorting a pile is slower than dealing into more.
const LARGEST_PILE_BYTES: usize = 8 << 20;
/// Chunks start small, so that a small table touches little memory.
const FIRST_CHUNK_BYTES: usize = 1 << 10;
const LARGEST_CHUNK_BYTES: usize = 32 << 10;
/// The unused ends of slabs, and those of chunks, each take at most this part of the budget.
const SLACK: usize = 16;

#[derive(Clone, Default)]
struct Pile {
    /// What is left of the current chunk, which starts at `chunk_start`.
    room: Range<usize>,
    chunk_start: usize,
    rows: usize,
    /// The earlier chunks, and the large rows.
    full: Vec<Range<usize>>,
}

#[derive(Clone, Default)]
struct Slabs {
    room: Range<usize>,
    starts: Vec<usize>,
}

pub(super) struct Arena {
    memory: Memory,
    free: Range<usize>,
    /// For each own shard, `1 << pile_bits` piles and its slabs.
    piles: Vec<Pile>,
    slabs: Vec<Slabs>,
    pile_bits: u32,
    slab_bytes: usize,
    chunk_bytes: usize,
    most_pile_rows: usize,
}

impl Arena {
    /// An arena of `budget` bytes, or of less if the system refuses that many, but one that holds
    /// a record of `record_bytes`.
    pub(super) fn new(budget: usize, own_shards: usize, record_bytes: usize) -> Result<Self> {
        let memory = Memory::new(budget, 2 * (record_bytes + SLOT_BYTES))?;
        let budget = budget.min(memory.len());
        let wanted = (budget / PILE_BYTES).min(MOST_PILES).max(budget / LARGEST_PILE_BYTES);
        let pile_bits = (wanted / own_shards).max(1).ilog2();
        let slab_bytes = (budget / SLACK / own_shards).min(HUGE_PAGE_BYTES);
        Ok(Self {
            free: 0..memory.len(),
            memory,
            piles: vec![Pile::default(); own_shards << pile_bits],
            slabs: vec![Slabs::default(); own_shards],
            pile_bits,
            slab_bytes,
            chunk_bytes: (slab_bytes >> pile_bits.min(4)).min(LARGEST_CHUNK_BYTES),
            most_pile_rows: 0,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.most_pile_rows == 0
    }

    /// Adds a row of the worker's `own`th shard. `false` if there is no room.
    #[inline(always)]
    pub(super) fn add(&mut self, own: usize, head: RecordHead, record: &[u8]) -> bool {
        let number =
            own << self.pile_bits | head.hash.0.unbounded_shr(64 - self.pile_bits) as usize;
        let size = HASH_BYTES + record.len();
        let room = &mut self.piles[number].room;
        let start = if room.end - room.start >= size {
            room.start += size;
            room.start - size
        } else {
            let Some(start) = self.make_room(number, size) else { return false };
            start
        };
        let (hash, rest) = self.memory[start..start + size].split_at_mut(HASH_BYTES);
        hash.copy_from_slice(&head.hash.0.to_le_bytes());
        rest.copy_from_slice(record);
        // The pile's next row is some hundred rows away: time enough to load its lines.
        prefetch(&self.memory, (start + size + 64) as u64);
        prefetch(&self.memory, (start + size + 128) as u64);
        self.piles[number].rows += 1;
        self.most_pile_rows = self.most_pile_rows.max(self.piles[number].rows);
        true
    }

    /// Where a row of `size` that does not fit its pile's chunk can go.
    #[inline(never)]
    fn make_room(&mut self, number: usize, size: usize) -> Option<usize> {
        // The slots that sort the largest pile count too.
        let spare = self.free.len().saturating_sub(self.most_pile_rows * SLOT_BYTES);
        let (pile, slabs) = (&mut self.piles[number], &mut self.slabs[number >> self.pile_bits]);
        if size > self.chunk_bytes / 4 {
            self.free.end -= Some(size).filter(|&size| size <= spare)?;
            pile.full.push(self.free.end..self.free.end + size);
            return Some(self.free.end);
        }
        let chunk_bytes =
            (FIRST_CHUNK_BYTES << pile.full.len().min(16)).clamp(size, self.chunk_bytes);
        if slabs.room.len() < chunk_bytes {
            slabs.room = self.free.start
                ..self.free.start + Some(self.slab_bytes).filter(|&size| size <= spare)?;
            slabs.starts.push(slabs.room.start);
            self.free.start = slabs.room.end;
        }
        pile.full.push(pile.chunk_start..pile.room.start);
        pile.chunk_start = slabs.room.start;
        slabs.room.start += chunk_bytes;
        pile.room = pile.chunk_start + size..slabs.room.start;
        Some(pile.chunk_start)
    }

    /// Visits each hash and record of the worker's `own`th shard in order, until `visit` returns `false`.
    #[inline(always)]
    pub(super) fn for_each<'a>(
        &'a self,
        own: usize,
        mut visit: impl FnMut(KeyHash, &'a [u8]) -> Result<bool>,
    ) -> Result<()> {
        let (memory, mut sorter) = (&self.memory[..], radix::Sorter::default());
        for pile in &self.piles[own << self.pile_bits..(own + 1) << self.pile_bits] {
            self.sort(pile, &mut sorter);
            for (at, slot) in sorter.slots.iter().enumerate() {
                if let Some(ahead) = sorter.slots.get(at + 8) {
                    prefetch(memory, radix::start(ahead) as u64);
                    prefetch(memory, radix::start(ahead) as u64 + 64);
                }
                if !visit(radix::hash(slot), &memory[radix::start(slot)..])? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn sort(&self, pile: &Pile, sorter: &mut radix::Sorter) {
        let memory = &self.memory[..];
        sorter.slots.clear();
        sorter.slots.reserve_exact(pile.rows);
        let current = pile.chunk_start..pile.room.start;
        let mut chunks = pile.full.iter().chain([&current]).peekable();
        while let Some(chunk) = chunks.next() {
            // Each row's size tells where the next is, so the loads must be under way before:
            // the next chunk is fetched at the pace at which this one is read.
            let mut ahead = chunks.peek().map_or(0..0, |&next| next.clone());
            let mut at = chunk.start;
            while at < chunk.end {
                let (hash, record) = memory[at..].split_first_chunk().expect("a row has a hash");
                sorter.slots.push(radix::slot(KeyHash(u64::from_le_bytes(*hash)), at + HASH_BYTES));
                let size = HASH_BYTES + Record::size(record).expect("a row has a record");
                for line in 0..3 {
                    prefetch(memory, (ahead.start + size.min(64 * line)).min(ahead.end) as u64);
                }
                (at, ahead.start) = (at + size, ahead.start + size);
            }
        }
        sorter.sort(self.pile_bits);
        for ties in sorter.slots.chunk_by_mut(|a, b| radix::hash(a) == radix::hash(b)) {
            if ties.len() > 1 {
                ties.sort_unstable_by(|a, b| {
                    break_tie(&memory[radix::start(a)..], &memory[radix::start(b)..])
                });
            }
        }
    }

    /// Forgets the rows of the worker's `own`th shard, and gives most of their memory back.
    pub(super) fn release(&mut self, own: usize) {
        self.piles[own << self.pile_bits..(own + 1) << self.pile_bits].fill(Pile::default());
        for start in std::mem::take(&mut self.slabs[own]).starts {
            if self.slab_bytes == HUGE_PAGE_BYTES {
                self.memory.release(start..start + HUGE_PAGE_BYTES);
            }
        }
    }

    pub(super) fn clear(&mut self) {
        self.piles.fill(Pile::default());
        self.slabs.fill(Slabs::default());
        (self.free, self.most_pile_rows) = (0..self.memory.len(), 0);
    }
}
