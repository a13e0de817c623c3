//! Turns sorted rows into the four files of a shard, in memory that does not grow with it.
//!
//! The bytes depend on the scheme and the rows alone. The [`Layout`] is guessed from the first
//! rows, which hash order makes a random sample; in the rare case that a later row does not fit,
//! the data is written again.

use std::io;

use super::layout::{Framing, Layout};
use super::meta::{self, Header, Overflow};
use super::{Directory, KeptEntry, RowSink, Scheme, SortedRow, SortedRows};
use crate::compress::{Packer, Survey};
use crate::hash::signature;
use crate::manifest::{ShardFile, ShardInfo};
use crate::tape::{Spool, Tape};
use crate::{Error, ErrorKind, FORMAT, FileHasher, FileInfo, KeyHash, PAGE_BYTES, Result};
use crate::{offsets, trie};

/// Whole huge pages: Linux gives a file that is written in such pieces huge mappings.
const PIECE_BYTES: usize = 2 << 20;
const GUESS_ROWS: usize = 1024;

/// Where a shard's files go.
pub trait ShardSink {
    /// Appends to `file`, which the first call creates.
    fn append(&mut self, file: ShardFile, bytes: &[u8]) -> io::Result<()>;
    /// Removes `file`, if it was created.
    fn discard(&mut self, file: ShardFile) -> io::Result<()>;
    /// An empty temporary file.
    fn spool(&mut self) -> io::Result<Box<dyn Spool>>;
    /// Says where `error` happened.
    fn describe(&self, error: &io::Error) -> Error;
}

/// Writes shard `number` of a table.
pub fn write_shard(
    scheme: &Scheme,
    number: u32,
    rows: &mut impl SortedRows,
    sink: &mut impl ShardSink,
) -> Result<ShardInfo> {
    let mut layout = guess_layout(scheme, rows)?;
    let entries = loop {
        let (entries, observed) = write_entries(scheme, &layout, rows, sink)?;
        if observed == layout {
            break entries;
        }
        layout = observed;
        sink.discard(ShardFile::Data).map_err(|error| sink.describe(&error))?;
    };
    finish(scheme, number, layout, entries, sink).map_err(|error| sink.describe(&error))
}

fn guess_layout(scheme: &Scheme, rows: &mut impl SortedRows) -> Result<Layout> {
    let mut codings = Vec::new();
    if let Some(codebook) = scheme.codebook() {
        let mut surveyor = Surveyor { scheme, survey: Survey::new(&scheme.plan, codebook) };
        rows.pour(&mut surveyor)?;
        codings = surveyor.survey.finish();
    }
    let mut storer = Storer::new(scheme, &codings);
    let mut left = GUESS_ROWS;
    rows.for_each(|row| {
        storer.store(row)?;
        left -= 1;
        Ok(left > 0)
    })?;
    Ok(storer.observed())
}

/// Shows a compressed table's rows to the survey that chooses their codings.
struct Surveyor<'a> {
    scheme: &'a Scheme,
    survey: Survey<'a>,
}

impl RowSink for Surveyor<'_> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.survey.observe(&self.scheme.shape.key, row.key).ok_or_else(malformed)?;
        self.survey.observe(&self.scheme.shape.value, row.value).ok_or_else(malformed)?;
        Ok(true)
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        shard.scheme().plan.codebook == self.scheme.plan.codebook
    }

    fn entry(&mut self, KeptEntry { directory, entry, .. }: KeptEntry<'_>) -> Result<()> {
        let (shape, codings) = (&self.scheme.shape, &directory.header().layout.codings);
        let mut observe = || {
            self.survey.observe_packed(codings, &shape.key, &[], entry.key)?;
            directory.values(&entry).try_for_each(|value| {
                let (nulls, body) = value?.split_at_checked(directory.framing.null_bytes)?;
                self.survey.observe_packed(codings, &shape.value, nulls, body)
            })
        };
        observe().ok_or_else(|| directory.malformed())
    }
}

#[cold]
fn malformed() -> Error {
    Error::new(ErrorKind::FetchAgain, "a row does not have the table's columns; rebuild the table")
}

/// The least and the greatest of some sizes.
#[derive(Clone, Copy)]
struct Sizes(usize, usize);

impl Sizes {
    #[inline(always)]
    fn observe(&mut self, bytes: &[u8]) {
        *self = Self(self.0.min(bytes.len()), self.1.max(bytes.len()));
    }

    fn one_size(self) -> Option<u32> {
        (self.0 == self.1).then_some(self.0 as u32)
    }
}

