//! The shards of one manifest, each mapped and verified on its first use.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use keyship_artifacts::cpu::{AnyCpu, Cpu};
use keyship_artifacts::manifest::{Attachment, IndexCoding, Manifest, ShardInfo};
use keyship_artifacts::routing::Routing;
use keyship_artifacts::row_data::PlainRow;
use keyship_artifacts::shard::{Entry, Overlaid, Shard};
use keyship_artifacts::{Digest, Error, KeyHash, Quick, Result, on_cpu, paths};
use keyship_store::folder::{Access, LockedVersion, MappedShard, Subset, load_codec, tag_lines};

use super::overlay::Overlay;
use super::tag_lines::Inherited;
use crate::key::KeyCodec;
use crate::row::links::{LinkedTable, RowReader};
use crate::row::{Found, Row, Rows, Schema};

/// Shards that an earlier version has mapped and whose files are as they were, by id. A version
/// that takes them over has their pages checked and their tag lines unfolded already.
#[derive(Default)]
pub(crate) struct KeptShards(HashMap<Digest, (ShardInfo, Arc<MappedShard>)>);

impl KeptShards {
    pub(crate) fn get(&self, shard: &ShardInfo) -> Option<&Arc<MappedShard>> {
        self.0.get(&shard.id()).filter(|(info, _)| info == shard).map(|(_, mapped)| mapped)
    }
}

/// A table, or one of the indexes, linked tables or halves of an overlay that belong to it.
pub(crate) struct Shards {
    pub(super) schema: Arc<Schema>,
    /// This and `routing` are the schema's, copied to save each lookup some hops.
    pub(super) key: KeyCodec,
    routing: Routing,
    slots: Box<[OnceLock<Arc<MappedShard>>]>,
    pub(super) cpu: AnyCpu,
    pub(super) has_plain_rows: bool,
    pub(super) overlay: Option<Box<Overlay>>,
    pub(super) has_tag_lines: bool,
    pub(super) inherited_lines: Inherited,
    /// The `--also-by` indexes, by column.
    pub(super) indexes: Vec<(usize, Shards)>,
    links: Vec<Arc<Shards>>,
    pub(super) infos: Vec<ShardInfo>,
    pub(super) subset: Subset,
    pub(super) root: PathBuf,
    pub(super) access: Access,
    /// A linked table lives as long as any `OwnedRow` that leads to it, and so must its files.
    _held: Arc<LockedVersion>,
}

impl Shards {
    pub(super) fn open(
        root: &Path,
        manifest: Manifest,
        access: Access,
        held: &Arc<LockedVersion>,
    ) -> Result<Self> {
        let open = |table: Attachment| {
            Self::open(root, table.manifest, access, held).map(|shards| (table.column, shards))
        };
        let codebook =
            manifest.plan.codebook.as_ref().map(|info| root.join(paths::shard(info.id())));
        let columns = manifest.visible_columns();
        let codec = load_codec(manifest.plan, codebook.as_deref())?;
        let is_for_disk = codec.plan.index == IndexCoding::Sparse && access == Access::Resident;
        let open_overlay = |overlay: Box<keyship_artifacts::manifest::Overlay>| {
            let rows = Self::open(root, overlay.rows, access, held)?;
            let deleted = Self::open(root, overlay.deleted, access, held)?;
            Ok::<_, Error>(Box::new(Overlay::new(rows, deleted, overlay.counts)))
        };
        let overlay = manifest.overlay.map(open_overlay).transpose()?;
        let (mut links, mut linked) = (Vec::new(), Vec::new());
        for link in manifest.links {
            let (column, table) = open(link).map(|(column, table)| (column, Arc::new(table)))?;
            linked.push((column, Some(table.clone() as Arc<dyn LinkedTable>)));
            links.push(table);
        }
        let schema = Schema::new(codec, columns, linked);
        Ok(Self {
            key: schema.key.clone(),
            routing: schema.codec.plan.routing.clone(),
            slots: manifest.shards.iter().map(|_| OnceLock::new()).collect(),
            cpu: AnyCpu::best(),
            has_plain_rows: schema.codec.plan.has_plain_rows(),
            overlay,
            has_tag_lines: false,
            inherited_lines: Inherited::default(),
            indexes: manifest.indexes.into_iter().map(open).collect::<Result<_>>()?,
            links,
            infos: manifest.shards,
            subset: Subset::default(),
            root: root.to_owned(),
            access: if is_for_disk { Access::Paged } else { access },
            _held: held.clone(),
            schema,
        })
    }

    /// The number of the shard that `key` belongs to.
    #[inline(always)]
    pub(super) fn route(&self, key: &[u8], hash: KeyHash) -> u32 {
        self.routing.shard(key, hash, self.slots.len() as u32)
    }

