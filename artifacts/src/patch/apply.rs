//! The rows that a patch makes of a shard's.

use std::io::BufRead;

use super::read::Edit;
use super::{Cursor, EditReader};
use crate::shard::{Entry, SortedRow, SortedRows};
use crate::{KeyHash, Result};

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
    fn for_each(&mut self, mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        let (mut old, mut edits) = (self.open)()?;
        let misfit = edits.damaged("it does not fit the shard that it is applied to");
        let (list, mut last_hash) = (self.list, KeyHash(0));
        // Keys of one hash in the wrong order harm nothing, and show in the shard's id.
        let mut visit = |row: SortedRow<'_>| {
            if row.hash < std::mem::replace(&mut last_hash, row.hash) || row.repeats_key && !list {
                return Err(misfit.clone());
            }
            visit(row)
        };
        while let Some(edit) = edits.next_edit()? {
            match edit {
                Edit::Copy(count) | Edit::Skip(count) => {
                    for _ in 0..count {
                        old.entry().ok_or_else(|| misfit.clone())?;
                        if edit == Edit::Copy(count) && !old.visit_rows(usize::MAX, &mut visit)? {
                            return Ok(());
                        }
                        old.advance()?;
                    }
                }
                Edit::Insert => {
                    let (hash, mut repeats_key) = (KeyHash::of(&edits.key), false);
                    while edits.next_row()? {
                        let (key, value) = (&edits.key[..], &edits.value[..]);
                        if !visit(SortedRow { hash, key, value, repeats_key })? {
                            return Ok(());
                        }
                        repeats_key = true;
                    }
                }
                Edit::Amend { kept_rows } => {
                    if !old.visit_rows(kept_rows as usize, &mut visit)? {
                        return Ok(());
                    }
                    let (hash, key) = old.key()?.ok_or_else(|| misfit.clone())?;
                    let mut repeats_key = kept_rows > 0;
                    while edits.next_row()? {
                        if !visit(SortedRow { hash, key, value: &edits.value, repeats_key })? {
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
