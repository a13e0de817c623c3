//! The two routes that look keys up. Each request reads one version.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use arrow_ipc::writer::StreamWriter;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header;
use hyper::http::request::Parts;
use keyship_reader::{ColumnHandle, Error, KeyText, Row, Rows};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Context;
use super::response::{Failure, JSON, Response, VERSION, respond};
use crate::budget::Share;
use crate::metrics::Refusal;
use crate::state::{MOST_KEYS_IN_PLACE, State};
use crate::tables::Served;

const ARROW: &str = "application/vnd.apache.arrow.stream";
/// The rows of one Arrow batch. The reply's size is checked after each.
const BATCH_ROWS: usize = 1024;
/// A longer body is answered off the connection's thread. A key takes two bytes at least.
const MOST_BODY_IN_PLACE: usize = 2 * MOST_KEYS_IN_PLACE;

/// Makes the body of one answer.
struct Lookup {
    context: Context,
    table: usize,
    served: Arc<Served>,
    /// `None` for all.
    columns: Option<Vec<ColumnHandle>>,
    out: Vec<u8>,
}

pub(super) async fn get(
    context: &Context,
    table: usize,
    key: &str,
    query: &str,
) -> Result<Response, Failure> {
    let (mut lookup, mut by) = (Lookup::new(context, table)?, None);
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            // A column's own name may have a comma in it.
            "columns" if lookup.served.table.column(&value).is_ok() => lookup.choose([&*value])?,
            "columns" => lookup.choose(value.split(',').filter(|name| !name.is_empty()))?,
            "by" => by = Some(value.into_owned()),
            _ => {
                return Err(Failure::bad_request(format_args!(
                    "there is no parameter {name:?}; use columns or by"
                )));
            }
        }
    }
    let key: Vec<u8> = percent_encoding::percent_decode_str(key).collect();
    // One key can stand for any number of rows.
    let is_long = by.is_some() || lookup.served.is_list;
    lookup.run(is_long, move |lookup| lookup.one(&key, by.as_deref()).map(|()| JSON)).await
}

pub(super) async fn post(
    context: &Context,
    table: usize,
    head: &Parts,
    body: Incoming,
) -> Result<Response, Failure> {
    let body = read(&context.state, body).await?;
    let accepted = head.headers.get_all(header::ACCEPT);
    let wants_arrow = accepted
        .iter()
        .any(|types| types.to_str().is_ok_and(|types| types.to_ascii_lowercase().contains(ARROW)));
    let lookup = Lookup::new(context, table)?;
    let is_long = body.bytes.len() > MOST_BODY_IN_PLACE || lookup.served.is_list;
    lookup.run(is_long, move |lookup| lookup.many(body.as_ref(), wants_arrow)).await
}

/// Bytes that count against the server's budget until they are dropped.
struct Charged {
    bytes: Vec<u8>,
    share: Share,
}

impl Charged {
    fn charge(&mut self, state: &State) -> Result<(), Failure> {
        if self.share.resize(self.bytes.len()) {
            return Ok(());
        }
        state.metrics.refuse(Refusal::Buffered);
        Err(Failure::unavailable(
            "buffers_full",
            "the server's buffers are full; try again, or raise --max-buffered",
        ))
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn too_large(state: &State, why: Refusal, code: &'static str, message: String) -> Failure {
    state.metrics.refuse(why);
    Failure::new(StatusCode::PAYLOAD_TOO_LARGE, code, message)
}

async fn read(state: &State, mut body: Incoming) -> Result<Charged, Failure> {
    let (mut read, most) =
        (Charged { bytes: Vec::new(), share: state.budget.share() }, state.limits.request_bytes);
    loop {
        // The hint is what a Content-Length says is still to come.
        if body.size_hint().lower().saturating_add(read.bytes.len() as u64) > most as u64 {
            let message =
                format!("the body is over {most} bytes; send smaller ones, or raise --max-request");
            return Err(too_large(state, Refusal::RequestSize, "request_too_large", message));
        }
        let Ok(frame) = tokio::time::timeout(state.limits.client_timeout, body.frame()).await
        else {
            state.metrics.refuse(Refusal::Timeout);
            return Err(Failure::new(
                StatusCode::REQUEST_TIMEOUT,
                "timeout",
                "the body stalled for longer than --client-timeout",
            ));
        };
        let Some(frame) = frame else { return Ok(read) };
        read.bytes.extend_from_slice(
            frame.map_err(Failure::bad_request)?.data_ref().map_or(&[], |data| data),
        );
        read.charge(state)?;
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted<'a> {
    #[serde(borrow)]
    keys: &'a RawValue,
    #[serde(borrow)]
    columns: Option<&'a RawValue>,
}

/// The items of a JSON array. It stops after one more than `most`, so a flood takes no memory.
fn items(array: &RawValue, most: usize) -> Option<Vec<&RawValue>> {
    let (mut rest, mut items) = (array.get().strip_prefix('[')?, Vec::new());
    // The text is known to be JSON, so an item is followed by a comma or by the array's end.
    while items.len() <= most
        && let Ok(item) = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(rest))
    {
        rest = rest.trim_start()[item.get().len()..].trim_start().trim_start_matches(',');
        items.push(item);
    }
    Some(items)
}

/// A key as `keyship get` takes it: a string without its quotes, and anything else as it is.
fn key_text(key: &RawValue) -> Result<Option<Cow<'_, str>>, serde_json::Error> {
    let text = key.get();
    Ok(match text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
        Some(plain) if !plain.contains('\\') => Some(plain.into()),
        Some(_) => Some(serde_json::from_str::<String>(text)?.into()),
        None if text.starts_with('{') => {
            return Err(serde::de::Error::custom("an object is not a key"));
        }
        None => (text != "null").then_some(text.into()),
    })
}

