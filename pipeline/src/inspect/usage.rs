//! Where a table's bytes go, column by column, and which option would save most.
//!
//! Rows are in hash order, so the first ones of a shard are a random sample. Every figure here
//! is an estimate from that sample.

use std::collections::HashSet;

use keyship_artifacts::compress::{ColumnCode, TextSample, bits_for, bytes_for};
use keyship_artifacts::manifest::{CompressLevel, IndexCoding, Manifest, ShardFile};
use keyship_artifacts::schema::DataType;
use keyship_artifacts::shard::Directory;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Result, Version, paths};
use keyship_store::{Published, Store, block_on};
use serde::Serialize;

use super::Info;
use crate::compression_trial::{ByteStrings, CompressionTrial, WORTHWHILE};
use crate::publish::Location;
use crate::stored::load_codec;

/// Pieces that are learned from less would promise too little.
const SAMPLE_BYTES: u64 = 2 << 20;
const SAMPLE_ROWS: u64 = 1 << 15;
/// What the sample may come to once it is unpacked.
const SAMPLE_CELL_BYTES: usize = 4 << 20;
/// The signature that is suggested: one absent key in 65,536 passes.
const SUGGESTED_SIGNATURE_BYTES: f64 = 2.0;
/// What `compact` takes, as a part of `fast`.
const COMPACT_INDEX: f64 = 2.5 / 2.96;

/// A version and where its bytes go, as `keyship info --json` prints it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Description {
    /// What [`info`](crate::info) gives.
    #[serde(flatten)]
    pub info: Info,
    /// About how much each column takes. Empty if there is no row to sample.
    pub column_bytes: Vec<NamedBytes>,
    /// About how much each option of a build would save, the largest saving first.
    pub savings: Vec<NamedBytes>,
}

/// Some bytes, and the column or option that they belong to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NamedBytes {
    /// The column's name, or the option as it is typed.
    pub name: String,
    /// The estimate.
    pub bytes: u64,
}

/// The first rows of a shard.
struct Sample {
    rows: u64,
    /// By column: the plain cells, and the bits that were stored for them.
    columns: Vec<(ByteStrings, usize)>,
}

/// [`info`](crate::info), with estimates from a sample of about two megabytes of one shard.
///
/// # Errors
/// Those of [`info`](crate::info), and the same for the shard that is sampled.
pub fn describe(table: &Location, version: Option<u64>) -> Result<Description> {
    let Published { entry, manifest } = &block_on(table.0.published(version.map(Version)))?;
    let info = Info::new(entry, manifest);
    let Some(sample) = sample(&table.0, manifest)? else {
        return Ok(Description { info, column_bytes: Vec::new(), savings: Vec::new() });
    };
    let (plan, scale) = (&manifest.plan, manifest.rows() as f64 / sample.rows as f64);
    let share =
        |name: &str, bytes: f64| NamedBytes { name: name.into(), bytes: bytes.max(0.0) as u64 };
    let stored = |column: usize| sample.columns[column].1 as f64 / 8.0 * scale;
    let column_bytes =
        (0..).zip(&plan.columns).map(|(at, column)| share(&column.name, stored(at))).collect();

    let total = |file| {
        manifest
            .shards
            .iter()
            .filter_map(|shard| shard.file(file))
            .map(|info| info.bytes as f64)
            .sum::<f64>()
    };
    let mut savings = Vec::new();
    let left = |level| -> f64 {
        let columns = plan.columns.iter().zip(&sample.columns);
        let left = columns.map(|(column, (cells, stored_bits))| {
            let stored = *stored_bits as f64 / 8.0 * scale;
            // What is not stored as cells, such as a signature, stays as it is.
            if cells.count() == 0 {
                stored
            } else {
                compressed_bytes(level, &column.data_type, &cells.to_vec(), scale).min(stored)
            }
        });
        left.sum()
    };
    let now: f64 = (0..plan.columns.len()).map(stored).sum();
    if plan.codebook.is_none() {
        savings.push(share("--compress", now - left(CompressLevel::Fast)));
    }
    if plan.compress_level != CompressLevel::Max {
        savings.push(share("--compress-level max", now - left(CompressLevel::Max)));
    }
    if plan.keyless.is_none() && plan.index != IndexCoding::Sparse {
        let keys: f64 = plan.key.iter().map(|&column| stored(column)).sum();
        savings
            .push(share("--keyless 16", keys - SUGGESTED_SIGNATURE_BYTES * manifest.keys() as f64));
    }
    if plan.index == IndexCoding::Fast {
        savings.push(share("--index compact", total(ShardFile::Index) * (1.0 - COMPACT_INDEX)));
    }
    savings.retain(|saving| saving.bytes > 0);
    savings.sort_by_key(|saving| std::cmp::Reverse(saving.bytes));
    Ok(Description { info, column_bytes, savings })
}

