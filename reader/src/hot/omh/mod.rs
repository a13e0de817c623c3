//! The one-memory-access hash table of Yang et al., "One Slow Memory Access Hash Table": a map
//! from bytes to bytes in which a query reads at most one bucket.
//!
//! A key has one candidate bucket in each of `d` **sub-tables**, and lives in one of them or in a
//! small **stash**. Each bucket has a 16-bit tag in the **fingerprint table**, which is small enough
//! to stay in the processor's cache. A key leaves a **footprint** on all its candidates, and each
//! tag is chosen, among eight fingerprints of its own key, to match no footprint on its bucket. So a
//! stored key matches exactly one tag. When the candidates and the stash are full, the table
//! **extends**: it adds a sub-table under a hash function that it already has, whose footprints are
//! therefore already known. Nothing is rehashed.
//!
//! Queries take no lock and write nothing. One writer at a time runs beside them, and a key that it
//! does not touch is found throughout.
//!
//! # Where this departs from the paper
//!
//! - The paper's deletion only removes the pair. Its footprints go too, or the lists would grow
//!   until no fingerprint is adequate.
//! - The paper zeroes empty tags, and zero is also a fingerprint. One bit here says "occupied".
//! - A footprint is a link to the key's hash, not a copy of the pair. A list belongs to a hash
//!   function and includes the bucket's own key, so sub-tables under one function share it as it is.
//! - The paper extends when no fingerprint is adequate, which cannot help: the new bucket has the
//!   same footprints. Such a key goes to the stash, which doubles if it must. In practice that takes
//!   two keys with equal hashes. It is the new key that goes, so no stored key ever moves.
//! - The paper always extends under the first function. Taking them in turn spreads the load.
//! - The paper searches the stash first. Searching it last reads no more buckets, and spares hits.
//! - The paper gives up on a key that matches two tags. Reading either bucket is as right, and
//!   saves counting.
//! - The paper's pairs have one size. Here, what does not fit its bucket goes on in a chain of
//!   chunks, which a query follows only while the key matches.

mod buckets;
mod footprints;
mod tag;
mod writer;

use std::hint::select_unpredictable;
use std::io;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use buckets::{Buckets, Chunks};
pub(super) use buckets::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use writer::Ledger;
pub(super) use writer::{Refusal, Writer};

use super::memory::{Arena, AtomicU16, AtomicU64, Mutex, Zeroed};

/// One for each hash function: odd, and from the digits of pi, e, and square roots of primes.
const MULTIPLIERS: [u64; 8] = [
    0x243f_6a88_85a3_08d3,
    0xb7e1_5162_8aed_2a6b,
    0x6a09_e667_f3bc_c909,
    0xbb67_ae85_84ca_a73b,
    0x3c6e_f372_fe94_f82b,
    0xa54f_f53a_5f1d_36f1,
    0x510e_527f_ade6_82d1,
    0x9b05_688c_2b3e_6c1f,
];
const TABLE_BITS: u32 = 6;
const MAX_SUB_TABLES: usize = (1 << TABLE_BITS) - 1;
pub(super) const MAX_BUCKETS: usize = 1 << (32 - TABLE_BITS);

/// The sizes of a new table.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The paper's `d`, from 1 to 8.
    pub sub_tables: usize,
    /// The paper's `m`: buckets in each sub-table.
    pub buckets: usize,
    /// Words of 8 bytes in a bucket, at least 2: a header, then key and value, each in whole words.
    pub bucket_words: usize,
    /// The paper's `s`: entries in the stash.
    pub stash: usize,
    /// Chunks for the entries that do not fit their bucket.
    pub chunks: usize,
    /// Words in a chunk, at least 2.
    pub chunk_words: usize,
}

impl Shape {
    /// All the memory that one more bucket takes, its tag and footprints included.
    pub(super) fn bytes_per_bucket(&self) -> usize {
        self.arena_bytes(1) + footprints::bytes_per_bucket(self.sub_tables)
    }

    /// What queries read of that, for `buckets` buckets.
    fn arena_bytes(&self, buckets: usize) -> usize {
        buckets.saturating_mul(8 * self.bucket_words + size_of::<u16>())
    }
}

/// Where a query puts the value that it finds.
pub trait Sink {
    /// Empties the sink, and lends `bytes` bytes to write to.
    fn room(&mut self, bytes: usize) -> &mut [u8];

    /// Makes the first `bytes` of that room the content.
    fn keep(&mut self, bytes: usize);

    /// Called for each bucket of the main table that is read, for those who count them.
    #[inline(always)]
    fn note_bucket_read(&mut self) {}
}

impl Sink for Vec<u8> {
    #[inline]
    fn room(&mut self, bytes: usize) -> &mut [u8] {
        self.resize(bytes, 0);
        self
    }

    #[inline]
    fn keep(&mut self, bytes: usize) {
        self.truncate(bytes);
    }
}

/// A bucket: its position above its table, where the stash is table 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(pub(super) u32);

