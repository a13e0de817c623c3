//! Memory maps of a table's files, and noticing that a file was changed under one.
//!
//! Checking a file again never touches its map, since a page past the end of a file that was cut
//! short raises SIGBUS.

#![allow(unsafe_code)]

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use bytes::Bytes;
use keyship_artifacts::{Digest, Error, FileHasher, FileInfo, PAGE_BYTES, Result};
use memmap2::Mmap;

use crate::local::{check_size, failed_at, if_present, verify_local_file};

/// Smaller files are read, since a process may only have about 65,000 maps.
const SMALLEST_MAP: u64 = 64 << 10;

/// How a file will be read. Each is only a hint to the system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Anywhere, and all of it fits in memory: loaded and mapped in huge pages.
    Resident,
    /// Anywhere, a page at a time.
    Paged,
    /// From start to end.
    Sequential,
}

/// A mapped file.
#[derive(Clone)]
struct Map(Arc<Mmap>);

impl AsRef<[u8]> for Map {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A stored file that is mapped or, if it is small, was read.
pub(crate) struct LoadedFile {
    pub(crate) bytes: Bytes,
    map: Option<Map>,
    path: PathBuf,
    expected: FileInfo,
    when_loaded: Stamp,
    /// The [`Stamp::hash`] of what was at the path at the last check that passed.
    last_checked: AtomicU64,
}

/// What the system tells of a file without reading it.
#[derive(Clone, Copy, Hash)]
struct Stamp {
    device_and_inode: (u64, u64),
    size_and_modified: (u64, Option<SystemTime>),
    /// No writer can set this back, but a new link or mode moves it too.
    status_changed: (i64, i64),
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        #[cfg(unix)]
        let (device_and_inode, status_changed) = {
            use std::os::unix::fs::MetadataExt;
            ((file.dev(), file.ino()), (file.ctime(), file.ctime_nsec()))
        };
        #[cfg(not(unix))]
        let (device_and_inode, status_changed) = Default::default();
        let size_and_modified = (file.len(), file.modified().ok());
        Self { device_and_inode, size_and_modified, status_changed }
    }

    /// Small enough for an atomic, which unlike a lock is safe across a fork.
    fn hash(stamp: Option<Self>) -> u64 {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        BuildHasherDefault::<DefaultHasher>::new().hash_one(stamp)
    }
}

