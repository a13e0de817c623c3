//! Warm lookups, sizes and opening, for every store on every workload.

use std::time::Instant;

use anyhow::Result;

use crate::bench::Bench;
use crate::contender::{self, Contender};
use crate::report::Bound::{AtLeast, AtMost, Over};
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
const OVERHEAD: &str = "over raw";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for name in workloads::NAMES {
        report.attempt(name, |report| match bench.workload(name, report)? {
            Some(workload) => measure(bench, report, &workload),
            None => Ok(()),
        });
    }
    Ok(())
}

fn measure(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    let ring = contender::ring_size(bench);
    let (hits, misses) = (Probes::hits(workload, ring), Probes::misses(workload, ring));
    let peers = peers::lineup(bench, report, workload);
    let mut contenders = contender::gather(bench, report, workload, &peers, &hits);

    let (keys, values) = workload.raw_bytes()?;
    let (key, value) = (keys as f64 / workload.rows as f64, values as f64 / workload.rows as f64);
    let shape = format!("{} rows of {key:.1} → {value:.1} bytes.", count(workload.rows));
    let mut speed = Table::new(format!("{}: lookups", workload.name), shape);
    let mut files = Table::new(format!("{}: size and opening", workload.name), "");
    for contender in &contenders {
        let Some(folder) = &contender.folder else { continue };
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
        speed.chart(DEPENDENT);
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

fn time_lookups(
    table: &mut Table,
    contender: &mut Contender,
    hits: &Probes,
    misses: &Probes,
) -> Result<()> {
    time_hits(table, contender, hits)?;
    let (name, role, cores) = (contender.peer.name, contender.peer.role, machine::cores());
    // The floor is told where rows are, which says nothing of a key that has none.
    if role != Role::Reference {
        table
            .row(name, role)
            .lower("miss, ns", contender.time(Pattern::Independent, misses)?.nanoseconds());
    }
    let each = contender.time(Pattern::OneByOne, hits)?;
    table
        .row(name, role)
        .lower("p50, ns", each.percentile(50))
        .lower("p99, ns", each.percentile(99))
        .higher(&format!("{cores} threads, M/s"), contender.throughput(hits, cores)?);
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
    let Some(folder) = &contender.folder else { return Ok(()) };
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
        _ => return,
    }
    let rivals = ["tinycdb", "sparkey"]
        .into_iter()
        .filter_map(|peer| Some((peer, speed.median(peer, GET)?)));
    let rival = rivals.min_by(|a, b| a.1.total_cmp(&b.1));
    let lead = |column| Some(rival?.1 / speed.median("keyship", column)?);
    let rival = rival.map_or("the faster of tinycdb and sparkey", |rival| rival.0);
    report.target(format!("{name}: `get`, times as fast as {rival}"), lead(GET), AtLeast(2.0));
    report.target(
        format!("{name}: `get_many`, times as fast as {rival}"),
        lead(BATCHED),
        AtLeast(4.0),
    );
    report.target(
        format!("{name}: dependent `get`, times as fast as ptr_hash"),
        speed.ratio("ptr_hash", "keyship", DEPENDENT),
        Over(1.0),
    );
    report.target(
        format!("{name}: `get` with `--index compact`, time over tinycdb's"),
        speed.ratio("keyship-compact", "tinycdb", GET),
        AtMost(1.5),
    );
    report.aim(format!("{name}: `get`, times as fast as {rival}"), lead(GET), AtLeast(4.0));
    for (what, column) in [("`get`", GET), ("dependent `get`", DEPENDENT)] {
        let ratio = speed.ratio("keyship", "floor", column);
        report.aim(format!("{name}: {what}, time over the floor's"), ratio, AtMost(1.5));
    }
}
