//! Applies `--on-duplicate` to sorted rows.

use keyship_artifacts::shard::{RowSummary, SortedRow, SortedRows, TableCodec};
use keyship_artifacts::text::describe_key;
use keyship_artifacts::{Error, Result};
use keyship_input::{Input, Origin};

use crate::batch::Record;
use crate::options::OnDuplicate;
use crate::sort::{Sorted, SortedRecord};

/// A key's rows are sorted by their position in the input xor this, so the one to keep comes first.
pub(super) fn order_flip(policy: OnDuplicate) -> u64 {
    if policy == OnDuplicate::Last { u64::MAX } else { 0 }
}

pub(super) struct Deduped<'a> {
    pub(super) sorted: Sorted<'a>,
    pub(super) policy: OnDuplicate,
    pub(super) codec: &'a TableCodec,
    pub(super) input: &'a Input,
}

impl SortedRows for Deduped<'_> {
    fn for_each(&mut self, mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        self.sorted.for_each(
            #[inline(always)]
            |SortedRecord { hash, record, repeats }| match (repeats, self.policy) {
                (None, _) | (_, OnDuplicate::List) => visit(SortedRow {
                    hash,
                    key: record.key,
                    value: record.value,
                    repeats_key: repeats.is_some(),
                }),
                (Some(first), OnDuplicate::Error) if first.value != record.value => {
                    Err(self.conflict(first, record))
                }
                _ => Ok(true),
            },
        )
    }

    fn summary(&self) -> Option<RowSummary> {
        Some(self.sorted.summary)
    }
}

impl Deduped<'_> {
    #[cold]
    fn conflict(&self, first: Record<'_>, second: Record<'_>) -> Error {
        let [here, there] = [second, first].map(|record| self.input.describe(Origin(record.order)));
        Error::input(format_args!(
            "{here}: duplicate key {}, with other values than at {there}; remove one, or choose with --on-duplicate first, last or list",
            describe_key(self.codec, first.key)
        ))
    }
}
