//! Deletes the versions of a replica that are not its newest, and that no process has open.
//!
//! An open `Table` holds a shared lock on its manifest. As in `keyship gc`, a manifest goes under
//! an exclusive lock and before its shards. Only names that a replica would write are touched.

use std::collections::HashSet;
use std::fs;

use keyship_artifacts::manifest::ShardFile;
use keyship_artifacts::{Digest, Result, paths};
use keyship_store::folder::{self, Subset, tag_lines};
use keyship_store::local::{names_in, remove_unless_open};

use super::cache::Writer;

impl Writer<'_> {
    /// Returns whether a version is left that could go later. Shards that no manifest names are
    /// looked for if a manifest goes, or else only if asked to be `thorough`.
    pub(super) fn tidy(&self, served: Option<Digest>, mut thorough: bool) -> Result<bool> {
        let (cache, mut kept) = (self.cache, Vec::new());
        let (digests, newest) =
            (cache.manifest_digests(), cache.newest().map(|entry| entry.manifest));
        let newest = newest.filter(|digest| digests.contains(digest));
        if newest.is_none() && !folder::versions(&cache.root)?.is_empty() {
            // The log is damaged, and the sync that mends it can use what is here.
            return Ok(false);
        }
        let is_needed = |digest| [newest, served].contains(&Some(digest));
        for digest in digests {
            let manifest = cache.root.join(paths::manifest(digest));
            if is_needed(digest) || !remove_unless_open(&manifest, false)? {
                kept.push(digest);
            } else {
                thorough = true;
            }
        }
        if thorough {
            self.remove_all_but(&kept)?;
        }
        Ok(!kept.into_iter().all(is_needed))
    }

    fn remove_all_but(&self, kept: &[Digest]) -> Result<()> {
        let cache = self.cache;
        let digests_in = |folder| {
            names_in(&cache.root.join(folder))
                .unwrap_or_default()
                .into_iter()
                .filter_map(|name| name.parse::<Digest>().ok())
        };
        for entry in cache.entries().skip(1).filter(|entry| !kept.contains(&entry.manifest)) {
            self.remove(&paths::log_entry(entry.version))?;
        }
        for digest in digests_in(Subset::FOLDER).filter(|digest| !kept.contains(digest)) {
            self.remove(&Subset::path(digest))?;
        }
        let mut needed = HashSet::new();
        for &digest in kept {
            // There is no telling what a damaged manifest needs.
            let Some((manifest, _)) = cache.manifest(digest) else { return Ok(()) };
            needed.extend(manifest.parts().iter().map(|shard| shard.id()));
        }
        tag_lines::remove_all_but(&cache.root, &needed);
        for id in digests_in(paths::SHARDS).filter(|id| !needed.contains(id)) {
            ShardFile::ALL
                .into_iter()
                .try_for_each(|file| self.remove(&paths::shard_file(id, file)))?;
            fs::remove_dir(cache.shard(id)).ok();
        }
        // A copied table brings its patches along.
        for name in names_in(&cache.root.join(paths::PATCHES))? {
            if let Some((Ok(from), Ok(to))) =
                name.split_once('-').map(|(a, b)| (a.parse(), b.parse()))
            {
                self.remove(&paths::patch(from, to))?;
            }
        }
        Ok(())
    }
}
