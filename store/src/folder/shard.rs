//! A shard whose files are in a local folder.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use keyship_artifacts::cpu::AnyCpu;
use keyship_artifacts::manifest::{Plan, ShardFile, ShardInfo};
use keyship_artifacts::patch::Cursor;
use keyship_artifacts::shard::{Directory, Entry, Shard, TableCodec, TagLines};
use keyship_artifacts::{ErrorKind, FileInfo, KeyHash, Result, on_cpu};

use super::map::{Access, LoadedFile};

/// How much of a shard a pass over it keeps in the process.
const RESIDENT_BYTES: usize = 4 << 20;

/// The codec of `plan`, whose codebook, if it has one, is in the shard folder `codebook`.
pub fn load_codec(plan: Plan, codebook: Option<&Path>) -> Result<Arc<TableCodec>> {
    let path = codebook.unwrap_or(Path::new("")).join(ShardFile::Meta.name());
    let load = |info: &ShardInfo| LoadedFile::open(path.clone(), info.meta, Access::Sequential);
    let bytes =
        plan.codebook.as_ref().map(load).transpose()?.map(|file| file.bytes).unwrap_or_default();
    TableCodec::new(plan, &bytes, &path.display()).map(Arc::new)
}

/// A shard in a local folder.
pub struct MappedShard {
    /// Its directory and its rows.
    pub shard: Shard,
    files: Vec<LoadedFile>,
    /// The file that its tag lines are in, if any.
    pub(super) side_file: OnceLock<LoadedFile>,
}

impl MappedShard {
    /// Maps shard `number`, which `info` describes, and verifies all but its data.
    pub fn open(
        codec: Arc<TableCodec>,
        number: u32,
        info: &ShardInfo,
        folder: &Path,
        access: Access,
    ) -> Result<Self> {
        let mut files = Vec::new();
        let mut load = |file: ShardFile, stored: FileInfo| {
            // All but the data is read whole, to be verified.
            let is_whole = access == Access::Paged && file != ShardFile::Data;
            let access = if is_whole { Access::Sequential } else { access };
            let loaded = LoadedFile::open(folder.join(file.name()), stored, access)?;
            let bytes = loaded.bytes.clone();
            files.push(loaded);
            Ok(bytes)
        };
        let directory =
            Directory::open(codec, number, info, folder.display().to_string(), &mut load)?;
        let data = info.data.map(|stored| load(ShardFile::Data, stored)).transpose()?;
        Ok(Self {
            shard: Shard::new(directory, data.unwrap_or_default())?,
            files,
            side_file: OnceLock::new(),
        })
    }

    /// Its tag lines, unless they are in a side file.
    pub fn tag_lines_in_memory(&self) -> Option<&TagLines> {
        self.shard.tag_lines().filter(|_| self.side_file.get().is_none())
    }

    /// A small side file was copied into memory, where what happens to it does not matter.
    fn watched_files(&self) -> impl Iterator<Item = &LoadedFile> {
        self.files.iter().chain(self.side_file.get().filter(|file| file.is_mapped()))
    }

    /// Verifies again each file that was touched since it was loaded. If one is damaged under its
    /// map, no more rows are read from this shard. When nothing happened, it costs a `stat` a file.
    pub fn check_touched_files(&self) -> Result<()> {
        let checks = self.watched_files().map(|file| {
            file.check_if_touched().inspect_err(|error| {
                if file.is_mapped() && error.kind() == ErrorKind::FetchAgain {
                    self.shard.condemn();
                }
            })
        });
        // Every file is checked, since a later one may be the one that is mapped.
        Vec::from_iter(checks).into_iter().collect()
    }

    /// Whether the folder has sound files for the shard, and they are no longer what was loaded.
    /// It is an error if they were changed and are not sound.
    pub fn has_changed_files(&self) -> Result<bool> {
        let mut has_changed = self.check_touched_files().is_err() || self.shard.is_condemned();
        for file in &self.files {
            has_changed |= file.is_rewritten()?;
        }
        if has_changed {
            self.files.iter().try_for_each(LoadedFile::verify_path)?;
        }
        Ok(has_changed)
    }

    /// Has the disk start on the rows that a lookup of `hash` reads, so that the reads of many
    /// lookups overlap where the shard is not in memory.
    pub fn request(&self, hash: KeyHash) {
        let directory = self.shard.directory();
        let blocks = on_cpu!(AnyCpu::best(), |cpu| directory.blocks(cpu, hash));
        // A shard that has blocks has data, which was loaded last.
        if let Some(data) = self.files.last().filter(|_| !blocks.is_empty()) {
            data.request(directory.span(blocks));
        }
    }

    /// Takes the shard's pages out of the process, so that they do not count as its memory.
    pub fn release(&self) {
        self.watched_files().for_each(LoadedFile::release);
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
