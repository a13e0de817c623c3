//! One version of a table, with all that can be worked out before its first request.

use std::collections::HashMap;

use keyship_reader::{Column, ColumnHandle, DataType, Key, Result, Row, Table};

use crate::options::ValueChoice;

pub(crate) struct Served {
    pub(crate) table: Table,
    pub(crate) digest: String,
    pub(crate) key_count: u64,
    pub(crate) is_list: bool,
    pub(crate) is_resident: bool,
    /// The columns that are not of the key: a Redis hash's fields.
    pub(crate) fields: Vec<Field>,
    positions: HashMap<Box<[u8]>, usize>,
    pub(crate) value: Value,
    /// The key's column, if it has only one.
    pub(crate) key: Option<Field>,
    /// Whether rows lack their keys, or the keys of their links.
    has_gaps: bool,
}

/// A column as Redis clients get it.
pub(crate) struct Field {
    pub(crate) name: String,
    pub(crate) handle: ColumnHandle,
    /// Whether its stored bytes are what is sent: it is text or binary.
    pub(crate) is_bytes: bool,
}

/// What `GET` answers with.
pub(crate) enum Value {
    Column(Field),
    Json,
    /// The table has only keys, so each stands for an empty string.
    Empty,
    /// It could be any of several columns. This is the error to give.
    Unchosen(String),
}

impl Field {
    fn new(table: &Table, column: &Column) -> Result<Self> {
        let is_bytes = matches!(
            column.data_type,
            DataType::Text | DataType::Binary | DataType::FixedBinary(_)
        );
        Ok(Self { name: column.name.clone(), handle: table.column(&column.name)?, is_bytes })
    }
}

impl Served {
    pub(super) fn new(
        name: &str,
        table: Table,
        choice: &ValueChoice,
        before: Option<&Self>,
    ) -> Result<Self> {
        let key: Vec<_> = table.key_columns().collect();
        let is_value = |column: &&Column| key.iter().all(|part| part.name != column.name);
        let values: Vec<_> = table.columns().iter().filter(is_value).collect();
        let fields = values.iter().map(|column| Field::new(&table, column));
        let names = values.iter().map(|column| column.name.as_bytes().into());
        Ok(Self {
            digest: table.digest(),
            key_count: table.key_count(),
            is_list: table.is_list(),
            is_resident: table.is_resident(),
            fields: fields.collect::<Result<_>>()?,
            positions: names.zip(0..).collect(),
            value: choose_value(name, &table, &values, choice, before)?,
            key: if let [only] = key[..] { Some(Field::new(&table, only)?) } else { None },
            has_gaps: table.is_keyless() || table.linked_columns().next().is_some(),
            table,
        })
    }

    /// The place of the field `name` in [`Served::fields`].
    pub(crate) fn position(&self, name: &[u8]) -> Option<usize> {
        self.positions.get(name).copied()
    }

    /// `row`, which was found under `key`, with every column readable.
    #[inline(always)]
    pub(crate) fn whole<'t>(&self, row: Row<'t>, key: impl Key) -> Result<Row<'t>> {
        if self.has_gaps { row.with_key(key)?.with_link_keys() } else { Ok(row) }
    }
}

fn choose_value(
    name: &str,
    table: &Table,
    values: &[&Column],
    choice: &ValueChoice,
    before: Option<&Served>,
) -> Result<Value> {
    let named = |wanted: &str| table.columns().iter().find(|column| column.name == wanted);
    let column = |column| Field::new(table, column).map(Value::Column);
    match choice {
        ValueChoice::Json => return Ok(Value::Json),
        ValueChoice::Required(wanted) | ValueChoice::Preferred(wanted) => match named(wanted) {
            Some(found) => return column(found),
            None => tracing::warn!(
                "table {name} has no column {wanted:?}, so --value does not apply to it"
            ),
        },
        ValueChoice::Only => {}
    }
    let kept = match before.map(|before| &before.value) {
        Some(Value::Column(field)) => Some(field.name.as_str()),
        _ => None,
    };
    let version = table.version();
    let has_as_many = before.is_none_or(|before| before.fields.len() == values.len());
    match (values, kept.and_then(named), kept) {
        ([_], Some(same), _) => return column(same),
        // The version that added the columns has warned, and a follower brings one a second.
        (_, Some(same), _) if has_as_many => return column(same),
        (_, Some(same), Some(kept)) => {
            tracing::warn!(
                "version {version} of table {name} has {} value columns; GET keeps answering with \
                 {kept:?}, but after a restart it needs --value {kept}",
                values.len()
            );
            return column(same);
        }
        (_, None, Some(kept)) => {
            tracing::warn!(
                "version {version} of table {name} has lost the column {kept:?}, which GET answered with"
            );
        }
        _ if !has_as_many && before.is_some_and(|before| matches!(before.value, Value::Empty)) => {
            tracing::warn!(
                "version {version} of table {name} has gained columns, so GET no longer answers with an empty string"
            );
        }
        _ => {}
    }
    match values {
        [] => Ok(Value::Empty),
        [only] => column(only),
        _ => Ok(Value::Unchosen(format!(
            "WRONGTYPE table {name} has {} value columns; start the server with --value COL or --value json{}",
            values.len(),
            if table.is_list() { "" } else { ", or use HGET, HMGET or HGETALL" }
        ))),
    }
}
