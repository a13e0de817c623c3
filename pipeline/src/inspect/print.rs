//! Rows and keys as JSON, and keys from the text that they are printed as.

use keyship_artifacts::row::RowShape;
use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};
use keyship_reader::Row;
use serde_json::value::RawValue;

use crate::cells;

/// A key in a message is cut here.
const DESCRIBED_CHARS: usize = 200;

/// `value` as JSON, for a message.
pub(crate) fn describe_value(value: Value<'_>) -> String {
    let mut json = Vec::new();
    cells::write_json(&mut json, value).ok();
    let text = String::from_utf8_lossy(&json);
    let cut = text.char_indices().nth(DESCRIBED_CHARS);
    cut.map_or_else(|| text.to_string(), |(at, _)| format!("{}...", &text[..at]))
}

fn key_value<'a>(scheme: &'a Scheme, column: usize, key: &'a [u8]) -> Result<Value<'a>> {
    Value::decode(&scheme.plan.columns[column].data_type, scheme.shape.fields[column].cell(key))
}

/// A key record as JSON, for a message.
pub(crate) fn describe_key(scheme: &Scheme, key: &[u8]) -> String {
    let part = |&column: &usize| {
        key_value(scheme, column, key).map_or_else(|_| "?".into(), describe_value)
    };
    match &scheme.plan.key.iter().map(part).collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        parts => format!("[{}]", parts.join(",")),
    }
}

/// The key record for `text`, a key as it is printed but without quotes, or for a composite key
/// a JSON array. `None` if it is out of its type's range.
pub(crate) fn parse_key(
    columns: &[Column],
    key: &[usize],
    shape: &RowShape,
    text: &str,
) -> Result<Option<Vec<u8>>> {
    if let [only] = key {
        return parse_cell(&columns[*only], text);
    }
    let names: Vec<_> = key.iter().map(|&column| &columns[column].name).collect();
    let malformed = || {
        Error::call(format_args!(
            "{text:?} is not a key of this table; write a JSON array with a value for each of {names:?}"
        ))
    };
    let parts: Vec<&RawValue> = serde_json::from_str(text).map_err(|_| malformed())?;
    if parts.len() != key.len()
        || parts.iter().any(|part| part.get() == "null" || part.get().starts_with(['[', '{']))
    {
        return Err(malformed());
    }
    let cell = |(&column, part): (&usize, &RawValue)| {
        let unquoted = serde_json::from_str::<String>(part.get());
        parse_cell(&columns[column], unquoted.as_deref().unwrap_or(part.get()))
    };
    let cells = key.iter().zip(parts).map(cell).collect::<Result<Vec<_>>>()?;
    let mut record = Vec::new();
    let cell_of = |column| cells[key.iter().position(|&part| part == column)?].as_deref();
    Ok(shape.key.encode(&mut record, cell_of).then_some(record))
}

/// The cell for `text`. `None` if it is out of the column's range.
pub(crate) fn parse_cell(column: &Column, text: &str) -> Result<Option<Vec<u8>>> {
    let mut cell = Vec::new();
    match cells::parse(&column.data_type, text, &mut cell) {
        Ok(()) => Ok(Some(cell)),
        Err(error) if error.is_out_of_range() => Ok(None),
        Err(error) => Err(Error::call(format_args!(
            "column {:?}: {error}; type the key as `keyship scan` prints it",
            column.name
        ))),
    }
}

/// Writes the rows of one table as JSON objects.
pub(crate) struct RowPrinter {
    /// For each column, its name in quotes and a colon.
    labels: Vec<Vec<u8>>,
}

impl RowPrinter {
    pub(crate) fn new(columns: &[Column]) -> Self {
        let label = |column: &Column| {
            format!("{}:", serde_json::Value::from(column.name.as_str())).into_bytes()
        };
        Self { labels: columns.iter().map(label).collect() }
    }

    /// Appends `row`. In a keyless table, the key's columns come from `key` or are left out.
    pub(crate) fn write(&self, out: &mut Vec<u8>, row: &Row<'_>, key: Option<&[u8]>) -> Result<()> {
        self.write_with(out, row, key, |column| row.linked_cell(column))
    }

    /// The same, where `linked_cell` gives the cell that a linked column had in the input.
    pub(crate) fn write_with(
        &self,
        out: &mut Vec<u8>,
        row: &Row<'_>,
        key: Option<&[u8]>,
        mut linked_cell: impl FnMut(usize) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let (scheme, start) = (row.scheme(), out.len());
        out.push(b'{');
        for (column, label) in self.labels.iter().enumerate() {
            let linked;
            let value = if scheme.shape.fields[column].in_key && scheme.plan.keyless.is_some() {
                let Some(key) = key else { continue };
                key_value(scheme, column, key)?
            } else if row.is_link(column) {
                linked = linked_cell(column)?;
                Value::decode(&row.columns()[column].data_type, linked.as_deref())?
            } else {
                row.stored(column)?
            };
            out.extend_from_slice(if out.len() == start + 1 { b"" } else { b"," });
            out.extend_from_slice(label);
            cells::write_json(out, value)?;
        }
        out.push(b'}');
        Ok(())
    }
}
