//! The entries themselves, in atomic words that are read beside a writer without a lock.
//!
//! ```text
//! bucket:  | header | key, padded to a word | value, padded to a word |
//! header:  | 63..33: version | 32: occupied | 31..20: key bytes | 19..0: value bytes |
//! ```
//!
//! If the entry does not fit, the bucket's last word is the number of a chunk in which it goes on.
//! A chunk's last word always numbers the next.
//!
//! The header is a sequence lock. The writer changes it before it reuses any word of the entry, and
//! a reader trusts what it copied only if the header is the same afterwards. No memory is freed
//! while there are readers, so a reader that loses the race has only copied nonsense.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::super::memory::{Arena, AtomicU64, Zeroed, fence};
use super::Sink;

const VALUE_BITS: u32 = 20;
pub(in super::super) const MAX_VALUE_BYTES: usize = (1 << VALUE_BITS) - 1;
pub(in super::super) const MAX_KEY_BYTES: usize = (1 << (32 - VALUE_BITS)) - 1;
const OCCUPIED: u64 = 1 << 32;

#[derive(Clone, Copy, PartialEq)]
struct Header(u64);

impl Header {
    #[inline(always)]
    fn key_bytes(self) -> usize {
        (self.0 as u32 >> VALUE_BITS) as usize
    }

    #[inline(always)]
    fn value_bytes(self) -> usize {
        self.0 as usize & MAX_VALUE_BYTES
    }

    #[inline(always)]
    fn words(self) -> usize {
        words_for(self.key_bytes(), self.value_bytes())
    }

    /// Adding to the occupied bit flips it, and carries into the version.
    fn next(self, key_bytes: usize, value_bytes: usize) -> Self {
        let lengths = (key_bytes << VALUE_BITS | value_bytes) as u64;
        Self((self.0 & !(OCCUPIED - 1)).wrapping_add(OCCUPIED) | lengths)
    }
}

#[inline(always)]
fn words_for(key_bytes: usize, value_bytes: usize) -> usize {
    key_bytes.div_ceil(8) + value_bytes.div_ceil(8)
}

/// The bytes behind the last whole word, if there are any, padded with zeros.
#[inline(always)]
fn last_partial_word(bytes: &[u8]) -> Option<u64> {
    let partial = bytes.len() % 8;
    (partial != 0).then(|| match bytes.last_chunk() {
        Some(last) => u64::from_le_bytes(*last) >> (64 - 8 * partial),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    })
}

fn words_of(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let whole = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    whole.chain(last_partial_word(bytes))
}

/// Equal runs of words.
struct Runs {
    words: Zeroed<AtomicU64>,
    run_words: usize,
}

impl Runs {
    fn new(arena: &mut Arena, count: usize, run_words: usize) -> Self {
        Self { words: arena.take(count * run_words), run_words }
    }

    #[inline(always)]
    fn get(&self, number: usize) -> Option<&[AtomicU64]> {
        // A number that was read in a race can be anything, and so can the run that it gives.
        let start = number.wrapping_mul(self.run_words);
        self.words.get(start..start.wrapping_add(self.run_words))
    }

    fn grow(&mut self, count: usize) -> io::Result<()> {
        let grown = Self::new(
            &mut Arena::new(1, count.saturating_mul(8 * self.run_words))?,
            count,
            self.run_words,
        );
        for (new, old) in grown.words.iter().zip(self.words.iter()) {
            new.store(old.load(Relaxed), Relaxed);
        }
        *self = grown;
        Ok(())
    }
}

pub(super) struct Chunks(Runs);

/// The writer's account of the chunks.
#[derive(Default)]
pub(super) struct FreeChunks {
    /// Chunks from this one on were never used.
    fresh: usize,
    /// The chain of chunks that were given back, and its length.
    first_returned: usize,
    returned: usize,
}

impl Chunks {
    pub(super) fn new(arena: &mut Arena, count: usize, chunk_words: usize) -> Self {
        Self(Runs::new(arena, count, chunk_words))
    }

    pub(super) fn double(&mut self) -> io::Result<()> {
        self.0.grow(2 * self.count() + 1)
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.words.bytes()
    }

    pub(super) fn count(&self) -> usize {
        self.0.words.len() / self.0.run_words
    }

    pub(super) fn available(&self, free: &FreeChunks) -> usize {
        self.count() - free.fresh + free.returned
    }

    fn link(&self, chunk: usize) -> &AtomicU64 {
        &self.0.words[(chunk + 1) * self.0.run_words - 1]
    }

    fn take(&self, free: &mut FreeChunks) -> usize {
        if free.returned == 0 {
            free.fresh += 1;
            return free.fresh - 1;
        }
        free.returned -= 1;
        let next = self.link(free.first_returned).load(Relaxed) as usize;
        std::mem::replace(&mut free.first_returned, next)
    }

    /// Returns the chunk that followed `chunk`.
    fn give_back(&self, chunk: usize, free: &mut FreeChunks) -> usize {
        let next = self.link(chunk).load(Relaxed) as usize;
        self.link(chunk).store(free.first_returned as u64, Relaxed);
        (free.first_returned, free.returned) = (chunk, free.returned + 1);
        next
    }

    /// The words of an entry that starts in `body`, and more behind them.
    fn follow<'a>(
        &'a self,
        body: &'a [AtomicU64],
        words: usize,
    ) -> impl Iterator<Item = &'a AtomicU64> {
        let link_words = usize::from(words > body.len());
        let next = |run: &&'a [AtomicU64]| self.0.get(run.last()?.load(Relaxed) as usize);
        std::iter::successors(Some(body), next).flat_map(move |run| &run[..run.len() - link_words])
    }
}

