//! What a long history costs, once its versions are collected.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Digest, Version, paths};

use crate::bench::Bench;
use crate::keyship::Keyship;
use crate::process;
use crate::report::Bound::AtMost;
use crate::report::markdown::count;
use crate::report::{Report, Role, Table};

const OPEN: &str = "open, µs";
const POLL: &str = "poll, µs";
const VERSIONS: &str = "`versions`, ms";
const GC: &str = "`gc`, ms";
const START: &str = "a follower's start, ms";
const FEW: u64 = 100;
const CALLS: u32 = 200;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let (keyship, folder) = (bench.keyship()?, bench.scratch("history")?);
    let lengths = [FEW, bench.size.pick(200, 5_000, 100_000)];
    let name = |versions: u64| format!("{} collected versions", count(versions as usize));
    for versions in lengths {
        prepare(keyship, &folder.join(versions.to_string()), versions)?;
    }
    let note = "A small table in a folder. Its log is written as a follower would leave it, with one \
        file applied in each version, and `gc` has run once. A poll is a `reopen` that finds nothing \
        new. A follower's start lasts until it has published a waiting file.";
    let mut table = Table::new("a long history", note);
    for round in 0..bench.rounds() * 3 {
        for versions in lengths {
            let folder = folder.join(versions.to_string());
            let path = folder.join("table");
            let open = keyship_reader::Table::open(&path)?;
            let opening = each_of(CALLS, || Ok(keyship_reader::Table::open(&path).map(drop)?))?;
            let polling = each_of(CALLS, || Ok(open.reopen().map(drop)?))?;
            let command =
                |name| each_of(1, || process::run(keyship.command(name).arg(&path)).map(drop));
            table
                .row(&name(versions), Role::Ours)
                .lower(OPEN, opening * 1e6)
                .lower(POLL, polling * 1e6)
                .lower(VERSIONS, command("versions")? * 1e3)
                .lower(GC, command("gc")? * 1e3)
                .lower(START, first_version(keyship, &folder, round)? * 1e3);
        }
    }
    for column in [OPEN, POLL, GC, START] {
        let ratio = table.ratio(&name(lengths[1]), &name(FEW), column);
        let what = column.rsplit_once(',').map_or(column, |(what, _)| what);
        report.target(
            format!("{what}: time with a long history ÷ a short one"),
            ratio,
            AtMost(2.0),
        );
    }
    report.add(table);
    Ok(())
}

/// The seconds that one of `calls` takes.
fn each_of(calls: u32, call: impl Fn() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    (0..calls).try_for_each(|_| call())?;
    Ok(started.elapsed().as_secs_f64() / f64::from(calls))
}

fn prepare(keyship: &Keyship, folder: &Path, collected: u64) -> Result<()> {
    let (table, rows, inbox) = (folder.join("table"), folder.join("rows.csv"), folder.join("in"));
    fs::create_dir_all(&inbox)?;
    fs::write(&rows, "key,value\na,0\n")?;
    process::run(keyship.command("build").arg(&rows).args(["--key", "key", "--to"]).arg(&table))?;
    let first = fs::read(table.join(paths::log_entry(Version(1))))?;
    let mut entry = LogEntry::decode(&first, Version(1), &"the first entry")?;
    let (manifest, inbox) = (entry.manifest, inbox.canonicalize()?);
    for left in (0..=collected).rev() {
        let version = Version(entry.version.0 + 1);
        let digest = Digest(version.0.into());
        entry = LogEntry {
            version,
            previous: Some(entry.digest()),
            commit_id: digest,
            manifest: if left == 0 { manifest } else { digest },
            reason: Reason::Update,
            applied: vec![format!("{}/{version:08}.csv\t9 bytes\t{digest}", inbox.display())],
            ..entry
        };
        fs::write(table.join(paths::log_entry(version)), entry.encode())?;
    }
    fs::write(table.join(paths::LATEST), entry.version.to_string())?;
    process::run(keyship.command("gc").arg(&table)).map(drop)
}

/// The seconds from a follower's start to its report of a version.
fn first_version(keyship: &Keyship, folder: &Path, round: usize) -> Result<f64> {
    let change = folder.join(format!("in/9999999{round:04}.csv"));
    fs::write(&change, format!("key,value\na,{}\n", round + 1))?;
    let mut command = keyship.command("update");
    command.arg(folder.join("table")).arg(folder.join("in"));
    command.args(["--follow", "--interval", "1ms", "--json"]);
    let (started, mut line) = (Instant::now(), String::new());
    let mut follower = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let read = BufReader::new(follower.stdout.take().context("no pipe")?).read_line(&mut line);
    let seconds = started.elapsed().as_secs_f64();
    follower.kill()?;
    follower.wait()?;
    ensure!(read? > 0, "the follower ended without a version");
    fs::remove_file(change)?;
    Ok(seconds)
}
