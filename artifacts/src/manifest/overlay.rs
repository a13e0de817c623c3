//! The overlay: every change to a version's rows since its shards, the *base*, were written.
//!
//! It is two small tables. A key is in one of them at most, and only while it differs from the
//! base. Both have the base's routing and a shard count that divides the base's, so all changes to
//! one shard of the base lie in one shard of each.

use serde::{Deserialize, Serialize};

use super::{IndexCoding, Manifest, Plan, ShardInfo};

/// The lowest format that holds an overlay. An older release must refuse it, not read past it.
pub(super) const OVERLAY_FORMAT: u32 = 2;
/// An overlay grows to about this part of its base, so their shards end up of one size.
const BASE_SHARDS_A_SHARD: u32 = 64;

/// The changes that lie over a version's shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overlay {
    /// The keys that were set, with all their rows. It has the base's columns, codebook and
    /// `--also-by` columns, and its links are places in the base's linked tables.
    pub rows: Manifest,
    /// The tombstones: the keys of the base that were deleted.
    pub deleted: Manifest,
    /// What each shard of the base comes to.
    pub counts: Vec<ShardCounts>,
    /// The bytes of overlay that were written and that no fold has made up for yet. It tells a
    /// writer when to fold, and a reader nothing.
    pub rewritten: u64,
}

/// One shard of the base, with the overlay's changes to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardCounts {
    /// Its rows.
    pub rows: u64,
    /// Its distinct keys.
    pub keys: u64,
    /// The keys of the overlay that belong to it, tombstones included.
    pub changed: u64,
}

impl ShardCounts {
    /// Those of a shard that has no changes.
    pub fn of(shard: &ShardInfo) -> Self {
        Self { rows: shard.rows, keys: shard.keys, changed: 0 }
    }
}

impl Overlay {
    /// The plans of [`Overlay::rows`] and [`Overlay::deleted`] for a new overlay on `base`.
    pub fn plans(base: &Plan) -> [Plan; 2] {
        let mut counts = (1..=base.shard_count / BASE_SHARDS_A_SHARD).rev();
        let shard_count = counts.find(|&count| base.shard_count.is_multiple_of(count));
        Self::plans_with(base, shard_count.unwrap_or(1))
    }

    fn plans_with(base: &Plan, shard_count: u32) -> [Plan; 2] {
        let rows = Plan { shard_count, index: IndexCoding::Fast, ..base.clone() };
        let deleted = Plan {
            columns: base.key_columns().cloned().collect(),
            key: (0..base.key.len()).collect(),
            list: false,
            codebook: None,
            compress_level: Default::default(),
            ..rows.clone()
        };
        [rows, deleted]
    }

    /// Its two tables: the rows, and the tombstones.
    pub fn tables(&self) -> [&Manifest; 2] {
        [&self.rows, &self.deleted]
    }

    /// The shard of each table that has the changes to shard `number` of the base.
    pub fn shard_over(&self, number: u32) -> u32 {
        number / (self.counts.len() / self.rows.shards.len()) as u32
    }

    /// Its shard folders. The codebook is the base's.
    pub fn parts(&self) -> Vec<&ShardInfo> {
        let indexes = self.rows.indexes.iter().flat_map(|index| index.manifest.parts());
        self.rows.shards.iter().chain(&self.deleted.shards).chain(indexes).collect()
    }

    /// The size of its shard folders.
    pub fn bytes(&self) -> u64 {
        self.parts().into_iter().map(ShardInfo::bytes).fold(0, u64::saturating_add)
    }

    /// What is wrong with it as the overlay of `base`, whose own shards passed their check.
    pub(super) fn check(&self, base: &Manifest) -> Result<(), &'static str> {
        self.tables().into_iter().try_for_each(Manifest::check_attached)?;
        let shard_count = self.rows.plan.shard_count;
        let indexed = |table: &Manifest| Vec::from_iter(table.indexes.iter().map(|it| it.column));
        let fits = base.format >= OVERLAY_FORMAT
            && base.plan.keyless.is_none()
            && base.plan.shard_count.is_multiple_of(shard_count)
            && self.counts.len() == base.shards.len()
            && Self::plans_with(&base.plan, shard_count).each_ref()
                == self.tables().map(|table| &table.plan)
            && indexed(&self.rows) == indexed(base)
            && self.deleted.indexes.is_empty()
            && self.tables().iter().all(|table| table.links.is_empty());
        fits.then_some(()).ok_or("the overlay does not fit the shards under it")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::DataType::{Int32, Text};
    use crate::testing::plan;
    use crate::{FIRST_FORMAT, FileInfo, KeyHash};

    fn empty(plan: Plan) -> Manifest {
        let meta = FileInfo::of(b"");
        let shard = ShardInfo { rows: 0, keys: 0, meta, index: None, offsets: None, data: None };
        Manifest::new(plan.clone(), vec![shard; plan.shard_count as usize])
    }

    fn layered(shard_count: u32) -> Manifest {
        let base = empty(Plan { shard_count, ..plan(&[Text, Int32], 1) });
        let [rows, deleted] = Overlay::plans(&base.plan).map(empty);
        let counts = base.counts();
        base.with_overlay(Some(Overlay { rows, deleted, counts, rewritten: 0 }))
    }

    #[test]
    fn the_changes_to_a_shard_lie_in_one_shard_of_the_overlay() {
        for (shard_count, expected) in [(1, 1), (127, 1), (128, 2), (257, 1), (1000, 10)] {
            let table = layered(shard_count);
            let overlay = table.overlay.as_ref().unwrap();
            assert_eq!(overlay.rows.plan.shard_count, expected);
            for key in (0..5000_u32).map(u32::to_le_bytes) {
                let shard = |count| table.plan.routing.shard(&key, KeyHash::of(&key), count);
                assert_eq!(overlay.shard_over(shard(shard_count)), shard(expected));
            }
        }
    }

    #[test]
    fn an_overlay_needs_format_2_and_must_fit_its_base() {
        let decode = |table: &Manifest| Manifest::decode(&table.encode(), table.digest(), &"f");
        assert_eq!(decode(&layered(4)).map(|table| table.format), Ok(OVERLAY_FORMAT));
        assert_eq!(layered(4).with_overlay(None).format, FIRST_FORMAT);
        let faults: [fn(&mut Overlay); 5] = [
            |overlay| overlay.counts.clear(),
            |overlay| overlay.rows.shards.clear(),
            |overlay| overlay.rows.plan.list = true,
            |overlay| overlay.deleted = overlay.rows.clone(),
            |overlay| overlay.rows.overlay = layered(1).overlay,
        ];
        for fault in faults {
            let mut table = layered(4);
            fault(table.overlay.as_mut().unwrap());
            assert!(decode(&table).is_err());
        }
        assert!(decode(&Manifest { format: FIRST_FORMAT, ..layered(4) }).is_err());
    }
}
