//! What a cluster asks of a bucket, beside one host: requests, and bytes of its input.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::hosts::Job;
use super::moto::{self, Moto};
use super::{SHARDS, meter::Meter};
use crate::bench::Bench;
use crate::process;
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Table};
use crate::workloads::{Input, Workload};

const FILES: usize = 16;
const COLUMNS: &[&str] = &["--columns", "key,value"];
const INFERRED: &[&str] = &["--columns", "key,value", "--infer-types"];
/// Each input's name, the extension of its files, and its flags.
const INPUTS: [(&str, &str, &[&str]); 5] = [
    ("Parquet", "parquet", &[]),
    ("gzip", "tsv.gz", COLUMNS),
    ("JSON", "jsonl", &[]),
    ("JSON in gzip", "jsonl.gz", &[]),
    ("TSV, `--infer-types`", "tsv", INFERRED),
];

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if !(bench.options.wants_peer("keyship")
        && bench.options.wants_workload("urls")
        && report.has("input", moto::PROGRAM, &["--help"], "`pip install 'moto[server]'`"))
    {
        return Ok(());
    }
    requests(bench, report)?;
    bytes_read(bench, report)
}

fn bytes_read(bench: &Bench, report: &mut Report) -> Result<()> {
    let workload =
        Workload::urls("urls-in-files", 1_000_000 / bench.size.divisor(), &bench.folder());
    let folder = bench.scratch("cluster-input")?;
    let mut moto = Moto::start(&folder)?;
    let meter = Meter::before(moto.address())?;
    for file in 0..FILES {
        write_part(bench, &workload, file, &folder)?;
        for (_, extension, _) in INPUTS {
            moto.put(
                &format!("{extension}/{file:02}.{extension}"),
                &folder.join("part").with_extension(extension),
            )?;
        }
    }
    let note = format!(
        "{} rows in {FILES} files, built into a folder with one worker a host. Bytes are all that the \
         store sent, headers and listings included.",
        count(workload.rows)
    );
    let mut table = Table::new("urls: what a build reads of a bucket", note);
    // Sampling plain text takes hundreds of requests, however little there is of it.
    for (name, extension, flags) in INPUTS.into_iter().take(bench.size.pick(2, 5, 5)) {
        let input = Input { path: moto.url(&format!("{extension}/")).into(), flags };
        let (mut digest, mut read) = (None, Vec::new());
        for (hosts, label) in [(1, "1 host"), (4, "4 hosts")] {
            let to = bench.scratch("cluster")?;
            moto.take_requests()?;
            let job = Job::on_loopback(hosts, || {
                let mut command = bench.keyship()?.build(&input, &to);
                moto.direct(command.args(["--workers", "1", "--shards", SHARDS]));
                command.env("AWS_ENDPOINT_URL", format!("http://{}", meter.address));
                Ok(command)
            })?;
            job.run()?.check(&mut digest)?;
            read.push(meter.take_bytes() as f64);
            table
                .ours(name)
                .plain(&format!("MB, {label}"), read[read.len() - 1] / 1e6)
                .plain(&format!("requests, {label}"), moto.take_requests()?.len() as f64);
        }
        let what = format!("{name}: input bytes read by four hosts ÷ by one");
        report.target(what, Some(read[1] / read[0]), AtMost(1.1));
    }
    report.add(table);
    Ok(())
}

/// Writes the rows of one `file` as `part`, in every format.
fn write_part(bench: &Bench, workload: &Workload, file: usize, folder: &Path) -> Result<()> {
    let [tsv, json] = ["part.tsv", "part.jsonl"].map(|name| folder.join(name));
    let mut lines = BufWriter::new(File::create(&tsv)?);
    let mut objects = BufWriter::new(File::create(&json)?);
    workload.visit(
        file * workload.rows / FILES..(file + 1) * workload.rows / FILES,
        |key, value| {
            let (key, value) = (str::from_utf8(key)?, str::from_utf8(value)?);
            writeln!(lines, "{key}\t{value}")?;
            Ok(writeln!(objects, "{}", serde_json::json!({ "key": key, "value": value }))?)
        },
    )?;
    lines.flush().and(objects.flush())?;
    process::run(Command::new("gzip").args(["-1", "--keep", "--force"]).args([&tsv, &json]))?;
    let (keyship, table, parquet) =
        (bench.keyship()?, folder.join("part"), folder.join("part.parquet"));
    fs::remove_file(&parquet).ok();
    process::run(&mut keyship.build(&Input::tsv(tsv), &table))?;
    process::run(
        keyship.command("scan").arg(&table).args(["--format", "parquet", "--to"]).arg(parquet),
    )?;
    Ok(fs::remove_dir_all(table)?)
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
            let job = Job::on_loopback(hosts, || {
                let mut command = bench.keyship()?.build(&input, Path::new(&to));
                moto.direct(command.args(["--workers", "1", "--shards", SHARDS]));
                Ok(command)
            })?;
            let built = job.run()?;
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
                .plain("for leases, receipts, manifest and log", all - input - shards);
        }
    }
    report.add(table);
    Ok(())
}