impl Lookup {
    fn new(context: &Context, table: usize) -> Result<Self, Failure> {
        let followed = &context.state.tables.all[table];
        let served =
            followed.snapshot().clone().ok_or_else(|| Failure::loading(followed.why_loading()))?;
        Ok(Self { context: context.clone(), table, served, columns: None, out: Vec::new() })
    }

    fn choose(&mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Result<(), Failure> {
        let columns = self.columns.get_or_insert_default();
        for name in names {
            let column = self.served.table.column(name.as_ref());
            let column = column
                .map_err(|error| Failure::new(StatusCode::BAD_REQUEST, "unknown_column", error))?;
            if columns.iter().all(|other| other.position() != column.position()) {
                columns.push(column);
            }
        }
        Ok(())
    }

    /// Has `write` make the body and name its type: here, or else on a thread that may wait.
    async fn run(
        mut self,
        is_long: bool,
        write: impl FnOnce(&mut Self) -> Result<&'static str, Failure> + Send + 'static,
    ) -> Result<Response, Failure> {
        let (Context { state, thread }, version) =
            (self.context.clone(), self.served.table.version());
        let may_wait = is_long || state.tables.all[self.table].is_paging();
        let answer = move || {
            let started = Instant::now();
            let content_type = write(&mut self);
            let state = &self.context.state;
            state.tables.watch_paging(started.elapsed(), std::iter::once(self.table));
            let (content_type, mut body) =
                (content_type?, Charged { bytes: self.out, share: state.budget.share() });
            body.charge(state).map(|()| respond(content_type, Bytes::from_owner(body)))
        };
        state.metrics.threads[thread].handed_off.add(may_wait.into());
        let answered = match may_wait {
            true => tokio::task::spawn_blocking(answer).await.map_err(Failure::internal)?,
            false => answer(),
        };
        let mut response = answered.unwrap_or_else(Failure::into_response);
        response.headers_mut().insert(VERSION, version.into());
        Ok(response)
    }

    fn one(&mut self, text: &[u8], by: Option<&str>) -> Result<(), Failure> {
        let (served, key) = (self.served.clone(), KeyText::new(text).or_miss());
        let table = &served.table;
        // The key is the one column that needs no index to be looked up by.
        let index = by.filter(|by| served.key.as_ref().is_none_or(|key| key.name != *by));
        let is_found = match index {
            Some(column) => {
                if table.indexed_columns().all(|indexed| indexed.name != column) {
                    let message = format_args!(
                        "{column:?} has no index; build the table with --also-by {column}"
                    );
                    return Err(Failure::new(StatusCode::BAD_REQUEST, "unknown_column", message));
                }
                self.write_rows(table.get_by(column, key), None)?
            }
            None if by.is_some() || served.is_list => {
                self.write_rows(table.get_all(key), Some(key))?
            }
            None => self.write_row(table.get(key), Some(key))?,
        };
        self.count(is_found.into(), 1);
        if !is_found {
            let message = format_args!("no row has the key {:?}", String::from_utf8_lossy(text));
            return Err(Failure::new(StatusCode::NOT_FOUND, "not_found", message));
        }
        self.out.push(b'\n');
        Ok(())
    }

    fn many(&mut self, body: &[u8], wants_arrow: bool) -> Result<&'static str, Failure> {
        let malformed = |cause: &dyn std::fmt::Display| {
            Failure::bad_request(format_args!(
                r#"{cause}; send {{"keys": [..]}}, and "columns": [..] for just those"#
            ))
        };
        let wanted: Wanted<'_> = serde_json::from_slice(body).map_err(|error| malformed(&error))?;
        let (state, most) = (self.context.state.clone(), self.context.state.limits.keys);
        let list = |name: &str, array| match items(array, most) {
            Some(items) if items.len() <= most => Ok(items),
            Some(_) => {
                let message = format!(
                    "a request may have {most} {name}; ask for fewer at once, or raise --max-keys"
                );
                Err(too_large(&state, Refusal::Keys, "too_many_keys", message))
            }
            None => Err(malformed(&format_args!("{name} is not an array"))),
        };
        if let Some(columns) = wanted.columns {
            let names =
                list("columns", columns)?.into_iter().map(|name| serde_json::from_str(name.get()));
            self.choose(
                names
                    .collect::<Result<Vec<String>, _>>()
                    .map_err(|_| malformed(&"a column's name is not a string"))?,
            )?;
        }
        let texts: Result<Vec<_>, _> =
            list("keys", wanted.keys)?.into_iter().map(key_text).collect();
        let texts = texts.map_err(|error| malformed(&error))?;
        let keys: Vec<_> = texts
            .iter()
            .map(|text| text.as_deref().map(|text| KeyText::new(text).or_miss()))
            .collect();
        let hits = if wants_arrow { self.write_arrow(&keys) } else { self.write_json(&keys) }?;
        self.count(hits, keys.len());
        Ok(if wants_arrow { ARROW } else { JSON })
    }

