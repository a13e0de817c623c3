//! From a value of one type to a cell of another, if that loses nothing that was not asked for.

use keyship_artifacts::schema::DataType;
use keyship_artifacts::text::{ParseError, escaped, parse, push_nearest_half, quoted, write_plain};
use keyship_artifacts::value::{Value, push_item, push_list, pushed_items};

use crate::decoder::DROPPED_FIELD;
use crate::spelling::Spelling;

/// Appends `value` as a cell of `target`, or returns false for a null.
pub(crate) fn convert(
    value: Value<'_>,
    target: &DataType,
    spelling: &Spelling,
    out: &mut Vec<u8>,
) -> Result<bool, String> {
    use DataType as T;
    let mut cell = Vec::new();
    let mut push_part = |value: Value<'_>, target: &DataType, out: &mut Vec<u8>| {
        cell.clear();
        let present = convert(value, target, spelling, &mut cell)?;
        push_item(out, present.then_some(&cell));
        Ok::<_, String>(())
    };
    let said = |error: keyship_artifacts::Error| error.to_string();
    if *target == T::Float16
        && spelling.rounds_to_half
        && let Some(number) = approximate(&value)
    {
        let refuse = |cause| ParseError::new(cause, target, &number.to_string()).to_string();
        return push_nearest_half(number, out).map(|()| true).map_err(refuse);
    }
    match (value, target) {
        (Value::Null, _) => return Ok(false),
        (Value::Text(text), T::Text | T::Binary) => out.extend_from_slice(text.as_bytes()),
        (Value::Text(""), _) => return Ok(false),
        (Value::Text(text), _) => spelling.parse(target, text, out).map_err(|e| e.to_string())?,
        (Value::Binary(bytes), T::Text) if str::from_utf8(bytes).is_ok() => {
            out.extend_from_slice(bytes)
        }
        (Value::Binary(_), T::Text) => return Err("its bytes are not UTF-8".into()),
        (Value::Int(number), T::Int64) => out.extend(number.to_le_bytes()),
        (Value::Int(number @ (0 | 1)), T::Bool) => out.push(number as u8),
        (Value::Float32(number), T::Float64) => out.extend(f64::from(number).to_le_bytes()),
        (Value::Float64(number), T::Float32)
            if f64::from(number as f32) == number || number.is_nan() =>
        {
            out.extend((number as f32).to_le_bytes());
        }
        (Value::List(list), T::List(item_type)) => {
            let mut listed = Vec::new();
            for item in list {
                push_part(item.map_err(said)?, item_type, &mut listed)?;
            }
            push_list(out, item_type, pushed_items(&listed));
        }
        (Value::Map(pairs), T::Map(key_type, value_type)) => {
            for pair in pairs {
                let (key, value) = pair.map_err(said)?;
                push_part(key, key_type, out)?;
                push_part(value, value_type, out)?;
            }
        }
        (Value::Struct(given), T::Struct(fields)) => {
            let mut given = given.collect::<Result<Vec<_>, _>>().map_err(said)?;
            for field in fields {
                let at = given.iter().position(|(name, _)| *name == field.name);
                push_part(at.map_or(Value::Null, |at| given.remove(at).1), &field.data_type, out)?;
            }
            given.retain(|(name, value)| *value != Value::Null && *name != DROPPED_FIELD);
            if let Some((name, _)) = given.first() {
                return Err(format!("its type has no field {}", quoted(name)));
            }
        }
        (value, _) => by_way_of_text(value, target, out)?,
    }
    Ok(true)
}

/// `value`, if it is a number, more closely than a `float16` can hold it.
fn approximate(value: &Value<'_>) -> Option<f64> {
    match *value {
        Value::Float32(number) => Some(number.into()),
        Value::Float64(number) => Some(number),
        Value::Int(number) => Some(number as f64),
        Value::UInt(number) => Some(number as f64),
        Value::Decimal(ref number) => number.to_string().parse().ok(),
        _ => None,
    }
}

/// Printing and parsing are both exact, and parsing refuses what does not fit.
fn by_way_of_text(value: Value<'_>, target: &DataType, out: &mut Vec<u8>) -> Result<(), String> {
    let print = |value| {
        let mut text = Vec::new();
        write_plain(&mut text, value).map_err(|error| error.to_string())?;
        Ok::<_, String>(String::from_utf8_lossy(&text).into_owned())
    };
    let is_bytes = matches!(target, DataType::Binary | DataType::FixedBinary(_));
    let is_float = matches!(target, DataType::Float16 | DataType::Float32 | DataType::Float64);
    let text = match value {
        // Every digit, where the shortest form would end in zeros or an exponent.
        Value::Float64(n) if n.fract() == 0.0 && target.signedness().is_some() => format!("{n:.0}"),
        Value::Float32(n) if n.fract() == 0.0 && target.signedness().is_some() => format!("{n:.0}"),
        _ => print(value.clone())?,
    };
    let lossy =
        || format!("{} cannot become {} unchanged", quoted(&text), escaped(&target.to_string()));
    if is_bytes != matches!(value, Value::Binary(_))
        || (is_float && matches!(value, Value::Float64(_)))
    {
        return Err(lossy());
    }
    let start = out.len();
    parse(target, &text, out).map_err(|error| error.to_string())?;
    if is_float && matches!(value, Value::Decimal(_)) {
        // A decimal may become a float only if the float prints as the same number.
        let float = print(Value::decode(target, Some(&out[start..])).map_err(|e| e.to_string())?)?;
        let digits = |number: &str| {
            let mantissa = number.split('e').next().unwrap_or_default();
            mantissa.replace(['.', '-'], "").trim_matches('0').to_owned()
        };
        if digits(&float) != digits(&text) {
            return Err(lossy());
        }
    }
    Ok(())
}
