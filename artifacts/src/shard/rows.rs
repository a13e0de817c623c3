//! How rows reach the shard writer: plain, or still in the form that an earlier shard gave them.

use super::{Directory, Entry};
use crate::{KeyHash, Result};

/// A row on its way into a shard.
#[derive(Clone, Copy, Debug)]
pub struct SortedRow<'a> {
    /// The hash of `key`.
    pub hash: KeyHash,
    /// The key record.
    pub key: &'a [u8],
    /// The value record.
    pub value: &'a [u8],
    /// Whether the row before has the same key, as only a list table allows.
    pub repeats_key: bool,
}

/// The rows of a shard, in the order of hash and then key.
pub trait SortedRows {
    /// Visits the rows from the first, until `visit` returns `false`. Each call gives the same.
    fn for_each(&mut self, visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()>;

    /// The same, but entries of an earlier shard may go to `sink` as they are stored.
    #[inline(always)]
    fn pour(&mut self, sink: &mut impl RowSink) -> Result<()> {
        self.for_each(
            #[inline(always)]
            |row| sink.row(row),
        )
    }
}

/// An entry that passes from an earlier shard into a new one.
#[derive(Clone, Copy)]
pub struct KeptEntry<'a> {
    /// The earlier shard.
    pub directory: &'a Directory,
    /// The hash of its key record.
    pub hash: KeyHash,
    /// As it is stored there.
    pub entry: Entry<'a>,
}

/// What [`SortedRows::pour`] hands rows to.
pub trait RowSink {
    /// Takes the next row, and returns whether it wants more.
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool>;

    /// Whether it takes the entries of `shard`, a keyed one with the same columns, as they are.
    fn keeps_entries_of(&self, shard: &Directory) -> bool;

    /// Takes all rows of the next key, from a shard that it has agreed to.
    fn entry(&mut self, kept: KeptEntry<'_>) -> Result<()>;
}

/// A [`RowSink`] that hands every row to a function, in plain form.
pub struct VisitRows<F>(pub F);

impl<F: FnMut(SortedRow<'_>) -> Result<bool>> RowSink for VisitRows<F> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.0(row)
    }

    fn keeps_entries_of(&self, _: &Directory) -> bool {
        false
    }

    fn entry(&mut self, kept: KeptEntry<'_>) -> Result<()> {
        Err(kept.directory.malformed())
    }
}