    /// Returns the number of hits.
    fn write_json(&mut self, keys: &[Option<KeyText<'_>>]) -> Result<usize, Failure> {
        let (served, mut hits) = (self.served.clone(), 0);
        let mut batch = (!served.is_list).then(|| served.table.get_many(keys.iter().copied()));
        self.out.push(b'[');
        for (nth, &key) in keys.iter().enumerate() {
            self.out.extend((nth > 0).then_some(b','));
            let is_found = match batch.as_mut().and_then(Iterator::next) {
                Some(found) => self.write_row(found, key)?,
                None => self.write_rows(served.table.get_all(key), key)?,
            };
            hits += usize::from(is_found);
        }
        self.out.extend_from_slice(b"]\n");
        Ok(hits)
    }

    /// Returns the number of hits.
    fn write_arrow(&mut self, keys: &[Option<KeyText<'_>>]) -> Result<usize, Failure> {
        let (table, mut hits) = (&self.served.table, 0);
        let chosen: Vec<&str> = match &self.columns {
            Some(columns) => {
                columns.iter().map(|column| &*table.columns()[column.position()].name).collect()
            }
            None => table.columns().iter().map(|column| &*column.name).collect(),
        };
        // Only a key's column tells a miss from a row of nulls, so one is taken in any case.
        let (mut taken, sent) = (chosen.clone(), Vec::from_iter(0..chosen.len()));
        let key = table.key_columns().next().map_or("", |column| &column.name);
        let key_at = chosen.iter().position(|&name| name == key).unwrap_or(chosen.len());
        taken.extend((key_at == chosen.len()).then_some(key));
        let mut take = |keys: &[Option<KeyText<'_>>]| {
            let batch =
                table.take(keys.iter().copied(), &taken).map_err(|error| self.failed(error))?;
            hits += keys.len() - batch.column(key_at).null_count();
            batch.project(&sent).map_err(Failure::internal)
        };
        let mut stream =
            StreamWriter::try_new(Vec::new(), &take(&[])?.schema()).map_err(Failure::internal)?;
        for keys in keys.chunks(BATCH_ROWS) {
            stream.write(&take(keys)?).map_err(Failure::internal)?;
            self.check_size(stream.get_ref().len())?;
        }
        self.out = stream.into_inner().map_err(Failure::internal)?;
        Ok(hits)
    }

    /// Writes an array, or `null` if there is no row. Returns whether there is one.
    fn write_rows(
        &mut self,
        found: Result<Rows<'_>, Error>,
        key: Option<KeyText<'_>>,
    ) -> Result<bool, Failure> {
        let rows = found.map_err(|error| self.failed(error))?;
        let is_found = rows.len() > 0;
        for (nth, row) in rows.enumerate() {
            self.out.push(if nth == 0 { b'[' } else { b',' });
            self.write_row(Ok(Some(row)), key)?;
        }
        self.out.extend_from_slice(if is_found { b"]" } else { b"null" });
        Ok(is_found)
    }

    /// Writes an object, or `null` if there is no row. Returns whether there is one.
    fn write_row(
        &mut self,
        found: Result<Option<Row<'_>>, Error>,
        key: Option<KeyText<'_>>,
    ) -> Result<bool, Failure> {
        let Some(row) = found.map_err(|error| self.failed(error))? else {
            self.out.extend_from_slice(b"null");
            return Ok(false);
        };
        let row = match key {
            Some(key) => row.with_key(key),
            None => Ok(row),
        };
        let written = row.and_then(|row| match &self.columns {
            Some(columns) => row.write_json_columns(columns, &mut self.out),
            None => row.write_json(&mut self.out),
        });
        written.map_err(|error| self.failed(error))?;
        self.check_size(self.out.len()).map(|()| true)
    }

    fn check_size(&self, bytes: usize) -> Result<(), Failure> {
        let (state, most) = (&self.context.state, self.context.state.limits.unsent_bytes);
        if bytes <= most {
            return Ok(());
        }
        let message =
            format!("the reply is over {most} bytes; ask for less at once, or raise --max-unsent");
        Err(too_large(state, Refusal::Unsent, "reply_too_large", message))
    }

    fn count(&self, hits: usize, keys: usize) {
        let counters = &self.context.state.metrics.threads[self.context.thread].tables[self.table];
        counters.hits.add(hits as u64);
        counters.misses.add((keys - hits) as u64);
    }

    fn failed(&self, error: Error) -> Failure {
        let Context { state, thread } = &self.context;
        state.metrics.threads[*thread].tables[self.table].errors.add(1);
        state.tables.all[self.table].report(&error);
        error.into()
    }
}
