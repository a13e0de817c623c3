//! The memory of a build from a wide Parquet file, as pyarrow writes it by default.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::bench::Bench;
use crate::keyship::number;
use crate::process;
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Table};

const PEAK: &str = "peak memory, MiB";
const MEMORY: &str = "256MiB";
/// The larger input has the file in this many partitions, which are part of the key.
const COPIES: usize = 10;

const WRITE: &str = "import numpy, pyarrow, pyarrow.parquet, sys
path, rows, random = sys.argv[1], int(sys.argv[2]), numpy.random.default_rng(1)
floats = {f'f{nth}': random.random(rows, 'float32') for nth in range(500)}
pyarrow.parquet.write_table(pyarrow.table({'key': numpy.arange(rows), **floats}), path)";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if !report.has(
        "wide",
        "python3",
        &["-c", "import numpy, pyarrow"],
        "`pip install numpy pyarrow`",
    ) {
        return Ok(());
    }
    let rows = 500_000 / bench.size.divisor();
    let mut table = Table::new("500 columns of `float32`", "");
    let name = |rows, memory| format!("{} rows, `--memory {memory}`", count(rows));
    let (folder, spill) = (bench.scratch("wide-input")?, bench.scratch("wide-spill")?);
    let file = spill.join("rows.parquet");
    process::run(Command::new("python3").args(["-c", WRITE]).arg(&file).arg(rows.to_string()))?;
    for copy in 0..COPIES {
        let partition = folder.join(format!("copy={copy}"));
        fs::create_dir(&partition)?;
        fs::hard_link(&file, partition.join("rows.parquet"))?;
    }
    let one = (&*file, "key", rows);
    let mut digests = Vec::new();
    for ((input, key, rows), memory) in
        [(one, "8GiB"), (one, MEMORY), ((&*folder, "copy,key", COPIES * rows), MEMORY)]
    {
        let (to, mut build) = (bench.scratch("wide")?, bench.keyship()?.command("build"));
        build.arg(input).args(["--key", key, "--memory", memory, "--json", "--to"]).arg(&*to);
        let finished = process::run(build.arg("--temp-dir").arg(&*spill))?;
        let built = finished.json()?;
        ensure!(number(&built, "/rows")? == rows as f64, "the table lacks rows");
        digests.push(built["digest"].clone());
        table
            .ours(&name(rows, memory))
            .lower(PEAK, finished.peak_bytes as f64 / f64::from(1 << 20))
            .plain("table, MB", number(&built, "/bytes/total")? / 1e6);
    }
    ensure!(digests[0] == digests[1], "the budget has changed the table");
    for rows in [rows, COPIES * rows] {
        let name = name(rows, MEMORY);
        report.target(format!("wide, {name}: {PEAK}"), table.median(&name, PEAK), AtMost(350.0));
    }
    report.add(table);
    Ok(())
}
