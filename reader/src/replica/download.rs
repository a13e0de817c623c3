//! Downloads files in parallel, bounded ranges.
//!
//! Ranges arrive in any order but are written in order, so a file's length is always how far it
//! got, and whoever comes next carries on from there.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use keyship_artifacts::{Digest, Error, FileHasher, FileInfo, Result};
use keyship_store::local::failed_at;
use keyship_store::runtime;

use super::uplink::Uplink;

/// A multiple of 2 MiB, since a file that is written in such pieces can be mapped in huge pages.
const RANGE_BYTES: u64 = 4 << 20;
/// With [`RANGE_BYTES`], the memory that a download takes.
const RANGES_IN_FLIGHT: usize = 16;
const SMALLEST_RANGE: u64 = 16 << 10;

/// A file to fetch.
#[derive(Clone)]
pub(super) struct Job {
    /// Its path in the store.
    pub(super) path: String,
    pub(super) target: PathBuf,
    pub(super) bytes: u64,
    /// A patch has none. If it cannot be had, its target is left out and the rest goes on.
    pub(super) digest: Option<Digest>,
}

impl Job {
    /// How much of it an earlier attempt left.
    pub(super) fn done(&self) -> u64 {
        let length = fs::metadata(&self.target).map_or(0, |file| file.len());
        if length <= self.bytes { length } else { 0 }
    }
}

/// Brings every target to its full length, verified and on the disk.
pub(super) fn download(uplink: &Arc<Uplink>, jobs: &[Job]) -> Result<()> {
    let spoilt = pass(uplink, jobs)?;
    pass(uplink, &spoilt).map(drop)
}

/// Returns the jobs that were resumed and came out wrong, which are worth one fresh start.
fn pass(uplink: &Arc<Uplink>, jobs: &[Job]) -> Result<Vec<Job>> {
    let (step, starts) = (range_bytes(uplink), jobs.iter().map(Job::done).collect::<Vec<_>>());
    let left = jobs.iter().zip(&starts).map(|(job, start)| job.bytes - start);
    uplink.expected.store(left.fold(uplink.downloaded.load(Relaxed), u64::saturating_add), Relaxed);
    if let Some(large) = jobs.iter().find(|job| uplink.store.is_web() && job.bytes > step) {
        // Only to learn whether the server knows ranges. A failure shows again below.
        uplink.wait(uplink.piece(&large.path, 0..1, large.bytes))?.ok();
    }
    let is_streamed = |job: &&Job| job.bytes > step && uplink.store.ignores_ranges();
    let (streamed, ranged): (Vec<_>, Vec<_>) =
        jobs.iter().zip(starts).partition(|(job, _)| is_streamed(job));
    streamed.into_iter().try_for_each(|(job, _)| stream_whole(uplink, job))?;

    let requests = ranged.iter().flat_map(|&(job, start)| {
        ranges(start..job.bytes, step).map(move |range| request(uplink, job, range))
    });
    let mut pieces = stream::iter(requests).buffered(RANGES_IN_FLIGHT);
    let (mut spoilt, mut flushes) = (Vec::new(), Vec::new());
    for &(job, start) in &ranged {
        let (mut output, mut is_lost) = (Output::open(job, start)?, false);
        for _ in ranges(start..job.bytes, step) {
            match uplink.wait(pieces.next())?.expect("there is a piece for each range") {
                Ok(piece) => output.write(&piece)?,
                Err(error) if job.digest.is_some() => return Err(error),
                Err(_) => is_lost = true,
            }
        }
        let found = output.hasher.finish().digest;
        if is_lost || job.digest.is_some_and(|digest| digest != found) {
            fs::remove_file(&job.target).map_err(failed_at(&job.target))?;
            match (is_lost, start) {
                (true, _) => {}
                (false, 0) => {
                    let cause = "its digest does not match the manifest's";
                    return Err(Error::damaged(uplink.store.place(&job.path), cause));
                }
                (false, _) => spoilt.push(job.clone()),
            }
        } else if job.digest.is_some() {
            let target = job.target.clone();
            flushes.push((job, runtime().spawn_blocking(|| File::open(target)?.sync_all())));
        }
    }
    for (job, flush) in flushes {
        uplink.wait(flush)?.map_err(io::Error::other).flatten().map_err(failed_at(&job.target))?;
    }
    Ok(spoilt)
}

/// Under a rate limit, about a quarter of a second's worth.
fn range_bytes(uplink: &Uplink) -> u64 {
    match uplink.bytes_per_second {
        0 => RANGE_BYTES,
        rate => 1 << (rate / 4).clamp(SMALLEST_RANGE, RANGE_BYTES).ilog2(),
    }
}

fn ranges(whole: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    whole
        .clone()
        .step_by(step as usize)
        .map(move |start| start..whole.end.min(start.saturating_add(step)))
}

/// Runs by itself while earlier pieces are written, and stops if it is dropped.
fn request(
    uplink: &Arc<Uplink>,
    job: &Job,
    range: Range<u64>,
) -> impl Future<Output = Result<Bytes>> + use<> {
    let (uplink, path, size) = (uplink.clone(), job.path.clone(), job.bytes);
    let wait = uplink.book(range.end - range.start);
    let (task, piece) = async move {
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        uplink.piece(&path, range, size).await
    }
    .remote_handle();
    runtime().spawn(task);
    piece
}

/// For a web server that knows no ranges.
fn stream_whole(uplink: &Uplink, job: &Job) -> Result<()> {
    let Some(digest) = job.digest else { return Ok(()) };
    let expected = FileInfo { bytes: job.bytes, digest };
    if keyship_store::verify_local_file(&job.target, expected).is_ok() {
        return Ok(());
    }
    let Output { mut file, .. } = Output::open(job, 0)?;
    uplink.wait(uplink.store.read_verified(&job.path, expected, |piece| {
        uplink.count(piece.len());
        std::thread::sleep(uplink.book(piece.len() as u64));
        uplink.go_on()?;
        file.write_all(piece).map_err(failed_at(&job.target))
    }))??;
    file.sync_all().map_err(failed_at(&job.target))
}

struct Output<'a> {
    job: &'a Job,
    file: File,
    hasher: FileHasher,
}

impl<'a> Output<'a> {
    /// Hashes the `start` bytes that the target has.
    fn open(job: &'a Job, start: u64) -> Result<Self> {
        let (failed, mut hasher) = (failed_at(&job.target), FileHasher::default());
        if start == 0 {
            // Never truncated: it may be a link to a file that is mapped.
            fs::remove_file(&job.target).ok();
        }
        let mut options = File::options();
        options.read(true).append(start < job.bytes || start == 0).create(start == 0);
        let file = options.open(&job.target).map_err(&failed)?;
        if start > 0 {
            hasher.read(&file).map_err(&failed)?;
        }
        Ok(Self { job, file, hasher })
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        self.hasher.update(piece);
        self.file.write_all(piece).map_err(failed_at(&self.job.target))
    }
}