    /// The same where no lookup follows, so that a long key need not be hashed whole.
    pub(super) fn route_alone(&self, key: &[u8]) -> u32 {
        self.routing.shard_of(key, self.slots.len() as u32)
    }

    #[inline(always)]
    pub(super) fn shard(&self, number: u32) -> Result<&Shard> {
        match self.slots[number as usize].get() {
            Some(mapped) => Ok(&mapped.shard),
            None => Ok(&self.map(number)?.shard),
        }
    }

    #[cold]
    pub(super) fn map(&self, number: u32) -> Result<&MappedShard> {
        if let Some(mapped) = self.slots[number as usize].get() {
            return Ok(mapped);
        }
        if !self.subset.contains(number) {
            return Err(Error::call(format_args!(
                "{}: this replica does not hold shard {number}; ask one that does, or sync that shard too",
                self.root.display()
            )));
        }
        let info = &self.infos[number as usize];
        let folder = self.root.join(paths::shard(info.id()));
        let codec = Arc::clone(&self.schema.codec);
        let mapped = MappedShard::open(codec, number, info, &folder, self.access)?;
        if self.has_tag_lines {
            tag_lines::load(&self.root, info.id(), &mapped);
        }
        // Threads that get here together each map it, and all but one drop theirs.
        Ok(self.slots[number as usize].get_or_init(|| Arc::new(mapped)))
    }

    /// The numbers of the shards that can be read here.
    pub(super) fn held(&self) -> impl Iterator<Item = u32> {
        (0..self.slots.len() as u32).filter(|&number| self.subset.contains(number))
    }

    /// The shards that have been used so far, with their numbers.
    pub(super) fn mapped(&self) -> impl Iterator<Item = (u32, &MappedShard)> {
        (0..).zip(&self.slots).filter_map(|(number, slot)| Some((number, &**slot.get()?)))
    }

    /// The same without their numbers, and with those of the attached tables.
    pub(super) fn all_mapped(&self) -> Vec<&MappedShard> {
        let attached = self.attached().flat_map(Self::all_mapped);
        self.mapped().map(|(_, mapped)| mapped).chain(attached).collect()
    }

    fn attached(&self) -> impl Iterator<Item = &Self> {
        let overlay = self.overlay.iter().flat_map(|overlay| [&overlay.rows, &overlay.deleted]);
        let indexes = self.indexes.iter().map(|(_, index)| index);
        indexes.chain(self.links.iter().map(Arc::as_ref)).chain(overlay)
    }

    /// Adds the shards that the next version can take over, here and in the attached tables.
    pub(super) fn keep(&self, kept: &mut KeptShards) {
        for (slot, info) in self.slots.iter().zip(&self.infos) {
            if let Some(mapped) = slot.get().filter(|it| it.has_changed_files() == Ok(false)) {
                kept.0.insert(info.id(), (info.clone(), mapped.clone()));
            }
        }
        self.attached().for_each(|table| table.keep(kept));
    }

    /// Takes over those of `kept` that it has too, here and in the attached tables.
    pub(super) fn take_over(&self, kept: &KeptShards) {
        for number in self.held() {
            let fits = |mapped: &&Arc<MappedShard>| {
                let header = mapped.shard.directory().header();
                // Lines in memory keep those of their whole version alive. That pays only under
                // an overlay, whose versions come too quickly to copy them each time.
                (header.plan, header.number) == (self.schema.codec.fingerprint(), number)
                    && (self.overlay.is_some() || mapped.tag_lines_in_memory().is_none())
            };
            if let Some(mapped) = kept.get(&self.infos[number as usize]).filter(fits) {
                self.slots[number as usize].set(mapped.clone()).ok();
            }
        }
        self.attached().for_each(|table| table.take_over(kept));
    }

    /// Maps and visits every shard that is held, here and in the attached tables.
    pub(crate) fn visit(&self, visit: &dyn Fn(&Shard) -> Result<()>) -> Result<()> {
        self.held().try_for_each(|number| visit(self.shard(number)?))?;
        self.attached().try_for_each(|table| table.visit(visit))
    }

    /// The keys of each shard, with the overlay's changes.
    pub(super) fn key_counts(&self) -> Vec<u64> {
        match &self.overlay {
            Some(overlay) => overlay.counts.iter().map(|shard| shard.keys).collect(),
            None => self.infos.iter().map(|shard| shard.keys).collect(),
        }
    }

