//! Leaf values whose bytes are not yet their cell: other calendars, other widths, infinities.

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::Column;
use keyship_artifacts::text::calendar;

use crate::decoder::in_column;

/// 1582-10-15, the first day of the Gregorian calendar, in days since 1970.
const FIRST_GREGORIAN_DAY: i64 = -141_427;
/// 1900-01-01. Before it, Spark's two calendars also disagree on the offsets of time zones.
const FIRST_AGREED_DAY: i64 = -25_567;
/// 1 March of the year 0 in the Julian calendar, so that a leap day ends its cycle of four years.
const JULIAN_MARCH_0: i64 = -719_470;
const MILLIS_A_DAY: i64 = 86_400_000;

/// Why a decoded value has no cell.
#[derive(Clone, Copy)]
pub(crate) enum Unfit {
    TooLong,
    OutOfRange,
    NotUtf8,
    /// With the word for it.
    Infinite(&'static str),
    LegacyCalendar,
}

impl Unfit {
    #[cold]
    pub(crate) fn explain(self, column: &Column) -> String {
        let limit = MAX_ROW_BYTES >> 20;
        let cause = match self {
            Self::TooLong => format!("the row is longer than the limit of {limit} MiB; fix it"),
            Self::OutOfRange => {
                "the value does not fit the type that the file declares; fix it".into()
            }
            Self::NotUtf8 => "the text is not UTF-8; fix it".into(),
            Self::Infinite(word) => format!(
                "the value is {word}, which no date or timestamp is; give it a real day or null, \
                 store the column as text with --type"
            ),
            Self::LegacyCalendar => "the timestamp is before 1900 and in Spark's legacy calendar, \
                whose meaning depends on a time zone; write it with the rebase modes CORRECTED"
                .into(),
        };
        in_column(column, format_args!("{cause}, or leave the column out with --values"))
    }
}

/// How a leaf's values become cells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    AsStored,
    UuidAsText,
    /// A date or a timestamp, unless it is the largest of its width or the negative of that.
    Finite,
    /// A date, from a wider count of days.
    Days,
    DaysInMillis,
    /// A boolean in a byte.
    Flag,
    Months,
    /// Days in the low half, and milliseconds in the high one.
    DaysAndMillis,
    /// A date, if `per_day` is 1, or else a timestamp.
    Julian {
        per_day: i64,
        is_zone_known: bool,
    },
}

impl Reading {
    /// Whether every one of `values` is its own cell, so that they need only be copied.
    pub(super) fn keeps(self, values: &[u8], width: usize) -> bool {
        // Without a branch, so that it is vectorised.
        match (self, width) {
            (Self::Finite, 4) => (values.as_chunks().0.iter())
                .fold(true, |all, v| all & (i32::from_le_bytes(*v).wrapping_abs() != i32::MAX)),
            (Self::Finite, 8) => (values.as_chunks().0.iter())
                .fold(true, |all, v| all & (i64::from_le_bytes(*v).wrapping_abs() != i64::MAX)),
            _ => self == Self::AsStored,
        }
    }

    /// Appends the cell for the bytes of one value.
    pub(super) fn push(self, value: &[u8], out: &mut Vec<u8>) -> Result<(), Unfit> {
        let width = value.len();
        // A signed integer, where that is what the value is.
        let sign = if value.last().is_some_and(|last| *last >= 0x80) { -1 } else { 0 };
        let count = value.iter().rev().fold(sign, |count: i64, &byte| count << 8 | i64::from(byte));
        let date = |days: i64| i32::try_from(days).map(i32::to_le_bytes).or(Err(Unfit::OutOfRange));
        let mut interval = |months: i32, days: i32, nanos: i64| {
            out.extend([months.to_le_bytes(), days.to_le_bytes()].as_flattened());
            out.extend(nanos.to_le_bytes());
        };
        match self {
            Self::Finite if !self.keeps(value, width) => {
                return Err(Unfit::Infinite(if count < 0 { "-infinity" } else { "infinity" }));
            }
            Self::AsStored | Self::Finite => out.extend_from_slice(value),
            Self::UuidAsText => push_uuid(value, out),
            Self::Days => out.extend(date(count)?),
            Self::DaysInMillis if count % MILLIS_A_DAY != 0 => return Err(Unfit::OutOfRange),
            Self::DaysInMillis => out.extend(date(count / MILLIS_A_DAY)?),
            Self::Flag => out.push((count != 0).into()),
            Self::Months => interval(count as i32, 0, 0),
            Self::DaysAndMillis => interval(0, count as i32, (count >> 32) * 1_000_000),
            Self::Julian { per_day, is_zone_known } => {
                let day = count.div_euclid(per_day);
                if !is_zone_known && day < FIRST_AGREED_DAY {
                    return Err(Unfit::LegacyCalendar);
                }
                let count = count
                    .checked_add((from_julian(day)? - day) * per_day)
                    .ok_or(Unfit::OutOfRange)?;
                if width == 4 { out.extend(date(count)?) } else { out.extend(count.to_le_bytes()) }
            }
        }
        Ok(())
    }
}

/// The day that has the year, month and day which the Julian calendar gives to `day`. As in
/// Spark, a leap day that only that calendar has becomes 1 March.
fn from_julian(day: i64) -> Result<i64, Unfit> {
    if day >= FIRST_GREGORIAN_DAY {
        return Ok(day);
    }
    let since = day - JULIAN_MARCH_0;
    let (cycle, in_cycle) = (since.div_euclid(1461), since.rem_euclid(1461));
    let years = (in_cycle / 365).min(3);
    let march = calendar::days(4 * cycle + years, 3, 1).or(Err(Unfit::OutOfRange))?;
    Ok(march + in_cycle - 365 * years)
}

/// Appends sixteen bytes in the usual form of a UUID.
fn push_uuid(bytes: &[u8], out: &mut Vec<u8>) {
    for (at, byte) in bytes.iter().enumerate() {
        out.extend(matches!(at, 4 | 6 | 8 | 10).then_some(b'-'));
        out.extend([byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_julian_day_keeps_its_year_month_and_day() {
        // Counts back from the last Julian day, which was 4 October 1582.
        let (mut year, mut month, mut date) = (1582, 10, 4);
        for day in (-800_000..FIRST_GREGORIAN_DAY).rev() {
            let expected = calendar::days(year, month, 1).unwrap() + date - 1;
            assert_eq!(from_julian(day).ok(), Some(expected), "{year}-{month}-{date}");
            date -= 1;
            if date == 0 {
                (year, month) = if month == 1 { (year - 1, 12) } else { (year, month - 1) };
                date = match month {
                    2 => 28 + i64::from(year % 4 == 0),
                    4 | 6 | 9 | 11 => 30,
                    _ => 31,
                };
            }
        }
    }
}
