//! Reads one of a table's files, or a range of it, and tells a missing file from a refused one.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::TryStreamExt;
use keyship_artifacts::{Error, ErrorKind, Result, Version, paths};
use object_store::{Attribute, GetOptions, GetResult, GetResultPayload, ObjectStoreExt};

use crate::connect::{OnlyTheRange, RangeIgnored};
use crate::errors::status_of;
use crate::store::Store;

/// Some bytes of a file, and what the reply told of the rest.
pub(crate) struct RangeReply {
    pub(crate) bytes: Bytes,
    /// The file's size, or `None` if the server ignored the range and sent the whole file.
    pub(crate) file_size: Option<u64>,
}

impl Store {
    /// The whole file `path`, which must be there and hold at most `limit` bytes.
    pub async fn read_file(&self, path: &str, limit: u64) -> Result<Bytes> {
        self.read_if_present(path, limit).await?.ok_or_else(|| self.missing(path))
    }

    /// The whole file `path` if it is there, which must hold at most `limit` bytes.
    pub async fn read_if_present(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        /// Bounds what a length that the server merely states makes us allocate.
        const MOST_RESERVED: u64 = 16 << 20;
        let Some(file) = self.get(path, GetOptions::new()).await? else { return Ok(None) };
        let failed = |error| self.error(path, error);
        let too_large = |size| {
            Error::damaged(self.place(path), format!("it has {size} bytes, more than {limit}"))
        };
        if file.meta.size > limit {
            return Err(too_large(file.meta.size));
        }
        if matches!(file.payload, GetResultPayload::File(..)) {
            return file.bytes().await.map(Some).map_err(failed);
        }
        let mut bytes = Vec::with_capacity(file.meta.size.min(MOST_RESERVED) as usize);
        let mut pieces = file.into_stream();
        while let Some(piece) = pieces.try_next().await.map_err(failed)? {
            bytes.extend_from_slice(&piece);
            if bytes.len() as u64 > limit {
                return Err(too_large(bytes.len() as u64));
            }
        }
        Ok(Some(bytes.into()))
    }

    /// Exactly the bytes `range` of the file `path`, with one request.
    pub async fn read_range(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        Ok(self.get_range(path, range).await?.bytes)
    }

    /// The size of the file `path`, or `None` if it is not there.
    pub async fn size(&self, path: &str) -> Result<Option<u64>> {
        match self.objects().head(&self.object_path(path)).await {
            // A gateway before a bucket may refuse `HEAD` alone.
            Err(error) if !self.is_web() && matches!(status_of(&error), Some(403 | 405 | 501)) => {
                Ok(self.get(path, GetOptions::new()).await?.map(|file| file.meta.size))
            }
            file => Ok(self.if_present(path, file).await?.map(|file| file.size)),
        }
    }

    /// The error for a file that a version needs and the store does not have.
    pub fn missing(&self, path: &str) -> Error {
        let cause = match self.0.forbids_missing_files.load(Relaxed) {
            true => "missing, or not ours to read (this store answers 403 for both)",
            false => "missing",
        };
        let way_out = "if gc took its version, use a newer one, or else rebuild with --repair";
        Error::new(ErrorKind::FetchAgain, format!("{}: {cause}; {way_out}", self.place(path)))
    }

    pub(crate) async fn get(&self, path: &str, options: GetOptions) -> Result<Option<GetResult>> {
        let end = match &options.range {
            Some(object_store::GetRange::Bounded(range)) => range.end,
            _ => 0,
        };
        let file = match self.objects().get_opts(&self.object_path(path), options).await {
            Err(error) if self.is_past_the_end(&error, path, end).await => {
                return Err(self.too_short(path, end));
            }
            file => self.if_present(path, file).await?,
        };
        let coding =
            file.as_ref().and_then(|file| file.attributes.get(&Attribute::ContentEncoding));
        match coding.map(|coding| &**coding).filter(|_| self.is_web()) {
            Some(coding @ ("gzip" | "deflate" | "br" | "zstd")) => Err(Error::call(format!(
                "{}: the server compressed it with {coding}, though asked not to; turn that off \
                 for the table's files",
                self.place(path)
            ))),
            _ => Ok(file),
        }
    }

    pub(crate) async fn get_range(&self, path: &str, range: Range<u64>) -> Result<RangeReply> {
        let mut options = GetOptions::new().with_range(Some(range.clone()));
        options.extensions.insert(OnlyTheRange);
        let file = self.get(path, options).await?.ok_or_else(|| self.missing(path))?;
        let file_size = file.extensions.get::<RangeIgnored>().is_none().then_some(file.meta.size);
        let bytes = file.bytes().await.map_err(|error| self.error(path, error))?;
        if bytes.len() as u64 != range.end - range.start {
            return Err(self.too_short(path, range.end));
        }
        Ok(RangeReply { bytes, file_size })
    }

    async fn if_present<T>(
        &self,
        path: &str,
        result: object_store::Result<T>,
    ) -> Result<Option<T>> {
        match result {
            Ok(found) => Ok(Some(found)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error)
                if status_of(&error) == Some(403) && self.forbidden_means_missing().await? =>
            {
                Ok(None)
            }
            Err(error) => Err(self.error(path, error)),
        }
    }

    /// To those who may not list it, a bucket answers 403 for a missing file, as does a CDN before
    /// it. We believe that only while a file of the table can be read, which rules out lapsed
    /// credentials, and only of a store that answers 403 for a file that no table has.
    async fn forbidden_means_missing(&self) -> Result<bool> {
        let is_forbidden =
            async |path: String| match self.objects().get(&self.object_path(&path)).await {
                Err(error) if status_of(&error) == Some(403) => Ok(true),
                Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(false),
                Err(error) => Err(self.error(&path, error)),
            };
        if is_forbidden(paths::LATEST.into()).await?
            && is_forbidden(paths::log_entry(Version(1))).await?
        {
            return Ok(false);
        }
        let known = &self.0.forbids_missing_files;
        if !known.load(Relaxed) && is_forbidden(paths::log_entry(Version(0))).await? {
            known.store(true, Relaxed);
        }
        Ok(known.load(Relaxed))
    }

    /// A server says so with a status. A disk has no error type for it, and is asked for the size.
    async fn is_past_the_end(&self, error: &object_store::Error, path: &str, end: u64) -> bool {
        match self.local_dir() {
            None => status_of(error) == Some(416),
            Some(_) => {
                self.objects().head(&self.object_path(path)).await.is_ok_and(|f| f.size < end)
            }
        }
    }

    fn too_short(&self, path: &str, end: u64) -> Error {
        Error::damaged(self.place(path), format_args!("it ends before byte {end}"))
    }
}
