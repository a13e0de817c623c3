//! Looks many keys up at once.
//!
//! A lookup waits for memory four times: for the index's directory, the index, the offsets and
//! the row. Here a window of keys takes each step together, so their waits overlap.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;

use keyship_artifacts::cpu::{Cpu, Portable};
use keyship_artifacts::shard::{Probe, Shard};
use keyship_artifacts::{Error, KeyHash, Result};

use crate::hot::HotRows;
use crate::key::Key;
use crate::row::Row;
use crate::shards::Shards;
use crate::table::Table;

/// Enough keys that a step takes longer than the load which its first key started.
const WINDOW: usize = 32;

/// The answers of [`Table::get_many`], in the order of the keys.
#[must_use = "no key is looked up until it is iterated"]
pub struct GetMany<'t, I> {
    table: &'t Table,
    keys: std::iter::Fuse<I>,
    window: Window<'t>,
}

#[derive(Default)]
struct Window<'t> {
    records: Vec<u8>,
    lookups: Vec<Lookup<'t>>,
    answered: usize,
    /// The rows of the lookups that are `Hot`.
    hot_rows: VecDeque<Row<'t>>,
}

struct Lookup<'t> {
    key: Range<usize>,
    hash: KeyHash,
    probe: Probe,
    state: State<'t>,
    /// The cache that was asked in vain, and wants to hear of the row.
    missed: Option<&'t HotRows>,
}

enum State<'t> {
    Encoded,
    In(&'t Shard),
    Hot,
    Miss,
    Failed(Error),
}

impl<'t, I: Iterator<Item: Key>> GetMany<'t, I> {
    pub(crate) fn new(table: &'t Table, keys: I) -> Self {
        Self { table, keys: keys.fuse(), window: Window::default() }
    }

    fn refill(&mut self) {
        let (shards, Window { records, lookups, answered, .. }) =
            (self.table.shards(), &mut self.window);
        records.clear();
        lookups.clear();
        *answered = 0;
        for key in self.keys.by_ref().take(WINDOW) {
            let start = records.len();
            let encoded = self.table.refuse_list().and_then(|()| {
                shards.schema.key.with(&key, |record| {
                    match <[u8; 8]>::try_from(record) {
                        Ok(integer) => records.extend_from_slice(&integer),
                        Err(_) => records.extend_from_slice(record),
                    }
                    Ok(Some(KeyHash::of(record)))
                })
            });
            let (hash, state) = match encoded {
                Ok(Some(hash)) => (hash, State::Encoded),
                Ok(None) => (KeyHash::default(), State::Miss),
                Err(error) => (KeyHash::default(), State::Failed(error)),
            };
            lookups.push(Lookup {
                key: start..records.len(),
                hash,
                probe: Probe::default(),
                state,
                missed: None,
            });
        }
        if let Some(hot) = self.table.hot() {
            self.window.ask(hot, shards);
        }
        self.window.locate(shards);
    }
}

impl<'t> Window<'t> {
    fn ask(&mut self, hot: &'t HotRows, shards: &'t Shards) {
        for Lookup { key, hash, state, missed, .. } in &mut self.lookups {
            if matches!(state, State::Encoded) && !hot.0.skips_lookup() {
                match hot.probe(&shards.schema, *hash, &self.records[key.clone()]) {
                    Some(row) => {
                        self.hot_rows.push_back(row);
                        *state = State::Hot;
                    }
                    None => *missed = Some(hot),
                }
            }
        }
    }

    fn locate(&mut self, shards: &'t Shards) {
        match shards.cpu {
            Some(cpu) => cpu.run(
                #[inline(always)]
                || self.locate_on(cpu, shards),
            ),
            None => self.locate_on(Portable, shards),
        }
    }

    #[inline(always)]
    fn locate_on(&mut self, cpu: impl Cpu, shards: &'t Shards) {
        for Lookup { key, hash, state, .. } in &mut self.lookups {
            if let State::Encoded = state {
                let shard = shards.shard(shards.route(&self.records[key.clone()], *hash));
                *state =
                    shard.inspect(|shard| shard.begin(*hash)).map_or_else(State::Failed, State::In);
            }
        }
        for lookup in &self.lookups {
            if let State::In(shard) = lookup.state {
                shard.aim(lookup.hash);
            }
        }
        for lookup in &mut self.lookups {
            if let State::In(shard) = lookup.state {
                lookup.probe = shard.rank(cpu, lookup.hash);
            }
        }
        for lookup in &mut self.lookups {
            if let State::In(shard) = lookup.state {
                shard.locate(cpu, &mut lookup.probe);
            }
        }
    }

    #[inline(always)]
    fn answer(&mut self, shards: &'t Shards) -> Option<Result<Option<Row<'t>>>> {
        let lookup = self.lookups.get(self.answered)?;
        self.answered += 1;
        Some(match &lookup.state {
            State::In(shard) => {
                let key = &self.records[lookup.key.clone()];
                match shard.finish(&lookup.probe, key) {
                    Ok(Some(entry)) => {
                        if let Some(hot) = lookup.missed {
                            hot.offer_entry(shards, lookup.hash, key, (shard, entry));
                        }
                        shards.row((shard, entry), Some(key), entry.payload).map(Some)
                    }
                    Ok(None) => Ok(None),
                    Err(error) => Err(error),
                }
            }
            State::Hot => Ok(self.hot_rows.pop_front()),
            State::Encoded | State::Miss => Ok(None),
            State::Failed(error) => Err(error.clone()),
        })
    }
}

impl<'t, I: Iterator<Item: Key>> Iterator for GetMany<'t, I> {
    type Item = Result<Option<Row<'t>>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.window.answered == self.window.lookups.len() {
            self.refill();
        }
        self.window.answer(self.table.shards())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let waiting = self.window.lookups.len() - self.window.answered;
        let (least, most) = self.keys.size_hint();
        (least.saturating_add(waiting), most.and_then(|most| most.checked_add(waiting)))
    }
}

impl<I> fmt::Debug for GetMany<'_, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GetMany").field("table", self.table).finish_non_exhaustive()
    }
}
