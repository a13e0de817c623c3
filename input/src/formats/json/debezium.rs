//! Turns a Debezium change event into the plain rows that an update reads.
//!
//! ```text
//! {"before": .., "after": {"id": 7, "day": 19753}, "op": "u"}  ─►  {"id":7,"day":"2024-01-31","__op":"u"}
//! ```
//!
//! The event may be wrapped in `schema` and `payload`. `connect.rs` decodes its values.

use std::borrow::Cow;
use std::collections::HashMap;

use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::quoted;

use super::connect::{self, FieldSchema};
use super::syntax;
use crate::options::DebeziumColumns;
use crate::unavailable::is_placeholder_in_json;

type Members<'a> = Vec<(Cow<'a, str>, &'a str)>;

fn members(object: &str) -> Result<Members<'_>, String> {
    let mut members = Vec::new();
    syntax::members(object, |name, value| {
        members.push((name, value));
        Ok(())
    })?;
    Ok(members)
}

/// The member called `name`, unless it is absent or null.
fn member<'a>(members: &Members<'a>, name: &str) -> Option<&'a str> {
    members
        .iter()
        .find(|(known, _)| known == name)
        .map(|(_, json)| *json)
        .filter(|json| *json != "null")
}

/// Reads the events of one split.
pub(super) struct Events<'a> {
    columns: &'a DebeziumColumns,
    key: &'a [String],
    /// The table's types. It is empty while only names are wanted, and nothing is then decoded.
    types: HashMap<&'a str, &'a DataType>,
    /// The text of the last event's schema, which the next is likely to repeat, and its row's.
    schema: (String, FieldSchema),
}

impl<'a> Events<'a> {
    pub(super) fn new(
        columns: &'a DebeziumColumns,
        key: &'a [String],
        table: &'a [Column],
    ) -> Self {
        let types = table.iter().map(|column| (&*column.name, &column.data_type)).collect();
        Self { columns, key, types, schema: Default::default() }
    }

    /// No row for a tombstone, two for an update that changes the key, and otherwise one.
    pub(super) fn rows(&mut self, event: &str) -> Result<Vec<String>, String> {
        if event.trim_end() == "null" {
            return Ok(Vec::new());
        }
        let mut envelope = members(event)?;
        let mut schema = "";
        if member(&envelope, "op").is_none() && envelope.iter().any(|(name, _)| name == "payload") {
            let Some(payload) = member(&envelope, "payload") else { return Ok(Vec::new()) };
            schema = member(&envelope, "schema").unwrap_or_default();
            envelope = members(payload)?;
        }
        if !self.types.is_empty() && self.schema.0 != schema {
            self.schema = (schema.into(), FieldSchema::of_row(schema)?);
        }
        let image = |name: &str| match member(&envelope, name) {
            Some(image) if image.starts_with('{') => members(image).map(Some),
            Some(other) => Err(format!(
                "the event's \"{name}\" is {}, not an object of columns; flatten the events \
                 first, and read them with --op-column",
                syntax::kind(other)
            )),
            None => Ok(None),
        };
        let op = member(&envelope, "op").unwrap_or_default();
        match (op, image("before")?, image("after")?) {
            ("\"d\"", Some(before), _) => Ok(vec![self.delete(&before, &envelope)?]),
            ("\"c\"" | "\"r\"" | "\"u\"", before, Some(after)) => {
                let before = before.unwrap_or_default();
                let old_key = self.key.iter().map(|name| member(&before, name));
                let has_moved = old_key.clone().all(|old| old.is_some())
                    && old_key.ne(self.key.iter().map(|name| member(&after, name)));
                let delete = has_moved.then(|| self.delete(&before, &envelope));
                // With the whole old row at hand, an unchanged large value is found there.
                let filled = after.iter().map(|(name, json)| match is_placeholder_in_json(json) {
                    true => (
                        &**name,
                        member(&before, name).filter(|old| *old != "\"\"").unwrap_or(json),
                    ),
                    false => (&**name, *json),
                });
                delete.into_iter().chain([self.row("u", filled, &after, &envelope)]).collect()
            }
            // A message that an application wrote to the database's log.
            ("\"m\"", ..) => Ok(Vec::new()),
            ("\"t\"", ..) => Err("the source table was truncated here, which an update cannot \
                apply; run a full build, then update with the events that follow"
                .into()),
            ("\"d\"", ..) => Err("the delete has no \"before\", so its key is unknown; give the \
                source table a primary key or REPLICA IDENTITY FULL"
                .into()),
            ("\"c\"" | "\"r\"" | "\"u\"", ..) => {
                Err("the event has no \"after\", so its row is unknown; fix the event".into())
            }
            ("", ..) => Err("this is no Debezium change event, since it has no \"op\"; for \
                flattened events, pass --op-column in place of --changes"
                .into()),
            _ => Err(format!(
                "{op} is not one of Debezium's operations c, r, u and d; fix the event"
            )),
        }
    }

    /// Only the key, since the rest of `before` may be filler.
    fn delete(&self, before: &Members<'_>, envelope: &Members<'_>) -> Result<String, String> {
        let key = self.key.iter().map(|name| match member(before, name) {
            Some(json) => Ok((&**name, json)),
            None => Err(format!(
                "the delete's \"before\" has no value for the key {}; key the table as its source \
                 is, or give the source REPLICA IDENTITY FULL",
                quoted(name)
            )),
        });
        self.row("d", key.collect::<Result<Vec<_>, _>>()?.into_iter(), before, envelope)
    }

    fn row<'j>(
        &self,
        op: &str,
        cells: impl Iterator<Item = (&'j str, &'j str)>,
        image: &Members<'_>,
        envelope: &Members<'_>,
    ) -> Result<String, String> {
        let mut row = format!("{{\"{}\":\"{op}\"", DebeziumColumns::OP);
        let mut push = |name: &str, json: &str| {
            row.extend([",", &serde_json::Value::from(name).to_string(), ":"]);
            match self.types.get(name) {
                Some(data_type) => {
                    connect::decode(json, self.schema.1.field(name), data_type, &mut row)
                        .map_err(|cause| format!("column {}: {cause}", quoted(name)))
                }
                None => {
                    row.push_str(json);
                    Ok(())
                }
            }
        };
        let mut sequence = self.columns.sequence.as_deref();
        for (name, json) in cells {
            sequence.take_if(|sequence| *sequence == name);
            push(name, json)?;
        }
        if let Some(name) = sequence {
            let source = member(envelope, "source").map_or(Ok(Vec::new()), members)?;
            let in_source = member(&source, name.strip_prefix("source.").unwrap_or(name));
            let found = member(image, name).or(member(envelope, name)).or(in_source);
            push(
                name,
                found.ok_or_else(|| {
                    format!(
                        "the event has no {} for --sequence; name a column, or a field such as \
                     source.lsn or source.ts_ms",
                        quoted(name)
                    )
                })?,
            )?;
        }
        Ok(row + "}")
    }
}
