//! Where a shard's [`TagLines`] are kept: in a side file that processes share, or in memory.
//!
//! Side files have a folder of their own in a replica, since the clean-up of a release that does
//! not know them would leave them behind among the shards. A published table has none.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use keyship_artifacts::shard::{Shard, TagLines};
use keyship_artifacts::{Digest, Error, Result};
use memmap2::MmapMut;

use super::map::{self, Access};

/// Holds one file for each shard, named by the shard's id.
pub const FOLDER: &str = "tag-lines";

const HUGE_PAGE_BYTES: usize = 2 << 20;
const CACHE_LINE_BYTES: usize = 64;

fn path(root: &Path, id: Digest) -> PathBuf {
    root.join(FOLDER).join(id.to_string())
}

/// Gives `shard` the lines in its side file, if that is there, whole and its own.
pub fn load(root: &Path, id: Digest, shard: &Shard) -> bool {
    let path = path(root, id);
    let file = fs::metadata(&path).ok();
    let file = file.and_then(|file| map::load(&path, file.len(), Access::Resident).ok());
    file.is_some_and(|(bytes, _)| shard.use_tag_lines(id, bytes))
}

/// Makes the side file of `shard`, in place of any that is there, and gives it those lines.
/// If the file cannot be written the shard stays without, which is no error.
pub fn unfold_to_file(root: &Path, id: Digest, shard: &Shard) -> Result<()> {
    static FILES: AtomicU64 = AtomicU64::new(0);
    let mut file = vec![0; TagLines::file_bytes(shard)];
    TagLines::write(shard, id, &mut file)?;
    let path = path(root, id);
    let unfinished =
        path.with_extension(format!("{}-{}", std::process::id(), FILES.fetch_add(1, Relaxed)));
    // One write lets the system cache it in huge pages. Its checksum makes a sync needless.
    let written = fs::create_dir_all(root.join(FOLDER))
        .and_then(|()| fs::write(&unfinished, file))
        .and_then(|()| fs::rename(&unfinished, &path));
    match written {
        Ok(()) => drop(load(root, id, shard)),
        Err(_) => drop(fs::remove_file(unfinished)),
    }
    Ok(())
}

/// Gives each of `shards` lines in memory: a copy of those `known` for its id, or else new ones.
///
/// They share one block, since those of one shard seldom fill a huge page. That is also why known
/// lines are copied: they would keep their whole block alive.
pub fn unfold_in_memory(
    shards: &[(Digest, &Shard)],
    known: &HashMap<Digest, TagLines>,
) -> Result<()> {
    if shards.is_empty() {
        return Ok(());
    }
    let mut total: usize = 0;
    let ranges = shards.iter().map(|(id, shard)| {
        let size = known.get(id).map_or_else(|| TagLines::file_bytes(shard), |it| it.file().len());
        let start = total.next_multiple_of(CACHE_LINE_BYTES);
        total = start + size;
        start..total
    });
    let ranges: Vec<_> = ranges.collect();
    let mut memory = MmapMut::map_anon(total + HUGE_PAGE_BYTES)
        .map_err(|error| Error::io("memory for tag lines", &error))?;
    let first = memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
    // The rest stays in small pages, so that no memory is taken beyond the lines.
    #[cfg(target_os = "linux")]
    let _ = memory.advise_range(memmap2::Advice::HugePage, first, total - total % HUGE_PAGE_BYTES);
    for ((id, shard), range) in shards.iter().zip(&ranges) {
        let out = &mut memory[first..][range.clone()];
        match known.get(id) {
            Some(lines) => out.copy_from_slice(lines.file()),
            None => TagLines::write(shard, *id, out)?,
        }
    }
    let memory = Bytes::from_owner(memory).slice(first..);
    for ((id, shard), range) in shards.iter().zip(ranges) {
        shard.use_tag_lines(*id, memory.slice(range));
    }
    Ok(())
}
