//! Lookups through a replica: with a snapshot for each, and while a version is swapped in.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use keyship_reader::Replica;

use super::server::Server;
use crate::bench::Bench;
use crate::hot::traffic::{integer, rate_together, time};
use crate::report::{Bound::AtMost, Report, Table};
use crate::workloads::{ABSENT, Kind, Probes, Workload, fingerprint, mix};

const KEPT: &str = "`get` on a kept snapshot";
const FRESH: &str = "`snapshot()` and `get`";

#[inline(always)]
fn get(table: &keyship_reader::Table, kind: Kind, key: &[u8]) -> u64 {
    match &if kind == Kind::Integer { table.get(integer(key)) } else { table.get(key) } {
        Ok(Some(row)) => fingerprint(row.as_bytes()),
        _ => ABSENT,
    }
}

pub fn run(bench: &Bench, report: &mut Report, workload: &Workload, server: &Server) -> Result<()> {
    let folder = bench.scratch("replica")?;
    let replica = super::replica(server, &folder).start()?;
    snapshots(bench, report, workload, &replica)?;
    swaps(bench, report, workload, &replica)
}

fn snapshots(
    bench: &Bench,
    report: &mut Report,
    workload: &Workload,
    replica: &Replica,
) -> Result<()> {
    let (count, kind) = (bench.size.pick(1 << 10, 1 << 16, 1 << 18), workload.key);
    let (threads, kept) = (thread::available_parallelism()?.get(), replica.snapshot());
    let all = format!("{threads} threads, ns");
    let note = "Uniform keys that are present; each run has keys of its own.";
    let (mut figures, mut seed) =
        (Table::new(format!("A snapshot for each lookup: {}", workload.name), note), 100);
    for _ in 0..bench.rounds() * 2 {
        for (column, threads) in [("1 thread, ns", 1), (&*all, threads)] {
            for name in [FRESH, KEPT] {
                let draw = |_| {
                    seed += 1;
                    Probes::of(
                        workload,
                        (0..count).map(|nth| mix(nth, seed) as usize % workload.rows),
                    )
                };
                let rate =
                    rate_together(
                        &(0..threads).map(draw).collect::<Vec<_>>(),
                        |probes| match name {
                            KEPT => time(probes, |key, _| get(&kept, kind, key)),
                            _ => time(probes, |key, _| get(&replica.snapshot(), kind, key)),
                        },
                    )?;
                figures.ours(name).lower(column, threads as f64 * 1e3 / rate);
            }
        }
    }
    for column in ["1 thread, ns", &all] {
        let what =
            format!("{}: {FRESH} ÷ `get`, {}", workload.name, column.trim_end_matches(", ns"));
        report.target(what, figures.ratio(FRESH, KEPT, column), AtMost(1.1));
    }
    report.add(figures);
    Ok(())
}

fn swaps(bench: &Bench, report: &mut Report, workload: &Workload, replica: &Replica) -> Result<()> {
    let note = "One thread takes a snapshot and looks a key up, with the clock read after each. \
                Meanwhile a whole other version is downloaded from this machine, verified, warmed \
                and swapped in, and the old one is deleted.";
    let mut figures = Table::new(format!("Latency during a swap: {}", workload.name), note);
    let probes = Probes::hits(workload, bench.size.pick(1 << 10, 1 << 18, 1 << 21));
    let settle = Duration::from_millis(bench.size.pick(30, 100, 400));
    for _ in 0..bench.long_rounds() {
        let other = 3 - replica.snapshot().version();
        for (name, version) in [("at rest", None), ("during a swap", Some(other))] {
            let mut times = thread::scope(|scope| {
                let background = scope.spawn(|| {
                    let swapped = version.map(|version| replica.pin(version).map(drop));
                    thread::sleep(settle);
                    swapped.transpose()
                });
                let (mut times, mut last) = (Vec::with_capacity(1 << 25), Instant::now());
                while !background.is_finished() {
                    let probe = probes.at(times.len());
                    ensure!(
                        get(&replica.snapshot(), workload.key, probe.key) == probe.answer,
                        "a wrong answer"
                    );
                    let now = Instant::now();
                    times.push((now - std::mem::replace(&mut last, now)).as_nanos() as u32);
                }
                background.join().expect("no panic")?;
                Ok(times)
            })?;
            times.sort_unstable();
            let at = |share: f64| f64::from(times[((times.len() - 1) as f64 * share) as usize]);
            figures
                .ours(name)
                .lower("p50, ns", at(0.5))
                .lower("p99, ns", at(0.99))
                .lower("p99.9, ns", at(0.999));
        }
    }
    report.add(figures);
    Ok(())
}
