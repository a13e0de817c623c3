//! Values as JSON. Binary is base64, decimals are strings, dates and times are ISO 8601, NaN and
//! the infinities are strings, and a map is an object when its keys are text.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::calendar::{self, to_nanos};
use crate::Result;
use crate::schema::DataType;
use crate::value::Value;

/// Appends `value` as JSON. It fails only on a damaged nested value.
pub fn write_json(out: &mut Vec<u8>, value: Value<'_>) -> Result<()> {
    match value {
        Value::Null => out.extend_from_slice(b"null"),
        Value::Bool(value) => serialize(out, &value),
        Value::Int(value) => serialize(out, &value),
        Value::UInt(value) => serialize(out, &value),
        Value::Float32(value) if value.is_finite() => serialize(out, &value),
        Value::Float64(value) if value.is_finite() => serialize(out, &value),
        Value::Text(text) => serialize(out, text),
        Value::List(items) => write_all(out, *b"[]", items, write_json)?,
        Value::Struct(fields) => write_all(out, *b"{}", fields, |out, (name, value)| {
            write_pair(out, Value::Text(name), b':', value)
        })?,
        Value::Map(pairs) if *pairs.key_type() == DataType::Text => {
            write_all(out, *b"{}", pairs, |out, (key, value)| write_pair(out, key, b':', value))?;
        }
        Value::Map(pairs) => write_all(out, *b"[]", pairs, |out, (key, value)| {
            out.push(b'[');
            write_pair(out, key, b',', value)?;
            out.push(b']');
            Ok(())
        })?,
        stringlike => {
            out.push(b'"');
            write_plain(out, stringlike)?;
            out.push(b'"');
        }
    }
    Ok(())
}

/// Appends `value` as [`write_json`] does, but a string comes without quotes or escapes.
pub fn write_plain(out: &mut Vec<u8>, value: Value<'_>) -> Result<()> {
    match value {
        Value::Text(text) => out.extend_from_slice(text.as_bytes()),
        Value::Binary(bytes) => out.extend_from_slice(BASE64_STANDARD.encode(bytes).as_bytes()),
        Value::Float32(value) if !value.is_finite() => write_not_finite(out, value.into()),
        Value::Float64(value) if !value.is_finite() => write_not_finite(out, value),
        Value::Decimal(decimal) => out.extend_from_slice(decimal.to_string().as_bytes()),
        Value::Date(days) => calendar::write_date(out, days.into()),
        Value::Time(count, unit) => calendar::write_time(out, to_nanos(count, unit)),
        Value::Timestamp(count, unit, zone) => {
            calendar::write_timestamp(out, to_nanos(count, unit));
            out.extend(zone.map(|_| b'Z'));
        }
        Value::Duration(count, unit) => {
            out.extend_from_slice(if count < 0 { b"-PT" } else { b"PT" });
            calendar::write_seconds(out, to_nanos(count, unit));
        }
        Value::Interval(months, days, nanos) => {
            let _ = write!(out, "P{months}M{days}DT{}", if nanos < 0 { "-" } else { "" });
            calendar::write_seconds(out, nanos.into());
        }
        Value::Null | Value::Bool(_) | Value::Int(_) | Value::UInt(_) => write_json(out, value)?,
        Value::Float32(_) | Value::Float64(_) => write_json(out, value)?,
        Value::List(_) | Value::Struct(_) | Value::Map(_) => write_json(out, value)?,
    }
    Ok(())
}

/// Appends `cell` as [`write_plain`] would, if it is one of the commonest numbers. Making a
/// [`Value`] of one costs as much as printing it.
#[inline]
pub fn write_common_number(out: &mut Vec<u8>, data_type: &DataType, cell: &[u8]) -> bool {
    match (data_type, <[u8; 8]>::try_from(cell), <[u8; 4]>::try_from(cell)) {
        (DataType::Int64, Ok(cell), _) => serialize(out, &i64::from_le_bytes(cell)),
        (DataType::Int32, _, Ok(cell)) => serialize(out, &i32::from_le_bytes(cell)),
        (DataType::Float64, Ok(cell), _) if f64::from_le_bytes(cell).is_finite() => {
            serialize(out, &f64::from_le_bytes(cell));
        }
        (DataType::Float32, _, Ok(cell)) if f32::from_le_bytes(cell).is_finite() => {
            serialize(out, &f32::from_le_bytes(cell));
        }
        _ => return false,
    }
    true
}

fn serialize<T: serde::Serialize + ?Sized>(out: &mut Vec<u8>, value: &T) {
    // Neither a `Vec` nor a scalar can fail.
    let _ = serde_json::to_writer(out, value);
}

fn write_not_finite(out: &mut Vec<u8>, value: f64) {
    out.extend_from_slice(match value {
        f64::INFINITY => b"Infinity",
        f64::NEG_INFINITY => b"-Infinity",
        _ => b"NaN",
    });
}

fn write_pair(out: &mut Vec<u8>, first: Value<'_>, between: u8, second: Value<'_>) -> Result<()> {
    write_json(out, first)?;
    out.push(between);
    write_json(out, second)
}

fn write_all<T>(
    out: &mut Vec<u8>,
    [open, close]: [u8; 2],
    items: impl Iterator<Item = Result<T>>,
    write: fn(&mut Vec<u8>, T) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for (at, item) in items.enumerate() {
        out.extend((at > 0).then_some(b','));
        write(out, item?)?;
    }
    out.push(close);
    Ok(())
}
