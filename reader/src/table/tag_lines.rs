//! Where the tag lines of a table's shards come from: a side file, the version before, or a pass
//! over the shard.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use keyship_artifacts::shard::TagLines;
use keyship_artifacts::{Digest, Result};
use keyship_store::folder::{Access, MappedShard, tag_lines};

use super::Shards;

/// The lines of the version before, by shard id, until they have been copied.
pub(super) type Inherited = Mutex<HashMap<Digest, TagLines>>;

impl Shards {
    /// Only the table's own shards have lines: an index stores no keys to hash, and a linked
    /// table is reached by places.
    pub(super) fn allow_tag_lines(&mut self, wanted: bool) {
        self.has_tag_lines =
            wanted && self.access == Access::Resident && TagLines::suit(&self.schema.codec.plan);
    }

    /// Lets [`Shards::unfold_in_memory`] copy the lines of the shards that did not change.
    pub(super) fn inherit_tag_lines(&self, previous: &Shards) {
        let unchanged = previous.mapped().filter(|(number, _)| {
            self.infos.get(*number as usize) == Some(&previous.infos[*number as usize])
        });
        let lines = unchanged.filter(|_| self.has_tag_lines).filter_map(|(number, mapped)| {
            Some((self.infos[number as usize].id(), mapped.tag_lines_in_memory()?.clone()))
        });
        let lines = lines.collect();
        *self.inherited_lines.lock().unwrap_or_else(PoisonError::into_inner) = lines;
    }

    /// Gives each shard that lacks them lines in this process's own memory, and the overlay its
    /// filter.
    pub(crate) fn unfold_in_memory(&self) -> Result<()> {
        self.overlay.iter().try_for_each(|overlay| overlay.make_filter())?;
        let inherited = std::mem::take(
            &mut *self.inherited_lines.lock().unwrap_or_else(PoisonError::into_inner),
        );
        tag_lines::unfold_in_memory(&self.without_tag_lines()?, &inherited)
    }

    /// Gives each shard that lacks them lines in a side file, which other processes then find.
    /// `go_on` is asked before each. Where a file cannot be written, the shard stays without.
    #[cfg(feature = "sync")]
    pub(crate) fn unfold_to_side_files(
        &self,
        go_on: &dyn Fn() -> Result<()>,
        keep_loaded: bool,
    ) -> Result<()> {
        for (id, mapped) in self.without_tag_lines()? {
            go_on()?;
            tag_lines::unfold_to_file(&self.root, id, mapped)?;
            if !keep_loaded {
                mapped.release();
            }
        }
        Ok(())
    }

    /// Maps the shards that are held, which finds their side files, and gives those with none.
    fn without_tag_lines(&self) -> Result<Vec<(Digest, &MappedShard)>> {
        let mut shards = Vec::new();
        for number in self.held().filter(|_| self.has_tag_lines) {
            let mapped = self.map(number)?;
            if mapped.shard.tag_lines().is_none() {
                shards.push((self.infos[number as usize].id(), mapped));
            }
        }
        Ok(shards)
    }
}
