//! ISO 8601 dates, times and durations, both ways, over the whole range of their cells.

use std::io::Write;

use super::number::split_sign;
use super::parsing::Cause;
use crate::schema::TimeUnit;

const SECOND: i128 = 1_000_000_000;
/// Nanoseconds in a day.
pub const DAY: i128 = 86_400 * SECOND;
/// The Gregorian calendar repeats every 400 years, which extends chrono's range to any cell.
const DAYS_IN_ERA: i64 = 146_097;

pub(super) fn to_nanos(count: i64, unit: TimeUnit) -> i128 {
    i128::from(count) * (SECOND / i128::from(unit.per_second()))
}

pub(super) fn from_nanos(nanos: i128, unit: TimeUnit) -> Result<i64, Cause> {
    let step = SECOND / i128::from(unit.per_second());
    if nanos % step != 0 {
        return Err(Cause::Inexact);
    }
    i64::try_from(nanos / step).or(Err(Cause::Range))
}

/// Days since 1970-01-01.
pub fn days(year: i64, month: i64, day: i64) -> Result<i64, Cause> {
    let (month, day) = (month.try_into().unwrap_or(0), day.try_into().unwrap_or(0));
    let date = chrono::NaiveDate::from_ymd_opt(year.rem_euclid(400) as i32, month, day);
    Ok(i64::from(date.ok_or(Cause::Form)?.to_epoch_days()) + year.div_euclid(400) * DAYS_IN_ERA)
}

pub(super) fn write_date(out: &mut Vec<u8>, days: i64) {
    use chrono::Datelike;
    let date = chrono::NaiveDate::from_epoch_days(days.rem_euclid(DAYS_IN_ERA) as i32);
    let date = date.unwrap_or_default();
    let year = i64::from(date.year()) + days.div_euclid(DAYS_IN_ERA) * 400;
    let _ = match year {
        0..=9999 => write!(out, "{year:04}"),
        _ => write!(out, "{year:+05}"),
    };
    let _ = write!(out, "-{:02}-{:02}", date.month(), date.day());
}

pub(super) fn write_time(out: &mut Vec<u8>, nanos: i128) {
    let (sign, seconds) = (if nanos < 0 { "-" } else { "" }, nanos.abs() / SECOND);
    let _ = write!(out, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    write_fraction(out, nanos);
}

pub(super) fn write_timestamp(out: &mut Vec<u8>, nanos: i128) {
    write_date(out, nanos.div_euclid(DAY) as i64);
    out.push(b'T');
    write_time(out, nanos.rem_euclid(DAY));
}

/// Writes the `1.500S` of a duration, without its sign.
pub(super) fn write_seconds(out: &mut Vec<u8>, nanos: i128) {
    let _ = write!(out, "{}", nanos.abs() / SECOND);
    write_fraction(out, nanos);
    out.push(b'S');
}

fn write_fraction(out: &mut Vec<u8>, nanos: i128) {
    let _ = match (nanos % SECOND).abs() {
        0 => Ok(()),
        part if part % 1_000_000 == 0 => write!(out, ".{:03}", part / 1_000_000),
        part if part % 1_000 == 0 => write!(out, ".{:06}", part / 1_000),
        part => write!(out, ".{part:09}"),
    };
}

/// Takes a run of digits, whose length is in `length`, off the front of `text`.
pub fn take_digits(text: &mut &str, length: std::ops::RangeInclusive<usize>) -> Result<i64, Cause> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    if !length.contains(&digits.len()) {
        return Err(Cause::Form);
    }
    *text = rest;
    digits.parse().or(Err(Cause::Range))
}

/// Takes one of `marks` off the front of `text`, if it is there.
pub fn take_mark(text: &mut &str, marks: &[char]) -> bool {
    text.strip_prefix(marks).map(|rest| *text = rest).is_some()
}

/// Takes `2024-01-31`, as days.
pub fn take_date(text: &mut &str) -> Result<i64, Cause> {
    let negative = text.starts_with('-');
    let longest = if take_mark(text, &['-', '+']) { 12 } else { 4 };
    let year = take_digits(text, 4..=longest)?;
    let mut part = || match take_mark(text, &['-']) {
        true => take_digits(text, 2..=2),
        false => Err(Cause::Form),
    };
    days(if negative { -year } else { year }, part()?, part()?)
}

