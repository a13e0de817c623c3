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

pub(super) enum Misfit {
    Digits,
    Range,
    /// Some values need nanoseconds, and others are out of their range.
    Both,
}

/// Why a value of the leaf does not fit `unit`, if one does not.
///
/// No unit has the digits below a microsecond of an instant outside 1677 to 2262, such as SQL
/// Server's last one. Those alone are let go.
pub(super) fn misfit(
    chunks: &Chunks,
    group: &RowGroupMetaData,
    leaf: usize,
    unit: TimeUnit,
) -> Result<Option<Misfit>> {
    let (chunk, rows) = (group.column(leaf), group.num_rows() as usize);
    let pages = SerializedPageReader::new(Arc::new(chunks.clone()), chunk, rows, None)?;
    let mut reader = ColumnReaderImpl::<Int96Type>::new(chunk.column_descr_ptr(), Box::new(pages));
    let step = SECOND / i128::from(unit.per_second());
    let (mut has_more_digits, mut has_far) = (false, false);
    loop {
        let (mut defined, mut repeated, mut values) = (Vec::new(), Vec::new(), Vec::new());
        if reader.read_records(4096, Some(&mut defined), Some(&mut repeated), &mut values)?.2 == 0 {
            return Ok(has_more_digits.then_some(if has_far {
                Misfit::Both
            } else {
                Misfit::Digits
            }));
        }
        for value in values {
            let words = value.data();
            let in_day = (u64::from(words[1]) << 32 | u64::from(words[0])) as i64;
            let nanos =
                (i128::from(words[2] as i32) - EPOCH_DAY) * 86_400 * SECOND + i128::from(in_day);
            let is_far = i64::try_from(nanos).is_err();
            has_far |= is_far;
            has_more_digits |= nanos.rem_euclid(step) >= if is_far { 1000 } else { 1 };
            if i64::try_from(nanos / step).is_err() {
                return Ok(Some(Misfit::Range));
            }
        }
    }
}