/// What `level` would leave of a column that is `scale` times as large as its sampled `cells`.
fn compressed_bytes(
    level: CompressLevel,
    data_type: &DataType,
    cells: &[&[u8]],
    scale: f64,
) -> f64 {
    let is_max = level == CompressLevel::Max;
    let codes_up_to = |greatest: u64| {
        let bits = if is_max { bits_for(greatest) } else { 8 * bytes_for(greatest) };
        (cells.len() * bits) as f64 / 8.0 * scale
    };
    let numbers =
        cells.iter().filter_map(|cell| match Value::decode(data_type, Some(cell)).ok()? {
            Value::UInt(number) => Some(i128::from(number)),
            Value::Bool(yes) if is_max => Some(yes.into()),
            Value::Date(days) => Some(days.into()),
            Value::Int(count)
            | Value::Time(count, _)
            | Value::Duration(count, _)
            | Value::Timestamp(count, ..) => Some(count.into()),
            _ => None,
        });
    if let Some((least, greatest)) = numbers.clone().min().zip(numbers.max()) {
        return codes_up_to((greatest - least) as u64);
    }
    let trial = CompressionTrial::new(data_type, cells);
    let mut least = trial.best_bytes() as f64 * scale;
    if trial.repeats {
        let distinct: HashSet<_> = cells.iter().collect();
        let dictionary: usize = distinct.iter().map(|value| value.len() + 1).sum();
        least = least.min(codes_up_to(distinct.len() as u64) + dictionary as f64);
    }
    if is_max && data_type.width().is_none() {
        let column_bytes = (trial.plain as f64 * scale) as u64;
        let (held_out, training) = match cells.split_at(cells.len() / 8) {
            parts if scale > 1.0 && !parts.0.is_empty() => parts,
            _ => (cells, cells),
        };
        let sample = TextSample { training, held_out, column_bytes };
        let pieces = sample.learn_pieces();
        let bytes = sample.coded_bytes(|cell, out| pieces.encode(cell, out))
            + ColumnCode::Pieces(pieces.into()).stored_bytes() as f64;
        if bytes < WORTHWHILE * column_bytes as f64 {
            least = least.min(bytes);
        }
    }
    least
}

/// Samples the first shard that has rows and is here; a replica may hold only some.
fn sample(store: &Store, manifest: &Manifest) -> Result<Option<Sample>> {
    let codec = load_codec(store, &manifest.plan, &crate::scratch::default_dir())?;
    let is_here = |id| store.local_dir().is_none_or(|root| root.join(paths::shard(id)).exists());
    let Some((number, info)) =
        (0..).zip(&manifest.shards).find(|(_, info)| info.rows > 0 && is_here(info.id()))
    else {
        return Ok(None);
    };
    let path = |file| paths::shard_file(info.id(), file);
    let read = |file, stored: keyship_artifacts::FileInfo| {
        block_on(store.read_file(&path(file), stored.bytes))
    };
    let directory =
        Directory::open(codec.clone(), number, info, store.place(&paths::shard(info.id())), read)?;
    let pages =
        directory.pages_around(0..info.data.map_or(0, |data| data.bytes).min(SAMPLE_BYTES))?;
    let data = if pages.is_empty() {
        Default::default()
    } else {
        block_on(store.read_range(&path(ShardFile::Data), pages))?
    };
    directory.check_pages(0, &data)?;

    let mut sample =
        Sample { rows: 0, columns: vec![Default::default(); codec.plan.columns.len()] };
    let read = |span: std::ops::Range<u64>| {
        data.get(span.start as usize..span.end as usize).ok_or_else(|| directory.malformed())
    };
    let mut cell_bytes = 0;
    // The entry that runs past what was read ends the sample.
    for entry in
        (0..info.keys.min(SAMPLE_ROWS)).map_while(|rank| directory.entry_at(rank, read).ok())
    {
        for (nth, value) in
            directory.values(&entry).map_while(|value| value).take(SAMPLE_ROWS as usize).enumerate()
        {
            let row = directory.row(&entry, None, value)?;
            sample.rows += 1;
            cell_bytes += row.rough_bytes();
            for (column, bits) in directory.stored_bits((nth == 0).then_some(entry.key), value) {
                let (cells, stored) = &mut sample.columns[column];
                row.cell(&codec.shape.fields[column])
                    .flatten()
                    .into_iter()
                    .for_each(|cell| cells.push(cell));
                *stored += bits;
            }
        }
        if cell_bytes > SAMPLE_CELL_BYTES {
            break;
        }
    }
    Ok(Some(sample).filter(|sample| sample.rows > 0))
}
