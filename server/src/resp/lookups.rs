//! Answers a batch. Each table's keys go through one `get_many`, so their cache misses overlap,
//! and each reply is written straight from the mapped row.

use std::ops::Range;

use keyship_reader::{Error, GetMany, KeyText, Row, Rows};

use super::batch::{Batch, Held, KeyAt, Request};
use super::commands::Lookup;
use super::parse::{Span, Words};
use super::reply::{NOT_AN_INTEGER, Replies};
use crate::metrics::{Refusal, ThreadCounters};
use crate::state::State;
use crate::tables::{Field, Served, Value};

const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

/// A Redis key as a table's key.
#[inline(always)]
pub(super) fn typed(key: &[u8]) -> KeyText<'_> {
    KeyText::new(key).raw_binary().or_miss()
}

/// What `TYPE` says of the keys of a table.
pub(super) fn type_name(served: &Served) -> &'static str {
    match served.value {
        _ if served.is_list => "list",
        Value::Unchosen(_) => "hash",
        _ => "string",
    }
}

pub(super) fn too_large_a_reply(state: &State) -> String {
    state.metrics.refuse(Refusal::Unsent);
    let limit = state.limits.unsent_bytes;
    format!("ERR the reply is over {limit} bytes; ask for less at once, or raise --max-unsent")
}

/// Space that a connection uses again for every batch.
#[derive(Default)]
pub(super) struct Scratch {
    /// One value as text, until its length is known.
    pub(super) text: Vec<u8>,
    /// The fields that the last `HMGET` named.
    pub(super) fields: Vec<Option<usize>>,
}

/// Why a command's reply is an error.
enum Failure<'t> {
    Said(&'t str),
    Table(Error),
    TooLarge,
}

impl From<Error> for Failure<'_> {
    fn from(error: Error) -> Self {
        Self::Table(error)
    }
}

type Answered<'t, T = ()> = Result<T, Failure<'t>>;

enum Found<'t> {
    Nothing,
    Row(&'t Served, Row<'t>),
    List(&'t Served, Rows<'t>, KeyText<'t>),
}

/// The keys of one table among those of a batch.
struct KeysOf<'t> {
    input: &'t [u8],
    keys: std::slice::Iter<'t, KeyAt>,
    held: usize,
}

impl<'t> Iterator for KeysOf<'t> {
    type Item = KeyText<'t>;

    #[inline(always)]
    fn next(&mut self) -> Option<KeyText<'t>> {
        self.keys.find(|key| key.held == self.held).map(|key| typed(&self.input[key.span.clone()]))
    }
}

/// Gives the rows of a batch's keys in order, and counts them.
struct Finder<'t> {
    input: &'t [u8],
    keys: &'t [KeyAt],
    held: &'t [Held],
    taken: usize,
    /// By table. Empty for a lone key, which is not worth setting a batch up for.
    batches: Vec<Option<GetMany<'t, KeysOf<'t>>>>,
    counters: &'t ThreadCounters,
    /// The table of the last key, and its hits and misses that are not in `counters` yet.
    uncounted: (usize, [u64; 2]),
}

impl<'t> Finder<'t> {
    fn new(
        Batch { keys, held, .. }: &'t Batch,
        input: &'t [u8],
        counters: &'t ThreadCounters,
    ) -> Self {
        let batch = |(nth, held): (usize, &'t Held)| {
            let served = held.snapshot.as_deref().filter(|served| !served.is_list)?;
            Some(served.table.get_many(KeysOf { input, keys: keys.iter(), held: nth }))
        };
        let batches =
            if keys.len() > 1 { held.iter().enumerate().map(batch).collect() } else { Vec::new() };
        Self { input, keys, held, taken: 0, batches, counters, uncounted: (0, [0; 2]) }
    }

    #[inline(always)]
    fn next(&mut self) -> Answered<'t, Found<'t>> {
        let KeyAt { span, held } = &self.keys[self.taken];
        self.taken += 1;
        let Some(Held { table, snapshot, .. }) = self.held.get(*held) else {
            return Ok(Found::Nothing);
        };
        let Some(served) = snapshot.as_deref() else { return Ok(Found::Nothing) };
        if *table != self.uncounted.0 {
            self.count(*table);
        }
        let key = typed(&self.input[span.clone()]);
        let found = if served.is_list {
            let rows = served.table.get_all(key)?;
            if rows.len() == 0 { Found::Nothing } else { Found::List(served, rows, key) }
        } else {
            // No closure here: one is not inlined, and the row would pass through memory.
            let row = match self.batches.get_mut(*held) {
                Some(Some(batch)) => batch.next().unwrap_or(Ok(None)),
                _ => served.table.get(key),
            };
            match row? {
                Some(row) => Found::Row(served, served.whole(row, key)?),
                None => Found::Nothing,
            }
        };
        self.uncounted.1[usize::from(matches!(found, Found::Nothing))] += 1;
        Ok(found)
    }

