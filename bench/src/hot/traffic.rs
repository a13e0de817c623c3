//! Streams of keys that never repeat as a whole, and the timing of lookups over them.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use keyship_reader::Table;

use crate::workloads::{ABSENT, Kind, Probes, Workload, fingerprint};

const EXPONENT: f64 = 0.99;

pub struct Traffic<'a> {
    workload: &'a Workload,
    random: Rng,
    /// The range that a Zipf draw is inverted from. `None` for uniform traffic.
    areas: Option<(f64, f64)>,
}

/// The integral of `x^-EXPONENT`.
fn area(x: f64) -> f64 {
    x.powf(1.0 - EXPONENT) / (1.0 - EXPONENT)
}

impl<'a> Traffic<'a> {
    pub fn uniform(workload: &'a Workload) -> Self {
        Self { workload, random: Rng::with_seed(1), areas: None }
    }

    /// Zipf 0.99. A row's number says nothing of where it is stored.
    pub fn zipf(workload: &'a Workload) -> Self {
        let areas = (area(1.5) - 1.0, area(workload.rows as f64 + 0.5));
        Self { areas: Some(areas), ..Self::uniform(workload) }
    }

    /// By rejection-inversion (Hörmann and Derflinger), which is exact.
    pub fn next_row(&mut self) -> usize {
        let Some((low, high)) = self.areas else { return self.random.usize(..self.workload.rows) };
        loop {
            let drawn = low + self.random.f64() * (high - low);
            let rank = (drawn * (1.0 - EXPONENT)).powf(1.0 / (1.0 - EXPONENT)).round();
            let rank = rank.clamp(1.0, self.workload.rows as f64);
            if drawn >= area(rank + 0.5) - rank.powf(-EXPONENT) {
                return rank as usize - 1;
            }
        }
    }

    /// The next `count` keys, a power of two.
    pub fn next(&mut self, count: usize) -> Probes {
        let workload = self.workload;
        Probes::of(workload, (0..count).map(|_| self.next_row()))
    }
}

/// Nanoseconds for each of `probes`. `look_up` gives a value's fingerprint, which is checked.
pub fn time(probes: &Probes, mut look_up: impl FnMut(&[u8], usize) -> u64) -> Result<f64> {
    let (start, mut wrong) = (Instant::now(), 0);
    for position in 0..probes.count() {
        let probe = probes.at(position);
        wrong |= look_up(probe.key, probes.rows[position]) ^ probe.answer;
    }
    ensure!(wrong == 0, "a lookup gave a wrong value");
    Ok(start.elapsed().as_secs_f64() * 1e9 / probes.count() as f64)
}

/// Millions of lookups a second, with a thread for each set of probes.
pub fn rate_together(sets: &[Probes], time: impl Fn(&Probes) -> Result<f64> + Sync) -> Result<f64> {
    let start = Barrier::new(sets.len());
    let times = thread::scope(|scope| {
        let run = |probes| {
            start.wait();
            time(probes)
        };
        let threads: Vec<_> = sets.iter().map(|probes| scope.spawn(move || run(probes))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("no panic"))
            .collect::<Result<Vec<_>>>()
    })?;
    Ok(sets.len() as f64 * 1e3 / times.into_iter().fold(0.0, f64::max))
}

#[inline(always)]
pub fn integer(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().expect("an integer has eight bytes"))
}

/// [`time`] for `Table::get`.
pub fn time_table(table: &Table, kind: Kind, probes: &Probes) -> Result<f64> {
    time(probes, |key, _| {
        let found = if kind == Kind::Integer { table.get(integer(key)) } else { table.get(key) };
        match &found {
            Ok(Some(row)) => fingerprint(row.as_bytes()),
            _ => ABSENT,
        }
    })
}

/// The share of lookups that hit the cache of `table` while `work` ran, in percent.
pub fn hit_rate_during<T>(table: &Table, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let before = table.hot_stats().unwrap_or_default();
    let result = work()?;
    let after = table.hot_stats().unwrap_or_default();
    let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
    Ok((result, 100.0 * hits as f64 / (hits + misses) as f64))
}
