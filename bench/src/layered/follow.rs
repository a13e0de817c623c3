//! A layered follower and a replica: how soon a change is served, and what both write for it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use keyship_reader::Replica;

use super::{Batch, Subject, build, workloads};
use crate::bench::Bench;
use crate::machine::field;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::{cache, process};

const INTERVAL: Duration = Duration::from_millis(100);
/// Not a multiple of the interval, so that files meet every phase of it.
const BETWEEN_FILES: Duration = Duration::from_millis(237);
const PATIENCE: Duration = Duration::from_secs(120);
const P99: &str = "99th percentile, ms";
const STORE: &str = "store, % of plain";
const CONSUMER: &str = "consumer, % of plain";

/// `update --layered --follow`, which ends when this is dropped.
struct Follower {
    process: Child,
    inbox: PathBuf,
}

impl Follower {
    fn start(subject: &Subject, flags: &[&str]) -> Result<Self> {
        let inbox = subject.scratch.join("inbox");
        fs::create_dir_all(&inbox)?;
        let mut command = subject.update(&inbox)?;
        command.args(["--layered", "--follow"]).args(flags);
        command.stdout(Stdio::null()).stderr(fs::File::create(subject.scratch.join("said"))?);
        Ok(Self { process: command.spawn()?, inbox })
    }

    /// Renames the `nth` batch into the inbox, and returns when that was.
    fn feed(&self, subject: &Subject, nth: usize) -> Result<Instant> {
        let draft = subject.scratch.join("draft");
        subject.batch(nth).write(&draft)?;
        let now = Instant::now();
        fs::rename(draft, self.inbox.join(format!("{nth:06}.tsv")))?;
        Ok(now)
    }

