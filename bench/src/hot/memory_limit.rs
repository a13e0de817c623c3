//! A table four times the memory that its reader may use, with and without the cache.
//!
//! Each reader is this program run again, in a cgroup v1 memory group of its own. The group is made
//! inside the benchmark's, so any limit on that still holds.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, io};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::traffic::{Traffic, hit_rate_during, time_table};
use crate::bench::Bench;
use crate::machine::field;
use crate::options::{Options, Size};
use crate::report::Bound::AtLeast;
use crate::report::{Report, Table};
use crate::workloads::Workload;
use crate::{cache, process};

const TASK_VARIABLE: &str = "KEYSHIP_BENCH_HOT_TASK";
const BATCH: usize = 1 << 10;
/// Lookups before the limit is set, for each entry that fits.
const WARM_UP: usize = 15;

#[derive(Serialize, Deserialize)]
struct Task {
    group: PathBuf,
    table: PathBuf,
    limit: u64,
    hot_bytes: usize,
    slice: Duration,
    slices: usize,
}

#[derive(Serialize, Deserialize)]
struct Sample {
    microseconds: f64,
    hit_rate: f64,
    disk_bytes: f64,
    used_bytes: u64,
}

/// A memory group that is removed when dropped.
struct Group(PathBuf);

impl Group {
    fn new() -> io::Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let (_, own) = groups
            .lines()
            .find_map(|line| line.split_once(":memory:/"))
            .ok_or(io::ErrorKind::NotFound)?;
        let path = Path::new("/sys/fs/cgroup/memory")
            .join(own)
            .join(format!("keyship-bench-{}", std::process::id()));
        fs::create_dir(&path).map(|()| Self(path))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // An empty group that stays behind holds nothing.
        let _ = fs::remove_dir(&self.0);
    }
}

pub fn run(bench: &Bench, workload: &Workload, report: &mut Report) -> Result<()> {
    let table = bench.keyship()?.table(workload, "keyship", &[])?;
    let limit = cache::bytes(&table)? / 4;
    let mut results = Table::new(
        "A table four times the memory allowed",
        format!(
            "urls under Zipf 0.99, opened with `huge_pages(false)`, on one thread. The process may use \
             {} MiB in all, of which the cache gets three quarters. The cache is warmed before the \
             limit is set, and the page cache after. One process a row.",
            limit >> 20
        ),
    );
    for hot_bytes in [limit as usize / 4 * 3, 0] {
        let Some(group) = Group::new().ok().filter(|_| bench.size != Size::Tiny) else {
            let way_out =
                "it needs the quick or full size, and the right to make a cgroup v1 memory group";
            report.skip("hot keys under a memory limit", way_out);
            break;
        };
        evict(&table)?;
        let slice = Duration::from_millis(bench.size.pick(0, 200, 1000));
        let task = Task {
            group: group.0.clone(),
            table: table.clone(),
            limit,
            hot_bytes,
            slice,
            slices: bench.rounds(),
        };
        let mut child = Command::new(env::current_exe()?);
        child.args(env::args_os().skip(1)).env(TASK_VARIABLE, serde_json::to_string(&task)?);
        for sample in serde_json::from_str::<Vec<Sample>>(&process::run(&mut child)?.stdout)? {
            ensure!(sample.used_bytes <= limit, "the limit did not hold");
            let cells = if hot_bytes > 0 {
                results.ours("hot keys")
            } else {
                results.reference("no cache")
            };
            cells
                .lower("get, µs", sample.microseconds)
                .plain("hit rate, %", sample.hit_rate)
                .lower("disk bytes a lookup", sample.disk_bytes);
        }
    }
    // Small pages would stay behind, where other suites expect the table to load as it likes.
    evict(&table)?;
    let gain = results.ratio("no cache", "hot keys", "get, µs");
    report.target(
        "a table of four times the memory: speed with hot keys ÷ without",
        gain,
        AtLeast(2.0),
    );
    report.add(results);
    Ok(())
}

/// Drops the table from the page cache, so that its next reader is charged for it.
fn evict(table: &Path) -> Result<()> {
    for path in cache::files(table)? {
        let file = File::open(path)?;
        // SAFETY: the descriptor is open, and the call only gives advice.
        let error =
            unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        ensure!(error == 0, io::Error::from_raw_os_error(error));
    }
    Ok(())
}

/// Does the reader's part and returns `true`, if this process was started for that.
pub fn run_as_child(options: &Options) -> Result<bool> {
    let Ok(task) = env::var(TASK_VARIABLE) else { return Ok(false) };
    let task: Task = serde_json::from_str(&task)?;
    fs::write(task.group.join("cgroup.procs"), std::process::id().to_string())?;
    let workload = Workload::named("urls", options, &options.work)?.context("no urls")?;
    let mut traffic = Traffic::zipf(&workload);
    let table = keyship_reader::Table::options()
        .huge_pages(false)
        .hot_keys(task.hot_bytes)
        .open(&task.table)?;

    // Warming at the disk's pace would take many minutes, so it is done from memory.
    for path in cache::files(&task.table)? {
        io::copy(&mut File::open(path)?, &mut io::sink())?;
    }
    table.warm()?;
    for _ in 0..WARM_UP * table.hot_stats().unwrap_or_default().capacity as usize / BATCH {
        time_table(&table, workload.key, &traffic.next(BATCH))?;
    }
    fs::write(task.group.join("memory.force_empty"), "0")?;
    fs::write(task.group.join("memory.limit_in_bytes"), task.limit.to_string())?;

    let disk_bytes =
        || field(&fs::read_to_string("/proc/self/io")?, "read_bytes:").context("no count of reads");
    let mut run_for = |duration| {
        let (start, before, mut batches) = (Instant::now(), disk_bytes()?, 0.0);
        let (nanoseconds, hit_rate) = hit_rate_during(&table, || {
            let mut sum = 0.0;
            while start.elapsed() < duration {
                sum += time_table(&table, workload.key, &traffic.next(BATCH))?;
                batches += 1.0;
            }
            Ok(sum)
        })?;
        anyhow::Ok(Sample {
            microseconds: nanoseconds / batches / 1e3,
            hit_rate: if task.hot_bytes == 0 { 0.0 } else { hit_rate },
            disk_bytes: (disk_bytes()? - before) as f64 / batches / BATCH as f64,
            used_bytes: fs::read_to_string(task.group.join("memory.usage_in_bytes"))?
                .trim()
                .parse()?,
        })
    };
    // The page cache has settled once it has been filled twice over.
    let (start, before) = (Instant::now(), disk_bytes()?);
    let page_cache = task.limit - task.hot_bytes as u64;
    while disk_bytes()? - before < 2 * page_cache {
        ensure!(start.elapsed().as_secs() < 300, "the table is not read from a disk; pass --work");
        run_for(task.slice / 4)?;
    }
    let samples: Vec<Sample> =
        (0..task.slices).map(|_| run_for(task.slice)).collect::<Result<_>>()?;
    println!("{}", serde_json::to_string(&samples)?);
    Ok(true)
}