    #[inline(always)]
    fn hash(&mut self) -> Answered<'t, Option<(&'t Served, Row<'t>)>> {
        match self.next()? {
            Found::Nothing => Ok(None),
            Found::Row(served, row) => Ok(Some((served, row))),
            Found::List(..) => Err(Failure::Said(WRONG_TYPE)),
        }
    }

    fn list(&mut self) -> Answered<'t, Option<(&'t Served, Rows<'t>, KeyText<'t>)>> {
        match self.next()? {
            Found::Nothing => Ok(None),
            Found::Row(..) => Err(Failure::Said(WRONG_TYPE)),
            Found::List(served, rows, key) => Ok(Some((served, rows, key))),
        }
    }

    fn count(&mut self, next_table: usize) {
        let (table, [hits, misses]) = std::mem::replace(&mut self.uncounted, (next_table, [0; 2]));
        self.counters.tables[table].hits.add(hits);
        self.counters.tables[table].misses.add(misses);
    }
}

struct Answerer<'t, 'o> {
    finder: Finder<'t>,
    out: &'o mut Replies,
    scratch: &'o mut Scratch,
    /// The table and the bytes from which `scratch.fields` was worked out.
    fields_of: Option<(&'t Served, &'t [u8])>,
    /// The length of `out` at which the reply in hand is too large.
    ceiling: usize,
}

/// Answers the requests of `batch` in order until `out` has `enough` bytes, and returns how many.
pub(super) fn answer(
    batch: &Batch,
    all: Words<'_>,
    (state, counters): (&State, &ThreadCounters),
    (out, scratch): (&mut Replies, &mut Scratch),
    enough: usize,
) -> usize {
    let finder = Finder::new(batch, all.input, counters);
    let mut answerer = Answerer { finder, out, scratch, fields_of: None, ceiling: 0 };
    let mut answered = 0;
    for request in &batch.requests {
        let start = answerer.out.len();
        if start >= enough {
            break;
        }
        answerer.ceiling = start.saturating_add(state.limits.unsent_bytes);
        let words = Words { spans: &all.spans[request.words.clone()], ..all };
        if let Err(failure) =
            answerer.answer(request.lookup, words).and_then(|()| answerer.check_size())
        {
            answerer.out.bytes.truncate(start);
            answerer.fail(state, request, failure);
        }
        answered += 1;
    }
    answerer.finder.count(0);
    answered
}

