//! Hands one file to the sink in whole pieces, and hashes it on the way.

use std::io;

use crate::manifest::ShardFile;
use crate::shard::ShardSink;
use crate::{FileHasher, FileInfo};

/// Whole huge pages: Linux gives a file that is written in such pieces huge mappings.
const PIECE_BYTES: usize = 2 << 20;

pub(super) struct FileWriter {
    file: ShardFile,
    pub(super) pending: Vec<u8>,
    written: u64,
    hasher: FileHasher,
}

impl FileWriter {
    pub(super) fn new(file: ShardFile) -> Self {
        Self { file, pending: Vec::new(), written: 0, hasher: FileHasher::default() }
    }

    #[inline(always)]
    pub(super) fn position(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    #[inline(always)]
    pub(super) fn write_pieces(&mut self, sink: &mut impl ShardSink) -> io::Result<()> {
        if self.pending.len() < PIECE_BYTES {
            return Ok(());
        }
        self.write(self.pending.len() / PIECE_BYTES * PIECE_BYTES, sink)
    }

    #[inline(never)]
    fn write(&mut self, count: usize, sink: &mut impl ShardSink) -> io::Result<()> {
        self.hasher.update(&self.pending[..count]);
        sink.append(self.file, &self.pending[..count])?;
        self.pending.drain(..count);
        self.written += count as u64;
        Ok(())
    }

    pub(super) fn finish(
        mut self,
        sink: &mut impl ShardSink,
    ) -> io::Result<(Option<FileInfo>, Vec<u32>)> {
        if !self.pending.is_empty() {
            self.write(self.pending.len(), sink)?;
        }
        let (info, checksums) = self.hasher.finish_with_checksums();
        Ok((Some(info).filter(|info| info.bytes > 0), checksums))
    }
}

/// Writes `file` with the bytes that `encode` hands on.
pub(super) fn write_file<T>(
    file: ShardFile,
    sink: &mut impl ShardSink,
    encode: impl FnOnce(&mut dyn FnMut(&[u8])) -> io::Result<T>,
) -> io::Result<(Option<FileInfo>, T)> {
    let (mut writer, mut status) = (FileWriter::new(file), Ok(()));
    let encoded = encode(&mut |bytes| {
        if status.is_ok() {
            writer.pending.extend_from_slice(bytes);
            status = writer.write_pieces(sink);
        }
    })?;
    status?;
    Ok((writer.finish(sink)?.0, encoded))
}
