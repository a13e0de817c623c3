//! Turns sorted rows into the four files of a shard, in memory that does not grow with it.
//!
//! The bytes depend on the codec and the rows alone. The [`Layout`] is foretold; in the
//! rare case that the rows turn out to have another, the data is written again.

mod data;
mod encoder;
mod file;
mod guess;

use std::io;

use super::meta::{self, Header};
use super::{Layout, ShardSink, SortedRows, TableCodec};
use crate::manifest::{ShardFile, ShardInfo};
use crate::{Error, ErrorKind, FileInfo, PAGE_BYTES, Result, offsets, trie};
use data::{Entries, write_entries};
use file::write_file;
use guess::guess_layout;

/// Writes shard `number` of a table.
pub fn write_shard(
    codec: &TableCodec,
    number: u32,
    rows: &mut impl SortedRows,
    sink: &mut impl ShardSink,
) -> Result<ShardInfo> {
    let mut layout = guess_layout(codec, rows)?;
    let entries = loop {
        let (entries, observed) = write_entries(codec, &layout, rows, sink)?;
        if observed == layout {
            break entries;
        }
        layout = observed;
        sink.discard(ShardFile::Data).map_err(|error| sink.describe(&error))?;
    };
    finish(codec, number, layout, entries, sink).map_err(|error| sink.describe(&error))
}

#[cold]
fn malformed() -> Error {
    Error::new(ErrorKind::FetchAgain, "a row does not have the table's columns; rebuild the table")
}

/// Ends `data.bin`, and writes the other files.
fn finish(
    codec: &TableCodec,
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
        hashes.replay(|hashes| trie::encode(codec.plan.index, hashes, keys, block_keys, out))
    })?;
    let (offsets, spacing) =
        write_file(ShardFile::Offsets, sink, |out| offsets::encode(&mut sizes, block_keys, out))?;
    let (format, plan) = (codec.plan.format(), codec.fingerprint());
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