impl<'t> Answerer<'t, '_> {
    #[inline(always)]
    fn answer(&mut self, lookup: Lookup, words: Words<'t>) -> Answered<'t> {
        match lookup {
            Lookup::Get => self.get(Err(Failure::Said(WRONG_TYPE))),
            Lookup::MGet => self.mget(words.len() - 1),
            Lookup::HMGet => self.hmget(words),
            _ => self.answer_rarer(lookup, words),
        }
    }

    #[cold]
    fn fail(&mut self, state: &State, request: &Request, failure: Failure<'_>) {
        match failure {
            Failure::Said(message) => self.out.error(message),
            Failure::TooLarge => self.out.error(too_large_a_reply(state)),
            Failure::Table(error) => {
                let table = self.finder.uncounted.0;
                self.finder.counters.tables[table].errors.add(1);
                state.tables.all[table].report(&error);
                self.out.error(format_args!("ERR {error}"));
            }
        }
        // The next request's rows come after this one's.
        while self.finder.taken < request.keys_end {
            self.finder.next().ok();
        }
    }

    #[inline(always)]
    fn check_size(&self) -> Answered<'t> {
        if self.out.len() > self.ceiling { Err(Failure::TooLarge) } else { Ok(()) }
    }

    /// Writes the next key's value. For a list, that is `for_a_list`: an error, or else a nil.
    #[inline(always)]
    fn get(&mut self, for_a_list: Answered<'t>) -> Answered<'t> {
        match self.finder.next()? {
            Found::Row(served, row) => return self.write_value(served, &row),
            Found::Nothing => self.out.nil(),
            Found::List(served, rows, key) if matches!(served.value, Value::Json) => {
                self.list_as_json(served, rows, key)?;
                self.out.string(&self.scratch.text);
            }
            Found::List(..) => for_a_list.map(|()| self.out.nil())?,
        }
        Ok(())
    }

    fn mget(&mut self, keys: usize) -> Answered<'t> {
        self.out.array(keys);
        for _ in 0..keys {
            self.get(Ok(()))?;
            self.check_size()?;
        }
        Ok(())
    }

    fn hmget(&mut self, words: Words<'t>) -> Answered<'t> {
        let (names, found): (&[Span], _) = (&words.spans[2..], self.finder.hash()?);
        self.out.array(names.len());
        let Some((served, row)) = found else {
            names.iter().for_each(|_| self.out.nil());
            return Ok(());
        };
        // A pipeline mostly names the same fields in every command, so they are found only once.
        let spelled = &words.input[words.spans[1].end..names[names.len() - 1].end];
        if !self
            .fields_of
            .is_some_and(|(table, before)| std::ptr::eq(table, served) && before == spelled)
        {
            self.fields_of = Some((served, spelled));
            self.scratch.fields.clear();
            self.scratch.fields.extend(words.starting_at(2).map(|name| served.position(name)));
        }
        for nth in 0..names.len() {
            match self.scratch.fields[nth] {
                Some(position) => self.write_field(&served.fields[position], &row)?,
                None => self.out.nil(),
            }
            self.check_size()?;
        }
        Ok(())
    }

    #[inline(never)]
    fn answer_rarer(&mut self, lookup: Lookup, words: Words<'t>) -> Answered<'t> {
        let number = match lookup {
            Lookup::Get | Lookup::MGet | Lookup::HMGet => unreachable!("`answer` has these"),
            Lookup::HGet | Lookup::HExists | Lookup::HStrLen => {
                return self.one_field(lookup, words.at(2));
            }
            Lookup::HGetAll | Lookup::HKeys | Lookup::HVals | Lookup::HLen => {
                return self.all_fields(lookup);
            }
            Lookup::LRange => return self.lrange(words),
            Lookup::LIndex => return self.lindex(words),
            Lookup::Type => {
                self.out.status(match self.finder.next()? {
                    Found::Nothing => "none",
                    Found::Row(served, _) | Found::List(served, ..) => type_name(served),
                });
                return Ok(());
            }
            Lookup::LLen => self.finder.list()?.map_or(0, |(_, rows, _)| rows.len() as i64),
            Lookup::Ttl if matches!(self.finder.next()?, Found::Nothing) => -2,
            Lookup::Ttl => -1,
            Lookup::Exists => {
                let exists = |_| Ok(i64::from(!matches!(self.finder.next()?, Found::Nothing)));
                (1..words.len()).map(exists).sum::<Answered<'t, i64>>()?
            }
            Lookup::StrLen => match self.finder.next()? {
                Found::Nothing => 0,
                Found::Row(served, row) => {
                    value(served, &row, &mut self.scratch.text)?.map_or(0, |text| text.len() as i64)
                }
                Found::List(served, rows, key) if matches!(served.value, Value::Json) => {
                    self.list_as_json(served, rows, key)?;
                    self.scratch.text.len() as i64
                }
                Found::List(..) => return Err(Failure::Said(WRONG_TYPE)),
            },
        };
        self.out.integer(number);
        Ok(())
    }

    fn one_field(&mut self, lookup: Lookup, name: &[u8]) -> Answered<'t> {
        let found = self.finder.hash()?;
        let field = found
            .as_ref()
            .and_then(|(served, row)| Some((&served.fields[served.position(name)?], row)));
        let text = match field {
            Some((field, row)) => field_text(field, row, &mut self.scratch.text)?,
            None => None,
        };
        match (lookup, text) {
            (Lookup::HExists, _) => self.out.integer(u8::from(text.is_some())),
            (Lookup::HStrLen, _) => self.out.integer(text.map_or(0, <[u8]>::len)),
            (_, Some(text)) => self.out.string(text),
            (_, None) => self.out.nil(),
        }
        Ok(())
    }

    fn all_fields(&mut self, lookup: Lookup) -> Answered<'t> {
        let (start, mut count) = (self.out.len(), 0);
        if let Some((served, row)) = self.finder.hash()? {
            for field in &served.fields {
                let Some(text) = field_text(field, &row, &mut self.scratch.text)? else { continue };
                count += 1;
                if matches!(lookup, Lookup::HGetAll | Lookup::HKeys) {
                    self.out.string(&field.name);
                }
                if matches!(lookup, Lookup::HGetAll | Lookup::HVals) {
                    self.out.string(text);
                }
            }
        }
        self.out.prepend(start, |out| match lookup {
            Lookup::HGetAll => out.map(count),
            Lookup::HLen => out.integer(count),
            _ => out.array(count),
        });
        Ok(())
    }

    fn lrange(&mut self, words: Words<'t>) -> Answered<'t> {
        let (first, last) =
            words.integer(2).zip(words.integer(3)).ok_or(Failure::Said(NOT_AN_INTEGER))?;
        let Some((served, rows, key)) = self.finder.list()? else {
            self.out.array(0);
            return Ok(());
        };
        let range = clamped(first, last, rows.len());
        self.out.array(range.len());
        for row in rows.take(range.end).skip(range.start) {
            self.write_value(served, &served.whole(row, key)?)?;
            self.check_size()?;
        }
        Ok(())
    }

    fn lindex(&mut self, words: Words<'t>) -> Answered<'t> {
        if let Some((served, mut rows, key)) = self.finder.list()? {
            let index = words.integer(2).ok_or(Failure::Said(NOT_AN_INTEGER))?;
            let index = usize::try_from(if index < 0 { index + rows.len() as i64 } else { index });
            if let Some(row) = index.ok().and_then(|index| rows.nth(index)) {
                return self.write_value(served, &served.whole(row, key)?);
            }
        }
        self.out.nil();
        Ok(())
    }

    /// Leaves the line that `keyship get` prints for a list in `scratch.text`.
    fn list_as_json(&mut self, served: &Served, rows: Rows<'_>, key: KeyText<'_>) -> Answered<'t> {
        let text = &mut self.scratch.text;
        text.clear();
        for row in rows {
            text.push(if text.is_empty() { b'[' } else { b',' });
            served.whole(row, key)?.write_json(text)?;
            if self.out.len() + text.len() > self.ceiling {
                return Err(Failure::TooLarge);
            }
        }
        text.push(b']');
        Ok(())
    }

    #[inline(always)]
    fn write_value(&mut self, served: &'t Served, row: &Row<'_>) -> Answered<'t> {
        match value(served, row, &mut self.scratch.text)? {
            Some(text) => self.out.string(text),
            None => self.out.nil(),
        }
        Ok(())
    }

    #[inline(always)]
    fn write_field(&mut self, field: &Field, row: &Row<'_>) -> Answered<'t> {
        if !field.is_bytes {
            return Ok(self.out.string_or_nil(|out| row.write_text(&field.handle, out))?);
        }
        match row.get::<Option<&[u8]>>(&field.handle)? {
            Some(text) => self.out.string(text),
            None => self.out.nil(),
        }
        Ok(())
    }
}