pub(super) struct Buckets(Runs);

impl Buckets {
    pub(super) fn new(arena: &mut Arena, count: usize, bucket_words: usize) -> Self {
        Self(Runs::new(arena, count, bucket_words))
    }

    pub(super) fn grow(&mut self, count: usize) -> io::Result<()> {
        self.0.grow(count)
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.words.bytes()
    }

    /// Copies out the value at `position`, if its key is `key`.
    #[inline(always)]
    pub(super) fn read(
        &self,
        position: usize,
        chunks: &Chunks,
        key: &[u8],
        out: &mut impl Sink,
    ) -> bool {
        let Some([lock, body @ ..]) = self.0.get(position) else { return false };
        let header = Header(lock.load(Acquire));
        if header.0 & OCCUPIED == 0 || header.key_bytes() != key.len() {
            return false;
        }
        let copied = match (<[u8; 8]>::try_from(key), header.value_bytes(), body) {
            // An integer to an integer, with the lengths known so that there is no loop.
            (Ok(key), 1..=8, [_, _, ..]) => read_inline(&body[..2], &key, out),
            _ if header.words() <= body.len() => read_inline(&body[..header.words()], key, out),
            _ => read_chained(body, chunks, header, key, out),
        };
        fence(Acquire);
        let intact = copied && lock.load(Relaxed) == header.0;
        if intact {
            out.keep(header.value_bytes());
        }
        intact
    }

    /// How many chunks an entry takes beside its bucket.
    pub(super) fn chunks_for(&self, chunks: &Chunks, key: &[u8], value: &[u8]) -> usize {
        self.chunks_for_words(chunks, words_for(key.len(), value.len()))
    }

    /// For the writer: whether the entry at `position` has chunks.
    pub(super) fn is_chained(&self, position: usize) -> bool {
        self.open(position).0.words() >= self.0.run_words
    }

    /// For the writer: the key at `position`, which is occupied.
    pub(super) fn key(&self, position: usize, chunks: &Chunks) -> Vec<u8> {
        let (header, _, body) = self.open(position);
        let bytes =
            chunks.follow(body, header.words()).flat_map(|word| word.load(Relaxed).to_le_bytes());
        bytes.take(header.key_bytes()).collect()
    }

    /// Fills the vacant bucket at `position`. There must be chunks enough.
    pub(super) fn write(
        &self,
        position: usize,
        chunks: &Chunks,
        free: &mut FreeChunks,
        key: &[u8],
        value: &[u8],
    ) {
        let (header, lock, body) = self.open(position);
        // As in `clear`, which another thread may have called.
        fence(Release);
        let mut link = &body[body.len() - 1];
        for _ in 0..self.chunks_for(chunks, key, value) {
            let chunk = chunks.take(free);
            link.store(chunk as u64, Relaxed);
            link = chunks.link(chunk);
        }
        let places = chunks.follow(body, words_for(key.len(), value.len()));
        for (word, place) in words_of(key).chain(words_of(value)).zip(places) {
            place.store(word, Relaxed);
        }
        lock.store(header.next(key.len(), value.len()).0, Release);
    }

    /// Empties the occupied bucket at `position`.
    pub(super) fn clear(&self, position: usize, chunks: &Chunks, free: &mut FreeChunks) {
        let (header, lock, body) = self.open(position);
        lock.store(header.next(0, 0).0, Relaxed);
        // A reader that sees any later write to these words also sees the new header.
        fence(Release);
        let mut chunk = body[body.len() - 1].load(Relaxed) as usize;
        for _ in 0..self.chunks_for_words(chunks, header.words()) {
            chunk = chunks.give_back(chunk, free);
        }
    }

    fn chunks_for_words(&self, chunks: &Chunks, words: usize) -> usize {
        let body = self.0.run_words - 1;
        if words <= body { 0 } else { (words - (body - 1)).div_ceil(chunks.0.run_words - 1) }
    }

    fn open(&self, position: usize) -> (Header, &AtomicU64, &[AtomicU64]) {
        let bucket = &self.0.words[position * self.0.run_words..][..self.0.run_words];
        (Header(bucket[0].load(Relaxed)), &bucket[0], &bucket[1..])
    }
}

#[inline(always)]
fn read_inline(words: &[AtomicU64], key: &[u8], out: &mut impl Sink) -> bool {
    let (stored_key, value) = words.split_at(key.len().div_ceil(8));
    let mut difference = 0;
    for (stored, word) in stored_key.iter().zip(key.as_chunks().0) {
        difference |= stored.load(Relaxed) ^ u64::from_le_bytes(*word);
    }
    if let (Some(word), Some(stored)) = (last_partial_word(key), stored_key.last()) {
        difference |= stored.load(Relaxed) ^ word;
    }
    if difference != 0 {
        return false;
    }
    for (place, word) in out.room(8 * value.len()).as_chunks_mut().0.iter_mut().zip(value) {
        *place = word.load(Relaxed).to_le_bytes();
    }
    true
}

#[inline(never)]
fn read_chained(
    body: &[AtomicU64],
    chunks: &Chunks,
    header: Header,
    key: &[u8],
    out: &mut impl Sink,
) -> bool {
    let mut words = chunks.follow(body, header.words());
    if !words_of(key).all(|word| words.next().is_some_and(|stored| stored.load(Relaxed) == word)) {
        return false;
    }
    // A chain that ends early was changed, and so was its header.
    let places = out.room(header.value_bytes().next_multiple_of(8)).as_chunks_mut().0;
    for (place, word) in places.iter_mut().zip(words) {
        *place = word.load(Relaxed).to_le_bytes();
    }
    true
}
