//! The time of `update --layered`, run once for each batch, beside that of a build.

use std::fs;

use anyhow::{Result, bail};

use super::{Subject, build, kept_folder, kept_table, workloads};
use crate::bench::Bench;
use crate::keyship::number;
use crate::process;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::workloads::Workload;

const BUILD: &str = "`build`, ms";
const FRESH: &str = "on a fresh base, ms";
const MEAN: &str = "mean with the fold, ms";
const MOST_UPDATES: usize = 2000;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let note = "Each update is a process of its own. The mean is over one whole cycle, from a \
        fresh base up to and with the update that folds.";
    let mut table = Table::new("An update of 1,000 rows", note);
    let workloads = workloads(bench, report)?;
    for workload in &workloads {
        report.attempt(workload.name, |_| measure(bench, workload, &mut table));
        let [mean, build] = [MEAN, BUILD].map(|column| table.median(workload.name, column));
        report.target(
            format!("{}: `update --layered` with its folds, % of a build's time", workload.name),
            mean.zip(build).map(|(mean, build)| 100.0 * mean / build),
            AtMost(5.0),
        );
    }
    for [small, large] in workloads.array_windows().filter(|[_, large]| large.is_tenfold()) {
        let what =
            format!("{}: `update --layered` on a fresh base, time at 10× over 1×", small.name);
        report.target(what, table.ratio(large.name, small.name, FRESH), AtMost(2.0));
    }
    report.add(table);
    Ok(())
}

fn measure(bench: &Bench, workload: &Workload, table: &mut Table) -> Result<()> {
    let name = workload.name;
    for _ in 0..if workload.is_tenfold() { 1 } else { bench.long_rounds() } {
        fs::remove_dir_all(kept_folder(workload)).ok();
        kept_table(bench, workload, |folder| {
            table.ours(name).plain(BUILD, 1e3 * build(bench, workload, folder, &[])?);
            Ok(())
        })?;
    }
    let subject = Subject::new(bench, workload)?;
    let file = subject.scratch.join("changes.tsv");
    let update = |nth| {
        subject.batch(nth).write(&file)?;
        process::run(subject.update(&file)?.arg("--layered"))
    };
    for round in 0..2 * bench.rounds() + 1 {
        table.ours(name).lower(FRESH, 1e3 * update(MOST_UPDATES + round)?.seconds);
        process::run(bench.keyship()?.command("rollback").arg(&subject.table).arg("1"))?;
    }
    let (mut seconds, mut overlay_rows) = (0.0, 0.0);
    for nth in 0..MOST_UPDATES {
        let finished = update(nth)?;
        seconds += finished.seconds;
        if let Ok(rows) = number(&finished.json()?, "/overlay/rows") {
            overlay_rows = rows;
            if nth % 100 == 99 {
                subject.collect()?;
            }
            continue;
        }
        let cells = table.ours(name).lower(MEAN, 1e3 * seconds / (nth + 1) as f64);
        let cells = cells.plain("the fold, ms", 1e3 * finished.seconds);
        cells.plain("updates a fold", (nth + 1) as f64).plain("overlay rows then", overlay_rows);
        return subject.batch(nth).check(&keyship_reader::Table::open(&subject.table)?);
    }
    bail!("{MOST_UPDATES} updates did not fold")
}