/// Gives each row its stored form, and notes what the rows have in common.
struct Storer<'a> {
    scheme: &'a Scheme,
    packer: Option<Packer<'a>>,
    key: Vec<u8>,
    body: Vec<u8>,
    seen: Seen,
}

struct Seen {
    has_nulls: bool,
    key_sizes: Sizes,
    body_sizes: Sizes,
}

impl Seen {
    #[inline(always)]
    fn observe(&mut self, (key, nulls, body): Stored<'_>) {
        self.has_nulls |= match nulls {
            [byte] => *byte != 0,
            _ => nulls.iter().any(|&byte| byte != 0),
        };
        self.key_sizes.observe(key);
        self.body_sizes.observe(body);
    }
}

/// The stored key, the nulls, and the rest of the stored value.
type Stored<'a> = (&'a [u8], &'a [u8], &'a [u8]);

impl<'a> Storer<'a> {
    fn new(scheme: &'a Scheme, codings: &'a [crate::compress::FieldCoding]) -> Self {
        let (packer, none) = (scheme.packer(codings), Sizes(usize::MAX, 0));
        let seen = Seen { has_nulls: false, key_sizes: none, body_sizes: none };
        Self { scheme, packer, key: Vec::new(), body: Vec::new(), seen }
    }

    #[inline(always)]
    fn store<'r>(&'r mut self, row: SortedRow<'r>) -> Result<Stored<'r>> {
        let shape = &self.scheme.shape;
        let (nulls, mut body) =
            row.value.split_at_checked(shape.value.null_bytes).ok_or_else(malformed)?;
        let mut key = row.key;
        if let Some(bits) = self.scheme.plan.keyless {
            self.key.clear();
            self.key.extend(&signature(key, bits).to_le_bytes()[..bits.div_ceil(8).into()]);
            key = &self.key;
        } else if let Some(packer) = self.packer {
            if !row.repeats_key {
                self.key.clear();
                packer.pack(&shape.key, &[], key, &mut self.key).ok_or_else(malformed)?;
            }
            key = &self.key;
        }
        if let Some(packer) = self.packer {
            self.body.clear();
            packer.pack(&shape.value, nulls, body, &mut self.body).ok_or_else(malformed)?;
            body = &self.body;
        }
        self.seen.observe((key, nulls, body));
        Ok((key, nulls, body))
    }

    fn observed(&self) -> Layout {
        Layout {
            has_nulls: self.seen.has_nulls,
            key_bytes: self.seen.key_sizes.one_size(),
            value_bytes: self.seen.body_sizes.one_size(),
            codings: self.packer.map(|packer| packer.codings.to_vec()).unwrap_or_default(),
        }
    }
}

/// One file on its way to the sink, in whole pieces.
struct FileWriter {
    file: ShardFile,
    pending: Vec<u8>,
    written: u64,
    hasher: FileHasher,
}

impl FileWriter {
    fn new(file: ShardFile) -> Self {
        Self { file, pending: Vec::new(), written: 0, hasher: FileHasher::default() }
    }

