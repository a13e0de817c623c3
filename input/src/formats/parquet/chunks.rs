//! Gives the decoder the wanted column chunks of one row group, a window of each at a time.
//!
//! To reach a sampled row, the decoder reads the header of every page before it. In an object store
//! that must not cost a request a page: windows grow while small pages are passed over, and the
//! headers are kept for the file's other samples.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::{Buf, Bytes};
use keyship_artifacts::Error;
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};

use super::thrift::unpacked_size;
use crate::file_bytes::Cursor;

/// What the windows on an object store hold together; each also holds at least a page.
const REMOTE_BYTES: u64 = 16 << 20;
pub(super) const REMOTE_WINDOW: Range<u64> = 64 << 10..8 << 20;
/// On a disk, a window only spares small reads of page headers.
const LOCAL_WINDOW: u64 = 4 << 10;
/// Fetching this much takes about as long as one more request does.
const LONGEST_READ_THROUGH: u64 = 2 << 20;
/// A file keeps about this much of its page headers, which is enough for tens of thousands.
const KEPT_HEADER_BYTES: usize = 4 << 20;
/// What keeping a header takes, beside its own bytes.
const KEEPING_BYTES: usize = 96;

/// The page headers of one file that samples have read.
#[derive(Default)]
pub(super) struct PageHeaders {
    by_start: HashMap<u64, Bytes>,
    bytes: usize,
}

#[derive(Clone)]
pub(super) struct Chunks {
    state: Arc<Mutex<State>>,
    /// A page that claims more bytes than this is damaged.
    largest_page: i64,
    /// Only in a sample of a file in an object store.
    headers: Option<Arc<Mutex<PageHeaders>>>,
}

struct State {
    cursor: Cursor,
    /// The size of a chunk's first window, and the size that it may grow to.
    window_bytes: Range<u64>,
    /// Sorted by their start.
    chunks: Vec<Chunk>,
    /// The decoder keeps only the text of an error, and so would blame the file for the network.
    failure: Option<Error>,
}

struct Chunk {
    range: Range<u64>,
    window_at: u64,
    window: Bytes,
}

impl Chunks {
    /// A sample, which passes over most of each chunk, gives the file's `headers`.
    pub(super) fn new(
        cursor: Cursor,
        mut ranges: Vec<Range<u64>>,
        largest_page: i64,
        headers: Option<&Arc<Mutex<PageHeaders>>>,
    ) -> Self {
        let share = REMOTE_BYTES / ranges.len().max(1) as u64;
        let share = share.clamp(REMOTE_WINDOW.start, REMOTE_WINDOW.end);
        let headers = headers.filter(|_| cursor.file.is_remote()).cloned();
        let window_bytes = match headers {
            Some(_) => REMOTE_WINDOW.start..share,
            None if cursor.file.is_remote() => share..share,
            None => LOCAL_WINDOW..LOCAL_WINDOW,
        };
        ranges.sort_by_key(|range| range.start);
        let mut chunks: Vec<Chunk> = Vec::new();
        for range in ranges {
            match chunks.last_mut() {
                // Small neighbours come in one request.
                Some(last)
                    if range.start == last.range.end
                        && range.end - last.range.start <= window_bytes.start =>
                {
                    last.range.end = range.end;
                }
                _ => chunks.push(Chunk { range, window_at: 0, window: Bytes::new() }),
            }
        }
        let state = Arc::new(Mutex::new(State { cursor, window_bytes, chunks, failure: None }));
        Self { state, largest_page, headers }
    }

    /// The failure of a read, if one is what stopped the decoder; otherwise `error`.
    pub(super) fn explain(&self, error: Error) -> Error {
        self.state().failure.take().unwrap_or(error)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn headers(&self) -> Option<MutexGuard<'_, PageHeaders>> {
        Some(self.headers.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// At least `length` bytes from `start`.
    fn at_least(&self, start: u64, length: usize) -> Result<Bytes> {
        let State { cursor, window_bytes, chunks, failure } = &mut *self.state();
        let end = start.saturating_add(length as u64);
        let before = chunks.partition_point(|chunk| chunk.range.start <= start);
        let Some(chunk) = chunks[..before].iter_mut().rfind(|chunk| end <= chunk.range.end) else {
            return Err(ParquetError::General("a page lies outside its column".into()));
        };
        let held = chunk.window.len() as u64;
        if start < chunk.window_at || end > chunk.window_at + held {
            let is_near = start.abs_diff(chunk.window_at + held) <= LONGEST_READ_THROUGH;
            let wanted = if is_near && length == 1 { 2 * held } else { 0 };
            let size = wanted.clamp(window_bytes.start, window_bytes.end);
            let from = if chunk.range.end - chunk.range.start <= window_bytes.start {
                chunk.range.start
            } else {
                start
            };
            // The margin holds the next page's header.
            let to = (end + LOCAL_WINDOW).max(from + size).min(chunk.range.end);
            chunk.window = Bytes::new();
            chunk.window_at = from;
            chunk.window = cursor.bytes(from..to).map_err(|error| {
                *failure = Some(error);
                ParquetError::General("a read failed".into())
            })?;
        }
        Ok(chunk.window.slice((start - chunk.window_at) as usize..))
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.state().cursor.file.len
    }
}

impl ChunkReader for Chunks {
    type T = Onward;

    fn get_read(&self, start: u64) -> Result<Onward> {
        let kept = self.headers().and_then(|headers| headers.by_start.get(&start).cloned());
        let to_keep = (self.headers.is_some() && kept.is_none()).then(Vec::new);
        let ready = kept.unwrap_or_default();
        Ok(Onward { chunks: self.clone(), start, at: start, ready, to_keep })
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(self.at_least(start, length)?.slice(..length))
    }
}

/// The bytes from a place on, for reading a page header.
pub(super) struct Onward {
    chunks: Chunks,
    start: u64,
    at: u64,
    ready: Bytes,
    /// What has been read, if it is to join the file's [`PageHeaders`].
    to_keep: Option<Vec<u8>>,
}

impl Drop for Onward {
    fn drop(&mut self) {
        if let Some(header) = self.to_keep.take().filter(|header| !header.is_empty())
            && let Some(mut headers) = self.chunks.headers()
            && headers.bytes + header.len() < KEPT_HEADER_BYTES
        {
            headers.bytes += KEEPING_BYTES + header.len();
            headers.by_start.insert(self.start, Bytes::copy_from_slice(&header));
        }
    }
}

impl Read for Onward {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            self.ready = self.chunks.at_least(self.at, 1).map_err(io::Error::other)?;
            if self.at == self.start && unpacked_size(&self.ready) > Some(self.chunks.largest_page)
            {
                return Err(io::Error::other("a page claims to be larger than its column"));
            }
        }
        let length = out.len().min(self.ready.len());
        self.ready.copy_to_slice(&mut out[..length]);
        if let Some(header) = &mut self.to_keep {
            header.extend_from_slice(&out[..length]);
        }
        self.at += length as u64;
        Ok(length)
    }
}