impl Slot {
    #[inline(always)]
    fn new(table: usize, position: usize) -> Self {
        Self((position << TABLE_BITS | table) as u32)
    }

    #[inline(always)]
    fn table(self) -> usize {
        self.0 as usize & MAX_SUB_TABLES
    }

    #[inline(always)]
    fn position(self) -> usize {
        self.0 as usize >> TABLE_BITS
    }
}

struct SubTable {
    /// Which of [`MULTIPLIERS`] places keys here.
    function: usize,
    multiplier: u64,
    tags: Zeroed<AtomicU16>,
    buckets: Buckets,
}

impl SubTable {
    fn new(arena: &mut Arena, function: usize, buckets: usize, bucket_words: usize) -> Self {
        let (tags, buckets) = (arena.take(buckets), Buckets::new(arena, buckets, bucket_words));
        Self { function, multiplier: MULTIPLIERS[function], tags, buckets }
    }

    #[inline(always)]
    fn position(&self, hash: u64) -> usize {
        ((u128::from(hash.wrapping_mul(self.multiplier)) * self.tags.len() as u128) >> 64) as usize
    }
}

/// The table. Callers bring each key's hash, which must depend on the key alone.
pub struct Omh {
    shape: Shape,
    /// The stash, then the sub-tables.
    tables: Vec<SubTable>,
    chunks: Chunks,
    stashed: AtomicU64,
    ledger: Box<Mutex<Ledger>>,
}

