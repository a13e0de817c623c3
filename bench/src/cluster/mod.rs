//! What a cluster costs in time and bytes beside one process, and the suites on its other costs.

mod hosts;
pub mod input;
mod meter;
mod moto;
mod network;
pub mod over_a_network;
pub mod rerun;

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::cache;
use crate::keyship::number;
use crate::report::Bound::{AtMost, Under};
use crate::report::markdown::count;
use crate::report::{Report, Table};
use crate::workloads::Workload;
use hosts::{Job, SECRET, SOME_SECRET};

const SECONDS: &str = "seconds";
const ALONE: &str = "1 process of 2 workers";
const PAIR: &str = "2 processes of 1 worker";
const ENCRYPTED: &str = "the same, encrypted";
/// Enough that the hosts of every count below own as many each.
const SHARDS: &str = "16";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if !bench.options.wants_peer("keyship") {
        return Ok(());
    }
    for workload in bench.workloads_or(&["ids", "urls"], report)? {
        report.attempt(workload.name, |report| beside_one_process(bench, report, &workload));
    }
    Ok(())
}

fn beside_one_process(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    let (input, rows) = (workload.input()?, workload.rows as f64);
    let note = format!(
        "{} rows of {:.0} bytes. Memory is that of the largest process. Bytes sent are all that the \
         hosts' workers send to other hosts, over all rows; with two hosts, half the rows cross. \
         Hosts on loopback encrypt only if they have a secret.",
        count(workload.rows),
        workload.raw_bytes().map(|(keys, values)| keys + values)? as f64 / rows,
    );
    let mut table = Table::new(format!("{}: a cluster beside one process", workload.name), note);
    cache::read(&input.path)?;
    let mut digest = None;
    for _ in 0..bench.rounds() {
        for (name, hosts, workers) in [(ALONE, 1, "2"), (PAIR, 2, "1"), (ENCRYPTED, 2, "1")] {
            let folder = bench.scratch("cluster")?;
            cache::settle(&folder)?;
            let job = Job::on_loopback(hosts, || {
                let mut command = bench.keyship()?.build(&input, &folder);
                command.env(SECRET, if name == ENCRYPTED { SOME_SECRET } else { "" });
                command.args(["--workers", workers, "--shards", SHARDS]);
                Ok(command)
            })?;
            let built = job.run()?.check(&mut digest)?;
            ensure!(number(&built.report, "/rows")? == rows, "{name} lost rows");
            table
                .ours(name)
                .lower(SECONDS, built.seconds)
                .lower("processor seconds", built.processor_seconds)
                .lower("peak memory, MB", built.peak_bytes as f64 / 1e6)
                .plain("bytes sent a row", built.bytes_sent()? / rows);
        }
    }
    let what = format!("{}: two processes of one worker, time over one of two", workload.name);
    report.target(what, table.ratio(PAIR, ALONE, SECONDS), AtMost(1.25));
    let what = format!("{}: a cluster's time with encryption ÷ without", workload.name);
    report.target(what, table.ratio(ENCRYPTED, PAIR, SECONDS), Under(1.1));
    report.add(table);
    Ok(())
}
