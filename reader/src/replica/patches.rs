//! Makes new shards from old ones, where a chain of patches is smaller than the shard.
//!
//! Nothing here is trusted: each step must come out as its manifest says, and a shard whose
//! chain fails in any way is downloaded whole.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use keyship_artifacts::log::{LogEntry, PatchInfo};
use keyship_artifacts::manifest::{Manifest, ShardInfo};
use keyship_artifacts::shard::TableCodec;
use keyship_artifacts::{Digest, Error, Result, Version, paths};
use keyship_store::Download;
use keyship_store::folder::{Access, MappedShard, load_codec, patch};
use keyship_store::local::failed_at;

use super::cache::flush;
use super::fetch::Fetch;

/// Each step rewrites the whole shard, so a longer chain costs more time than its bytes save.
const MOST_VERSIONS_BACK: u64 = 32;

/// Patches that lead to a shard, newest first, each with the manifest that has its result.
struct Chain<'m> {
    shard: &'m ShardInfo,
    steps: Vec<(PatchInfo, Digest)>,
    /// What the whole shard would cost, less the steps so far.
    saving: u64,
}

/// The shards that a patch can start from or end at, each with its codec and number.
type Shapes = HashMap<Digest, (Arc<TableCodec>, u32, ShardInfo)>;

impl Chain<'_> {
    fn start(&self) -> Digest {
        self.steps.last().map_or(self.shard.id(), |(patch, _)| patch.from)
    }
}

impl Fetch<'_> {
    /// Stages those of `shards` that patches lead to, and returns the others.
    pub(super) fn patch<'m>(
        &self,
        mut shards: Vec<&'m ShardInfo>,
        local: &[Manifest],
    ) -> Result<Vec<&'m ShardInfo>> {
        let mut shapes = Shapes::new();
        local.iter().for_each(|manifest| self.add_shapes(manifest, &mut shapes));
        shapes.retain(|_, (_, _, shard)| self.writer.cache.has_sizes(shard));
        let mut chains = self.chains(&shards, &shapes)?;
        if chains.is_empty() {
            return Ok(shards);
        }
        self.add_shapes(self.manifest, &mut shapes);
        let mut asked = vec![self.entry.manifest];
        for &(patch, digest) in chains.iter().flat_map(|chain| &chain.steps) {
            if !shapes.contains_key(&patch.to) && !asked.contains(&digest) {
                asked.push(digest);
                if let Ok(Some((manifest, _))) = self.uplink.wait(self.uplink.manifest(digest))? {
                    self.add_shapes(&manifest, &mut shapes);
                }
            }
        }
        chains.retain(|chain| chain.steps.iter().all(|(patch, _)| shapes.contains_key(&patch.to)));
        let steps = chains.iter().flat_map(|chain| &chain.steps);
        self.uplink.download(&steps.map(|(patch, _)| self.job(patch)).collect::<Vec<_>>())?;

        let mut made = std::collections::HashSet::new();
        for chain in &chains {
            match self.apply(chain, &shapes) {
                Ok(()) => drop(made.insert(chain.shard.id())),
                Err(error) => {
                    self.uplink.go_on()?;
                    tracing::warn!(shard = %chain.shard.id(), %error, "a patch failed; fetching the shard whole");
                }
            }
        }
        shards.retain(|shard| !made.contains(&shard.id()));
        Ok(shards)
    }

    /// Walks the log back until each shard's chain reaches one of `bases`, or stops paying.
    fn chains<'m>(&self, shards: &[&'m ShardInfo], bases: &Shapes) -> Result<Vec<Chain<'m>>> {
        let is_earlier = |other: &LogEntry| {
            other.table_id == self.entry.table_id && other.version < self.entry.version
        };
        let Some(local) = self.writer.cache.entries().filter(is_earlier).last() else {
            return Ok(Vec::new());
        };
        let chain = |&shard| Chain { shard, steps: Vec::new(), saving: self.bytes_left(shard) };
        let (mut open, mut found): (Vec<_>, Vec<_>) =
            (shards.iter().map(chain).collect(), Vec::new());
        let (mut entry, mut overhead) = (self.entry.clone(), 0);
        loop {
            let patches: HashMap<_, _> =
                entry.patches.iter().map(|patch| (patch.to, *patch)).collect();
            for chain in &mut open {
                if let Some(&patch) = patches.get(&chain.start()) {
                    chain.steps.push((patch, entry.manifest));
                    chain.saving = chain.saving.saturating_sub(patch.bytes);
                }
            }
            open.retain(|chain| chain.saving > 0);
            found.extend(open.extract_if(.., |chain| {
                !chain.steps.is_empty() && bases.contains_key(&chain.start())
            }));
            let before = Version(entry.version.0 - 1);
            let at_stake = open.iter().map(|chain| chain.saving).fold(0, u64::saturating_add);
            if at_stake <= overhead
                || before <= local.version
                || self.entry.version.0 - before.0 >= MOST_VERSIONS_BACK
            {
                return Ok(found);
            }
            let Ok(Some((earlier, bytes))) = self.uplink.wait(self.uplink.entry(before))? else {
                return Ok(found);
            };
            (entry, overhead) = (earlier, overhead + bytes.len() as u64);
        }
    }

    /// Adds the shards of `manifest` and of its overlay, if its codebook is at hand.
    fn add_shapes(&self, manifest: &Manifest, shapes: &mut Shapes) {
        let id = manifest.plan.codebook.as_ref().map(ShardInfo::id);
        let folders =
            [id.map(|id| self.writer.cache.shard(id)), id.map(|id| self.writer.staged(id))];
        let load =
            |folder: &Option<PathBuf>| load_codec(manifest.plan.clone(), folder.as_deref()).ok();
        let Some(codec) = folders.iter().find_map(load) else { return };
        for (number, shard) in (0..).zip(&manifest.shards) {
            shapes.insert(shard.id(), (codec.clone(), number, shard.clone()));
        }
        let overlay = manifest.overlay.iter().flat_map(|overlay| overlay.tables());
        overlay.for_each(|table| self.add_shapes(table, shapes));
    }

    fn job(&self, patch: &PatchInfo) -> Download {
        let target = self.writer.incoming().join(format!("{}-{}", patch.from, patch.to));
        Download {
            path: paths::patch(patch.from, patch.to),
            target,
            bytes: patch.bytes,
            digest: None,
        }
    }

    fn apply(&self, chain: &Chain<'_>, shapes: &Shapes) -> Result<()> {
        let incoming = self.writer.incoming();
        let (mut folder, mut made) = (self.writer.cache.shard(chain.start()), None);
        for (step, _) in chain.steps.iter().rev() {
            self.uplink.go_on()?;
            let (codec, number, info) = &shapes[&step.from];
            let old = MappedShard::open(codec.clone(), *number, info, &folder, Access::Sequential)?;
            let ((codec, number, expected), job) = (&shapes[&step.to], self.job(step));
            let output = tempfile::tempdir_in(&incoming).map_err(failed_at(&incoming))?;
            if patch::apply(&old, &job.target, codec, *number, output.path())? != *expected {
                return Err(Error::damaged(
                    self.uplink.store.place(&job.path),
                    "it makes another shard",
                ));
            }
            // The step before is deleted here.
            folder = made.insert(output).path().to_owned();
        }
        chain.shard.files().try_for_each(|(file, _)| {
            let target = self.writer.staged(chain.shard.id()).join(file.name());
            fs::rename(folder.join(file.name()), &target).map_err(failed_at(&target))?;
            flush(&target)
        })
    }
}
