//! Gives the decoder the wanted column chunks of one row group, a window of each at a time.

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

#[derive(Clone)]
pub(super) struct Chunks {
    state: Arc<Mutex<State>>,
    /// A page that claims more bytes than this is damaged.
    largest_page: i64,
}

struct State {
    cursor: Cursor,
    window_bytes: u64,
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
    /// `sparse` says that most of each chunk will be passed over.
    pub(super) fn new(
        cursor: Cursor,
        mut ranges: Vec<Range<u64>>,
        largest_page: i64,
        sparse: bool,
    ) -> Self {
        let share = if sparse { 0 } else { REMOTE_BYTES / ranges.len().max(1) as u64 };
        let window_bytes = match cursor.file.is_remote() {
            true => share.clamp(REMOTE_WINDOW.start, REMOTE_WINDOW.end),
            false => LOCAL_WINDOW,
        };
        ranges.sort_by_key(|range| range.start);
        let mut chunks: Vec<Chunk> = Vec::new();
        for range in ranges {
            match chunks.last_mut() {
                // Small neighbours come in one request.
                Some(last)
                    if range.start == last.range.end
                        && range.end - last.range.start <= window_bytes =>
                {
                    last.range.end = range.end;
                }
                _ => chunks.push(Chunk { range, window_at: 0, window: Bytes::new() }),
            }
        }
        let state = Arc::new(Mutex::new(State { cursor, window_bytes, chunks, failure: None }));
        Self { state, largest_page }
    }

    /// The failure of a read, if one is what stopped the decoder; otherwise `error`.
    pub(super) fn explain(&self, error: Error) -> Error {
        self.state().failure.take().unwrap_or(error)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// At least `length` bytes from `start`.
    fn at_least(&self, start: u64, length: usize) -> Result<Bytes> {
        let State { cursor, window_bytes, chunks, failure } = &mut *self.state();
        let end = start.saturating_add(length as u64);
        let before = chunks.partition_point(|chunk| chunk.range.start <= start);
        let Some(chunk) = chunks[..before].iter_mut().rfind(|chunk| end <= chunk.range.end) else {
            return Err(ParquetError::General("a page lies outside its column".into()));
        };
        if start < chunk.window_at || end > chunk.window_at + chunk.window.len() as u64 {
            let from = if chunk.range.end - chunk.range.start <= *window_bytes {
                chunk.range.start
            } else {
                start
            };
            // The margin holds the next page's header.
            let to = (end + LOCAL_WINDOW).max(from + *window_bytes).min(chunk.range.end);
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
        Ok(Onward { chunks: self.clone(), start, at: start, ready: Bytes::new() })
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
        self.at += length as u64;
        Ok(length)
    }
}
