//! The values that Kafka Connect and Debezium encode: dates and times as counts, and decimals as
//! base64. Each becomes the JSON that spells it out.
//!
//! An event's schema names the encoding. Without one, the type of the table's column must tell.

use keyship_artifacts::schema::{DataType, TimeUnit};
use keyship_artifacts::text::{calendar, parse, write_json};
use keyship_artifacts::value::{Decimal, Value};

use super::syntax;
use crate::unavailable::is_placeholder_in_json;

const UNITS: [TimeUnit; 3] = [TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
/// What Debezium sends for Postgres's `infinity` and `-infinity`.
const INFINITE: [i64; 2] = [9_223_372_036_825_200_000, -9_223_372_036_832_400_000];
const NEEDS_SCHEMA: &str =
    "send the events with their schema (value.converter.schemas.enable=true)";

/// The part of a Connect schema that says how a value is encoded.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub(super) struct FieldSchema {
    field: Option<String>,
    name: Option<String>,
    parameters: Option<serde_json::Value>,
    fields: Vec<FieldSchema>,
    items: Option<Box<FieldSchema>>,
}

impl FieldSchema {
    /// The schema of a row, from that of an envelope, which is empty if there is none.
    pub(super) fn of_row(envelope: &str) -> Result<Self, String> {
        if envelope.is_empty() {
            return Ok(Self::default());
        }
        let envelope: Self = serde_json::from_str(envelope)
            .map_err(|error| format!("the event's schema is malformed: {error}; fix the event"))?;
        let is_row = |schema: &Self| matches!(schema.field.as_deref(), Some("after" | "before"));
        Ok(envelope.fields.into_iter().rfind(is_row).unwrap_or_default())
    }

    pub(super) fn field(&self, name: &str) -> Option<&Self> {
        self.fields.iter().find(|schema| schema.field.as_deref() == Some(name))
    }

    /// The last part of a name such as `io.debezium.time.Date`.
    fn encoding(&self) -> Option<&str> {
        let packages = ["io.debezium.time.", "io.debezium.data.", "org.apache.kafka.connect.data."];
        packages.iter().find_map(|package| self.name.as_deref()?.strip_prefix(package))
    }

    fn scale(&self) -> Option<i8> {
        let scale = self.parameters.as_ref()?.get("scale")?;
        scale.as_str().map_or_else(|| scale.as_i64()?.try_into().ok(), |scale| scale.parse().ok())
    }
}

/// Appends the valid JSON `json`, decoded for a column of the type `wanted`.
pub(super) fn decode(
    json: &str,
    schema: Option<&FieldSchema>,
    wanted: &DataType,
    out: &mut String,
) -> Result<(), String> {
    let encoding = schema.and_then(FieldSchema::encoding);
    let value = match (json.as_bytes()[0], wanted) {
        _ if is_placeholder_in_json(json) => None,
        (b'[', DataType::List(item_type)) => {
            let (items, mut separator) = (schema.and_then(|schema| schema.items.as_deref()), "");
            out.push('[');
            syntax::parts(json, |_, item| {
                out.push_str(std::mem::replace(&mut separator, ","));
                decode(item, items, item_type, out)
            })?;
            out.push(']');
            return Ok(());
        }
        // A `json` column travels as a string.
        (b'"', DataType::List(_) | DataType::Struct(_) | DataType::Map(..)) => {
            out.push_str(syntax::whole(&syntax::string(json)?)?);
            return Ok(());
        }
        (b'{', _) if encoding == Some("VariableScaleDecimal") || is_number(wanted) => {
            #[derive(serde::Deserialize)]
            struct Scaled {
                scale: i8,
                value: String,
            }
            let scaled = serde_json::from_str::<Scaled>(json).ok();
            scaled.map(|Scaled { scale, value }| decimal(&value, scale)).transpose()?
        }
        (b'"', _) if encoding == Some("Decimal") => {
            let scale = schema.and_then(FieldSchema::scale);
            Some(decimal(
                &syntax::string(json)?,
                scale.ok_or("its schema gives the decimal no scale")?,
            )?)
        }
        (b'"', &DataType::Decimal { scale, .. }) if schema.is_none() => {
            let text = syntax::string(json)?;
            match (decimal(&text, scale), text.bytes().all(|byte| byte.is_ascii_digit())) {
                (Ok(_), true) => {
                    return Err(format!("{json} may be digits or base64; {NEEDS_SCHEMA}"));
                }
                (decoded, _) => decoded.ok(),
            }
        }
        // A table that keeps the count itself gets the count.
        (b'-' | b'0'..=b'9', _) if !is_number(wanted) => match (json.parse(), schema) {
            (Ok(count), _)
                if INFINITE.contains(&count)
                    && (encoding.is_some() || *wanted != DataType::Text) =>
            {
                return Err(
                    "it is infinite, which no date or timestamp is; give it a real day".into()
                );
            }
            (Ok(count), Some(_)) => encoding.and_then(|encoding| named(encoding, count)),
            (Ok(count), None) => unnamed(count, wanted)
                .map_err(|()| format!("the unit of {json} is unclear; {NEEDS_SCHEMA}"))?,
            (Err(_), _) => None,
        },
        _ => None,
    };
    let mut spelled = Vec::new();
    match value {
        Some(value) => write_json(&mut spelled, value).map_err(|error| error.to_string())?,
        None => out.push_str(json),
    }
    // A decimal goes without its quotation marks, so that `--decimal comma` does not apply to it.
    let spelled = String::from_utf8_lossy(&spelled);
    out.push_str(if is_number(wanted) { spelled.trim_matches('"') } else { &spelled });
    Ok(())
}

