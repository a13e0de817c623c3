//! Reads one shard of an [overlay](crate::manifest::Overlay).

use super::{Entry, Shard};
use crate::row::RowBuffer;
use crate::{KeyHash, Result};

/// The shards of an overlay's two tables that have one number.
#[derive(Clone, Copy)]
pub struct OverlayShard<'a> {
    /// The keys that were set.
    pub rows: &'a Shard,
    /// The tombstones.
    pub deleted: &'a Shard,
}

/// What an overlay has for a key.
#[derive(Clone, Copy)]
pub enum Overlaid<'a> {
    /// Its rows are those of this entry of [`OverlayShard::rows`].
    Set(Entry<'a>),
    /// It has no rows.
    Deleted,
}

impl<'a> OverlayShard<'a> {
    /// What it has for `key`. With `None`, the base decides.
    pub fn find(self, hash: KeyHash, key: &[u8]) -> Result<Option<Overlaid<'a>>> {
        Ok(match self.rows.get(hash, key)? {
            Some(entry) => Some(Overlaid::Set(entry)),
            None => self.deleted.get(hash, key)?.map(|_| Overlaid::Deleted),
        })
    }

    /// Visits each key record: first those that were set, by rank, and then the tombstones.
    pub fn for_each(
        self,
        mut visit: impl FnMut(KeyHash, &[u8], Overlaid<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut key = RowBuffer::default();
        for (shard, is_set) in [(self.rows, true), (self.deleted, false)] {
            for entry in shard.entries() {
                let entry = entry?;
                key.clear();
                shard.directory().push_key(entry.key, &mut key)?;
                let overlaid = if is_set { Overlaid::Set(entry) } else { Overlaid::Deleted };
                visit(KeyHash::of(&key), &key, overlaid)?;
            }
        }
        Ok(())
    }
}
