//! The rows that a patch makes of a shard's.

use std::io::BufRead;

use super::read::Edit;
use super::{Cursor, EditReader};
use crate::shard::{Directory, Entry, KeptEntry, RowSink, SortedRow, SortedRows, VisitRows};
use crate::{Error, KeyHash, Result};

/// Old rows with edits applied. They are in order whatever the edits say, or else an error.
pub struct Patched<F> {
    /// Opens the old shard and the edits at their start, as often as the rows are read.
    pub open: F,
    /// Whether the new table is a list.
    pub list: bool,
}

impl<'a, F, I, R> SortedRows for Patched<F>
where
    F: FnMut() -> Result<(Cursor<'a, I>, EditReader<R>)>,
    I: Iterator<Item = Result<Entry<'a>>>,
    R: BufRead,
{
    fn for_each(&mut self, visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        self.pour(&mut VisitRows(visit))
    }

    fn pour(&mut self, sink: &mut impl RowSink) -> Result<()> {
        let (mut old, mut edits) = (self.open)()?;
        let misfit = edits.damaged("it does not fit the shard that it is applied to");
        let as_stored = sink.keeps_entries_of(old.directory());
        let sink = &mut InOrder { sink, list: self.list, last_hash: KeyHash(0), misfit: &misfit };
        while let Some(edit) = edits.next_edit()? {
            match edit {
                Edit::Copy(count) => {
                    for _ in 0..count {
                        old.entry().ok_or_else(|| misfit.clone())?;
                        if !old.pass_to(sink, as_stored)? {
                            return Ok(());
                        }
                    }
                }
                Edit::Skip(count) => {
                    for _ in 0..count {
                        old.entry().ok_or_else(|| misfit.clone())?;
                        old.advance()?;
                    }
                }
                Edit::Insert => {
                    let (hash, mut repeats_key) = (KeyHash::of(&edits.key), false);
                    while edits.next_row()? {
                        let (key, value) = (&edits.key[..], &edits.value[..]);
                        if !sink.row(SortedRow { hash, key, value, repeats_key })? {
                            return Ok(());
                        }
                        repeats_key = true;
                    }
                }
                Edit::Amend { kept_rows } => {
                    let mut repeats_key = false;
                    let keep = |row: SortedRow<'_>| {
                        repeats_key = true;
                        sink.row(row)
                    };
                    if !old.visit_rows(kept_rows as usize, keep)? {
                        return Ok(());
                    }
                    let (hash, key) = old.key()?.ok_or_else(|| misfit.clone())?;
                    while edits.next_row()? {
                        if !sink.row(SortedRow { hash, key, value: &edits.value, repeats_key })? {
                            return Ok(());
                        }
                        repeats_key = true;
                    }
                    old.advance()?;
                }
            }
        }
        old.entry().map_or(Ok(()), |_| Err(misfit.clone()))
    }
}

/// Keeps from the shard writer what it must be able to trust. Keys of one hash in the wrong order
/// harm nothing there, and show in the shard's id.
struct InOrder<'a, S> {
    sink: &'a mut S,
    list: bool,
    last_hash: KeyHash,
    misfit: &'a Error,
}

impl<S> InOrder<'_, S> {
    #[inline(always)]
    fn check(&mut self, hash: KeyHash, repeats_key: bool) -> Result<()> {
        let goes_back = hash < std::mem::replace(&mut self.last_hash, hash);
        if goes_back || repeats_key && !self.list { Err(self.misfit.clone()) } else { Ok(()) }
    }
}

impl<S: RowSink> RowSink for InOrder<'_, S> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.check(row.hash, row.repeats_key)?;
        self.sink.row(row)
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        self.sink.keeps_entries_of(shard)
    }

    #[inline(always)]
    fn entry(&mut self, kept: KeptEntry<'_>) -> Result<()> {
        self.check(kept.hash, false)?;
        self.sink.entry(kept)
    }
}
