//! One level of a JSON value at a time, with its parts left as text.
//!
//! `serde_json` passes over a nested part without recursion, so depth costs no stack here.

use std::borrow::Cow;
use std::fmt;

use keyship_artifacts::schema::MAX_NESTING;
use keyship_artifacts::text::quoted;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// What kind of value valid JSON is, for a message.
pub(super) fn kind(json: &str) -> &'static str {
    match json.as_bytes().first() {
        Some(b'{') => "an object",
        Some(b'[') => "an array",
        Some(b'"') => "a string",
        Some(b't' | b'f') => "a boolean",
        Some(b'n') => "null",
        _ => "a number",
    }
}

pub(super) fn too_deep() -> String {
    format!("arrays and objects nest deeper than the limit of {MAX_NESTING}")
}

pub(super) fn repeated(name: &str) -> String {
    format!("an object has the field {} twice", quoted(name))
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// The text of a valid JSON string.
pub(super) fn string(json: &str) -> Result<Cow<'_, str>, String> {
    if memchr::memchr(b'\\', json.as_bytes()).is_none() {
        return Ok(json[1..json.len() - 1].into());
    }
    let text = serde_json::from_str::<Text<'_>>(json);
    Ok(text.map_err(|_| format!("the string {} holds half of a surrogate pair", quoted(json)))?.0)
}

/// Passes each member of the object `json` to `visit`, or each item of the array, without a name.
pub(super) fn parts<'a>(
    json: &'a str,
    visit: impl FnMut(Cow<'a, str>, &'a str) -> Result<(), String>,
) -> Result<(), String> {
    let mut parts = Parts { visit, refusal: None };
    let mut parser = serde_json::Deserializer::from_str(json);
    let read = parser.deserialize_any(&mut parts).and_then(|()| parser.end());
    read.map_err(|error| parts.refusal.unwrap_or_else(|| invalid(&error, json)))
}

/// Passes each member of a row to `visit`.
pub(super) fn members<'a>(
    row: &'a str,
    visit: impl FnMut(Cow<'a, str>, &'a str) -> Result<(), String>,
) -> Result<(), String> {
    if row.starts_with('{') {
        return parts(row, visit);
    }
    let value = whole(row)?;
    Err(format!("a row must be a JSON object, but this is {}", kind(value)))
}

/// `json` without surrounding space, if it is valid.
pub(super) fn whole(json: &str) -> Result<&str, String> {
    serde_json::from_str::<&RawValue>(json)
        .map(RawValue::get)
        .map_err(|error| invalid(&error, json))
}

#[cold]
fn invalid(error: &serde_json::Error, json: &str) -> String {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    if error.is_eof() {
        return "invalid JSON: the row ends too early; the file may be truncated".into();
    }
    let line = json.split('\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    let rest = &line[line.floor_char_boundary(error.column().saturating_sub(1))..];
    let near = &rest[..rest.floor_char_boundary(24)];
    format!("invalid JSON: {cause}, at {}; fix the row, or check --format", quoted(near))
}

struct Parts<F> {
    visit: F,
    refusal: Option<String>,
}

impl<'a, F: FnMut(Cow<'a, str>, &'a str) -> Result<(), String>> Parts<F> {
    #[inline]
    fn take<E: de::Error>(&mut self, name: Cow<'a, str>, value: &'a RawValue) -> Result<(), E> {
        (self.visit)(name, value.get()).map_err(|refusal| {
            self.refusal = Some(refusal);
            E::custom("refused")
        })
    }
}

impl<'a, F: FnMut(Cow<'a, str>, &'a str) -> Result<(), String>> Visitor<'a> for &mut Parts<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some((Text(name), value)) = members.next_entry()? {
            self.take(name, value)?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(value) = items.next_element()? {
            self.take(Cow::Borrowed(""), value)?;
        }
        Ok(())
    }
}