    /// Fails if it has ended, or a file that was fed `since` has waited too long.
    fn check(&mut self, subject: &Subject, since: Instant) -> Result<()> {
        let said = || fs::read_to_string(subject.scratch.join("said")).unwrap_or_default();
        ensure!(
            self.process.try_wait()?.is_none() && since.elapsed() < PATIENCE,
            "a change was not served; the follower said: {}",
            said().lines().last().unwrap_or_default()
        );
        Ok(())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

fn replica(subject: &Subject, interval: Duration) -> Result<Replica> {
    let builder = Replica::builder(&subject.table, subject.scratch.join("replica"));
    let replica = builder.poll_interval(interval).start()?;
    cache::settle(&subject.scratch).map(|()| replica)
}

fn serves(replica: &Replica, nth: usize) -> Result<bool> {
    Ok(replica.snapshot().get(Batch::marker(nth))?.is_some())
}

pub fn freshness(bench: &Bench, report: &mut Report) -> Result<()> {
    let files = bench.size.pick(4, 40, 200);
    let note = format!(
        "{files} files of 1,000 changes are renamed into a followed folder, one every {} ms, \
         whether or not the last is served. A `Replica` in another process is asked for a row of \
         each every millisecond. Both intervals are 100 ms.",
        BETWEEN_FILES.as_millis()
    );
    let mut table = Table::new("From a file's rename to its row being served", note);
    for workload in workloads(bench, report)? {
        let name = workload.name;
        report.attempt(name, |_| {
            add_delays(&Subject::new(bench, &workload)?, files, name, &mut table)
        });
        let what = format!("{name}: from a rename to a row served, 99th percentile, ms");
        report.target(what, table.median(name, P99), AtMost(1000.0));
        if workload.is_tenfold() {
            // The longest delay is one shard's fold, so this is what the manual advises.
            let name = &format!("{name}, `--shards 128`");
            report.attempt(name, |_| {
                let make = |to: &Path| build(bench, &workload, to, &["--shards", "128"]).map(drop);
                add_delays(&Subject::made_by(bench, &workload, make)?, files, name, &mut table)
            });
        }
    }
    report.add(table);
    Ok(())
}

/// Gives `table` the row `name`.
fn add_delays(subject: &Subject, files: usize, name: &str, table: &mut Table) -> Result<()> {
    let info = || subject.bench.keyship()?.info(&subject.table);
    let before = info()?;
    let mut delays = delays(subject, files)?;
    delays.sort_unstable();
    let at = |percent: usize| delays[(files * percent).div_ceil(100) - 1].as_secs_f64() * 1e3;
    let (shards, after) = (before["shards"].as_array().context("info lists no shards")?, info()?);
    let is_folded = |&nth: &usize| shards[nth]["id"] != after["shards"][nth]["id"];
    let cells = table.ours(name).lower("median, ms", at(50)).lower(P99, at(99));
    let cells = cells.lower("longest, ms", at(100)).plain("shards", shards.len() as f64);
    cells.plain("of which were folded", (0..shards.len()).filter(is_folded).count() as f64);
    Ok(())
}

/// How long each of `files` took to be served.
fn delays(subject: &Subject, files: usize) -> Result<Vec<Duration>> {
    let replica = replica(subject, INTERVAL)?;
    let mut follower = Follower::start(subject, &["--interval", "100ms", "--grace", "10s"])?;
    let (start, mut renamed, mut delays) = (Instant::now(), Vec::new(), Vec::new());
    while delays.len() < files {
        if renamed.len() < files && start.elapsed() >= BETWEEN_FILES * (renamed.len() as u32 + 1) {
            renamed.push(follower.feed(subject, renamed.len())?);
        }
        while delays.len() < renamed.len() && serves(&replica, delays.len())? {
            delays.push(renamed[delays.len()].elapsed());
        }
        renamed.get(delays.len()).map_or(Ok(()), |&since| follower.check(subject, since))?;
        sleep(Duration::from_millis(1));
    }
    subject.batch(files - 1).check(&replica.snapshot()).map(|()| delays)
}

/// The bytes that the kernel has counted in the writes of `process`, and of its ended children.
fn written(process: &str) -> Result<f64> {
    let counts = fs::read_to_string(format!("/proc/{process}/io"))?;
    Ok(field(&counts, "wchar:").context("the kernel counts no written bytes")? as f64)
}

pub fn bytes(bench: &Bench, report: &mut Report) -> Result<()> {
    let updates = bench.size.pick(5, 200, 1000);
    let note = format!(
        "A follower publishes {updates} batches of 1,000 changes one by one, and a `Replica` takes \
         each. The bytes are all that the kernel counts in each process's writes, temporary files \
         included. A plain update rewrites every shard each time, so one is measured."
    );
    let mut table = Table::new("Bytes written for an update", note);
    for workload in workloads(bench, report)? {
        let name = workload.name;
        report.attempt(name, |_| {
            let plain = plain_bytes(&Subject::new(bench, &workload)?)?;
            let layered = layered_bytes(&Subject::new(bench, &workload)?, updates)?;
            let cells = table.ours(name).plain("store, plain, MB", plain[0] / 1e6);
            let cells = cells.plain("layered, MB", layered[0] / 1e6);
            let cells = cells.lower(STORE, 100.0 * layered[0] / plain[0]);
            let cells = cells.plain("consumer, plain, MB", plain[1] / 1e6);
            let cells = cells.plain("and layered, MB", layered[1] / 1e6);
            cells.lower(CONSUMER, 100.0 * layered[1] / plain[1]);
            Ok(())
        });
        for (column, who) in [(STORE, "to the store"), (CONSUMER, "by a consumer")] {
            let what = format!("{name}: bytes written {who}, % of plain updates'");
            report.target(what, table.median(name, column), AtMost(2.0));
        }
    }
    report.add(table);
    Ok(())
}

/// What one plain update writes, and what a replica writes for it.
fn plain_bytes(subject: &Subject) -> Result<[f64; 2]> {
    // The replica starts as a copy by links, which keeps the larger table within the disk.
    let (folder, file) = (subject.scratch.join("replica"), subject.scratch.join("changes.tsv"));
    cache::clone_table(&subject.table, &folder)?;
    let replica = replica(subject, Duration::MAX)?;
    subject.batch(0).write(&file)?;
    let start = written("self")?;
    process::run(&mut subject.update(&file)?)?;
    let updated = written("self")?;
    let table = replica.refresh()?;
    let refreshed = written("self")?;
    subject.batch(0).check(&table).map(|()| [updated - start, refreshed - updated])
}

/// The same as a mean over `updates` layered ones.
fn layered_bytes(subject: &Subject, updates: usize) -> Result<[f64; 2]> {
    cache::clone_table(&subject.table, &subject.scratch.join("replica"))?;
    let replica = replica(subject, Duration::MAX)?;
    let mut follower = Follower::start(subject, &["--interval", "5ms", "--grace", "5s"])?;
    let mut by_consumer = 0.0;
    for nth in 0..updates {
        let since = follower.feed(subject, nth)?;
        let entry = keyship_artifacts::paths::log_entry(keyship_artifacts::Version(nth as u64 + 2));
        while !subject.table.join(&entry).exists() {
            follower.check(subject, since)?;
            sleep(Duration::from_millis(2));
        }
        let start = written("self")?;
        replica.refresh()?;
        by_consumer += written("self")? - start;
        ensure!(serves(&replica, nth)?, "batch {nth} was not served");
    }
    subject.batch(updates - 1).check(&replica.snapshot())?;
    Ok([written(&follower.process.id().to_string())?, by_consumer].map(|all| all / updates as f64))
}