impl Omh {
    /// An empty table, unless the shape is out of range or there is no memory for it.
    pub fn new(shape: Shape) -> io::Result<Self> {
        if !(1..=MULTIPLIERS.len()).contains(&shape.sub_tables)
            || shape.buckets.max(shape.stash) > MAX_BUCKETS
            || shape.bucket_words.min(shape.chunk_words) < 2
        {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, format!("bad {shape:?}")));
        }
        let slots = shape.stash + shape.sub_tables * shape.buckets;
        let chunk_bytes = shape.chunks.saturating_mul(8 * shape.chunk_words);
        let bytes = chunk_bytes.saturating_add(shape.arena_bytes(slots));
        let arena = &mut Arena::new(2 * shape.sub_tables + 3, bytes)?;
        let mut tables = Vec::with_capacity(shape.sub_tables + 1);
        tables.push(SubTable::new(arena, 0, shape.stash, shape.bucket_words));
        for function in 0..shape.sub_tables {
            tables.push(SubTable::new(arena, function, shape.buckets, shape.bucket_words));
        }
        let chunks = Chunks::new(arena, shape.chunks, shape.chunk_words);
        let ledger = Box::new(Mutex::new(Ledger::new(&shape)));
        Ok(Self { shape, tables, chunks, stashed: AtomicU64::new(0), ledger })
    }

    /// Puts the value of `key` in `out`, if there is one. If not, `out` holds nothing of use.
    #[inline]
    pub fn get(&self, hash: u64, key: &[u8], out: &mut impl Sink) -> bool {
        self.query(hash, key, out).is_some()
    }

    /// Sets `key` to `value`, growing if it must. It fails only without memory, or for a key of
    /// 4 KiB or a value of 1 MiB or more.
    pub fn insert(&mut self, hash: u64, key: &[u8], value: &[u8]) -> io::Result<()> {
        if key.len() > MAX_KEY_BYTES || value.len() > MAX_VALUE_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "the entry is too large"));
        }
        self.remove(hash, key);
        loop {
            let mut writer = self.writer();
            let refusal = match writer.place(hash, key, value) {
                Ok(_) => return Ok(()),
                Err(Refusal::ChunksFull) => Refusal::ChunksFull,
                Err(refusal) => match writer.stash(hash, key, value) {
                    Ok(_) => return Ok(()),
                    Err(Refusal::ChunksFull) => Refusal::ChunksFull,
                    Err(_) => refusal,
                },
            };
            drop(writer);
            match refusal {
                Refusal::ChunksFull => self.chunks.double()?,
                Refusal::BucketsFull if self.can_extend() => self.extend()?,
                Refusal::BucketsFull | Refusal::NoFingerprint => self.double_stash()?,
            }
        }
    }

    /// Deletes `key`, and says whether it was there.
    pub fn remove(&self, hash: u64, key: &[u8]) -> bool {
        let mut writer = self.writer();
        writer.find(hash, key).map(|slot| writer.remove(slot)).is_some()
    }

    /// The stored keys.
    pub fn entries(&self) -> usize {
        self.writer().entries()
    }

    /// The keys in the stash.
    pub fn stashed(&self) -> usize {
        self.stashed.load(Relaxed) as usize
    }

    /// The sub-tables, extensions included.
    pub fn sub_tables(&self) -> usize {
        self.tables.len() - 1
    }

    /// The buckets of all sub-tables, and the stash's.
    pub fn slots(&self) -> usize {
        self.stash_slots() + self.sub_tables() * self.shape.buckets
    }

    /// All the memory that the table owns.
    pub fn bytes(&self) -> usize {
        let tables = self.tables.iter().map(|table| table.tags.bytes() + table.buckets.bytes());
        tables.sum::<usize>()
            + self.tables.capacity() * size_of::<SubTable>()
            + self.chunks.bytes()
            + self.writer().ledger_bytes()
    }

    #[inline(always)]
    pub(super) fn query(&self, hash: u64, key: &[u8], out: &mut impl Sink) -> Option<Slot> {
        let sub_tables = &self.tables[1..];
        // The cache's shape, spelt out so that the loop is unrolled.
        let matched = match sub_tables {
            four @ [_, _, _, _] => Self::matching_slot(four, hash),
            any => Self::matching_slot(any, hash),
        };
        if let Some(table) = sub_tables.get(matched.table().wrapping_sub(1)) {
            out.note_bucket_read();
            if table.buckets.read(matched.position(), &self.chunks, key, out) {
                return Some(matched);
            }
        }
        if self.stashed() == 0 { None } else { self.query_stash(hash, key, out) }
    }

    /// A bucket whose tag matches, or else a slot of the stash. A stored key matches only its own.
    #[inline(always)]
    fn matching_slot(sub_tables: &[SubTable], hash: u64) -> Slot {
        let mut matched = Slot::new(0, 0);
        // No branch waits for a tag, so they are all fetched at once.
        for (before, table) in sub_tables.iter().enumerate() {
            let position = table.position(hash);
            let Some(tag) = table.tags.get(position) else { break };
            let is_match = tag::matches(tag.load(Acquire), hash);
            matched = select_unpredictable(is_match, Slot::new(before + 1, position), matched);
        }
        matched
    }

    #[inline(never)]
    fn query_stash(&self, hash: u64, key: &[u8], out: &mut impl Sink) -> Option<Slot> {
        let (stash, wanted) = (&self.tables[0], tag::first(hash));
        let (position, _) = stash.tags.iter().enumerate().find(|(position, tag)| {
            tag.load(Acquire) == wanted && stash.buckets.read(*position, &self.chunks, key, out)
        })?;
        Some(Slot::new(0, position))
    }

    /// The buckets that a key with this hash can live in, in the order in which they are tried.
    #[inline]
    pub(super) fn candidates(&self, hash: u64) -> impl Iterator<Item = Slot> {
        let tables = if self.shape.buckets == 0 { &[] } else { &self.tables[1..] };
        (1..).zip(tables).map(move |(number, table)| Slot::new(number, table.position(hash)))
    }

    #[inline]
    pub(super) fn is_occupied(&self, slot: Slot) -> bool {
        self.tag(slot).load(Relaxed) != tag::EMPTY
    }

    /// A number for `slot` under [`Omh::slots`]. The stash comes first.
    #[inline(always)]
    pub(super) fn index_of(&self, slot: Slot) -> usize {
        let before =
            slot.table().checked_sub(1).map(|full| self.stash_slots() + full * self.shape.buckets);
        before.unwrap_or(0) + slot.position()
    }

    pub(super) fn slot_at(&self, index: usize) -> Slot {
        match index.checked_sub(self.stash_slots()) {
            Some(index) => Slot::new(1 + index / self.shape.buckets, index % self.shape.buckets),
            None => Slot::new(0, index),
        }
    }

    #[inline(always)]
    pub(super) fn stash_slots(&self) -> usize {
        self.shape.stash
    }

    pub(super) fn writer(&self) -> Writer<'_> {
        Writer::new(self, self.ledger.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// The writer, unless another thread has it.
    pub(super) fn try_writer(&self) -> Option<Writer<'_>> {
        Some(Writer::new(self, self.ledger.try_lock().ok()?))
    }

    fn position(&self, function: usize, hash: u64) -> usize {
        self.tables[1 + function].position(hash)
    }

    fn tag(&self, slot: Slot) -> &AtomicU16 {
        &self.tables[slot.table()].tags[slot.position()]
    }

    fn can_extend(&self) -> bool {
        self.shape.buckets > 0 && self.sub_tables() < MAX_SUB_TABLES
    }

    fn extend(&mut self) -> io::Result<()> {
        let Shape { sub_tables: functions, buckets, bucket_words, .. } = self.shape;
        let arena = &mut Arena::new(2, self.shape.arena_bytes(buckets))?;
        self.tables.push(SubTable::new(
            arena,
            self.sub_tables() % functions,
            buckets,
            bucket_words,
        ));
        self.writer().add_sub_table();
        Ok(())
    }

    fn double_stash(&mut self) -> io::Result<()> {
        let entries = 2 * self.shape.stash + 1;
        if entries > MAX_BUCKETS {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let tags = Arena::new(1, 2 * entries)?.take::<AtomicU16>(entries);
        let stash = &mut self.tables[0];
        stash.buckets.grow(entries)?;
        for (new, old) in tags.iter().zip(stash.tags.iter()) {
            new.store(old.load(Relaxed), Relaxed);
        }
        (stash.tags, self.shape.stash) = (tags, entries);
        Ok(())
    }
}
