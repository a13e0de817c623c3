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

    /// What they have in common, if that is known without a pass. It may cover some more rows, and
    /// may leave out those of an earlier shard.
    fn summary(&self) -> Option<RowSummary> {
        None
    }
}

/// What some rows have in common.
#[derive(Clone, Copy, Default)]
pub struct RowSummary {
    has_nulls: bool,
    pub(super) key_sizes: Sizes,
    pub(super) body_sizes: Sizes,
}

impl RowSummary {
    /// Adds a row, whose value is `nulls` and then `body`.
    #[inline(always)]
    pub fn observe(&mut self, key: &[u8], nulls: &[u8], body: &[u8]) {
        self.has_nulls |= match nulls {
            [byte] => *byte != 0,
            _ => nulls.iter().fold(0, |any, &byte| any | byte) != 0,
        };
        self.key_sizes.observe(key);
        self.body_sizes.observe(body);
    }

    pub(super) fn has_nulls(&self) -> bool {
        self.has_nulls
    }
}

/// The least and the greatest of some sizes.
#[derive(Clone, Copy)]
pub(super) struct Sizes(usize, usize);

impl Default for Sizes {
    fn default() -> Self {
        Self(usize::MAX, 0)
    }
}

impl Sizes {
    #[inline(always)]
    fn observe(&mut self, bytes: &[u8]) {
        *self = Self(self.0.min(bytes.len()), self.1.max(bytes.len()));
    }

    pub(super) fn has_other_than(self, size: u32) -> bool {
        self.0 < size as usize || self.1 > size as usize
    }

    pub(super) fn one_size(self) -> Option<u32> {
        (self.0 == self.1).then_some(self.0 as u32)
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
