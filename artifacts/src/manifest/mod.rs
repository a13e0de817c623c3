//! The manifest: everything that a reader needs to know about a version's rows.
//!
//! It holds only what decides or describes the shards' bytes, and every shard records the
//! fingerprint of its plan. So two manifests have one digest exactly when their shards are equal.

mod overlay;

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::routing::Routing;
use crate::schema::{Column, DataType, MAX_NESTING};
use crate::{Digest, Error, FIRST_FORMAT, FileInfo, Result, check_format};
use overlay::OVERLAY_FORMAT;
pub use overlay::{Overlay, ShardCounts};

/// The most shards in a table.
pub const MAX_SHARDS: u32 = 1 << 16;
/// The most columns in a table.
pub const MAX_COLUMNS: usize = 1 << 16;
/// The largest row, key included.
pub const MAX_ROW_BYTES: usize = 64 << 20;
/// The largest manifest or log entry that a reader loads.
pub const MAX_MANIFEST_BYTES: u64 = 256 << 20;

/// How a shard's index is coded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum IndexCoding {
    /// Under 3 bits a key, and the quickest.
    #[default]
    Fast,
    /// About 2.5 bits a key.
    Compact,
    /// Finds a block of rows, which is then scanned; well under 1 bit a key.
    Sparse,
}

/// Which codings a compressed table may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CompressLevel {
    /// Those of format 1.
    #[default]
    Fast,
    /// Pieces and fields of bits too, which are of format 2.
    Max,
}

impl CompressLevel {
    fn is_fast(&self) -> bool {
        *self == Self::Fast
    }
}

/// The choices that, with the rows, decide every byte of a set of shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// All columns, keys included, in the order in which they are printed.
    pub columns: Vec<Column>,
    /// The positions in `columns` of the key's parts.
    pub key: Vec<usize>,
    /// Whether a key may have many rows.
    pub list: bool,
    /// The number of shards.
    pub shard_count: u32,
    /// How a key finds its shard.
    pub routing: Routing,
    /// How a key finds its rank in the shard.
    pub index: IndexCoding,
    /// If keys are not stored, the bits of signature that stand in for each.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keyless: Option<u8>,
    /// If rows are compressed, the symbol tables and dictionaries: a shard with only a `meta.bin`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub codebook: Option<ShardInfo>,
    /// How far they are compressed, if they are.
    #[serde(default, skip_serializing_if = "CompressLevel::is_fast")]
    pub compress_level: CompressLevel,
}

impl Plan {
    /// What each shard records, so that it cannot be read under another plan.
    pub fn fingerprint(&self) -> Digest {
        Digest::of(&serde_json::to_vec(self).expect("a plan has no map to fail on"))
    }

    /// The lowest format that holds its shards.
    pub fn format(&self) -> u32 {
        if self.compress_level.is_fast() { FIRST_FORMAT } else { 2 }
    }

    /// The columns that make the key, in key order.
    pub fn key_columns(&self) -> impl Iterator<Item = &Column> + Clone {
        self.key.iter().map(|&position| &self.columns[position])
    }

    /// Whether every block of data is one key and one value, both stored as they are.
    pub fn has_plain_rows(&self) -> bool {
        !self.list
            && self.index != IndexCoding::Sparse
            && self.keyless.is_none()
            && self.codebook.is_none()
    }

    /// The *place* of an entry: the one number that a link or an index stores for it.
    pub fn place(&self, shard: u32, rank: u64) -> u64 {
        rank * u64::from(self.shard_count) + u64::from(shard)
    }

    /// The shard and the rank of a place.
    pub fn split_place(&self, place: u64) -> (u32, u64) {
        let count = u64::from(self.shard_count);
        ((place % count) as u32, place / count)
    }

