//! Gets the shards of a version into the folder, each the cheapest way: it is here already, its
//! files are here under another shard, patches lead to it, or it is downloaded whole.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{Manifest, ShardInfo};
use keyship_artifacts::{Digest, Error, FileInfo, Result};
use keyship_store::folder::Subset;
use keyship_store::local::{failed_at, names_in};
use keyship_store::{Download, verify_local_file};

use super::cache::{Writer, flush};
use super::uplink::Uplink;
use crate::table::KeptShards;

/// The work of bringing one version into the folder.
pub(super) struct Fetch<'a> {
    pub(super) uplink: &'a Arc<Uplink>,
    pub(super) writer: &'a Writer<'a>,
    pub(super) entry: &'a LogEntry,
    pub(super) manifest: &'a Manifest,
}

impl Fetch<'_> {
    /// Those that are `kept` were verified when they came, and have not been touched since.
    pub(super) fn run(&self, subset: &Subset, kept: &KeptShards) -> Result<()> {
        let (cache, mut lacking) = (self.writer.cache, Vec::new());
        for shard in subset.parts(self.manifest) {
            self.uplink.go_on()?;
            let is_kept = kept.get(shard).is_some() && cache.has_sizes(shard);
            lacking.extend((!is_kept && cache.verify(shard).is_err()).then_some(shard));
        }
        self.keep_staged(&lacking)?;
        let local =
            cache.manifest_digests().into_iter().filter_map(|digest| cache.manifest(digest));
        let local: Vec<Manifest> = local.map(|(manifest, _)| manifest).collect();
        self.link_known_files(&lacking, &local)?;
        let needed =
            lacking.iter().map(|shard| self.bytes_left(shard)).fold(0, u64::saturating_add);
        check_room(&cache.root, needed)?;

        // Rows cannot be patched without their codebook.
        let (codebook, rows): (Vec<_>, Vec<_>) =
            lacking.iter().partition(|shard| Some(**shard) == self.manifest.plan.codebook.as_ref());
        self.download_whole(&codebook)?;
        self.download_whole(&self.patch(rows, &local)?)?;
        self.writer.install_shards(&lacking)
    }

    /// What it would take to download the rest of `shard`.
    pub(super) fn bytes_left(&self, shard: &ShardInfo) -> u64 {
        self.jobs(shard).map(|job| job.bytes - job.done()).fold(0, u64::saturating_add)
    }

    fn jobs(&self, shard: &ShardInfo) -> impl Iterator<Item = Download> {
        Download::of_shard(shard, &self.writer.staged(shard.id())).into_iter()
    }

    fn download_whole(&self, shards: &[&ShardInfo]) -> Result<()> {
        self.uplink.download(&shards.iter().flat_map(|shard| self.jobs(shard)).collect::<Vec<_>>())
    }

    /// Keeps what earlier attempts left of `shards`, and nothing else.
    fn keep_staged(&self, shards: &[&ShardInfo]) -> Result<()> {
        let wanted: HashSet<_> =
            shards.iter().map(|shard| self.writer.staged(shard.id())).collect();
        let incoming = self.writer.incoming();
        for path in names_in(&incoming)?.iter().map(|name| incoming.join(name)) {
            if !wanted.contains(&path) {
                fs::remove_file(&path)
                    .or_else(|_| fs::remove_dir_all(&path))
                    .map_err(failed_at(&path))?;
            }
        }
        wanted.iter().try_for_each(|folder| fs::create_dir_all(folder).map_err(failed_at(folder)))
    }

    /// Stages the files that are on the disk already: the sound ones of a damaged shard, or the
    /// rows of one that was only indexed anew.
    fn link_known_files(&self, lacking: &[&ShardInfo], local: &[Manifest]) -> Result<()> {
        let mut known: HashMap<Digest, HashSet<PathBuf>> = HashMap::new();
        for shard in local.iter().flat_map(Manifest::parts).chain(lacking.iter().copied()) {
            for (file, info) in shard.files() {
                let path = self.writer.cache.shard(shard.id()).join(file.name());
                known.entry(info.digest).or_default().insert(path);
            }
        }
        for Download { target, bytes, digest, .. } in
            lacking.iter().flat_map(|shard| self.jobs(shard))
        {
            self.uplink.go_on()?;
            let Some(digest) = digest else { continue };
            let is_sound =
                |path: &&PathBuf| verify_local_file(path, FileInfo { bytes, digest }).is_ok();
            if let Some(source) = known[&digest].iter().find(is_sound) {
                fs::remove_file(&target).ok();
                if fs::hard_link(source, &target).is_err() {
                    fs::copy(source, &target).map_err(failed_at(&target))?;
                    flush(&target)?;
                }
            }
        }
        Ok(())
    }
}

/// A download that cannot fit is not begun, since it would fill the disk under the service.
fn check_room(root: &Path, needed: u64) -> Result<()> {
    match free_bytes(root) {
        Some(free) if free < needed => Err(Error::retry(format_args!(
            "{}: the new version needs {needed} more bytes, but the disk has {free} free; free some disk space",
            root.display()
        ))),
        _ => Ok(()),
    }
}

#[cfg(unix)]
fn free_bytes(root: &Path) -> Option<u64> {
    // Some file systems report no size at all.
    let disk = rustix::fs::statvfs(root).ok().filter(|disk| disk.f_blocks > 0)?;
    Some(disk.f_bavail.saturating_mul(disk.f_frsize))
}

#[cfg(not(unix))]
fn free_bytes(_: &Path) -> Option<u64> {
    None
}
