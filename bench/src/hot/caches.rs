//! The cache alone, beside `quick_cache` with the same memory.

use std::sync::Arc;
use std::thread;

use anyhow::Result;
use keyship_artifacts::KeyHash;
use keyship_artifacts::row::RowBuffer;
use keyship_reader::internal::HotCache;
use quick_cache::sync::Cache;

use super::traffic::{Traffic, integer, rate_together, time};
use crate::bench::Bench;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Role, Table};
use crate::workloads::{ABSENT, Kind, Probes, Record, Workload, fingerprint};

const HIT: &str = "hit, ns";
const TOGETHER: &str = "hits on all threads, M/s";
const HIT_RATE: &str = "hit rate, %";
/// Lookups before anything is measured, for each entry that fits.
const WARM_UP: usize = 30;

trait Contender: Sync {
    /// The fingerprint of the cached value.
    fn get(&self, key: &[u8]) -> Option<u64>;
    fn offer(&self, key: &[u8], value: &[u8]);
    fn bytes(&self) -> usize;
    fn entries(&self) -> usize;
}

impl Contender for HotCache {
    #[inline(always)]
    fn get(&self, key: &[u8]) -> Option<u64> {
        let mut value = RowBuffer::default();
        self.get(KeyHash::of(key).0, key, &mut value).then(|| fingerprint(&value))
    }

    fn offer(&self, key: &[u8], value: &[u8]) {
        self.offer(KeyHash::of(key).0, key, value);
    }

    fn bytes(&self) -> usize {
        self.stats().bytes as usize
    }

    fn entries(&self) -> usize {
        self.stats().entries as usize
    }
}

impl Contender for Cache<u64, u64> {
    #[inline(always)]
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.get(&integer(key))
    }

    fn offer(&self, key: &[u8], value: &[u8]) {
        self.insert(integer(key), integer(value));
    }

    fn bytes(&self) -> usize {
        self.memory_used().total()
    }

    fn entries(&self) -> usize {
        self.len()
    }
}

type ByteCache = Cache<Arc<[u8]>, Arc<[u8]>>;

impl Contender for ByteCache {
    #[inline(always)]
    fn get(&self, key: &[u8]) -> Option<u64> {
        self.get(key).map(|value| fingerprint(&value))
    }

    fn offer(&self, key: &[u8], value: &[u8]) {
        self.insert(key.into(), value.into());
    }

    fn bytes(&self) -> usize {
        // The key is charged as a `Box` would be. Only the value needs an `Arc`'s two counts.
        let allocation = |bytes: usize| (bytes + 8).next_multiple_of(16);
        let heap =
            self.iter().map(|(key, value)| allocation(key.len()) + allocation(16 + value.len()));
        self.memory_used().total() + heap.sum::<usize>()
    }

    fn entries(&self) -> usize {
        self.len()
    }
}

pub fn run(bench: &Bench, workload: &Workload, report: &mut Report) -> Result<()> {
    let budget = super::budget(bench);
    if workload.key == Kind::Integer {
        compare(bench, workload, &largest_within(budget, workload, Cache::<u64, u64>::new)?, report)
    } else {
        compare(bench, workload, &largest_within(budget, workload, ByteCache::new)?, report)
    }
}

/// An empty cache with the most entries, to within 2%, that stays in `budget` once it evicts.
fn largest_within<C: Contender>(
    budget: usize,
    workload: &Workload,
    new: fn(usize) -> C,
) -> Result<C> {
    let least_entry = 16 + mean_entry_bytes(workload)?;
    let (mut fits, mut too_many) = (budget / least_entry / 4, budget / least_entry);
    while too_many - fits > fits / 50 + 1 {
        let entries = fits.midpoint(too_many);
        let trial = new(entries);
        workload.visit(0..2 * entries, |key, value| {
            trial.offer(key, value);
            Ok(())
        })?;
        if trial.bytes() <= budget { fits = entries } else { too_many = entries }
    }
    Ok(new(fits))
}

fn mean_entry_bytes(workload: &Workload) -> Result<usize> {
    let mut bytes = 0;
    workload.visit(0..256, |key, value| {
        bytes += key.len() + value.len();
        Ok(())
    })?;
    Ok(bytes / 256)
}

