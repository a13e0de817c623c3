//! Where a shard's files go as they are written.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::{Directory, Shard, TableCodec};
use crate::manifest::{ShardFile, ShardInfo};
use crate::tape::Spool;
use crate::{Error, Result};

/// Takes the files of one shard.
pub trait ShardSink {
    /// Appends to `file`, which the first call creates.
    fn append(&mut self, file: ShardFile, bytes: &[u8]) -> io::Result<()>;
    /// Removes `file`, if it was created.
    fn discard(&mut self, file: ShardFile) -> io::Result<()>;
    /// An empty temporary file.
    fn spool(&mut self) -> io::Result<Box<dyn Spool>>;
    /// Says where `error` happened.
    fn describe(&self, error: &io::Error) -> Error;
}

/// A shard's files in memory, for tests and fuzzers.
#[derive(Clone, Default)]
pub struct MemorySink(pub HashMap<ShardFile, Vec<u8>>);

impl MemorySink {
    /// Opens a copy of the files as shard 0.
    pub fn open(&self, codec: &Arc<TableCodec>, info: &ShardInfo) -> Result<Shard> {
        let read = |file| Bytes::from(self.0.get(&file).cloned().unwrap_or_default());
        let directory =
            Directory::open(codec.clone(), 0, info, "s".into(), |file, _| Ok(read(file)))?;
        Shard::new(directory, read(ShardFile::Data))
    }
}

impl ShardSink for MemorySink {
    fn append(&mut self, file: ShardFile, bytes: &[u8]) -> io::Result<()> {
        self.0.entry(file).or_default().extend(bytes);
        Ok(())
    }

    fn discard(&mut self, file: ShardFile) -> io::Result<()> {
        self.0.remove(&file);
        Ok(())
    }

    fn spool(&mut self) -> io::Result<Box<dyn Spool>> {
        Ok(Box::new(io::Cursor::new(Vec::new())))
    }

    fn describe(&self, error: &io::Error) -> Error {
        Error::io("memory", error)
    }
}
