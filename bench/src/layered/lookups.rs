//! Lookups under an overlay of 1% of the rows, beside the same shards with none.

use anyhow::{Result, ensure};

use super::{Batch, Subject, workloads};
use crate::bench::Bench;
use crate::keyship::number;
use crate::peers::{Access, open_table};
use crate::process;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::timing::{Job, Pattern};
use crate::workloads::{ABSENT, Kind, Probes, Record, Workload, fingerprint, mix};

const GET: &str = "`get`, ns";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let note = "Both versions are warm and map the same shards, and are timed in turns. Keys are \
        drawn uniformly, so those of the overlay are asked for as often as any.";
    let mut table = Table::new("Lookups under an overlay", note);
    let mut all = workloads(bench, report)?;
    all.extend(bench.workload("ids", report)?.filter(|_| bench.options.wants_peer("keyship")));
    for workload in all {
        let rows = [", no overlay", ", 1% overlay"].map(|with| format!("{}{with}", workload.name));
        report.attempt(workload.name, |_| measure(bench, &workload, &rows, &mut table));
        let what = format!("{}: `get` under an overlay of 1%, time over none", workload.name);
        report.target(what, table.ratio(&rows[1], &rows[0], GET), AtMost(1.15));
    }
    report.add(table);
    Ok(())
}

/// The new value of row `number` if it is among those that change, and `None` in it for a delete.
/// The rows past the workload's own are absent until then.
fn change(workload: &Workload, number: usize, row: &mut Record) -> Option<Option<Vec<u8>>> {
    let is_set = match (mix((number % workload.rows) as u64, 9) % 400, number < workload.rows) {
        (0 | 1, true) | (3, false) => true,
        (2, true) => false,
        _ => return None,
    };
    workload.row(number, row);
    Some(is_set.then(|| match workload.value {
        Kind::Integer => row.value.iter().map(|byte| !byte).collect(),
        _ => [&row.value[..], b"+1"].concat(),
    }))
}

fn measure(
    bench: &Bench,
    workload: &Workload,
    rows: &[String; 2],
    table: &mut Table,
) -> Result<()> {
    let (subject, mut row) = (Subject::new(bench, workload)?, Record::default());
    let as_text = |cell: Vec<u8>| match (workload.key, cell.first_chunk()) {
        (Kind::Integer, Some(&number)) => u64::from_le_bytes(number).to_string().into_bytes(),
        _ => cell,
    };
    let changes = (0..2 * workload.rows).filter_map(|number| {
        let value = change(workload, number, &mut row)?;
        Some((as_text(row.key.clone()), value.map(as_text)))
    });
    let file = subject.scratch.join("changes.tsv");
    Batch(changes.collect()).write(&file)?;
    let plain = open_table(workload, &subject.table, Access::Usual)?;
    let updated = process::run(subject.update(&file)?.arg("--layered"))?.json()?;
    let share = number(&updated, "/overlay/rows")? / workload.rows as f64;
    ensure!((0.005..0.015).contains(&share), "the overlay has {share} of the rows");
    let mut stores = [plain, open_table(workload, &subject.table, Access::Usual)?];
    stores.iter().try_for_each(|store| store.prepare())?;

    let count = bench.size.pick(1 << 10, 1 << 18, 1 << 21);
    let mut probes = |draw: fn(&Workload, usize) -> Probes| {
        let answer = |number| {
            Some(change(workload, number, &mut row)?.map_or(ABSENT, |value| fingerprint(&value)))
        };
        [draw(workload, count), draw(workload, count).with_answers(answer)]
    };
    let (hits, misses) = (probes(Probes::hits), probes(Probes::misses));
    let columns = [
        (GET, Pattern::Independent, &hits),
        ("dependent, ns", Pattern::Dependent, &hits),
        ("`get_many`, ns", Pattern::Batched, &hits),
        ("a miss, ns", Pattern::Independent, &misses),
    ];
    let mut start = 0;
    for _ in 0..3 * bench.rounds() {
        for (column, pattern, probes) in columns {
            for ((store, probes), name) in stores.iter_mut().zip(probes).zip(rows) {
                let job = Job::timed(pattern, probes, bench.size.slice());
                // The first run brings back into the caches what the other version has pushed out.
                start += store.run(Job { start, time: job.time / 2, ..job })?.lookups;
                let timing = store.run(Job { start, ..job })?;
                start += timing.lookups;
                table.ours(name).plain(column, timing.nanoseconds());
            }
        }
    }
    Ok(())
}