fn is_number(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(
        data_type,
        Int8 | Int16
            | Int32
            | Int64
            | UInt8
            | UInt16
            | UInt32
            | UInt64
            | Float16
            | Float32
            | Float64
            | Decimal { .. }
    )
}

/// From the base64 of a big-endian integer in two's complement.
fn decimal(base64: &str, scale: i8) -> Result<Value<'static>, String> {
    let mut bytes = Vec::new();
    parse(&DataType::Binary, base64, &mut bytes).map_err(|error| error.to_string())?;
    let (Some(first), ..=32) = (bytes.first(), bytes.len()) else {
        return Err("the decimal is empty, or has over 76 digits".into());
    };
    let mut unscaled = [if *first < 0x80 { 0 } else { 0xff }; 32];
    unscaled.iter_mut().zip(bytes.iter().rev()).for_each(|(to, from)| *to = *from);
    Ok(Value::Decimal(Decimal::from_le_bytes(unscaled, scale)))
}

/// What `count` means under an encoding that the schema names.
fn named(encoding: &str, count: i64) -> Option<Value<'static>> {
    let mut prefixes = ["Micro", "Nano", ""].into_iter().zip([UNITS[1], UNITS[2], UNITS[0]]);
    match prefixes.find_map(|(prefix, unit)| Some((encoding.strip_prefix(prefix)?, unit)))? {
        ("Date", _) => count.try_into().ok().map(Value::Date),
        ("Time", unit) => Some(Value::Time(count, unit)),
        ("Timestamp", unit) => Some(Value::Timestamp(count, unit, None)),
        ("Duration", unit) => Some(Value::Duration(count, unit)),
        _ => None,
    }
}

/// What `count` means in a column of `wanted`. The source's precision chose its unit, so the
/// column's own says little; but units are a thousand apart, and at most one gives a likely value.
fn unnamed(count: i64, wanted: &DataType) -> Result<Option<Value<'static>>, ()> {
    let days = |unit: &TimeUnit| count.div_euclid(unit.per_second() * 86_400);
    Ok(Some(match wanted {
        DataType::Date => Value::Date(count.try_into().map_err(drop)?),
        DataType::Duration(_) => Value::Duration(count, TimeUnit::Microsecond),
        DataType::Time(own) => {
            let unit = UNITS.into_iter().find(|unit| days(unit) == 0).ok_or(())?;
            // Noon in milliseconds is also 43 seconds past midnight in microseconds.
            if unit == UNITS[0] && count != 0 && own.per_second() > unit.per_second() {
                return Err(());
            }
            Value::Time(count, unit)
        }
        DataType::Timestamp { .. } => {
            let new_year = |year| calendar::days(year, 1, 1).unwrap_or_default();
            // The first and the last year stand for "always" and "never".
            let likely = [1..2, 1900..2200, 9999..10_000]
                .map(|years| new_year(years.start)..new_year(years.end));
            let is_likely =
                |unit: &TimeUnit| likely.iter().any(|likely| likely.contains(&days(unit)));
            let unit = UNITS.into_iter().find(is_likely).ok_or(())?;
            // Any date in a coarser unit would fall this near to 1970.
            if count != 0 && days(&unit).abs() < 100 {
                return Err(());
            }
            Value::Timestamp(count, unit, None)
        }
        _ => return Ok(None),
    }))
}