/// What `GET` gives for `row`. `None` for a null.
#[inline(always)]
fn value<'t, 'r>(
    served: &'t Served,
    row: &'r Row<'_>,
    text: &'r mut Vec<u8>,
) -> Answered<'t, Option<&'r [u8]>> {
    match &served.value {
        Value::Column(field) => Ok(field_text(field, row, text)?),
        Value::Json => {
            text.clear();
            row.write_json(text)?;
            Ok(Some(text))
        }
        Value::Empty => Ok(Some(b"")),
        Value::Unchosen(message) => Err(Failure::Said(message)),
    }
}

/// A column of `row` as text, which is made in `text` unless it is stored so. `None` for a null.
#[inline(always)]
fn field_text<'r>(
    field: &Field,
    row: &'r Row<'_>,
    text: &'r mut Vec<u8>,
) -> Result<Option<&'r [u8]>, Error> {
    if field.is_bytes {
        return row.get(&field.handle);
    }
    text.clear();
    Ok(row.write_text(&field.handle, text)?.then_some(text))
}

/// The items from `first` to `last` of a list of `length`, where negatives count from the end.
fn clamped(first: i64, last: i64, length: usize) -> Range<usize> {
    let length = length as i64;
    let place = |index: i64| if index < 0 { index + length } else { index };
    let end = place(last).saturating_add(1).clamp(0, length);
    place(first).clamp(0, end) as usize..end as usize
}
