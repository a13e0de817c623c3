//! What a cluster costs: time beside one process, bytes between hosts, and requests to the store.

mod moto;

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::bench::Bench;
use crate::keyship::number;
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Table};
use crate::workloads::{Input, Workload};
use crate::{cache, process};
use moto::Moto;

const SECONDS: &str = "seconds";
const ALONE: &str = "1 process of 2 workers";
const PAIR: &str = "2 processes of 1 worker";
/// Enough that the hosts of every count below own as many each.
const SHARDS: &str = "16";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if !bench.options.wants_peer("keyship") {
        return Ok(());
    }
    for workload in bench.workloads_or(&["ids", "urls"], report)? {
        report.attempt(workload.name, |report| beside_one_process(bench, report, &workload));
    }
    if bench.options.wants_workload("urls")
        && report.has("requests", moto::PROGRAM, &["--help"], "`pip install 'moto[server]'`")
    {
        requests(bench, report)?;
    }
    Ok(())
}

/// A build that every host finished.
struct Built {
    seconds: f64,
    peak_bytes: u64,
    report: Value,
}

impl Built {
    fn bytes_sent(&self) -> Result<f64> {
        let hosts = self.report["hosts"].as_array().into_iter().flatten();
        hosts.map(|host| number(host, "/bytes_sent")).try_fold(0.0, |sum, bytes| Ok(sum + bytes?))
    }
}

/// Runs what `command` makes as this many `hosts`, from the first start to the last end.
fn build_on(hosts: usize, command: impl Fn() -> Result<Command>) -> Result<Built> {
    let free =
        (0..hosts).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let addresses = free.into_iter().map(|port| Ok(port.local_addr()?.to_string()));
    let list = addresses.collect::<Result<Vec<_>>>()?.join(",");
    let mut commands = (0..hosts).map(|_| command()).collect::<Result<Vec<_>>>()?;
    let start = Instant::now();
    let finished = std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (host, command) in commands.iter_mut().enumerate() {
            command.args(["--json", "--connect-timeout", "10s", "--hosts", &list]);
            command.args(["--host-index", &host.to_string()]);
            threads.push(scope.spawn(|| process::run(command)));
        }
        let ends = threads.into_iter().map(|thread| thread.join().expect("running does not panic"));
        ends.collect::<Result<Vec<_>>>()
    })?;
    Ok(Built {
        seconds: start.elapsed().as_secs_f64(),
        peak_bytes: finished.iter().map(|host| host.peak_bytes).max().unwrap_or(0),
        report: finished[0].json()?,
    })
}

fn beside_one_process(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    let (input, rows) = (workload.input()?, workload.rows as f64);
    let note = format!(
        "{} rows of {:.0} bytes. Memory is that of the largest process. Bytes sent are all that the \
         hosts' workers send to other hosts, over all rows; with two hosts, half the rows cross.",
        count(workload.rows),
        workload.raw_bytes().map(|(keys, values)| keys + values)? as f64 / rows,
    );
    let mut table = Table::new(format!("{}: a cluster beside one process", workload.name), note);
    cache::read(&input.path)?;
    let mut digest = None;
    for _ in 0..bench.long_rounds() {
        for (name, hosts, workers) in [(ALONE, 1, "2"), (PAIR, 2, "1")] {
            let folder = bench.scratch("cluster")?;
            cache::settle(&folder)?;
            let built = build_on(hosts, || {
                let mut command = bench.keyship()?.build(&input, &folder);
                command.args(["--workers", workers, "--shards", SHARDS]);
                Ok(command)
            })?;
            let made = &built.report["digest"];
            ensure!(number(&built.report, "/rows")? == rows, "{name} lost rows");
            ensure!(digest.get_or_insert_with(|| made.clone()) == made, "{name} made other bytes");
            table
                .ours(name)
                .lower(SECONDS, built.seconds)
                .lower("peak memory, MB", built.peak_bytes as f64 / 1e6)
                .plain("bytes sent a row", built.bytes_sent()? / rows);
        }
    }
    let what = format!("{}: two processes of one worker, time over one of two", workload.name);
    report.target(what, table.ratio(PAIR, ALONE, SECONDS), AtMost(1.25));
    report.add(table);
    Ok(())
}

fn requests(bench: &Bench, report: &mut Report) -> Result<()> {
    // moto holds every object in memory, and is slow.
    let workload =
        Workload::urls("urls-in-a-bucket", 2_000_000 / bench.size.divisor(), &bench.folder());
    let Input { path, flags } = workload.input()?;
    let folder = bench.scratch("moto")?;
    let mut moto = Moto::start(&folder)?;
    let input = Input { path: moto.put("rows.tsv", &path)?.into(), flags };
    let note = format!(
        "{} rows in one file of {:.0} MB, read from a bucket and published to it as {SHARDS} shards, \
         with one worker a host. The second build of the same input publishes nothing.",
        count(workload.rows),
        path.metadata()?.len() as f64 / 1e6,
    );
    let mut table = Table::new("urls: requests a build", note);
    for (hosts, name) in [(1, "1 host"), (2, "2 hosts"), (4, "4 hosts")] {
        let to = moto.url(&format!("table-{hosts}"));
        for (name, publishes) in [(name.to_owned(), true), (format!("{name}, again"), false)] {
            moto.take_requests()?;
            let built = build_on(hosts, || {
                let mut command = bench.keyship()?.build(&input, Path::new(&to));
                moto.direct(command.args(["--workers", "1", "--shards", SHARDS]));
                Ok(command)
            })?;
            ensure!(built.report["published"] == publishes, "{name}: {}", built.report);
            let requests = moto.take_requests()?;
            let about =
                |part: &str| requests.iter().filter(|line| line.contains(part)).count() as f64;
            let (all, input, shards) = (requests.len() as f64, about("rows.tsv"), about("shards"));
            table
                .ours(&name)
                .lower("requests", all)
                .plain("for the input", input)
                .plain("for shards", shards)
                .plain("for leases, manifest and log", all - input - shards);
        }
    }
    report.add(table);
    Ok(())
}
