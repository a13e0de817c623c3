//! Where a shard's [`TagLines`] are kept: in a side file that processes share, or in memory.
//!
//! Side files have a folder of their own in a replica, since the clean-up of a release that does
//! not know them would leave them behind among the shards. A published table has none.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use keyship_artifacts::shard::TagLines;
use keyship_artifacts::{Digest, Error, Result};
use memmap2::MmapMut;

use super::map::LoadedFile;
use super::shard::MappedShard;
use crate::local::{make_read_only, names_in};

/// Holds one file for each shard, named by the shard's id.
pub const FOLDER: &str = "tag-lines";

const HUGE_PAGE_BYTES: usize = 2 << 20;
const CACHE_LINE_BYTES: usize = 64;

fn path(root: &Path, id: Digest) -> PathBuf {
    root.join(FOLDER).join(id.to_string())
}

/// Gives `mapped` the lines in its side file, if that is there, whole and its own.
pub fn load(root: &Path, id: Digest, mapped: &MappedShard) -> bool {
    let file =
        LoadedFile::open_unlisted(path(root, id), |bytes| mapped.shard.use_tag_lines(id, bytes));
    file.is_some_and(|file| mapped.side_file.set(file).is_ok())
}

/// Makes the side file of `mapped`, in place of any damaged one, and gives it those lines.
/// If the file cannot be written the shard stays without, which is no error.
pub fn unfold_to_file(root: &Path, id: Digest, mapped: &MappedShard) -> Result<()> {
    static FILES: AtomicU64 = AtomicU64::new(0);
    // Processes that start together work through the same shards, and should share one file.
    if load(root, id, mapped) || fs::create_dir_all(root.join(FOLDER)).is_err() {
        return Ok(());
    }
    let mut file = vec![0; TagLines::file_bytes(&mapped.shard)];
    TagLines::write(&mapped.shard, id, &mut file)?;
    if load(root, id, mapped) {
        return Ok(());
    }
    let path = path(root, id);
    let unfinished =
        path.with_extension(format!("{}-{}", std::process::id(), FILES.fetch_add(1, Relaxed)));
    // One write lets the system cache it in huge pages. Its checksum makes a sync needless.
    let written = File::create_new(&unfinished).and_then(|mut output| output.write_all(&file));
    make_read_only(&unfinished);
    match written.and_then(|()| fs::rename(&unfinished, &path)) {
        Ok(()) => drop(load(root, id, mapped)),
        Err(_) => drop(fs::remove_file(unfinished)),
    }
    Ok(())
}

/// Deletes the side files of all but the `needed` shards, and any that was left unfinished.
pub fn remove_all_but(root: &Path, needed: &HashSet<Digest>) {
    let folder = root.join(FOLDER);
    for name in names_in(&folder).unwrap_or_default() {
        let (id, unfinished) = name.split_once('.').unzip();
        if id.unwrap_or(&name).parse().is_ok_and(|id| unfinished.is_some() || !needed.contains(&id))
        {
            // One that stays does no harm, and the next clean-up tries again.
            fs::remove_file(folder.join(&name)).ok();
        }
    }
}

/// Gives each of `shards` lines in memory: a copy of those `known` for its id, or else new ones.
///
/// They share one block, since those of one shard seldom fill a huge page. That is also why known
/// lines are copied: they would keep their whole block alive.
pub fn unfold_in_memory(
    shards: &[(Digest, &MappedShard)],
    known: &HashMap<Digest, TagLines>,
) -> Result<()> {
    if shards.is_empty() {
        return Ok(());
    }
    let mut total: usize = 0;
    let ranges = shards.iter().map(|(id, MappedShard { shard, .. })| {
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
    for ((id, MappedShard { shard, .. }), range) in shards.iter().zip(&ranges) {
        let out = &mut memory[first..][range.clone()];
        match known.get(id) {
            Some(lines) => out.copy_from_slice(lines.file()),
            None => TagLines::write(shard, *id, out)?,
        }
    }
    let memory = Bytes::from_owner(memory).slice(first..);
    for ((id, MappedShard { shard, .. }), range) in shards.iter().zip(ranges) {
        shard.use_tag_lines(*id, memory.slice(range));
    }
    Ok(())
}