impl LoadedFile {
    /// Loads the file at `path`. Of what is `expected`, only its size is checked.
    pub(crate) fn open(path: PathBuf, expected: FileInfo, access: Access) -> Result<Self> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => Error::damaged(path.display(), "it is missing"),
            _ => Error::io(path.display(), &error),
        };
        let file = File::open(&path).map_err(failed)?;
        let (found, size) = (file.metadata().map_err(failed)?, expected.bytes);
        check_size(path.display(), found.len(), size)?;
        let (bytes, map) = if size < SMALLEST_MAP {
            let mut bytes = vec![0; size as usize];
            (&file).read_exact(&mut bytes).map_err(failed)?;
            (bytes.into(), None)
        } else {
            let map = Map::of(&file, access).map_err(failed)?;
            (Bytes::from_owner(map.clone()), Some(map))
        };
        let when_loaded = Stamp::of(&found);
        let last_checked = Stamp::hash(Some(when_loaded)).into();
        Ok(Self { bytes, map, path, expected, when_loaded, last_checked })
    }

    /// Loads a file that no manifest lists, and expects it to stay as it is if it `is_sound`.
    pub(crate) fn open_unlisted(
        path: PathBuf,
        is_sound: impl FnOnce(Bytes) -> bool,
    ) -> Option<Self> {
        let size_only = FileInfo { bytes: fs::metadata(&path).ok()?.len(), digest: Digest(0) };
        let file = Self::open(path, size_only, Access::Resident).ok()?;
        is_sound(file.bytes.clone()).then(|| Self { expected: FileInfo::of(&file.bytes), ..file })
    }

    /// Takes the file's pages out of the process. They come back when they are read again.
    pub(crate) fn release(&self) {
        #[cfg(unix)]
        if let Some(Map(map)) = &self.map {
            // SAFETY: the map is shared and read-only, so the same bytes come back from the file.
            let _ = unsafe { map.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
        }
    }

    /// Has the disk start on `bytes` of the file, unless they are in memory. It does not wait.
    pub(crate) fn request(&self, bytes: Range<u64>) {
        #[cfg(unix)]
        if let Some(Map(map)) = &self.map
            && bytes.start < bytes.end
            && bytes.end <= map.len() as u64
        {
            let (start, length) = (bytes.start as usize, (bytes.end - bytes.start) as usize);
            let _ = map.advise_range(memmap2::Advice::WillNeed, start, length);
        }
    }

    /// Whether a write to the file shows in [`LoadedFile::bytes`].
    pub(crate) fn is_mapped(&self) -> bool {
        self.map.is_some()
    }

    /// Verifies the file that was loaded, if anything has happened at its path since the last time.
    pub(crate) fn check_if_touched(&self) -> Result<()> {
        let now = self.stamp()?;
        if Stamp::hash(now) == self.last_checked.load(Relaxed) {
            return Ok(());
        }
        if now.is_some_and(|now| now.device_and_inode == self.when_loaded.device_and_inode) {
            self.verify_path()?;
        } else if self.is_mapped()
            && digest_through_pipe(&self.bytes).map_err(failed_at(&self.path))?
                != Some(self.expected)
        {
            return Err(Error::damaged(self.path.display(), "it was changed while it was mapped"));
        }
        self.last_checked.store(Stamp::hash(now), Relaxed);
        Ok(())
    }

    /// Whether the path has another file by now, or the same one was written to.
    pub(crate) fn is_rewritten(&self) -> Result<bool> {
        let contents = |stamp: Stamp| (stamp.device_and_inode, stamp.size_and_modified);
        Ok(self.stamp()?.is_some_and(|now| contents(now) != contents(self.when_loaded)))
    }

    /// Verifies whatever file is at the path.
    pub(crate) fn verify_path(&self) -> Result<()> {
        verify_local_file(&self.path, self.expected)
    }

    fn stamp(&self) -> Result<Option<Stamp>> {
        let found = if_present(fs::metadata(&self.path)).map_err(failed_at(&self.path))?;
        Ok(found.as_ref().map(Stamp::of))
    }
}

impl Map {
    fn of(file: &File, access: Access) -> io::Result<Self> {
        // SAFETY: a stored file is named by its digest and read-only, and keyship never truncates
        // or rewrites one: it renames new files into place and unlinks old ones, which leaves a map
        // as it is. What another program can still do to it is in docs/consumers.md.
        let map = unsafe { Mmap::map(file) }?;
        #[cfg(unix)]
        let _ = map.advise(match access {
            #[cfg(target_os = "linux")]
            Access::Resident => memmap2::Advice::HugePage,
            #[cfg(not(target_os = "linux"))]
            Access::Resident => memmap2::Advice::Normal,
            Access::Paged => memmap2::Advice::Random,
            Access::Sequential => memmap2::Advice::Sequential,
        });
        Ok(Self(Arc::new(map)))
    }
}

/// Hashes a map whose file has no path any more. `None` if the file was cut short: the system
/// copies each page, and answers with an error where our own read would raise a signal.
fn digest_through_pipe(map: &[u8]) -> io::Result<Option<FileInfo>> {
    let (mut output, mut input) = io::pipe()?;
    let (mut hasher, mut copy) = (FileHasher::default(), [0; PAGE_BYTES]);
    // Every pipe has room for one page.
    for page in map.chunks(PAGE_BYTES) {
        if input.write_all(page).is_err() {
            return Ok(None);
        }
        output.read_exact(&mut copy[..page.len()])?;
        hasher.update(&copy[..page.len()]);
    }
    Ok(Some(hasher.finish()))
}