    /// The entry of a key record.
    pub(super) fn find(&self, key: &[u8]) -> Result<Option<Found<'_>>> {
        self.find_then(key, |shard, entry| Ok((shard, entry)))
    }

    /// The row of a key record, in a table that is not a list.
    #[inline(always)]
    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Row<'_>>> {
        let found = match <&[u8; 8]>::try_from(key) {
            _ if !self.has_plain_rows => Quick::Unsure,
            // Compiled apart for this one length, which folds the hash and the comparison.
            Ok(integer) => self.get_plain(integer),
            Err(_) => self.get_plain_of_any_length(key),
        };
        match found {
            Quick::Found(row) => Ok(Some(Row { schema: &self.schema, data: row.into() })),
            Quick::Absent => Ok(None),
            Quick::Unsure => self.get_any(key),
        }
    }

    fn get_plain_of_any_length(&self, key: &[u8]) -> Quick<PlainRow<'_>> {
        self.get_plain(key)
    }

    /// The short path. Under an overlay it is for the keys that the filter rules out.
    #[inline(always)]
    pub(super) fn get_plain(&self, key: &[u8]) -> Quick<PlainRow<'_>> {
        let hash = KeyHash::of(key);
        if self.overlay.as_ref().is_some_and(|overlay| !overlay.passes_by(hash)) {
            return Quick::Unsure;
        }
        match self.slots.get(self.route(key, hash) as usize).and_then(OnceLock::get) {
            Some(mapped) => mapped.shard.get_quickly(self.cpu, hash, key),
            None => Quick::Unsure,
        }
    }

    fn get_any(&self, key: &[u8]) -> Result<Option<Row<'_>>> {
        self.find_then(
            key,
            #[inline(always)]
            |shard, entry| self.row((shard, entry), Some(key), entry.payload),
        )
    }

    #[inline(always)]
    fn find_then<'t, T>(
        &'t self,
        key: &[u8],
        then: impl FnOnce(&'t Shard, Entry<'t>) -> Result<T>,
    ) -> Result<Option<T>> {
        on_cpu!(self.cpu, |cpu| self.find_on(cpu, key, then))
    }

    #[inline(always)]
    fn find_on<'t, T>(
        &'t self,
        cpu: impl Cpu,
        key: &[u8],
        then: impl FnOnce(&'t Shard, Entry<'t>) -> Result<T>,
    ) -> Result<Option<T>> {
        let hash = KeyHash::of(key);
        let Some(shard) = self.deciding_shard(key, hash)? else { return Ok(None) };
        match shard.get_on(cpu, hash, key)? {
            Some(entry) => Ok(Some(then(shard, entry)?)),
            None => Ok(None),
        }
    }

    /// The shard to look `key` up in: the overlay's if it sets the key, and none if it deletes it.
    #[inline(always)]
    pub(super) fn deciding_shard(&self, key: &[u8], hash: KeyHash) -> Result<Option<&Shard>> {
        // First, since the overlay also has keys of shards that a replica does not hold.
        let shard = self.shard(self.route(key, hash))?;
        let Some(overlay) = self.overlay.as_ref().filter(|overlay| !overlay.passes_by(hash)) else {
            return Ok(Some(shard));
        };
        Ok(match overlay.find(hash, key)? {
            (over, Some(Overlaid::Set(_))) => Some(over.rows),
            (_, Some(Overlaid::Deleted)) => None,
            (_, None) => Some(shard),
        })
    }

    /// The row for one of the stored values of an entry.
    #[inline(always)]
    pub(super) fn row<'t>(
        &'t self,
        (shard, entry): Found<'t>,
        known_key: Option<&[u8]>,
        value: &'t [u8],
    ) -> Result<Row<'t>> {
        Ok(Row {
            schema: &self.schema,
            data: shard.directory().row_on_demand(&entry, known_key, value)?,
        })
    }
}

impl LinkedTable for Shards {
    fn rows_at_place(&self, place: u64) -> Result<Rows<'_>> {
        let (number, rank) = self.schema.codec.plan.split_place(place);
        let shard = self.shard(number)?;
        Rows::of_entry(&self.schema, Some((shard, shard.entry_at(rank)?)))
    }
}

impl RowReader for Shards {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn indexes(&self) -> &[(usize, Self)] {
        &self.indexes
    }

    fn overlay_rows(&self) -> Option<&Self> {
        self.overlay.as_ref().map(|overlay| &overlay.rows)
    }

    async fn unhidden<'t>(&self, rows: Vec<Row<'t>>) -> Result<Vec<Row<'t>>> {
        let (Some(overlay), mut kept) = (&self.overlay, Vec::new()) else { return Ok(rows) };
        for row in rows {
            let (key, hash) = (row.data.key(), KeyHash::of(row.data.key()));
            if overlay.passes_by(hash) || overlay.find(hash, key)?.1.is_none() {
                kept.push(row);
            }
        }
        Ok(kept)
    }

    fn check_held(&self, key: &[u8]) -> Result<()> {
        self.shard(self.route(key, KeyHash::of(key))).map(drop)
    }

    async fn rows_of(&self, key: &[u8]) -> Result<Rows<'_>> {
        Rows::of_entry(&self.schema, self.find(key)?)
    }

    async fn rows_at(&self, places: &[u64]) -> Result<Vec<Rows<'_>>> {
        places.iter().map(|&place| self.rows_at_place(place)).collect()
    }
}