    /// What is wrong with the plan, if anything. Later stages trust a plan that passed.
    pub fn check(&self) -> Result<(), &'static str> {
        let is_key = |&position: &usize| {
            self.columns.get(position).is_some_and(|c| c.data_type.can_be_key())
        };
        let mut key = self.key.clone();
        key.sort_unstable();
        key.dedup();
        let widths = self.columns.iter().filter_map(|column| column.data_type.width());
        if self.columns.len() > MAX_COLUMNS || widths.fold(0, usize::saturating_add) > MAX_ROW_BYTES
        {
            Err("the columns are too many or too wide")
        } else if key.is_empty() || key.len() != self.key.len() || !key.iter().all(is_key) {
            Err("the key is not a set of key columns")
        } else if self.columns.iter().any(|column| column.data_type.nesting() > MAX_NESTING) {
            Err("a column is nested too deeply")
        } else if !(1..=MAX_SHARDS).contains(&self.shard_count) {
            Err("the shard count is out of range")
        } else if self.keyless.is_some_and(|bits| bits > 64 || self.index == IndexCoding::Sparse) {
            Err("the signature is too long, or the index is sparse")
        } else {
            Ok(())
        }
    }
}

/// One of the files in a shard's folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ShardFile {
    /// The rows, in hash order.
    Data,
    /// From a hash to a rank.
    Index,
    /// From a rank to a place in the data.
    Offsets,
    /// Counts, codings and checksums.
    Meta,
}

impl ShardFile {
    /// Every kind, in the order of upload: a shard whose `meta.bin` is there was put whole.
    pub const ALL: [Self; 4] = [Self::Data, Self::Index, Self::Offsets, Self::Meta];

    /// Its file name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Data => "data.bin",
            Self::Index => "index.bin",
            Self::Offsets => "offsets.bin",
            Self::Meta => "meta.bin",
        }
    }
}

/// A shard as the manifest describes it. A file that would be empty is not stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardInfo {
    /// Its rows.
    pub rows: u64,
    /// Its distinct keys.
    pub keys: u64,
    /// `meta.bin`, which holds the digests of the other files.
    pub meta: FileInfo,
    /// `index.bin`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<FileInfo>,
    /// `offsets.bin`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offsets: Option<FileInfo>,
    /// `data.bin`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<FileInfo>,
}

impl ShardInfo {
    /// The name of its folder.
    pub fn id(&self) -> Digest {
        self.meta.digest
    }

    /// One of its files, if it has it.
    pub fn file(&self, file: ShardFile) -> Option<FileInfo> {
        match file {
            ShardFile::Data => self.data,
            ShardFile::Index => self.index,
            ShardFile::Offsets => self.offsets,
            ShardFile::Meta => Some(self.meta),
        }
    }

    /// The files that it has, `meta.bin` last.
    pub fn files(&self) -> impl Iterator<Item = (ShardFile, FileInfo)> {
        ShardFile::ALL.into_iter().filter_map(|file| Some((file, self.file(file)?)))
    }

    /// The size of all its files.
    pub fn bytes(&self) -> u64 {
        self.files().fold(0, |sum, (_, info)| sum.saturating_add(info.bytes))
    }
}

/// A table that belongs to one column of another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    /// The column's position in the plan.
    pub column: usize,
    /// The attached table. Its shards are stored, shipped and collected with the owner's.
    pub manifest: Manifest,
}

/// The rows of a version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// The lowest format that holds the version.
    pub format: u32,
    /// How the shards were made.
    pub plan: Plan,
    /// The shards, by number.
    pub shards: Vec<ShardInfo>,
    /// For each `--also-by` column, a table from its values to the places of the rows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<Attachment>,
    /// For each `--link` column, the version of the other table whose places it stores.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<Attachment>,
    /// The changes that lie over the shards, if `update --layered` left any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overlay: Option<Box<Overlay>>,
}

/// How much a version holds.
#[derive(Clone, Copy, Debug)]
pub struct Totals {
    /// [`Manifest::rows`].
    pub rows: u64,
    /// [`Manifest::keys`].
    pub keys: u64,
    /// The size of every shard folder that it needs.
    pub bytes: u64,
}

impl Manifest {
    /// A manifest with no attachments.
    pub fn new(plan: Plan, shards: Vec<ShardInfo>) -> Self {
        let (indexes, links) = (Vec::new(), Vec::new());
        Self { format: plan.format(), plan, shards, indexes, links, overlay: None }
    }

