//! What a [`Table`] offers its user about hot keys.

use keyship_artifacts::Result;

use super::HotStats;
use crate::key::Key;
use crate::refusal;
use crate::table::Table;

impl Table {
    /// Puts the rows of `keys` in the cache of hot keys, so that their first lookups hit. Give the
    /// hottest first: what does not fit is left out, as are absent keys. Later traffic may evict them.
    ///
    /// It is an error if the table was opened without [`hot_keys`](crate::Options::hot_keys).
    pub fn preload(&self, keys: impl IntoIterator<Item: Key>) -> Result<()> {
        let Some(hot) = self.hot() else {
            return Err(refusal::no_cache());
        };
        let shards = self.shards();
        for key in keys {
            shards.schema.key.with(&key, |key| hot.preload(shards, key).map(Some))?;
        }
        Ok(())
    }

    /// How the cache of hot keys is doing, over all clones of this table. `None` if there is none.
    pub fn hot_stats(&self) -> Option<HotStats> {
        self.hot().map(|hot| hot.0.stats())
    }

    /// Caches this version's rows for the keys that are hot in `previous`.
    pub(crate) fn inherit_hot_keys(&self, previous: &Table) {
        let (Some(hot), Some(previous)) = (self.hot(), previous.hot()) else { return };
        for key in previous.0.keys() {
            // A key that cannot be read stays out, and its lookup reports why.
            let _ = hot.preload(self.shards(), &key);
        }
    }
}
