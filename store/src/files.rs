//! Reads a table's files: small ones whole, large ones in bounded ranges, shards verified.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::{Error, ErrorKind, FileHasher, FileInfo, Result, paths};
use object_store::{GetResult, ObjectStoreExt};
use tempfile::TempDir;

use crate::Store;

/// The size of a ranged request that S3's performance guide recommends.
const RANGE_BYTES: u64 = 8 << 20;
/// With [`RANGE_BYTES`], the memory that one download takes.
const RANGES_IN_FLIGHT: usize = 3;

/// A shard's files in a local folder.
#[derive(Debug)]
pub struct LocalShard {
    dir: PathBuf,
    _download: Option<TempDir>,
}

impl LocalShard {
    /// The folder. If it holds a download, it goes when this is dropped.
    pub fn dir(&self) -> &Path {
        &self.dir
    }
}

impl Store {
    /// The whole file `path`, which must be there and hold at most `limit` bytes.
    pub async fn read_file(&self, path: &str, limit: u64) -> Result<Bytes> {
        self.read_if_present(path, limit).await?.ok_or_else(|| self.missing(path))
    }

    /// The whole file `path` if it is there, which must hold at most `limit` bytes.
    pub async fn read_if_present(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let Some(file) = self.get(path).await? else { return Ok(None) };
        if file.meta.size > limit {
            let cause = format!("it has {} bytes, more than {limit}", file.meta.size);
            return Err(Error::damaged(self.place(path), cause));
        }
        file.bytes().await.map(Some).map_err(|error| self.error(path, error))
    }

    /// Exactly the bytes `range` of the file `path`, with one request.
    pub async fn read_range(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let bytes = match self.get_range(path, range.clone()).await? {
            Some(bytes) => bytes,
            None => self.cut_from_whole(path, range.clone()).await?,
        };
        if bytes.len() as u64 != range.end - range.start {
            return Err(self.too_short(path, range.end));
        }
        Ok(bytes)
    }

    /// Hands the file `path` to `sink` piece by piece, then checks that it was `expected`.
    pub async fn read_verified(
        &self,
        path: &str,
        expected: FileInfo,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut hasher = FileHasher::default();
        let take = |piece: Bytes| {
            hasher.update(&piece);
            std::future::ready(sink(&piece))
        };
        // A web server may not know ranges, and is asked for the whole file instead.
        if expected.bytes <= RANGE_BYTES || self.is_web() {
            let file = self.get(path).await?.ok_or_else(|| self.missing(path))?;
            check_size(self.place(path), file.meta.size, expected)?;
            file.into_stream().map_err(|error| self.error(path, error)).try_for_each(take).await?;
        } else {
            let size = self.size(path).await?.ok_or_else(|| self.missing(path))?;
            check_size(self.place(path), size, expected)?;
            let pieces = stream::iter((0..size).step_by(RANGE_BYTES as usize))
                .map(|start| self.read_range(path, start..size.min(start + RANGE_BYTES)));
            pieces.buffered(RANGES_IN_FLIGHT).try_for_each(take).await?;
        }
        check_digest(self.place(path), hasher.finish(), expected)
    }

    /// Downloads and verifies every file of `shard` into the folder `dir`.
    pub async fn download_shard(&self, shard: &ShardInfo, dir: &Path) -> Result<()> {
        for (file, expected) in shard.files() {
            let target = dir.join(file.name());
            let failed = |error| Error::io(target.display(), &error);
            let mut output = File::create(&target).map_err(failed)?;
            let write = |piece: &[u8]| output.write_all(piece).map_err(failed);
            self.read_verified(&paths::shard_file(shard.id(), file), expected, write).await?;
        }
        Ok(())
    }

    /// The shard's own folder in a local table, or else a verified download under `scratch`.
    pub async fn local_shard(&self, shard: &ShardInfo, scratch: &Path) -> Result<LocalShard> {
        if let Some(table) = self.local_dir() {
            return Ok(LocalShard { dir: table.join(paths::shard(shard.id())), _download: None });
        }
        let download = std::fs::create_dir_all(scratch)
            .and_then(|()| TempDir::with_prefix_in("keyship-shard-", scratch))
            .map_err(|error| Error::io(scratch.display(), &error))?;
        self.download_shard(shard, download.path()).await?;
        Ok(LocalShard { dir: download.path().to_owned(), _download: Some(download) })
    }

