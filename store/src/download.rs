//! The one downloader: fetches files in parallel, bounded ranges, and checks their digests.
//!
//! Ranges arrive in any order but are written in order, so a file's length is always how far it
//! got, and whoever comes next carries on from there. Dropping a download stops its requests.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::RemoteHandle;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::{Digest, Error, FileHasher, FileInfo, Result, paths};
use object_store::GetOptions;
use tempfile::TempDir;

use crate::local::{check_digest, check_size, failed_at, wrong_digest};
use crate::runtime::runtime;
use crate::scratch::ScratchFolder;
use crate::store::Store;

/// A multiple of 2 MiB, since a file that is written in such pieces can be mapped in huge pages.
const RANGE_BYTES: u64 = 4 << 20;
const SMALLEST_RANGE: u64 = 16 << 10;

/// A file to fetch.
#[derive(Clone, Debug)]
pub struct Download {
    /// Its path in the table.
    pub path: String,
    /// Where it goes.
    pub target: PathBuf,
    /// Its size.
    pub bytes: u64,
    /// A patch has none. If a patch cannot be had, its target is left out and the rest goes on.
    pub digest: Option<Digest>,
}

impl Download {
    /// The files of `shard`, into the folder `dir`.
    pub fn of_shard(shard: &ShardInfo, dir: &Path) -> Vec<Self> {
        let files = shard.files().map(|(file, info)| Self {
            path: paths::shard_file(shard.id(), file),
            target: dir.join(file.name()),
            bytes: info.bytes,
            digest: Some(info.digest),
        });
        files.collect()
    }

    /// How many of its bytes an earlier attempt left.
    pub fn done(&self) -> u64 {
        let length = fs::metadata(&self.target).map_or(0, |file| file.len());
        if length <= self.bytes { length } else { 0 }
    }

    /// Opens the target for what follows `start`, and hashes what comes before.
    fn resume(&self, start: u64) -> io::Result<(File, FileHasher)> {
        if start == 0 {
            // Never truncated: it may be a link to a file that is mapped.
            fs::remove_file(&self.target).ok();
        }
        let mut options = File::options();
        options.read(true).append(start < self.bytes || start == 0).create(start == 0);
        let (file, mut hasher) = (options.open(&self.target)?, FileHasher::default());
        if start > 0 {
            hasher.read(&file)?;
        }
        Ok((file, hasher))
    }
}

/// Downloads from one store, and counts and paces what it fetches.
#[derive(Debug)]
pub struct Downloader {
    store: Store,
    /// With [`RANGE_BYTES`], the memory that a download takes.
    ranges_in_flight: usize,
    /// Whether files are flushed, to survive a power cut.
    is_durable: bool,
    /// Zero for no limit.
    bytes_per_second: u64,
    /// When the rate limit allows the next request.
    next_request: Mutex<Instant>,
    /// The bytes fetched so far.
    pub downloaded: AtomicU64,
    /// What `downloaded` will be once the running download is done.
    pub expected: AtomicU64,
}

impl Downloader {
    /// For files that are kept. A `bytes_per_second` of zero is no limit.
    pub fn durable(store: Store, bytes_per_second: u64) -> Self {
        Self { ranges_in_flight: 16, is_durable: true, bytes_per_second, ..Self::scratch(store) }
    }

    /// For files that a job reads and drops, within the memory that its uploads may take.
    fn scratch(store: Store) -> Self {
        Self {
            store,
            ranges_in_flight: 6,
            is_durable: false,
            bytes_per_second: 0,
            next_request: Mutex::new(Instant::now()),
            downloaded: AtomicU64::new(0),
            expected: AtomicU64::new(0),
        }
    }

    /// Brings every target to its full length, verified.
    pub async fn download(&self, files: &[Download]) -> Result<()> {
        let spoilt = self.download_once(files).await?;
        self.download_once(&spoilt).await.map(drop)
    }

