//! Warm lookups, sizes and opening, for every store on every workload.

use std::time::Instant;

use anyhow::Result;

use crate::bench::Bench;
use crate::contender::{self, Contender};
use crate::report::Bound::{AtLeast, AtMost, Over, Under};
use crate::report::markdown::count;
use crate::report::{Report, Role, Table};
use crate::timing::{Job, Pattern};
use crate::workloads::{self, Probes, Workload};
use crate::{cache, machine, pages, peers};

pub const GET: &str = "get, ns";
pub const DEPENDENT: &str = "dependent, ns";
pub const BATCHED: &str = "batched, ns";
pub const BYTES: &str = "bytes a key";
pub const HUGE: &str = "in huge pages, %";
pub const MISS: &str = "miss, ns";
const OVERHEAD: &str = "over raw";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    // The documents are for the suite of compression.
    let is_wanted = |name: &&str| *name != "documents" || !bench.options.workloads.is_empty();
    for name in workloads::NAMES.into_iter().filter(is_wanted) {
        report.attempt(name, |report| match bench.workload(name, report)? {
            Some(workload) => measure(bench, report, &workload),
            None => Ok(()),
        });
    }
    Ok(())
}

fn measure(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    // The floor keeps a row for each probe, so there are no more of those than rows.
    let ring = contender::ring_size(bench).min(1 << workload.rows.ilog2());
    let (hits, misses) = (Probes::hits(workload, ring), Probes::misses(workload, ring));
    let peers = peers::lineup(bench, report, workload);
    let mut contenders = contender::gather(bench, report, workload, &peers, &hits);

    let (keys, values) = workload.raw_bytes()?;
    let (key, value) = (keys as f64 / workload.rows as f64, values as f64 / workload.rows as f64);
    let shape = format!("{} rows of {key:.1} → {value:.1} bytes.", count(workload.rows));
    let mut speed = Table::new(format!("{}: lookups", workload.name), shape);
    let mut files = Table::new(format!("{}: size and opening", workload.name), "");
    for contender in &contenders {
        let Some(folder) = contender.own_files() else { continue };
        let bytes = cache::bytes(folder)? as f64;
        let per_key = bytes / workload.rows as f64;
        files
            .row(contender.peer.name, contender.peer.role)
            .plain("MB", bytes / 1e6)
            .lower(BYTES, per_key)
            .plain(OVERHEAD, per_key - key - value)
            .plain(HUGE, pages::huge_percent(folder)?);
    }
    contender::take_turns(bench, report, &mut contenders, &hits, |contender| {
        time_lookups(&mut speed, contender, &hits, &misses)?;
        time_opening(&mut files, contender, workload, &hits)
    });

    judge(report, workload.name, &speed, &files);
    if matches!(workload.name, "ids" | "urls" | "contents") {
        speed.chart(GET);
        speed.chart(MISS);
        files.chart(BYTES);
    }
    report.add(speed);
    report.add(files);
    Ok(())
}

/// The three ways to look up keys that are there.
pub fn time_hits(table: &mut Table, contender: &mut Contender, hits: &Probes) -> Result<()> {
    let patterns =
        [(GET, Pattern::Independent), (DEPENDENT, Pattern::Dependent), (BATCHED, Pattern::Batched)];
    for (column, pattern) in patterns {
        if pattern != Pattern::Batched || contender.batches() {
            let time = contender.time(pattern, hits)?.nanoseconds();
            table.row(contender.peer.name, contender.peer.role).lower(column, time);
        }
    }
    Ok(())
}

pub fn time_misses(table: &mut Table, contender: &mut Contender, misses: &Probes) -> Result<()> {
    // The floor is told where rows are, which says nothing of a key that has none.
    if contender.peer.role != Role::Reference {
        let time = contender.time(Pattern::Independent, misses)?.nanoseconds();
        table.row(contender.peer.name, contender.peer.role).lower(MISS, time);
    }
    Ok(())
}

fn threads_column() -> String {
    format!("{} threads, M/s", machine::cores())
}