    #[inline(always)]
    fn position(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    #[inline(always)]
    fn write_pieces(&mut self, sink: &mut impl ShardSink) -> io::Result<()> {
        if self.pending.len() < PIECE_BYTES {
            return Ok(());
        }
        self.write(self.pending.len() / PIECE_BYTES * PIECE_BYTES, sink)
    }

    #[inline(never)]
    fn write(&mut self, count: usize, sink: &mut impl ShardSink) -> io::Result<()> {
        self.hasher.update(&self.pending[..count]);
        sink.append(self.file, &self.pending[..count])?;
        self.pending.drain(..count);
        self.written += count as u64;
        Ok(())
    }

    fn finish(mut self, sink: &mut impl ShardSink) -> io::Result<(Option<FileInfo>, Vec<u32>)> {
        if !self.pending.is_empty() {
            self.write(self.pending.len(), sink)?;
        }
        let (info, checksums) = self.hasher.finish_with_checksums();
        Ok((Some(info).filter(|info| info.bytes > 0), checksums))
    }
}

/// Writes `file` with the bytes that `encode` hands on.
fn write_file<T>(
    file: ShardFile,
    sink: &mut impl ShardSink,
    encode: impl FnOnce(&mut dyn FnMut(&[u8])) -> io::Result<T>,
) -> io::Result<(Option<FileInfo>, T)> {
    let (mut writer, mut status) = (FileWriter::new(file), Ok(()));
    let encoded = encode(&mut |bytes| {
        if status.is_ok() {
            writer.pending.extend_from_slice(bytes);
            status = writer.write_pieces(sink);
        }
    })?;
    status?;
    Ok((writer.finish(sink)?.0, encoded))
}

/// `data.bin` as it is being written, and what the other files need to know of it.
struct Entries {
    framing: Framing,
    data: FileWriter,
    hashes: Tape,
    sizes: Tape,
    entry_start: u64,
    rows: u64,
    keys: u64,
    overflow: Overflow,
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
    fn end_entry(&mut self) -> io::Result<()> {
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

/// Writes `data.bin` in `layout`, and tells which layout the rows really have.
fn write_entries(
    scheme: &Scheme,
    layout: &Layout,
    rows: &mut impl SortedRows,
    sink: &mut impl ShardSink,
) -> Result<(Entries, Layout)> {
    let mut tape = || sink.spool().map(Tape::new).map_err(|error| sink.describe(&error));
    let entries = Entries {
        framing: Framing::new(scheme, layout),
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
        DataWriter { layout, storer: Storer::new(scheme, &layout.codings), entries, sink };
    rows.pour(&mut writer)?;
    Ok((writer.entries, writer.storer.observed()))
}

/// Turns rows into `data.bin`.
struct DataWriter<'a, S> {
    layout: &'a Layout,
    storer: Storer<'a>,
    entries: Entries,
    sink: &'a mut S,
}

impl<S: ShardSink> RowSink for DataWriter<'_, S> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        let Self { storer, entries, sink, .. } = self;
        if storer.scheme.plan.keyless.is_some() && !row.repeats_key {
            entries.keep_if_colliding(row);
        }
        let pushed = entries.push(row.hash, row.repeats_key, storer.store(row)?);
        let written = pushed.and_then(|()| entries.data.write_pieces(*sink));
        written.map(|()| true).map_err(|error| sink.describe(&error))
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        let (plan, old_plan) = (&self.storer.scheme.plan, &shard.scheme().plan);
        let (layout, old) = (self.layout, &shard.header().layout);
        (plan.list, plan.keyless, &plan.codebook) == (old_plan.list, None, &old_plan.codebook)
            && (layout.has_nulls, &layout.codings) == (old.has_nulls, &old.codings)
    }

    #[inline(always)]
    fn entry(&mut self, KeptEntry { directory, hash, entry }: KeptEntry<'_>) -> Result<()> {
        let Self { storer, entries, sink, .. } = self;
        for (nth, value) in directory.values(&entry).enumerate() {
            let parts =
                value.and_then(|value| value.split_at_checked(directory.framing.null_bytes));
            let (nulls, body) = parts.ok_or_else(|| directory.malformed())?;
            storer.seen.observe((entry.key, nulls, body));
            let pushed = entries.push(hash, nth > 0, (entry.key, nulls, body));
            let written = pushed.and_then(|()| entries.data.write_pieces(*sink));
            written.map_err(|error| sink.describe(&error))?;
        }
        Ok(())
    }
}

/// Ends `data.bin`, and writes the other files.
fn finish(
    scheme: &Scheme,
    number: u32,
    layout: Layout,
    mut entries: Entries,
    sink: &mut impl ShardSink,
) -> io::Result<ShardInfo> {
    entries.end_entry()?;
    let Entries { framing, data, mut hashes, mut sizes, rows, keys, overflow, .. } = entries;
    // As many entries as fit a page on average, so that a lookup is one small read.
    let page_keys = (PAGE_BYTES as u64 * keys / data.position().max(1)).max(1);
    let block_keys = if framing.sparse { 1 << page_keys.ilog2() } else { 1 };
    let (data, checksums) = data.finish(sink)?;
    let (index, ()) = write_file(ShardFile::Index, sink, |out| {
        hashes.replay(|hashes| trie::encode(scheme.plan.index, hashes, keys, block_keys, out))
    })?;
    let (offsets, spacing) =
        write_file(ShardFile::Offsets, sink, |out| offsets::encode(&mut sizes, block_keys, out))?;
    let (format, plan) = (FORMAT, scheme.fingerprint());
    let header = Header {
        format,
        plan,
        number,
        rows,
        keys,
        block_keys,
        layout,
        spacing,
        data,
        index,
        offsets,
    };
    let meta = meta::encode(&header, &checksums, &overflow);
    sink.append(ShardFile::Meta, &meta)?;
    Ok(ShardInfo { rows, keys, meta: FileInfo::of(&meta), index, offsets, data })
}
