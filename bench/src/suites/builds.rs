//! Build time: beside `cdb -c`, DuckDB and a plain copy; by workers; and by rows in fixed memory.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::bench::Bench;
use crate::cache;
use crate::keyship::number;
use crate::process::{self, Finished};
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Role, Table};
use crate::workloads::{Kind, Workload};

pub const SECONDS: &str = "seconds";
const PEAK: &str = "peak memory, MB";
/// Well under the smaller of the two inputs at full size, so that both builds spill.
const FIXED_MEMORY: &str = "64MiB";

/// Runs a statement and prints its seconds, which leave out the start of Python.
const DUCKDB: &str = "import duckdb, sys, time; \
    db = duckdb.connect(config={'autoinstall_known_extensions': False}); \
    db.execute('SET enable_progress_bar = false'); \
    start = time.perf_counter(); db.execute(sys.argv[1]); print(time.perf_counter() - start)";

/// One way to turn an input into files in an empty folder.
pub struct Builder<'a> {
    name: &'static str,
    role: Role,
    run: Build<'a>,
}

type Build<'a> = Box<dyn Fn(&Path) -> Result<Finished> + 'a>;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for workload in bench.real_workloads(report)? {
        report.attempt(workload.name, |report| beside_peers(bench, report, &workload));
    }
    match bench.workload("urls", report)? {
        Some(urls) if bench.options.wants_peer("keyship") => in_fixed_memory(bench, report, &urls),
        _ => Ok(()),
    }
}

fn beside_peers(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    let input = workload.input()?.path;
    let wants = |name| bench.options.wants_peer(name);
    let mut builders = Vec::new();
    if wants("keyship") {
        builders.push(keyship("keyship", bench, workload, &[]));
        builders.push(keyship("keyship, 1 worker", bench, workload, &["--workers", "1"]));
    }
    if wants("tinycdb") && report.has("cdb -c", "cdb", &["-h"], "`apt-get install tinycdb`") {
        let records = cdb_records(workload)?;
        let run = move |to: &Path| {
            process::run(Command::new("cdb").arg("-c").arg(to.join("rows.cdb")).arg(&records))
        };
        builders.push(Builder { name: "cdb -c", role: Role::Peer, run: Box::new(run) });
    }
    if wants("duckdb")
        && report.has("duckdb", "python3", &["-c", "import duckdb"], "`pip install duckdb`")
    {
        let run = |to: &Path| duckdb(workload, &input, to);
        builders.push(Builder { name: "duckdb", role: Role::Peer, run: Box::new(run) });
    }
    if wants("copy") {
        let run = |to: &Path| {
            let (from, to) =
                (format!("if={}", input.display()), format!("of={}/copy", to.display()));
            process::run(Command::new("dd").args([&from, &to, "bs=8M", "conv=fsync"]))
        };
        builders.push(Builder { name: "copy", role: Role::Reference, run: Box::new(run) });
    }

    let name = workload.name;
    let note =
        format!("{} rows in {:.0} MB.", count(workload.rows), input.metadata()?.len() as f64 / 1e6);
    let mut table = Table::new(format!("{name}: build"), note);
    cache::read(&input)?;
    race(bench, report, &mut table, builders);
    let over = |other| table.ratio("keyship", other, SECONDS);
    report.target(
        format!("{name}: build, time over that of `cdb -c`"),
        over("cdb -c"),
        AtMost(1.0),
    );
    report.target(format!("{name}: build, time over DuckDB's"), over("duckdb"), AtMost(0.6));
    report.aim(format!("{name}: build, time over a copy's"), over("copy"), AtMost(2.0));
    table.chart(SECONDS);
    report.add(table);
    Ok(())
}

