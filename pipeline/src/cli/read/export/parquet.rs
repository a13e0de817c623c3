//! Batches as a Parquet file that builds to the same rows.

use std::io::Write;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{IntervalMonthDayNano, IntervalMonthDayNanoType};
use arrow_array::{Array, FixedSizeBinaryArray, RecordBatch, StructArray, make_array};
use arrow_data::ArrayData;
use arrow_schema::{DataType, FieldRef};
use keyship_artifacts::Result;
use keyship_reader::Batches;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::{cannot_export, write_batches};

/// A row group is held in memory until it is whole.
const ROW_GROUP_BYTES: usize = 64 << 20;

pub(super) fn write(batches: Batches, out: impl Write + Send) -> Result<()> {
    let schema = batches.schema();
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
    let options = ArrowWriterOptions::new()
        .with_properties(properties.build())
        .with_parquet_schema(ArrowSchemaConverter::new().convert(&schema).map_err(cannot_export)?);
    let schema = with_bare_intervals(RecordBatch::new_empty(schema))?.schema();
    let writer = ArrowWriter::try_new_with_options(out, schema, options).map_err(Into::into);
    write_batches(writer, batches.map(|batch| with_bare_intervals(batch?)))
}

/// The encoder knows no interval of both months and days, so it is given Parquet's twelve bytes.
fn with_bare_intervals(batch: RecordBatch) -> Result<RecordBatch> {
    match replace_intervals(&StructArray::from(batch.clone()).into_data())? {
        Some(replaced) => Ok(StructArray::from(replaced).into()),
        None => Ok(batch),
    }
}

/// `None` if there is no interval in it.
fn replace_intervals(data: &ArrayData) -> Result<Option<ArrayData>> {
    if let DataType::Interval(_) = data.data_type() {
        let array = make_array(data.clone());
        let intervals = array.as_primitive::<IntervalMonthDayNanoType>();
        let bytes = intervals.values().iter().map(interval_bytes).collect::<Result<Vec<_>>>()?;
        let array = FixedSizeBinaryArray::new(12, bytes.concat().into(), array.nulls().cloned());
        return Ok(Some(array.into_data()));
    }
    let replaced = data.child_data().iter().map(replace_intervals).collect::<Result<Vec<_>>>()?;
    if replaced.iter().all(Option::is_none) {
        return Ok(None);
    }
    let both = replaced.into_iter().zip(data.child_data());
    let children: Vec<_> = both.map(|(new, old)| new.unwrap_or_else(|| old.clone())).collect();
    let field = |nth: usize, field: &FieldRef| {
        Arc::new(field.as_ref().clone().with_data_type(children[nth].data_type().clone()))
    };
    let data_type = match data.data_type() {
        DataType::List(item) => DataType::List(field(0, item)),
        DataType::Map(entries, sorted) => DataType::Map(field(0, entries), *sorted),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().enumerate().map(|(nth, it)| field(nth, it)).collect())
        }
        other => other.clone(),
    };
    let data = data.clone().into_builder().data_type(data_type).child_data(children);
    data.build().map(Some).map_err(cannot_export)
}

fn interval_bytes(interval: &IntervalMonthDayNano) -> Result<[u8; 12]> {
    let millis = u32::try_from(interval.nanoseconds / 1_000_000).ok();
    let millis = millis.filter(|_| interval.nanoseconds % 1_000_000 == 0).ok_or_else(|| {
        cannot_export("Parquet's intervals hold only whole milliseconds, and none below zero")
    })?;
    let parts = [interval.months.to_le_bytes(), interval.days.to_le_bytes(), millis.to_le_bytes()];
    Ok(std::array::from_fn(|at| parts[at / 4][at % 4]))
}