/// Takes `.5`, if it is there, as nanoseconds.
fn take_fraction(text: &mut &str) -> Result<i128, Cause> {
    if !take_mark(text, &['.', ',']) {
        return Ok(0);
    }
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (kept, dropped) = digits.split_at(digits.len().min(9));
    if dropped.bytes().any(|digit| digit != b'0') {
        return Err(Cause::Inexact);
    }
    *text = rest;
    Ok(kept.parse::<i128>().or(Err(Cause::Form))? * 10_i128.pow(9 - kept.len() as u32))
}

/// Takes `13:05`, `13:05:59.5` or `1:05 PM`, as nanoseconds. The hours have no upper bound.
pub fn take_time(text: &mut &str) -> Result<i128, Cause> {
    let mut hours = take_digits(text, 1..=18)?;
    if !take_mark(text, &[':']) {
        return Err(Cause::Form);
    }
    let minutes = take_digits(text, 2..=2)?;
    let (seconds, fraction) = match take_mark(text, &[':']) {
        true => (take_digits(text, 2..=2)?, take_fraction(text)?),
        false => (0, 0),
    };
    if let Some((half, rest)) = text.trim_start().split_at_checked(2) {
        let afternoon = half.eq_ignore_ascii_case("pm");
        if (afternoon || half.eq_ignore_ascii_case("am")) && (1..=12).contains(&hours) {
            (hours, *text) = (hours % 12 + if afternoon { 12 } else { 0 }, rest);
        }
    }
    if minutes > 59 || seconds > 59 {
        return Err(Cause::Form);
    }
    Ok((i128::from(hours) * 3600 + i128::from(minutes * 60 + seconds)) * SECOND + fraction)
}

/// Reads what follows a date: nothing, or a time with or without an offset. Returns nanoseconds
/// from that date's midnight, in UTC if there was an offset, and whether there was.
pub(super) fn time_after_date(mut text: &str) -> Result<(i128, bool), Cause> {
    if text.is_empty() {
        return Ok((0, false));
    }
    if !take_mark(&mut text, &['T', 't', ' ', ',']) {
        return Err(Cause::Form);
    }
    text = text.trim_start();
    let time = take_time(&mut text)?;
    if time >= DAY {
        return Err(Cause::Form);
    }
    match text.trim_start() {
        "" => Ok((time, false)),
        "Z" | "z" | "UTC" | "GMT" => Ok((time, true)),
        offset if offset.starts_with(['+', '-']) => {
            let (negative, mut rest) = split_sign(offset);
            let (hours, minutes) = match (rest.len(), take_digits(&mut rest, 2..=4)?) {
                (2, hours) => (hours, 0),
                (4, both) if rest.is_empty() => (both / 100, both % 100),
                (5, hours) if take_mark(&mut rest, &[':']) => {
                    (hours, take_digits(&mut rest, 2..=2)?)
                }
                _ => return Err(Cause::Form),
            };
            if hours > 23 || minutes > 59 {
                return Err(Cause::Form);
            }
            let shift = i128::from(hours * 3600 + minutes * 60) * SECOND;
            Ok((if negative { time + shift } else { time - shift }, true))
        }
        _ => Err(Cause::Form),
    }
}

/// Reads `PT90.5S` or `-P1DT2H`, as nanoseconds.
pub(super) fn duration(text: &str) -> Result<i128, Cause> {
    let (negative, mut text) = split_sign(text);
    if !take_mark(&mut text, &['P']) || text.is_empty() {
        return Err(Cause::Form);
    }
    let (mut nanos, mut in_time) = (0_i128, false);
    while !text.is_empty() {
        in_time |= take_mark(&mut text, &['T']);
        let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        text = rest;
        let count = i128::from(digits.parse::<u64>().or(Err(Cause::Form))?);
        let count = count * SECOND + take_fraction(&mut text)?;
        let seconds = match (in_time, text.as_bytes().first()) {
            (false, Some(b'D')) => 86_400,
            (true, Some(b'H')) => 3600,
            (true, Some(b'M')) => 60,
            (true, Some(b'S')) => 1,
            _ => return Err(Cause::Form),
        };
        text = &text[1..];
        nanos = nanos.checked_add(count * seconds).ok_or(Cause::Range)?;
    }
    Ok(if negative { -nanos } else { nanos })
}
