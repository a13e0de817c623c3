//! What a second core gives a build. The one core is pinned, since a single worker would still
//! have the other for its syncs and the kernel's write-back.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::huge;
use crate::bench::Bench;
use crate::cache::{self, Scratch};
use crate::keyship::{number, stage_seconds};
use crate::report::Bound::AtLeast;
use crate::report::markdown::count;
use crate::report::{Report, Table};
use crate::workloads::Input;
use crate::{machine, process};

const SECONDS: &str = "seconds";
const MEMORY_FILE_SYSTEM: &str = "/dev/shm";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if machine::cores() < 2 || !process::works("taskset", &["-c", "0,1", "true"]) {
        report.skip("a second core", "cores 0 and 1, and `taskset`");
        return Ok(());
    }
    for workload in bench.real_workloads(report)? {
        compare(bench, report, workload.name, &workload.input()?, workload.rows)?;
    }
    let (folder, rows) = (bench.scratch("one-group")?, 20_000_000 / bench.size.divisor());
    let input = huge::write_one_row_group(&folder, rows)?;
    compare(bench, report, "one row group", &input, rows)
}

fn compare(
    bench: &Bench,
    report: &mut Report,
    name: &str,
    input: &Input,
    rows: usize,
) -> Result<()> {
    let mut table =
        Table::new(format!("{name}: one core and two"), format!("{} rows.", count(rows)));
    let in_memory = Path::new(MEMORY_FILE_SYSTEM).join(format!("keyship-{}", std::process::id()));
    let places = [("disk", bench.folder().join("scratch/cores")), ("tmpfs", in_memory)];
    cache::read(&input.path)?;
    for (place, folder) in (0..bench.rounds()).flat_map(|_| &places) {
        for (cores, list) in [("one core", "0"), ("two cores", "0,1")] {
            let to = Scratch::new(folder.clone())?;
            cache::settle(&to)?;
            let (build, mut pinned) = (bench.keyship()?.build(input, &to), Command::new("taskset"));
            pinned.args(["-c", list]).arg(build.get_program()).args(build.get_args());
            let finished = process::run(pinned.arg("--json"))?;
            let built = finished.json()?;
            ensure!(number(&built, "/rows")? == rows as f64, "the table lacks rows");
            table
                .ours(&format!("{place}, {cores}"))
                .lower(SECONDS, finished.seconds)
                .plain("of them reading", stage_seconds(&built, &["read"]))
                .plain("writing and syncing", stage_seconds(&built, &["write", "publish"]));
        }
    }
    let gain =
        |place| table.ratio(&format!("{place}, one core"), &format!("{place}, two cores"), SECONDS);
    report.target(format!("{name}: two cores, times as fast as one"), gain("disk"), AtLeast(1.7));
    report.aim(format!("{name}: the same into a tmpfs"), gain("tmpfs"), AtLeast(1.7));
    report.add(table);
    Ok(())
}
