//! What is left to do after a host was killed late in a build.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::hosts::{Job, SECRET, SOME_SECRET};
use crate::bench::Bench;
use crate::cache;
use crate::keyship::number;
use crate::report::Bound::Under;
use crate::report::markdown::count;
use crate::report::{Report, Table};

const SHARDS: usize = 64;
const KILLED_AT: f64 = 0.8;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let workload = bench.workload("urls", report)?;
    let Some(workload) = workload.filter(|_| bench.options.wants_peer("keyship")) else {
        return Ok(());
    };
    let input = workload.input()?;
    let note = format!(
        "{} rows into a folder, as {SHARDS} shards. The last host gets SIGKILL once 80% of the \
         median time of a whole build has passed, and the same command runs again.",
        count(workload.rows)
    );
    let (mut table, mut digest) = (Table::new("urls: a rerun after a kill", note), None);
    cache::read(&input.path)?;
    for (name, hosts, workers) in
        [("1 process of 2 workers", 1, "2"), ("4 hosts of 1 worker", 4, "1")]
    {
        let job = |to: &Path| {
            Job::on_loopback(hosts, || {
                let mut command = bench.keyship()?.build(&input, to);
                command.args(["--workers", workers, "--shards", &SHARDS.to_string()]);
                command.env(SECRET, SOME_SECRET);
                Ok(command)
            })
        };
        let fresh = || bench.scratch("cluster").and_then(|to| cache::settle(&to).map(|()| to));
        let mut time_whole = |_| Ok(job(&fresh()?)?.run()?.check(&mut digest)?.seconds);
        let mut wholes =
            (0..bench.long_rounds()).map(&mut time_whole).collect::<Result<Vec<_>>>()?;
        wholes.sort_by(f64::total_cmp);
        let (whole, mut slowest) = (wholes[wholes.len() / 2], f64::NAN);
        for _ in 0..bench.rounds() {
            let (to, started) = (fresh()?, Instant::now());
            let mut running = job(&to)?.start()?;
            let moment = Duration::from_secs_f64(KILLED_AT * whole);
            std::thread::sleep(moment.saturating_sub(started.elapsed()));
            running.0[hosts - 1].kill()?;
            // A run that was quick enough to publish leaves nothing to measure.
            if !running.all_fail()? || to.join("log").exists() {
                continue;
            }
            cache::settle(&to)?;
            let rerun = job(&to)?.run()?.check(&mut digest)?;
            table
                .ours(name)
                .plain("whole build, s", whole)
                .plain("shards resumed", number(&rerun.report, "/uploads/shards_resumed")?)
                .plain("rerun, s", rerun.seconds)
                .lower("rerun ÷ whole", rerun.seconds / whole);
            slowest = slowest.max(rerun.seconds / whole);
        }
        table.ours(name).plain("the slowest rerun ÷ whole", slowest);
        let what = format!("{name}: a rerun after a kill at 80% ÷ the whole build");
        report.target(what, table.median(name, "rerun ÷ whole"), Under(0.5));
    }
    report.add(table);
    Ok(())
}
