//! Where the rows of a split begin, found without reading the file from its start.
//!
//! A split owns the rows that follow a row's end inside its byte range. A line break ends a row
//! only outside quotes, so the reader needs the grammar's state at its first byte. It runs every
//! state at once over the bytes before. Wrong ones soon break the grammar or merge with the right
//! one; if several are left, it looks further back. Nothing is guessed: the right state can only
//! drop out at a fault in an earlier split, whose reader then fails the build.

use std::ops::Range;
use std::sync::OnceLock;

use keyship_artifacts::Result;
use keyship_artifacts::manifest::MAX_ROW_BYTES;

use super::scan::Dialect;
use crate::decoder::Split;
use crate::file_bytes::{Cursor, FileBytes};
use crate::options::Escape;

/// The size of a split.
pub(super) const SPLIT: u64 = 8 << 20;
/// A file that quotes at all nearly always settles the state within this many bytes.
const NEARBY: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    FieldStart,
    Unquoted,
    Quoted,
    /// After a quotation mark inside quotes, which closes them unless another follows.
    Closing,
    /// After a backslash that makes the next byte data.
    Escaping,
    Broken,
}

impl State {
    fn after(self, byte: u8, dialect: Dialect) -> Self {
        let is_quote = Some(byte) == dialect.quote;
        match self {
            Self::Broken => Self::Broken,
            Self::Escaping => match dialect.escape {
                Escape::Backslash => Self::Quoted,
                Escape::Postgres => Self::Unquoted,
                Escape::None => Self::Broken,
            },
            Self::Quoted if byte == b'\\' && dialect.escape == Escape::Backslash => Self::Escaping,
            _ if byte == b'\\' && dialect.escape == Escape::Postgres => Self::Escaping,
            Self::Quoted if is_quote => Self::Closing,
            Self::Quoted => Self::Quoted,
            _ if byte == dialect.delimiter || byte == dialect.newline => Self::FieldStart,
            Self::FieldStart | Self::Closing if is_quote => Self::Quoted,
            Self::Closing if byte != b'\r' => Self::Broken,
            _ => Self::Unquoted,
        }
    }
}

/// What a stretch of bytes makes of each state.
#[derive(Clone, Copy)]
struct Effect {
    states: [State; 6],
    has_quote: bool,
}

impl Effect {
    const NONE: Self = Self {
        states: [
            State::FieldStart,
            State::Unquoted,
            State::Quoted,
            State::Closing,
            State::Escaping,
            State::Broken,
        ],
        has_quote: false,
    };

    fn of(cursor: &mut Cursor, range: Range<u64>, dialect: Dialect, quote: u8) -> Result<Self> {
        let mut effect = Self::NONE;
        let escape = if dialect.escape == Escape::Backslash { b'\\' } else { quote };
        cursor.visit(range, |piece| {
            let mut from = 0;
            for at in memchr::memchr2_iter(quote, escape, piece).chain([piece.len()]) {
                // Between those marks, only the first and the last byte matter.
                let between = &piece[from..at];
                for &byte in between.first().into_iter().chain(between.last()).chain(piece.get(at))
                {
                    effect.states = effect.states.map(|state| state.after(byte, dialect));
                }
                effect.has_quote |= piece.get(at) == Some(&quote);
                from = at + 1;
            }
            true
        })?;
        Ok(effect)
    }

    fn then(self, next: Self) -> Self {
        let states = self.states.map(|state| next.states[state as usize]);
        Self { states, has_quote: self.has_quote || next.has_quote }
    }

    /// The state at the end, if it does not depend on the state at the start.
    fn outcome(self) -> Option<State> {
        let mut left = self.states.into_iter().filter(|&state| state != State::Broken);
        let first = left.next().unwrap_or(State::Broken);
        left.all(|state| state == first).then_some(first)
    }
}

/// The rows of a text file, cut into splits.
pub(crate) struct Lines {
    pub(crate) dialect: Dialect,
    /// From the first row to the end of the file.
    pub(super) body: Range<u64>,
    split_bytes: u64,
    splits: Vec<Known>,
}

#[derive(Clone, Default)]
struct Known {
    /// Worked out at most once, and only if a later split needs it.
    effect: OnceLock<Result<Effect>>,
    /// The effect of a remote split without quotation marks, as its own reader left it. Such a
    /// split settles nothing, so the next reader would otherwise fetch it a second time.
    left_by_reader: OnceLock<Option<Effect>>,
}

impl Lines {
    pub(super) fn new(dialect: Dialect, mut body: Range<u64>, split_bytes: u64) -> Self {
        body.start = body.start.min(body.end);
        let splits = (body.end - body.start).div_ceil(split_bytes);
        Self { dialect, body, split_bytes, splits: vec![Known::default(); splits as usize] }
    }

    /// Rows that end at every `newline`.
    pub(crate) fn unquoted(newline: u8, body: Range<u64>) -> Self {
        Self::new(
            Dialect { delimiter: newline, quote: None, newline, escape: Escape::None },
            body,
            SPLIT,
        )
    }

