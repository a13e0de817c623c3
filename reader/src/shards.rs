//! The shards of one manifest, each mapped and verified on its first use.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use keyship_artifacts::cpu::{AnyCpu, Cpu};
use keyship_artifacts::manifest::{Attachment, IndexCoding, Manifest, ShardInfo};
use keyship_artifacts::shard::{Entry, PlainRow, Shard};
use keyship_artifacts::{Error, KeyHash, Quick, Result, on_cpu, paths};
use keyship_store::folder::{Access, MappedShard, Subset, load_scheme};

use crate::row::Row;
use crate::schema::Schema;

/// A table, or one of the indexes or linked tables that are attached to it.
pub(crate) struct Shards {
    pub(crate) schema: Schema,
    pub(crate) cpu: AnyCpu,
    has_short_path: bool,
    /// The `--also-by` indexes, by column.
    pub(crate) indexes: Vec<(usize, Shards)>,
    slots: Box<[OnceLock<Box<MappedShard>>]>,
    pub(crate) infos: Vec<ShardInfo>,
    pub(crate) subset: Subset,
    root: PathBuf,
    access: Access,
}

/// An entry, with the shard that can decode it.
pub(crate) type Found<'t> = (&'t Shard, Entry<'t>);

impl Shards {
    pub(crate) fn open(root: &Path, manifest: Manifest, access: Access) -> Result<Self> {
        let attach = |tables: Vec<Attachment>| -> Result<Vec<(usize, Self)>> {
            let open =
                |table: Attachment| Ok((table.column, Self::open(root, table.manifest, access)?));
            tables.into_iter().map(open).collect()
        };
        let codebook =
            manifest.plan.codebook.as_ref().map(|info| root.join(paths::shard(info.id())));
        let columns = manifest.visible_columns();
        let scheme = load_scheme(manifest.plan, codebook.as_deref())?;
        let is_for_disk = scheme.plan.index == IndexCoding::Sparse && access == Access::Resident;
        let links =
            attach(manifest.links)?.into_iter().map(|(column, table)| (column, Some(table)));
        let has_short_path = scheme.plan.index == IndexCoding::Fast && scheme.plan.has_plain_rows();
        Ok(Self {
            has_short_path,
            schema: Schema::new(scheme, columns, links.collect()),
            cpu: AnyCpu::best(),
            indexes: attach(manifest.indexes)?,
            slots: manifest.shards.iter().map(|_| OnceLock::new()).collect(),
            infos: manifest.shards,
            subset: Subset::default(),
            root: root.to_owned(),
            access: if is_for_disk { Access::Paged } else { access },
        })
    }

    /// The number of the shard that `key` belongs to.
    #[inline(always)]
    pub(crate) fn route(&self, key: &[u8], hash: KeyHash) -> u32 {
        let plan = &self.schema.scheme.plan;
        plan.routing.shard(key, hash, plan.shard_count)
    }

    #[inline(always)]
    pub(crate) fn shard(&self, number: u32) -> Result<&Shard> {
        match self.slots[number as usize].get() {
            Some(mapped) => Ok(&mapped.shard),
            None => self.map(number),
        }
    }

    #[cold]
    fn map(&self, number: u32) -> Result<&Shard> {
        if !self.subset.contains(number) {
            return Err(Error::call(format_args!(
                "{}: this replica does not hold shard {number}; ask one that does, or sync that shard too",
                self.root.display()
            )));
        }
        let info = &self.infos[number as usize];
        let folder = self.root.join(paths::shard(info.id()));
        let scheme = Arc::clone(&self.schema.scheme);
        let mapped = MappedShard::open(scheme, number, info, &folder, self.access)?;
        // Threads that get here together each map it, and all but one drop theirs.
        Ok(&self.slots[number as usize].get_or_init(|| Box::new(mapped)).shard)
    }

    /// Maps and visits every shard that is held, here and in the attached tables.
    pub(crate) fn visit(&self, visit: &dyn Fn(&Shard) -> Result<()>) -> Result<()> {
        let mut held = (0..self.slots.len() as u32).filter(|&number| self.subset.contains(number));
        held.try_for_each(|number| visit(self.shard(number)?))?;
        let links = self.schema.links.iter().filter_map(|(_, table)| table.as_ref());
        self.indexes
            .iter()
            .map(|(_, index)| index)
            .chain(links)
            .try_for_each(|table| table.visit(visit))
    }

    /// The entry of a key record.
    pub(crate) fn find(&self, key: &[u8]) -> Result<Option<Found<'_>>> {
        self.find_then(key, |shard, entry| Ok((shard, entry)))
    }

    /// The row of a key record, in a table that is not a list.
    #[inline(always)]
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Row<'_>>> {
        let found = match key.try_into() {
            _ if !self.has_short_path => Quick::Unsure,
            Ok(integer) => self.get_integer_quickly(u64::from_le_bytes(integer)),
            Err(_) => self.get_quickly(key),
        };
        match found {
            Quick::Found(row) => Ok(Some(Row { schema: &self.schema, data: row.into() })),
            Quick::Absent => Ok(None),
            Quick::Unsure => self.get_any(key),
        }
    }

    /// Compiled for this one length, which folds the hash and the comparison.
    fn get_integer_quickly(&self, key: u64) -> Quick<PlainRow<'_>> {
        on_cpu!(self.cpu, |cpu| self.get_quickly_on(cpu, &key.to_le_bytes()))
    }

    fn get_quickly(&self, key: &[u8]) -> Quick<PlainRow<'_>> {
        on_cpu!(self.cpu, |cpu| self.get_quickly_on(cpu, key))
    }

    #[inline(always)]
    fn get_quickly_on(&self, cpu: impl Cpu, key: &[u8]) -> Quick<PlainRow<'_>> {
        let hash = KeyHash::of(key);
        match self.slots.get(self.route(key, hash) as usize).and_then(OnceLock::get) {
            Some(mapped) => mapped.shard.get_quickly(cpu, hash, key),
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
        let shard = self.shard(self.route(key, hash))?;
        match shard.get_on(cpu, hash, key)? {
            Some(entry) => Ok(Some(then(shard, entry)?)),
            None => Ok(None),
        }
    }

    /// The entry at a place that a link or an index stores.
    pub(crate) fn at(&self, place: u64) -> Result<Found<'_>> {
        let (number, rank) = self.schema.scheme.plan.split_place(place);
        let shard = self.shard(number)?;
        Ok((shard, shard.entry_at(rank)?))
    }

    /// The row for one of the stored values of an entry.
    #[inline(always)]
    pub(crate) fn row<'t>(
        &'t self,
        (shard, entry): Found<'t>,
        known_key: Option<&[u8]>,
        value: &'t [u8],
    ) -> Result<Row<'t>> {
        Ok(Row { schema: &self.schema, data: shard.directory().row(&entry, known_key, value)? })
    }
}
