//! Merges a shard's old entries with its net changes in one pass, and writes the patch on the way.

use std::cmp::Ordering;
use std::io::Write;

use keyship_artifacts::log::PatchInfo;
use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::patch::{Amendment, Cursor, EditWriter};
use keyship_artifacts::shard::{Entry, RowSink, RowSummary, SortedRow, SortedRows, VisitRows};
use keyship_artifacts::{KeyHash, Result};
use keyship_store::folder::MappedShard;

use super::net::{NetChange, SortedChanges};
use crate::build::shards::{self, WrittenShard};
use crate::dataflow::HostContext;
use crate::patches::PatchWriter;
use crate::publish::Publisher;

/// Writes shards of the base or of the overlay anew, and hands them to the publisher.
#[derive(Clone, Copy)]
pub(super) struct ShardMerger<'a> {
    pub(super) publisher: &'a Publisher,
    pub(super) writes_patches: bool,
}

pub(super) struct MergedShard {
    pub(super) written: WrittenShard,
    pub(super) mapped: MappedShard,
    pub(super) patch: Option<PatchInfo>,
}

impl ShardMerger<'_> {
    /// Merges `old`, which `before` describes, with `changes`, which take about `change_bytes`.
    /// `None` if they leave it as it is.
    pub(super) fn merge(
        self,
        host: &HostContext,
        old: &MappedShard,
        before: &ShardInfo,
        changes: impl SortedChanges,
        change_bytes: u64,
    ) -> Result<Option<MergedShard>> {
        if changes.are_all_in(old)? {
            return Ok(None);
        }
        let most_bytes = before.bytes() + change_bytes;
        let new_patch: &dyn Fn() -> PatchWriter =
            &|| PatchWriter::new(before, most_bytes, self.publisher);
        let new_patch = Some(new_patch).filter(|_| self.writes_patches);
        let mut merged = MergedRows { old, changes, new_patch, patch: None };
        let (codec, number) =
            (old.shard.directory().codec(), old.shard.directory().header().number);
        let (written, mapped) =
            shards::write_and_map(host, self.publisher, codec, number, &mut merged)?;
        let put = |patch: PatchWriter| patch.put(host, self.publisher, before, &written.info);
        let patch = merged.patch.map_or(Ok(None), put)?;
        Ok(Some(MergedShard { written, mapped, patch }))
    }
}

/// The rows of a shard after an update.
struct MergedRows<'a, C> {
    old: &'a MappedShard,
    changes: C,
    /// Starts a patch, if one is wanted.
    new_patch: Option<&'a dyn Fn() -> PatchWriter>,
    /// The patch, from the first pass that reached the end.
    patch: Option<PatchWriter>,
}

impl<C: SortedChanges> SortedRows for MergedRows<'_, C> {
    fn for_each(&mut self, visit: impl FnMut(SortedRow<'_>) -> Result<bool>) -> Result<()> {
        self.pour(&mut VisitRows(visit))
    }

    fn pour(&mut self, sink: &mut impl RowSink) -> Result<()> {
        let as_stored = sink.keeps_entries_of(self.old.shard.directory());
        let mut patch = self.new_patch.filter(|_| self.patch.is_none()).map(|new| new());
        let mut no_edits = EditWriter::new(None, 0, 0);
        let edits = patch.as_mut().map_or(&mut no_edits, |patch| &mut patch.edits);
        let mut pass =
            MergePass { old: self.old.cursor()?, edits, open: OpenEdit::Nothing, sink, as_stored };
        if self.changes.for_each(|change| pass.apply(change))? && pass.go_to(None)?.is_some() {
            self.patch = self.patch.take().or(patch);
        }
        Ok(())
    }

    /// That of the rows that are set.
    fn summary(&self) -> Option<RowSummary> {
        let null_bytes = self.old.shard.directory().codec().shape.value.null_bytes;
        let mut summary = RowSummary::default();
        let observed = self.changes.for_each(|NetChange { key, value, .. }| {
            if let Some((nulls, body)) = value.and_then(|value| value.split_at_checked(null_bytes))
            {
                summary.observe(key, nulls, body);
            }
            Ok(true)
        });
        observed.ok().map(|_| summary)
    }
}

/// The edit that the last change began, and that more rows of a list may add to.
enum OpenEdit<'a> {
    Nothing,
    Insert,
    Amend(Amendment<'a>),
}

struct MergePass<'a, 'e, I, W, S> {
    old: Cursor<'a, I>,
    edits: &'e mut EditWriter<W>,
    open: OpenEdit<'a>,
    sink: &'e mut S,
    as_stored: bool,
}

impl<'a, I, W, S> MergePass<'a, '_, I, W, S>
where
    I: Iterator<Item = Result<Entry<'a>>>,
    W: Write,
    S: RowSink,
{
    /// `false` once the sink has had enough.
    fn apply(
        &mut self,
        NetChange { hash, key, value, repeats_key }: NetChange<'_>,
    ) -> Result<bool> {
        if !repeats_key {
            let Some(is_there) = self.go_to(Some((hash, key)))? else { return Ok(false) };
            match (is_there, value) {
                (true, Some(_)) => self.open = OpenEdit::Amend(Amendment::new(&self.old)),
                (false, Some(_)) => {
                    self.edits.insert(key);
                    self.open = OpenEdit::Insert;
                }
                (true, None) => {
                    self.edits.skip();
                    self.old.advance()?;
                }
                (false, None) => {}
            }
        }
        let Some(value) = value else { return Ok(true) };
        match &mut self.open {
            OpenEdit::Amend(amendment) => amendment.row(&mut self.old, value, self.edits)?,
            _ => self.edits.row(value),
        }
        self.sink.row(SortedRow { hash, key, value, repeats_key })
    }

    /// Ends the open edit, and keeps the old entries before `key`, or else all that are left.
    /// Tells whether the next one has that key, unless the sink has had enough.
    fn go_to(&mut self, key: Option<(KeyHash, &[u8])>) -> Result<Option<bool>> {
        match std::mem::replace(&mut self.open, OpenEdit::Nothing) {
            OpenEdit::Nothing => {}
            OpenEdit::Insert => self.edits.end_rows(),
            OpenEdit::Amend(amendment) => {
                amendment.finish(self.edits);
                self.old.advance()?;
            }
        }
        loop {
            let order = self.old.compare(key)?;
            if order != Some(Ordering::Less) {
                return Ok(Some(order == Some(Ordering::Equal)));
            }
            if !self.old.pass_to(self.sink, self.as_stored)? {
                return Ok(None);
            }
            self.edits.copy(1);
        }
    }
}