/// Looks each key up and offers what is missing. Returns the nanoseconds and the hit rate.
fn serve(cache: &impl Contender, workload: &Workload, probes: &Probes) -> Result<(f64, f64)> {
    let (mut record, mut misses) = (Record::default(), 0);
    let nanoseconds = time(probes, |key, row| {
        cache.get(key).unwrap_or_else(|| {
            misses += 1;
            workload.row(row, &mut record);
            cache.offer(key, &record.value);
            fingerprint(&record.value)
        })
    })?;
    Ok((nanoseconds, 100.0 - 100.0 * f64::from(misses) / probes.count() as f64))
}

fn compare(
    bench: &Bench,
    workload: &Workload,
    theirs: &impl Contender,
    report: &mut Report,
) -> Result<()> {
    let ours = HotCache::new(super::budget(bench), mean_entry_bytes(workload)?);
    let count = bench.size.pick(1 << 10, 1 << 16, 1 << 18);
    let mut traffic = Traffic::zipf(workload);
    for _ in 0..(WARM_UP * ours.stats().capacity as usize).div_ceil(count) {
        let probes = traffic.next(count);
        serve(&ours, workload, &probes)?;
        serve(theirs, workload, &probes)?;
    }

    let mut table = Table::new(
        format!("Beside quick_cache: {}", workload.name),
        format!(
            "Zipf 0.99, after {WARM_UP} lookups for each entry. Hits are timed on the keys that both \
             hold, with hashing. A miss makes its row and offers it. quick_cache holds integers as \
             they are, and text behind an `Arc`."
        ),
    );
    let threads = thread::available_parallelism()?.get();
    for _ in 0..bench.rounds() {
        let mut record = Record::default();
        let mut held_by_both = |&row: &usize| {
            workload.row(row, &mut record);
            Contender::get(&ours, &record.key).and(theirs.get(&record.key)).is_some()
        };
        let mut draw_hits = || {
            let rows = std::iter::repeat_with(|| traffic.next_row());
            Probes::of(workload, rows.filter(&mut held_by_both).take(count))
        };
        let hits: Vec<Probes> = (0..=threads).map(|_| draw_hits()).collect();
        time_hits(&ours, ("keyship", Role::Ours), &hits, &mut table)?;
        time_hits(theirs, ("quick_cache", Role::Peer), &hits, &mut table)?;
        let mixed = traffic.next(count);
        for (name, (nanoseconds, hit_rate)) in [
            ("keyship", serve(&ours, workload, &mixed)?),
            ("quick_cache", serve(theirs, workload, &mixed)?),
        ] {
            table.peer(name).lower("hit or miss, ns", nanoseconds).higher(HIT_RATE, hit_rate);
        }
    }
    for (name, entries, bytes) in [
        ("keyship", ours.entries(), ours.bytes()),
        ("quick_cache", theirs.entries(), theirs.bytes()),
    ] {
        table
            .peer(name)
            .plain("entries", entries as f64)
            .plain("MiB", bytes as f64 / f64::from(1 << 20));
    }

    let name = workload.name;
    let alone = table.ratio("quick_cache", "keyship", HIT);
    report.target(
        format!("hot hits, {name}, one thread: our speed ÷ quick_cache's"),
        alone,
        AtLeast(1.5),
    );
    let together = table.ratio("keyship", "quick_cache", TOGETHER);
    report.target(
        format!("hot hits, {name}, all threads: our speed ÷ quick_cache's"),
        together,
        AtLeast(1.5),
    );
    let rates = table.median("quick_cache", HIT_RATE).zip(table.median("keyship", HIT_RATE));
    let behind = rates.map(|(theirs, ours)| theirs - ours);
    report.target(format!("hit rate, {name}: points behind quick_cache"), behind, AtMost(2.0));
    report.add(table);
    Ok(())
}

/// The first set of `hits` is for one thread, and the others are for all together.
fn time_hits(
    cache: &impl Contender,
    (name, role): (&str, Role),
    hits: &[Probes],
    table: &mut Table,
) -> Result<()> {
    let time_set = |probes: &Probes| time(probes, |key, _| cache.get(key).unwrap_or(ABSENT));
    let (alone, together) = (time_set(&hits[0])?, rate_together(&hits[1..], time_set)?);
    table.row(name, role).lower(HIT, alone).higher(TOGETHER, together);
    Ok(())
}
