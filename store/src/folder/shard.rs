//! A shard whose files are in a local folder.

use std::path::Path;
use std::sync::Arc;

use keyship_artifacts::manifest::{Plan, ShardFile, ShardInfo};
use keyship_artifacts::patch::Cursor;
use keyship_artifacts::shard::{Directory, Entry, Scheme, Shard};
use keyship_artifacts::{FileInfo, Result};

use super::map::{self, Access, Map};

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
    /// Its directory and its rows.
    pub shard: Shard,
    maps: Vec<Map>,
}

impl MappedShard {
    /// Maps shard `number`, which `info` describes, and verifies all but its data.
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