    /// Returns the files that were resumed and came out wrong, which are worth one fresh start.
    async fn download_once(&self, files: &[Download]) -> Result<Vec<Download>> {
        let left: Vec<_> = files
            .iter()
            .map(|file| Remainder { path: file.path.clone(), bytes: file.done()..file.bytes })
            .collect();
        let sizes = left.iter().map(|left| left.bytes.end - left.bytes.start);
        self.expected
            .store(sizes.fold(self.downloaded.load(Relaxed), u64::saturating_add), Relaxed);

        let mut transfer = Transfer::begin(self, &left).await;
        let (mut spoilt, mut flushes) = (Vec::new(), Vec::new());
        for (file, left) in files.iter().zip(&left) {
            let failed = failed_at(&file.target);
            let (mut output, mut hasher) = file.resume(left.bytes.start).map_err(&failed)?;
            let write = |piece: &[u8]| {
                hasher.update(piece);
                output.write_all(piece).map_err(&failed)
            };
            match (transfer.read(left, write).await, file.digest) {
                (Ok(()), None) => {}
                (Err(_), None) => fs::remove_file(&file.target).map_err(&failed)?,
                (Err(error), Some(_)) => return Err(error),
                (Ok(()), Some(digest)) if digest != hasher.finish().digest => {
                    fs::remove_file(&file.target).map_err(&failed)?;
                    if left.bytes.start == 0 {
                        return Err(wrong_digest(self.store.place(&file.path)));
                    }
                    spoilt.push(file.clone());
                }
                (Ok(()), Some(_)) if self.is_durable => {
                    let target = file.target.clone();
                    let flush = runtime().spawn_blocking(|| File::open(target)?.sync_all());
                    flushes.push((&file.target, flush));
                }
                (Ok(()), Some(_)) => {}
            }
        }
        for (target, flush) in flushes {
            flush.await.map_err(io::Error::other).flatten().map_err(failed_at(target))?;
        }
        Ok(spoilt)
    }

    /// Under a rate limit, about a quarter of a second's worth.
    fn range_bytes(&self) -> u64 {
        match self.bytes_per_second {
            0 => RANGE_BYTES,
            rate => 1 << (rate / 4).clamp(SMALLEST_RANGE, RANGE_BYTES).ilog2(),
        }
    }

    /// Books `bytes` against the rate limit, and returns the wait for their turn.
    fn book(&self, bytes: u64) -> impl Future<Output = ()> + use<> {
        let mut wait = Duration::ZERO;
        if self.bytes_per_second > 0 {
            let mut next = self.next_request.lock().unwrap_or_else(PoisonError::into_inner);
            let (now, share) = (Instant::now(), bytes as f64 / self.bytes_per_second as f64);
            wait = next.saturating_duration_since(now);
            *next = now + wait + Duration::from_secs_f64(share);
        }
        async move {
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
        }
    }

    /// Fetches `range` of a file of `size` bytes, by itself, while earlier pieces are written.
    fn request(&self, path: String, range: Range<u64>, size: u64) -> RemoteHandle<Result<Bytes>> {
        let (store, turn) = (self.store.clone(), self.book(range.end - range.start));
        let fetch = async move {
            turn.await;
            let (bytes, found) = if range == (0..size) {
                let bytes = store.read_file(&path, size).await?;
                (bytes.clone(), bytes.len() as u64)
            } else {
                let reply = store.get_range(&path, range).await?;
                (reply.bytes, reply.file_size.unwrap_or(size))
            };
            check_size(store.place(&path), found, size).map(|()| bytes)
        };
        let (task, piece) = fetch.remote_handle();
        runtime().spawn(task);
        piece
    }
}

/// The part of a file that is still to be fetched, up to the file's end.
#[derive(Clone)]
struct Remainder {
    path: String,
    bytes: Range<u64>,
}

impl Remainder {
    /// An empty file gets one request too, to learn that it is there.
    fn ranges(&self, step: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let Range { start, end } = self.bytes;
        (start..end.max(1))
            .step_by(step as usize)
            .map(move |at| at..end.min(at.saturating_add(step)))
    }

    fn is_longer_than(&self, bytes: u64) -> bool {
        self.bytes.end > bytes && !self.bytes.is_empty()
    }
}

/// The requests for some files, which run ahead of their reader. Files are read in their order.
struct Transfer<'a> {
    downloader: &'a Downloader,
    /// A file of more bytes is fetched with one request, since the server knows no ranges.
    streams_above: u64,
    pieces: BoxStream<'a, Result<Bytes>>,
    /// How many of `pieces` belong to the file that was begun last.
    unread: usize,
}

