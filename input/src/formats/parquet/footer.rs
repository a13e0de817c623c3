//! Reads a Parquet file's footer, and what the decoder would lose of its leaf columns.

use std::sync::Arc;

use keyship_artifacts::schema::MAX_NESTING;
use keyship_artifacts::{Error, Result};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::errors::ParquetError;
use parquet::file::metadata::{
    ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader, ParquetStatisticsPolicy,
};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::guard::{damaged, guarded};
use super::thrift::{self, Fault};
use crate::file_bytes::FileBytes;
use crate::formats::arrow::Leaf;

/// Most footers fit in this much of the file's end, and then take one request.
const LIKELY_BYTES: u64 = 16 << 10;
const LARGEST_BYTES: u64 = 256 << 20;

pub(super) fn read(source: &FileBytes) -> Result<(ParquetMetaData, Vec<Leaf>)> {
    let (name, len) = (&*source.name, source.len);
    let mut cursor = source.open(0)?;
    let tail = cursor.bytes(len.saturating_sub(LIKELY_BYTES)..len)?;
    let length = match *tail.last_chunk().unwrap_or(&[0; 8]) {
        [a, b, c, d, b'P', b'A', b'R', b'1'] => u64::from(u32::from_le_bytes([a, b, c, d])),
        [.., b'P', b'A', b'R', b'E'] => {
            return Err(Error::input(format!("{name}: is encrypted; write it without encryption")));
        }
        _ => return Err(damaged(name, "it does not end with a Parquet footer")),
    };
    if length + 8 > len || length > LARGEST_BYTES {
        return Err(damaged(name, format_args!("its footer claims to have {length} bytes")));
    }
    let footer = match tail.len().checked_sub(length as usize + 8) {
        Some(start) => tail.slice(start..tail.len() - 8),
        None => cursor.bytes(len - 8 - length..len - 8)?,
    };
    let footer = thrift::vet_footer(&footer).map_err(|fault| match fault {
        Fault::Malformed => damaged(name, "its footer is malformed"),
        Fault::TooDeep => Error::input(format!(
            "{name}: a column nests deeper than the limit of {MAX_NESTING}; write the file without it"
        )),
    })?;
    guarded(name, || {
        let options = ParquetMetaDataOptions::new()
            .with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
            .with_encoding_stats_policy(ParquetStatisticsPolicy::SkipAll);
        let decode =
            |options| ParquetMetaDataReader::decode_metadata_with_options(&footer, Some(options));
        let metadata = decode(&options)?;
        let file = metadata.file_metadata();
        let mut keys = file.key_value_metadata().into_iter().flatten();
        let unit_is_declared = keys.any(|pair| pair.key == parquet::arrow::ARROW_SCHEMA_META_KEY);
        let leaves = file.schema_descr().columns().iter().map(|leaf| match leaf.physical_type() {
            Physical::INT96 => Leaf::Int96 { unit_is_declared },
            _ if leaf.converted_type() == ConvertedType::INTERVAL => Leaf::Interval,
            _ if leaf.logical_type_ref() == Some(&LogicalType::Uuid) => Leaf::Uuid,
            _ => Leaf::Plain,
        });
        let leaves: Vec<Leaf> = leaves.collect();
        if !leaves.contains(&Leaf::Interval) {
            return Ok((metadata, leaves));
        }
        let schema =
            SchemaDescriptor::new(intervals_as_bytes(&file.schema_descr().root_schema_ptr())?);
        Ok::<_, ParquetError>((decode(&options.clone().with_schema(schema.into()))?, leaves))
    })
}

/// The decoder drops either the months or the days of an interval, so it gets the twelve bytes.
fn intervals_as_bytes(node: &TypePtr) -> Result<TypePtr, ParquetError> {
    Ok(Arc::new(match &**node {
        Type::GroupType { basic_info, fields } => Type::GroupType {
            basic_info: basic_info.clone(),
            fields: fields.iter().map(intervals_as_bytes).collect::<Result<_, _>>()?,
        },
        Type::PrimitiveType { basic_info, .. }
            if basic_info.converted_type() == ConvertedType::INTERVAL =>
        {
            Type::primitive_type_builder(basic_info.name(), Physical::FIXED_LEN_BYTE_ARRAY)
                .with_repetition(basic_info.repetition())
                .with_length(12)
                .build()?
        }
        Type::PrimitiveType { .. } => return Ok(node.clone()),
    }))
}
