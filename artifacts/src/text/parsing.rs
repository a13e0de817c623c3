//! From the printed form of a value to its cell.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{calendar, escaped, number, quoted};
use crate::schema::DataType;

/// Why text is not a value of a type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is not written as values of the type are.
    Form,
    /// It is too large or too small.
    Range,
    /// It would have to be rounded.
    Inexact,
    /// It has two readings, or one that needs a flag. The text says which flag.
    Ambiguous(&'static str),
}

/// Text that is not a value of its type. It prints as `"12,5O" is not a float64`.
#[derive(Debug)]
pub struct ParseError {
    cause: Cause,
    message: String,
}

impl ParseError {
    /// The error for `text`, which `cause` keeps from being a `data_type`.
    #[cold]
    pub fn new(cause: Cause, data_type: &DataType, text: &str) -> Self {
        let (text, name) = (quoted(text), escaped(&data_type.to_string()));
        let a = if name.starts_with('i') { "an" } else { "a" };
        let form = match data_type {
            DataType::Bool => " (true or false)",
            DataType::Date => " (such as 2024-01-31)",
            DataType::Time(_) => " (such as 13:05:00)",
            DataType::Timestamp { .. } => " (such as 2024-01-31T13:05:00Z)",
            DataType::Duration(_) => " (such as PT90S)",
            DataType::Binary | DataType::FixedBinary(_) => " in base64",
            _ => "",
        };
        let message = match cause {
            Cause::Form => format!("{text} is not {a} {name}{form}"),
            Cause::Range => format!("{text} is out of range for {a} {name}"),
            Cause::Inexact => format!("{text} is not {a} {name} without rounding"),
            Cause::Ambiguous(flag) => format!("{text} is ambiguous as {a} {name}; {flag}"),
        };
        Self { cause, message }
    }

    /// Whether the text is of the right kind, but too large or too small.
    pub fn is_out_of_range(&self) -> bool {
        self.cause == Cause::Range
    }

