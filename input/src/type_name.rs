//! Reads a type by the name that `--type` takes and `info` prints.

use keyship_artifacts::schema::{Column, DataType, MAX_NESTING, TimeUnit};
use keyship_artifacts::text::{nearest, quoted};

const USUAL_NAMES: &str = "text, bool, int8, int16, int32, int64, uint8, uint16, uint32, uint64, \
    float16, float32, float64, decimal(P,S), date, time, timestamp, duration, binary";

/// The type called `name`, or why there is none.
pub(crate) fn parse_type(name: &str) -> Result<DataType, String> {
    read(name, 0).ok_or_else(|| {
        let near = ours_for(name).or_else(|| nearest(name, USUAL_NAMES.split(", ")));
        let guess = near.map(|near| format!(" (did you mean {near}?)")).unwrap_or_default();
        format!("{} is not a type{guess}; use one of {USUAL_NAMES}", quoted(name))
    })
}

/// What SQL, pandas or Spark mean by `name`. These are suggested and not taken, since they differ
/// on the widths.
fn ours_for(name: &str) -> Option<&'static str> {
    Some(match name.split('(').next()?.trim().to_ascii_lowercase().as_str() {
        "int" | "integer" | "bigint" | "long" | "i64" => "int64",
        "uint" | "u64" => "uint64",
        "float" | "double" | "real" | "number" | "f64" => "float64",
        "str" | "varchar" | "char" | "utf8" => "text",
        "numeric" => "decimal(P,S)",
        "datetime" => "timestamp",
        "bytes" | "blob" => "binary",
        _ => return None,
    })
}

/// Splits at the commas that no bracket encloses.
pub(crate) fn split_outside_brackets(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0_isize;
    text.split(move |character| {
        depth += isize::from(matches!(character, '(' | '<'));
        depth -= isize::from(matches!(character, ')' | '>'));
        character == ',' && depth == 0
    })
}

fn read(name: &str, depth: usize) -> Option<DataType> {
    let name = name.trim();
    let (head, arguments) = match name.split_once(['(', '<']) {
        Some((head, rest)) => {
            let inside = rest.strip_suffix([')', '>'])?;
            (head, split_outside_brackets(inside).map(str::trim).collect())
        }
        None => (name, Vec::new()),
    };
    let inner = |name| if depth < MAX_NESTING { read(name, depth + 1) } else { None };
    let micros = TimeUnit::Microsecond;
    Some(match (head.to_ascii_lowercase().as_str(), &arguments[..]) {
        ("text" | "string", []) => DataType::Text,
        ("bool" | "boolean", []) => DataType::Bool,
        ("int8", []) => DataType::Int8,
        ("int16", []) => DataType::Int16,
        ("int32", []) => DataType::Int32,
        ("int64", []) => DataType::Int64,
        ("uint8", []) => DataType::UInt8,
        ("uint16", []) => DataType::UInt16,
        ("uint32", []) => DataType::UInt32,
        ("uint64", []) => DataType::UInt64,
        ("float16", []) => DataType::Float16,
        ("float32", []) => DataType::Float32,
        ("float64", []) => DataType::Float64,
        ("decimal", [precision, scale]) => DataType::Decimal {
            precision: precision.parse().ok().filter(|digits| (1..=76).contains(digits))?,
            scale: scale.parse().ok().filter(|digits| (-76..=76).contains(digits))?,
        },
        ("date", []) => DataType::Date,
        ("time", []) => DataType::Time(micros),
        ("time", [name]) => DataType::Time(unit(name)?),
        ("timestamp", []) => DataType::Timestamp { unit: micros, zone: None },
        ("timestamp", [name]) => DataType::Timestamp { unit: unit(name)?, zone: None },
        ("timestamp", [name, zone]) if !zone.is_empty() => {
            DataType::Timestamp { unit: unit(name)?, zone: Some((*zone).into()) }
        }
        ("duration", []) => DataType::Duration(micros),
        ("duration", [name]) => DataType::Duration(unit(name)?),
        ("binary", []) => DataType::Binary,
        ("binary", [width]) => DataType::FixedBinary(width.parse::<u16>().ok()?.into()),
        ("list", [item]) => DataType::List(inner(item)?.into()),
        ("map", [key, value]) => DataType::Map(inner(key)?.into(), inner(value)?.into()),
        ("struct", [_, ..]) => {
            let fields = arguments.iter().map(|field| {
                let (name, data_type) = field.split_once(':')?;
                Some(Column::new(name, inner(data_type)?))
            });
            DataType::Struct(fields.collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

fn unit(name: &str) -> Option<TimeUnit> {
    [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond]
        .into_iter()
        .find(|unit| unit.to_string() == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_reads_back_from_its_printed_name() {
        let names = "uint64 decimal(10,2) timestamp timestamp(ns,+01:00) time(ms) binary(16) \
            map<text,list<struct<a:decimal(5,1),b:date>>>";
        for name in names.split(' ') {
            assert_eq!(parse_type(name).unwrap().to_string(), name);
        }
        assert!(parse_type("flaot64").unwrap_err().contains("did you mean float64?"));
        assert!(parse_type(&format!("{}text{}", "list<".repeat(99), ">".repeat(99))).is_err());
    }
}