impl<'a> Transfer<'a> {
    async fn begin(downloader: &'a Downloader, files: &[Remainder]) -> Self {
        let (store, step) = (&downloader.store, downloader.range_bytes());
        let mut streams_above = u64::MAX;
        // Any failure of this probe shows again when the file is read.
        if let Some(large) = files.iter().find(|file| store.is_web() && file.is_longer_than(step))
            && let Ok(reply) = store.get_range(&large.path, 0..1).await
            && reply.file_size.is_none()
        {
            streams_above = step;
        }
        let mut ranged = files.to_vec();
        ranged.retain(|file| !file.is_longer_than(streams_above));
        let requests = ranged.into_iter().flat_map(move |file: Remainder| {
            let ranges = file.ranges(step);
            ranges.map(move |range| downloader.request(file.path.clone(), range, file.bytes.end))
        });
        let pieces = stream::iter(requests).buffered(downloader.ranges_in_flight).boxed();
        Self { downloader, streams_above, pieces, unread: 0 }
    }

    /// Hands the next of the files to `sink`, piece by piece.
    async fn read(
        &mut self,
        file: &Remainder,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let downloader = self.downloader;
        if file.is_longer_than(self.streams_above) {
            return self.stream(file, sink).await;
        }
        // A file that failed leaves pieces behind.
        for _ in 0..std::mem::take(&mut self.unread) {
            self.pieces.next().await;
        }
        self.unread = file.ranges(downloader.range_bytes()).size_hint().0;
        while self.unread > 0 {
            self.unread -= 1;
            let piece = self.pieces.next().await.expect("there is a piece for each range")?;
            downloader.downloaded.fetch_add(piece.len() as u64, Relaxed);
            sink(&piece)?;
            yield_once().await;
        }
        Ok(())
    }

    async fn stream(
        &mut self,
        file: &Remainder,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (downloader, Remainder { path, bytes }) = (self.downloader, file);
        let store = &downloader.store;
        let whole = store.get(path, GetOptions::new()).await?.ok_or_else(|| store.missing(path))?;
        let (mut pieces, mut at) = (whole.into_stream(), 0);
        while let Some(piece) = pieces.try_next().await.map_err(|e| store.error(path, e))? {
            let known = bytes.start.saturating_sub(at).min(piece.len() as u64);
            at += piece.len() as u64;
            if at > bytes.end {
                let cause = format!("it has more than {} bytes", bytes.end);
                return Err(Error::damaged(store.place(path), cause));
            }
            downloader.downloaded.fetch_add(piece.len() as u64 - known, Relaxed);
            downloader.book(piece.len() as u64).await;
            sink(&piece[known as usize..])?;
            yield_once().await;
        }
        check_size(store.place(path), at, bytes.end)
    }
}

/// Gives the caller a chance to stop a download whose pieces are always ready. Tokio's own
/// `yield_now` would wait for a scheduler that [`block_on`](crate::runtime::block_on) may be blocking.
async fn yield_once() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// A shard's files in a local folder.
pub struct LocalShard {
    dir: PathBuf,
    _download: Option<(TempDir, Arc<ScratchFolder>)>,
}

impl LocalShard {
    /// The folder. If it holds a download, it goes when this is dropped.
    pub fn dir(&self) -> &Path {
        &self.dir
    }
}

impl Store {
    /// Hands the file `path` to `sink` piece by piece, then checks that it was `expected`.
    pub async fn read_verified(
        &self,
        path: &str,
        expected: FileInfo,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (downloader, mut hasher) = (Downloader::scratch(self.clone()), FileHasher::default());
        let files = [Remainder { path: path.to_owned(), bytes: 0..expected.bytes }];
        let take = |piece: &[u8]| {
            hasher.update(piece);
            sink(piece)
        };
        Transfer::begin(&downloader, &files).await.read(&files[0], take).await?;
        check_digest(self.place(path), hasher.finish(), expected)
    }

    /// Downloads and verifies every file of `shard` into the folder `dir`.
    pub async fn download_shard(&self, shard: &ShardInfo, dir: &Path) -> Result<()> {
        Downloader::scratch(self.clone()).download(&Download::of_shard(shard, dir)).await
    }

    /// The shard's own folder in a local table, or else a verified download under `scratch`.
    pub async fn local_shard(&self, shard: &ShardInfo, scratch: &Path) -> Result<LocalShard> {
        if let Some(table) = self.local_dir() {
            return Ok(LocalShard { dir: table.join(paths::shard(shard.id())), _download: None });
        }
        let folder = ScratchFolder::within(scratch).map_err(failed_at(scratch))?;
        let download =
            TempDir::with_prefix_in("keyship-shard-", folder.path()).map_err(failed_at(scratch))?;
        self.download_shard(shard, download.path()).await?;
        Ok(LocalShard { dir: download.path().to_owned(), _download: Some((download, folder)) })
    }
}
