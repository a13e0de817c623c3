//! The facts about a version that its log entry and manifest hold.

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{
    Attachment, CompressLevel, IndexCoding, Manifest, ShardCounts, ShardFile, ShardInfo,
};
use keyship_artifacts::shard::TagLines;
use keyship_artifacts::{Result, Version};
use keyship_store::block_on;
use serde::Serialize;

use crate::publish::{Location, format_time};
use crate::source_version::SourceVersion;

/// Describes `version` of a table, or else its newest. It reads no shard.
///
/// # Errors
/// `FixCall` if there is no such table or version; `FetchAgain` if the version is damaged or was
/// collected; `Upgrade` if a newer release wrote it; `Retry` if the store fails.
pub fn info(table: &Location, version: Option<u64>) -> Result<Info> {
    let published = block_on(table.0.published(version.map(Version)))?;
    Ok(Info::new(&published.entry, &published.manifest))
}

/// A version of a table, as far as its log entry and manifest tell.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// Its number, from 1.
    pub version: u64,
    /// Equal for two versions exactly when their shards' bytes are.
    pub digest: String,
    /// The lowest format that holds it, which a reader must know.
    pub format: u32,
    /// When it was published, in ISO 8601.
    pub created: String,
    /// Whether builds and updates are refused until a release.
    pub held: bool,
    /// Its rows.
    pub rows: u64,
    /// Its distinct keys, which are fewer in a list table.
    pub keys: u64,
    /// The names of the key's columns.
    pub key: Vec<String>,
    /// Whether a key may have many rows.
    pub list: bool,
    /// Its columns.
    pub schema: Vec<ColumnInfo>,
    /// Its shards, by number.
    pub shards: Vec<ShardSummary>,
    /// The changes that lie over the shards, if a layered update has left any.
    pub overlay: Option<OverlayInfo>,
    /// Its size.
    pub bytes: ByteCounts,
    /// `fast`, `compact` or `sparse`.
    pub index: &'static str,
    /// All of `index.bin`, for each key.
    pub index_bits_per_key: f64,
    /// How a key finds its shard.
    pub routing: RoutingInfo,
    /// Whether its rows are compressed.
    pub compressed: bool,
    /// `fast` or `max`, if it is compressed.
    pub compress_level: Option<&'static str>,
    /// The bits of signature that stand in for each key, if keys are not stored.
    pub keyless: Option<u8>,
    /// At most this share of lookups of absent keys get a row. It is 0 if keys are stored.
    pub false_positive_rate: f64,
    /// The most memory that a consumer's tag lines take, beside the table's files. It is 0 for a
    /// keyless or sparse table, which has none.
    pub tag_line_bytes: u64,
    /// The Delta table that its rows came from, if they did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<SourceInfo>,
}

/// The changes that are not folded into a table's shards yet.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct OverlayInfo {
    /// The rows that it sets, and one for each key that it deletes.
    pub rows: u64,
    /// The size of its files.
    pub bytes: u64,
}

/// The version of a Delta table that a table has taken.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SourceInfo {
    /// The Delta table's absolute path or URL.
    pub location: String,
    /// The version that was read, or whose changes were applied last.
    pub version: u64,
}

/// A column of a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ColumnInfo {
    /// Its name.
    pub name: String,
    /// Its type, as `--type` spells it.
    #[serde(rename = "type")]
    pub data_type: String,
    /// Whether it has an `--also-by` index.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub indexed: bool,
    /// Whether it is a `--link`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub linked: bool,
}

/// A shard of a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ShardSummary {
    /// The name of its folder.
    pub id: String,
    /// Its rows, with the overlay's changes to them.
    pub rows: u64,
    /// The size of its files.
    pub bytes: u64,
}

/// The size of a version's shards, by what they hold.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ByteCounts {
    /// The rows.
    pub data: u64,
    /// From hashes to ranks.
    pub index: u64,
    /// From ranks to rows.
    pub offsets: u64,
    /// Page checksums and the shards' headers.
    pub meta: u64,
    /// Symbol tables and dictionaries.
    pub codebook: u64,
    /// The `--also-by` indexes.
    pub also_by: u64,
    /// The linked tables.
    pub links: u64,
    /// The overlay.
    pub overlay: u64,
    /// All of these.
    pub total: u64,
}

