//! Compares the keys that either version's overlay has. The walk over the shards passes them by.

use keyship_artifacts::Result;

use super::{Comparison, Difference};
use crate::version_reader::VersionReader;

/// Enough that their requests to a bucket overlap.
const KEYS_AT_ONCE: usize = 1024;

impl<F: FnMut(Difference<'_>) -> Result<()>> Comparison<'_, F> {
    pub(super) fn compare_overlays(&mut self) -> Result<()> {
        let mut keys = Vec::new();
        for side in 0..2 {
            for number in 0..self.sides[side].version.overlay_shard_count() {
                let Some(stored) = self.sides[side].version.overlay_shard(number)? else {
                    continue;
                };
                stored.both().for_each(|_, key, _| {
                    let [before, after] =
                        self.sides.each_ref().map(|it| it.version.overlaid_values(key));
                    let is_compared = match (before?, after?) {
                        (Some(_), _) if side == 1 => false,
                        (before, after) => !self.same_records || before != after,
                    };
                    keys.extend(is_compared.then(|| key.to_vec()));
                    if keys.len() < KEYS_AT_ONCE { Ok(()) } else { self.compare_keys(&mut keys) }
                })?;
            }
        }
        self.compare_keys(&mut keys)
    }

    fn compare_keys(&mut self, keys: &mut Vec<Vec<u8>>) -> Result<()> {
        let [before, after] = self.sides.each_ref().map(|side| values_of(&side.version, keys));
        for ((key, before), after) in keys.drain(..).zip(before?).zip(after?) {
            (self.key, self.sides[0].held, self.sides[1].held) = (key, before, after);
            self.report_key()?;
        }
        Ok(())
    }
}

fn values_of(version: &VersionReader, keys: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
    let overlaid: Vec<_> =
        keys.iter().map(|key| version.overlaid_values(key)).collect::<Result<_>>()?;
    let undecided = keys.iter().zip(&overlaid).filter(|(_, values)| values.is_none());
    let undecided: Vec<&[u8]> = undecided.map(|(key, _)| &key[..]).collect();
    let mut from_base = version.base_values(&undecided)?.into_iter();
    Ok(overlaid.into_iter().filter_map(|values| values.or_else(|| from_base.next())).collect())
}
