//! What the `keyship` crate needs from this one. No part of the public promise.

#[cfg(feature = "sync")]
pub mod patch;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keyship_artifacts::manifest::{Plan, ShardFile, ShardInfo};
use keyship_artifacts::patch::Cursor;
use keyship_artifacts::shard::{Directory, Entry, Scheme, Shard, ShardSink, Spool};
use keyship_artifacts::{Error, FileInfo, Result};

pub use crate::key::KeyRecord;
pub use crate::map::Access;
use crate::map::{self, Map};
#[cfg(feature = "sync")]
pub use crate::replica::Sidecar;
pub use crate::subset::Subset;

/// How much of a shard a pass over it keeps in the process.
const RESIDENT_BYTES: usize = 4 << 20;

/// The scheme of `plan`, whose codebook, if it has one, is in the shard folder `codebook`.
pub fn load_scheme(plan: Plan, codebook: Option<&Path>) -> Result<Arc<Scheme>> {
    let path = codebook.unwrap_or(Path::new("")).join(ShardFile::Meta.name());
    let stored =
        plan.codebook.as_ref().map(|info| map::load(&path, info.meta.bytes, Access::Sequential));
    let (bytes, _) = stored.transpose()?.unwrap_or_default();
    Scheme::new(plan, &bytes, &path.display()).map(Arc::new)
}

/// A shard in a local folder.
pub struct MappedShard {
    pub shard: Shard,
    maps: Vec<Map>,
}

impl MappedShard {
    pub fn open(
        scheme: Arc<Scheme>,
        number: u32,
        info: &ShardInfo,
        folder: &Path,
        access: Access,
    ) -> Result<Self> {
        let mut maps = Vec::new();
        let mut load = |file: ShardFile, stored: FileInfo| {
            // All but the data is read whole, to be verified.
            let is_whole = access == Access::Paged && file != ShardFile::Data;
            let access = if is_whole { Access::Sequential } else { access };
            let (bytes, map) = map::load(&folder.join(file.name()), stored.bytes, access)?;
            maps.extend(map);
            Ok(bytes)
        };
        let directory =
            Directory::open(scheme, number, info, folder.display().to_string(), &mut load)?;
        let data = info.data.map(|stored| load(ShardFile::Data, stored)).transpose()?;
        Ok(Self { shard: Shard::new(directory, data.unwrap_or_default())?, maps })
    }

    /// Takes the shard's pages out of the process, so that they do not count as its memory.
    pub fn release(&self) {
        self.maps.iter().for_each(Map::release);
    }

    /// Every entry by rank, with only a few megabytes resident at a time.
    pub fn stream(&self) -> impl Iterator<Item = Result<Entry<'_>>> {
        let mut resident = RESIDENT_BYTES;
        self.shard.entries().inspect(move |entry| {
            resident += entry.as_ref().map_or(0, |entry| 1 + entry.key.len() + entry.payload.len());
            if resident > RESIDENT_BYTES {
                resident = 0;
                self.release();
            }
        })
    }

    /// A cursor over [`MappedShard::stream`].
    pub fn cursor(&self) -> Result<Cursor<'_, impl Iterator<Item = Result<Entry<'_>>>>> {
        Cursor::new(self.shard.directory(), self.stream())
    }
}

/// Writes a shard's files into a local folder.
pub struct FolderSink {
    folder: PathBuf,
    open: Option<(ShardFile, File)>,
}

impl FolderSink {
    /// `folder` exists and is empty.
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), open: None }
    }
}

impl ShardSink for FolderSink {
    fn append(&mut self, file: ShardFile, bytes: &[u8]) -> io::Result<()> {
        let (_, open) = match &mut self.open {
            Some(open) if open.0 == file => open,
            other => other.insert((file, File::create_new(self.folder.join(file.name()))?)),
        };
        open.write_all(bytes)
    }

    fn discard(&mut self, file: ShardFile) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |_| fs::remove_file(self.folder.join(file.name())))
    }

    fn spool(&mut self) -> io::Result<Box<dyn Spool>> {
        let path = self.folder.join("spool");
        let file = File::create_new(&path)?;
        fs::remove_file(path)?;
        Ok(Box::new(file))
    }

    fn describe(&self, error: &io::Error) -> Error {
        Error::io(self.folder.display(), error)
    }
}
