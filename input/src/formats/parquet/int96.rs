//! Checks that INT96 timestamps fit a unit. The decoder would wrap or round them in silence.

use std::sync::Arc;

use keyship_artifacts::schema::TimeUnit;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::Int96Type;
use parquet::errors::Result;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use super::chunks::Chunks;

/// The Julian day of 1970-01-01.
const EPOCH_DAY: i128 = 2_440_588;
const SECOND: i128 = 1_000_000_000;

/// If a value of the leaf does not fit `unit`, says why, and names the type to try.
pub(super) fn misfit(
    chunks: &Chunks,
    group: &RowGroupMetaData,
    leaf: usize,
    unit: TimeUnit,
) -> Result<Option<(&'static str, &'static str)>> {
    let (chunk, rows) = (group.column(leaf), group.num_rows() as usize);
    let pages = SerializedPageReader::new(Arc::new(chunks.clone()), chunk, rows, None)?;
    let mut reader = ColumnReaderImpl::<Int96Type>::new(chunk.column_descr_ptr(), Box::new(pages));
    let step = SECOND / i128::from(unit.per_second());
    loop {
        let (mut defined, mut repeated, mut values) = (Vec::new(), Vec::new(), Vec::new());
        if reader.read_records(4096, Some(&mut defined), Some(&mut repeated), &mut values)?.2 == 0 {
            return Ok(None);
        }
        for value in values {
            let words = value.data();
            let in_day = (u64::from(words[1]) << 32 | u64::from(words[0])) as i64;
            let nanos =
                (i128::from(words[2] as i32) - EPOCH_DAY) * 86_400 * SECOND + i128::from(in_day);
            if nanos % step != 0 {
                return Ok(Some(("has more digits than", "timestamp(ns)")));
            }
            if i64::try_from(nanos / step).is_err() {
                return Ok(Some(("is out of range for", "timestamp")));
            }
        }
    }
}
