//! A change to 1% of a table's rows: the time to publish it, and the bytes a consumer fetches.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::bench::Bench;
use crate::keyship::{Keyship, number};
use crate::report::Bound::AtMost;
use crate::report::{Cells, Report, Table};
use crate::workloads::{Input, Kind, Record, Workload, mix};
use crate::{cache, process};

const SECONDS: &str = "seconds";
const SHARE: &str = "% of the table";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Update,
    /// A full build over the previous version.
    Rebuild,
    RebuildWithoutPatches,
    /// A full build into an empty table.
    FirstBuild,
}

impl Way {
    const ALL: [Self; 4] =
        [Self::Update, Self::Rebuild, Self::RebuildWithoutPatches, Self::FirstBuild];

    fn name(self) -> &'static str {
        match self {
            Self::Update => "`update`",
            Self::Rebuild => "`build`",
            Self::RebuildWithoutPatches => "`build --no-patches`",
            Self::FirstBuild => "`build` of a new table",
        }
    }
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for workload in bench.real_workloads(report)? {
        if workload.key == Kind::Text && bench.options.wants_peer("keyship") {
            report.attempt(workload.name, |report| measure(bench, report, &workload));
        }
    }
    Ok(())
}

fn measure(bench: &Bench, report: &mut Report, workload: &Workload) -> Result<()> {
    let (keyship, name) = (bench.keyship()?, workload.name);
    let (base, inputs) =
        (keyship.table(workload, "keyship", &[])?, workload.folder.join("changed"));
    cache::keep(&inputs, &workload.recipe, |folder| write_changes(workload, folder))?;
    cache::files(&inputs)?
        .iter()
        .chain(&cache::files(&base)?)
        .try_for_each(|file| cache::read(file))?;

    let mut times = Table::new(format!("{name}: publishing a change to 1% of rows"), "");
    let mut fetches = Table::new(format!("{name}: fetching that change"), "");
    let mut ways = Way::ALL.to_vec();
    for round in 0..bench.long_rounds() {
        ways.retain(|&way| {
            let outcome = report.attempt(way.name(), |report| {
                let table = bench.scratch("updated")?;
                let finished = publish(keyship, way, &base, &inputs, &table)?;
                check_changes(&table, &inputs)?;
                times
                    .ours(way.name())
                    .lower(SECONDS, finished.seconds)
                    .lower("peak memory, MB", finished.peak_bytes as f64 / 1e6);
                if round == 0 && matches!(way, Way::Update | Way::Rebuild) {
                    let versions = Versions { old: &base, new: &table, info: finished.json()? };
                    report.attempt("sync", |_| versions.sync(bench, &mut fetches, way, &inputs));
                    if way == Way::Rebuild {
                        versions.general_tools(bench, report, &mut fetches, workload)?;
                    }
                }
                Ok(())
            });
            outcome.is_some()
        });
    }

    let time = |way: Way| times.median(way.name(), SECONDS);
    let plain = time(Way::RebuildWithoutPatches);
    let quickest_build = [plain, time(Way::FirstBuild)].into_iter().flatten().reduce(f64::min);
    let over = |way, other: Option<f64>| Some(time(way)? / other?);
    report.target(
        format!("{name}: `update`, time over a full build's"),
        over(Way::Update, quickest_build),
        AtMost(0.5),
    );
    for way in [Way::Update, Way::Rebuild] {
        let share = fetches.median(&synced(way), SHARE);
        report.target(
            format!("{name}: % of the table fetched after {}", way.name()),
            share,
            AtMost(3.0),
        );
    }
    report.target(
        format!("{name}: `build` with patches, time over one without"),
        over(Way::Rebuild, plain),
        AtMost(1.5),
    );
    fetches.chart(SHARE);
    report.add(times);
    report.add(fetches);
    Ok(())
}

fn synced(way: Way) -> String {
    format!("`sync` after {}", way.name())
}

/// Writes `changes.tsv`, and `rows.tsv` as it is after them. Of the changes, half give a row a
/// new value, a quarter delete a row and a quarter add one.
fn write_changes(workload: &Workload, folder: &Path) -> Result<()> {
    let create = |name| File::create(folder.join(name)).map(BufWriter::new);
    let (mut rows, mut changes) = (create("rows.tsv")?, create("changes.tsv")?);
    let (mut row, mut other) = (Record::default(), Record::default());
    let line = |cells: &[&[u8]]| [cells.join(&b'\t'), vec![b'\n']].concat();
    for number in 0..workload.rows {
        workload.row(number, &mut row);
        match mix(number as u64, 9) % 400 {
            0 | 1 => {
                workload.row(mix(number as u64, 10) as usize % workload.rows, &mut other);
                row.value = [&other.value[..], b"+1"].concat();
                changes.write_all(&line(&[&row.key, &row.value, b"upsert"]))?;
            }
            2 => {
                changes.write_all(&line(&[&row.key, b"", b"delete"]))?;
                continue;
            }
            3 => {
                workload.row(workload.rows + number, &mut other);
                changes.write_all(&line(&[&other.key, &other.value, b"upsert"]))?;
                rows.write_all(&line(&[&other.key, &other.value]))?;
            }
            _ => {}
        }
        rows.write_all(&line(&[&row.key, &row.value]))?;
    }
    changes.flush()?;
    Ok(rows.flush()?)
}

