//! Divides a host's cores and memory among its workers.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keyship_artifacts::{Error, Result};

use super::{MOST_WORKERS, RunOptions, Size};

const MIB: u64 = 1 << 20;
const LEAST_MEMORY: u64 = MIB;
/// What a worker holds beside its sorter: the reader's buffers, batches in flight, and the
/// shard writer's pieces and tapes.
const WORKER_OVERHEAD: u64 = 28 * MIB;
/// The part of that which is for a reader's pages and dictionaries.
pub(crate) const READER_OVERHEAD: u64 = 8 * MIB;
/// With less than this, a sorter spends its time on merging.
const AMPLE_SORTER_BYTES: u64 = 32 * MIB;
/// Timely's buffers from each worker to another host, and from that host to this one.
const LINK_OVERHEAD: u64 = 2 * MIB;
/// Assumed where the system does not say.
const UNKNOWN_MEMORY: u64 = 4096 * MIB;

/// [`RunOptions`] with the defaults filled in.
#[derive(Clone, Debug)]
pub(crate) struct Resources {
    pub(crate) workers: usize,
    /// What the workers have, which is `asked_memory` less what a cluster or a stream takes.
    pub(crate) memory: u64,
    pub(crate) scratch: PathBuf,
    pub(crate) asked_memory: u64,
    /// Whether `--memory` was given.
    pub(crate) is_memory_chosen: bool,
    asked_workers: Option<u32>,
    set_aside: Arc<AtomicU64>,
}

impl Resources {
    pub(crate) fn new(options: &RunOptions) -> Result<Self> {
        let memory = options.memory.unwrap_or_else(|| machine_memory() / 4);
        if memory < LEAST_MEMORY {
            let memory = Size(memory);
            return Err(Error::call(format_args!(
                "--memory {memory} is too little; give a unit, as in 512MiB"
            )));
        }
        if let Some(workers) = options.workers.filter(|count| !(1..=MOST_WORKERS).contains(count)) {
            return Err(Error::call(format_args!(
                "--workers {workers}: give a number from 1 to {MOST_WORKERS}"
            )));
        }
        let scratch = options.temp_dir.clone().unwrap_or_else(crate::scratch::default_dir);
        if !scratch.is_dir() {
            let scratch = scratch.display();
            return Err(Error::call(format_args!(
                "{scratch}: no folder for temporary files is here; name one with --temp-dir"
            )));
        }
        Ok(Self {
            workers: worker_count(options.workers, memory),
            memory,
            scratch,
            asked_memory: memory,
            is_memory_chosen: options.memory.is_some(),
            asked_workers: options.workers,
            set_aside: Arc::default(),
        })
    }

    /// What the same job would have with another `--memory`.
    pub(crate) fn with_memory(&self, asked_memory: u64) -> Self {
        let kept = u128::from(asked_memory) * u128::from(self.memory);
        Self {
            workers: worker_count(self.asked_workers, asked_memory),
            memory: (kept / u128::from(self.asked_memory)) as u64,
            asked_memory,
            set_aside: Arc::default(),
            ..self.clone()
        }
    }

    /// What is left for `workers` once they are connected to all other `hosts`.
    pub(crate) fn in_cluster(self, workers: usize, hosts: usize) -> Self {
        let buffers = LINK_OVERHEAD * (workers as u64 + 1) * (hosts as u64 - 1);
        Self { workers, memory: self.memory.saturating_sub(buffers).max(self.memory / 4), ..self }
    }

    /// The most that the sorters can give up.
    pub(crate) fn spare_bytes(&self) -> u64 {
        let kept = self.workers as u64 * (WORKER_OVERHEAD + self.least_sorter_bytes());
        self.memory.saturating_sub(kept)
    }

    /// Takes `bytes` from the sorters, in place of what was taken before.
    pub(crate) fn set_aside(&self, bytes: u64) {
        self.set_aside.store(bytes, Relaxed);
    }

    /// The bytes of rows that one worker holds before it spills.
    pub(crate) fn sorter_bytes(&self) -> usize {
        let share = self.memory.saturating_sub(self.set_aside.load(Relaxed)) / self.workers as u64;
        share.saturating_sub(WORKER_OVERHEAD).max(self.least_sorter_bytes()) as usize
    }

    fn least_sorter_bytes(&self) -> u64 {
        (self.memory / self.workers as u64 / 4).clamp(MIB / 4, AMPLE_SORTER_BYTES)
    }
}

fn worker_count(asked: Option<u32>, memory: u64) -> usize {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let affordable = (memory / (2 * WORKER_OVERHEAD)) as usize;
    asked.map_or_else(|| cores().min(affordable), |workers| workers as usize).max(1)
}

/// The least of the machine's memory, the container's limit and the address-space limit.
fn machine_memory() -> u64 {
    let number_after = |path: &str, label: &str| -> Option<u64> {
        let text = fs::read_to_string(path).ok()?;
        text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
    };
    let limits = [
        number_after("/proc/meminfo", "MemTotal:").map(|kib| kib * 1024),
        number_after("/proc/self/limits", "Max address space"),
        number_after("/sys/fs/cgroup/memory.max", ""),
        number_after("/sys/fs/cgroup/memory/memory.limit_in_bytes", ""),
    ];
    limits.into_iter().flatten().min().unwrap_or(UNKNOWN_MEMORY)
}