    /// Whether a web server has answered a ranged request with the whole file.
    pub fn ignores_ranges(&self) -> bool {
        self.0.ignores_ranges.load(Relaxed)
    }

    /// The size of the file `path`, or `None` if it is not there.
    pub async fn size(&self, path: &str) -> Result<Option<u64>> {
        let file = self.objects().head(&self.object_path(path)).await;
        Ok(self.if_present(path, file)?.map(|file| file.size))
    }

    /// The error for a file that a version needs and the store does not have.
    pub fn missing(&self, path: &str) -> Error {
        let way_out = "if gc took its version, use a newer one, or else rebuild with --repair";
        Error::new(ErrorKind::FetchAgain, format!("{}: missing; {way_out}", self.place(path)))
    }

    async fn get(&self, path: &str) -> Result<Option<GetResult>> {
        self.if_present(path, self.objects().get(&self.object_path(path)).await)
    }

    /// `None` if the server does not know ranges.
    async fn get_range(&self, path: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        if self.0.ignores_ranges.load(Relaxed) {
            return Ok(None);
        }
        match self.objects().get_range(&self.object_path(path), range.clone()).await {
            Err(object_store::Error::NotSupported { .. }) if self.is_web() => {
                tracing::warn!(
                    "{self}: the server ignores Range, so files are read from the start"
                );
                self.0.ignores_ranges.store(true, Relaxed);
                Ok(None)
            }
            Err(error) if starts_past_the_end(&error) => Err(self.too_short(path, range.end)),
            bytes => self.if_present(path, bytes)?.ok_or_else(|| self.missing(path)).map(Some),
        }
    }

    async fn cut_from_whole(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let mut pieces = self.get(path).await?.ok_or_else(|| self.missing(path))?.into_stream();
        let (mut wanted, mut at) = (Vec::new(), 0);
        while at < range.end
            && let Some(piece) = pieces.try_next().await.map_err(|e| self.error(path, e))?
        {
            let within = |offset: u64| offset.saturating_sub(at).min(piece.len() as u64) as usize;
            wanted.extend_from_slice(&piece[within(range.start)..within(range.end)]);
            at += piece.len() as u64;
        }
        Ok(wanted.into())
    }

    fn if_present<T>(&self, path: &str, result: object_store::Result<T>) -> Result<Option<T>> {
        match result {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            result => result.map(Some).map_err(|error| self.error(path, error)),
        }
    }

    fn too_short(&self, path: &str, end: u64) -> Error {
        Error::damaged(self.place(path), format_args!("it ends before byte {end}"))
    }
}

/// `object_store` has no variant for this; a server says 416, and a disk says so in words.
fn starts_past_the_end(error: &object_store::Error) -> bool {
    let outermost: &(dyn std::error::Error + 'static) = error;
    let causes = std::iter::successors(Some(outermost), |&cause| cause.source());
    causes.map(ToString::to_string).any(|text| {
        text.contains("416 Range Not Satisfiable") || text.contains("Wanted range starting at")
    })
}

/// Checks that the local `file` is `expected`.
pub fn verify_local_file(file: &Path, expected: FileInfo) -> Result<()> {
    let failed = |error: std::io::Error| match error.kind() {
        std::io::ErrorKind::NotFound => Error::damaged(file.display(), "it is missing"),
        _ => Error::io(file.display(), &error),
    };
    let mut hasher = FileHasher::default();
    File::open(file).and_then(|input| hasher.read(input)).map_err(failed)?;
    check_digest(file.display(), hasher.finish(), expected)
}

fn check_size(place: impl Display, size: u64, expected: FileInfo) -> Result<()> {
    if size != expected.bytes {
        return Err(Error::damaged(place, format!("it has {size} bytes, not {}", expected.bytes)));
    }
    Ok(())
}

fn check_digest(place: impl Display, found: FileInfo, expected: FileInfo) -> Result<()> {
    check_size(&place, found.bytes, expected)?;
    if found != expected {
        return Err(Error::damaged(place, "its digest does not match the manifest's"));
    }
    Ok(())
}