fn time_lookups(
    table: &mut Table,
    contender: &mut Contender,
    hits: &Probes,
    misses: &Probes,
) -> Result<()> {
    time_hits(table, contender, hits)?;
    let (name, role, cores) = (contender.peer.name, contender.peer.role, machine::cores());
    time_misses(table, contender, misses)?;
    let each = contender.time(Pattern::OneByOne, hits)?;
    table
        .row(name, role)
        .lower("p50, ns", each.percentile(50))
        .lower("p99, ns", each.percentile(99))
        .higher(&threads_column(), contender.throughput(hits, cores)?);
    Ok(())
}

pub const OPEN: &str = "open, µs";

/// Opens the contender's files once more, and looks one key up.
pub fn time_opening(
    table: &mut Table,
    contender: &Contender,
    workload: &Workload,
    hits: &Probes,
) -> Result<()> {
    let Some(folder) = contender.own_files() else { return Ok(()) };
    let start = Instant::now();
    let mut store = contender.peer.open(workload, Some(folder), hits)?;
    let opened = start.elapsed();
    let first = store.run(Job::counted(Pattern::OneByOne, hits, 1))?.elapsed;
    table
        .row(contender.peer.name, contender.peer.role)
        .lower(OPEN, opened.as_secs_f64() * 1e6)
        .lower("open and one get, µs", (opened + first).as_secs_f64() * 1e6);
    Ok(())
}

fn judge(report: &mut Report, name: &str, speed: &Table, files: &Table) {
    match name {
        "ids" => report.target("ids: bytes a key", files.median("keyship", BYTES), AtMost(16.5)),
        "urls" => {
            let overhead = files.median("keyship", OVERHEAD);
            report.target("urls: bytes a key over raw keys and values", overhead, AtMost(3.2));
        }
        "contents" => {}
        _ => return,
    }
    judge_speed(report, name, speed);
    let one_thread = speed.median("keyship", GET).map(|nanoseconds| 1e3 / nanoseconds);
    let gain =
        speed.median("keyship", &threads_column()).zip(one_thread).map(|(all, one)| all / one);
    report.target(format!("{name}: all threads, times as fast as one"), gain, AtLeast(1.8));
    let latency = speed.ratio("ptr_hash", "keyship", DEPENDENT);
    report.target(
        format!("{name}: dependent `get`, times as fast as ptr_hash"),
        latency,
        Over(1.0),
    );
    if name != "contents" {
        report.target(
            format!("{name}: `get` with `--index compact`, time over tinycdb's"),
            speed.ratio("keyship-compact", "tinycdb", GET),
            AtMost(1.5),
        );
    }
    for (what, column) in [("`get`", GET), ("dependent `get`", DEPENDENT)] {
        let ratio = speed.ratio("keyship", "floor", column);
        report.aim(format!("{name}: {what}, time over the floor's"), ratio, AtMost(1.5));
    }
}

/// Hits, batches and misses against the faster of tinycdb and Sparkey. `name` starts with the workload's.
pub fn judge_speed(report: &mut Report, name: &str, speed: &Table) {
    let lead = |ours: &str, theirs: &str| {
        let rivals =
            ["tinycdb", "sparkey"].into_iter().filter_map(|peer| speed.median(peer, theirs));
        Some(rivals.min_by(f64::total_cmp)? / speed.median("keyship", ours)?)
    };
    let what = |call: &str| format!("{name}: {call}, times as fast as tinycdb and sparkey");
    let is_ids = name.starts_with("ids");
    report.target(what("`get`"), lead(GET, GET), AtLeast(if is_ids { 4.0 } else { 2.4 }));
    report.target(what("`get_many`"), lead(BATCHED, GET), AtLeast(7.0));
    report.target(what("a miss"), lead(MISS, MISS), AtLeast(2.0));
    report.target(
        format!("{name}: `get_many`, time over a batch of ptr_hash"),
        speed.ratio("keyship", "ptr_hash", BATCHED),
        if is_ids { AtMost(1.2) } else { Under(1.0) },
    );
    if !is_ids {
        report.aim(what("`get`"), lead(GET, GET), AtLeast(4.0));
    }
}
