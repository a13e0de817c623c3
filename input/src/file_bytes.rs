//! The bytes of one input file, read by range from a disk, an object store or the spool.
//!
//! [`FileBytes`] holds no descriptor until it is opened, so an input may have any number of files. A
//! read fails rather than return bytes of another version than the one that was listed.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use keyship_artifacts::{Error, Result};
use object_store::{GetOptions, ObjectMeta, ObjectStore};

/// One request fetches at most a split and its margins, which is well inside any timeout.
const LARGEST_REQUEST: u64 = 9 << 20;

#[derive(Clone)]
pub(crate) struct FileBytes {
    /// The file's name, fit for a message.
    pub(crate) name: Arc<str>,
    pub(crate) len: u64,
    pub(crate) backing: Backing,
}

/// Where the bytes are.
#[derive(Clone)]
pub(crate) enum Backing {
    Disk(PathBuf, FileStamp),
    Store(Arc<dyn ObjectStore>, Arc<ObjectMeta>),
    /// A part of an open file, from this offset.
    Open(Arc<File>, u64),
    Memory(Bytes),
}

/// What any write to a local file, or its replacement, changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileStamp([i64; 6]);

impl FileStamp {
    pub(crate) fn of(file: &Metadata) -> Self {
        let (inode, len) = (file.ino() as i64, file.len() as i64);
        Self([inode, len, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()])
    }
}

pub(crate) fn changed(name: &str, how: &str) -> Error {
    Error::retry(format!(
        "{name}: the input changed while it was being read: this file {how}; \
         run again once it is completely written"
    ))
}

fn strong_tag(object: &ObjectMeta) -> Option<String> {
    object.e_tag.clone().filter(|tag| !tag.starts_with("W/"))
}

impl FileBytes {
    pub(crate) fn is_remote(&self) -> bool {
        matches!(self.backing, Backing::Store(..))
    }

    /// What any change to the file changes, even one that keeps its size and its time of
    /// modification. `None` for a file on a server that gives no such thing.
    pub(crate) fn revision(&self) -> Option<String> {
        match &self.backing {
            Backing::Disk(_, FileStamp(stamp)) => Some(format!("{stamp:?}")),
            Backing::Store(_, listed) => strong_tag(listed),
            Backing::Open(..) | Backing::Memory(_) => None,
        }
    }

    /// Fails if a local file is no longer the one that was listed.
    pub(crate) fn check_unchanged(&self) -> Result<()> {
        let Backing::Disk(path, stamp) = &self.backing else { return Ok(()) };
        match std::fs::metadata(path) {
            Ok(now) if FileStamp::of(&now) == *stamp => Ok(()),
            Ok(_) => Err(changed(&self.name, "was modified")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(changed(&self.name, "is gone"))
            }
            Err(error) => Err(Error::io(&self.name, &error)),
        }
    }

    /// A cursor that may fetch ahead as far as `ahead`.
    pub(crate) fn open(&self, ahead: u64) -> Result<Cursor> {
        let mut opened = self.clone();
        if let Backing::Disk(path, _) = &self.backing {
            let file = File::open(path);
            self.check_unchanged()?;
            opened.backing = Backing::Open(file.map_err(|e| Error::io(&self.name, &e))?.into(), 0);
        }
        Ok(Cursor { file: opened, ahead, fetched_at: 0, fetched: Bytes::new() })
    }

    /// The first `length` bytes, or all if there are fewer.
    pub(crate) fn head(&self, length: usize) -> Result<Bytes> {
        self.open(0)?.bytes(0..self.len.min(length as u64))
    }

    /// Passes `range` to `visit` in pieces until it returns false.
    pub(crate) fn visit(&self, range: Range<u64>, visit: impl FnMut(&[u8]) -> bool) -> Result<()> {
        self.open(range.end)?.visit(range, visit)
    }
}

