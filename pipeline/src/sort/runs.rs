//! Sorted runs on disk, and merging them.
//!
//! All of a worker's runs share one file, which has no name, so nothing is left behind however
//! the process ends. A run is rows, each a u64 hash and then its record.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use keyship_artifacts::{Error, KeyHash, Result};

use super::HASH_BYTES;
use crate::batch::Record;

const WRITE_BYTES: usize = 1 << 20;
/// Smaller reads than this cost more than another pass of merging.
const LEAST_READ_BYTES: usize = 32 << 10;
/// Larger reads than this leave the cache before they are used.
const MOST_READ_BYTES: usize = 128 << 10;

pub(super) struct Spill {
    file: File,
    scratch: PathBuf,
    end: u64,
    /// For each own shard, its runs.
    runs: Vec<Vec<Range<u64>>>,
    largest_row: usize,
}

impl Spill {
    pub(super) fn new(scratch: &Path, own_shards: usize) -> Result<Self> {
        if crate::scratch::is_in_memory(scratch) {
            tracing::warn!(
                "{} is in memory, so the rows that are sorted there count as memory after all; name a folder on a disk with --temp-dir or $TMPDIR",
                scratch.display()
            );
        }
        let file = tempfile::tempfile_in(scratch).map_err(|error| failed(scratch, &error))?;
        Ok(Self {
            file,
            scratch: scratch.to_owned(),
            end: 0,
            runs: vec![Vec::new(); own_shards],
            largest_row: 0,
        })
    }

    /// Appends a run of the rows that `write` pushes.
    pub(super) fn add_run(
        &mut self,
        own: usize,
        write: impl FnOnce(&Self, &mut RunWriter<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut writer = RunWriter::new(self);
        write(self, &mut writer)?;
        let (bytes, largest_row) = writer.finish()?;
        if bytes > 0 {
            self.runs[own].push(self.end..self.end + bytes);
            (self.end, self.largest_row) = (self.end + bytes, self.largest_row.max(largest_row));
        }
        Ok(())
    }

    /// Forgets the runs of a shard. Where the file system can, it gets their space back, and those
    /// that are still in its cache are never written.
    pub(super) fn release(&mut self, own: usize) {
        for run in std::mem::take(&mut self.runs[own]) {
            #[cfg(target_os = "linux")]
            if run.end - run.start >= WRITE_BYTES as u64 {
                use rustix::fs::{FallocateFlags, fallocate};
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(&self.file, punch, run.start, run.end - run.start).ok();
            }
        }
    }

    /// The runs of a shard, first merged down to as many as can be read at once in `budget`.
    pub(super) fn merge(&mut self, own: usize, budget: usize) -> Result<Merge<'_>> {
        let fan_in = (budget / self.largest_row.max(LEAST_READ_BYTES)).max(2);
        while self.runs[own].len() > fan_in {
            let count = fan_in.min(self.runs[own].len() - fan_in + 1);
            let runs: Vec<_> = self.runs[own].drain(..count).collect();
            self.add_run(own, |spill, run| {
                Merge { spill, runs, budget }.for_each(|hash, bytes| run.push(hash, bytes))
            })?;
        }
        Ok(Merge { spill: self, runs: self.runs[own].clone(), budget })
    }
}

fn failed(scratch: &Path, error: &io::Error) -> Error {
    Error::io(format_args!("sorting in {} (see --temp-dir and --memory)", scratch.display()), error)
}

pub(super) struct RunWriter<'a> {
    spill: &'a Spill,
    out: BufWriter<&'a File>,
    bytes: u64,
    largest_row: usize,
}

impl<'a> RunWriter<'a> {
    fn new(spill: &'a Spill) -> Self {
        Self {
            spill,
            out: BufWriter::with_capacity(WRITE_BYTES, &spill.file),
            bytes: 0,
            largest_row: 0,
        }
    }

    /// Appends the record that `bytes` start with, and asks for more.
    #[inline(always)]
    pub(super) fn push(&mut self, hash: KeyHash, bytes: &[u8]) -> Result<bool> {
        let record = &bytes[..Record::size(bytes).unwrap_or(0)];
        self.bytes += (HASH_BYTES + record.len()) as u64;
        self.largest_row = self.largest_row.max(record.len());
        let written =
            self.out.write_all(&hash.0.to_le_bytes()).and_then(|()| self.out.write_all(record));
        written.map(|()| true).map_err(|error| failed(&self.spill.scratch, &error))
    }