    /// Whether the message already names the flag that settles it.
    pub fn names_a_flag(&self) -> bool {
        matches!(self.cause, Cause::Ambiguous(_))
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Appends the cell that `text` spells. On an error, `out` is as it was.
pub fn parse(data_type: &DataType, text: &str, out: &mut Vec<u8>) -> Result<(), ParseError> {
    push(data_type, text, out).map_err(|cause| ParseError::new(cause, data_type, text))
}

/// Appends the `float16` that is nearest to `number`, unless that is too large for one.
pub fn push_nearest_half(number: f64, out: &mut Vec<u8>) -> Result<(), Cause> {
    // In software, so that every processor rounds alike. That ignores the low 32 bits, and would
    // take a number just past a tie for the tie, so the next bit stands for them.
    let bits = number.to_bits();
    let half = half::f16::from_f64_const(f64::from_bits(bits | u64::from(bits as u32 != 0) << 32));
    if half.is_infinite() && number.is_finite() {
        return Err(Cause::Range);
    }
    out.extend(half.to_le_bytes());
    Ok(())
}

/// As [`parse`], but makes no message, for a caller that will try another reading.
pub fn push(data_type: &DataType, text: &str, out: &mut Vec<u8>) -> Result<(), Cause> {
    macro_rules! integer {
        ($type:ty) => {
            out.extend(
                <$type>::try_from(number::integer(text)?).or(Err(Cause::Range))?.to_le_bytes(),
            )
        };
    }
    match data_type {
        DataType::Text => out.extend_from_slice(text.as_bytes()),
        DataType::Bool if text.eq_ignore_ascii_case("true") => out.push(1),
        DataType::Bool if text.eq_ignore_ascii_case("false") => out.push(0),
        DataType::Int8 => integer!(i8),
        DataType::Int16 => integer!(i16),
        DataType::Int32 => integer!(i32),
        DataType::Int64 => integer!(i64),
        DataType::UInt8 => integer!(u8),
        DataType::UInt16 => integer!(u16),
        DataType::UInt32 => integer!(u32),
        DataType::UInt64 => integer!(u64),
        DataType::Float16 => {
            let wide = number::float::<f32>(text)?;
            let half = half::f16::from_f32(wide);
            if half.to_f32() != wide && !wide.is_nan() {
                return Err(Cause::Inexact);
            }
            out.extend(half.to_le_bytes());
        }
        DataType::Float32 => out.extend(number::float::<f32>(text)?.to_le_bytes()),
        DataType::Float64 => out.extend(number::float::<f64>(text)?.to_le_bytes()),
        DataType::Decimal { precision, scale } => {
            let bytes = number::scaled(text, *precision, *scale)?;
            out.extend_from_slice(&bytes[..data_type.width().unwrap_or(bytes.len())]);
        }
        DataType::Date | DataType::Timestamp { .. } => {
            let mut rest = text;
            let days = calendar::take_date(&mut rest)?;
            push_moment(data_type, days, rest, out)?;
        }
        DataType::Time(unit) => {
            let (negative, mut rest) = number::split_sign(text);
            let nanos = calendar::take_time(&mut rest)?;
            if !rest.is_empty() {
                return Err(Cause::Form);
            }
            let nanos = if negative { -nanos } else { nanos };
            out.extend(calendar::from_nanos(nanos, *unit)?.to_le_bytes());
        }
        DataType::Duration(unit) => {
            out.extend(calendar::from_nanos(calendar::duration(text)?, *unit)?.to_le_bytes());
        }
        DataType::Binary | DataType::FixedBinary(_) => {
            let bytes = BASE64_STANDARD.decode(text).or(Err(Cause::Form))?;
            if data_type.width().is_some_and(|width| width != bytes.len()) {
                return Err(Cause::Range);
            }
            out.extend(bytes);
        }
        _ => return Err(Cause::Form),
    }
    Ok(())
}

/// Appends a date or a timestamp, given its day and the text after the date.
pub fn push_moment(
    data_type: &DataType,
    days: i64,
    rest: &str,
    out: &mut Vec<u8>,
) -> Result<(), Cause> {
    let (time, has_offset) = calendar::time_after_date(rest)?;
    match data_type {
        DataType::Timestamp { unit, zone } => {
            let is_utc = |zone| matches!(zone, "UTC" | "Etc/UTC" | "Z" | "+00:00");
            if !has_offset && !zone.as_deref().is_none_or(is_utc) {
                return Err(Cause::Ambiguous("end it with Z or with an offset such as +01:00"));
            }
            let nanos = i128::from(days) * calendar::DAY + time;
            out.extend(calendar::from_nanos(nanos, *unit)?.to_le_bytes());
        }
        _ if time != 0 => return Err(Cause::Inexact),
        _ => out.extend(i32::try_from(days).or(Err(Cause::Range))?.to_le_bytes()),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::write_plain;
    use super::*;
    use crate::schema::DataType::*;
    use crate::schema::TimeUnit::*;
    use crate::value::Value;

    fn printed(data_type: &DataType, cell: &[u8]) -> String {
        let mut text = Vec::new();
        write_plain(&mut text, Value::decode(data_type, Some(cell)).unwrap()).unwrap();
        String::from_utf8(text).unwrap()
    }

    #[test]
    fn every_key_parses_back_from_its_printed_form() {
        let tokyo = Timestamp { unit: Millisecond, zone: Some("Asia/Tokyo".into()) };
        let timed = [Second, Nanosecond]
            .map(|unit| [Time(unit), Timestamp { unit, zone: None }, Duration(unit)]);
        let others = [Int8, Int64, UInt16, UInt64, Date, FixedBinary(5), tokyo];
        let mut random = fastrand::Rng::with_seed(1);
        for data_type in others.into_iter().chain(timed.concat()) {
            let drawn = (0..500).map(|_| random.i64(..) >> random.u32(..64));
            for number in drawn.chain([0, i64::MIN, i64::MAX, i32::MIN.into(), i32::MAX.into()]) {
                let cell = &number.to_le_bytes()[..data_type.width().unwrap()];
                let (text, mut parsed) = (printed(&data_type, cell), Vec::new());
                parse(&data_type, &text, &mut parsed).unwrap();
                assert_eq!(parsed, cell, "{data_type} {text}");
            }
        }
    }

    #[test]
    fn values_are_read_exactly_or_refused() {
        let timestamp = || Timestamp { unit: Microsecond, zone: None };
        let decimal = |precision, scale| Decimal { precision, scale };
        let lowest = format!("-{}", "9".repeat(76));
        for (data_type, text, expected) in [
            (Int32, "7.0", Ok("7")),
            (Int32, "1.9", Err(Cause::Inexact)),
            (Int64, "1.23457E+11", Err(Cause::Form)),
            (UInt64, "-1", Err(Cause::Range)),
            (Int64, &"9".repeat(99), Err(Cause::Range)),
            (Float64, "9007199254740993", Err(Cause::Inexact)),
            (Float32, "1e39", Err(Cause::Range)),
            (Float64, "-inf", Ok("-Infinity")),
            (decimal(5, 2), "-1.5e1", Ok("-15.00")),
            (decimal(5, 2), "1.005", Err(Cause::Inexact)),
            (decimal(5, 2), "1000", Err(Cause::Range)),
            (decimal(76, 0), &lowest, Ok(lowest.as_str())),
            (decimal(76, 0), &"9".repeat(76), Ok("9".repeat(76).as_str())),
            (Date, "2023-02-29", Err(Cause::Form)),
            (Date, "2024-02-29 00:00:00", Ok("2024-02-29")),
            (timestamp(), "2024-01-01 00:30:00.25+01:00", Ok("2023-12-31T23:30:00.250")),
            (timestamp(), "2024-01-01T00:00:00.1234567", Err(Cause::Inexact)),
            (Duration(Microsecond), "P1DT1M", Ok("PT86460S")),
        ] {
            let mut cell = Vec::new();
            let read = push(&data_type, text, &mut cell).map(|()| printed(&data_type, &cell));
            assert_eq!(read, expected.map(String::from), "{data_type} {text}");
        }
    }
}
