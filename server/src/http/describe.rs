//! What the server tells of its tables, as JSON. The status page draws it.

use std::time::SystemTime;

use chrono::{DateTime, SecondsFormat};
use serde_json::{Value, json};

use super::response::{Failure, JSON, Response, VERSION, respond};
use crate::state::State;
use crate::tables::{self, Served};

pub(super) fn all(state: &State) -> Response {
    let described =
        |table: usize| description(state, table, state.tables.all[table].snapshot().as_deref());
    respond(JSON, format!("{}\n", Value::from_iter((0..state.tables.all.len()).map(described))))
}

pub(super) fn one(state: &State, table: usize) -> Result<Response, Failure> {
    let followed = &state.tables.all[table];
    let served =
        followed.snapshot().clone().ok_or_else(|| Failure::loading(followed.why_loading()))?;
    let mut response = respond(JSON, format!("{}\n", description(state, table, Some(&served))));
    response.headers_mut().insert(VERSION, served.table.version().into());
    Ok(response)
}

pub(super) async fn history(state: &State, table: usize) -> Result<Response, Failure> {
    let followed = &state.tables.all[table];
    let served =
        followed.snapshot().clone().ok_or_else(|| Failure::loading(followed.why_loading()))?;
    let entries = followed
        .history(served)
        .await
        .map_err(|error| Failure::unavailable("unavailable", error))?;
    let described = entries.iter().map(|entry| {
        json!({
            "version": entry.version,
            "digest": entry.digest,
            "created": entry.created.and_then(timestamp),
            "reason": entry.reason,
            "rollback_to": entry.rollback_to,
            "held": entry.held,
            "state": entry.state,
            "rows": entry.rows,
            "bytes": entry.bytes,
        })
    });
    Ok(respond(JSON, format!("{}\n", Value::from_iter(described))))
}

fn description(state: &State, nth: usize, served: Option<&Served>) -> Value {
    let (followed, table) = (&state.tables.all[nth], served.map(|served| &served.table));
    let [hits, misses] = state.metrics.traffic(nth);
    let schema = table.map(|table| {
        Value::from_iter(table.columns().iter().map(|column| {
            let indexed = table.indexed_columns().any(|indexed| indexed.name == column.name);
            json!({ "name": column.name, "type": column.data_type.to_string(), "indexed": indexed })
        }))
    });
    let value = served.and_then(|served| match &served.value {
        tables::Value::Column(field) => Some(field.name.as_str()),
        tables::Value::Json => Some("json"),
        _ => None,
    });
    json!({
        "name": followed.name,
        "location": followed.location,
        "ready": served.is_some(),
        "version": table.map(|table| table.version()),
        "digest": served.map(|served| &served.digest),
        "created": table.and_then(|table| timestamp(table.created())),
        "age_seconds": table.map(|table| table.created().elapsed().unwrap_or_default().as_secs()),
        "rows": table.map(|table| table.row_count()),
        "keys": served.map(|served| served.key_count),
        "bytes": table.map(|table| table.stored_bytes()),
        "key": table.map(|table| Vec::from_iter(table.key_columns().map(|column| &column.name))),
        "list": served.map(|served| served.is_list),
        "schema": schema,
        "value": value,
        "resident": served.map(|_| !followed.is_paging()),
        "last_error": followed.health().last_error.map(|error| error.to_string()),
        "traffic": { "hits": hits, "misses": misses },
    })
}

fn timestamp(time: SystemTime) -> Option<String> {
    let milliseconds =
        time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_millis().try_into().ok()?;
    Some(
        DateTime::from_timestamp_millis(milliseconds)?.to_rfc3339_opts(SecondsFormat::Millis, true),
    )
}
