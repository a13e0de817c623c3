//! The lookups that arrived together, and the versions that they read.
//!
//! A table's version is taken at its first key and held to the end of the turn. So a command, and
//! a whole `MULTI` block, reads one version of each table.

use std::ops::Range;
use std::sync::Arc;

use super::commands::Lookup;
use super::parse::{Span, Words};
use crate::state::{MOST_KEYS_IN_PLACE, State};
use crate::tables::{Served, Snapshot, Tables};

/// The `held` of a key that starts with no table's name.
pub(super) const NO_TABLE: usize = usize::MAX;

#[derive(Default)]
pub(super) struct Batch {
    pub(super) requests: Vec<Request>,
    /// Those of all requests, in order.
    pub(super) keys: Vec<KeyAt>,
    pub(super) held: Vec<Held>,
}

pub(super) struct Request {
    pub(super) command: usize,
    pub(super) lookup: Lookup,
    /// Where it starts in the input.
    pub(super) start: usize,
    /// Its place among the spans.
    pub(super) words: Range<usize>,
    /// Where its keys end in [`Batch::keys`].
    pub(super) keys_end: usize,
}

pub(super) struct KeyAt {
    /// Without its table's name.
    pub(super) span: Span,
    /// Its table's place in [`Batch::held`].
    pub(super) held: usize,
}

pub(super) struct Held {
    pub(super) table: usize,
    pub(super) snapshot: Snapshot,
    is_paging: bool,
}

/// Why a lookup cannot join the batch.
pub(super) enum Obstacle {
    Loading(usize),
    TooManyKeys,
    /// It could hold up the thread's other connections.
    MayWait,
}

impl Batch {
    /// Adds the keys of a request, or none of them.
    #[inline(always)]
    pub(super) fn add_keys(
        &mut self,
        state: &State,
        lookup: Lookup,
        words: Words<'_>,
        may_wait: bool,
    ) -> Result<(), Obstacle> {
        let keys = if lookup.takes_many_keys() { &words.spans[1..] } else { &words.spans[1..2] };
        if keys.len().max(words.len() - 2) > state.limits.keys {
            return Err(Obstacle::TooManyKeys);
        }
        if !may_wait
            && (words.len() > MOST_KEYS_IN_PLACE
                || lookup == Lookup::LRange && self.is_long_range(state, words))
        {
            return Err(Obstacle::MayWait);
        }
        let before = self.keys.len();
        for span in keys {
            let key = self.route(&state.tables, words.input, span.clone());
            let obstacle = match self.held.get(key.held) {
                Some(held) if held.snapshot.is_none() => Obstacle::Loading(held.table),
                Some(held) if held.is_paging && !may_wait => Obstacle::MayWait,
                _ => {
                    self.keys.push(key);
                    continue;
                }
            };
            self.keys.truncate(before);
            return Err(obstacle);
        }
        Ok(())
    }

    /// Whether an `LRANGE` gives more rows than a connection's thread should spend time on.
    fn is_long_range(&mut self, state: &State, words: Words<'_>) -> bool {
        let key = self.route(&state.tables, words.input, words.spans[1].clone());
        let Some(held) = self.held.get(key.held).filter(|held| !held.is_paging) else {
            return false;
        };
        let key = super::lookups::typed(&words.input[key.span]);
        let rows = held.snapshot.as_ref().and_then(|served| served.table.get_all(key).ok());
        rows.is_some_and(|rows| rows.len() > MOST_KEYS_IN_PLACE)
    }

    #[inline(always)]
    fn route(&mut self, tables: &Tables, input: &[u8], span: Span) -> KeyAt {
        if !tables.has_prefixes() {
            return KeyAt { span, held: self.hold(tables, 0) };
        }
        let key = &input[span.clone()];
        let Some(colon) = key.iter().position(|&byte| byte == b':') else {
            return KeyAt { span, held: NO_TABLE };
        };
        let name = &key[..colon];
        // Comparing with the few tables in hand is quicker than hashing the name.
        let known =
            self.held.iter().position(|held| tables.all[held.table].name.as_bytes() == name);
        let held = known.or_else(|| Some(self.hold(tables, tables.with_prefix(name)?)));
        KeyAt { span: span.start + colon + 1..span.end, held: held.unwrap_or(NO_TABLE) }
    }

    #[inline(always)]
    fn hold(&mut self, tables: &Tables, table: usize) -> usize {
        self.held.iter().position(|held| held.table == table).unwrap_or_else(|| {
            let followed = &tables.all[table];
            self.held.push(Held {
                table,
                is_paging: followed.is_paging(),
                snapshot: followed.snapshot(),
            });
            self.held.len() - 1
        })
    }

    /// This turn's version of `table`.
    pub(super) fn version(&mut self, tables: &Tables, table: usize) -> Option<Arc<Served>> {
        let held = self.hold(tables, table);
        self.held[held].snapshot.clone()
    }
}
