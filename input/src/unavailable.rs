//! Debezium's placeholder for a large value that a change left as it was.
//!
//! Postgres does not log such a value, so the change cannot give the whole row. The placeholder
//! is looked for in cells, since flattened events come in any format.

use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};

use crate::block::Block;
use crate::decoder::in_column;

const PLACEHOLDER: &str = "__debezium_unavailable_value";
/// What a column of bytes has in JSON.
const IN_BASE64: &str = "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==";
/// What an `hstore` column has, which travels as JSON in a string.
const IN_HSTORE: &str = r#"{"__debezium_unavailable_value":"__debezium_unavailable_value"}"#;

/// Whether a value of an event is the placeholder, alone or as an array's only item.
pub(crate) fn is_placeholder_in_json(json: &str) -> bool {
    json.len() < 64 && [PLACEHOLDER, IN_BASE64].contains(&json.trim_matches(['[', ']', '"', ' ']))
}

fn is_placeholder(value: Value<'_>) -> bool {
    match value {
        Value::Text(text) => text == IN_HSTORE || is_placeholder_in_json(text),
        Value::Binary(bytes) => bytes == PLACEHOLDER.as_bytes(),
        Value::List(items) => {
            // An array of integers has one for each byte.
            let bytes = PLACEHOLDER.bytes().map(|byte| Some(Value::Int(byte.into())));
            items.clone().map(Result::ok).eq(bytes)
                || items.flatten().next().is_some_and(is_placeholder)
        }
        Value::Map(pairs) => pairs.flatten().next().is_some_and(|(key, _)| is_placeholder(key)),
        _ => false,
    }
}

/// Looks at a row of changes, whose first cells are those of `columns`.
///
/// # Errors
/// If a cell is Debezium's placeholder for a value that it did not have.
pub fn refuse_unavailable(columns: &[Column], block: &Block, row: usize) -> Result<()> {
    for (at, column) in columns.iter().enumerate() {
        let Some(cell) = block.cell(row, at).filter(|cell| cell.len() >= PLACEHOLDER.len()) else {
            continue;
        };
        let may_be =
            column.data_type != DataType::Text || matches!(cell[0], b'_' | b'X' | b'[' | b'{');
        if may_be && Value::decode(&column.data_type, Some(cell)).is_ok_and(is_placeholder) {
            return Err(Error::input(in_column(
                column,
                format_args!(
                    "{PLACEHOLDER} is not the value, but Debezium's mark for a large one that did \
                     not change; give the source table REPLICA IDENTITY FULL, or turn on \
                     Debezium's ReselectColumnsPostProcessor, and fill in the events that are here"
                ),
            )));
        }
    }
    Ok(())
}