fn in_fixed_memory(bench: &Bench, report: &mut Report, all: &Workload) -> Result<()> {
    let tenth = Workload::urls("tenth-of-urls", all.rows / 10, &bench.folder());
    let flags = &["--memory", FIXED_MEMORY];
    let sizes = [("a tenth", &tenth), ("all rows", all)];
    sizes.iter().try_for_each(|(_, workload)| cache::read(&workload.input()?.path))?;
    let mut table = Table::new(format!("urls: build with `--memory {FIXED_MEMORY}`"), "");
    race(
        bench,
        report,
        &mut table,
        sizes.map(|(name, workload)| keyship(name, bench, workload, flags)).into(),
    );
    let growth = |column| table.ratio("all rows", "a tenth", column);
    report.target(
        "ten times the rows in fixed memory: growth of time",
        growth(SECONDS),
        AtMost(12.0),
    );
    report.target(
        "ten times the rows in fixed memory: growth of peak memory",
        growth(PEAK),
        AtMost(1.1),
    );
    report.add(table);
    Ok(())
}

pub fn race(bench: &Bench, report: &mut Report, table: &mut Table, mut builders: Vec<Builder>) {
    let mut time = |builder: &Builder| {
        let folder = bench.scratch("build")?;
        cache::settle(&folder)?;
        let finished = (builder.run)(&folder)?;
        let start = Instant::now();
        cache::flush(&folder)?;
        table
            .row(builder.name, builder.role)
            .lower(SECONDS, finished.seconds)
            .lower("with fsync", finished.seconds + start.elapsed().as_secs_f64())
            .lower(PEAK, finished.peak_bytes as f64 / 1e6)
            .plain("of it heap, MB", finished.peak_heap_bytes as f64 / 1e6)
            .plain("output, MB", cache::bytes(&folder)? as f64 / 1e6);
        Ok(())
    };
    for _ in 0..bench.long_rounds() {
        builders.retain(|builder| report.attempt(builder.name, |_| time(builder)).is_some());
    }
}

pub fn keyship<'a>(
    name: &'static str,
    bench: &'a Bench,
    workload: &'a Workload,
    flags: &'a [&str],
) -> Builder<'a> {
    let run = move |to: &Path| {
        let finished =
            process::run(bench.keyship()?.build(&workload.input()?, to).args(flags).arg("--json"))?;
        let rows = number(&finished.json()?, "/rows")?;
        ensure!(rows == workload.rows as f64, "the table has {rows} rows of {}", workload.rows);
        Ok(finished)
    };
    Builder { name, role: Role::Ours, run: Box::new(run) }
}

/// The rows in the format that `cdb -c` reads, which gives it every length and so spares it parsing.
fn cdb_records(workload: &Workload) -> Result<PathBuf> {
    let folder = workload.folder.join("cdb-input");
    let path = folder.join("records");
    cache::keep(&folder, &workload.recipe, |_| {
        let mut out = BufWriter::with_capacity(1 << 20, File::create(&path)?);
        workload.each(|key, value| {
            write!(out, "+{},{}:", key.len(), value.len())?;
            Ok([key, b"->", value, b"\n"].iter().try_for_each(|part| out.write_all(part))?)
        })?;
        writeln!(out)?;
        Ok(out.flush()?)
    })?;
    cache::read(&path)?;
    Ok(path)
}

fn duckdb(workload: &Workload, input: &Path, to: &Path) -> Result<Finished> {
    let quoted = |path: &Path| format!("'{}'", path.to_string_lossy().replace('\'', "''"));
    let source = match workload.key {
        Kind::Text => format!(
            "read_csv({}, auto_detect = false, delim = '\t', header = false, quote = '', escape = '', \
             columns = {{'key': 'VARCHAR', 'value': 'VARCHAR'}})",
            quoted(input)
        ),
        _ => format!("read_parquet({})", quoted(input)),
    };
    let sql = format!(
        "COPY (SELECT * FROM {source} ORDER BY hash(key)) TO {} (FORMAT parquet, COMPRESSION uncompressed)",
        quoted(&to.join("rows.parquet"))
    );
    let finished =
        process::run(Command::new("python3").args(["-c", DUCKDB, &sql]).current_dir(to))?;
    let seconds = finished.stdout.trim().parse().context("DuckDB printed no time")?;
    Ok(Finished { seconds, ..finished })
}
