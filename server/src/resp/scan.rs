//! The commands over all keys: `SCAN`, `KEYS` and `DBSIZE`.

use std::ops::Range;

use keyship_reader::{Error, Row};

use super::glob;
use super::lookups::{too_large_a_reply, type_name};
use super::parse::Words;
use super::reply::{NOT_AN_INTEGER, SYNTAX_ERROR};
use super::session::Session;
use crate::metrics::Refusal;
use crate::tables::{Served, Versions};

const DEFAULT_COUNT: u64 = 10;
/// Matching costs up to the pattern's length for each byte of each key.
const MOST_PATTERN_BYTES: usize = 1 << 10;

const STALE_CURSOR: &str = "ERR invalid cursor: the version that this SCAN began on is no longer served, \
                            so going on could miss keys; start again from cursor 0";

/// Which keys are wanted.
struct Filter<'a> {
    pattern: &'a [u8],
    type_name: Option<&'a [u8]>,
}

pub(super) fn dbsize(session: &mut Session, _: Words<'_>) {
    match session.versions() {
        Ok(versions) => session.out.integer(versions.key_count),
        Err(table) => session.say_loading(table),
    }
}

pub(super) fn scan(session: &mut Session, words: Words<'_>) {
    answer(session, |session, current| {
        let cursor = str::from_utf8(words.at(1)).ok().and_then(|cursor| cursor.parse().ok());
        let cursor = cursor.ok_or("ERR invalid cursor")?;
        let (mut filter, mut count) = (Filter { pattern: b"*", type_name: None }, DEFAULT_COUNT);
        for nth in (2..words.len()).step_by(2) {
            match words.shown(nth).to_lowercase().as_str() {
                _ if nth + 1 == words.len() => return Err(SYNTAX_ERROR.into()),
                "match" => filter.pattern = words.at(nth + 1),
                "type" => filter.type_name = Some(words.at(nth + 1)),
                "count" => match words.integer(nth + 1).ok_or(NOT_AN_INTEGER)? {
                    wanted @ 1.. => count = wanted as u64,
                    _ => return Err(SYNTAX_ERROR.into()),
                },
                _ => return Err(SYNTAX_ERROR.into()),
            }
        }
        let (versions, position) =
            session.state.tables.scans.resume(cursor, current).ok_or(STALE_CURSOR)?;
        let (start, count) = (session.out.len(), count.min(session.state.limits.keys as u64));
        let next = write_keys(session, &versions, &filter, position, count)?;
        let cursor = next.map_or(0, |position| versions.cursor(position));
        session.out.prepend(start, |out| {
            out.array(2);
            out.string(cursor.to_string());
        });
        if next.is_some() {
            session.state.tables.scans.keep(versions);
        }
        Ok(())
    });
}

pub(super) fn keys(session: &mut Session, words: Words<'_>) {
    answer(session, |session, versions| {
        let (filter, most) =
            (Filter { pattern: words.at(1), type_name: None }, session.state.limits.keys);
        if write_keys(session, &versions, &filter, 0, most as u64)?.is_none() {
            return Ok(());
        }
        session.state.metrics.refuse(Refusal::Keys);
        Err(format!("ERR KEYS would read over {most} keys; use SCAN, or raise --max-keys"))
    });
}

/// Has `write` reply from this turn's versions. An error takes the place of all that it wrote.
fn answer(session: &mut Session, write: impl FnOnce(&mut Session, Versions) -> Result<(), String>) {
    let start = session.out.len();
    match session.versions().map(|versions| write(session, versions)) {
        Ok(Ok(())) => {}
        Ok(Err(error)) => {
            session.out.bytes.truncate(start);
            session.out.error(error);
        }
        Err(table) => session.say_loading(table),
    }
}

/// Reads `count` keys from `position` on, and writes the wanted ones as an array. Returns the
/// position to go on from, unless none is left. A table that has no wanted key is not read.
fn write_keys(
    session: &mut Session,
    versions: &Versions,
    filter: &Filter<'_>,
    position: u64,
    mut count: u64,
) -> Result<Option<u64>, String> {
    if filter.pattern.len() > MOST_PATTERN_BYTES {
        return Err(format!("ERR a pattern may have {MOST_PATTERN_BYTES} bytes"));
    }
    let (Session { state, out, .. }, literal) = (session, glob::literal_start(filter.pattern));
    let (start, mut written, mut next, mut span) = (out.len(), 0, None, 0..0);
    for (table, served) in state.tables.all.iter().zip(&versions.tables) {
        span = Range { start: span.end, end: served.key_count.saturating_add(span.end) };
        let mut key = if state.tables.has_prefixes() {
            format!("{}:", table.name).into_bytes()
        } else {
            Vec::new()
        };
        let (prefix, from) = (key.len(), position.max(span.start));
        let is_wanted = (literal.starts_with(&key) || key.starts_with(literal))
            && filter
                .type_name
                .is_none_or(|name| name.eq_ignore_ascii_case(type_name(served).as_bytes()));
        if !is_wanted || from >= span.end {
            continue;
        }
        if served.table.is_keyless() {
            return Err(format!(
                "ERR table {} was built with --keyless, so it has no keys to list",
                table.name
            ));
        }
        let failed = |error: Error| {
            table.report(&error);
            format!("ERR {error}")
        };
        let taken = count.min(span.end - from);
        for rows in served.table.scan_keys(from - span.start).take(taken as usize) {
            let Some(row) = rows.map_err(failed)?.next() else { continue };
            key.truncate(prefix);
            write_key(served, &row, &mut key).map_err(failed)?;
            if glob::matches(filter.pattern, &key) {
                out.string(&key);
                written += 1;
            }
            if out.len() - start > state.limits.unsent_bytes {
                return Err(too_large_a_reply(state));
            }
        }
        count -= taken;
        if from + taken < span.end {
            next = Some(from + taken);
            break;
        }
    }
    out.prepend(start, |out| out.array(written));
    Ok(next)
}

fn write_key(served: &Served, row: &Row<'_>, out: &mut Vec<u8>) -> Result<(), Error> {
    match &served.key {
        Some(key) if key.is_bytes => row.get(&key.handle).map(|raw| out.extend_from_slice(raw)),
        _ => row.write_key(out),
    }
}