/// Makes the changed version in the empty folder `table`.
fn publish(
    keyship: &Keyship,
    way: Way,
    base: &Path,
    inputs: &Path,
    table: &Path,
) -> Result<process::Finished> {
    if way != Way::FirstBuild {
        cache::clone_table(base, table)?;
    }
    let mut command = keyship.build(&Input::tsv(inputs.join("rows.tsv")), table);
    if way == Way::Update {
        command = keyship.command("update");
        command.arg(table).arg(inputs.join("changes.tsv"));
        command.args(["--columns", "key,value,op", "--op-column", "op"]);
    } else if way == Way::RebuildWithoutPatches {
        command.arg("--no-patches");
    }
    cache::settle(table)?;
    process::run(command.arg("--json"))
}

fn check_changes(folder: &Path, inputs: &Path) -> Result<()> {
    let table = keyship_reader::Table::open(folder)?;
    for line in fs::read_to_string(inputs.join("changes.tsv"))?.lines() {
        let cells: Vec<_> = line.split('\t').collect();
        let expected = (cells[2] != "delete").then_some(cells[1].as_bytes());
        let found = table.get(cells[0])?;
        ensure!(
            found.as_ref().map(|row| row.as_bytes()) == expected,
            "this change was not applied: {line}"
        );
    }
    Ok(())
}

/// The table before and after the change.
struct Versions<'a> {
    old: &'a Path,
    new: &'a Path,
    /// What `--json` said of the new version.
    info: Value,
}

impl Versions<'_> {
    fn record(&self, row: Cells, bytes: f64) -> Result<()> {
        row.plain("MB", bytes / 1e6)
            .lower(SHARE, 100.0 * bytes / number(&self.info, "/bytes/total")?);
        Ok(())
    }

    /// Syncs a replica to the old version, and then measures its way to the new one.
    fn sync(&self, bench: &Bench, table: &mut Table, way: Way, inputs: &Path) -> Result<()> {
        let (keyship, folder) = (bench.keyship()?, bench.scratch("consumer")?);
        // A replica follows one place, so the store is shown to it there at each version in turn.
        let (store, replica) = (folder.join("store"), folder.join("replica"));
        let sync = |version: &Path| {
            cache::clear(&store)?;
            cache::clone_table(version, &store)?;
            process::run(keyship.command("sync").arg(&store).arg(&replica).arg("--json"))
        };
        sync(self.old)?;
        let finished = sync(self.new)?;
        check_changes(&replica, inputs)?;
        self.record(table.ours(&synced(way)), number(&finished.json()?, "/bytes_downloaded")?)?;
        table.ours(&synced(way)).plain(SECONDS, finished.seconds);
        Ok(())
    }

    /// What tools that know nothing of rows would send for each shard's files.
    fn general_tools(
        &self,
        bench: &Bench,
        report: &mut Report,
        table: &mut Table,
        workload: &Workload,
    ) -> Result<()> {
        let old_info = bench.keyship()?.info(self.old)?;
        let folder = bench.scratch("pairs")?;
        let (old, new) = (folder.join("old"), folder.join("new"));
        let tools = [
            ("zstd", "zstd --patch-from", zstd as fn(&Path, &Path) -> _),
            ("rsync", "rsync -z", rsync),
        ];
        for (program, name, send) in tools {
            let install = format!("`apt-get install {program}`");
            if !(bench.options.wants_peer(program)
                && report.has(program, program, &["--version"], &install))
            {
                continue;
            }
            // The answer depends on the two versions' bytes alone, and is slow to get.
            let recipe = format!("{} {}", old_info["digest"], self.info["digest"]);
            let bytes: u64 = cache::remember(&workload.folder.join(program), &recipe, || {
                link_shards(self.old, &old_info, &old)?;
                link_shards(self.new, &self.info, &new)?;
                send(&old, &new)
            })?;
            self.record(table.peer(name), bytes as f64)?;
        }
        Ok(())
    }
}

/// Links a version's files into `to` by shard number, so that old and new ones pair up by name.
fn link_shards(table: &Path, info: &Value, to: &Path) -> Result<()> {
    cache::clear(to)?;
    for (number, shard) in
        info["shards"].as_array().context("info lists no shards")?.iter().enumerate()
    {
        let id = shard["id"].as_str().context("a shard has no id")?;
        for file in cache::files(&table.join(keyship_artifacts::paths::SHARDS).join(id))? {
            let name = file.file_name().unwrap_or_default().display();
            fs::hard_link(&file, to.join(format!("{number}-{name}")))?;
        }
    }
    Ok(())
}

fn zstd(old: &Path, new: &Path) -> Result<u64> {
    let patch = new.with_extension("zst");
    let size = |file: &std::path::PathBuf| {
        let mut command = Command::new("zstd");
        let before = old.join(file.strip_prefix(new)?);
        if before.exists() {
            command.arg(format!("--patch-from={}", before.display()));
        }
        process::run(command.arg("-f").arg(file).arg("-o").arg(&patch))?;
        Ok(patch.metadata()?.len())
    };
    cache::files(new)?.iter().map(size).sum()
}

/// The bytes in both directions, at the smallest block size that rsync would choose itself.
/// It replaces the links in `old`, and leaves the files behind them alone.
fn rsync(old: &Path, new: &Path) -> Result<u64> {
    let mut command = Command::new("rsync");
    command.args([
        "-rz",
        "--ignore-times",
        "--no-whole-file",
        "--block-size=700",
        "--stats",
        "--no-human-readable",
    ]);
    let said = process::run(command.arg(new.join("")).arg(old))?.stdout;
    let total = |label| {
        crate::machine::field(&said, label).with_context(|| format!("rsync gave no {label}"))
    };
    Ok(total("Total bytes sent:")? + total("Total bytes received:")?)
}
