//! Keys from the text that they are printed as.

use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::{Error, Result};
use serde_json::value::RawValue;

use crate::cells;

/// The key record for `text`, a key as it is printed but without quotes, or for a composite key
/// a JSON array. `None` if it is out of its type's range.
pub(super) fn parse_key(scheme: &Scheme, text: &str) -> Result<Option<Vec<u8>>> {
    let (columns, key, shape) = (&scheme.plan.columns, &scheme.plan.key[..], &scheme.shape);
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
pub(super) fn parse_cell(column: &Column, text: &str) -> Result<Option<Vec<u8>>> {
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
