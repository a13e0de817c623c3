//! Writes `data.bin`, and gathers the hashes and sizes that the index and the offsets are made of.

use std::io;

use super::encoder::{RowEncoder, Stored};
use super::file::FileWriter;
use crate::manifest::ShardFile;
use crate::shard::layout::Framing;
use crate::shard::meta::Overflow;
use crate::shard::{
    Directory, KeptEntry, Layout, RowSink, ShardSink, SortedRow, SortedRows, TableCodec,
};
use crate::tape::Tape;
use crate::{KeyHash, Result};

/// Writes `data.bin` in `layout`, and tells which layout the rows really have.
pub(super) fn write_entries(
    codec: &TableCodec,
    layout: &Layout,
    rows: &mut impl SortedRows,
    sink: &mut impl ShardSink,
) -> Result<(Entries, Layout)> {
    let mut tape = || sink.spool().map(Tape::new).map_err(|error| sink.describe(&error));
    let entries = Entries {
        framing: Framing::new(codec, layout),
        data: FileWriter::new(ShardFile::Data),
        hashes: tape()?,
        sizes: tape()?,
        entry_start: 0,
        rows: 0,
        keys: 0,
        overflow: Vec::new(),
        previous: (None, Vec::new()),
    };
    let mut writer =
        DataWriter { layout, encoder: RowEncoder::new(codec, &layout.codings)?, entries, sink };
    rows.pour(&mut writer)?;
    Ok((writer.entries, writer.encoder.observed()))
}

/// `data.bin` as it is being written, and what the other files need to know of it.
pub(super) struct Entries {
    pub(super) framing: Framing,
    pub(super) data: FileWriter,
    pub(super) hashes: Tape,
    pub(super) sizes: Tape,
    entry_start: u64,
    pub(super) rows: u64,
    pub(super) keys: u64,
    pub(super) overflow: Overflow,
    /// In a keyless shard, the entry before.
    previous: (Option<KeyHash>, Vec<u8>),
}

impl Entries {
    #[inline(always)]
    fn push(
        &mut self,
        hash: KeyHash,
        repeats_key: bool,
        (key, nulls, body): Stored<'_>,
    ) -> io::Result<()> {
        if !repeats_key {
            self.end_entry()?;
            self.hashes.push(hash.0)?;
            self.keys += 1;
            self.framing.push_key(&mut self.data.pending, key);
        }
        self.rows += 1;
        self.framing.push_value(&mut self.data.pending, nulls, body);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn end_entry(&mut self) -> io::Result<()> {
        if self.keys > 0 {
            self.framing.end_entry(&mut self.data.pending);
            self.sizes.push(self.data.position() - self.entry_start)?;
            self.entry_start = self.data.position();
        }
        Ok(())
    }

    /// A signature may not tell keys of one hash apart, so those keys are kept.
    fn keep_if_colliding(&mut self, row: SortedRow<'_>) {
        let (hash, key) = &mut self.previous;
        if hash.replace(row.hash) == Some(row.hash) {
            if self.overflow.last().is_none_or(|&(rank, _)| rank + 1 != self.keys) {
                self.overflow.push((self.keys - 1, key.clone()));
            }
            self.overflow.push((self.keys, row.key.to_vec()));
        }
        key.clear();
        key.extend_from_slice(row.key);
    }
}

/// Turns rows into `data.bin`.
struct DataWriter<'a, S> {
    layout: &'a Layout,
    encoder: RowEncoder<'a>,
    entries: Entries,
    sink: &'a mut S,
}

impl<S: ShardSink> RowSink for DataWriter<'_, S> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        let Self { encoder, entries, sink, .. } = self;
        if encoder.codec.plan.keyless.is_some() && !row.repeats_key {
            entries.keep_if_colliding(row);
        }
        let pushed = entries.push(row.hash, row.repeats_key, encoder.store(row)?);
        let written = pushed.and_then(|()| entries.data.write_pieces(*sink));
        written.map(|()| true).map_err(|error| sink.describe(&error))
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        let (plan, old_plan) = (&self.encoder.codec.plan, &shard.codec().plan);
        let (layout, old) = (self.layout, &shard.header().layout);
        (plan.list, plan.keyless, &plan.codebook) == (old_plan.list, None, &old_plan.codebook)
            && (layout.has_nulls, &layout.codings) == (old.has_nulls, &old.codings)
    }

    #[inline(always)]
    fn entry(&mut self, KeptEntry { directory, hash, entry }: KeptEntry<'_>) -> Result<()> {
        let Self { encoder, entries, sink, .. } = self;
        for (nth, value) in directory.values(&entry).enumerate() {
            let parts =
                value.and_then(|value| value.split_at_checked(directory.framing.null_bytes));
            let (nulls, body) = parts.ok_or_else(|| directory.malformed())?;
            encoder.seen.observe(entry.key, nulls, body);
            let pushed = entries.push(hash, nth > 0, (entry.key, nulls, body));
            let written = pushed.and_then(|()| entries.data.write_pieces(*sink));
            written.map_err(|error| sink.describe(&error))?;
        }
        Ok(())
    }
}
