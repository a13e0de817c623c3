//! `update --layered`, on a table and on one of ten times its size: what an update costs, what it
//! writes, how soon its rows are served, and what the overlay adds to a lookup.

mod follow;
mod lookups;
mod times;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use keyship_reader::Table;

pub use follow::{bytes, freshness};
pub use lookups::run as lookups;
pub use times::run as times;

use crate::bench::Bench;
use crate::cache::{self, Scratch};
use crate::process;
use crate::report::Report;
use crate::workloads::{Input, Kind, Record, Workload, mix};

/// Each workload of text that is selected, followed by the same at ten times its size.
fn workloads(bench: &Bench, report: &mut Report) -> Result<Vec<Workload>> {
    let mut all = bench.real_workloads(report)?;
    all.retain(|workload| workload.key == Kind::Text);
    let wanted = ["keyship", "keyship-tenfold"].map(|name| bench.options.wants_peer(name));
    let both = all.into_iter().flat_map(|workload| {
        let tenfold = workload.tenfold();
        [workload, tenfold].into_iter().zip(wanted)
    });
    Ok(both.filter_map(|(workload, is_wanted)| is_wanted.then_some(workload)).collect())
}

/// Builds the table of `workload` into `folder`, and returns the seconds that this took.
fn build(bench: &Bench, workload: &Workload, folder: &Path, flags: &[&str]) -> Result<f64> {
    // The input is not kept, since the larger one is gigabytes.
    let scratch = bench.scratch("layered-input")?;
    fs::create_dir_all(&*scratch)?;
    let input = Input::tsv(scratch.join("rows.tsv"));
    workload.write_tsv(&input.path)?;
    cache::settle(&scratch)?;
    Ok(process::run(bench.keyship()?.build(&input, folder).args(flags))?.seconds)
}

/// The table of `workload`, which is kept between suites. `make` fills its folder if need be.
fn kept_table(
    bench: &Bench,
    workload: &Workload,
    make: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let (folder, binary) = (kept_folder(workload), bench.keyship()?.fingerprint);
    cache::keep(&folder, &format!("{} {binary:x}", workload.recipe), make)?;
    Ok(folder)
}

fn kept_folder(workload: &Workload) -> PathBuf {
    workload.folder.join("layered")
}

/// A table of `workload` to change, in the page cache, in a scratch folder beside its changes.
struct Subject<'a> {
    bench: &'a Bench,
    workload: &'a Workload,
    scratch: Scratch,
    table: PathBuf,
}

impl<'a> Subject<'a> {
    fn new(bench: &'a Bench, workload: &'a Workload) -> Result<Self> {
        let kept = match workload.key {
            Kind::Text => {
                kept_table(bench, workload, |to| build(bench, workload, to, &[]).map(drop))?
            }
            _ => bench.keyship()?.table(workload, "keyship", &[])?,
        };
        Self::made_by(bench, workload, |table| cache::clone_table(&kept, table))
    }

    /// The same on a table that `make` puts into the folder that it is given.
    fn made_by(
        bench: &'a Bench,
        workload: &'a Workload,
        make: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<Self> {
        let scratch = bench.scratch("layered")?;
        let table = scratch.join("table");
        make(&table)?;
        cache::files(&table)?.iter().try_for_each(|file| cache::read(file))?;
        cache::settle(&table)?;
        Ok(Self { bench, workload, scratch, table })
    }

    /// `keyship update` of the table with `changes`.
    fn update(&self, changes: &Path) -> Result<Command> {
        let mut command = self.bench.keyship()?.command("update");
        command.arg(&self.table).arg(changes).arg("--json");
        command.args(["--columns", "key,value,op", "--op-column", "op"]);
        Ok(command)
    }

    /// Deletes all but the newest version, which keeps the larger table within the disk.
    fn collect(&self) -> Result<()> {
        let mut command = self.bench.keyship()?.command("gc");
        process::run(command.arg(&self.table).args(["--keep", "1", "--grace", "0s"])).map(drop)
    }

    /// The `nth` batch: 1,000 changes at the full size, to rows that are drawn uniformly. Half give
    /// a row a new value, a quarter delete one and a quarter add one.
    fn batch(&self, nth: usize) -> Batch {
        let (workload, mut row) = (self.workload, Record::default());
        let count = self.bench.size.pick(200, 200, 1000);
        let change = |at: usize| {
            let number = mix((nth * count + at) as u64, 11) as usize % workload.rows;
            workload.row(if at % 4 == 3 { workload.rows + number } else { number }, &mut row);
            let value = [&row.value[..], format!("+{nth}").as_bytes()].concat();
            (row.key.clone(), Some(value).filter(|_| at % 4 != 2))
        };
        let mut changes: Vec<_> = (0..count).map(change).collect();
        changes[count - 1].0 = Batch::marker(nth).into_bytes();
        Batch(changes)
    }
}

/// Keys, each with its new value unless it is deleted.
struct Batch(Vec<(Vec<u8>, Option<Vec<u8>>)>);

impl Batch {
    /// A key that the `nth` batch adds, and no other touches.
    fn marker(nth: usize) -> String {
        format!("batch//{nth}")
    }

    fn write(&self, path: &Path) -> Result<()> {
        let line = |(key, value): &(Vec<u8>, Option<Vec<u8>>)| match value {
            Some(value) => [key, &b"\t"[..], value, b"\tupsert\n"].concat(),
            None => [key, &b"\t\tdelete\n"[..]].concat(),
        };
        Ok(fs::write(path, Vec::from_iter(self.0.iter().flat_map(line)))?)
    }

    /// Fails unless `table` has what this batch, the last that it took, asks for.
    fn check(&self, table: &Table) -> Result<()> {
        let last: std::collections::HashMap<_, _> = self.0.iter().cloned().collect();
        for (key, value) in last {
            let found = table.get(&key)?.map(|row| row.as_bytes().to_vec());
            ensure!(found == value, "the change to {} was not applied", key.escape_ascii());
        }
        Ok(())
    }
}