    /// The splits, if `wanted` of a row's `width` fields are read.
    pub(crate) fn splits(&self, wanted: usize, width: usize) -> Vec<Split> {
        let split = |index| {
            let range = self.split(index);
            let bytes =
                ((range.end - range.start) * wanted as u64).div_ceil(width.max(wanted) as u64);
            Split { index, range, bytes, ..Split::default() }
        };
        (0..self.splits.len()).map(split).collect()
    }

    fn split(&self, index: usize) -> Range<u64> {
        let start = self.body.start + index as u64 * self.split_bytes;
        start..self.body.end.min(start + self.split_bytes)
    }

    /// Where the first row of `range` starts, or a place past its end if it has none. `None`
    /// means a fault before `range`. Unless `exact`, `range` need not be a split, and a state
    /// that nearby bytes do not settle is taken to be outside quotes.
    pub(super) fn first_row(
        &self,
        cursor: &mut Cursor,
        range: Range<u64>,
        exact: bool,
    ) -> Result<Option<u64>> {
        if exact && cursor.file.is_remote() {
            self.leave_effect(cursor, range.clone())?;
        }
        if range.start == self.body.start {
            return Ok(Some(range.start));
        }
        let mut state = State::Unquoted;
        if let Some(quote) = self.dialect.quote {
            let reach = if exact { NEARBY.min(self.split_bytes) } else { NEARBY / 16 };
            let from = range.start.saturating_sub(reach).max(self.body.start);
            let nearby = Effect::of(cursor, from..range.start, self.dialect, quote)?;
            state = match nearby.outcome() {
                Some(state) => state,
                None if exact => self.state_from_afar(&cursor.file, range.start, quote)?,
                None => nearby.states[State::FieldStart as usize],
            };
        }
        if self.dialect.escape == Escape::Postgres && self.is_escaped(cursor, range.start)? {
            state = State::Escaping;
        }
        if state == State::Broken {
            return Ok(None);
        }
        let mut at = range.start;
        let mut found = false;
        cursor.visit(range.clone(), |piece| {
            let end = piece.iter().position(|&byte| {
                state = state.after(byte, self.dialect);
                byte == self.dialect.newline && state == State::FieldStart
            });
            at += end.map_or(piece.len(), |end| end + 1) as u64;
            found = end.is_some();
            !found
        })?;
        // If the grammar broke on the way, it did so in the last row of an earlier split.
        Ok(Some(if found { at } else { range.end + 1 }))
    }

    /// Whether an odd number of backslashes precedes the byte `at`.
    fn is_escaped(&self, cursor: &mut Cursor, at: u64) -> Result<bool> {
        let mut run = 0;
        loop {
            let end = at - run;
            let mut before = vec![0; (end - self.body.start).min(run.clamp(64, 1 << 20)) as usize];
            cursor.read(end - before.len() as u64, &mut before)?;
            let more = before.iter().rev().take_while(|&&byte| byte == b'\\').count();
            run += more as u64;
            if more < before.len() || before.is_empty() {
                return Ok(run % 2 == 1);
            }
        }
    }

    fn leave_effect(&self, cursor: &mut Cursor, range: Range<u64>) -> Result<()> {
        let index = ((range.start - self.body.start) / self.split_bytes) as usize;
        let Some(quote) = self.dialect.quote.filter(|_| range == self.split(index)) else {
            return Ok(());
        };
        let mut failure = Ok(());
        self.splits[index].left_by_reader.get_or_init(|| {
            // The cursor fetches all of this at once, and keeps it for the reader.
            let (from, mut has_quote) = (range.start.saturating_sub(NEARBY), false);
            failure = cursor.visit(from..range.end, |piece| {
                has_quote = memchr::memchr(quote, piece).is_some();
                !has_quote
            });
            let unquoted = failure.is_ok() && !has_quote;
            unquoted.then(|| Effect::of(cursor, range, self.dialect, quote).ok()).flatten()
        });
        failure
    }

    fn state_from_afar(&self, source: &FileBytes, at: u64, quote: u8) -> Result<State> {
        let (mut since, mut without_quotes) = (Effect::NONE, 0);
        for index in (0..((at - self.body.start) / self.split_bytes) as usize).rev() {
            let range = self.split(index);
            let find =
                || Effect::of(&mut source.open(range.end)?, range.clone(), self.dialect, quote);
            let known = &self.splits[index];
            let effect = match known.left_by_reader.get_or_init(|| None) {
                Some(effect) => *effect,
                None => known.effect.get_or_init(find).clone()?,
            };
            since = effect.then(since);
            without_quotes = if effect.has_quote { 0 } else { without_quotes + self.split_bytes };
            if without_quotes >= MAX_ROW_BYTES as u64 {
                // A quoted field this long would be a row past the limit.
                since.states[State::Quoted as usize] = State::Broken;
                since.states[State::Escaping as usize] = State::Broken;
            }
            if let Some(state) = since.outcome() {
                return Ok(state);
            }
        }
        Ok(since.states[State::FieldStart as usize])
    }
}
