//! Reads a Parquet file's footer, and what the decoder would lose of its leaf columns.

use std::collections::BTreeSet;

use arrow_schema::Schema;
use keyship_artifacts::schema::{DataType, MAX_NESTING};
use keyship_artifacts::text::{parse, write_plain};
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, parquet_to_arrow_schema};
use parquet::basic::{CompressionCodec, Type as Physical};
use parquet::errors::ParquetError;
use parquet::file::metadata::{
    ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader, ParquetStatisticsPolicy,
};
use parquet::schema::types::SchemaDescriptor;

use super::thrift::{self, Fault};
use super::{GUARD, leaves};
use crate::file_bytes::FileBytes;
use crate::formats::arrow::{Leaf, flat_schema};

/// Most footers fit in this much of the file's end, and then take one request.
const LIKELY_BYTES: u64 = 16 << 10;
const LARGEST_BYTES: u64 = 256 << 20;

pub(super) struct Footer {
    pub(super) metadata: ParquetMetaData,
    pub(super) schema: Schema,
    pub(super) leaves: Vec<Leaf>,
    /// The fields that hold integers of over 64 bits.
    pub(super) too_wide: Vec<usize>,
}

pub(super) fn read(source: &FileBytes) -> Result<Footer> {
    let (name, len) = (&*source.name, source.len);
    let mut cursor = source.open(0)?;
    let tail = cursor.bytes(len.saturating_sub(LIKELY_BYTES)..len)?;
    let length = match *tail.last_chunk().unwrap_or(&[0; 8]) {
        [a, b, c, d, b'P', b'A', b'R', b'1'] => u64::from(u32::from_le_bytes([a, b, c, d])),
        [.., b'P', b'A', b'R', b'E'] => {
            return Err(Error::input(format!("{name}: is encrypted; write it without encryption")));
        }
        _ => return Err(GUARD.damaged(name, "it does not end with a Parquet footer")),
    };
    if length + 8 > len || length > LARGEST_BYTES {
        return Err(GUARD.damaged(name, format_args!("its footer claims to have {length} bytes")));
    }
    let footer = match tail.len().checked_sub(length as usize + 8) {
        Some(start) => tail.slice(start..tail.len() - 8),
        None => cursor.bytes(len - 8 - length..len - 8)?,
    };
    let (footer, encrypted) = thrift::vet_footer(&footer).map_err(|fault| match fault {
        Fault::Malformed => GUARD.damaged(name, "its footer is malformed"),
        Fault::TooDeep => Error::input(format!(
            "{name}: a column nests deeper than the limit of {MAX_NESTING}; write the file without it"
        )),
    })?;
    GUARD.run(name, || decode(&footer, &encrypted))
}

fn decode(footer: &[u8], encrypted: &BTreeSet<usize>) -> Result<Footer, ParquetError> {
    let options = ParquetMetaDataOptions::new()
        .with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
        .with_encoding_stats_policy(ParquetStatisticsPolicy::SkipAll);
    let decode =
        |options| ParquetMetaDataReader::decode_metadata_with_options(footer, Some(options));
    let mut metadata = decode(&options)?;
    let mut notes = metadata.file_metadata().key_value_metadata().cloned().unwrap_or_default();
    let declared = notes.iter_mut().find(|pair| pair.key == ARROW_SCHEMA_META_KEY);
    let (mut leaves, stripped) =
        leaves::classify(metadata.file_metadata().schema_descr(), declared.is_some())?;
    if let Some(root) = stripped {
        metadata = decode(&options.clone().with_schema(SchemaDescriptor::new(root).into()))?;
    }
    let too_wide = declared.and_then(|pair| mend_arrow_schema(pair.value.as_mut()?));
    let columns = metadata.file_metadata().schema_descr();
    let schema = parquet_to_arrow_schema(columns, Some(&notes)).or_else(|_| {
        // Of all that an Arrow schema adds, only a duration would be misread without it.
        for (leaf, column) in leaves.iter_mut().zip(columns.columns()) {
            if *leaf == Leaf::Plain
                && column.physical_type() == Physical::INT64
                && column.logical_type_ref().is_none()
            {
                *leaf = Leaf::Unknown;
            }
        }
        notes.retain(|pair| pair.key != ARROW_SCHEMA_META_KEY);
        parquet_to_arrow_schema(columns, Some(&notes))
    })?;
    for group in metadata.row_groups() {
        for (at, (leaf, chunk)) in leaves.iter_mut().zip(group.columns()).enumerate() {
            if encrypted.contains(&at) {
                *leaf = Leaf::Unreadable("it is encrypted; write it without encryption");
            } else if chunk.compression_codec() == CompressionCodec::LZO {
                *leaf = Leaf::Unreadable("LZO is not supported; write it with another codec");
            }
        }
    }
    Ok(Footer { metadata, schema, leaves, too_wide: too_wide.unwrap_or_default() })
}

/// Applies [`flat_schema::mend`] to a schema in base64.
fn mend_arrow_schema(base64: &mut String) -> Option<Vec<usize>> {
    let (mut bytes, mut mended) = (Vec::new(), Vec::new());
    parse(&DataType::Binary, base64, &mut bytes).ok()?;
    // A marker and a length may stand in front of the message.
    let start = if bytes.starts_with(&[0xff; 4]) { 8 } else { 0 };
    let too_wide = flat_schema::mend(bytes.get_mut(start..)?, flat_schema::in_message).ok()?;
    write_plain(&mut mended, Value::Binary(&bytes)).ok()?;
    *base64 = String::from_utf8(mended).ok()?;
    Some(too_wide)
}