    /// The same shards under another overlay or none, in the lowest format that holds them.
    pub fn with_overlay(self, overlay: Option<Overlay>) -> Self {
        let attached = self.indexes.iter().chain(&self.links).map(|table| table.manifest.format);
        let formats = attached.chain(overlay.as_ref().map(|_| OVERLAY_FORMAT));
        let format = formats.fold(self.plan.format(), u32::max);
        Self { format, overlay: overlay.map(Box::new), ..self }
    }

    /// The stored file.
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a manifest has no map to fail on")
    }

    /// The name of the stored file, and the `digest` that commands print.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.encode())
    }

    /// Reads and checks the manifest named `digest`. Errors name `file`.
    pub fn decode(bytes: &[u8], digest: Digest, file: &dyn fmt::Display) -> Result<Self> {
        if Digest::of(bytes) != digest {
            return Err(Error::damaged(file, "its digest does not match its name"));
        }
        let manifest = check_format(bytes, file, |manifest: &Self| manifest.format)?;
        manifest.check().map_err(|cause| Error::damaged(file, cause))?;
        Ok(manifest)
    }

    /// What each shard comes to, with the overlay's changes.
    pub fn counts(&self) -> Vec<ShardCounts> {
        match &self.overlay {
            Some(overlay) => overlay.counts.clone(),
            None => self.shards.iter().map(ShardCounts::of).collect(),
        }
    }

    /// All rows.
    pub fn rows(&self) -> u64 {
        self.counts().iter().fold(0, |sum, shard| sum.saturating_add(shard.rows))
    }

    /// All distinct keys.
    pub fn keys(&self) -> u64 {
        self.counts().iter().fold(0, |sum, shard| sum.saturating_add(shard.keys))
    }

    /// Its rows, keys and bytes.
    pub fn totals(&self) -> Totals {
        let bytes = self.parts().into_iter().map(ShardInfo::bytes).fold(0, u64::saturating_add);
        Totals { rows: self.rows(), keys: self.keys(), bytes }
    }

    /// The type that holds any place in the table.
    pub fn place_type(&self) -> DataType {
        let most_keys = self.shards.iter().map(|shard| shard.keys).max().unwrap_or(0);
        let places = most_keys.saturating_mul(self.plan.shard_count.into());
        if places <= 1 << 32 { DataType::UInt32 } else { DataType::UInt64 }
    }

    /// The columns as users see them: a linked one has the type of the other table's key.
    pub fn visible_columns(&self) -> Vec<Column> {
        let mut columns = self.plan.columns.clone();
        for link in &self.links {
            let target = &link.manifest.plan;
            let key_type = target.columns[target.key[0]].data_type.clone();
            match &mut columns[link.column].data_type {
                DataType::List(item) => **item = key_type,
                whole => *whole = key_type,
            }
        }
        columns
    }

    /// The shard folders that are not among [`Manifest::shards`]: the codebook, and all those
    /// of indexes, linked tables and the overlay.
    pub fn attached_parts(&self) -> Vec<&ShardInfo> {
        let attached = self.indexes.iter().chain(&self.links);
        let attached = attached.flat_map(|table| table.manifest.parts());
        let overlay = self.overlay.iter().flat_map(|overlay| overlay.parts());
        self.plan.codebook.iter().chain(attached).chain(overlay).collect()
    }

    /// Every shard folder that the version needs.
    pub fn parts(&self) -> Vec<&ShardInfo> {
        self.shards.iter().chain(self.attached_parts()).collect()
    }

    fn check(&self) -> Result<(), &'static str> {
        self.plan.check()?;
        if self.shards.len() != self.plan.shard_count as usize {
            return Err("the shard count does not match the shards");
        }
        self.indexes.iter().chain(&self.links).try_for_each(|table| {
            self.plan.columns.get(table.column).ok_or("an attachment names no column")?;
            table.manifest.check_attached()
        })?;
        self.overlay.as_ref().map_or(Ok(()), |overlay| overlay.check(self))
    }

    /// An attached table is reached by places, which an overlay would not change.
    fn check_attached(&self) -> Result<(), &'static str> {
        if self.overlay.is_some() { Err("an attached table has an overlay") } else { self.check() }
    }
}