/// How a key finds its shard.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RoutingInfo {
    /// `learned` or `full`.
    pub kind: &'static str,
    /// Where the learned 8-byte words start in a key.
    pub words: Vec<u32>,
    /// The distinct keys that were sampled, if learning was tried.
    pub sampled_keys: Option<u32>,
    /// A lower bound on the Rényi-2 entropy of the best words.
    pub entropy_bits: Option<f64>,
    /// The entropy that the shard count needs.
    pub needed_bits: Option<f64>,
}

fn sum(sizes: impl Iterator<Item = u64>) -> u64 {
    sizes.fold(0, u64::saturating_add)
}

impl ByteCounts {
    fn new(manifest: &Manifest) -> Self {
        let of = |file| {
            sum(manifest.shards.iter().filter_map(|shard| shard.file(file)).map(|info| info.bytes))
        };
        let whole = |manifest: &Manifest| sum(manifest.parts().into_iter().map(ShardInfo::bytes));
        let attached =
            |tables: &[Attachment]| sum(tables.iter().map(|table| whole(&table.manifest)));
        Self {
            data: of(ShardFile::Data),
            index: of(ShardFile::Index),
            offsets: of(ShardFile::Offsets),
            meta: of(ShardFile::Meta),
            codebook: manifest.plan.codebook.as_ref().map_or(0, ShardInfo::bytes),
            also_by: attached(&manifest.indexes),
            links: attached(&manifest.links),
            overlay: manifest.overlay.as_ref().map_or(0, |overlay| overlay.bytes()),
            total: whole(manifest),
        }
    }
}

impl Info {
    pub(crate) fn new(entry: &LogEntry, manifest: &Manifest) -> Self {
        let (plan, bytes, keys) = (&manifest.plan, ByteCounts::new(manifest), manifest.keys());
        let has = |tables: &[Attachment], column| tables.iter().any(|table| table.column == column);
        let schema =
            manifest.visible_columns().into_iter().enumerate().map(|(at, column)| ColumnInfo {
                name: column.name,
                data_type: column.data_type.to_string(),
                indexed: has(&manifest.indexes, at),
                linked: has(&manifest.links, at),
            });
        let summary = |(shard, counts): (&ShardInfo, ShardCounts)| ShardSummary {
            id: shard.id().to_string(),
            rows: counts.rows,
            bytes: shard.bytes(),
        };

        let with_tag_lines = manifest.shards.iter().filter(|_| TagLines::suit(plan));
        Self {
            version: entry.version.0,
            digest: entry.manifest.to_string(),
            format: manifest.format,
            created: format_time(entry.created_ms),
            held: entry.held,
            rows: manifest.rows(),
            keys,
            key: plan.key_columns().map(|column| column.name.clone()).collect(),
            list: plan.list,
            schema: schema.collect(),
            shards: manifest.shards.iter().zip(manifest.counts()).map(summary).collect(),
            overlay: manifest.overlay.as_ref().map(|overlay| OverlayInfo {
                rows: sum(overlay.tables().into_iter().map(Manifest::rows)),
                bytes: bytes.overlay,
            }),
            index: match plan.index {
                IndexCoding::Compact => "compact",
                IndexCoding::Sparse => "sparse",
                _ => "fast",
            },
            index_bits_per_key: bytes.index as f64 * 8.0 / keys.max(1) as f64,
            bytes,
            routing: RoutingInfo {
                kind: plan.routing.kind(),
                words: plan.routing.words.clone(),
                sampled_keys: entry.routing.map(|evidence| evidence.sampled_keys),
                entropy_bits: entry
                    .routing
                    .map(|evidence| f64::from(evidence.entropy_centibits) / 100.0),
                needed_bits: entry
                    .routing
                    .map(|evidence| f64::from(evidence.needed_centibits) / 100.0),
            },
            compressed: plan.codebook.is_some(),
            compress_level: plan.codebook.as_ref().map(|_| match plan.compress_level {
                CompressLevel::Fast => "fast",
                CompressLevel::Max => "max",
            }),
            keyless: plan.keyless,
            source: SourceVersion::of(entry).map(|SourceVersion { delta, .. }| SourceInfo {
                location: delta.location,
                version: delta.version,
            }),
            tag_line_bytes: sum(with_tag_lines.map(TagLines::most_bytes)),
            false_positive_rate: plan.keyless.map_or(0.0, |bits| 0.5_f64.powi(bits.into())),
        }
    }
}
