//! The one-memory-access hash table on its own, beside hashbrown and a cuckoo table.

use std::time::Instant;

use anyhow::{Result, ensure};
use hashbrown::HashTable;
use keyship_artifacts::KeyHash;
use keyship_reader::internal::omh::{Omh, Shape, Sink};

use super::cuckoo::Cuckoo;
use crate::bench::Bench;
use crate::report::{Report, Role, Table};
use crate::workloads::{ABSENT, mix};

#[inline(always)]
pub fn hash(key: u64) -> u64 {
    KeyHash::of(&key.to_le_bytes()).0
}

#[inline(always)]
fn key(number: usize) -> u64 {
    mix(number as u64, 0)
}

struct Word<'a> {
    bytes: [u8; 8],
    bucket_reads: &'a mut usize,
}

impl Sink for Word<'_> {
    #[inline(always)]
    fn room(&mut self, _: usize) -> &mut [u8] {
        &mut self.bytes
    }

    #[inline(always)]
    fn keep(&mut self, _: usize) {}

    #[inline(always)]
    fn note_bucket_read(&mut self) {
        *self.bucket_reads += 1;
    }
}

/// A table that holds `key(0..keys)`, each with its number.
struct Filled<T> {
    table: T,
    keys: usize,
    bytes: usize,
}

fn fill_omh(sub_tables: usize, slots: usize) -> Result<Filled<Omh>> {
    let buckets = slots / sub_tables;
    let shape =
        Shape { sub_tables, buckets, bucket_words: 4, stash: 32, chunks: 0, chunk_words: 2 };
    let (mut table, mut keys) = (Omh::new(shape)?, 0);
    while table.stashed() < shape.stash {
        table.insert(hash(key(keys)), &key(keys).to_le_bytes(), &(keys as u64).to_le_bytes())?;
        keys += 1;
    }
    Ok(Filled { bytes: table.bytes(), table, keys })
}

fn fill_cuckoo(slots: usize) -> Filled<Cuckoo> {
    let fill = |most| {
        let mut table = Cuckoo::new(slots);
        let keys = (0..most).take_while(|&number| table.insert(key(number), number as u64)).count();
        Filled { bytes: table.bytes(), table, keys }
    };
    // The insert that fails loses a key, so the second filling stops before it.
    fill(fill(slots).keys)
}

fn fill_hashbrown(slots: usize) -> Filled<HashTable<(u64, u64)>> {
    let mut table = HashTable::with_capacity(slots / 8 * 7);
    let keys = table.capacity();
    for number in 0..keys {
        table.insert_unique(hash(key(number)), (key(number), number as u64), |entry| hash(entry.0));
    }
    Filled { bytes: table.allocation_size(), table, keys }
}

struct Round<'a> {
    results: &'a mut Table,
    slots: usize,
    queries: usize,
    number: usize,
}

impl Round<'_> {
    fn measure<T>(
        &mut self,
        (name, role): (&str, Role),
        Filled { table, keys, bytes }: &Filled<T>,
        get: impl Fn(&T, u64, &mut usize) -> Option<u64>,
    ) -> Result<()> {
        let cells = self.results.row(name, role);
        let cells = cells.higher("load reached, %", 100.0 * *keys as f64 / self.slots as f64);
        let mut cells = cells.lower("bytes a key", *bytes as f64 / *keys as f64);
        for (what, first) in [("hit", 0), ("miss", *keys)] {
            let (start, mut bucket_reads, mut wrong) = (Instant::now(), 0, 0);
            for draw in self.number * self.queries..(self.number + 1) * self.queries {
                let number = first
                    + keyship_artifacts::hash::scale(mix(draw as u64, 7), *keys as u64) as usize;
                let answer = if first == 0 { number as u64 } else { ABSENT };
                wrong |= get(table, key(number), &mut bucket_reads).unwrap_or(ABSENT) ^ answer;
            }
            let rate = self.queries as f64 / start.elapsed().as_secs_f64() / 1e6;
            ensure!(wrong == 0, "{name} gave a wrong value");
            cells =
                cells.lower(&format!("reads a {what}"), bucket_reads as f64 / self.queries as f64);
            cells = cells.higher(&format!("{what}, M/s"), rate);
        }
        Ok(())
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let slots = bench.size.pick(1 << 12, 1 << 18, 1 << 22);
    let mut results = Table::new(
        "The bare table",
        format!(
            "{slots} slots of 8 bytes to 8 bytes, filled until each table would have to grow; uniform \
             keys under xxh3, on one thread. Reads are of buckets, not of fingerprints or control \
             bytes. Only OMH asks for huge pages, takes entries of any size, and can be read while \
             it is written. The paper's 55 million queries a second used a GPU."
        ),
    );
    let omhs = [("OMH, d = 4", fill_omh(4, slots)?), ("OMH, d = 8", fill_omh(8, slots)?)];
    let (cuckoo, hashbrown) = (fill_cuckoo(slots), fill_hashbrown(slots));
    for number in 0..bench.rounds() {
        let mut round = Round { results: &mut results, slots, queries: slots / 8, number };
        for (name, omh) in &omhs {
            round.measure((name, Role::Ours), omh, |table, key, bucket_reads| {
                let mut value = Word { bytes: [0; 8], bucket_reads };
                table
                    .get(hash(key), &key.to_le_bytes(), &mut value)
                    .then(|| u64::from_le_bytes(value.bytes))
            })?;
        }
        round.measure(("hashbrown", Role::Peer), &hashbrown, |table, key, bucket_reads| {
            let found = table.find(hash(key), |entry| {
                *bucket_reads += 1;
                entry.0 == key
            });
            found.map(|entry| entry.1)
        })?;
        round.measure(("cuckoo, 2 × 4", Role::Peer), &cuckoo, Cuckoo::get)?;
    }
    report.add(results);
    Ok(())
}
