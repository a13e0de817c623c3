//! What tag lines cost: the memory that they take, and the time to unfold them.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use keyship_reader::Table as Opened;

use crate::bench::Bench;
use crate::machine::field;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};

const MEMORY: &str = "bytes a key";
const WITH: &str = "`warm`, ns a key";
const WITHOUT: &str = "without tag lines";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let note = "`warm` on one thread, with the files in the page cache. It checks every page, and \
        with tag lines also unfolds them. Their size is what the process's own memory grows by.";
    let mut table = Table::new("Unfolding", note);
    for workload in bench.workloads_or(&["ids", "urls", "contents"], report)? {
        let builds = [("", "keyship", &[][..]), (", `--compress`", "compress", &["--compress"])];
        for (suffix, name, flags) in &builds[..if workload.name == "contents" { 2 } else { 1 }] {
            let folder = bench.keyship()?.table(&workload, name, flags)?;
            let (row, keys) = (format!("{}{suffix}", workload.name), workload.rows as f64);
            warm(&folder, false)?;
            for _ in 0..bench.long_rounds() {
                let ((with, bytes), (without, _)) = (warm(&folder, true)?, warm(&folder, false)?);
                let cells = table.ours(&row).lower(MEMORY, bytes / keys);
                cells.lower(WITH, with / keys).plain(WITHOUT, without / keys);
            }
        }
        let (name, most) = (workload.name, if workload.name == "ids" { 1.8 } else { 3.5 });
        let (memory, time) = (table.median(name, MEMORY), table.median(name, WITH));
        report.target(format!("{name}: tag lines, bytes a key"), memory, AtMost(most));
        report.target(format!("{name}: `warm` with unfolding, ns a key"), time, AtMost(50.0));
    }
    report.add(table);
    Ok(())
}

/// The nanoseconds that `warm` takes, and the bytes of anonymous memory that it keeps.
fn warm(folder: &Path, tag_lines: bool) -> Result<(f64, f64)> {
    let own_bytes = || {
        let status = fs::read_to_string("/proc/self/status")?;
        anyhow::Ok(
            field(&status, "RssAnon:").context("the kernel gives no RssAnon")? as f64 * 1024.0,
        )
    };
    let table = Opened::options().tag_lines(tag_lines).open(folder)?;
    let (before, start) = (own_bytes()?, Instant::now());
    table.warm()?;
    Ok((start.elapsed().as_nanos() as f64, own_bytes()? - before))
}
