//! Divides a host's cores and memory among its workers.

use std::fs;
use std::path::PathBuf;

use keyship_artifacts::{Error, Result};

use super::{MOST_WORKERS, RunOptions, Size};

const MIB: u64 = 1 << 20;
const LEAST_MEMORY: u64 = MIB;
/// What a worker holds beside its sorter: the reader's buffers, batches in flight, and the
/// shard writer's pieces and tapes.
const WORKER_OVERHEAD: u64 = 28 * MIB;
/// Timely's buffers from each worker to another host, and from that host to this one.
const LINK_OVERHEAD: u64 = 2 * MIB;
/// Assumed where the system does not say.
const UNKNOWN_MEMORY: u64 = 4096 * MIB;

/// [`RunOptions`] with the defaults filled in.
#[derive(Clone, Debug)]
pub(crate) struct Resources {
    pub(crate) workers: usize,
    pub(crate) memory: u64,
    pub(crate) scratch: PathBuf,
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
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let affordable = (memory / (2 * WORKER_OVERHEAD)) as usize;
        let workers =
            options.workers.map_or(cores.min(affordable), |workers| workers as usize).max(1);
        let scratch = options.temp_dir.clone().unwrap_or_else(crate::scratch::default_dir);
        if !scratch.is_dir() {
            let scratch = scratch.display();
            return Err(Error::call(format_args!(
                "{scratch}: no folder for temporary files is here; name one with --temp-dir"
            )));
        }
        Ok(Self { workers, memory, scratch })
    }

    /// What is left for `workers` once they are connected to all other `hosts`.
    pub(crate) fn in_cluster(self, workers: usize, hosts: usize) -> Self {
        let buffers = LINK_OVERHEAD * (workers as u64 + 1) * (hosts as u64 - 1);
        Self { workers, memory: self.memory.saturating_sub(buffers).max(self.memory / 4), ..self }
    }

    /// The bytes of rows that one worker holds before it spills.
    pub(crate) fn sorter_bytes(&self) -> usize {
        let share = self.memory / self.workers as u64;
        share.saturating_sub(WORKER_OVERHEAD).max(share / 4).max(MIB / 4) as usize
    }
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
