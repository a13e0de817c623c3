//! Looks many keys up at once.
//!
//! A lookup waits for memory three times: for the index, the offsets and the row. Here a window
//! of keys takes each step together, so their waits overlap.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;

use keyship_artifacts::cpu::Cpu;
use keyship_artifacts::shard::{Probe, Shard};
use keyship_artifacts::{KeyHash, Quick, Result, on_cpu};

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
    /// The answers of the lookups that have no shard, in order.
    settled: VecDeque<Result<Option<Row<'t>>>>,
}

#[derive(Default)]
struct Lookup<'t> {
    /// `None` if the answer needed none: an error, an impossible key or a hot row.
    shard: Option<&'t Shard>,
    key: Range<usize>,
    hash: KeyHash,
    probe: Probe,
    /// The cache that was asked in vain, and wants to hear of the row.
    missed: Option<&'t HotRows>,
}

impl<'t, I: Iterator<Item: Key>> GetMany<'t, I> {
    pub(crate) fn new(table: &'t Table, keys: I) -> Self {
        Self { table, keys: keys.fuse(), window: Window::default() }
    }

    #[inline(never)]
    fn refill(&mut self) {
        let (table, window) = (self.table, &mut self.window);
        window.records.clear();
        window.lookups.clear();
        window.answered = 0;
        for key in self.keys.by_ref().take(WINDOW) {
            let begun = table.refuse_list().and_then(|()| {
                table.shards().schema.key.with(
                    &key,
                    #[inline(always)]
                    |record| window.begin(table, record).map(Some),
                )
            });
            match begun {
                Ok(Some(())) => {}
                Ok(None) => window.settle(Ok(None)),
                Err(error) => window.settle(Err(error)),
            }
        }
        window.locate(table.shards());
    }
}

impl<'t> Window<'t> {
    #[inline(always)]
    fn begin(&mut self, table: &'t Table, key: &[u8]) -> Result<()> {
        let (shards, start) = (table.shards(), self.records.len());
        let hash = match <[u8; 8]>::try_from(key) {
            Ok(integer) => self.keep(&integer),
            Err(_) => self.keep(key),
        };
        let missed = table.hot().filter(|hot| !hot.0.skips_lookup());
        if missed.is_some_and(|hot| self.is_hot(hot, shards, hash, key)) {
            return Ok(());
        }
        let shard = shards.shard(shards.route(key, hash))?;
        shard.begin(hash);
        let (key, probe) = (start..start + key.len(), Probe::default());
        self.lookups.push(Lookup { shard: Some(shard), key, hash, probe, missed });
        Ok(())
    }

    #[inline(always)]
    fn keep(&mut self, key: &[u8]) -> KeyHash {
        self.records.extend_from_slice(key);
        KeyHash::of(key)
    }

    /// Settles the lookup if `hot` has its row.
    fn is_hot(&mut self, hot: &HotRows, shards: &'t Shards, hash: KeyHash, key: &[u8]) -> bool {
        hot.probe(&shards.schema, hash, key).map(|row| self.settle(Ok(Some(row)))).is_some()
    }

    fn settle(&mut self, answer: Result<Option<Row<'t>>>) {
        self.settled.push_back(answer);
        self.lookups.push(Lookup::default());
    }

    fn locate(&mut self, shards: &'t Shards) {
        on_cpu!(shards.cpu, |cpu| self.locate_on(cpu));
    }

    #[inline(always)]
    fn locate_on(&mut self, cpu: impl Cpu) {
        for Lookup { shard, hash, probe, .. } in &mut self.lookups {
            if let Some(shard) = shard {
                *probe = shard.rank(cpu, *hash);
            }
        }
        for Lookup { shard, probe, .. } in &mut self.lookups {
            if let Some(shard) = shard {
                shard.locate(cpu, probe);
            }
        }
    }

    #[inline(always)]
    fn answer(&mut self, shards: &'t Shards) -> Option<Result<Option<Row<'t>>>> {
        let lookup = self.lookups.get(self.answered)?;
        self.answered += 1;
        let found = match lookup {
            Lookup { shard: Some(shard), missed: None, key, probe, .. } => {
                shard.finish_quickly(probe, &self.records[key.clone()])
            }
            _ => Quick::Unsure,
        };
        match found {
            Quick::Found(row) => Some(Ok(Some(Row { schema: &shards.schema, data: row.into() }))),
            Quick::Absent => Some(Ok(None)),
            Quick::Unsure => self.answer_any(shards),
        }
    }

    /// The answer of the lookup that was just counted as answered.
    fn answer_any(&mut self, shards: &'t Shards) -> Option<Result<Option<Row<'t>>>> {
        let Lookup { shard, key, hash, probe, missed } = &self.lookups[self.answered - 1];
        let Some(shard) = *shard else { return self.settled.pop_front() };
        let key = &self.records[key.clone()];
        Some(match shard.finish(probe, key) {
            Ok(Some(entry)) => {
                if let Some(hot) = missed {
                    hot.offer_entry(shards, *hash, key, (shard, entry));
                }
                shards.row((shard, entry), Some(key), entry.payload).map(Some)
            }
            Ok(None) => Ok(None),
            Err(error) => Err(error),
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