    /// The size of the run, and of its largest row.
    fn finish(mut self) -> Result<(u64, usize)> {
        self.out.flush().map_err(|error| failed(&self.spill.scratch, &error))?;
        Ok((self.bytes, self.largest_row))
    }
}

struct RunReader<'a> {
    file: &'a File,
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// The current row is `buffer[row]`, and `buffer[row.end..filled]` follows it.
    row: Range<usize>,
    filled: usize,
}

impl RunReader<'_> {
    /// Moves to the next row, and returns its hash.
    #[inline(always)]
    fn advance(&mut self) -> io::Result<Option<u64>> {
        loop {
            let rest = &self.buffer[self.row.end..self.filled];
            let size = rest.get(HASH_BYTES..).and_then(Record::size).map(|size| HASH_BYTES + size);
            match size {
                Some(size) if size <= rest.len() => {
                    self.row = self.row.end..self.row.end + size;
                    return Ok(rest.first_chunk().copied().map(u64::from_le_bytes));
                }
                _ if self.unread.is_empty() => return Ok(None),
                _ => self.refill(size.unwrap_or(HASH_BYTES + Record::HEADER_BYTES))?,
            }
        }
    }

    #[cold]
    fn refill(&mut self, least: usize) -> io::Result<()> {
        self.buffer.copy_within(self.row.end..self.filled, 0);
        (self.filled, self.row) = (self.filled - self.row.end, 0..0);
        self.buffer.resize(self.buffer.len().max(least), 0);
        let count =
            ((self.buffer.len() - self.filled) as u64).min(self.unread.end - self.unread.start);
        self.file
            .read_exact_at(&mut self.buffer[self.filled..][..count as usize], self.unread.start)?;
        self.filled += count as usize;
        self.unread.start += count;
        Ok(())
    }

    #[inline(always)]
    fn record(&self) -> &[u8] {
        &self.buffer[self.row.start + HASH_BYTES..self.row.end]
    }
}

/// Runs that are read as one.
pub(super) struct Merge<'a> {
    spill: &'a Spill,
    runs: Vec<Range<u64>>,
    budget: usize,
}

/// A run in the merge's tournament tree: its current hash and its number. An ended run sorts last.
type Contender = (u64, u32);
const ENDED: Contender = (u64::MAX, u32::MAX);

impl Merge<'_> {
    /// Visits each hash and record in order, until `visit` returns `false`.
    pub(super) fn for_each(
        &self,
        mut visit: impl FnMut(KeyHash, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let failed = |error| failed(&self.spill.scratch, &error);
        let read_bytes = (self.budget / self.runs.len().max(1)).min(MOST_READ_BYTES) as u64;
        let reader = |run: &Range<u64>| {
            let buffer = vec![0; read_bytes.min(run.end - run.start) as usize];
            RunReader { file: &self.spill.file, unread: run.clone(), buffer, row: 0..0, filled: 0 }
        };
        let mut readers: Vec<_> = self.runs.iter().map(reader).collect();

        // A tree of winners: node `n` holds the lesser of `2n` and `2n + 1`, and the runs are leaves.
        let leaves = readers.len().next_power_of_two();
        let mut tree = vec![ENDED; 2 * leaves];
        let mut unplayed = 0..readers.len();
        loop {
            let run = match unplayed.next() {
                Some(run) => run,
                None if tree[1] == ENDED => return Ok(()),
                None if visit(KeyHash(tree[1].0), readers[tree[1].1 as usize].record())? => {
                    tree[1].1 as usize
                }
                None => return Ok(()),
            };
            let mut winner =
                readers[run].advance().map_err(failed)?.map_or(ENDED, |hash| (hash, run as u32));
            let mut node = leaves + run;
            tree[node] = winner;
            while node > 1 {
                let rival = tree[node ^ 1];
                winner = if rival.0 == winner.0 {
                    break_tie_between_runs(&readers, rival, winner)
                } else {
                    std::hint::select_unpredictable(rival.0 < winner.0, rival, winner)
                };
                node /= 2;
                tree[node] = winner;
            }
        }
    }
}

#[cold]
fn break_tie_between_runs(readers: &[RunReader<'_>], a: Contender, b: Contender) -> Contender {
    match (readers.get(a.1 as usize), readers.get(b.1 as usize)) {
        (Some(first), Some(second))
            if super::break_tie(first.record(), second.record()).is_gt() =>
        {
            b
        }
        (None, _) => b,
        _ => a,
    }
}