/// An opened [`FileBytes`].
#[derive(Clone)]
pub(crate) struct Cursor {
    pub(crate) file: FileBytes,
    ahead: u64,
    fetched_at: u64,
    fetched: Bytes,
}

impl Cursor {
    /// Fills `out` with the bytes from `at`, all of which lie inside the file.
    pub(crate) fn read(&mut self, mut at: u64, mut out: &mut [u8]) -> Result<()> {
        if let Backing::Open(file, start) = &self.file.backing {
            return file.read_exact_at(out, start + at).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => changed(&self.file.name, "became shorter"),
                _ => Error::io(&self.file.name, &error),
            });
        }
        while !out.is_empty() {
            if !(self.fetched_at..self.fetched_at + self.fetched.len() as u64).contains(&at) {
                let end = self.ahead.max(at + out.len() as u64).min(at + LARGEST_REQUEST);
                self.fetched = Bytes::new();
                (self.fetched_at, self.fetched) = (at, self.fetch(at..end.min(self.file.len))?);
            }
            let ready = &self.fetched[(at - self.fetched_at) as usize..];
            let (filled, rest) = out.split_at_mut(ready.len().min(out.len()));
            filled.copy_from_slice(&ready[..filled.len()]);
            (at, out) = (at + filled.len() as u64, rest);
        }
        Ok(())
    }

    pub(crate) fn bytes(&mut self, range: Range<u64>) -> Result<Bytes> {
        if self.file.is_remote() && (1..=LARGEST_REQUEST).contains(&(range.end - range.start)) {
            return self.fetch(range);
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read(range.start, &mut bytes)?;
        Ok(bytes.into())
    }

    /// Passes `range` to `visit` in pieces until it returns false.
    pub(crate) fn visit(
        &mut self,
        mut range: Range<u64>,
        mut visit: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        // Small at first, since many visits end within a line.
        let mut piece = Vec::new();
        while !range.is_empty() {
            let size = (4 * piece.len() as u64).clamp(1 << 10, 256 << 10);
            piece.resize(size.min(range.end - range.start) as usize, 0);
            self.read(range.start, &mut piece)?;
            range.start += piece.len() as u64;
            if !visit(&piece) {
                break;
            }
        }
        Ok(())
    }

    fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let name = &self.file.name;
        let (store, listed) = match &self.file.backing {
            Backing::Store(store, listed) => (store, listed),
            Backing::Memory(bytes) => {
                return Ok(bytes.slice(range.start as usize..range.end as usize));
            }
            Backing::Disk(..) | Backing::Open(..) => unreachable!("a local file is read directly"),
        };
        let options =
            GetOptions::new().with_range(Some(range.clone())).with_if_match(strong_tag(listed));
        let fetched = keyship_store::block_on(async {
            let reply = store.get_opts(&listed.location, options).await?;
            Ok((reply.meta.size, reply.bytes().await?))
        });
        match fetched {
            Ok((size, bytes))
                if size == listed.size && bytes.len() as u64 == range.end - range.start =>
            {
                Ok(bytes)
            }
            Ok(_) | Err(object_store::Error::Precondition { .. }) => {
                Err(changed(name, "was modified"))
            }
            Err(object_store::Error::NotFound { .. }) => Err(changed(name, "is gone")),
            Err(error) => Err(keyship_store::describe_error(name, error)),
        }
    }
}

/// A whole file, front to back. Its errors travel inside the `io::Error`.
pub(crate) struct Sequential {
    cursor: Cursor,
    at: u64,
}

impl Sequential {
    pub(crate) fn new(file: &FileBytes) -> Result<Self> {
        Ok(Self { cursor: file.open(file.len)?, at: 0 })
    }
}

impl io::Read for Sequential {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let length = (self.cursor.file.len - self.at).min(out.len() as u64);
        self.cursor.read(self.at, &mut out[..length as usize]).map_err(io::Error::other)?;
        self.at += length;
        Ok(length as usize)
    }
}
