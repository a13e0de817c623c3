//! Memory maps of a table's files.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use keyship_artifacts::{Error, Result};
use memmap2::Mmap;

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
pub(crate) struct Map(Arc<Mmap>);

impl AsRef<[u8]> for Map {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Map {
    /// Takes the file's pages out of the process. They come back when they are read again.
    pub(crate) fn release(&self) {
        #[cfg(unix)]
        // SAFETY: the map is shared and read-only, so the same bytes come back from the file.
        let _ = unsafe { self.0.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
    }
}

/// The bytes of the stored file at `path`, which must have `size` of them, and its map if it has one.
pub(crate) fn load(path: &Path, size: u64, access: Access) -> Result<(Bytes, Option<Map>)> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => Error::damaged(path.display(), "it is missing"),
        _ => Error::io(path.display(), &error),
    };
    let file = File::open(path).map_err(failed)?;
    let found = file.metadata().map_err(failed)?.len();
    if found != size {
        return Err(Error::damaged(
            path.display(),
            format_args!("it has {found} bytes, not {size}"),
        ));
    }
    if size < SMALLEST_MAP {
        let mut bytes = vec![0; size as usize];
        (&file).read_exact(&mut bytes).map_err(failed)?;
        return Ok((bytes.into(), None));
    }
    // SAFETY: a stored file is named by its digest, and keyship never truncates or rewrites one:
    // it renames new files into place and unlinks old ones, which leaves a map as it is.
    let map = Map(Arc::new(unsafe { Mmap::map(&file) }.map_err(failed)?));
    #[cfg(unix)]
    let _ = map.0.advise(match access {
        #[cfg(target_os = "linux")]
        Access::Resident => memmap2::Advice::HugePage,
        #[cfg(not(target_os = "linux"))]
        Access::Resident => memmap2::Advice::Normal,
        Access::Paged => memmap2::Advice::Random,
        Access::Sequential => memmap2::Advice::Sequential,
    });
    Ok((Bytes::from_owner(map.clone()), Some(map)))
}
