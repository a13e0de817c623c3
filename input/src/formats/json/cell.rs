//! From a JSON value to the cell of a given type.

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::{ParseError, escaped, parse, quoted};
use keyship_artifacts::value::{push_item, push_list, pushed_items};

use super::{not_finite, syntax};
use crate::decoder::{ReadRequest, in_column};
use crate::formats::text::too_long;
use crate::spelling::Spelling;

enum Refusal {
    Unparsed(ParseError),
    Misfit(String),
}

/// Appends the cell for the valid JSON `json`, or returns false for a null.
#[inline]
pub(super) fn push_cell(
    column: &Column,
    json: &str,
    request: &ReadRequest<'_>,
    out: &mut Vec<u8>,
) -> Result<bool, String> {
    push(&column.data_type, json, &request.spelling, out).map_err(|refusal| match refusal {
        Refusal::Unparsed(error) => request.unparsed(column, &error, None),
        Refusal::Misfit(cause) => request.misfit(column, cause),
    })
}

/// The same for JSON in a cell of another format, which may not be valid.
pub(crate) fn push_embedded(
    column: &Column,
    text: &str,
    request: ReadRequest<'_>,
    out: &mut Vec<u8>,
) -> Result<bool, String> {
    let json = syntax::whole(text).map_err(|cause| in_column(column, cause))?;
    push_cell(column, json, &request, out)
}

fn push(
    data_type: &DataType,
    json: &str,
    spelling: &Spelling,
    out: &mut Vec<u8>,
) -> Result<bool, Refusal> {
    use DataType::*;
    match (data_type, json.as_bytes()[0]) {
        (_, b'n') => return Ok(false),
        (List(_), b'[') | (Struct(_), b'{') | (Map(..), b'{' | b'[') => {
            push_nested(data_type, json, spelling, out).map_err(Refusal::Misfit)?;
        }
        (Text, b'"') => {
            out.extend_from_slice(syntax::string(json).map_err(Refusal::Misfit)?.as_bytes())
        }
        (Text, _) => {
            out.extend_from_slice(not_finite::restore(json).as_deref().unwrap_or(json).as_bytes())
        }
        (Null | List(_) | Struct(_) | Map(..), _) | (_, b'[' | b'{') => {
            let data_type = escaped(&data_type.to_string());
            return Err(Refusal::Misfit(format!(
                "{} is not of type {data_type}",
                syntax::kind(json)
            )));
        }
        (_, b'"') if json == "\"\"" && *data_type != Binary => return Ok(false),
        (_, b'"') => {
            let text = syntax::string(json).map_err(Refusal::Misfit)?;
            spelling.parse(data_type, &text, out).map_err(Refusal::Unparsed)?;
        }
        (Bool, _) => spelling.parse(data_type, json, out).map_err(Refusal::Unparsed)?,
        (Binary | FixedBinary(_), _) => {
            return Err(Refusal::Misfit(format!("{} is not base64", syntax::kind(json))));
        }
        (Float16, _) if spelling.rounds_to_half => {
            let as_json = Spelling { rounds_to_half: true, ..Spelling::default() };
            let number = not_finite::restore(json);
            as_json
                .parse(data_type, number.as_deref().unwrap_or(json), out)
                .map_err(Refusal::Unparsed)?;
        }
        _ => parse(data_type, json, out)
            .or_else(|error| parse(data_type, &not_finite::restore(json).ok_or(error)?, out))
            .map_err(Refusal::Unparsed)?,
    }
    Ok(true)
}

fn push_nested(
    data_type: &DataType,
    json: &str,
    spelling: &Spelling,
    out: &mut Vec<u8>,
) -> Result<(), String> {
    let mut cell = Vec::new();
    let mut push_part = |data_type: &DataType, json: &str, out: &mut Vec<u8>| {
        cell.clear();
        let present =
            push(data_type, json, spelling, &mut cell).map_err(|refusal| match refusal {
                Refusal::Unparsed(error) => error.to_string(),
                Refusal::Misfit(cause) => cause,
            })?;
        push_item(out, present.then_some(&cell));
        // Missing fields are stored as nulls, so a cell can be far larger than its JSON.
        if out.len() > 2 * MAX_ROW_BYTES { Err(too_long()) } else { Ok(()) }
    };
    match data_type {
        DataType::List(item_type) => {
            let mut items = Vec::new();
            syntax::parts(json, |_, item| push_part(item_type, item, &mut items))?;
            push_list(out, item_type, pushed_items(&items));
        }
        DataType::Struct(fields) => {
            let (mut values, mut expected) = (vec![None; fields.len()], 0);
            syntax::parts(json, |name, value| {
                let mut order = (expected..fields.len()).chain(0..expected);
                let at = order.find(|&at| fields[at].name == name);
                let at = at.ok_or_else(|| format!("its type has no field {}", quoted(&name)))?;
                expected = at + 1;
                values[at].replace(value).map_or(Ok(()), |_| Err(syntax::repeated(&name)))
            })?;
            for (field, value) in fields.iter().zip(values) {
                push_part(&field.data_type, value.unwrap_or("null"), out)?;
            }
        }
        DataType::Map(key_type, value_type) if json.starts_with('{') => {
            syntax::parts(json, |name, value| {
                let mut key = Vec::new();
                parse(key_type, &name, &mut key).map_err(|error| error.to_string())?;
                push_item(out, Some(&key));
                push_part(value_type, value, out)
            })?;
        }
        DataType::Map(key_type, value_type) => syntax::parts(json, |_, pair| {
            let not_a_pair = |_| "an item of a map is not an array of a key and a value".to_owned();
            let [key, value] = serde_json::from_str::<[&serde_json::value::RawValue; 2]>(pair)
                .map_err(not_a_pair)?;
            push_part(key_type, key.get(), out)?;
            push_part(value_type, value.get(), out)
        })?,
        _ => unreachable!("{data_type} is not nested"),
    }
    Ok(())
}
