//! The two levels of compression beside RocksDB's: size, lookups, and the time of a build.

use anyhow::Result;

use super::builds::{self, SECONDS};
use super::lookups::GET;
use super::sizes::{CONTENTS_BYTES, MEGABYTES, lineup, time, weigh};
use crate::bench::Bench;
use crate::cache;
use crate::keyship::number;
use crate::peers::zstd;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::workloads::Workload;

const WORKLOADS: [&str; 3] = ["contents", "urls", "documents"];
const MAX: &str = "--compress-level max";
const FAST: &str = "--compress";
const LEVELS: [(&str, &[&str]); 2] = [(MAX, &["--compress-level", "max"]), (FAST, &[FAST])];
const ROCKSDBS: [&str; 2] = ["rocksdb-snappy", "rocksdb-zstd"];

pub fn lookups(bench: &Bench, report: &mut Report) -> Result<()> {
    for workload in bench.workloads(&WORKLOADS, report)? {
        report.attempt(workload.name, |report| beside_peers(bench, report, &workload));
    }
    Ok(())
}

fn beside_peers(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    let name = workload.name;
    let peers = lineup(bench, report, &LEVELS, &["tinycdb", ROCKSDBS[0], ROCKSDBS[1]]);
    let input = workload.input()?.path.metadata()?.len() as f64;
    let note = format!("The input takes {:.0} MB.", input / 1e6);
    let mut table = Table::new(format!("{name}: levels of compression"), note);
    weigh(bench, report, &mut table, workload, &peers, None);
    time(bench, report, &mut table, workload, peers);
    if name == "contents" {
        let scaled = table.median(MAX, MEGABYTES).map(|size| size * CONTENTS_BYTES / input);
        report.target(
            format!("{name} with `{MAX}`: MB for 637 MB of input"),
            scaled,
            AtMost(170.0),
        );
    }
    let slowdown = table.ratio(MAX, "tinycdb", GET);
    report.target(
        format!("{name} with `{MAX}`: `get`, time over tinycdb's"),
        slowdown,
        AtMost(1.0),
    );
    for peer in ROCKSDBS {
        let what = format!("{name} with `{MAX}`: `get`, times as fast as {peer}");
        report.target(what, table.ratio(peer, MAX, GET), AtLeast(10.0));
    }
    report.add(table);
    if name == "documents" && bench.options.wants_peer("keyship") {
        beside_zstd(bench, report, workload)?;
    }
    Ok(())
}

/// What zstd with a trained dictionary would make of each value, in place of pieces.
fn beside_zstd(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    const BYTES: &str = "bytes a value";
    let mut table = Table::new(
        format!("{}: each value on its own", workload.name),
        "The dictionary is included. keyship's lookups above include its decoding.",
    );
    let keyship = bench.keyship()?;
    let info = keyship.info(&keyship.table(workload, MAX, LEVELS[0].1)?)?;
    let bytes = number(&info, "/column_bytes/1/bytes")? + number(&info, "/bytes/codebook")?;
    table.ours(MAX).lower(BYTES, bytes / workload.rows as f64);
    for level in [3, 9] {
        let Some(trial) = zstd::try_on_values(workload, level)? else {
            report.skip("zstd", "`apt-get install libzstd1`");
            break;
        };
        table
            .peer(&format!("zstd -{level}, with a trained dictionary"))
            .lower(BYTES, trial.bytes)
            .plain("decoding alone, ns", trial.nanoseconds);
    }
    report.add(table);
    Ok(())
}

pub fn builds(bench: &Bench, report: &mut Report) -> Result<()> {
    if !bench.options.wants_peer("keyship") {
        return Ok(());
    }
    for workload in bench.workloads(&WORKLOADS, report)? {
        let name = workload.name;
        cache::read(&workload.input()?.path)?;
        let mut table = Table::new(format!("{name}: compressed builds"), "");
        let builders = LEVELS.map(|(level, flags)| builds::keyship(level, bench, &workload, flags));
        builds::race(bench, report, &mut table, builders.into());
        let what = format!("{name} with `{MAX}`: build, time over that with `{FAST}`");
        report.target(what, table.ratio(MAX, FAST, SECONDS), AtMost(3.0));
        report.add(table);
    }
    Ok(())
}
