//! A build from a Delta table, beside one from the same rows as plain Parquet.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::keyship::number;
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Role, Table};
use crate::workloads::Input;
use crate::{cache, process};

const SECONDS: &str = "seconds";
const COMMITS: usize = 40;

/// Appends the rows to `delta` in many commits, and links its live files into `plain`.
const WRITE: &str = "import deltalake, os, pyarrow.parquet, sys
source, folder, commits = sys.argv[1], sys.argv[2], int(sys.argv[3])
rows = pyarrow.parquet.read_table(source)
rows = rows.cast(pyarrow.schema({'key': 'int64', 'value': 'int64'}), safe=False)
step = -(-len(rows) // commits)
for start in range(0, len(rows), step):
    deltalake.write_deltalake(folder + '/delta', rows.slice(start, step), mode='append')
os.mkdir(folder + '/plain')
for file in deltalake.DeltaTable(folder + '/delta').file_uris():
    os.link(file, folder + '/plain/' + os.path.basename(file))";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(workload) = bench.workload("ids", report)? else { return Ok(()) };
    let (import, way_out) =
        (["-c", "import deltalake, pyarrow"], "`pip install deltalake pyarrow`");
    if !report.has("Delta", "python3", &import, way_out) {
        return Ok(());
    }
    let folder = workload.folder.join("lake");
    cache::keep(&folder, &workload.recipe, |folder| {
        let mut python = Command::new("python3");
        python.args(["-c", WRITE]).arg(workload.input()?.path).arg(folder);
        process::run(python.arg(COMMITS.to_string())).map(drop)
    })?;
    for file in std::fs::read_dir(folder.join("plain"))? {
        cache::read(&file?.path())?;
    }
    let note = format!(
        "{} rows that `deltalake` wrote in {COMMITS} commits. The plain files are its own data files.",
        count(workload.rows)
    );
    let mut table = Table::new("ids: build from a Delta table", note);
    for _ in 0..bench.long_rounds() {
        for (name, role, input) in
            [("Delta", Role::Ours, "delta"), ("plain Parquet", Role::Reference, "plain")]
        {
            let (input, to) =
                (Input { path: folder.join(input), flags: &["--json"] }, bench.scratch("build")?);
            cache::settle(&to)?;
            let finished = process::run(&mut bench.keyship()?.build(&input, &to))?;
            let rows = number(&finished.json()?, "/rows")?;
            ensure!(rows == workload.rows as f64, "the table has {rows} rows of {}", workload.rows);
            table
                .row(name, role)
                .lower(SECONDS, finished.seconds)
                .lower("peak memory, MB", finished.peak_bytes as f64 / 1e6);
        }
    }
    let ratio = table.ratio("Delta", "plain Parquet", SECONDS);
    report.target("a build from Delta, time over that from plain Parquet", ratio, AtMost(1.2));
    report.add(table);
    Ok(())
}
