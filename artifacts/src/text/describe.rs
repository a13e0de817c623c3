//! Values and keys as messages show them.

use super::write_json;
use crate::Result;
use crate::shard::TableCodec;
use crate::value::Value;

/// A key in a message is cut here.
const DESCRIBED_CHARS: usize = 200;

/// `value` as JSON, for a message.
pub fn describe_value(value: Value<'_>) -> String {
    let mut json = Vec::new();
    write_json(&mut json, value).ok();
    let text = String::from_utf8_lossy(&json);
    let cut = text.char_indices().nth(DESCRIBED_CHARS);
    cut.map_or_else(|| text.to_string(), |(at, _)| format!("{}...", &text[..at]))
}

/// One column of a key record.
fn key_value<'a>(codec: &'a TableCodec, column: usize, key: &'a [u8]) -> Result<Value<'a>> {
    Value::decode(&codec.plan.columns[column].data_type, codec.shape.fields[column].cell(key))
}

/// A key record as JSON, for a message.
pub fn describe_key(codec: &TableCodec, key: &[u8]) -> String {
    let part =
        |&column: &usize| key_value(codec, column, key).map_or_else(|_| "?".into(), describe_value);
    match &codec.plan.key.iter().map(part).collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        parts => format!("[{}]", parts.join(",")),
    }
}
